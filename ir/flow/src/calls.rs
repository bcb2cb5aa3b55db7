//! Rewrites an expression of the plan into one of a pipeline.
//!
//! Models and library functions work on tiles, so they become operations of their own, and the expression reads
//! their results. One that stood in a branch gets that branch's condition as its guard, so it raises nothing on
//! the rows that do not take the branch.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::DataType;
use tenrel_plan::*;

use crate::list_item::ListItem;
use crate::lower::{Lowering, Pipe};
use crate::schedule::Operation;
use crate::scores::Scored;
use crate::*;

/// A condition of the pipeline that is never NULL, or `None` for all rows.
pub(crate) type Guard = Option<ExprId>;

/// What a pipeline has computed already.
#[derive(Default)]
pub(crate) struct Hoisted {
    exprs: HashMap<(ExprId, Guard), ExprId>,
    /// By their model and feeds.
    pub scores: HashMap<(Arc<str>, Vec<FeedId>), Vec<Scored>>,
    has_calls: HashMap<ExprId, bool>,
}

impl Hoisted {
    pub fn forget_models(&mut self) {
        if !self.scores.is_empty() {
            *self = Self::default();
        }
    }
}

impl Lowering {
    pub fn expr(&mut self, pipe: &mut Pipe, expr: ExprId) -> Result<ExprId> {
        let lowered = self.guarded(pipe, expr, None)?;
        self.facts.analyze(&self.plan, lowered);
        Ok(lowered)
    }

    fn has_calls(&self, pipe: &mut Pipe, expr: ExprId) -> bool {
        if let Some(&known) = pipe.hoisted.has_calls.get(&expr) {
            return known;
        }
        let found = self.plan[expr].is_call()
            || self.plan.operands(expr).into_iter().any(|operand| self.has_calls(pipe, operand));
        pipe.hoisted.has_calls.insert(expr, found);
        found
    }

    fn guarded(&mut self, pipe: &mut Pipe, id: ExprId, guard: Guard) -> Result<ExprId> {
        let has_calls = self.has_calls(pipe, id);
        let guard = guard.filter(|_| has_calls);
        if let Some(&done) = [None, guard].iter().find_map(|&guard| pipe.hoisted.exprs.get(&(id, guard))) {
            return Ok(done);
        }
        let data_type = self.plan.type_of(id).clone();
        let expr = match self.plan[id].clone() {
            Expr::Column(column) => Expr::Column(pipe.names[&column]),
            Expr::Library(function, arguments) => match self.by_code(pipe, function, &arguments, guard)? {
                Some(position) => position,
                None => self.call(pipe, function, &arguments, &data_type, guard)?,
            },
            Expr::Item(list, position) => {
                let function = self.plan.library(Arc::new(ListItem(position)));
                self.call(pipe, function, &[list], &data_type, guard)?
            }
            Expr::Tensor { value, feeds, model } => self.score(pipe, value, feeds, model, guard)?,
            Expr::And(a, b) if has_calls => self.short_circuit(pipe, Expr::And, false, [a, b], guard)?,
            Expr::Or(a, b) if has_calls => self.short_circuit(pipe, Expr::Or, true, [a, b], guard)?,
            Expr::Case { branches, otherwise } if has_calls => self.case(pipe, branches, otherwise, guard)?,
            mut other => {
                for operand in other.operands_mut() {
                    *operand = self.guarded(pipe, *operand, guard)?;
                }
                other
            }
        };
        let lowered = self.plan.expr(expr, data_type)?;
        pipe.hoisted.exprs.insert((id, guard), lowered);
        Ok(lowered)
    }

    pub fn both(&mut self, guard: Guard, condition: ExprId) -> Result<Guard> {
        guard.map_or(Ok(condition), |guard| self.plan.condition(Expr::And(guard, condition))).map(Some)
    }

    /// The guards of the rows where `condition` is `value`, and of the rest.
    fn split(&mut self, guard: Guard, condition: ExprId, value: bool) -> Result<(Guard, Guard)> {
        let value = self.plan.literal(Literal::Bool(value), DataType::Boolean)?;
        let is = self.plan.condition(Expr::Compare(Comparison::NotDistinct, condition, value))?;
        let is_not = self.plan.condition(Expr::Not(is))?;
        Ok((self.both(guard, is)?, self.both(guard, is_not)?))
    }

    fn short_circuit(
        &mut self,
        pipe: &mut Pipe,
        build: fn(ExprId, ExprId) -> Expr,
        decisive: bool,
        [a, b]: [ExprId; 2],
        guard: Guard,
    ) -> Result<Expr> {
        let a = self.guarded(pipe, a, guard)?;
        let (_, undecided) = self.split(guard, a, decisive)?;
        Ok(build(a, self.guarded(pipe, b, undecided)?))
    }

    fn case(
        &mut self,
        pipe: &mut Pipe,
        mut branches: Vec<(ExprId, ExprId)>,
        otherwise: ExprId,
        mut guard: Guard,
    ) -> Result<Expr> {
        for (when, then) in &mut branches {
            *when = self.guarded(pipe, *when, guard)?;
            let taken;
            (taken, guard) = self.split(guard, *when, true)?;
            *then = self.guarded(pipe, *then, taken)?;
        }
        Ok(Expr::Case { branches, otherwise: self.guarded(pipe, otherwise, guard)? })
    }

    /// An argument of a call, which is computed for all rows and so must not fail outside the guard.
    pub fn argument(&mut self, pipe: &mut Pipe, expr: ExprId, guard: Guard) -> Result<ExprId> {
        let expr = self.guarded(pipe, expr, guard)?;
        match guard {
            Some(guard) if self.facts.analyze(&self.plan, expr).can_fail => self.plan.when(guard, expr),
            _ => Ok(expr),
        }
    }

    /// The categories of a coded string are looked up once for each entry of its dictionary, unless that fails.
    fn by_code(
        &mut self,
        pipe: &mut Pipe,
        function: LibraryId,
        operands: &[ExprId],
        guard: Guard,
    ) -> Result<Option<Expr>> {
        let library = self.plan[function].clone();
        let (Some(categories), &[text]) = (library.as_categories(), operands) else { return Ok(None) };
        let text = self.guarded(pipe, text, guard)?;
        let dictionary = self.facts.analyze(&self.plan, text).dictionary.as_ref();
        let is_total = dictionary.is_some_and(|entries| categories.of_dictionary(entries).is_ok());
        Ok(is_total.then(|| Expr::Builtin(Builtin::Category(function), vec![text])))
    }

    fn call(
        &mut self,
        pipe: &mut Pipe,
        function: LibraryId,
        operands: &[ExprId],
        data_type: &DataType,
        guard: Guard,
    ) -> Result<Expr> {
        let mut arguments = vec![];
        for &operand in operands {
            let argument = self.argument(pipe, operand, guard)?;
            arguments.push(match self.plan[argument] {
                Expr::Column(column) => column,
                _ => self.compute(pipe, "argument", argument),
            });
        }
        let guard = guard.map(|guard| self.compute(pipe, "guard", guard));
        let name = self.plan[function].name().to_owned();
        let result = self.plan.column(name, data_type.clone());
        self.facts.define(result, Facts::of_type(data_type, true));
        pipe.operations.push(Operation::Exit(Exit::pack(Some(TileOp::Call { function, guard, arguments, result }))));
        Ok(Expr::Column(result))
    }
}
