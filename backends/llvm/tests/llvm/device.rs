//! The PTX of the GPU's kernels: interpreted, against the reference evaluator; and assembled by NVIDIA's `ptxas`.

use std::process::Command;

use arrow::array::ArrayRef;
use fastrand::Rng;
use itertools::{Itertools, iproduct};
use tenrel_codegen::device::{self, Buffer, Program, THREADS};
use tenrel_emulator::{Memory, Module};
use tenrel_plan::tensor::*;
use tenrel_plan::{Argument, ErrorKind, Result};
use tenrel_reference::{Reference, ReferenceRunner};

use crate::forests::Kind;
use crate::programs::{random_function, value};
use crate::sequences::encoder;
use crate::steps::{assert_close, examples, perceptron, slices, step};
use crate::support::function;
use crate::tensors::flatten;

/// Returns the outputs, which have these types, and then the inputs as the program has left them.
fn run(program: &Program, inputs: &[Data], outputs: &[TensorType]) -> Result<Vec<Data>> {
    let (module, mut memory) = (Module::parse(&tenrel_llvm::ptx(&program.module)?).unwrap(), Memory::default());
    let mut upload = |data: &Data| {
        let address = memory.allocate(data.bytes().len());
        memory.write(address, data.bytes()).map(|()| address).unwrap()
    };
    let (given, status) = (inputs.iter().map(&mut upload).collect_vec(), upload(&Data::I64(vec![0])));
    let constants = program.constants.iter().map(|constant| upload(constant.data())).collect_vec();
    let results = outputs.iter().map(|ty| memory.allocate(ty.bytes())).collect_vec();
    let scratch = memory.allocate(program.scratch_bytes);
    for launch in &program.launches {
        let addresses = launch.buffers.iter().map(|&buffer| match buffer {
            Buffer::Input(number) => given[number],
            Buffer::Output(number) => results[number],
            Buffer::Constant(number) => constants[number],
            Buffer::Scratch(offset) => scratch + offset as u64,
        });
        let parameters = [status, launch.first as u64].into_iter().chain(addresses).collect_vec();
        let name = &program.module.functions[launch.kernel].name;
        module.launch(name, [launch.blocks, THREADS], &parameters, &mut memory).unwrap();
        if let Some(fault) = memory.read(status, 1).unwrap()[0].checked_sub(1) {
            return Err(program.faults[usize::from(fault)].clone());
        }
    }
    let types = outputs.iter().cloned().chain(inputs.iter().map(|data| TensorType::new(data.element(), [data.size()])));
    let read =
        |(ty, address): (TensorType, u64)| Data::from_bytes(ty.element, &memory.read(address, ty.bytes()).unwrap());
    Ok(types.zip(results.into_iter().chain(given)).map(read).collect())
}

fn batched(function: &Function, rows: usize, items: usize) -> Result<(Program, Vec<TensorType>)> {
    let Batch { graph, values, .. } = Batch::of_function(function, &function.values(), items)?.repeated(rows)?;
    graph.verify()?;
    Ok((device::generate(&graph, &values)?, values.iter().map(|&value| graph.ty(value).clone()).collect()))
}

#[track_caller]
fn assert_outputs(got: &[Data], want: &[ArrayRef], label: &dyn Fn() -> String) {
    for (got, want) in got.iter().zip(want) {
        let want = flatten(want).into_iter().flat_map(Option::unwrap).collect_vec();
        assert_close(
            &got.numbers().collect_vec(),
            &want,
            if got.element() == Element::F32 { 1e-5 } else { 1e-6 },
            label,
        );
    }
}

/// Returns whether there are outputs, and not an error.
fn check(function: &Function, rows: usize, mut value: impl FnMut(Element) -> f64, label: &str) -> Result<bool> {
    let (program, outputs) = batched(function, rows, 0)?;
    let draw =
        |Parameter { ty, .. }: &Parameter| Data::from_f64(ty.element, (0..rows * ty.size()).map(|_| value(ty.element)));
    let inputs = function.parameters.iter().map(draw).collect_vec();
    let list = |(data, parameter): (&Data, &Parameter)| {
        write_lists(Rows { data: data.clone(), nulls: None }, &[parameter.ty.size()]).map(Argument::List)
    };
    let arguments: Vec<_> = inputs.iter().zip(&function.parameters).map(list).try_collect()?;
    let label = || format!("{label}, {rows} rows:\n{function}");
    match (run(&program, &inputs, &outputs), Reference.evaluate(function, &arguments, rows)) {
        (Ok(got), Ok(want)) => assert_outputs(&got, &want, &label),
        (Err(got), Err(_)) if got.kind != ErrorKind::Internal => return Ok(false),
        (got, want) => panic!("got {:?}, expected {:?} for {}", got.err(), want.err(), label()),
    }
    Ok(true)
}

