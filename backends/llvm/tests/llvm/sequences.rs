//! Programs on sequences against the reference evaluator.

use arrow::array::{Array, ArrayRef};
use fastrand::Rng;
use itertools::Itertools;
use tenrel_plan::tensor::*;
use tenrel_plan::{Argument, ErrorKind, Result};
use tenrel_reference::Reference;

use crate::support::{compiled, function, options};
use crate::tensors::{flatten, random_argument};

const VOCABULARY: usize = 50;

fn weights(rng: &mut Rng, graph: &mut Graph, element: Element, shape: &[usize]) -> Result<TensorId> {
    let scale = 2.0 / (shape[shape.len() - 1] as f64).sqrt();
    graph.constant(Data::from_f64(element, (0..shape.iter().product()).map(|_| (rng.f64() - 0.5) * scale)), shape)
}

fn dense(rng: &mut Rng, graph: &mut Graph, x: TensorId, outputs: usize) -> Result<TensorId> {
    let (element, inputs) = (graph.element(x), graph.ty(x).size());
    let (stored, bias) = (weights(rng, graph, element, &[outputs, inputs])?, weights(rng, graph, element, &[outputs])?);
    let (x, matrix) = (graph.reshape(x, &[inputs])?, graph.transpose(stored, &[1, 0])?);
    let product = graph.matmul(x, matrix)?;
    graph.binary(Binary::Add, product, bias)
}

/// A transformer of `(ids, biases, number)`, which returns its items and each way to pool them.
pub fn encoder(rng: &mut Rng, element: Element, heads: usize, width: usize) -> Result<Function> {
    let types = [Element::I64, element, element].map(|element| TensorType::new(element, []));
    let (mut graph, hidden) = (Graph::default(), heads * width);
    let (ids, bias) = (graph.sequence(0, types[0].clone())?, graph.sequence(1, types[1].clone())?);
    let words = weights(rng, &mut graph, element, &[VOCABULARY, hidden])?;
    let places = weights(rng, &mut graph, element, &[300, hidden])?;
    let position = graph.position_of_item(ids)?;
    let (word, place) = (graph.gather(words, ids)?, graph.gather(places, position)?);
    let mut x = graph.binary(Binary::Add, word, place)?;
    for layer in 0..2 {
        let mut operands = [x; 3];
        for operand in &mut operands {
            let projected = dense(rng, &mut graph, x, hidden)?;
            *operand = graph.reshape(projected, &[heads, width])?;
        }
        let attended = graph.attention(operands, (layer == 0).then_some(bias))?;
        let inner = dense(rng, &mut graph, attended, 2 * hidden + 1)?;
        let inner = graph.gelu(inner)?;
        let update = dense(rng, &mut graph, inner, hidden)?;
        let sum = graph.binary(Binary::Add, update, x)?;
        x = graph.layer_norm(sum, &[0], 1e-3)?;
    }
    let (first, number) = (graph.pool(Pooling::First, x)?, graph.input(2, types[2].clone())?);
    let head = dense(rng, &mut graph, first, 3)?;
    let outputs = [graph.binary(Binary::Add, head, number)?, graph.mean_of_items(x)?, graph.pool(Pooling::Max, x)?, x];
    let mut function = function(graph, &types, &outputs);
    function.parameters[..2].iter_mut().for_each(|parameter| parameter.intake = Intake::Sequence);
    Ok(function)
}

/// A row of no items is NULL.
fn lists(element: Element, lengths: &[usize], mut item: impl FnMut() -> f64) -> ArrayRef {
    write_sequences(Data::from_f64(element, (0..lengths.iter().sum()).map(|_| item())), lengths, &[]).unwrap()
}

fn arguments(rng: &mut Rng, element: Element, lengths: &[usize]) -> [Argument<ArrayRef>; 3] {
    [
        Argument::List(lists(Element::I64, lengths, || rng.usize(..VOCABULARY) as f64)),
        Argument::List(lists(element, lengths, || if rng.u8(..8) == 0 { -1e4 } else { rng.f64() })),
        random_argument(rng, &TensorType::new(element, []), lengths.len(), false),
    ]
}

