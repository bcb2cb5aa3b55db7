//! Tensor programs, with rows in the SIMD lanes.
//!
//! A tile is scored a block of rows at a time. A tensor is held element by element with the block's rows adjacent,
//! which is how columns arrive, so nothing is transposed, and every operation is a scalar loop nest over vectors:
//!
//! ```text
//! once: what does not depend on the row
//! for each block of the tile:
//!     for each tensor that must be stored: its loops, with all that it alone uses fused in
//! ```

mod attention;
mod batches;
pub mod device;
mod element;
mod forest;
mod io;
mod loops;
mod math;
mod packed;
mod product;
mod schedule;
pub(crate) mod step;
mod strips;
mod sweep;
mod tables;

use std::collections::HashMap;

use itertools::Itertools;
use tenrel_flow::{Score, ScoreInput};
use tenrel_kernels::Pinned;
use tenrel_loops::{Scalar, Value};
use tenrel_plan::tensor::{Element, Graph, Level, Op, TensorId};

use self::batches::Batches;
use self::element::{Elements, Place};
use self::io::TileIo;
use self::loops::{Nest, Shape};
use self::schedule::{Schedule, Task};
use crate::datum::Datum;
use crate::emitter::{Context, Emitter};
use crate::input::Inputs;
use crate::row::Row;
use crate::tile::Tile;

/// A program that needs more than this for a block takes one row at a time.
const MOST_SCRATCH_BYTES: usize = 64 << 20;
/// Texts of a few lines each fill a batch with about this many.
const FEWEST_SEQUENCES: usize = 16;

pub(crate) fn scalar_of(element: Element) -> Scalar {
    match element {
        Element::Bool => Scalar::Bool,
        Element::I64 => Scalar::I64,
        Element::F32 => Scalar::F32,
        Element::F64 => Scalar::F64,
    }
}

pub(crate) fn count_scored(e: &Emitter, model: &str, rows: Value) {
    let place = e.cx.reserve(8);
    e.cx.layout.borrow_mut().scored.push((model.into(), place));
    e.increase(Scalar::I64, e.at(place), rows);
}

/// The nodes that read an input, with that input.
fn input_nodes<'a>(graph: &'a Graph, score: &'a Score) -> impl Iterator<Item = (TensorId, &'a ScoreInput)> {
    graph.reachable(&score.values()).into_iter().filter_map(|node| {
        score.inputs.iter().find(|input| graph[node] == Op::Input(input.number)).map(|input| (node, input))
    })
}

/// Computes a small program in the row's own registers.
pub(crate) fn score_unrolled(row: &mut Row, score: &Score) {
    let (e, places) = (row.e, HashMap::new());
    let graph = e.cx.tensors;
    let mut elements = Elements::new(e, &places, e.index(0), row.lanes, None);
    for (node, input) in input_nodes(graph, score) {
        for (index, &column) in input.columns.iter().enumerate() {
            elements.define(node, e.index(index), e.convert(row.column(column).value, scalar_of(input.ty.element)));
        }
    }
    let complete = row.column(score.complete).value;
    for &(value, column) in &score.outputs {
        row.define(column, Datum::new(elements.get(value, e.index(0)), complete));
    }
}

/// How a program runs over a tile.
pub(crate) struct Blocks {
    schedule: Schedule,
    shape: Shape,
    /// See [`batches`].
    in_batches: bool,
}

impl Blocks {
    pub fn new(cx: &Context, score: &Score) -> Self {
        let graph = cx.tensors;
        let schedule = Schedule::new(graph, &score.values());
        let products = || schedule.tasks.iter().filter_map(|task| Some(task.product?.product));
        let lane_bits = if products().any(|product| graph.element(product) == Element::F64) { 64 } else { 32 };
        let vectors = product::vectors_in_registers(cx);
        let mut shape = Shape { lanes: cx.vectors.bits / lane_bits, vectors, groups: 1 };
        shape.groups = shape.groups.max(forest::groups(cx, graph, &schedule, shape));
        if !cx.vectorize || schedule.row_bytes.saturating_mul(shape.rows()) > MOST_SCRATCH_BYTES {
            shape = Shape::ONE_ROW;
        }
        let in_batches =
            score.has_sequences() || products().any(|product| product::has_large_weights(graph, &schedule, product));
        Self { schedule, shape, in_batches }
    }

