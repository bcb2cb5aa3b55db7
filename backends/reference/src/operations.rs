//! What the operations mean on tensors. Axis `i` of a node is axis `i + 1` here, after the rows.

use std::collections::HashMap;

use ndarray::{Array3, ArrayD, ArrayView1, Axis, Ix3, LinalgScalar, Zip, concatenate};
use tenrel_plan::tensor::{Binary, Element, Graph, Op, Pooling, Reduction, TensorId};
use tenrel_plan::{Error, ErrorKind, Result};

use crate::models;
use crate::numbers::{Number, truncate};
use crate::value::{Item, Tensor, Value, for_rows, with_rows};

type Values<'a> = HashMap<TensorId, Value<'a>>;

/// The value of any node but an input, from those of its operands.
pub fn apply<'a>(graph: &'a Graph, id: TensorId, values: &Values<'a>) -> Result<Value<'a>> {
    let (op, shape) = (&graph[id], graph.shape(id));
    let operands = op.operands();
    let rows = operands.iter().map(|operand| values[operand].rows()).max().unwrap_or(1);
    let data_operand = if let Op::Select([_, side, _]) = op { Some(side) } else { operands.first() };
    match (op, graph.element(*data_operand.unwrap_or(&id))) {
        (Op::Constant(constant), _) => Value::borrowing(constant.data(), shape),
        (Op::Cast(input), _) => cast(&values[input], graph.element(id)),
        (Op::MatMul(a, b), Element::F32) => matmul(f32::of(&values[a]), f32::of(&values[b]), rows, shape),
        (Op::MatMul(a, b), _) => matmul(f64::of(&values[a]), f64::of(&values[b]), rows, shape),
        (Op::Scatter { values: x, indices }, Element::F32) => {
            scatter(f32::of(&values[x]), i64::of(&values[indices]), rows, shape)
        }
        (Op::Scatter { values: x, indices }, _) => scatter(f64::of(&values[x]), i64::of(&values[indices]), rows, shape),
        (Op::Position(items), _) => Ok(models::positions(values[items].rows())),
        (Op::Forest(forest, x), Element::F32) => models::forest(forest, f32::of(&values[x])),
        (Op::Forest(forest, x), _) => models::forest(forest, f64::of(&values[x])),
        (Op::Attention { .. }, Element::F32) => models::attention::<f32>(operands.iter().map(|id| &values[id])),
        (Op::Attention { .. }, _) => models::attention::<f64>(operands.iter().map(|id| &values[id])),
        (_, Element::Bool) => apply_to::<bool>(op, values, rows, shape),
        (_, Element::I64) => apply_to::<i64>(op, values, rows, shape),
        (_, Element::F32) => apply_to::<f32>(op, values, rows, shape),
        (_, Element::F64) => apply_to::<f64>(op, values, rows, shape),
    }
}

