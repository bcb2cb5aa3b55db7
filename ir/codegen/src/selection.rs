//! A model that runs on only some rows of its tile:
//!
//! ```text
//! count = select(tile)     moves the rows to score to the front
//! if count > 0: tokenize them, and score them
//! spread(tile)             gives every row its results
//! ```

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::mem::replace;
use std::sync::Arc;

use itertools::Itertools;
use tenrel_flow::{ListInput, Memo, Score, ScoreInput, Selection, TileOp, Tokenizer};
use tenrel_kernels::{MemoSite, SelectedColumn, SelectionTile, TensorList, worker};
use tenrel_loops::{Scalar, Value};
use tenrel_plan::tensor::{Op, TensorId};

use crate::emitter::{Context, Emitter};
use crate::input::Inputs;
use crate::tile::Tile;

impl Tile {
    /// `run` scores the first rows of the tile.
    pub fn score_selected(
        &self,
        e: &Emitter,
        (score, selection): (&Score, &Selection),
        inputs: &Inputs,
        rows: Value,
        run: impl FnOnce(Value),
    ) {
        let (count, site) = (e.cx.reserve(8), e.cx.layout.borrow().selections.len());
        let described = self.describe_selection(e.cx, score, selection, count);
        e.cx.layout.borrow_mut().selections.push(described);
        e.check(e.kernel(worker::SELECT, &[e.worker(), e.index(site), rows]));
        let count = e.load(Scalar::I64, e.at(count));
        e.if_then(e.gt(count, 0), || {
            if let Some(Tokenizer { function, texts, tokens }) = selection.tokenizer.clone() {
                let call = TileOp::Call { function, guard: Some(score.complete), arguments: texts, result: tokens };
                self.apply(e, &call, inputs, count);
            }
            run(count);
        });
        e.check(e.kernel(worker::SPREAD, &[e.worker(), e.index(site), rows]));
    }

    fn describe_selection(&self, cx: &Context, score: &Score, selection: &Selection, count: usize) -> SelectionTile {
        let column = |column, list| SelectedColumn { column: self.column(cx, column), list };
        let mut inputs = vec![];
        match &selection.tokenizer {
            Some(tokenizer) => inputs.extend(tokenizer.texts.iter().map(|&text| column(text, None))),
            None => {
                for input in &score.inputs {
                    inputs.extend(input.columns.iter().map(|&own| column(own, tensor_list(input))));
                }
            }
        }
        let outputs = score.outputs.iter().map(|&(value, own)| {
            let ty = cx.tensors.ty(value).clone();
            column(own, (ty.rank() > 0).then_some(TensorList { ty, null_is_nan: false, is_sequence: false }))
        });
        SelectionTile {
            model: score.model.clone(),
            complete: self.slots[&score.complete].value,
            count,
            inputs,
            outputs: outputs.collect(),
            packs: selection.packs,
            memo: selection.memo.map(|memo| memo_site(cx, score, selection, memo)),
        }
    }
}

pub(crate) fn tensor_list(input: &ScoreInput) -> Option<TensorList> {
    let ListInput { null_is_nan, is_sequence } = input.list?;
    Some(TensorList { ty: input.ty.clone(), null_is_nan, is_sequence })
}

/// Scores of one program have one signature, whatever the numbers of their nodes and inputs in their plans.
fn memo_site(cx: &Context, score: &Score, selection: &Selection, Memo { work, cost }: Memo) -> MemoSite {
    let (graph, mut hashes, mut forests) = (cx.tensors, HashMap::<TensorId, u64>::new(), vec![]);
    let hasher = BuildHasherDefault::<DefaultHasher>::default();
    for node in graph.reachable(&score.values()) {
        let mut op = graph[node].clone();
        let operands = op.operands_mut().into_iter().map(|operand| hashes[&replace(operand, TensorId::from_u32(0))]);
        let operands = operands.collect_vec();
        match &mut op {
            Op::Input(number) => *number = score.inputs.iter().take_while(|input| input.number != *number).count(),
            Op::Forest(forest, _) => forests.push(forest.clone()),
            _ => {}
        }
        hashes.insert(node, hasher.hash_one((op, operands, graph.ty(node))));
    }
    let inputs =
        score.inputs.iter().map(|input| (&input.ty, input.list.map(|list| (list.null_is_nan, list.is_sequence))));
    let tokenizer = selection
        .tokenizer
        .as_ref()
        .map(|tokenizer| (Arc::as_ptr(&cx.flow().plan[tokenizer.function]).cast::<()>(), tokenizer.texts.len()));
    let outputs = score.values().iter().map(|value| hashes[value]).collect_vec();
    MemoSite { signature: hasher.hash_one((inputs.collect_vec(), tokenizer, outputs)), forests, work, cost }
}
