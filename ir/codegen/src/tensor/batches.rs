//! Programs with large weights or with sequences. They take several blocks, here called panels, through each step,
//! so that a pass over the weights serves hundreds of rows or items.
//!
//! ```text
//! for each batch of the tile:
//!     (with sequences) a kernel lays the items of some whole rows end to end, a panel after a panel
//!     for each step: call it, with the addresses of its tensors
//!
//! fn step(frame, panels): one large product, one attention, one pooling, or a run of other tasks panel by panel
//! ```
//!
//! Equal steps are one function, so the layers of a network are compiled once.

use std::collections::HashMap;

use itertools::Itertools;
use tenrel_kernels::{BatchLayout, SequenceColumn, SequenceTile, worker};
use tenrel_loops::{Callee, Scalar, Value};
use tenrel_plan::tensor::{Graph, Level, MAX_ITEMS, Op, TensorId};

use super::element::Place;
use super::io::TileIo;
use super::loops::{Nest, Shape};
use super::packed::Packed;
use super::schedule::{Schedule, Task, behind_reshapes};
use super::{Blocks, scalar_of};
use crate::emitter::Emitter;

/// A batch has up to this many rows,
const MOST_ROWS: usize = 192;
/// if their tensors take no more than this.
const MOST_ROW_BYTES: usize = 16 << 20;

/// A tensor in all the panels of a batch.
#[derive(Clone, Copy)]
pub(super) struct Home {
    /// In the first panel.
    pub place: Place,
    pub panel_bytes: usize,
}

/// What the function of a step works with.
pub(super) struct Panels<'a> {
    pub e: &'a Emitter<'a>,
    pub graph: &'a Graph,
    pub schedule: &'a Schedule,
    pub shape: Shape,
    pub homes: HashMap<TensorId, Home>,
    /// A byte for each row or item, set where it may raise errors.
    live: Value,
    pub count: Value,
}

impl Panels<'_> {
    /// Calls `body` with the tensors of one panel.
    pub fn within<T>(&self, panel: Value, body: impl FnOnce(&Nest) -> T) -> T {
        let Self { e, graph, schedule, shape, .. } = *self;
        let place = |home: &Home| Place { address: e.item(home.place.address, panel, home.panel_bytes), ..home.place };
        // In the order of their addresses' values, so that equal steps give equal code.
        let homes = self.homes.iter().sorted_by_key(|(_, home)| home.place.address);
        let places = homes.map(|(&node, home)| (node, place(home))).collect();
        let complete = Some(e.item(self.live, panel, shape.rows()));
        body(&Nest { e, graph, schedule, places: &places, shape, complete })
    }

    pub fn each(&self, body: impl FnOnce(&Nest)) {
        self.e.for_step(0, self.count, 1, |panel, _| self.within(panel, body));
    }

    /// The address of one element of a row or item, counted through the whole batch.
    pub fn cell(&self, node: TensorId, row: Value, index: Value) -> Value {
        let (e, home, rows) = (self.e, self.homes[&behind_reshapes(self.graph, node)], self.shape.rows());
        let first = home.place.of(e, index, e.urem(row, rows), scalar_of(self.graph.element(node)));
        e.item(first, e.udiv(row, rows), home.panel_bytes)
    }
}

/// The rows or the items of the batch at hand.
#[derive(Clone, Copy)]
struct Extent {
    panels: Value,
    live: Value,
}

pub(super) struct Batches<'a> {
    e: &'a Emitter<'a>,
    graph: &'a Graph,
    blocks: &'a Blocks,
    homes: HashMap<TensorId, Home>,
    /// Where a step finds the addresses that it is given.
    arguments: usize,
    sequences: Option<BatchLayout>,
}

impl Blocks {
    /// The rows of a full batch.
    pub(super) fn batch_rows(&self) -> usize {
        let panels = (MOST_ROW_BYTES / self.schedule.row_bytes.max(1)).min(MOST_ROWS) / self.rows();
        panels.max(1) * self.rows()
    }
}

