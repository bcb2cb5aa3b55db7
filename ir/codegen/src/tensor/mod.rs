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

mod element;
mod forest;
mod loops;
mod math;
mod product;
mod schedule;

use std::collections::HashMap;

use tenrel_flow::{Score, ScoreInput};
use tenrel_kernels::{Kernel, ListTile, Pinned, worker};
use tenrel_loops::{Scalar, Value};
use tenrel_plan::ColumnId;
use tenrel_plan::tensor::{Element, Graph, Op, TensorId, TensorType};

use self::element::{Elements, Place};
use self::loops::{Nest, Shape};
use self::schedule::Schedule;
use crate::datum::Datum;
use crate::emitter::{Context, Emitter};
use crate::input::Inputs;
use crate::row::Row;
use crate::tile::Tile;

/// A program that needs more than this for a block takes one row at a time.
const MOST_SCRATCH_BYTES: usize = 64 << 20;
/// The library packs the weights anew for each block, so it gets blocks of about this many rows.
const LIBRARY_BLOCK_ROWS: usize = 192;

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
    let graph = &e.cx.flow.plan.tensors;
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
}

impl Blocks {
    pub fn new(cx: &Context, score: &Score) -> Self {
        let graph = &cx.flow.plan.tensors;
        let schedule = Schedule::new(graph, &score.values());
        let products = || schedule.tasks.iter().filter_map(|task| Some(task.product?.product));
        let lane_bits = if products().any(|product| graph.element(product) == Element::F64) { 64 } else { 32 };
        // With four columns, these leave a product just enough registers for its operands.
        let vectors = if cx.vectors.registers < 32 { 3 } else { 4 };
        let mut shape = Shape { lanes: cx.vectors.bits / lane_bits, vectors, groups: 1 };
        if products().any(|product| product::has_large_weights(graph, &schedule, product)) {
            shape.groups = (LIBRARY_BLOCK_ROWS.min(cx.pipeline.tile_rows) / shape.rows()).max(1);
        }
        shape.groups = shape.groups.max(forest::groups(cx, graph, &schedule, shape));
        if !cx.flow.options.vectorize || schedule.row_bytes.saturating_mul(shape.rows()) > MOST_SCRATCH_BYTES {
            shape = Shape::ONE_ROW;
        }
        Self { schedule, shape }
    }

    pub fn rows(&self) -> usize {
        self.shape.rows()
    }

    pub fn score(&self, e: &Emitter, score: &Score, tile: &Tile, inputs: &Inputs, rows: Value) {
        let graph = &e.cx.flow.plan.tensors;
        let io = TileIo { e, score, tile, rows };
        count_scored(e, &score.model, rows);
        e.times(self.rows(), |spare| e.store(e.item(e.at(io.complete()), e.add(rows, spare), 1), e.bool(false)));

        let input_places: HashMap<_, _> = score.inputs.iter().map(|input| (input.number, io.read(input))).collect();
        let output_places: Vec<_> =
            score.outputs.iter().map(|&(value, column)| io.output_place(graph.ty(value), column)).collect();
        let mut places = self.fixed_places(e, score);
        let (once, each_block): (Vec<_>, Vec<_>) =
            self.schedule.tasks.iter().partition(|task| self.schedule.is_shared(task.node));
        if !once.is_empty() {
            let done = e.at(e.cx.reserve(1));
            e.if_rarely(e.not(e.load(Scalar::Bool, done)), || {
                let nest =
                    Nest { e, graph, schedule: &self.schedule, places: &places, shape: Shape::ONE_ROW, complete: None };
                once.iter().for_each(|task| nest.run(task));
                e.store(done, e.bool(true));
            });
        }
        e.for_step(0, rows, self.rows(), |start, this_loop| {
            let in_tile = |place: usize, ty: &TensorType| {
                let bytes = scalar_of(ty.element).bytes();
                Place { address: e.item(e.at(place), start, bytes), stride: tile.capacity * bytes, shared: false }
            };
            for (node, input) in input_nodes(graph, score) {
                places.insert(node, in_tile(input_places[&input.number], &input.ty));
            }
            let complete = e.item(e.at(io.complete()), start, 1);
            let nest = Nest {
                e,
                graph,
                schedule: &self.schedule,
                places: &places,
                shape: self.shape,
                complete: Some(complete),
            };
            e.if_rarely(e.not(nest.has_complete_row()), || e.continue_loop(this_loop));
            if let Some(cursor) = tile.cursor.filter(|_| self.rows() > 1) {
                // Memory is idle while the model runs, so the rows of the next tile are fetched meanwhile. Some
                // will be filtered out, hence a third more than this block has.
                let ahead = self.rows() + self.rows() / 3;
                let position = e.add(e.load(Scalar::I64, e.at(cursor)), e.mul(e.udiv(start, self.rows()), ahead));
                inputs.prefetch(e, position, ahead);
            }
            each_block.iter().for_each(|task| nest.run(task));
            for (&(value, _), &place) in score.outputs.iter().zip(&output_places) {
                nest.copy(value, in_tile(place, graph.ty(value)));
            }
        });
        for (&(value, column), place) in score.outputs.iter().zip(output_places) {
            if graph.ty(value).rank() > 0 {
                io.convert_lists(worker::WRITE_LISTS, column, graph.ty(value), false, place);
            }
        }
    }

