//! Products with large constant weights, which are packed once in the order in which they are read.
//!
//! ```text
//! for each band of columns:                      with one slab of it, the weights fill half the second-level cache
//!     for each slab of the inner axis:
//!         for each panel:                        one slab of it stays in the first-level cache
//!             for each 4 columns of the band:
//!                 sums[4][vectors] = bias, or what the slabs before have left
//!                 for k in the slab: sums[c][v] += x[k][v] * broadcast(w[k][c])
//!                 store sums, or after the last slab activation(sums)
//! ```

use itertools::{Itertools, iproduct};
use tenrel_kernels::Pinned;
use tenrel_loops::{Scalar, Value};
use tenrel_plan::tensor::{Constant, Data, Graph, Op};

use super::batches::Panels;
use super::loops::{Nest, Shape};
use super::product::{COLUMNS, Product, Side};
use super::scalar_of;
use super::schedule::{Schedule, Task};
use crate::emitter::CACHE_LINE;

/// Smaller weights stay in the first-level cache as they are.
const FEWEST_BYTES: usize = 32 << 10;
const SLAB_BYTES: usize = 18 << 10;
const BAND_BYTES: usize = 288 << 10;
/// The steps along the inner axis in one turn of its loop.
const UNROLL: usize = 4;

/// Where the weights are in their constant, and how they are cut.
#[derive(Clone, Copy, PartialEq)]
struct Packing {
    columns: usize,
    column_stride: usize,
    inner: usize,
    inner_stride: usize,
    /// The length of a slab, of which the last may use less.
    slab: usize,
}

pub(super) struct Packed<'a> {
    task: &'a Task,
    constant: &'a Constant,
    packing: Packing,
    scalar: Scalar,
}

impl Packing {
    fn chunks(self) -> usize {
        self.columns.div_ceil(COLUMNS)
    }

    fn slabs(self) -> usize {
        self.inner.div_ceil(self.slab)
    }

    /// `[slab][chunk of columns][k][column]`. What lies past an edge is never read.
    fn pack<T: Copy + Default>(self, weights: &[T]) -> Vec<T> {
        let mut packed = vec![T::default(); self.slabs() * self.chunks() * self.slab * COLUMNS];
        let parts = iproduct!(0..self.slabs(), 0..self.chunks()).zip(packed.chunks_exact_mut(self.slab * COLUMNS));
        for ((slab, chunk), part) in parts {
            let (first, length) = (slab * self.slab, self.slab.min(self.inner - slab * self.slab));
            for (at, column) in (chunk * COLUMNS..self.columns).take(COLUMNS).enumerate() {
                let start = first * self.inner_stride + column * self.column_stride;
                for k in 0..length {
                    part[k * COLUMNS + at] = weights[start + k * self.inner_stride];
                }
            }
        }
        packed
    }
}

impl<'a> Packed<'a> {
    /// `None` unless the task is a product that gains from packing.
    pub fn new(graph: &'a Graph, schedule: &Schedule, task: &'a Task, shape: Shape) -> Option<Self> {
        let node = task.product?.product;
        let [_, weights] = Side::both(graph, schedule, node);
        let (Op::Constant(constant), scalar) = (&graph[weights.node], scalar_of(graph.element(node))) else {
            return None;
        };
        let (columns, inner) = (weights.length, graph.ty(weights.node).size() / weights.length);
        let is_one_matrix = graph.shape(node).iter().rev().skip(2).all(|&length| length == 1);
        if !is_one_matrix || shape.rows() == 1 || columns * inner * scalar.bytes() < FEWEST_BYTES {
            return None;
        }
        // Sums wait for the next slab in the place of the result, which must then be of their type.
        let can_pause = graph.element(task.node) == graph.element(node);
        let slabs =
            if can_pause { (inner * shape.lanes * shape.vectors * scalar.bytes()).div_ceil(SLAB_BYTES) } else { 1 };
        let slab = inner.div_ceil(slabs).next_multiple_of(UNROLL).min(inner);
        let (column_stride, inner_stride) = (weights.stride as usize, weights.inner_stride as usize);
        Some(Self { task, constant, packing: Packing { columns, column_stride, inner, inner_stride, slab }, scalar })
    }

    pub fn weights(&self) -> Pinned {
        let packed = self.constant.derived(self.packing, || match &**self.constant.data() {
            Data::F32(weights) => Data::F32(self.packing.pack(weights)),
            Data::F64(weights) => Data::F64(self.packing.pack(weights)),
            _ => unreachable!("a product is of floats"),
        });
        Pinned::new(packed, |data| data.bytes())
    }

