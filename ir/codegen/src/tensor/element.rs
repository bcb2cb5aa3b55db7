//! One element of a tensor, for one vector of rows. Asking for it emits whatever it is fused from.

use std::collections::HashMap;

use itertools::Itertools;
use tenrel_kernels::numeric::Function;
use tenrel_loops::{self as loops, Scalar, Value};
use tenrel_plan::tensor::{Binary, Data, Graph, Op, Reduction, TensorId, Unary};
use tenrel_plan::{Arithmetic, ErrorKind, Range};

use super::scalar_of;
use super::schedule::behind_reshapes;
use crate::emitter::Emitter;
use crate::expr::{Checks, Whole};

const BIGINT: Range = Range::signed(64);

/// A tensor in memory.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub address: Value,
    /// The bytes from one element to the next. Within an element, rows are adjacent.
    pub stride: usize,
    /// There is one value for all rows.
    pub shared: bool,
}

impl Place {
    pub fn of(&self, e: &Emitter, index: Value, row: Value, scalar: Scalar) -> Value {
        e.item(e.item(self.address, index, self.stride), row, if self.shared { 0 } else { scalar.bytes() })
    }
}

/// The distance between neighbours on each axis, in row-major order.
pub(super) fn strides(shape: &[usize]) -> Vec<isize> {
    (0..shape.len()).map(|axis| shape[axis + 1..].iter().product::<usize>() as isize).collect()
}

/// For a view of another tensor, where in that its first element is, and its neighbours on each axis.
pub(super) fn view_strides(graph: &Graph, node: TensorId) -> Option<(usize, Vec<isize>)> {
    let shape = graph.shape(*graph[node].operands().first()?);
    let (mut first, mut strides) = (0, strides(shape));
    match graph[node] {
        Op::Broadcast(_) => shape.iter().positions(|&length| length == 1).for_each(|axis| strides[axis] = 0),
        Op::Transpose(_, ref order) => strides = order.iter().map(|&axis| strides[axis]).collect(),
        Op::Slice { axis, start, step, .. } => {
            first = start * strides[axis] as usize;
            strides[axis] *= step;
        }
        Op::Windows { axis, step, dilation, .. } => {
            strides.insert(axis + 1, strides[axis] * dilation as isize);
            strides[axis] *= step as isize;
        }
        _ => return None,
    }
    Some((first, strides))
}

/// Where element `index` of a tensor of `shape` is in a view with these `strides`.
pub(super) fn strided(e: &Emitter, index: Value, shape: &[usize], strides: &[isize]) -> Value {
    let axes = shape.iter().copied().zip(strides.iter().copied()).filter(|&(length, _)| length > 1).rev();
    // Axes that lie as one are read as one, which leaves no division for a bias or a contiguous slice.
    let merged = axes.coalesce(|a, b| if a.1 * a.0 as isize == b.1 { Ok((a.0 * b.0, a.1)) } else { Err((a, b)) });
    let (size, mut inner, mut position) = (shape.iter().product::<usize>(), 1, e.index(0));
    for (length, stride) in merged {
        if stride != 0 {
            let outer = e.udiv(index, inner);
            let along = if inner * length == size { outer } else { e.urem(outer, length) };
            position = e.add(position, e.mul(along, stride as i64));
        }
        inner *= length;
    }
    position
}

/// An index is a scalar `i64` that counts in row-major order.
pub(super) struct Elements<'a> {
    pub e: &'a Emitter<'a>,
    graph: &'a Graph,
    places: &'a HashMap<TensorId, Place>,
    /// The first row of the vector, in its block.
    row: Value,
    lanes: usize,
    /// The block's bytes that say which rows may raise errors.
    complete: Option<Value>,
    known: HashMap<(TensorId, Value), Value>,
}

impl<'a> Elements<'a> {
    pub fn new(
        e: &'a Emitter,
        places: &'a HashMap<TensorId, Place>,
        row: Value,
        lanes: usize,
        complete: Option<Value>,
    ) -> Self {
        Self { e, graph: e.cx.tensors, places, row, lanes, complete, known: HashMap::new() }
    }

    /// For another graph than the context's.
    pub fn in_graph(self, graph: &'a Graph) -> Self {
        Self { graph, ..self }
    }

    pub fn define(&mut self, node: TensorId, index: Value, value: Value) {
        self.known.insert((node, index), value);
    }

    /// A scalar if it is the same for all rows.
    pub fn get(&mut self, node: TensorId, index: Value) -> Value {
        if let Some(&known) = self.known.get(&(node, index)) {
            return known;
        }
        let (e, scalar) = (self.e, scalar_of(self.graph.element(node)));
        let value = match (&self.graph[node], e.as_int(index)) {
            (Op::Constant(constant), Some(at)) => match &**constant.data() {
                Data::Bool(values) => e.bool(values[at as usize]),
                Data::I64(values) => e.int(scalar, values[at as usize].into()),
                Data::F32(values) => e.float(scalar, values[at as usize].into()),
                Data::F64(values) => e.float(scalar, values[at as usize]),
            },
            _ if self.places.contains_key(&node) => self.load(node, index),
            _ => self.compute(node, index),
        };
        self.define(node, index, value);
        value
    }

