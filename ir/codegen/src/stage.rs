//! The loops of a pipeline. For a filter, a model and a grouping, they are:
//!
//! ```text
//! fn run0(frame, rows):
//!     for each vector of rows:
//!         mask = filter
//!         append compress(position, mask) and compress(each feature, mask) to the tile
//!         if the tile is full: tile0_0(frame, its rows)
//!     tile0_0(frame, the rows that are left)
//!
//! fn tile0_0(frame, rows):
//!     for each block of rows: every layer of the model
//!     for each row: update the group of key[position] with its score
//! ```

use std::cell::RefCell;
use std::collections::HashMap;

use itertools::Itertools;
use tenrel_flow::{Effects, Exit, Facts, Input, Leg, Stage, Step, TileOp};
use tenrel_loops::{Callee, FunctionId, LoopId, Value, Var};
use tenrel_plan::{Access, ColumnId};

use crate::datum::{Datum, Slot};
use crate::emitter::{Context, Emitter};
use crate::groups::Updater;
use crate::input::Inputs;
use crate::row::Row;
use crate::tile::{Tile, describe};
use crate::{entry_name, tensor};

/// A tile, and the function that takes it when it is full.
type Outlet = (Tile, FunctionId);

/// Callees come first, so legs and stages are generated from the last to the first.
pub(crate) fn generate(cx: &Context) {
    cx.layout.borrow_mut().inputs.resize_with(cx.pipeline().legs.len(), Vec::new);
    let mut junctions = HashMap::new();
    for (number, leg) in cx.pipeline().legs.iter().enumerate().rev() {
        let outlet = match leg.stages.last().map(|stage| &stage.exit) {
            Some(Exit::Meet { junction, .. }) => junctions.get(junction),
            _ => None,
        };
        if let Input::Junction(junction) = leg.input {
            let tile = Tile::new(cx, &cx.flow().junctions[junction], false, None, false);
            let function = generate_leg(cx, number, leg, &Inputs::of_tile(&tile), outlet);
            junctions.insert(junction, (tile, function));
        } else {
            generate_leg(cx, number, leg, &Inputs::new(cx, number, leg), outlet);
        }
    }
}

/// Each stage but the first is emitted into the function that takes its input tile.
fn generate_leg(
    cx: &Context,
    leg_number: usize,
    leg: &Leg,
    inputs: &Inputs,
    last_outlet: Option<&Outlet>,
) -> FunctionId {
    let mut outlet: Option<Outlet> = None;
    for (number, stage) in leg.stages.iter().enumerate().rev() {
        let Exit::Pack { columns, keeps_position, then } = &stage.exit else { continue };
        let tile = Tile::new(cx, columns, *keeps_position, then.as_ref(), number == 0);
        let apply = |e: &Emitter, rows| then.iter().for_each(|op| tile.apply(e, op, inputs, rows));
        let go_on = |e: &Emitter, rows| {
            if let Some(next) = leg.stages.get(number + 1) {
                emit_stage(e, next, inputs, Some(&tile), outlet.as_ref().or(last_outlet), rows);
            }
        };
        let name = format!("tile{leg_number}_{number}");
        let function = match then {
            Some(TileOp::Score(score)) if score.is_accelerated => tile.offload(cx, &name, score, apply, go_on),
            _ => cx.function(&name, |e, rows| {
                apply(e, rows);
                go_on(e, rows);
            }),
        };
        outlet = Some((tile, function));
    }
    cx.function(&entry_name(leg_number), |e, rows| {
        emit_stage(e, &leg.stages[0], inputs, None, outlet.as_ref().or(last_outlet), rows)
    })
}

fn emit_stage(e: &Emitter, stage: &Stage, inputs: &Inputs, from: Option<&Tile>, to: Option<&Outlet>, rows: Value) {
    // A mask is at least a byte of a bitmap.
    let lanes = if stage.vectorized { (e.cx.vectors.bits / 32).max(8) } else { 1 };
    let each_row = |sink: &dyn Fn(&mut Row)| {
        let body = Body { sink, scored: RefCell::default() };
        e.for_step(0, rows, lanes, |index, this_loop| {
            body.emit(&mut Row::new(e, inputs, from, index, lanes, rows), &stage.steps, this_loop);
        });
        body.scored.take().into_iter().for_each(|(model, count)| tensor::count_scored(e, model, e.get(count)));
    };
    let pack = |columns: &dyn Fn(&mut Row) -> Vec<(ColumnId, Datum)>| {
        let (tile, consumer) = to.expect("every stage that packs has a tile");
        let filters = stage.steps.iter().any(Step::is_filter);
        let packer = Packer { e, tile, consumer: *consumer, filled: e.var(e.index(0)), filters };
        each_row(&|row| packer.pack(columns(row), row));
        e.if_then(e.gt(e.get(packer.filled), 0), || packer.flush(rows));
    };
    match &stage.exit {
        Exit::Discard => each_row(&|_| {}),
        Exit::Insert { table, locator, columns } => each_row(&|row| row.insert(*table, *locator, columns)),
        Exit::Update(update) => {
            let updater = Updater::new(e, update, lanes);
            each_row(&|row| updater.update(row));
            updater.finish();
        }
        Exit::Pack { columns, .. } => pack(&|row| columns.iter().map(|&column| (column, row.column(column))).collect()),
        Exit::Meet { junction, columns } => pack(&|row| {
            let value = |(&target, &source): (&ColumnId, &Option<ColumnId>)| match (source, e.cx.facts(target)) {
                (None, facts) => (target, e.null(facts.form)),
                (Some(source), Facts { dictionary: Some(_), .. }) => (target, row.column(source)),
                (Some(source), _) => (target, row.decoded_column(source)),
            };
            e.cx.flow().junctions[*junction].iter().zip(columns).map(value).collect_vec()
        }),
    }
}