    /// The places of constants and of scratch tensors.
    fn fixed_places(&self, e: &Emitter, score: &Score) -> HashMap<TensorId, Place> {
        let graph = &e.cx.flow.plan.tensors;
        let bytes = |node| scalar_of(graph.element(node)).bytes();
        let mut places = HashMap::new();
        for node in graph.reachable(&score.values()) {
            if let Op::Constant(constant) = &graph[node] {
                let address = e.pin(Pinned::new(constant.data().clone(), |data| data.bytes()));
                places.insert(node, Place { address, stride: bytes(node), shared: true });
            }
        }
        let scratch = e.cx.reserve(self.schedule.row_bytes * self.rows());
        for task in &self.schedule.tasks {
            let (node, shared) = (task.node, self.schedule.is_shared(task.node));
            let (place, rows) = match shared {
                true => (e.cx.reserve(graph.ty(node).size() * bytes(node)), 1),
                false => (scratch + task.offset * self.rows(), self.rows()),
            };
            places.insert(node, Place { address: e.at(place), stride: rows * bytes(node), shared });
        }
        places
    }
}

/// Where a program's inputs and outputs are in its tile. Lists pass through kernels on their way in and out.
struct TileIo<'a> {
    e: &'a Emitter<'a>,
    score: &'a Score,
    tile: &'a Tile,
    rows: Value,
}

impl TileIo<'_> {
    fn complete(&self) -> usize {
        self.tile.slots[&self.score.complete].value
    }

    fn reserve(&self, ty: &TensorType) -> usize {
        self.e.cx.reserve(ty.size() * self.tile.capacity * scalar_of(ty.element).bytes())
    }

    fn read(&self, input: &ScoreInput) -> usize {
        let Some(list) = input.list else { return self.tile.slots[&input.columns[0]].value };
        let place = self.reserve(&input.ty);
        self.convert_lists(worker::READ_LISTS, input.columns[0], &input.ty, list.null_is_nan, place);
        place
    }

    fn output_place(&self, ty: &TensorType, column: ColumnId) -> usize {
        if ty.rank() == 0 { self.tile.slots[&column].value } else { self.reserve(ty) }
    }

    fn convert_lists(&self, kernel: Kernel, column: ColumnId, ty: &TensorType, null_is_nan: bool, elements: usize) {
        let Self { e, score, tile, rows } = *self;
        let (model, lists) = (score.model.clone(), tile.column(e.cx, column));
        let site = ListTile {
            model,
            lists,
            ty: ty.clone(),
            null_is_nan,
            elements,
            stride: tile.capacity,
            complete: self.complete(),
        };
        let number = e.cx.layout.borrow().lists.len();
        e.cx.layout.borrow_mut().lists.push(site);
        e.check(e.kernel(kernel, &[e.worker(), e.index(number), rows]));
    }
}
