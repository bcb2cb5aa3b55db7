//! The call of a model as an operation of a pipeline, which runs once for a row however many expressions want it.

use std::sync::Arc;

use cranelift_entity::EntityRef;
use tenrel_plan::rewrite::SCORE_ONCE;
use tenrel_plan::tensor::{Level, TensorId};
use tenrel_plan::*;

use crate::calls::Guard;
use crate::lower::{Lowering, Pipe};
use crate::schedule::Operation;
use crate::*;

/// An operation that scores a call.
#[derive(Clone, Copy)]
pub(crate) struct Scored {
    position: usize,
    /// The rows that wanted it, and those among them that no earlier operation had scored.
    wanted: Guard,
    scored: Guard,
}

impl Pipe {
    fn score_at(&mut self, position: usize) -> Result<(&mut Score, ExprId)> {
        match &mut self.operations[..=position] {
            [
                ..,
                Operation::Step(Step::Compute(_, complete)),
                Operation::Exit(Exit::Pack { then: Some(TileOp::Score(score)), .. }),
            ] => Ok((score, *complete)),
            _ => Err(Error::internal("a score does not follow its condition")),
        }
    }
}

impl Lowering {
    /// Each row takes its value from the first operation that has scored it. A new one scores the rest.
    pub fn score(
        &mut self,
        pipe: &mut Pipe,
        value: TensorId,
        feeds: Vec<FeedId>,
        model: Arc<str>,
        guard: Guard,
    ) -> Result<Expr> {
        let call = (model, feeds);
        let (mut branches, mut rest, mut uses_all) = (vec![], guard, true);
        let mut found = None;
        for earlier in pipe.hoisted.scores.get(&call).cloned().unwrap_or_default() {
            if !self.may_join(pipe, earlier, value, guard)? {
                uses_all = false;
                continue;
            }
            let (column, rows) =
                (self.output(pipe, earlier.position, value)?, if uses_all { earlier.wanted } else { earlier.scored });
            let known = guard.map_or(vec![], |guard| self.plan.conjuncts(guard));
            match rows.filter(|&rows| !self.plan.conjuncts(rows).iter().all(|term| known.contains(term))) {
                Some(rows) => {
                    branches.push((rows, column));
                    let others = self.plan.condition(Expr::Not(rows))?;
                    rest = self.both(rest, others)?;
                }
                None => {
                    found = Some(column);
                    break;
                }
            }
        }
        let otherwise = match found {
            Some(column) => column,
            None => {
                let score = self.new_score(pipe, &call.1, call.0.clone(), value, rest)?;
                pipe.operations.push(Operation::Exit(Exit::pack(Some(TileOp::Score(score)))));
                let (position, wanted) = (pipe.operations.len() - 1, if uses_all { guard } else { rest });
                pipe.hoisted.scores.entry(call).or_default().push(Scored { position, wanted, scored: rest });
                self.output(pipe, position, value)?
            }
        };
        if branches.is_empty() {
            return Ok(self.plan[otherwise].clone());
        }
        self.note(SCORE_ONCE);
        Ok(Expr::Case { branches, otherwise })
    }

    /// Whether an operation can give one more output, with no failure on a row that does not want it.
    fn may_join(&self, pipe: &mut Pipe, earlier: Scored, value: TensorId, guard: Guard) -> Result<bool> {
        let same_rows =
            earlier.scored == guard && !pipe.operations[earlier.position..].iter().any(Operation::drops_rows);
        let (score, graph) = (pipe.score_at(earlier.position)?.0, &self.plan.tensors);
        Ok((same_rows || graph.hazards(&[value]).is_subset(&graph.hazards(&score.values())))
            && (self.options.share || earlier.scored.is_none() || earlier.scored == guard)
            && (graph.level(value) != Level::Item || score.selection.is_none()))
    }

    fn output(&mut self, pipe: &mut Pipe, position: usize, value: TensorId) -> Result<ExprId> {
        let (score, complete) = pipe.score_at(position)?;
        if let Some(&(_, column)) = score.outputs.iter().find(|output| output.0 == value) {
            return Ok(self.plan.read(column));
        }
        let nullable = self.plan[complete] != Expr::Literal(Literal::Bool(true))
            || score.inputs.iter().any(|input| input.list.is_some());
        let data_type = self.plan.tensors.data_type(value);
        let column = self.plan.column(&*score.model, data_type.clone());
        self.facts.define(column, Facts::of_type(&data_type, nullable));
        score.outputs.push((value, column));
        Ok(self.plan.read(column))
    }

    /// Computes the inputs, and last of all whether they are complete.
    fn new_score(
        &mut self,
        pipe: &mut Pipe,
        feeds: &[FeedId],
        model: Arc<str>,
        value: TensorId,
        guard: Guard,
    ) -> Result<Score> {
        let is_accelerated = self.is_accelerated(pipe, feeds, value);
        let mut selection = if is_accelerated { None } else { self.selection(pipe, feeds, value, guard.is_some()) };
        let (mut inputs, mut conditions) = (vec![], Vec::from_iter(guard));
        for &id in feeds {
            let Feed { ty, values, null_is_nan } = self.plan[id].clone();
            let list = match values {
                FeedValues::Scalars(_) => None,
                FeedValues::List(_) => Some(ListInput { null_is_nan, is_sequence: false }),
                FeedValues::Sequence(_) => Some(ListInput { null_is_nan, is_sequence: true }),
            };
            let mut features = |this: &mut Self, values: &[ExprId], null_is_nan: bool| {
                let feature = |&value| this.feature(pipe, value, null_is_nan, guard, &mut conditions);
                values.iter().map(feature).collect::<Result<Vec<_>>>()
            };
            let columns = match (&mut selection, self.tokenized(feeds)) {
                (Some(Selection { memo: Some(_), tokenizer, .. }), Some((function, texts))) => {
                    let (texts, data_type) =
                        (features(self, &texts, false)?, self.plan.type_of(values.exprs()[0]).clone());
                    let tokens = self.new_column("tokens", data_type, |facts| Facts { nullable: true, ..facts });
                    *tokenizer = Some(Tokenizer { function, texts, tokens });
                    vec![tokens]
                }
                _ => features(self, values.exprs(), null_is_nan && list.is_none())?,
            };
            inputs.push(ScoreInput { number: id.index(), ty, columns, list });
        }
        let complete = self.plan.conjunction(&conditions)?;
        let complete = self.compute(pipe, "complete", complete);
        Ok(Score { model, inputs, complete, outputs: vec![], selection, is_accelerated })
    }

    /// A new column for an input. Adds to `conditions` what must hold for the row to be complete.
    fn feature(
        &mut self,
        pipe: &mut Pipe,
        value: ExprId,
        null_is_nan: bool,
        guard: Guard,
        conditions: &mut Vec<ExprId>,
    ) -> Result<ColumnId> {
        let mut value = self.argument(pipe, value, guard)?;
        if self.facts.analyze(&self.plan, value).nullable {
            let (missing, data_type) = (self.plan.condition(Expr::IsNull(value))?, self.plan.type_of(value).clone());
            if null_is_nan {
                let nan = self.plan.literal(Literal::float(f64::NAN), data_type.clone())?;
                value = self.plan.expr(Expr::Case { branches: vec![(missing, nan)], otherwise: value }, data_type)?;
            } else {
                conditions.push(self.plan.condition(Expr::Not(missing))?);
            }
        }
        Ok(self.compute(pipe, "feature", value))
    }
}