    pub fn rows(&self) -> usize {
        self.shape.rows()
    }

    pub fn score(&self, e: &Emitter, score: &Score, tile: &Tile, inputs: &Inputs, rows: Value) {
        count_scored(e, &score.model, rows);
        let complete = e.at(tile.slots[&score.complete].value);
        e.times(self.rows(), |spare| e.store(e.item(complete, e.add(rows, spare), 1), e.bool(false)));
        let io = TileIo::open(e, score, tile, rows);
        let shared = self.compute_shared(&io);
        if self.in_batches {
            Batches::new(&io, self, &shared).run(&io);
        } else {
            self.each_block(&io, inputs, shared);
        }
        io.close();

        let wanted = match self.in_batches {
            _ if score.has_sequences() => FEWEST_SEQUENCES,
            true => self.batch_rows(),
            false => self.rows(),
        };
        let model_rows = &mut e.cx.layout.borrow_mut().model_rows;
        *model_rows = wanted.max(*model_rows);
    }

    /// Returns the places of the tensors that are the same for all rows.
    fn compute_shared(&self, io: &TileIo) -> HashMap<TensorId, Place> {
        let (e, graph) = (io.e, io.graph());
        let mut places = HashMap::new();
        for node in graph.reachable(&io.score.values()) {
            if let Op::Constant(constant) = &graph[node] {
                let address = e.pin(Pinned::new(constant.data().clone(), |data| data.bytes()));
                places.insert(node, Place { address, stride: scalar_of(graph.element(node)).bytes(), shared: true });
            }
        }
        let once = self.schedule.tasks_of(Level::Shared).collect_vec();
        for &Task { node, .. } in once.iter().copied() {
            let stride = scalar_of(graph.element(node)).bytes();
            let address = e.at(e.cx.reserve(graph.ty(node).size() * stride));
            places.insert(node, Place { address, stride, shared: true });
        }
        if !once.is_empty() {
            let done = e.at(e.cx.reserve(1));
            e.if_rarely(e.not(e.load(Scalar::Bool, done)), || {
                let nest =
                    Nest { e, graph, schedule: &self.schedule, places: &places, shape: Shape::ONE_ROW, complete: None };
                once.iter().for_each(|task| nest.run(task));
                e.store(done, e.bool(true));
            });
        }
        places
    }

    fn each_block(&self, io: &TileIo, inputs: &Inputs, mut places: HashMap<TensorId, Place>) {
        let (e, graph, Self { schedule, shape, .. }) = (io.e, io.graph(), self);
        let scratch = e.cx.reserve(schedule.row_bytes * self.rows());
        for task in schedule.tasks_of(Level::Row) {
            let stride = self.rows() * scalar_of(graph.element(task.node)).bytes();
            places
                .insert(task.node, Place { address: e.at(scratch + task.offset * self.rows()), stride, shared: false });
        }
        e.for_step(0, io.rows, self.rows(), |start, this_loop| {
            places.extend(io.inputs_from(start));
            let complete = Some(e.item(e.at(io.complete()), start, 1));
            let nest = Nest { e, graph, schedule, places: &places, shape: *shape, complete };
            e.if_rarely(e.not(nest.has_complete_row()), || e.continue_loop(this_loop));
            if let Some(cursor) = io.tile.cursor.filter(|_| self.rows() > 1) {
                // Memory is idle while the model runs, so the rows of the next tile are fetched meanwhile. Some
                // will be filtered out, hence a third more than this block has.
                let ahead = self.rows() + self.rows() / 3;
                let position = e.add(e.load(Scalar::I64, e.at(cursor)), e.mul(e.udiv(start, self.rows()), ahead));
                inputs.prefetch(e, position, ahead);
            }
            schedule.tasks_of(Level::Row).for_each(|task| nest.run(task));
            io.write_block(&nest, start);
        });
    }
}