    pub fn load(&self, node: TensorId, index: Value) -> Value {
        let (place, scalar) = (self.places[&node], scalar_of(self.graph.element(node)));
        self.e.load(scalar.by(if place.shared { 1 } else { self.lanes }), place.of(self.e, index, self.row, scalar))
    }

    pub fn store(&self, place: Place, index: Value, value: Value) {
        self.e.store(place.of(self.e, index, self.row, self.e.scalar_of(value)), self.e.splat(value, self.lanes));
    }

    /// From its operands, even if it has a place. Reductions, products and concatenations are unrolled here, which
    /// needs a constant index; in a program that is not small they have loops of their own.
    pub fn compute(&mut self, node: TensorId, index: Value) -> Value {
        if let Some(&known) = self.known.get(&(node, index)) {
            return known;
        }
        let (e, graph) = (self.e, self.graph);
        let shape = graph.shape(node);
        let at = || e.as_int(index).expect("only small programs are unrolled") as usize;
        match graph[node] {
            Op::Input(_) | Op::Constant(_) => unreachable!("inputs and constants have places"),
            Op::Unary(op, a) => {
                let a = self.get(a, index);
                self.unary(op, a)
            }
            Op::Binary(op, a, b) => {
                let (a, b) = (self.get(a, index), self.get(b, index));
                self.binary(op, a, b)
            }
            Op::Select([condition, a, b]) => {
                e.select(self.get(condition, index), self.get(a, index), self.get(b, index))
            }
            Op::Cast(a) => match (self.get(a, index), scalar_of(graph.element(node))) {
                (a, Scalar::I64) if e.scalar_of(a).is_float() => {
                    self.checked(|checks| checks.whole_from_float(a, BIGINT).value)
                }
                (a, to) => e.convert(a, to),
            },
            Op::Reshape(a) => self.get(a, index),
            Op::Broadcast(input) | Op::Transpose(input, _) | Op::Slice { input, .. } | Op::Windows { input, .. } => {
                let (first, strides) = view_strides(graph, node).expect("these are views");
                self.get(input, e.add(strided(e, index, shape, &strides), first))
            }
            Op::Forest(..) | Op::Scatter { .. } | Op::Position(_) | Op::Attention { .. } | Op::Pool(..) => {
                unreachable!("these have loops of their own")
            }
            Op::Gather { table, indices } => self.gather(table, indices, index),
            Op::Concat { ref inputs, axis } => {
                let run = |node: TensorId| graph.shape(node)[axis..].iter().product::<usize>();
                let (outer, mut rest) = (at() / run(node), at() % run(node));
                let input =
                    inputs.iter().find(|&&input| rest.checked_sub(run(input)).map(|after| rest = after).is_none());
                let &input = input.expect("the index is inside the result");
                self.get(input, e.index(outer * run(input) + rest))
            }
            Op::Reduce { reduction, input, axis } => {
                let (length, inner) = (graph.shape(input)[axis], strides(graph.shape(input))[axis] as usize);
                let first = at() / inner * length * inner + at() % inner;
                let start = [self.get(input, e.index(first)), e.index(0)];
                let state = (1..length).fold(start, |state, position| {
                    let next = self.get(input, e.index(first + position * inner));
                    self.reduce(reduction, state, next, e.index(position))
                });
                state[usize::from(matches!(reduction, Reduction::ArgMin | Reduction::ArgMax))]
            }
            Op::MatMul(a, b) => {
                let (&[.., m, k], &[.., n]) = (graph.shape(a), shape) else { unreachable!("a product has matrices") };
                let (left, right) = (at() / n * k, at() / (m * n) * k * n + at() % n);
                let terms = (0..k).map(|i| (self.get(a, e.index(left + i)), self.get(b, e.index(right + i * n))));
                let sum = terms
                    .fold(None, |sum, (x, y)| Some(sum.map_or_else(|| e.mul(x, y), |sum: Value| e.mul_add(x, y, sum))));
                sum.expect("no axis is empty")
            }
        }
    }

    /// Takes `next`, at `position`, into the result so far and the position that it came from.
    pub fn reduce(&self, reduction: Reduction, [result, from]: [Value; 2], next: Value, position: Value) -> [Value; 2] {
        let e = self.e;
        let wins = match reduction {
            Reduction::Sum => return [self.binary(Binary::Add, result, next), from],
            Reduction::Product => return [self.binary(Binary::Multiply, result, next), from],
            Reduction::Min | Reduction::ArgMin => e.lt(next, result),
            Reduction::Max | Reduction::ArgMax => e.gt(next, result),
        };
        let wins = e.or(wins, e.and_not(e.is_nan(next), e.is_nan(result)));
        [e.select(wins, next, result), e.select(wins, position, from)]
    }

