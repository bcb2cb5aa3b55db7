//! Matrix products. For a layer `x @ w`, with rows in the lanes of `x` and `w` the same for all of them:
//!
//! ```text
//! for each 4 columns of w:
//!     sums[4][vectors] = bias
//!     for k: sums[c][v] += x[k][v] * broadcast(w[k][c])
//!     store activation(sums)
//! ```

use itertools::{Itertools, iproduct};
use tenrel_kernels::numeric;
use tenrel_loops::{Scalar, Value};
use tenrel_plan::tensor::{Graph, Op, TensorId};

use super::element::{strided, strides};
use super::loops::Nest;
use super::scalar_of;
use super::schedule::{Fused, Schedule, behind_strides};

const COLUMNS: usize = 4;
/// The steps along the inner axis in one turn of its loop. More are no faster, and take longer to compile.
const UNROLL: usize = 2;
/// Weights of more bytes than this fall out of the cache between blocks, and the library's packing pays.
const LARGE_WEIGHT_BYTES: usize = 1 << 20;
/// The multiplications from which the library is faster for the matrices of a single row.
const LARGE_ROW_PRODUCT: usize = 1 << 12;

pub(super) fn has_large_weights(graph: &Graph, schedule: &Schedule, product: TensorId) -> bool {
    let bytes = scalar_of(graph.element(product)).bytes();
    let is_large =
        |&operand: &TensorId| schedule.is_shared(operand) && graph.ty(operand).size() * bytes > LARGE_WEIGHT_BYTES;
    !schedule.is_shared(product) && graph[product].operands().iter().any(is_large)
}

/// One operand, as `length` vectors that the product runs along.
#[derive(Clone, Copy)]
struct Side {
    node: TensorId,
    first: Value,
    length: usize,
    /// From one vector to the next, in the operand and in the result.
    stride: isize,
    result_stride: usize,
    /// Along a vector.
    inner_stride: isize,
}

impl Side {
    fn index(&self, nest: &Nest, vector: Value, position: Value) -> Value {
        let e = nest.e;
        e.add(e.add(self.first, e.mul(vector, self.stride as i64)), e.mul(position, self.inner_stride as i64))
    }
}

/// One matrix of a batch. The vectors of `weights` are taken several at a time.
struct Product {
    node: TensorId,
    root: TensorId,
    bias: Option<(TensorId, TensorId)>,
    values: Side,
    weights: Side,
    inner: usize,
    first: Value,
}

