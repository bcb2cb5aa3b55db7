//! Matrix products. For a layer `x @ w`, with rows in the lanes of `x` and `w` the same for all of them:
//!
//! ```text
//! for each 4 columns of w:
//!     sums[4][vectors] = bias
//!     for k: sums[c][v] += x[k][v] * broadcast(w[k][c])
//!     store activation(sums)
//! ```

use std::ops::Deref;

use itertools::{Itertools, iproduct};
use tenrel_loops::Value;
use tenrel_plan::tensor::{Graph, Op, TensorId};

use super::element::{strided, strides};
use super::loops::Nest;
use super::scalar_of;
use super::schedule::{Fused, Schedule, behind_strides};
use super::strips::Strips;
use super::sweep::Epilogue;
use crate::emitter::{Context, Emitter};

pub(super) const COLUMNS: usize = 4;
/// The steps along the inner axis in one turn of its loop. More are no faster, and take longer to compile.
const UNROLL: usize = 2;
/// Weights of more bytes than this fall out of the cache between blocks.
const LARGE_WEIGHT_BYTES: usize = 256 << 10;
/// The multiplications from which strips are faster for the matrices of a single row.
const LARGE_ROW_PRODUCT: usize = 1 << 10;

/// With four columns, these leave a product just enough registers for its operands.
pub(super) fn vectors_in_registers(cx: &Context) -> usize {
    if cx.vectors.registers < 32 { 3 } else { 4 }
}

pub(super) fn has_large_weights(graph: &Graph, schedule: &Schedule, product: TensorId) -> bool {
    let bytes = scalar_of(graph.element(product)).bytes();
    let is_large =
        |&operand: &TensorId| schedule.is_shared(operand) && graph.ty(operand).size() * bytes > LARGE_WEIGHT_BYTES;
    !schedule.is_shared(product) && graph[product].operands().iter().any(is_large)
}

/// One operand, as `length` vectors that the product runs along.
pub(super) struct Side {
    pub node: TensorId,
    /// From one matrix of the batch to the next, on each of its axes.
    batch_strides: Vec<isize>,
    pub length: usize,
    /// From one vector to the next, in the operand and in the result.
    pub stride: isize,
    pub result_stride: usize,
    /// Along a vector.
    pub inner_stride: isize,
}

impl Side {
    /// The values of a product, and its weights: the operand that is the same for all rows, or else the right one.
    pub fn both(graph: &Graph, schedule: &Schedule, product: TensorId) -> [Self; 2] {
        let (&Op::MatMul(a, b), &[ref batch @ .., m, n]) = (&graph[product], graph.shape(product)) else {
            unreachable!("{product} is a product of matrices")
        };
        let side = |operand: TensorId, length, result_stride, is_left: bool| {
            let mut batch_strides = match &graph[operand] {
                Op::Transpose(input, order) => order.iter().map(|&axis| strides(graph.shape(*input))[axis]).collect(),
                _ => strides(graph.shape(operand)),
            };
            let (down, across) = (batch_strides[batch.len()], batch_strides[batch.len() + 1]);
            let (stride, inner_stride) = if is_left { (down, across) } else { (across, down) };
            batch_strides.truncate(batch.len());
            Self { node: behind_strides(graph, operand), batch_strides, length, stride, result_stride, inner_stride }
        };
        let (left, right) = (side(a, m, n, true), side(b, n, 1, false));
        if schedule.is_shared(a) && !schedule.is_shared(b) { [right, left] } else { [left, right] }
    }
}

/// One matrix of an operand.
pub(super) struct Matrix {
    side: Side,
    first: Value,
}

impl Deref for Matrix {
    type Target = Side;

    fn deref(&self) -> &Side {
        &self.side
    }
}

impl Matrix {
    pub fn index(&self, e: &Emitter, vector: Value, position: Value) -> Value {
        e.add(e.add(self.first, e.mul(vector, self.stride as i64)), e.mul(position, self.inner_stride as i64))
    }
}

/// One matrix of a batch. The vectors of `weights` are taken several at a time.
pub(super) struct Product {
    pub node: TensorId,
    /// `node` with element-wise operations after it.
    pub root: TensorId,
    bias: Option<(TensorId, TensorId)>,
    pub values: Matrix,
    pub weights: Matrix,
    pub inner: usize,
    pub first: Value,
}

impl Product {
    pub fn new(e: &Emitter, graph: &Graph, schedule: &Schedule, fused: Fused, root: TensorId, matrix: Value) -> Self {
        let Fused { product: node, bias } = fused;
        let &[ref batch @ .., m, n] = graph.shape(node) else { unreachable!("a product has matrices") };
        let [values, weights] = Side::both(graph, schedule, node)
            .map(|side| Matrix { first: strided(e, matrix, batch, &side.batch_strides), side });
        let inner = graph.ty(values.node).size() / batch.iter().product::<usize>() / values.length;
        Self { node, root, bias, values, weights, inner, first: e.mul(matrix, m * n) }
    }

    /// The indices of what one vector of the values gives with `count` vectors of the weights, from `start` on.
    pub fn results(&self, e: &Emitter, vector: Value, start: Value, count: usize) -> Vec<Value> {
        let first = e.add(self.first, e.mul(vector, self.values.result_stride));
        (0..count).map(|column| e.add(first, e.mul(e.add(start, column), self.weights.result_stride))).collect()
    }
}

