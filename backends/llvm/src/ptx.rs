//! Kernels for NVIDIA's GPUs, as PTX. The driver assembles that for whichever device there is.

use tenrel_codegen::device::{self, Program, StepPrograms};
use tenrel_flow::{Flow, Score};
use tenrel_loops::{Function, Module};
use tenrel_plan::Result;
use tenrel_plan::tensor::accelerator::device_rows;
use tenrel_plan::tensor::{Batch, Graph, Step};

use crate::Machine;

/// What a sequence is padded to in `EXPLAIN`, where no text is at hand.
const SHOWN_ITEMS: usize = 128;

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
    let row = score.call(graph).padded(SHOWN_ITEMS)?;
    let rows = device_rows(row.graph.largest_of_row(&row.values));
    let Batch { graph, values, .. } = row.repeated(rows)?;
    Ok((format!("{}, on {rows} rows at a time", score.model), device::generate(&graph, &values)?))
}

/// The PTX of the models of a query.
pub(crate) fn flow_listing(flow: &Flow) -> Result<String> {
    let scores = flow.pipelines.iter().flat_map(|pipeline| pipeline.scores());
    let programs = scores.map(|score| program_of(&flow.plan.tensors, score)).collect::<Result<Vec<_>>>()?;
    if programs.is_empty() { Ok("// no model is scored, so there are no kernels".into()) } else { listing(&programs) }
}

/// The PTX of a step of training, and of the kernels around it.
pub fn step_listing(step: &Step) -> Result<String> {
    let StepPrograms { fetch, sums, add, add_exactly, update, .. } = StepPrograms::generate(step)?;
    let programs = [
        (format!("fetching {} examples at a time", step.rows), fetch),
        ("the step".into(), sums),
        ("adding up a batch".into(), add),
        ("adding up a pass".into(), add_exactly),
    ];
    listing(&programs.into_iter().chain(update.map(|update| ("the update".into(), update))).collect::<Vec<_>>())
}