#[test]
fn random_programs() -> Result<()> {
    let (seeds, mut answered) = (std::env::var("TENREL_TEST_SEEDS").map_or(200, |seeds| seeds.parse().unwrap()), 0);
    for seed in 0..seeds {
        let mut rng = Rng::with_seed(seed);
        let (function, rows) = (random_function(&mut rng), [1, 3, 17, 70][rng.usize(..4)]);
        answered += u64::from(check(&function, rows, |element| value(&mut rng, element), &format!("seed {seed}"))?);
    }
    assert!(answered > seeds * 2 / 3, "only {answered} of {seeds} programs ran without an error");
    Ok(())
}

#[test]
fn functions_that_a_cpu_has_a_library_for() -> Result<()> {
    let (mut rng, mut graph, ty) = (Rng::with_seed(1), Graph::default(), TensorType::new(Element::F64, []));
    let (x, y) = (graph.input(0, ty.clone())?, graph.input(1, ty.clone())?);
    let mut outputs: Vec<_> =
        [Unary::Sin, Unary::Cos, Unary::Erf].iter().map(|&op| graph.unary(op, x)).try_collect()?;
    outputs.extend([graph.binary(Binary::Power, x, y)?, graph.binary(Binary::Remainder, x, y)?]);
    let edges = [0.0, 1.0, 2.0, 3.0, 0.5, 5.9, 1e-300, 1e13, std::f64::consts::PI, f64::INFINITY, f64::NAN];
    let random = (0..20).map(|_| rng.f64() * 7.0);
    let numbers = edges.into_iter().chain(random).flat_map(|number| [number, -number]).collect_vec();
    let (xs, ys): (Vec<_>, Vec<_>) = iproduct!(&numbers, &numbers).unzip();
    let (program, types) = batched(&function(graph, &[ty.clone(), ty], &outputs), xs.len(), 0)?;
    let got = run(&program, &[Data::F64(xs.clone()), Data::F64(ys.clone())], &types)?;
    for (row, (&x, &y)) in xs.iter().zip(&ys).enumerate() {
        for (output, want) in [x.sin(), x.cos(), libm::erf(x), x.powf(y), x % y].into_iter().enumerate() {
            let got = got[output].numbers().nth(row).unwrap();
            let is_close = want.is_finite() && (got - want).abs() <= 2e-13 * want.abs() + 1e-320;
            assert!(
                is_close || got == want || got.is_nan() && want.is_nan(),
                "{output} of {x}, {y}: {got}, not {want}"
            );
        }
    }
    let huge = Data::F64(vec![1e300; xs.len()]);
    assert_eq!(run(&program, &[huge.clone(), huge], &types).unwrap_err().kind, ErrorKind::Limit);
    Ok(())
}

fn network(rng: &mut Rng, element: Element, widths: &[usize]) -> Result<Function> {
    perceptron(rng, element, widths).map(|program| function(program.graph, &program.fields, &program.outputs))
}

#[test]
fn products_of_every_shape_of_tile() -> Result<()> {
    let mut rng = Rng::with_seed(1);
    let shapes: [&[usize]; 3] = [&[12, 64, 32, 1], &[17, 130, 3], &[1, 33, 49]];
    for (widths, (rows, element)) in iproduct!(shapes, [(1, Element::F32), (47, Element::F64), (131, Element::F32)]) {
        assert!(check(&network(&mut rng, element, widths)?, rows, |_| rng.f64() - 0.5, "a network")?);
    }
    Ok(())
}

#[test]
fn reductions_by_teams_of_every_size() -> Result<()> {
    use Reduction::*;
    let mut rng = Rng::with_seed(1);
    for (length, axis) in iproduct!([7, 8, 37, 1500], [0, 1]) {
        let ty = TensorType::new(Element::F32, if axis == 0 { [length, 3] } else { [3, length] });
        let mut graph = Graph::default();
        let x = graph.input(0, ty.clone())?;
        let mut outputs: Vec<_> =
            [Sum, Max, Min, ArgMax].iter().map(|&how| graph.reduce(how, x, axis, false)).try_collect()?;
        outputs.extend([graph.softmax(x, &[axis])?, graph.layer_norm(x, &[axis], 1e-5)?]);
        assert!(check(&function(graph, &[ty], &outputs), 3, |element| value(&mut rng, element), "reductions")?);
    }
    Ok(())
}

