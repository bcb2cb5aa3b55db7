//! The corners of the primitive operations. Their ordinary values are held to NumPy by the tests of the language.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Float64Array, Int64Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float32Type, Float64Type, Int64Type};
use tenrel_plan::Argument::{List, Scalars};
use tenrel_plan::ErrorKind::{self, DivisionByZero, Overflow};
use tenrel_plan::Result;
use tenrel_plan::tensor::*;

use crate::{evaluate, function};

/// An operation on one row that is a vector of integers.
fn integers(row: &[i64], body: impl FnOnce(&mut Graph, TensorId) -> Result<TensorId>) -> Result<ArrayRef, ErrorKind> {
    let function = function(&[TensorType::new(Element::I64, [row.len()])], |graph, x| body(graph, x[0]));
    let columns = row.iter().map(|&value| Arc::new(Int64Array::from(vec![value])) as ArrayRef);
    evaluate(&function, &[Scalars(columns.collect())]).map_err(|error| error.kind)
}

fn floats(row: &[f64], body: impl FnOnce(&mut Graph, TensorId) -> Result<TensorId>) -> Result<f64, ErrorKind> {
    let function = function(&[TensorType::new(Element::F64, [row.len()])], |graph, x| body(graph, x[0]));
    let columns = row.iter().map(|&value| Arc::new(Float64Array::from(vec![value])) as ArrayRef);
    let column = evaluate(&function, &[Scalars(columns.collect())]).map_err(|error| error.kind)?;
    Ok(cast(&column, &DataType::Float64).unwrap().as_primitive::<Float64Type>().value(0))
}

fn integer(column: ArrayRef) -> i64 {
    column.as_primitive::<Int64Type>().value(0)
}

fn binary(binary: Binary) -> impl FnOnce(&mut Graph, TensorId) -> Result<TensorId> {
    move |graph, x| {
        let (a, b) = (graph.pick(x, 0, 0)?, graph.pick(x, 0, 1)?);
        graph.binary(binary, a, b)
    }
}

fn unary(unary: Unary) -> impl FnOnce(&mut Graph, TensorId) -> Result<TensorId> {
    move |graph, x| graph.pick(x, 0, 0).and_then(|x| graph.unary(unary, x))
}

fn convert(to: Element) -> impl FnOnce(&mut Graph, TensorId) -> Result<TensorId> {
    move |graph, x| graph.pick(x, 0, 0).and_then(|x| graph.cast(x, to))
}

fn reduce(reduction: Reduction) -> impl FnOnce(&mut Graph, TensorId) -> Result<TensorId> {
    move |graph, x| graph.reduce(reduction, x, 0, false)
}

#[test]
fn integer_arithmetic_is_wide_arithmetic_that_must_fit() {
    let edges = [i64::MIN, i64::MIN + 1, -7, -1, 0, 1, 2, 1 << 32, i64::MAX];
    let fit =
        |wide: Option<i128>| wide.ok_or(DivisionByZero).and_then(|wide| i64::try_from(wide).map_err(|_| Overflow));
    for (a, b) in edges.into_iter().flat_map(|a| edges.map(|b| (a, b))) {
        let (x, y) = (i128::from(a), i128::from(b));
        assert_eq!(integers(&[a, b], binary(Binary::Add)).map(integer), fit(Some(x + y)));
        assert_eq!(integers(&[a, b], binary(Binary::Subtract)).map(integer), fit(Some(x - y)));
        assert_eq!(integers(&[a, b], binary(Binary::Multiply)).map(integer), fit(Some(x * y)));
        assert_eq!(integers(&[a, b], binary(Binary::Divide)).map(integer), fit(x.checked_div(y)));
        assert_eq!(integers(&[a, b], binary(Binary::Remainder)).map(integer), fit(x.checked_rem(y)));
        assert_eq!(integers(&[a, b], reduce(Reduction::Sum)).map(integer), fit(Some(x + y)));
        assert_eq!(integers(&[a, b], reduce(Reduction::Product)).map(integer), fit(Some(x * y)));
        assert_eq!(integers(&[a], unary(Unary::Negate)).map(integer), fit(Some(-x)));
        assert_eq!(integers(&[a], unary(Unary::Abs)).map(integer), fit(Some(x.abs())));
    }
}