impl<'a> Batches<'a> {
    /// `shared` are the places of the tensors that are the same for all rows.
    pub fn new(io: &TileIo<'a>, blocks: &'a Blocks, shared: &HashMap<TensorId, Place>) -> Self {
        let (e, graph, schedule, rows) = (io.e, io.graph(), &blocks.schedule, blocks.rows());
        let homes = shared.iter().map(|(&node, &place)| (node, Home { place, panel_bytes: 0 })).collect();
        let arguments = e.cx.reserve(8 * (graph.reachable(&io.score.values()).len() + 2));
        let mut batches = Self { e, graph, blocks, homes, arguments, sequences: None };
        let scratch = e.cx.reserve(schedule.row_bytes * blocks.batch_rows());
        for task in schedule.tasks_of(Level::Row) {
            batches.settle(task.node, scratch + task.offset * rows, schedule.row_bytes * rows);
        }
        if io.score.has_sequences() {
            batches.lay_out_sequences(io);
        }
        batches
    }

    fn settle(&mut self, node: TensorId, place: usize, panel_bytes: usize) {
        let stride = self.blocks.rows() * scalar_of(self.graph.element(node)).bytes();
        self.homes
            .insert(node, Home { place: Place { address: self.e.at(place), stride, shared: false }, panel_bytes });
    }

    /// A panel of items holds the scratch tensors, then the positions, then the inputs.
    fn lay_out_sequences(&mut self, io: &TileIo) {
        let (cx, graph, schedule, width) = (self.e.cx, self.graph, &self.blocks.schedule, self.blocks.rows());
        let mut offsets: HashMap<_, _> = schedule.tasks_of(Level::Item).map(|task| (task.node, task.offset)).collect();
        let (mut inputs, mut item_bytes) = (vec![], schedule.item_bytes + 8);
        for input in io.score.inputs.iter().filter(|input| input.is_sequence()) {
            inputs.push((input, item_bytes));
            item_bytes += (input.ty.size() * scalar_of(input.ty.element).bytes()).next_multiple_of(8);
        }
        for node in graph.reachable(&io.score.values()) {
            let input = inputs.iter().find(|(input, _)| graph[node] == Op::Input(input.number));
            let position = matches!(graph[node], Op::Position(_)).then_some(schedule.item_bytes);
            offsets.extend(input.map(|input| input.1).or(position).map(|offset| (node, offset)));
        }
        let (panels, panel_bytes) = (MAX_ITEMS.div_ceil(width), (item_bytes * width).next_multiple_of(64));
        let (start, most_rows) = (cx.reserve(panels * panel_bytes), self.blocks.batch_rows());
        offsets.iter().sorted().for_each(|(&node, offset)| self.settle(node, start + offset * width, panel_bytes));
        let batch = BatchLayout {
            panel_items: width,
            panel_bytes,
            most_rows,
            rows: cx.reserve(8),
            items: cx.reserve(8),
            starts: cx.reserve(8 * (most_rows + 1)),
            live_rows: cx.reserve(most_rows),
            live_items: cx.reserve(panels * width),
            positions: start + schedule.item_bytes * width,
            scores: cx.reserve((MAX_ITEMS + super::attention::KEYS) * width * 8),
        };
        let column = |column, item, null_is_nan, offset: usize| SequenceColumn {
            lists: io.tile.column(cx, column),
            item,
            null_is_nan,
            tensor: start + offset * width,
        };
        let inputs = inputs.into_iter().map(|(input, offset)| {
            column(input.columns[0], input.ty.clone(), input.list.is_some_and(|list| list.null_is_nan), offset)
        });
        let outputs = io.score.outputs.iter().filter(|output| graph.level(output.0) == Level::Item);
        let outputs = outputs
            .map(|&(value, to)| column(to, graph.ty(value).clone(), false, offsets[&behind_reshapes(graph, value)]));
        let (model, inputs, outputs) = (io.score.model.clone(), inputs.collect(), outputs.collect());
        cx.layout.borrow_mut().sequences.push(SequenceTile { model, complete: io.complete(), inputs, outputs, batch });
        self.sequences = Some(batch);
    }