fn trees(rng: &mut Rng, kind: &Kind, element: Element) -> Result<Function> {
    let (forest, mut graph) = (kind.forest(rng)?, Graph::default());
    let ty = TensorType::new(element, [forest.features]);
    let scores = graph.input(0, ty.clone()).and_then(|features| graph.forest(forest, features))?;
    Ok(function(graph, &[ty], &[scores]))
}

#[test]
fn random_forests() -> Result<()> {
    for seed in 0..40 {
        let mut rng = Rng::with_seed(seed);
        let kind = Kind::random(&mut rng);
        let function = trees(&mut rng, &kind, [Element::F32, Element::F64][seed as usize % 2])?;
        assert!(check(&function, 100, |_| kind.feature(&mut rng), &format!("seed {seed}"))?);
    }
    Ok(())
}

#[test]
fn a_transformer_ignores_its_padding() -> Result<()> {
    let (mut rng, lengths, items) = (Rng::with_seed(1), [19, 1, 8], 19);
    let mut function = encoder(&mut rng, Element::F32, 2, 5)?;
    function.outputs.pop();
    let (mut inputs, mut arguments) = (vec![], vec![]);
    for (element, most) in [(Element::I64, 50.0), (Element::F32, 1.0)] {
        let padded = Data::from_f64(element, (0..lengths.len() * items).map(|_| most * rng.f64()));
        let real = lengths.iter().enumerate().flat_map(|(row, length)| row * items..row * items + length);
        arguments.push(Argument::List(write_sequences(padded.take(real), &lengths, &[])?));
        inputs.extend([padded, Data::I64(lengths.map(|length| length as i64).into())]);
    }
    inputs.push(Data::F32(vec![0.5, -1.0, 2.0]));
    arguments.push(Argument::List(write_lists(Rows { data: inputs[4].clone(), nulls: None }, &[1])?));
    let (program, outputs) = batched(&function, lengths.len(), items)?;
    let want = Reference.evaluate(&function, &arguments, lengths.len())?;
    assert_outputs(&run(&program, &inputs, &outputs)?, &want, &|| "a transformer".into());
    Ok(())
}

/// The sums of a step for as many examples as it has rows, each with this share.
fn sums(step: &Step, weights: &Data, examples: &[Vec<u8>], share: f64) -> Result<Vec<f64>> {
    let (mut inputs, mut start) = (vec![], 0);
    for field in &step.fields {
        let bytes = examples.iter().flat_map(|example| &example[start..start + field.bytes()]).copied().collect_vec();
        inputs.push(Data::from_bytes(field.element, &bytes));
        start += field.bytes();
    }
    inputs.push(Data::from_f64(step.element, vec![share; step.rows]));
    inputs
        .extend(step.weights.iter().scan(0, |end, size| Some(weights.take(std::mem::replace(end, *end + size)..*end))));
    let outputs = step.sums.iter().map(|&sum| step.graph.ty(sum).clone()).collect_vec();
    let results = run(&device::generate(&step.graph, &step.sums)?, &inputs, &outputs)?;
    Ok(results[..outputs.len()].iter().flat_map(Data::numbers).collect())
}

#[test]
fn steps_of_training_reach_the_weights_of_the_reference() -> Result<()> {
    let (mut rng, rows) = (Rng::with_seed(1), 37);
    let mut program = perceptron(&mut rng, Element::F32, &[5, 40, 3])?;
    // An embedding, whose gradient is a scatter.
    let (graph, ids) = (&mut program.graph, TensorType::new(Element::I64, [2]));
    let table = graph.constant(Data::from_f64(Element::F32, (0..12).map(|_| rng.f64())), &[4, 3])?;
    let items = graph.input(1, ids.clone()).and_then(|ids| graph.gather(table, ids))?;
    program.outputs = vec![graph.binary(Binary::Multiply, items, program.outputs[0])?];
    program.fields.push(ids);

    let (step, mut weights) = step(&program, rows, 1, Element::F32)?;
    let update = device::generate_update(step.update.as_ref().unwrap(), step.element, step.weight_count())?;
    let mut reference = ReferenceRunner(Default::default()).prepare(step.clone())?;
    reference.set_weights(&weights)?;
    for _ in 0..3 {
        let examples = examples(&program.fields, rows, |_, element| value(&mut rng, element));
        let mut gradient = sums(&step, &weights, &examples, 1.0 / rows as f64)?;
        let loss = reference.descend(&slices(&examples), rows, &[[0.1, 0.0]])?;
        assert_close(&Vec::from_iter(gradient.pop()), &loss, 1e-5, &|| "the loss".into());
        let inputs = [Data::F32(vec![0.1, 0.0]), Data::from_f64(Element::F32, gradient), weights];
        weights = run(&update, &inputs, &[])?.remove(2);
        let [got, want] = [&weights, &reference.weights()?].map(|weights| weights.numbers().collect_vec());
        assert_close(&got, &want, 1e-5, &|| "the weights".into());
    }
    Ok(())
}