fn apply_to<'a, T: Number>(op: &Op, values: &Values<'a>, rows: usize, shape: &[usize]) -> Result<Value<'a>> {
    let tensor = |id: &TensorId| T::of(&values[id]);
    let view = |id: &TensorId| for_rows(tensor(id), rows);
    let mut failure = Failure::default();
    let value = match op {
        Op::Unary(unary, x) => tensor(x).mapv(|x| failure.note(T::unary(*unary, x))).into(),
        Op::Binary(binary, a, b) => {
            let pairs = Zip::from(view(a)).and(view(b));
            match binary {
                Binary::Equal => pairs.map_collect(|a, b| a == b).into(),
                Binary::Less => pairs.map_collect(|a, b| a < b).into(),
                Binary::LessOrEqual => pairs.map_collect(|a, b| a <= b).into(),
                _ => pairs.map_collect(|&a, &b| failure.note(T::binary(*binary, a, b))).into(),
            }
        }
        Op::Select([condition, a, b]) => {
            let choices = Zip::from(for_rows(bool::of(&values[condition]), rows)).and(view(a)).and(view(b));
            choices.map_collect(|&condition, &a, &b| if condition { a } else { b }).into()
        }
        Op::Reshape(x) => T::wrap(tensor(x).clone().into_shape_clone(with_rows(rows, shape)).map_err(Error::internal)?),
        Op::Broadcast(x) => {
            let spread = tensor(x).broadcast(with_rows(rows, shape));
            spread.ok_or_else(|| Error::internal("shapes do not broadcast"))?.to_owned().into()
        }
        Op::Transpose(x, permutation) => {
            let order: Vec<_> = [0].into_iter().chain(permutation.iter().map(|axis| axis + 1)).collect();
            T::wrap(tensor(x).clone().permuted_axes(order))
        }
        Op::Slice { input, axis, start, step } => {
            let positions = (0..shape[*axis]).map(|count| start.wrapping_add_signed(count as isize * step));
            tensor(input).select(Axis(axis + 1), &positions.collect::<Vec<_>>()).into()
        }
        Op::Windows { input, axis, step, dilation } => {
            let positions = (0..shape[*axis]).flat_map(|i| (0..shape[axis + 1]).map(move |j| i * step + j * dilation));
            let taken = tensor(input).select(Axis(axis + 1), &positions.collect::<Vec<_>>());
            taken.into_shape_clone(with_rows(rows, shape)).map_err(Error::internal)?.into()
        }
        Op::Pool(pooling, items) => {
            let pool = |lane: ArrayView1<T>| match pooling {
                Pooling::First => Ok(lane[0]),
                Pooling::Sum => fold_lane(Binary::Add, lane),
                Pooling::Max => fold_lane(Binary::Max, lane),
            };
            tensor(items).map_axis(Axis(0), |lane| failure.note(pool(lane))).insert_axis(Axis(0)).into()
        }
        Op::Concat { inputs, axis } => {
            concatenate(Axis(axis + 1), &inputs.iter().map(view).collect::<Vec<_>>()).map_err(Error::internal)?.into()
        }
        Op::Gather { table, indices } => gather(tensor(table), i64::of(&values[indices]), rows, shape)?,
        Op::Reduce { reduction, input, axis } => {
            let (input, axis) = (tensor(input), Axis(axis + 1));
            let mut fold = |op| input.map_axis(axis, |lane| failure.note(fold_lane(op, lane))).into();
            match reduction {
                Reduction::Sum => fold(Binary::Add),
                Reduction::Product => fold(Binary::Multiply),
                Reduction::Min => fold(Binary::Min),
                Reduction::Max => fold(Binary::Max),
                Reduction::ArgMin => input.map_axis(axis, |lane| best_position(lane, T::lt)).into(),
                Reduction::ArgMax => input.map_axis(axis, |lane| best_position(lane, T::gt)).into(),
            }
        }
        _ => unreachable!("the caller computes the rest"),
    };
    failure.or(value)
}

/// The first error among the elements of a tensor: `ndarray` has no mapping that can fail.
#[derive(Default)]
struct Failure(Option<Error>);

impl Failure {
    fn note<T: Default>(&mut self, result: Result<T>) -> T {
        result.unwrap_or_else(|error| {
            self.0.get_or_insert(error);
            T::default()
        })
    }

    fn or<T>(self, value: T) -> Result<T> {
        self.0.map_or(Ok(value), Err)
    }
}

fn fold_lane<T: Number>(op: Binary, lane: ArrayView1<T>) -> Result<T> {
    lane.iter().skip(1).try_fold(lane[0], |total, &x| T::binary(op, total, x))
}

fn best_position<T: Number>(lane: ArrayView1<T>, beats: fn(&T, &T) -> bool) -> i64 {
    let first_nan = lane.iter().position(|x| x.is_nan());
    let best = || (1..lane.len()).fold(0, |best, next| if beats(&lane[next], &lane[best]) { next } else { best });
    first_nan.unwrap_or_else(best) as i64
}

