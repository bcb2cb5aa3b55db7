//! Large products of a single row, such as a convolution's. The lanes hold neighbouring columns of the result.
//!
//! ```text
//! for each strip of the right matrix, a few vectors wide:
//!     copy it, so that it is read in order
//!     for each few rows of the left matrix:
//!         for k: sums[r][v] += broadcast(left[r][k]) * strip[k][v]
//! ```

use itertools::{Itertools, iproduct};
use tenrel_loops::{Scalar, Value};

use super::loops::Nest;
use super::product::{Matrix, Product, vectors_in_registers};
use super::scalar_of;
use super::sweep::Epilogue;

/// A right matrix of up to this size stays in the first-level cache as it is.
const UNCOPIED_BYTES: usize = 12 << 10;
/// With more, the addresses of the left matrix would not fit the registers.
const MOST_ROWS: usize = 8;
/// The steps along the inner axis in one turn of its loop.
const UNROLL: usize = 2;

pub(super) struct Strips<'a> {
    nest: &'a Nest<'a>,
    product: &'a Product,
    left: &'a Matrix,
    right: &'a Matrix,
    epilogue: Option<&'a Epilogue<'a>>,
    scalar: Scalar,
    lanes: usize,
}

/// Some vectors of columns.
struct Strip {
    starts: Vec<Value>,
    /// `[k][vector]`
    copy: Option<Value>,
}

impl<'a> Strips<'a> {
    /// The result must have more than one column.
    pub fn new(nest: &'a Nest<'a>, product: &'a Product, epilogue: Option<&'a Epilogue<'a>>) -> Self {
        let (Product { values, weights, .. }, cx) = (product, nest.e.cx);
        let (left, right) = if values.result_stride == 1 { (weights, values) } else { (values, weights) };
        let scalar = scalar_of(nest.graph.element(product.node));
        let widest = if cx.vectorize { cx.vectors.bits / 8 / scalar.bytes() } else { 1 };
        Self { nest, product, left, right, epilogue, scalar, lanes: widest.min(1 << right.length.ilog2()) }
    }

    /// With no epilogue, this leaves the product in the place of its root.
    pub fn multiply(&self) {
        let (e, vectors) = (self.nest.e, self.right.length.div_ceil(self.lanes));
        // A narrow strip at the end would keep few units busy, and be more code.
        let widest = vectors_in_registers(e.cx).min(vectors);
        let width = (2..=widest).rfind(|&width| vectors.is_multiple_of(width)).unwrap_or(widest);
        e.times(vectors / width, |strip| self.strip(e.mul(strip, width), width));
        if let rest @ 1.. = vectors % width {
            self.strip(e.index(vectors - rest), rest);
        }
    }

    fn vector_bytes(&self) -> usize {
        self.lanes * self.scalar.bytes()
    }

    /// `width` vectors of columns, from number `first` on.
    fn strip(&self, first: Value, width: usize) {
        let Self { nest, product, left, right, lanes, .. } = *self;
        let (e, last) = (nest.e, right.length - lanes);
        // The last vector overlaps the one before it, so that every vector is whole.
        let inside = |start| if last.is_multiple_of(lanes) { start } else { e.select(e.lt(start, last), start, last) };
        let starts = (0..width).map(|vector| inside(e.mul(e.add(first, vector), lanes))).collect_vec();
        let height = (e.cx.vectors.registers * 3 / 4 / width).min(MOST_ROWS);
        let bytes = product.inner * right.inner_stride.unsigned_abs() * self.scalar.bytes();
        let stays = nest.is_contiguous(right.node, right.stride) && (bytes <= UNCOPIED_BYTES || left.length <= height);
        let strip = Strip { copy: (!stays).then(|| self.copy(&starts)), starts };
        e.times(left.length / height, |chunk| self.rows(&strip, e.mul(chunk, height), height));
        if let rest @ 1.. = left.length % height {
            self.rows(&strip, e.index(left.length - rest), rest);
        }
    }