#[test]
fn the_interpreter_finds_what_a_gpu_would_hide() -> Result<()> {
    let (program, _) = batched(&network(&mut Rng::with_seed(1), Element::F32, &[40, 20])?, 20, 0)?;
    let (ptx, launch) = (tenrel_llvm::ptx(&program.module)?, &program.launches[0]);
    let fault = |ptx: &str, bytes: usize, written: usize, offset: u64| {
        let mut memory = Memory::default();
        let mut parameters = vec![0, 0];
        for _ in &launch.buffers {
            let address = memory.allocate(bytes);
            memory.write(address, &vec![0; written]).unwrap();
            parameters.push(address + offset);
        }
        let name = &program.module.functions[launch.kernel].name;
        let outcome = Module::parse(ptx).and_then(|module| module.launch(name, [1, THREADS], &parameters, &mut memory));
        outcome.err().unwrap_or_default()
    };
    assert_eq!(fault(&ptx, 3200, 3200, 0), "");
    assert!(fault(&ptx, 3196, 3196, 0).contains("outside every allocation"));
    assert!(fault(&ptx, 3200, 3196, 0).contains("never written"));
    assert!(fault(&ptx, 3300, 3300, 2).contains("not aligned"));
    let (before, after) = ptx.rsplit_once("bar.sync").unwrap();
    assert!(fault(&format!("{before}// {after}"), 3200, 3200, 0).contains("a race"));
    assert!(fault(&ptx.replacen("bar.sync", "@%tid.x ret;\n bar.sync", 1), 3200, 3200, 0).contains("one barrier"));
    assert!(fault(&ptx.replace("fma.rn", "fma.rz"), 3200, 3200, 0).contains("cannot interpret"));
    Ok(())
}

#[test]
#[ignore = "needs NVIDIA's ptxas, which scripts/test installs"]
fn ptxas_assembles_every_kernel_with_no_spills() -> Result<()> {
    let (ptxas, mut rng) = (std::env::var("TENREL_PTXAS").expect("TENREL_PTXAS names ptxas"), Rng::with_seed(1));
    let mut functions = vec![encoder(&mut rng, Element::F32, 4, 16)?];
    let mut listings = vec![];
    for element in [Element::F32, Element::F64] {
        let kind = Kind { sets: (0.4, 2), ..Kind::PLAIN };
        functions.extend([network(&mut rng, element, &[12, 256, 32, 1])?, trees(&mut rng, &kind, element)?]);
        let program = perceptron(&mut rng, element, &[16, 64, 32, 1])?;
        let recoding = Recoding { offset: 1, element, table: vec![1.0, 0.0] };
        listings.push(tenrel_llvm::ptx(&device::generate_recode(&recoding, 13, 1000)?.module)?);
        listings.push(tenrel_llvm::step_listing(&step(&program, 256, 1, element)?.0)?);
    }
    functions.extend((0..40).map(|seed| random_function(&mut Rng::with_seed(seed))));
    for function in &functions {
        listings.push(tenrel_llvm::ptx(&batched(function, 512, 64)?.0.module)?);
    }
    let folder = tempfile::tempdir().unwrap();
    for (ptx, architecture) in iproduct!(&listings, ["sm_75", "sm_80", "sm_90"]) {
        std::fs::write(folder.path().join("kernels.ptx"), ptx).unwrap();
        let flags = ["--warn-on-spills", "--warn-on-local-memory-usage", "--warning-as-error", "kernels.ptx"];
        let output =
            Command::new(&ptxas).current_dir(&folder).args(["-arch", architecture]).args(flags).output().unwrap();
        assert!(output.status.success(), "{architecture}: {}\n{ptx}", String::from_utf8_lossy(&output.stderr));
    }
    Ok(())
}