impl Nest<'_> {
    /// Computes `root`, which is a product with element-wise operations after it.
    pub fn product(&self, fused: Fused, root: TensorId) {
        let (e, graph) = (self.e, self.graph);
        let &[ref batch @ .., m, n] = graph.shape(fused.product) else { unreachable!("a product has matrices") };
        let inner = graph.ty(graph[fused.product].operands()[0]).size() / batch.iter().product::<usize>() / m;
        let multiplications = graph.ty(fused.product).size() * inner;
        let is_large_for_a_row = self.shape.rows() == 1 && n > 1 && multiplications >= LARGE_ROW_PRODUCT;
        // Strips leave the product in the place of the root, which must then be of the same size.
        let in_strips =
            is_large_for_a_row && graph.element(root) == graph.element(fused.product) && self.is_contiguous(root, 1);
        let is_followed = in_strips && root != fused.product;
        let epilogue = is_followed.then(|| Epilogue::new(self, fused.product, root)).flatten();
        e.times(batch.iter().product(), |matrix| {
            let product = Product::new(e, graph, self.schedule, fused, root, matrix);
            if in_strips {
                Strips::new(self, &product, epilogue.as_ref()).multiply()
            } else {
                self.product_in_columns(&product)
            }
        });
        if is_followed && epilogue.is_none() {
            self.compute(root, Some(fused.product));
        }
    }

    /// What the sum at `index` starts from.
    pub fn bias(&self, product: &Product, index: Value) -> Value {
        let zero = self.e.float(scalar_of(self.graph.element(product.node)), 0.0);
        product.bias.map_or(zero, |(_, bias)| self.elements(self.e.index(0)).get(bias, index))
    }

    /// Stores the root at `index`, from the finished sum of each vector of rows.
    pub fn finish(&self, product: &Product, index: Value, sums: impl Iterator<Item = (Value, Value)>) {
        let results = sums.map(|(row, sum)| {
            let mut elements = self.elements(row);
            elements.define(product.bias.map_or(product.node, |(biased, _)| biased), index, sum);
            (elements.compute(product.root, index), elements)
        });
        // The stores come last, so that a constant is seen to be the same for every vector.
        for (value, elements) in results.collect_vec() {
            elements.store(self.places[&product.root], index, value);
        }
    }

    fn product_in_columns(&self, product: &Product) {
        let (e, length) = (self.e, product.weights.length);
        e.times(product.values.length, |vector| {
            e.times(self.shape.groups, |group| {
                let rows = self.vectors_of(group);
                e.times(length / COLUMNS, |chunk| self.columns(product, vector, e.mul(chunk, COLUMNS), COLUMNS, &rows));
                if length % COLUMNS > 0 {
                    self.columns(product, vector, e.index(length - length % COLUMNS), length % COLUMNS, &rows);
                }
            });
        });
    }

    /// `count` results from `start` on, for each vector of `rows`.
    fn columns(&self, product: &Product, vector: Value, start: Value, count: usize, rows: &[Value]) {
        let Product { ref values, ref weights, inner, .. } = *product;
        let (e, scalar) = (self.e, scalar_of(self.graph.element(product.node)));
        // With few columns, each addition would wait for the one before. Partial sums keep the units busy.
        let steps = (1..=UNROLL.max(COLUMNS / count)).rfind(|steps| inner.is_multiple_of(*steps)).unwrap_or(1);
        let ways = steps.min(COLUMNS / count);
        let (indices, zero) = (product.results(e, vector, start, count), e.float(scalar, 0.0));
        let biases = indices.iter().map(|&index| self.bias(product, index));
        let starts = biases
            .chain(std::iter::repeat(zero))
            .take(ways * count)
            .map(|start| e.splat(start, self.shape.lanes))
            .collect_vec();
        let sums = iproduct!(starts, rows).map(|(start, _)| e.var(start)).collect_vec();
        let sum = |way: usize, column: usize, v: usize| sums[(way % ways * count + column) * rows.len() + v];
        e.times(inner / steps, |turn| {
            let mut elements = rows.iter().map(|&row| self.elements(row)).collect_vec();
            for way in 0..steps {
                let position = e.add(e.mul(turn, steps), way);
                let index = values.index(e, vector, position);
                let xs = elements.iter_mut().map(|elements| elements.get(values.node, index)).collect_vec();
                for column in 0..count {
                    let index = weights.index(e, e.add(start, column), position);
                    for (v, &x) in xs.iter().enumerate() {
                        let weight = elements[if self.schedule.is_shared(weights.node) { 0 } else { v }]
                            .get(weights.node, index);
                        e.update(sum(way, column, v), |sum| e.mul_add(x, weight, sum));
                    }
                }
            }
        });
        for (column, &index) in indices.iter().enumerate() {
            let total =
                |v| (1..ways).fold(e.get(sum(0, column, v)), |total, way| e.add(total, e.get(sum(way, column, v))));
            self.finish(product, index, rows.iter().enumerate().map(|(v, &row)| (row, total(v))));
        }
    }
}
