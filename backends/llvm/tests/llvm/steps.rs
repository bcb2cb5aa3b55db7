//! Steps of training: generated code against the reference evaluator, and gradients against finite differences.

use std::collections::HashMap;
use std::sync::Arc;

use fastrand::Rng;
use itertools::{Itertools, iproduct};
use tenrel_llvm::{CompiledRunner, Engine, Options};
use tenrel_plan::Result;
use tenrel_plan::tensor::*;
use tenrel_reference::ReferenceRunner;

use crate::programs::{random_function, value};
use crate::sequences::encoder;
use crate::support::options;

/// A graph of one example, whose float constants with an axis are weights.
pub struct Program {
    pub graph: Graph,
    pub fields: Vec<TensorType>,
    pub outputs: Vec<TensorId>,
}

/// The step whose sums are the gradients and the loss, and its weights. An update is plain descent.
pub fn step(program: &Program, rows: usize, parts: usize, element: Element) -> Result<(Arc<Step>, Data)> {
    let (Program { graph: from, fields, outputs }, mut graph) = (program, Graph::of_step());
    let (mut inputs, mut weights, mut start) = (HashMap::new(), vec![], vec![]);
    for node in from.reachable(outputs).into_iter().filter(|&node| from.element(node).is_float()) {
        if let Some(data) = from.constant_data(node).filter(|data| data.size() > 1) {
            weights.push(graph.input(fields.len() + 1 + weights.len(), TensorType::new(element, [data.size()]))?);
            inputs.insert(node, weights[weights.len() - 1]);
            start.extend(data.numbers());
        }
    }
    let copies = graph.import_rows(from, outputs, rows, |graph, node| match (&from[node], inputs.get(&node)) {
        (&Op::Input(number), _) => graph.input(number, fields[number].repeated(rows)).map(Some),
        (_, Some(&input)) => {
            graph.cast(input, from.element(node)).and_then(|input| graph.reshape(input, from.shape(node))).map(Some)
        }
        _ => Ok(None),
    })?;
    let (shares, mut loss) =
        (graph.input(fields.len(), TensorType::new(element, [rows]))?, graph.scalar(element, 0.0)?);
    for copy in copies {
        let size = graph.ty(copy).size() / rows;
        let factors = graph.constant(Data::from_f64(element, (0..size).map(|at| (at % 5) as f64 - 1.5)), &[size])?;
        let flat = graph.cast(copy, element).and_then(|copy| graph.reshape(copy, &[rows, size]))?;
        let term = graph.matmul(flat, factors).and_then(|of_rows| graph.matmul(of_rows, shares))?;
        loss = graph.binary(Binary::Add, loss, term)?;
    }
    let sums = [graph.gradients(loss, &weights)?, vec![loss]].concat();
    graph.verify()?;

    let mut update = Graph::default();
    let [rate, gradient, weight] = [0, RATES, RATES + 1].map(|at| update.input(at, TensorType::new(element, [])));
    let change = update.binary(Binary::Multiply, rate?, gradient?)?;
    let update = Update { state: vec![update.binary(Binary::Subtract, weight?, change)?], graph: update };
    let weights = weights.iter().map(|&input| graph.ty(input).size()).collect();
    let step = Step { graph, rows, parts, fields: fields.clone(), element, weights, sums, update: Some(update) };
    Ok((Arc::new(step), Data::from_f64(element, start)))
}

fn steppers((step, weights): &(Arc<Step>, Data), options: &Options) -> [Box<dyn Stepper>; 2] {
    let compiled = CompiledRunner { engine: &Engine::new(), options, control: Arc::default() };
    [&compiled as &dyn Runner, &ReferenceRunner(Arc::default())].map(|runner| {
        let mut stepper = runner.prepare(step.clone()).unwrap();
        stepper.set_weights(weights).unwrap();
        stepper
    })
}

