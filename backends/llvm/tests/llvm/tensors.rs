//! Tensor programs against the reference evaluator.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Float64Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type};
use fastrand::Rng;
use itertools::{Itertools, iproduct};
use tenrel_llvm::Options;
use tenrel_plan::tensor::*;
use tenrel_plan::{Argument, Result};
use tenrel_reference::Reference;

use crate::programs::{random_function, value};
use crate::support::{compiled, function, options};

/// Starts inside a longer array, at no multiple of anything.
pub fn random_argument(rng: &mut Rng, ty: &TensorType, rows: usize, as_list: bool) -> Argument<ArrayRef> {
    let (offset, null_share) = (rng.usize(..11), if rng.bool() { 0.0 } else { 0.2 / ty.size() as f64 });
    if as_list {
        let data = Data::from_f64(ty.element, (0..(offset + rows) * ty.size()).map(|_| value(rng, ty.element)));
        let nulls = Some((0..offset + rows).map(|_| rng.f64() >= null_share).collect());
        return Argument::List(write_lists(Rows { data, nulls }, &ty.shape).unwrap().slice(offset, rows));
    }
    let column = |_| {
        let values: Float64Array =
            (0..offset + rows).map(|_| (rng.f64() >= null_share).then(|| value(rng, ty.element))).collect();
        cast(&(Arc::new(values) as ArrayRef), &ty.element.data_type()).unwrap().slice(offset, rows)
    };
    Argument::Scalars((0..ty.size()).map(column).collect())
}

/// The elements of each row, or nothing for a NULL.
pub fn flatten(array: &ArrayRef) -> Vec<Option<Vec<f64>>> {
    match array.as_list_opt::<i32>() {
        Some(lists) => {
            lists.iter().map(|list| list.map(|list| flatten(&list).into_iter().flatten().flatten().collect())).collect()
        }
        None => cast(array, &DataType::Float64)
            .unwrap()
            .as_primitive::<Float64Type>()
            .iter()
            .map(|x| x.map(|x| vec![x]))
            .collect(),
    }
}

pub fn assert_agrees(
    function: &Function,
    arguments: &[Argument<ArrayRef>],
    rows: usize,
    options: &Options,
    label: &str,
) -> bool {
    assert_outputs(compiled(function, arguments, options), function, arguments, rows, &format!("{label}, {options:?}"))
}

/// Returns whether there are outputs, and not an error.
fn assert_outputs(
    got: Result<Vec<ArrayRef>>,
    function: &Function,
    arguments: &[Argument<ArrayRef>],
    rows: usize,
    label: &str,
) -> bool {
    let context = || format!("{label}, {rows} rows:\n{function}");
    let (got, want) = match (got, Reference.evaluate(function, arguments, rows)) {
        (Ok(got), Ok(want)) => (got, want),
        (Err(got), Err(_)) if got.kind != tenrel_plan::ErrorKind::Internal => return false,
        (got, want) => panic!("got {:?}, expected {:?} for {}", got.err(), want.err(), context()),
    };
    let close = |(a, b): (&f64, &f64)| a == b || a.is_nan() && b.is_nan() || (a - b).abs() <= 1e-5 * b.abs() + 1e-30;
    for (got, want) in got.iter().zip_eq(&want) {
        assert_eq!(got.data_type(), want.data_type(), "{}", context());
        for (row, (got, want)) in flatten(got).into_iter().zip_eq(flatten(want)).enumerate() {
            let agree = got.as_ref().zip(want.as_ref()).map_or(got == want, |(a, b)| a.iter().zip_eq(b).all(close));
            assert!(agree, "row {row}: got {got:?}, expected {want:?} for {}", context());
        }
    }
    true
}

#[test]
fn random_programs() {
    let seeds = std::env::var("TENREL_TEST_SEEDS").map_or(300, |seeds| seeds.parse().unwrap());
    let mut answered = 0;
    for seed in 0..seeds {
        let mut rng = Rng::with_seed(seed);
        let function = random_function(&mut rng);
        let rows = [0, 1, 7, 24, 25, 65, 200, 1001][rng.usize(..8)];
        let argument = |parameter: &Parameter| {
            let as_list = parameter.ty.size() > 12 || parameter.ty.rank() > 0 && rng.u8(..4) == 0;
            random_argument(&mut rng, &parameter.ty, rows, as_list)
        };
        let arguments = function.parameters.iter().map(argument).collect_vec();
        let disabled: &[&str] = [&[][..], &[], &["quick_tier"], &["vectorize"]][rng.usize(..4)];
        let options = options([128, 256, 256, 512][rng.usize(..4)], disabled);
        answered += u64::from(assert_agrees(&function, &arguments, rows, &options, &format!("seed {seed}")));
    }
    assert!(answered > seeds * 2 / 3, "only {answered} of {seeds} programs ran without an error");
}

