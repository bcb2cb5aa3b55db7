//! The loops of a pipeline. For a filter, a model and a grouping, they are:
//!
//! ```text
//! fn run(frame, rows):
//!     for each vector of rows:
//!         mask = filter
//!         append compress(position, mask) and compress(each feature, mask) to the tile
//!         if the tile is full: tile0(frame, its rows)
//!     tile0(frame, the rows that are left)
//!
//! fn tile0(frame, rows):
//!     for each block of rows: every layer of the model
//!     for each row: update the group of key[position] with its score
//! ```

use tenrel_flow::{Exit, Stage, Step};
use tenrel_loops::{Callee, FunctionId, LoopId, Scalar, Value, Var};
use tenrel_plan::ColumnId;

use crate::emitter::{Context, Emitter};
use crate::groups::Updater;
use crate::input::Inputs;
use crate::row::Row;
use crate::tile::Tile;
use crate::{RUN, tensor};

pub(crate) fn generate(cx: &Context) {
    let (inputs, stages) = (Inputs::new(cx), &cx.pipeline.stages);
    // Callees come first, so the last stage does: each is emitted into the function that takes its input tile.
    let mut output: Option<(Tile, FunctionId)> = None;
    for (number, stage) in stages.iter().enumerate().rev() {
        let Exit::Pack { columns, keeps_position, then } = &stage.exit else { continue };
        let tile = Tile::new(cx, columns, *keeps_position, then.as_ref(), number == 0);
        let function = cx.function(&format!("tile{number}"), |e, rows| {
            then.iter().for_each(|op| tile.apply(e, op, &inputs, rows));
            if let Some(next) = stages.get(number + 1) {
                emit_loop(e, next, &inputs, Some(&tile), output.as_ref(), rows);
            }
        });
        output = Some((tile, function));
    }
    cx.function(RUN, |e, rows| emit_loop(e, &stages[0], &inputs, None, output.as_ref(), rows));
}

fn emit_loop(
    e: &Emitter,
    stage: &Stage,
    inputs: &Inputs,
    from: Option<&Tile>,
    to: Option<&(Tile, FunctionId)>,
    rows: Value,
) {
    // A mask is at least a byte of a bitmap.
    let lanes = if stage.vectorized { (e.cx.vectors.bits / 32).max(8) } else { 1 };
    let each_row = |finish: &dyn Fn(&mut Row)| {
        let mut counted = vec![];
        e.for_step(0, rows, lanes, |index, this_loop| {
            let mut row = Row::new(e, inputs, from, index, lanes, rows);
            stage.steps.iter().for_each(|step| emit_step(&mut row, step, this_loop, &mut counted));
            finish(&mut row);
        });
        counted.into_iter().for_each(|(model, count)| tensor::count_scored(e, model, e.get(count)));
    };
    match (&stage.exit, to) {
        (Exit::Update(update), _) => {
            let updater = Updater::new(e, update, lanes);
            each_row(&|row| updater.update(row));
            updater.finish();
        }
        (Exit::Pack { columns, .. }, Some((tile, consumer))) => {
            let filters = stage.steps.iter().any(|step| matches!(step, Step::Filter(_)));
            let packer = Packer { e, tile, consumer: *consumer, filled: e.var(e.index(0)), filters };
            each_row(&|row| packer.pack(row, columns));
            e.if_then(e.gt(e.get(packer.filled), 0), || packer.flush(Some(rows)));
        }
        (Exit::Pack { .. }, None) => unreachable!("every stage that packs has a tile"),
    }
}

fn emit_step<'a>(row: &mut Row, step: &'a Step, this_loop: LoopId, counted: &mut Vec<(&'a str, Var)>) {
    let e = row.e;
    match step {
        Step::Filter(predicate) => {
            let keep = e.is_true(row.eval(*predicate));
            if row.lanes > 1 {
                row.mask = e.and(row.mask, keep);
            } else {
                e.if_then(e.not(keep), || e.continue_loop(this_loop));
            }
        }
        Step::Compute(column, expr) => {
            let datum = row.eval(*expr);
            row.define(*column, datum);
        }
        Step::Score(score) => {
            tensor::score_unrolled(row, score);
            let count = e.hoist(|| e.var(e.index(0)));
            e.update(count, |count| e.add(count, e.count(row.mask)));
            counted.push((&score.model, count));
        }
    }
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
    fn pack(&self, row: &mut Row, columns: &[ColumnId]) {
        let Self { e, tile, .. } = *self;
        let (lanes, mask, at) = (row.lanes, row.mask, e.get(self.filled));
        let arrange = |part| if lanes > 1 && self.filters { e.compress(part, mask) } else { e.splat(part, lanes) };
        for column in columns {
            tile.slots[column].store_items(e, e.frame, at, row.column(*column), arrange);
        }
        if let Some((place, position)) = tile.positions.zip(row.position) {
            e.store(e.item(e.at(place), at, 4), arrange(e.count_from(e.convert(position, Scalar::I32), lanes)));
        }
        e.set(self.filled, e.add(at, e.count(mask)));
        e.if_rarely(e.gt(e.get(self.filled), e.cx.pipeline.tile_rows - lanes), || self.flush(row.position));
    }

    fn flush(&self, position: Option<Value>) {
        let e = self.e;
        if let Some((cursor, position)) = self.tile.cursor.zip(position) {
            e.store(e.at(cursor), position);
        }
        e.check(e.call(Callee::Local(self.consumer), &[e.frame, e.get(self.filled)]));
        e.set(self.filled, e.index(0));
    }
}