pub fn examples(fields: &[TensorType], count: usize, mut value: impl FnMut(usize, Element) -> f64) -> Vec<Vec<u8>> {
    let mut field = |number: usize, ty: &TensorType| {
        Data::from_f64(ty.element, (0..ty.size()).map(|_| value(number, ty.element))).bytes().to_vec()
    };
    (0..count).map(|_| fields.iter().enumerate().flat_map(|(number, ty)| field(number, ty)).collect()).collect()
}

pub fn slices(examples: &[Vec<u8>]) -> Vec<&[u8]> {
    examples.iter().map(Vec::as_slice).collect()
}

#[track_caller]
pub fn assert_close(got: &[f64], want: &[f64], tolerance: f64, label: &dyn Fn() -> String) {
    let largest = want.iter().filter(|x| x.is_finite()).fold(1.0, |largest: f64, x| largest.max(x.abs()));
    for (at, (a, b)) in got.iter().zip_eq(want).enumerate() {
        let agree = (a - b).abs() <= tolerance * largest || !a.is_finite() && !b.is_finite();
        assert!(agree, "element {at} is {a}, not {b}, for {}", label());
    }
}

#[test]
fn random_programs_have_the_sums_of_the_reference() -> Result<()> {
    let seeds = std::env::var("TENREL_TEST_SEEDS").map_or(200, |seeds| seeds.parse().unwrap());
    let mut answered = 0;
    for seed in 0..seeds {
        let mut rng = Rng::with_seed(seed);
        let function = random_function(&mut rng);
        let fields = function.parameters.iter().map(|parameter| parameter.ty.clone()).collect_vec();
        let program = Program { outputs: function.values(), graph: function.graph.clone(), fields };
        let element = [Element::F32, Element::F64][rng.usize(..2)];
        let step = step(&program, [1, 3, 8, 21, 64][rng.usize(..5)], rng.usize(1..4), element)?;
        let examples = examples(&program.fields, rng.usize(1..70), |_, element| value(&mut rng, element));
        let options = options(128 << (seed % 3), if seed % 7 == 0 { &["vectorize"] } else { &[] });
        let label = || format!("seed {seed}:\n{function}");
        match steppers(&step, &options).map(|mut stepper| stepper.sum(&slices(&examples))) {
            [Ok(got), Ok(want)] => assert_close(&got, &want, 1e-4, &label),
            [Err(got), Err(_)] if got.kind != tenrel_plan::ErrorKind::Internal => continue,
            [got, want] => panic!("got {:?}, expected {:?} for {}", got.err(), want.err(), label()),
        }
        answered += 1;
    }
    assert!(answered > seeds / 2, "only {answered} of {seeds} programs ran without an error");
    Ok(())
}

fn weights(rng: &mut Rng, graph: &mut Graph, element: Element, shape: &[usize]) -> Result<TensorId> {
    graph.constant(Data::from_f64(element, (0..shape.iter().product()).map(|_| 0.6 * rng.f64() - 0.3)), shape)
}

pub fn perceptron(rng: &mut Rng, element: Element, widths: &[usize]) -> Result<Program> {
    let (mut graph, fields) = (Graph::default(), vec![TensorType::new(element, [widths[0]])]);
    let mut x = graph.input(0, fields[0].clone())?;
    for (&inputs, &outputs) in widths.iter().tuple_windows() {
        let matrix = weights(rng, &mut graph, element, &[inputs, outputs])?;
        let (product, bias) = (graph.matmul(x, matrix)?, weights(rng, &mut graph, element, &[outputs])?);
        x = graph.binary(Binary::Add, product, bias).and_then(|x| graph.softplus(x))?;
    }
    Ok(Program { graph, fields, outputs: vec![x] })
}