/// What a stage does with each row.
struct Body<'a> {
    sink: &'a dyn Fn(&mut Row),
    /// The rows that each unrolled model has scored.
    scored: RefCell<Vec<(&'a str, Var)>>,
}

impl<'a> Body<'a> {
    /// A row is dropped by continuing `this_loop`. A step that multiplies rows emits the rest inside its own loop.
    fn emit(&self, row: &mut Row, steps: &'a [Step], this_loop: LoopId) {
        let e = row.e;
        for (number, step) in steps.iter().enumerate() {
            let rest = &steps[number + 1..];
            let mut keep = e.bool(true);
            match step {
                Step::Filter(predicate) => keep = e.is_true(row.eval(*predicate)),
                Step::Sieve { table, locator } => keep = row.may_match(*table, *locator),
                Step::Bound { key, descending } => keep = within_bound(row, *key, *descending),
                Step::Compute(column, expr) => {
                    let datum = row.eval(*expr);
                    row.define(*column, datum);
                }
                Step::Locate(locate) => row.locate(locate),
                Step::Lookup { table, locator, chain, prefetch } => row.look_up(*table, *locator, *chain, *prefetch),
                Step::Score(score) => {
                    tensor::score_unrolled(row, score);
                    let count = e.hoist(|| e.var(e.index(0)));
                    e.update(count, |count| e.add(count, e.count(row.mask)));
                    self.scored.borrow_mut().push((&score.model, count));
                }
                Step::Probe(probe) => {
                    return row.probe(probe, this_loop, &mut |row, matches| self.emit(row, rest, matches));
                }
                Step::Hash { index, keys, hash } => row.hash_for(*index, keys, *hash),
                Step::Access(Access::Check { lookup, is_wanted }) => {
                    keep = e.xor(row.has_key(lookup), e.bool(!is_wanted))
                }
                Step::Access(access) => {
                    row.load_ahead(steps[number..].iter().flat_map(|step| step.reads(&e.cx.flow().plan)));
                    return row.multiply(access, &mut |row, turns| self.emit(row, rest, turns));
                }
            }
            if row.lanes > 1 {
                row.mask = e.and(row.mask, keep);
            } else {
                e.if_then(e.not(keep), || e.continue_loop(this_loop));
            }
        }
        (self.sink)(row);
    }
}

/// Ties and NULLs are let through, for the sort to decide.
fn within_bound(row: &mut Row, key: ColumnId, descending: bool) -> Value {
    let (e, cx) = (row.e, row.e.cx);
    let facts = Facts { nullable: true, ..cx.facts(key).clone().decoded() };
    let slot = Slot::new(&facts, |bytes| cx.reserve(bytes));
    cx.layout.borrow_mut().bound = Some(describe(cx.flow().plan[key].data_type.clone(), &facts, slot));
    let (key, bound) = (row.decoded_column(key), e.hoist(|| slot.load(e, e.frame)));
    let is_after = if descending { e.less(key, bound) } else { e.less(bound, key) };
    e.not(e.and(is_after, e.and(key.valid, bound.valid)))
}

struct Packer<'a> {
    e: &'a Emitter<'a>,
    tile: &'a Tile,
    consumer: FunctionId,
    filled: Var,
    /// Without a filter, the rows of a vector are at its front already.
    filters: bool,
}

impl Packer<'_> {
    fn pack(&self, columns: Vec<(ColumnId, Datum)>, row: &Row) {
        let Self { e, tile, .. } = *self;
        let (lanes, mask, at) = (row.lanes, row.mask, e.get(self.filled));
        let arrange = |part| if lanes > 1 && self.filters { e.compress(part, mask) } else { e.splat(part, lanes) };
        columns.into_iter().for_each(|(column, datum)| tile.slots[&column].store_items(e, e.frame, at, datum, arrange));
        if let Some((place, positions)) = tile.positions.zip(row.positions()) {
            e.store(e.item(e.at(place), at, 4), arrange(positions));
        }
        e.set(self.filled, e.add(at, e.count(mask)));
        e.if_rarely(e.gt(e.get(self.filled), e.cx.pipeline().tile_rows - lanes), || self.flush(row.index));
    }

    fn flush(&self, position: Value) {
        let e = self.e;
        if let Some(cursor) = self.tile.cursor {
            e.store(e.at(cursor), position);
        }
        e.check(e.call(Callee::Local(self.consumer), &[e.frame, e.get(self.filled)]));
        e.set(self.filled, e.index(0));
    }
}