    fn active(&self) -> Value {
        let e = self.e;
        self.complete.map_or(e.bool(true), |complete| e.load(Scalar::Bool.by(self.lanes), e.offset(complete, self.row)))
    }

    fn checked(&self, compute: impl FnOnce(&Checks) -> Value) -> Value {
        compute(&Checks {
            e: self.e,
            active: self.active(),
            subject: &|| "a tensor: a value does not fit BIGINT".into(),
        })
    }

    /// What element `index` of `indices` stands for on an axis of `length`. It is 0 for a row that cannot fail.
    pub fn position(&mut self, indices: TensorId, index: Value, length: usize) -> Value {
        let (e, written) = (self.e, self.get(indices, index));
        let position = e.select(e.lt(written, 0), e.add(written, length), written);
        let inside = e.ult(position, length);
        let message = || format!("an index is out of range for an axis of length {length}");
        e.fail_if(e.and_not(self.active(), inside), ErrorKind::Data, message);
        e.select(inside, position, 0)
    }

    fn gather(&mut self, table: TensorId, indices: TensorId, index: Value) -> Value {
        let (e, graph) = (self.e, self.graph);
        let (length, scalar) = (graph.shape(table)[0], scalar_of(graph.element(table)));
        let item = graph.ty(table).size() / length;
        let position = self.position(indices, e.udiv(index, item), length);
        let place = self.places[&behind_reshapes(graph, table)];
        let element = e.add(e.mul(position, item), e.urem(index, item));
        let row = if place.shared { e.index(0) } else { e.mul(e.count_from(self.row, self.lanes), scalar.bytes()) };
        e.gather(scalar, place.address, e.add(e.mul(element, place.stride), row))
    }

    fn unary(&self, op: Unary, a: Value) -> Value {
        let (e, whole) = (self.e, Whole { value: a, range: BIGINT });
        let is_float = e.scalar_of(a).is_float();
        match op {
            Unary::Not => e.not(a),
            Unary::Negate if !is_float => self.checked(|checks| checks.negate(whole, BIGINT).value),
            Unary::Abs if !is_float => self.checked(|checks| checks.abs(whole, BIGINT)),
            Unary::Negate => e.unary(loops::Unary::Negate, a),
            Unary::Abs => e.unary(loops::Unary::Abs, a),
            Unary::Sqrt => e.unary(loops::Unary::Sqrt, a),
            Unary::Floor => e.unary(loops::Unary::Floor, a),
            Unary::Ceil => e.unary(loops::Unary::Ceil, a),
            Unary::Round => e.unary(loops::Unary::RoundHalfEven, a),
            Unary::Exp => e.exp(a),
            Unary::Log => e.log(a),
            Unary::Log1p => e.log1p(a),
            Unary::Tanh => e.tanh(a),
            Unary::Sigmoid => e.sigmoid(a),
            Unary::Erf => e.erf(a),
            Unary::Sin => e.library_math(Function::Sin, a, a),
            Unary::Cos => e.library_math(Function::Cos, a, a),
        }
    }

    fn binary(&self, op: Binary, a: Value, b: Value) -> Value {
        let e = self.e;
        let arithmetic = |whole_op, float: &dyn Fn() -> Value| {
            let [x, y] = [a, b].map(|value| Whole { value, range: BIGINT });
            if e.scalar_of(a).is_float() {
                float()
            } else {
                self.checked(|checks| checks.apply(whole_op, x, y, BIGINT).value)
            }
        };
        // A constant goes second, where the test for NaN folds away and one instruction is left.
        let (x, y) = if e.as_float(a).is_some() { (b, a) } else { (a, b) };
        match op {
            Binary::Add => arithmetic(Arithmetic::Add, &|| e.add(a, b)),
            Binary::Subtract => arithmetic(Arithmetic::Subtract, &|| e.sub(a, b)),
            Binary::Multiply => arithmetic(Arithmetic::Multiply, &|| e.mul(a, b)),
            Binary::Divide => arithmetic(Arithmetic::Divide, &|| e.div(a, b)),
            Binary::Remainder => arithmetic(Arithmetic::Remainder, &|| e.library_math(Function::Remainder, a, b)),
            Binary::Power => e.power(a, b),
            Binary::Min => e.select(e.or(e.lt(y, x), e.is_nan(y)), y, x),
            Binary::Max => e.select(e.or(e.gt(y, x), e.is_nan(y)), y, x),
            Binary::Equal => e.eq(a, b),
            Binary::Less => e.lt(a, b),
            Binary::LessOrEqual => e.le(a, b),
            Binary::And => e.and(a, b),
            Binary::Or => e.or(a, b),
        }
    }
}