fn cast<'a>(input: &Value, to: Element) -> Result<Value<'a>> {
    let wide = match (input, to) {
        // Directly, since a double cannot hold every integer.
        (Value::I64(x), Element::I64) => return Ok(x.to_owned().into()),
        (Value::I64(x), Element::F32) => return Ok(x.mapv(|x| x as f32).into()),
        (Value::I64(x), _) => x.mapv(|x| x as f64),
        (Value::Bool(x), _) => x.mapv(f64::from),
        (Value::F32(x), _) => x.mapv(f64::from),
        (Value::F64(x), _) => x.to_owned(),
    };
    let mut failure = Failure::default();
    let value = match to {
        Element::Bool => wide.mapv(|x| x != 0.0).into(),
        Element::I64 => wide.mapv(|x| failure.note(truncate(x))).into(),
        Element::F32 => wide.mapv(|x| x as f32).into(),
        Element::F64 => wide.into(),
    };
    failure.or(value)
}

fn gather<'a, T: Item>(table: &Tensor<T>, indices: &Tensor<i64>, rows: usize, shape: &[usize]) -> Result<Value<'a>> {
    let length = table.shape()[1] as i64;
    let mut items = vec![];
    for (table, indices) in for_rows(table, rows).outer_iter().zip(for_rows(indices, rows).outer_iter()) {
        for &index in indices {
            items.extend(table.index_axis(Axis(0), position(index, length)?).iter().copied());
        }
    }
    Ok(ArrayD::from_shape_vec(with_rows(rows, shape), items).map_err(Error::internal)?.into())
}

fn scatter<'a, T: Item + LinalgScalar>(
    values: &Tensor<T>,
    indices: &Tensor<i64>,
    rows: usize,
    shape: &[usize],
) -> Result<Value<'a>> {
    let (mut tables, values) = (ArrayD::<T>::zeros(with_rows(rows, shape)), for_rows(values, rows));
    let mut values = values.iter();
    for (mut table, indices) in tables.outer_iter_mut().zip(for_rows(indices, rows).outer_iter()) {
        for &index in indices {
            let mut item = table.index_axis_mut(Axis(0), position(index, shape[0] as i64)?);
            item.iter_mut().zip(values.by_ref()).for_each(|(sum, &value)| *sum = *sum + value);
        }
    }
    Ok(tables.into())
}

fn position(index: i64, length: i64) -> Result<usize> {
    if !(-length..length).contains(&index) {
        return Err(Error::new(
            ErrorKind::Data,
            format!("index {index} is out of range for an axis of length {length}"),
        ));
    }
    Ok(index.rem_euclid(length) as usize)
}

fn matmul<'a, T: Item + LinalgScalar>(a: &Tensor<T>, b: &Tensor<T>, rows: usize, shape: &[usize]) -> Result<Value<'a>> {
    let (m, k, n) = (shape[shape.len() - 2], a.shape()[a.ndim() - 1], shape[shape.len() - 1]);
    // If one matrix multiplies every row, the rows make one tall matrix.
    let m = if b.len() == k * n { a.len() / k } else { m };
    if let (true, Ok(weights)) = (b.len() == k * n, b.view().into_dimensionality::<Ix3>()) {
        // Transposed weights are read in place.
        let left = a.to_shape((m, k)).map_err(Error::internal)?;
        let product = left.dot(&weights.index_axis(Axis(0), 0));
        return Ok(product.into_shape_clone(with_rows(rows, shape)).map_err(Error::internal)?.into());
    }
    let left = a.to_shape((a.len() / (m * k), m, k)).map_err(Error::internal)?;
    let right = b.to_shape((b.len() / (k * n), k, n)).map_err(Error::internal)?;
    // An operand that is the same for all rows has fewer matrices, and goes round again.
    let pairs = left.outer_iter().cycle().zip(right.outer_iter().cycle());
    let mut products = Array3::zeros((left.shape()[0].max(right.shape()[0]), m, n));
    for (mut product, (a, b)) in products.outer_iter_mut().zip(pairs) {
        product.assign(&a.dot(&b));
    }
    Ok(products.into_shape_with_order(with_rows(rows, shape)).map_err(Error::internal)?.into())
}