#[test]
fn nan_is_unequal_and_wins() {
    for row in [[f64::NAN, 1.0], [1.0, f64::NAN]] {
        for operation in [Binary::Min, Binary::Max] {
            assert!(floats(&row, binary(operation)).unwrap().is_nan());
        }
        for operation in [Binary::Equal, Binary::Less, Binary::LessOrEqual] {
            assert_eq!(floats(&row, binary(operation)), Ok(0.0));
        }
    }
    for (extreme, position) in [(Reduction::Min, Reduction::ArgMin), (Reduction::Max, Reduction::ArgMax)] {
        assert!(floats(&[1.0, f64::NAN, 2.0], reduce(extreme)).unwrap().is_nan());
        assert_eq!(floats(&[1.0, f64::NAN, f64::NAN, 0.0, 2.0], reduce(position)), Ok(1.0));
        assert_eq!(floats(&[0.0, -0.0, 0.0], reduce(position)), Ok(0.0));
    }
}

#[test]
fn floats_round_and_convert() {
    assert_eq!([0.5, 1.5, -2.5].map(|x| floats(&[x], unary(Unary::Round))), [Ok(0.0), Ok(2.0), Ok(-2.0)]);
    assert_eq!([-1.9, i64::MIN as f64].map(|x| floats(&[x], convert(Element::I64))), [Ok(-1.0), Ok(i64::MIN as f64)]);
    assert_eq!([f64::NAN, i64::MAX as f64, -1e19].map(|x| floats(&[x], convert(Element::I64))), [Err(Overflow); 3]);
    assert_eq!([f64::NAN, -0.0, 0.1].map(|x| floats(&[x], convert(Element::Bool))), [Ok(1.0), Ok(0.0), Ok(1.0)]);
    // By way of a double, this would round down to 2^60.
    let single = integers(&[(1 << 60) + (1 << 36) + 1], convert(Element::F32)).unwrap();
    assert_eq!(single.as_primitive::<Float32Type>().value(0) as i64, (1 << 60) + (1 << 37));
}

#[test]
fn indices_count_from_either_end() {
    let look_up = |index| {
        let found = integers(&[index], |graph, x| {
            let (table, index) = (graph.constant(Data::I64(vec![10, 20, 30]), &[3])?, graph.pick(x, 0, 0)?);
            graph.gather(table, index)
        });
        found.map(integer)
    };
    assert_eq!([0, 2, -1, -3].map(look_up), [Ok(10), Ok(30), Ok(30), Ok(10)]);
    assert_eq!([3, -4, i64::MIN].map(look_up), [Err(ErrorKind::Data); 3]);
}

#[test]
fn products_are_sums_of_products_whichever_side_is_constant() {
    let mut random = fastrand::Rng::with_seed(1);
    for case in 0..120 {
        let [rows, batch, m, k, n] = [(); 5].map(|()| random.usize(1..4));
        let (shapes, is_constant) = ([[batch, m, k], [batch, k, n]], [case & 1 != 0, case & 2 != 0]);
        let types = shapes.map(|shape| TensorType::new(Element::F64, shape));
        let data =
            [0, 1].map(|side| (0..rows * types[side].size()).map(|_| random.i8(-9..9).into()).collect::<Vec<f64>>());
        let function = function(&types, |graph, x| {
            let first_row = |side: usize| Data::F64(data[side][..types[side].size()].to_vec());
            let [a, b] =
                [0, 1].map(|s| if is_constant[s] { graph.constant(first_row(s), &shapes[s]).unwrap() } else { x[s] });
            let product = graph.add(Op::MatMul(a, b), TensorType::new(Element::F64, [batch, m, n]))?;
            graph.reshape(product, &[batch * m * n])
        });
        let lists = [0, 1]
            .map(|s| List(write_lists(Rows { data: Data::F64(data[s].clone()), nulls: None }, &shapes[s]).unwrap()));
        let found = evaluate(&function, &lists).unwrap();
        for (at, &found) in found.as_list::<i32>().values().as_primitive::<Float64Type>().values().iter().enumerate() {
            let (matrix, i, j) = (at / (m * n), at / n % m, at % n);
            let [a, b] = is_constant.map(|is_constant| if is_constant { matrix % batch } else { matrix });
            let terms = (0..k).map(|inner| data[0][(a * m + i) * k + inner] * data[1][(b * k + inner) * n + j]);
            assert_eq!(found, terms.sum::<f64>(), "case {case}");
        }
    }
}
