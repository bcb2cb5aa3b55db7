//! Joins and unions.

use arrow::datatypes::DataType;
use datafusion::common::NullEquality;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{self as sql, JoinType};
use tenrel_plan::{Comparison, Expr, ExprId, JoinKind, Literal, Rel, Result, Side};

use super::{Lowering, Relation, Value};
use crate::plans::{key_of, leftward};
use crate::semantics::ordered_conjuncts;

impl<'a> Lowering<'a, '_> {
    pub(super) fn join(&mut self, join: &'a sql::Join) -> Result<Relation> {
        let (mut left, mut right) = (self.input(&join.left)?, self.input(&join.right)?);
        let (mut conjuncts, values) = (self.keys(join, &left, &right)?, [&left.values[..], &right.values].concat());

        let schema = merge_schema(&[&join.left, &join.right]);
        let mut scope = self.scope(&schema, &values);
        let (safe, risky) = join.filter.as_ref().map(ordered_conjuncts).unwrap_or_default();
        let is_key = |condition: &&sql::Expr| key_of(condition, join.left.schema(), join.right.schema()).is_some();
        let (keys, mut rest): (Vec<_>, Vec<_>) = safe.into_iter().chain(risky.iter().copied()).partition(is_key);
        if risky.iter().all(is_key) {
            conjuncts.extend(scope.scalars(rest.drain(..))?);
        }
        conjuncts.extend(scope.scalars(keys)?);
        // A join tests its conjuncts in any order, so those that guard one another go into a filter, or are one.
        let rest = scope.scalars(rest)?;
        let ordered = self.plan.conjunction(&rest)?;
        if !rest.is_empty() && join.join_type != JoinType::Inner {
            let yes = self.plan.literal(Literal::Bool(true), DataType::Boolean)?;
            conjuncts.push(self.plan.condition(Expr::Compare(Comparison::NotDistinct, ordered, yes))?);
        }

        let (join_type, ..) = leftward(join);
        if join_type != join.join_type {
            std::mem::swap(&mut left, &mut right);
        }
        let (kind, values) = match join_type {
            JoinType::Inner => (JoinKind::Inner, values),
            JoinType::Left | JoinType::Right => (JoinKind::Left, values),
            JoinType::Full => (JoinKind::Full, values),
            JoinType::LeftSemi | JoinType::RightSemi => (JoinKind::Semi, left.values),
            JoinType::LeftAnti | JoinType::RightAnti => (JoinKind::Anti, left.values),
            JoinType::LeftMark | JoinType::RightMark => {
                let mark = self.plan.column("mark", DataType::Boolean);
                (JoinKind::Mark(mark), [left.values, vec![Value::Scalar(self.plan.read(mark))]].concat())
            }
        };
        let condition = self.plan.conjunction(&conjuncts)?;
        let mut rel =
            self.plan.rel(Rel::Join { kind, left: left.rel, right: right.rel, condition, build: Side::Right })?;
        if !rest.is_empty() && kind == JoinKind::Inner {
            rel = self.plan.rel(Rel::Filter { input: rel, predicate: ordered })?;
        }
        Ok(Relation { rel, values })
    }

    fn keys(&mut self, join: &sql::Join, left: &Relation, right: &Relation) -> Result<Vec<ExprId>> {
        let comparison = match join.null_equality {
            NullEquality::NullEqualsNothing => Comparison::Equal,
            NullEquality::NullEqualsNull => Comparison::NotDistinct,
        };
        let key = |(a, b): &(sql::Expr, sql::Expr)| {
            let a = self.scope(join.left.schema(), &left.values).compared(a)?;
            let b = self.scope(join.right.schema(), &right.values).compared(b)?;
            self.plan.condition(Expr::Compare(comparison, a, b))
        };
        join.on.iter().map(key).collect()
    }

    pub(super) fn union(&mut self, union: &'a sql::Union) -> Result<Relation> {
        let (fields, mut inputs) = (union.schema.fields(), vec![]);
        for input in &union.inputs {
            let rows = self.input(input)?;
            let (mut scope, mut columns) = (self.scope(input.schema(), &rows.values), vec![]);
            for (field, value) in fields.iter().zip(&rows.values) {
                let value = scope.whole(value.clone())?;
                let value = scope.plan.cast(value, field.data_type().clone())?;
                columns.push(scope.column(field.name(), value));
            }
            inputs.push((scope.map(rows.rel)?, columns));
        }
        let columns: Vec<_> =
            fields.iter().map(|field| self.plan.column(field.name(), field.data_type().clone())).collect();
        let rel = self.plan.rel(Rel::Union { inputs, columns: columns.clone() })?;
        Ok(self.relation(rel, &columns))
    }
}
