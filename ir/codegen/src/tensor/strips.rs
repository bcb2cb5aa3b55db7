//! Large products of a single row, such as a convolution's. The lanes hold neighbouring columns of the result.
//!
//! ```text
//! for each strip of the right matrix, a few vectors wide:
//!     copy it, so that it is read in order
//!     for each 4 rows of the left matrix:
//!         for k: sums[r][v] += broadcast(left[r][k]) * strip[k][v]
//! ```

use itertools::{Itertools, iproduct};
use tenrel_loops::{Scalar, Value};

use super::loops::Nest;
use super::product::{COLUMNS, Matrix, Product, vectors_in_registers};
use super::scalar_of;

pub(super) struct Strips<'a> {
    nest: &'a Nest<'a>,
    product: &'a Product,
    left: &'a Matrix,
    right: &'a Matrix,
    scalar: Scalar,
    lanes: usize,
}

impl<'a> Strips<'a> {
    /// The result must have more than one column.
    pub fn new(nest: &'a Nest<'a>, product: &'a Product) -> Self {
        let (Product { values, weights, .. }, cx) = (product, nest.e.cx);
        let (left, right) = if values.result_stride == 1 { (weights, values) } else { (values, weights) };
        let scalar = scalar_of(nest.graph.element(product.node));
        let widest = if cx.flow.options.vectorize { cx.vectors.bits / 8 / scalar.bytes() } else { 1 };
        Self { nest, product, left, right, scalar, lanes: widest.min(1 << right.length.ilog2()) }
    }

    /// Leaves the product in the place of its root.
    pub fn multiply(&self) {
        let (e, vectors) = (self.nest.e, self.right.length.div_ceil(self.lanes));
        let width = vectors_in_registers(e.cx).min(vectors);
        let copy = e.at(e.cx.reserve(self.product.inner * width * self.vector_bytes()));
        e.times(vectors / width, |strip| self.strip(copy, e.mul(strip, width), width));
        if let rest @ 1.. = vectors % width {
            self.strip(copy, e.index(vectors - rest), rest);
        }
    }

    fn vector_bytes(&self) -> usize {
        self.lanes * self.scalar.bytes()
    }

    /// `width` vectors of columns, from number `first` on.
    fn strip(&self, copy: Value, first: Value, width: usize) {
        let Self { nest, product, left, right, lanes, .. } = *self;
        // The last vector overlaps the one before it, so that every vector is whole.
        let (e, last) = (nest.e, right.length - lanes);
        let starts = (0..width).map(|vector| e.mul(e.add(first, vector), lanes));
        let starts = starts.map(|start| e.select(e.lt(start, last), start, last)).collect_vec();
        e.times(product.inner, |k| {
            for (vector, &start) in starts.iter().enumerate() {
                let columns = nest.load_lanes(right.node, right.index(e, start, k), right.stride, lanes);
                e.store(e.item(copy, e.add(e.mul(k, width), vector), self.vector_bytes()), columns);
            }
        });
        e.times(left.length / COLUMNS, |chunk| self.rows(copy, &starts, e.mul(chunk, COLUMNS), COLUMNS));
        if let rest @ 1.. = left.length % COLUMNS {
            self.rows(copy, &starts, e.index(left.length - rest), rest);
        }
    }

    /// `count` rows of the result from `first` on, for the vectors of columns at `starts`.
    fn rows(&self, copy: Value, starts: &[Value], first: Value, count: usize) {
        let Self { nest, product, left, scalar, lanes, .. } = *self;
        let (e, width) = (nest.e, starts.len());
        let rows = (0..count).map(|row| e.add(first, row)).collect_vec();
        let sums = (0..count * width).map(|_| e.var(e.splat(e.float(scalar, 0.0), lanes))).collect_vec();
        e.times(product.inner, |k| {
            let address = |vector: usize| e.item(copy, e.add(e.mul(k, width), vector), self.vector_bytes());
            let columns = (0..width).map(|vector| e.load(scalar.by(lanes), address(vector))).collect_vec();
            for (&row, sums) in rows.iter().zip(sums.chunks(width)) {
                let factor = nest.load_lanes(left.node, left.index(e, row, k), 0, 1);
                columns.iter().zip(sums).for_each(|(&x, &sum)| e.update(sum, |sum| e.mul_add(x, factor, sum)));
            }
        });
        for ((&row, &start), &sum) in iproduct!(&rows, starts).zip(&sums) {
            let index = e.add(e.add(product.first, e.mul(row, left.result_stride)), start);
            e.store(nest.places[&product.root].of(e, index, e.index(0), scalar), e.get(sum));
        }
    }
}