    fn copy(&self, starts: &[Value]) -> Value {
        let Self { nest, product, right, lanes, .. } = *self;
        let (e, inner) = (nest.e, product.inner);
        let copy = e.at(e.cx.temporary(inner * starts.len() * self.vector_bytes()));
        let store = |k: Value, vector: usize, columns: Value| {
            e.store(e.item(copy, e.add(e.mul(k, starts.len()), vector), self.vector_bytes()), columns);
        };
        if nest.is_contiguous(right.node, right.inner_stride) && (2..=inner).contains(&lanes) {
            e.times(inner.div_ceil(lanes), |square| {
                let k = e.select(e.lt(square, inner / lanes), e.mul(square, lanes), inner - lanes);
                for (vector, &start) in starts.iter().enumerate() {
                    let column = |lane| nest.load_lanes(right.node, right.index(e, e.add(start, lane), k), 1, lanes);
                    let steps = self.transpose((0..lanes).map(column).collect());
                    steps.into_iter().enumerate().for_each(|(step, columns)| store(e.add(k, step), vector, columns));
                }
            });
        } else {
            e.times(inner, |k| starts.iter().enumerate().for_each(|(v, &start)| store(k, v, self.columns(start, k))));
        }
        copy
    }

    /// Transposes a square of vectors, by swapping blocks of one lane, then of two, and so on.
    fn transpose(&self, mut vectors: Vec<Value>) -> Vec<Value> {
        let (e, lanes) = (self.nest.e, self.lanes);
        for size in (0..lanes.ilog2()).map(|power| 1 << power) {
            for upper in (0..lanes).filter(|number| number & size == 0) {
                let pair = [vectors[upper], vectors[upper + size]];
                let from = |lane: usize| if lane & size == 0 { lane } else { lanes + lane - size };
                vectors[upper] = e.shuffle(pair, (0..lanes).map(from));
                vectors[upper + size] = e.shuffle(pair, (0..lanes).map(|lane| from(lane) + size));
            }
        }
        vectors
    }

    fn columns(&self, start: Value, k: Value) -> Value {
        self.nest.load_lanes(self.right.node, self.right.index(self.nest.e, start, k), self.right.stride, self.lanes)
    }

    /// `count` rows of the result from `first` on.
    fn rows(&self, strip: &Strip, first: Value, count: usize) {
        let Self { nest, product, left, scalar, lanes, .. } = *self;
        let (e, width) = (nest.e, strip.starts.len());
        let place = nest.places[&left.node];
        let corner = place.of(e, left.index(e, first, e.index(0)), e.index(0), scalar);
        let sums = (0..count * width).map(|_| e.var(e.float(scalar.by(lanes), 0.0))).collect_vec();
        let steps = if product.inner.is_multiple_of(UNROLL) { UNROLL } else { 1 };
        e.times(product.inner / steps, |turn| {
            let k = e.mul(turn, steps);
            let factors = e.item(corner, k, left.inner_stride as usize * place.stride);
            let copied = strip.copy.map(|copy| e.item(copy, k, width * self.vector_bytes()));
            for step in 0..steps {
                let vector = |vector: usize| match copied {
                    Some(at) => e.load(scalar.by(lanes), e.offset(at, (step * width + vector) * self.vector_bytes())),
                    None => self.columns(strip.starts[vector], e.add(k, step)),
                };
                let columns = (0..width).map(vector).collect_vec();
                for (row, sums) in sums.chunks(width).enumerate() {
                    let element = row * left.stride as usize + step * left.inner_stride as usize;
                    let factor = e.load(scalar, e.offset(factors, element * place.stride));
                    columns.iter().zip(sums).for_each(|(&x, &sum)| e.update(sum, |sum| e.mul_add(x, factor, sum)));
                }
            }
        });
        let top = e.add(e.udiv(product.first, left.result_stride), first);
        for ((row, &start), &sum) in iproduct!(0..count, &strip.starts).zip(&sums) {
            let (row, sum) = (e.add(top, row), e.get(sum));
            let value = self.epilogue.map_or(sum, |epilogue| e.splat(epilogue.apply(sum, row, start, lanes), lanes));
            let index = e.add(e.mul(row, left.result_stride), start);
            e.store(nest.places[&product.root].of(e, index, e.index(0), scalar), value);
        }
    }
}
