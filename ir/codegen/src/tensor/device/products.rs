//! Matrix products. A block is a square of threads, and computes one tile of the result:
//!
//! ```text
//! for each slab of the inner axis:
//!     all threads copy the slab of both operands into shared memory                  (barrier)
//!     for k in the slab: sums[r][c] += left[k][y + 16 r] * right[k][x + 16 c]        (barrier)
//! store activation(sums + bias)
//! ```

use itertools::{Itertools, iproduct};
use tenrel_loops::{Grid, Scalar, Value};
use tenrel_plan::tensor::TensorId;

use super::{Generator, Kernel, THREADS};
use crate::tensor::product::{Matrix, Product, Side};
use crate::tensor::scalar_of;
use crate::tensor::schedule::Fused;

/// The threads along each side of a block, and the depth of a slab.
const SIDE: usize = THREADS.isqrt();
/// The most sums of a thread along each side.
const MOST_SUMS: usize = 4;

/// The part of one operand that a block reads.
struct Slab<'a> {
    matrix: &'a Matrix,
    /// The first of the block's vectors.
    start: Value,
    /// `[k][vector]`
    memory: Value,
    scalar: Scalar,
}

fn sums_along(side: &Side) -> usize {
    side.length.div_ceil(SIDE).min(MOST_SUMS)
}

fn tiles_along(side: &Side) -> usize {
    side.length.div_ceil(SIDE * sums_along(side))
}

impl<'a> Slab<'a> {
    fn new(kernel: &Kernel, matrix: &'a Matrix, tile: Value, scalar: Scalar) -> Self {
        let (e, width) = (kernel.nest.e, SIDE * sums_along(matrix));
        Self { matrix, start: e.mul(tile, width), memory: e.shared_slot(SIDE * (width + 1) * scalar.bytes()), scalar }
    }

    /// A line is one longer than its vectors, which puts the elements of a column in different banks.
    fn at(&self, kernel: &Kernel, k: Value, vector: Value) -> Value {
        let e = kernel.nest.e;
        e.item(self.memory, e.add(e.mul(k, SIDE * sums_along(self.matrix) + 1), vector), self.scalar.bytes())
    }

    /// What is past an edge of the matrix is 0. Neighbouring threads read neighbouring elements.
    fn fill(&self, kernel: &Kernel, [y, x]: [Value; 2], first: Value, inner: usize) {
        let (e, matrix) = (kernel.nest.e, self.matrix);
        let (k, vector) = if matrix.inner_stride == 1 { (x, y) } else { (y, x) };
        for vector in (0..sums_along(matrix)).map(|part| e.add(vector, part * SIDE)) {
            let (whole, position) = (e.add(self.start, vector), e.add(first, k));
            let is_inside = e.and(e.lt(whole, matrix.length), e.lt(position, inner));
            let load = || kernel.elements().load(matrix.node, matrix.index(e, whole, position));
            e.store(self.at(kernel, k, vector), e.replace_if(is_inside, e.float(self.scalar, 0.0), load));
        }
    }

    fn factors(&self, kernel: &Kernel, k: Value, own: Value) -> Vec<Value> {
        let e = kernel.nest.e;
        let load = |part: usize| e.load(self.scalar, self.at(kernel, k, e.add(own, part * SIDE)));
        (0..sums_along(self.matrix)).map(load).collect()
    }
}

impl Generator<'_> {
    /// The first of `nodes` is the product, with the element-wise operations after it.
    pub(super) fn product(&mut self, fused: Fused, nodes: &[TensorId]) {
        let (graph, schedule) = (self.graph, self.schedule);
        let [left, right] = Side::both(graph, schedule, fused.product);
        let matrices = graph.ty(fused.product).size() / (left.length * right.length);
        let (down, across) = (tiles_along(&left), tiles_along(&right));
        self.launch(("product", matrices * down * across), nodes, &[], |kernel| {
            let (e, scalar) = (kernel.nest.e, scalar_of(graph.element(fused.product)));
            let (block, thread) = (e.place_in(Grid::Block), e.place_in(Grid::Thread));
            let product = Product::new(e, graph, schedule, fused, nodes[0], e.udiv(block, down * across));
            let left = Slab::new(kernel, &product.values, e.urem(e.udiv(block, across), down), scalar);
            let right = Slab::new(kernel, &product.weights, e.urem(block, across), scalar);
            multiply(kernel, &product, [left, right], [e.udiv(thread, SIDE), e.urem(thread, SIDE)]);
        });
    }
}

fn multiply(kernel: &Kernel, product: &Product, [left, right]: [Slab; 2], [y, x]: [Value; 2]) {
    let e = kernel.nest.e;
    let places = iproduct!(0..sums_along(left.matrix), 0..sums_along(right.matrix)).collect_vec();
    let sums = places.iter().map(|_| e.var(e.float(left.scalar, 0.0))).collect_vec();
    e.times(product.inner.div_ceil(SIDE), |slab| {
        [&left, &right].iter().for_each(|operand| operand.fill(kernel, [y, x], e.mul(slab, SIDE), product.inner));
        e.barrier();
        e.times(product.inner.min(SIDE), |k| {
            let factors = iproduct!(left.factors(kernel, k, y), right.factors(kernel, k, x));
            factors.zip(&sums).for_each(|((a, b), &sum)| e.update(sum, |sum| e.mul_add(a, b, sum)));
        });
        e.barrier();
    });
    for ((down, across), sum) in places.into_iter().zip(sums) {
        let (row, column) = (e.add(e.add(left.start, y), down * SIDE), e.add(e.add(right.start, x), across * SIDE));
        e.if_then(e.and(e.lt(row, left.matrix.length), e.lt(column, right.matrix.length)), || {
            let index = product.results(e, row, column, 1)[0];
            kernel.nest.finish(product, index, [(e.index(0), e.get(sum))].into_iter());
        });
    }
}
