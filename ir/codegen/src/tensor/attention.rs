//! The operations that look across the items of a row. Attention has its queries in the lanes, as any item is:
//!
//! ```text
//! for each row, head and panel that holds some of the row's items:
//!     for each 4 keys of the row:   scores[key] = sum over d of query[d] * broadcast(key[d])
//!     for each key:                 scores[key] = exp(scores[key] - peak)
//!     for each 4 columns d:         result[d] = sum over keys of scores[key] * broadcast(value[d]) / total
//! ```
//!
//! Only the row's own items are read, and only its lanes are written, so its neighbours cannot change a bit of it.

use itertools::{Itertools, iproduct};
use tenrel_kernels::BatchLayout;
use tenrel_loops::{Scalar, Value, Var};
use tenrel_plan::tensor::{Op, Pooling, TensorId};

use super::batches::Panels;
use super::element::Place;
use super::loops::Nest;
use super::product::COLUMNS;
use super::scalar_of;

/// The keys that are scored together. The last ones of a row are repeated to make up the number.
pub(super) const KEYS: usize = COLUMNS;

impl Panels<'_> {
    /// Calls `body` with the number of each row that has items, its first item, and the one past its last.
    fn each_sequence(&self, batch: &BatchLayout, body: impl FnOnce(Value, Value, Value)) {
        let e = self.e;
        e.for_step(0, e.load(Scalar::I64, e.at(batch.rows)), 1, |row, _| {
            let [start, end] = [0, 8].map(|next| e.load(Scalar::I64, e.item(e.at(batch.starts + next), row, 8)));
            e.if_then(e.lt(start, end), || body(row, start, end));
        });
    }

    pub fn pool(&self, batch: &BatchLayout, pooling: Pooling, items: TensorId, node: TensorId) {
        let (e, scalar) = (self.e, scalar_of(self.graph.element(node)));
        self.each_sequence(batch, |row, start, end| {
            e.times(self.graph.ty(node).size(), |index| {
                let of = |item| e.load(scalar, self.cell(items, item, index));
                let result = e.var(of(start));
                if pooling != Pooling::First {
                    e.for_step(e.add(start, 1), end, 1, |item, _| {
                        let next = of(item);
                        e.update(result, |result| match pooling {
                            Pooling::Sum => e.add(result, next),
                            _ => e.select(e.or(e.gt(next, result), e.is_nan(next)), next, result),
                        });
                    });
                }
                e.store(self.cell(node, row, index), e.get(result));
            });
        });
    }

    pub fn attend(&self, batch: &BatchLayout, node: TensorId) {
        let (e, rows, scalar) = (self.e, self.shape.rows(), scalar_of(self.graph.element(node)));
        let &[heads, width] = self.graph.shape(node) else { unreachable!("attention is over heads") };
        let scores = Place { address: e.at(batch.scores), stride: rows * scalar.bytes(), shared: false };
        self.each_sequence(batch, |_, start, end| {
            e.times(heads, |head| {
                e.for_step(e.udiv(start, rows), e.udiv(e.add(end, rows - 1), rows), 1, |panel, _| {
                    self.within(panel, |nest| {
                        e.times(self.shape.groups, |group| {
                            let (first, rows) = (e.mul(head, width), nest.vectors_of(group));
                            let head =
                                Head { panels: self, nest, node, scalar, scores, start, end, first, width, rows };
                            let factors = head.weigh(&head.score());
                            head.mix(panel, &factors);
                        });
                    });
                });
            });
        });
    }
}

/// One head of one row, for the queries that registers hold.
struct Head<'a> {
    panels: &'a Panels<'a>,
    nest: &'a Nest<'a>,
    node: TensorId,
    scalar: Scalar,
    /// An element for each key of the row.
    scores: Place,
    start: Value,
    end: Value,
    /// The head's elements.
    first: Value,
    width: usize,
    /// The first lane of each vector, in its panel.
    rows: Vec<Value>,
}