    pub fn multiply(&self, panels: &Panels, weights: Value) {
        let (e, packing, shape) = (panels.e, self.packing, panels.shape);
        let fused = self.task.product.expect("only products are packed");
        let product = Product::new(panels.e, panels.graph, panels.schedule, fused, self.task.node, e.index(0));
        let chunk_bytes = packing.slab * COLUMNS * self.scalar.bytes();
        let band = packing.chunks().div_ceil((packing.chunks() * chunk_bytes).div_ceil(BAND_BYTES));
        let (whole_chunks, rest) = (packing.columns / COLUMNS, packing.columns % COLUMNS);
        let each_slab = |first_chunk: Value, end: Value, count: usize| {
            e.times(packing.slabs(), |slab| {
                let weights = e.item(weights, slab, packing.chunks() * chunk_bytes);
                panels.each(|nest| {
                    e.times(product.values.length, |vector| {
                        e.times(shape.groups, |group| {
                            let block =
                                Block { nest, product: &product, packing, slab, vector, rows: nest.vectors_of(group) };
                            e.for_step(first_chunk, end, 1, |chunk, _| {
                                block.columns(e.mul(chunk, COLUMNS), count, e.item(weights, chunk, chunk_bytes));
                            });
                        });
                    });
                });
            });
        };
        if whole_chunks > 0 {
            e.for_step(0, whole_chunks, band, |first, _| {
                let end = e.add(first, band);
                each_slab(first, e.select(e.lt(end, whole_chunks), end, whole_chunks), COLUMNS);
            });
        }
        if rest > 0 {
            each_slab(e.index(whole_chunks), e.index(whole_chunks + 1), rest);
        }
    }
}

/// One slab of one vector of the other operand, for the rows that registers hold.
struct Block<'a> {
    nest: &'a Nest<'a>,
    product: &'a Product,
    packing: Packing,
    slab: Value,
    vector: Value,
    rows: Vec<Value>,
}

impl Block<'_> {
    /// Adds the slab's share to `count` results from `start` on.
    fn columns(&self, start: Value, count: usize, weights: Value) {
        let Self { nest, product, packing, slab, vector, ref rows } = *self;
        let (e, scalar) = (nest.e, scalar_of(nest.graph.element(product.node)));
        let (indices, root) = (product.results(e, vector, start, count), product.root);
        let starts = indices.iter().map(|&index| e.splat(nest.bias(product, index), nest.shape.lanes)).collect_vec();
        let sums = iproduct!(starts, rows).map(|(start, _)| e.var(start)).collect_vec();
        let each_sum = || iproduct!(&indices, rows).zip(&sums);
        e.if_then(e.gt(slab, 0), || {
            each_sum().for_each(|((&index, &row), &sum)| e.set(sum, nest.elements(row).load(root, index)));
        });
        for (&index, &row) in
            iproduct!(&indices, rows.iter().step_by(CACHE_LINE / scalar.by(nest.shape.lanes).bits().div_ceil(8)))
        {
            let later = e.add(index, COLUMNS * product.weights.result_stride);
            e.prefetch(nest.places[&root].of(e, later, row, scalar));
        }

        let (first, is_last) = (e.mul(slab, packing.slab), e.eq(slab, packing.slabs() - 1));
        let step = |k: Value| {
            let index = product.values.index(e, vector, e.add(first, k));
            let xs = rows.iter().map(|&row| nest.elements(row).get(product.values.node, index)).collect_vec();
            for (column, sums) in sums.chunks(rows.len()).enumerate() {
                let weight = e.load(scalar, e.item(weights, e.add(e.mul(k, COLUMNS), column), scalar.bytes()));
                xs.iter().zip(sums).for_each(|(&x, &sum)| e.update(sum, |sum| e.mul_add(x, weight, sum)));
            }
        };
        let last_length = packing.inner - (packing.slabs() - 1) * packing.slab;
        let (rest, unrolled) = (last_length % UNROLL, last_length - last_length % UNROLL);
        e.for_step(0, e.select(is_last, e.index(unrolled), packing.slab), UNROLL, |k, _| {
            (0..UNROLL).for_each(|more| step(e.add(k, more)));
        });

        e.if_then(is_last, || {
            (0..rest).for_each(|more| step(e.index(unrolled + more)));
            for (&index, sums) in indices.iter().zip(sums.chunks(rows.len())) {
                nest.finish(product, index, rows.iter().zip(sums).map(|(&row, &sum)| (row, e.get(sum))));
            }
        });
        e.if_then(e.not(is_last), || {
            let place = nest.places[&root];
            each_sum().for_each(|((&index, &row), &sum)| nest.elements(row).store(place, index, e.get(sum)));
        });
    }
}