/// The function with a last output whose tensor is so large that rows are scored one at a time.
fn with_ballast(function: &Function) -> Result<Function> {
    let (mut function, ty) = (function.clone(), &function.parameters[0].ty);
    let graph = &mut function.graph;
    let input = graph.input(0, ty.clone())?;
    let flat = graph.reshape(input, &[ty.size()])?;
    let (flat, zero) = (graph.cast(flat, Element::F64)?, graph.scalar(Element::F64, 0.0)?);
    let zeros = graph.broadcast(zero, &[3 << 19])?;
    let ballast = graph.concat(&[flat, zeros], 0)?;
    function.outputs.push(Output { name: "ballast".into(), value: graph.pick(ballast, 0, 0)?, labels: None });
    Ok(function)
}

#[test]
fn random_programs_with_elements_in_the_lanes() -> Result<()> {
    let seeds = std::env::var("TENREL_TEST_SEEDS").map_or(100, |seeds| seeds.parse().unwrap());
    let mut answered = 0;
    for seed in 0..seeds {
        let mut rng = Rng::with_seed(seed);
        let function = random_function(&mut rng);
        let argument = |p: &Parameter| random_argument(&mut rng, &p.ty, 2, p.ty.rank() > 0);
        let (arguments, bits) = (function.parameters.iter().map(argument).collect_vec(), 128 << (seed % 3));
        let got = compiled(&with_ballast(&function)?, &arguments, &options(bits, &[]));
        let got = got.map(|outputs| outputs[..function.outputs.len()].to_vec());
        answered += u64::from(assert_outputs(got, &function, &arguments, 2, &format!("seed {seed}")));
    }
    assert!(answered > seeds * 2 / 3, "only {answered} of {seeds} programs ran without an error");
    Ok(())
}

/// `relu(x @ w + 1)`, with `w` stored as given or transposed.
fn layer(rng: &mut Rng, input: TensorType, outputs: usize, transposed: bool) -> Result<Function> {
    let (mut graph, element, inner) = (Graph::default(), input.element, input.shape[input.rank() - 1]);
    let x = graph.input(0, input.clone())?;
    let data = Data::from_f64(element, (0..inner * outputs).map(|_| value(rng, element)));
    let stored = graph.constant(data, &if transposed { [outputs, inner] } else { [inner, outputs] })?;
    let weights = graph.transpose(stored, &if transposed { [1, 0] } else { [0, 1] })?;
    let (product, one, zero) = (graph.matmul(x, weights)?, graph.scalar(element, 1.0)?, graph.scalar(element, 0.0)?);
    let biased = graph.binary(Binary::Add, product, one)?;
    let output = graph.binary(Binary::Max, biased, zero)?;
    Ok(function(graph, &[input], &[output]))
}

#[test]
fn large_products() -> Result<()> {
    let mut rng = Rng::with_seed(1);
    for (element, shape, outputs, transposed, disabled) in [
        (Element::F32, &[1030][..], 1027, false, &[][..]),
        (Element::F64, &[2, 730], 750, true, &[]),
        (Element::F32, &[3], 30_001, true, &["quick_tier"]),
        (Element::F32, &[40_003], 2, false, &[]),
        (Element::F32, &[20, 30], 21, true, &["vectorize"]),
    ] {
        let input = TensorType::new(element, shape);
        let (rows, function) =
            (if shape == [1030] { 230 } else { 5 }, layer(&mut rng, input.clone(), outputs, transposed)?);
        let arguments = [random_argument(&mut rng, &input, rows, true)];
        for bits in [128, 256, 512] {
            assert!(assert_agrees(&function, &arguments, rows, &options(bits, disabled), "a layer"));
        }
    }
    Ok(())
}

#[test]
fn products_of_a_single_row() -> Result<()> {
    let mut rng = Rng::with_seed(1);
    for (number, [m, k, n]) in [[9, 50, 49], [70, 33, 3], [2, 25, 101], [23, 20, 10]].into_iter().enumerate() {
        for (weights_first, transposed) in iproduct!([false, true], [false, true]) {
            let (mut graph, element) = (Graph::default(), [Element::F32, Element::F64][number % 2]);
            let stored = |[down, across]: [usize; 2]| if transposed { [2, across, down] } else { [2, down, across] };
            let [own, fixed] = (if weights_first { [[k, n], [m, k]] } else { [[m, k], [k, n]] }).map(stored);
            let input = TensorType::new(element, own);
            let data = Data::from_f64(element, (0..fixed.iter().product()).map(|_: usize| value(&mut rng, element)));
            let x = graph.input(0, input.clone())?;
            // An input is spread over its tile, while a computed tensor is contiguous.
            let x = if number < 2 { graph.unary(Unary::Abs, x)? } else { x };
            let order = if transposed { [0, 2, 1] } else { [0, 1, 2] };
            let weights = graph.constant(data, &fixed)?;
            let (x, weights) = (graph.transpose(x, &order)?, graph.transpose(weights, &order)?);
            let product = if weights_first { graph.matmul(weights, x)? } else { graph.matmul(x, weights)? };
            let output = graph.with_number(Binary::Add, product, 1.0)?;
            let arguments = [random_argument(&mut rng, &input, 2, true)];
            let (function, options) = (function(graph, &[input], &[output]), options(128 << rng.usize(..3), &[]));
            let got = compiled(&with_ballast(&function)?, &arguments, &options).map(|outputs| outputs[..1].to_vec());
            assert!(assert_outputs(got, &function, &arguments, 2, "a product"));
        }
    }
    Ok(())
}