impl Head<'_> {
    fn operands(&self) -> ([TensorId; 3], Option<TensorId>) {
        let Op::Attention { query, key, value, bias } = self.nest.graph[self.node] else {
            unreachable!("{} is attention", self.node)
        };
        ([query, key, value], bias)
    }

    /// One for each vector of queries.
    fn vars(&self, start: Value) -> Vec<Var> {
        self.rows.iter().map(|_| self.nest.e.var(self.nest.e.splat(start, self.nest.shape.lanes))).collect()
    }

    fn score_at(&self, item: Value, row: Value) -> Value {
        self.scores.of(self.nest.e, self.nest.e.sub(item, self.start), row, self.scalar)
    }

    fn scores_of(&self, item: Value) -> Vec<Value> {
        let ty = self.scalar.by(self.nest.shape.lanes);
        self.rows.iter().map(|&row| self.nest.e.load(ty, self.score_at(item, row))).collect()
    }

    /// `sums[c][v] += xs[v] * factors[c]`, where each factor is a number at an address.
    fn accumulate(&self, sums: &[Vec<Var>], xs: &[Value], factors: impl Iterator<Item = Value>) {
        let e = self.nest.e;
        for (sums, address) in sums.iter().zip(factors) {
            let factor = e.load(self.scalar, address);
            sums.iter().zip(xs).for_each(|(&sum, &x)| e.update(sum, |sum| e.mul_add(x, factor, sum)));
        }
    }

    /// Returns the largest score of each query.
    fn score(&self) -> Vec<Var> {
        let (e, ([query, key, _], bias)) = (self.nest.e, self.operands());
        let stride = self.nest.shape.rows() * self.scalar.bytes();
        e.for_step(self.start, self.end, KEYS, |first_key, _| {
            let items = (0..KEYS).map(|more| e.add(first_key, more));
            let items = items.map(|item| e.select(e.lt(item, self.end), item, e.sub(self.end, 1))).collect_vec();
            let bias_of = |item| bias.map(|bias| e.load(self.scalar, self.panels.cell(bias, item, e.index(0))));
            let sums = items.iter().map(|_| self.vars(e.float(self.scalar, 0.0))).collect_vec();
            let keys = items.iter().map(|&item| self.panels.cell(key, item, self.first)).collect_vec();
            let steps = if self.width.is_multiple_of(2) { 2 } else { 1 };
            e.for_step(0, self.width, steps, |turn, _| {
                for d in (0..steps).map(|more| e.add(turn, more)) {
                    let index = e.add(self.first, d);
                    let queries = self.rows.iter().map(|&row| self.nest.elements(row).get(query, index)).collect_vec();
                    self.accumulate(&sums, &queries, keys.iter().map(|&key| e.item(key, d, stride)));
                }
            });
            for (more, (sums, &item)) in sums.iter().zip(&items).enumerate() {
                let bias = bias_of(item);
                for (&sum, &row) in sums.iter().zip(&self.rows) {
                    let score = bias.map_or(e.get(sum), |bias| e.add(e.get(sum), bias));
                    e.store(self.score_at(e.add(first_key, more), row), score);
                }
            }
        });
        let peaks = self.vars(e.float(self.scalar, f64::NEG_INFINITY));
        e.for_step(self.start, self.end, 1, |item, _| {
            for (&peak, score) in peaks.iter().zip(self.scores_of(item)) {
                e.update(peak, |peak| e.select(e.gt(score, peak), score, peak));
            }
        });
        peaks
    }

    /// Turns the scores into weights, and returns what makes those of each query sum to 1.
    fn weigh(&self, peaks: &[Var]) -> Vec<Value> {
        let e = self.nest.e;
        let totals = self.vars(e.float(self.scalar, 0.0));
        e.for_step(self.start, self.end, 1, |item, _| {
            for (((score, &peak), &total), &row) in
                self.scores_of(item).into_iter().zip(peaks).zip(&totals).zip(&self.rows)
            {
                let weight = e.exp_of_negative(e.sub(score, e.get(peak)));
                e.update(total, |total| e.add(total, weight));
                e.store(self.score_at(item, row), weight);
            }
        });
        totals.into_iter().map(|total| e.div(e.float(self.scalar, 1.0), e.get(total))).collect()
    }

    fn mix(&self, panel: Value, factors: &[Value]) {
        let (e, shape, ([.., value], _)) = (self.nest.e, self.nest.shape, self.operands());
        let is_own = |&row: &Value| {
            let [from, to] = [self.start, self.end].map(|item| e.convert(item, Scalar::I32));
            let items = e.count_from(e.convert(e.add(e.mul(panel, shape.rows()), row), Scalar::I32), shape.lanes);
            e.and(e.ge(items, from), e.lt(items, to))
        };
        let columns = |first: Value, count: usize| {
            let sums = (0..count).map(|_| self.vars(e.float(self.scalar, 0.0))).collect_vec();
            // Within a panel, the values of successive items are adjacent.
            e.for_step(e.sub(self.start, e.urem(self.start, shape.rows())), self.end, shape.rows(), |base, _| {
                let (values, next) = (self.panels.cell(value, base, first), e.add(base, shape.rows()));
                let from = e.select(e.lt(base, self.start), self.start, base);
                e.for_step(from, e.select(e.lt(next, self.end), next, self.end), 1, |item, _| {
                    let values = e.item(values, e.sub(item, base), self.scalar.bytes());
                    let values = (0..count).map(|column| e.offset(values, column * shape.rows() * self.scalar.bytes()));
                    self.accumulate(&sums, &self.scores_of(item), values);
                });
            });
            for (column, v) in iproduct!(0..count, 0..self.rows.len()) {
                let (elements, index) = (self.nest.elements(self.rows[v]), e.add(first, column));
                let mixed = e.mul(e.get(sums[column][v]), factors[v]);
                let merged = e.select(is_own(&self.rows[v]), mixed, elements.load(self.node, index));
                elements.store(self.nest.places[&self.node], index, merged);
            }
        };
        let rest = self.width % COLUMNS;
        e.times(self.width / COLUMNS, |chunk| columns(e.add(self.first, e.mul(chunk, COLUMNS)), COLUMNS));
        if rest > 0 {
            columns(e.add(self.first, self.width - rest), rest);
        }
    }
}
