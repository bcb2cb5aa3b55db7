//! Kernels for NVIDIA's GPUs, as PTX. The driver assembles that for whichever device there is.

use tenrel_codegen::device::{self, Program};
use tenrel_flow::{Flow, ListInput, Score};
use tenrel_loops::{Function, Module};
use tenrel_plan::Result;
use tenrel_plan::tensor::{Batch, Graph, Step};

use crate::Machine;

/// What a sequence is padded to in `EXPLAIN`, where no text is at hand.
const SHOWN_ITEMS: usize = 128;
/// A batch has as many rows as keep its largest tensor within this many elements.
const BATCH_ELEMENTS: usize = 1 << 22;
const MOST_ROWS: usize = 1 << 16;

/// It is for the oldest architecture that we support, and runs on all later ones.
pub fn ptx(module: &Module) -> Result<String> {
    Machine::new("nvptx64-nvidia-cuda", "sm_75", "+ptx65").assembly(module)
}

/// One module with the kernels of all the programs, after a comment for each launch.
fn listing(programs: &[(String, Program)]) -> Result<String> {
    let (mut comments, mut all) = (String::new(), Module::default());
    for (number, (title, Program { module, launches, .. })) in programs.iter().enumerate() {
        let name = |kernel: &Function| format!("{}_{number}", kernel.name);
        comments += &format!("// {}\n", title.escape_debug());
        for device::Launch { kernel, blocks, buffers, .. } in launches {
            comments +=
                &format!("//   {}<<<{blocks}, {}>>> {buffers:?}\n", name(&module.functions[*kernel]), device::THREADS);
        }
        module
            .functions
            .values()
            .for_each(|kernel| _ = all.functions.push(Function { name: name(kernel), ..kernel.clone() }));
    }
    Ok(comments + &ptx(&all)?)
}

fn program_of(graph: &Graph, score: &Score) -> Result<(String, Program)> {
    let is_sequence = |list: Option<&ListInput>| list.is_some_and(|list| list.is_sequence);
    let inputs = score.inputs.iter().map(|input| (input.number, input.ty.clone(), is_sequence(input.list.as_ref())));
    let row = Batch::padded(graph, &score.values(), inputs, SHOWN_ITEMS)?;
    let rows = 1 << (BATCH_ELEMENTS / row.graph.largest_of_row(&row.values)).clamp(1, MOST_ROWS).ilog2();
    let Batch { graph, values, .. } = row.repeated(rows)?;
    Ok((format!("{}, on {rows} rows at a time", score.model), device::generate(&graph, &values)?))
}

/// The PTX of the models of a query.
pub(crate) fn flow_listing(flow: &Flow) -> Result<String> {
    let scores = flow.pipelines.iter().flat_map(|pipeline| pipeline.scores());
    let programs = scores.map(|score| program_of(&flow.plan.tensors, score)).collect::<Result<Vec<_>>>()?;
    if programs.is_empty() { Ok("// no model is scored, so there are no kernels".into()) } else { listing(&programs) }
}

/// The PTX of a step of training, and of its update.
pub fn step_listing(step: &Step) -> Result<String> {
    let mut programs =
        vec![(format!("a step, on {} rows at a time", step.rows), device::generate(&step.graph, &step.sums)?)];
    if let Some(update) = &step.update {
        programs.push(("its update".into(), device::generate_update(update, step.element, step.weight_count())?));
    }
    listing(&programs)
}
