//! A model that runs on an accelerator. Its tile is sent off, and the next stage takes those that have come back:
//!
//! ```text
//! fn tile(frame, rows):
//!     send(tile); receive(frame, false)
//!
//! fn receive(frame, must_wait):
//!     while a tile is back:
//!         score its `cpu_rows` here     a sample to check the accelerator, or all if that has failed
//!         the next stage, on its `ready_rows`
//!
//! fn resume(frame):                     at the end of a morsel
//!     receive(frame, true), for each such model in turn
//! ```

use tenrel_flow::{Score, ScoreInput, work};
use tenrel_kernels::{OffloadInput, OffloadTile, TensorList, worker};
use tenrel_loops::{Callee, FunctionId, Scalar, Value};
use tenrel_plan::tensor::Level;

use crate::RESUME;
use crate::emitter::{Context, Emitter};
use crate::selection::tensor_list;
use crate::tile::Tile;

impl Tile {
    /// Returns the function that takes the full tile. `on_cpu` scores its first rows, and `next` is the next stage.
    pub fn offload(
        &self,
        cx: &Context,
        name: &str,
        score: &Score,
        on_cpu: impl FnOnce(&Emitter, Value),
        next: impl FnOnce(&Emitter, Value),
    ) -> FunctionId {
        let (described, site) = (self.describe_offload(cx, score), cx.layout.borrow().offloads.len());
        let counts = [described.cpu_rows, described.ready_rows];
        cx.layout.borrow_mut().offloads.push(described);
        let receive = cx.function(&format!("{name}_back"), |e, must_wait| {
            e.repeat(|tiles| {
                e.check(e.kernel(worker::RECEIVE, &[e.worker(), e.index(site), must_wait]));
                let [cpu_rows, ready_rows] = counts.map(|place| e.load(Scalar::I64, e.at(place)));
                e.if_then(e.eq(e.or(cpu_rows, ready_rows), 0), || e.break_loop(tiles));
                e.if_then(e.gt(cpu_rows, 0), || on_cpu(e, cpu_rows));
                e.if_then(e.gt(ready_rows, 0), || next(e, ready_rows));
            });
        });
        cx.receivers.borrow_mut().push(receive);
        cx.function(name, |e, rows| {
            e.check(e.kernel(worker::SEND, &[e.worker(), e.index(site), rows]));
            e.check(e.call(Callee::Local(receive), &[e.frame, e.index(0)]));
        })
    }

    fn describe_offload(&self, cx: &Context, score: &Score) -> OffloadTile {
        let (graph, accelerator) = (cx.tensors, cx.flow().options.accelerator.as_ref());
        let input = |input: &ScoreInput| match tensor_list(input) {
            Some(list) => OffloadInput::List(self.column(cx, input.columns[0]), list),
            None => {
                let elements = self.slots[&input.columns[0]].value;
                OffloadInput::Scalars { ty: input.ty.clone(), elements, stride: self.capacity }
            }
        };
        let outputs = score.outputs.iter().map(|&(value, column)| {
            let (ty, is_sequence) = (graph.ty(value).clone(), graph.level(value) == Level::Item);
            (self.column(cx, column), TensorList { ty, null_is_nan: false, is_sequence })
        });
        let kept = self.slots.iter().filter(|(column, _)| score.outputs.iter().all(|output| output.1 != **column));
        let [cpu_rows, ready_rows, scored] = [8; 3].map(|bytes| cx.reserve(bytes));
        cx.layout.borrow_mut().scored.push((score.title().into(), scored));
        OffloadTile {
            model: score.model.clone(),
            scorer: accelerator.expect("an accelerator has taken the model").scorer(score.call(graph)),
            work: work(graph, &score.values()),
            complete: self.slots[&score.complete].value,
            inputs: score.inputs.iter().map(input).collect(),
            outputs: outputs.collect(),
            arrays: kept.flat_map(|(_, slot)| slot.parts()).collect(),
            cpu_rows,
            ready_rows,
            scored,
        }
    }
}

/// Models were generated from the last to the first, and what one receives may be sent to a later one.
pub(crate) fn generate_resume(cx: &Context) {
    let receivers = cx.receivers.take();
    if !receivers.is_empty() {
        cx.function(RESUME, |e, _| {
            receivers.iter().rev().for_each(|&receive| e.check(e.call(Callee::Local(receive), &[e.frame, e.index(1)])));
        });
    }
}