    pub fn run(mut self, io: &TileIo) {
        let (e, width, most_rows) = (self.e, self.blocks.rows(), self.blocks.batch_rows());
        let extent = |count, live| Extent { panels: e.udiv(e.add(count, width - 1), width), live };
        let Some(batch) = self.sequences else {
            return e.for_step(0, io.rows, most_rows, |first, _| {
                let (left, live) = (e.sub(io.rows, first), e.offset(e.at(io.complete()), first));
                let count = e.select(e.lt(left, most_rows), left, most_rows);
                let any = e.var(e.bool(false));
                e.for_step(0, count, 1, |row, _| {
                    e.update(any, |any| e.or(any, e.load(Scalar::Bool, e.offset(live, row))))
                });
                let rows = extent(count, live);
                e.if_then(e.get(any), || self.batch(io, first, rows, rows));
            });
        };
        let (site, next) = (e.cx.layout.borrow().sequences.len() - 1, e.var(e.index(0)));
        e.repeat(|batches| {
            let first = e.get(next);
            e.check(e.kernel(worker::NEXT_BATCH, &[e.worker(), e.index(site), io.rows, first]));
            e.if_then(e.ge(first, io.rows), || e.break_loop(batches));
            let [rows, items] = [batch.rows, batch.items].map(|place| e.load(Scalar::I64, e.at(place)));
            e.set(next, e.add(first, rows));
            e.if_then(e.gt(items, 0), || {
                self.batch(io, first, extent(rows, e.at(batch.live_rows)), extent(items, e.at(batch.live_items)));
            });
        });
    }

    fn batch(&mut self, io: &TileIo, first: Value, rows: Extent, items: Extent) {
        let (e, graph, schedule, shape) = (self.e, self.graph, &self.blocks.schedule, self.blocks.shape);
        for (node, place) in io.inputs_from(first) {
            self.homes.insert(node, Home { place, panel_bytes: shape.rows() * scalar_of(graph.element(node)).bytes() });
        }
        let stands_alone = |task: &Task| {
            matches!(graph[task.node], Op::Attention { .. } | Op::Pool(..))
                || Packed::new(graph, schedule, task, shape).is_some()
        };
        let tasks = schedule.tasks.iter().filter(|task| !schedule.is_shared(task.node)).collect_vec();
        let go_together = |a: &&Task, b: &&Task| {
            schedule.level(a.node) == schedule.level(b.node) && !stands_alone(a) && !stands_alone(b)
        };
        for step in tasks.chunk_by(go_together) {
            self.call(step, if schedule.level(step[0].node) == Level::Item { items } else { rows });
        }
        let outputs = io.score.values().into_iter().filter(|&value| graph.level(value) != Level::Item);
        let homes = outputs.map(|value| behind_reshapes(graph, value)).map(|node| (node, self.homes[&node])).collect();
        let panels = Panels { e, graph, schedule, shape, homes, live: rows.live, count: rows.panels };
        e.for_step(0, rows.panels, 1, |panel, _| {
            panels.within(panel, |nest| io.write_block(nest, e.add(first, e.mul(panel, shape.rows()))));
        });
    }

    fn call(&self, step: &[&Task], extent: Extent) {
        let (graph, schedule, shape) = (self.graph, &self.blocks.schedule, self.blocks.shape);
        let packed = Packed::new(graph, schedule, step[0], shape);
        let tensors = step.iter().flat_map(|task| task.reads.iter().copied().chain([task.node])).unique().collect_vec();
        let weights = packed.as_ref().map(|packed| self.e.pin(packed.weights()));
        let addresses = tensors.iter().map(|node| self.homes[node].place.address).chain([extent.live]).chain(weights);
        addresses
            .enumerate()
            .for_each(|(number, address)| self.e.store(self.e.at(self.arguments + 8 * number), address));

        let function = self.e.cx.shared_function("step", |e, count| {
            let mut arguments = (0..).map(|number| e.load(Scalar::Ptr, e.at(self.arguments + 8 * number)));
            let mut argument = || arguments.next().expect("they do not end");
            let home = |&node: &TensorId| {
                let Home { place, panel_bytes } = self.homes[&node];
                (node, Home { place: Place { address: argument(), ..place }, panel_bytes })
            };
            let homes = tensors.iter().map(home).collect();
            let panels = Panels { e, graph, schedule, shape, homes, live: argument(), count };
            match (&graph[step[0].node], &packed, &self.sequences) {
                (_, Some(packed), _) => packed.multiply(&panels, argument()),
                (Op::Attention { .. }, _, Some(batch)) => panels.attend(batch, step[0].node),
                (&Op::Pool(pooling, items), _, Some(batch)) => panels.pool(batch, pooling, items, step[0].node),
                _ => panels.each(|nest| step.iter().for_each(|task| nest.run(task))),
            }
        });
        self.e.check(self.e.call(Callee::Local(function), &[self.e.frame, extent.panels]));
    }
}