#[test]
fn descent_reaches_the_weights_of_the_reference() -> Result<()> {
    let mut rng = Rng::with_seed(1);
    let shapes: [&[usize]; 4] = [&[16, 64, 32, 1], &[3, 70, 17, 5], &[33, 2, 129], &[1, 1, 2]];
    for (widths, bits) in iproduct!(shapes, [128, 256, 512]) {
        let element = [Element::F32, Element::F64][rng.usize(..2)];
        let (program, rows) = (perceptron(&mut rng, element, widths)?, [7, 32, 50][rng.usize(..3)]);
        let step = step(&program, rows, rng.usize(1..4), element)?;
        let examples = examples(&program.fields, 202, |_, _| rng.f64() - 0.5);
        let [got, want] = steppers(&step, &options(bits, &[])).map(|mut stepper| {
            let losses = stepper.descend(&slices(&examples), 100, &[[0.01, 0.0]; 3]).unwrap();
            (losses, stepper.weights().unwrap().numbers().collect_vec())
        });
        let label = || format!("{widths:?}, {rows} rows, {bits} bits");
        assert_close(&got.0, &want.0, 1e-5, &label);
        assert_close(&got.1, &want.1, 1e-5, &label);
        assert!(!step.1.numbers().eq(got.1));
    }
    Ok(())
}

/// The gradients of both back ends have the slope of the loss along a few random directions.
fn check_slopes(program: &Program, examples: &[Vec<u8>], rng: &mut Rng) -> Result<()> {
    let step = step(program, 2, 2, Element::F64)?;
    for mut stepper in steppers(&step, &options(256, &[])) {
        let gradient = stepper.sum(&slices(examples))?;
        for _ in 0..2 {
            let direction = step.1.numbers().map(|_| rng.f64() - 0.5).collect_vec();
            let [below, above] = [-1e-6, 1e-6].map(|length| {
                let moved = step.1.numbers().zip(&direction).map(|(weight, along)| weight + length * along);
                stepper.set_weights(&Data::from_f64(Element::F64, moved)).unwrap();
                stepper.sum(&slices(examples)).unwrap().pop().unwrap()
            });
            let (got, want) = (direction.iter().zip(&gradient).map(|(a, b)| a * b).sum(), (above - below) / 2e-6);
            assert!(want.abs() > 1e-4);
            assert_close(&[got], &[want], 1e-6, &|| "a slope".into());
        }
    }
    Ok(())
}

#[test]
fn windows_and_scatters_have_their_slopes() -> Result<()> {
    let mut rng = Rng::with_seed(1);
    for (size, step, dilation) in iproduct!([2, 7], [1, 3], [1, 2]) {
        let fields = vec![TensorType::new(Element::F64, [2, 17]), TensorType::new(Element::I64, [2])];
        let mut graph = Graph::default();
        let (x, scale) = (graph.input(0, fields[0].clone())?, weights(&mut rng, &mut graph, Element::F64, &[2, 17])?);
        let (x, indices) = (graph.binary(Binary::Multiply, x, scale)?, graph.input(1, fields[1].clone())?);
        let windows = graph.windows(x, 1, size, step, dilation)?;
        let sums = graph.scatter(windows, indices, 3)?;
        let program = Program { outputs: vec![graph.unary(Unary::Sin, sums)?], graph, fields };
        let examples = examples(&program.fields, 3, |_, _| 6.0 * rng.f64() - 3.0);
        check_slopes(&program, &examples, &mut rng)?;
    }
    Ok(())
}

#[test]
fn attention_and_pools_have_their_slopes() -> Result<()> {
    let (mut rng, mut graph) = (Rng::with_seed(1), Graph::of_step());
    let function = encoder(&mut rng, Element::F64, 2, 3)?;
    let (whole, float) = (TensorType::new(Element::I64, []), TensorType::new(Element::F64, []));
    let fields = vec![whole.repeated(5), float.repeated(5), float, whole];
    let length = graph.input(3, fields[3].clone())?;
    let input = |graph: &mut Graph, number: usize| graph.input(number, fields[number].clone());
    let outputs = graph.import_padded(&function.graph, &function.values()[..3], (5, length), input)?;
    let examples = examples(&fields, 3, |_, _| 1.0 + 4.9 * rng.f64());
    check_slopes(&Program { graph, fields, outputs }, &examples, &mut rng)
}