#[test]
fn transformers() -> Result<()> {
    let mut rng = Rng::with_seed(1);
    for (element, heads, width, rows, longest, bits, disabled) in [
        (Element::F32, 2, 8, 40, 60, 256, &[][..]),
        (Element::F32, 3, 35, 7, 40, 256, &["quick_tier"]),
        (Element::F32, 1, 3, 6, 300, 512, &[]),
        (Element::F64, 2, 5, 250, 4, 128, &[]),
        (Element::F32, 2, 4, 5, 9, 256, &["vectorize"]),
    ] {
        let function = encoder(&mut rng, element, heads, width)?;
        let arguments = arguments(&mut rng.clone(), element, &(0..rows).map(|_| rng.usize(..longest)).collect_vec());
        let got = compiled(&function, &arguments, &options(bits, disabled))?;
        for (got, want) in got.iter().zip_eq(Reference.evaluate(&function, &arguments, rows)?) {
            assert_eq!(got.data_type(), want.data_type());
            for (row, (got, want)) in flatten(got).into_iter().zip_eq(flatten(&want)).enumerate() {
                let close = |(a, b): (&f64, &f64)| a == b || a.is_nan() && b.is_nan() || (a - b).abs() < 2e-3;
                let agree = got.as_ref().zip(want.as_ref()).map_or(got == want, |(a, b)| a.iter().zip_eq(b).all(close));
                assert!(agree, "row {row} with {heads} heads of {width}: got {got:?}, expected {want:?}");
            }
        }
    }
    Ok(())
}

#[test]
fn a_row_does_not_depend_on_its_neighbours() -> Result<()> {
    let mut rng = Rng::with_seed(2);
    let function = encoder(&mut rng, Element::F32, 2, 8)?;
    let [ids, _, numbers] = arguments(&mut rng, Element::F32, &[13, 29, 5]);
    // The first and the last row are all NaN.
    let mut biases = (0..).map(|item| if (13..42).contains(&item) { 0.0 } else { f64::NAN });
    let all = [ids, Argument::List(lists(Element::F32, &[13, 29, 5], || biases.next().unwrap())), numbers];
    let alone = all.clone().map(|argument| match argument {
        Argument::List(list) => Argument::List(list.slice(1, 1)),
        Argument::Scalars(scalars) => Argument::Scalars(vec![scalars[0].slice(1, 1)]),
    });
    let options = tenrel_llvm::Options { threads: 1, ..options(256, &["quick_tier"]) };
    for (among, alone) in compiled(&function, &all, &options)?.iter().zip_eq(compiled(&function, &alone, &options)?) {
        assert!(flatten(&alone)[0].as_ref().is_some_and(|values| values.iter().all(|value| value.is_finite())));
        assert_eq!(flatten(among)[1], flatten(&alone)[0]);
    }
    Ok(())
}

#[test]
fn bad_sequences_are_errors() -> Result<()> {
    let mut rng = Rng::with_seed(3);
    let function = encoder(&mut rng, Element::F32, 1, 4)?;
    for (ids, id, biases, kind, words) in [
        (3, 0.0, 4, ErrorKind::Data, "lists of one length"),
        (3, VOCABULARY as f64, 3, ErrorKind::Data, "out of range"),
        (MAX_ITEMS + 1, 0.0, MAX_ITEMS + 1, ErrorKind::Limit, "passes the limit"),
    ] {
        let number = Argument::Scalars(vec![write_lists(Rows { data: Data::F32(vec![0.0]), nulls: None }, &[])?]);
        let [ids, biases] =
            [lists(Element::I64, &[ids], || id), lists(Element::F32, &[biases], || 0.0)].map(Argument::List);
        let arguments = [ids, biases, number];
        for outcome in
            [compiled(&function, &arguments, &options(256, &[])), Reference.evaluate(&function, &arguments, 1)]
        {
            let error = outcome.expect_err(words);
            assert!(error.kind == kind && error.message.contains(words), "{error}");
        }
    }
    Ok(())
}