impl Nest<'_> {
    /// Computes `root`, which is `product` with element-wise operations after it.
    pub fn product(&self, Fused { product, bias }: Fused, root: TensorId) {
        let (e, graph) = (self.e, self.graph);
        let Op::MatMul(a, b) = graph[product] else { unreachable!("{product} is a product") };
        let (&[ref batch @ .., m, inner], &[.., n]) = (graph.shape(a), graph.shape(b)) else {
            unreachable!("it has matrices")
        };
        let is_large_for_a_row = self.shape.rows() == 1 && m.min(n) > 1 && m * inner * n >= LARGE_ROW_PRODUCT;
        // The library leaves the product in the place of the root, which must then be of the same size.
        let uses_library = graph.element(root) == graph.element(product)
            && (is_large_for_a_row || has_large_weights(graph, self.schedule, product));
        e.times(batch.iter().product(), |matrix| {
            let side = |operand: TensorId, length, result_stride, is_left: bool| {
                let strides = match &graph[operand] {
                    Op::Transpose(input, order) => {
                        order.iter().map(|&axis| strides(graph.shape(*input))[axis]).collect()
                    }
                    _ => strides(graph.shape(operand)),
                };
                let (down, across) = (strides[batch.len()], strides[batch.len() + 1]);
                let (stride, inner_stride) = if is_left { (down, across) } else { (across, down) };
                let first = strided(e, matrix, batch, &strides[..batch.len()]);
                Side { node: behind_strides(graph, operand), first, length, stride, result_stride, inner_stride }
            };
            let (left, right) = (side(a, m, n, true), side(b, n, 1, false));
            let left_is_weights = self.schedule.is_shared(a) && !self.schedule.is_shared(b);
            let (values, weights) = if left_is_weights { (right, left) } else { (left, right) };
            let product = Product { node: product, root, bias, values, weights, inner, first: e.mul(matrix, m * n) };
            if uses_library { self.library_product(&product) } else { self.generated_product(&product) }
        });
        if uses_library && root != product {
            self.each_element(graph.ty(root).size(), |elements, index| {
                let result = elements.load(root, index);
                elements.define(product, index, result);
                let value = elements.compute(root, index);
                elements.store(self.places[&root], index, value);
            });
        }
    }

    fn generated_product(&self, product: &Product) {
        let (e, length) = (self.e, product.weights.length);
        e.times(product.values.length, |vector| {
            e.times(self.shape.groups, |group| {
                let rows = (0..self.shape.vectors)
                    .map(|v| e.mul(e.add(e.mul(group, self.shape.vectors), v), self.shape.lanes));
                let rows = rows.collect_vec();
                e.times(length / COLUMNS, |chunk| self.columns(product, vector, e.mul(chunk, COLUMNS), COLUMNS, &rows));
                if length % COLUMNS > 0 {
                    self.columns(product, vector, e.index(length - length % COLUMNS), length % COLUMNS, &rows);
                }
            });
        });
    }

    /// `count` results from `start` on, for each vector of `rows`.
    fn columns(&self, product: &Product, vector: Value, start: Value, count: usize, rows: &[Value]) {
        let Product { values, weights, inner, .. } = *product;
        let (e, scalar) = (self.e, scalar_of(self.graph.element(product.node)));
        // With few columns, each addition would wait for the one before. Partial sums keep the units busy.
        let steps = (1..=UNROLL.max(COLUMNS / count)).rfind(|steps| inner.is_multiple_of(*steps)).unwrap_or(1);
        let ways = steps.min(COLUMNS / count);
        let along =
            |column| e.add(e.mul(vector, values.result_stride), e.mul(e.add(start, column), weights.result_stride));
        let indices = (0..count).map(|column| e.add(product.first, along(column))).collect_vec();
        let zero = e.float(scalar, 0.0);
        let biases =
            indices.iter().map(|&index| product.bias.map_or(zero, |(_, bias)| self.elements(rows[0]).get(bias, index)));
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
                let index = values.index(self, vector, position);
                let xs = elements.iter_mut().map(|elements| elements.get(values.node, index)).collect_vec();
                for column in 0..count {
                    let index = weights.index(self, e.add(start, column), position);
                    for (v, &x) in xs.iter().enumerate() {
                        let weight = elements[if self.schedule.is_shared(weights.node) { 0 } else { v }]
                            .get(weights.node, index);
                        e.update(sum(way, column, v), |sum| e.mul_add(x, weight, sum));
                    }
                }
            }
        });
        for (column, &index) in indices.iter().enumerate() {
            let mut results = vec![];
            for (v, &row) in rows.iter().enumerate() {
                let mut elements = self.elements(row);
                let total = (0..ways).map(|way| e.get(sum(way, column, v))).reduce(|a, b| e.add(a, b));
                elements.define(
                    product.bias.map_or(product.node, |(sum, _)| sum),
                    index,
                    total.expect("there is at least one way"),
                );
                results.push((elements.compute(product.root, index), elements));
            }
            // The stores come last, so that a constant is seen to be the same for every vector.
            results.into_iter().for_each(|(value, elements)| elements.store(self.places[&product.root], index, value));
        }
    }

    fn library_product(&self, product: &Product) {
        let Product { values, weights, inner, .. } = *product;
        let (e, scalar) = (self.e, scalar_of(self.graph.element(product.node)));
        let kernel = if scalar == Scalar::F32 { numeric::PRODUCT_F32 } else { numeric::PRODUCT_F64 };
        let matrix = |node: TensorId, first: Value, down: isize, across: Option<isize>| {
            let place = self.places[&node];
            let elements =
                |stride: isize| e.int(Scalar::I64, (stride * (place.stride / scalar.bytes()) as isize) as i128);
            [place.of(e, first, e.index(0), scalar), elements(down), across.map_or(e.index(1), elements)]
        };
        let multiply = |columns: usize, b: [Value; 3], c: [Value; 3]| {
            let a = matrix(weights.node, weights.first, weights.stride, Some(weights.inner_stride));
            e.kernel(kernel, &[[weights.length, inner, columns].map(|length| e.index(length)), a, b, c].concat());
        };
        let result = |first, across| matrix(product.root, first, weights.result_stride as isize, across);
        if self.shape.rows() == 1 {
            let b = matrix(values.node, values.first, values.inner_stride, Some(values.stride));
            multiply(values.length, b, result(product.first, Some(values.result_stride as isize)));
        } else {
            // The rows of the block are the columns of the second matrix.
            e.times(values.length, |vector| {
                let b = matrix(values.node, values.index(self, vector, e.index(0)), values.inner_stride, None);
                multiply(self.shape.rows(), b, result(e.add(product.first, e.mul(vector, values.result_stride)), None));
            });
        }
    }
}
