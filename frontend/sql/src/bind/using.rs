//! `USING` and `NATURAL` joins, written out with `ON`.
//!
//! The planner keeps both columns of such a pair. A bare name reads the left one and `*` shows the one whose table
//! sorts first, even where an outer join has made that NULL.

use std::collections::HashMap;
use std::ops::ControlFlow;

use datafusion::common::Column;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::planner::PlannerContext;
use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, Expr, JoinConstraint, JoinOperator, Query, Select, SelectItem, SetExpr, Spanned, TableFactor,
    TableWithJoins, VisitMut, VisitorMut,
};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Span, Token};
use itertools::Itertools;
use tenrel_plan::{Error, Result};

use super::prepare::{alias_of, call};
use super::survey::{flow, outcome};
use super::{Binder, exact};

/// A column of `FROM`, as `*` lists it.
#[derive(Clone)]
struct Visible {
    name: String,
    value: Expr,
    is_merged: bool,
}

impl Binder<'_> {
    /// `query` is prepared already.
    pub(super) fn spell_out_using(&mut self, query: &mut Query) -> Result<()> {
        let merges =
            |token: &Token| matches!(token, Token::Word(w) if matches!(w.keyword, Keyword::USING | Keyword::NATURAL));
        if !self.statement.tokens.iter().any(|token| merges(&token.token)) {
            return Ok(());
        }
        let (ctes, merged) = Default::default();
        outcome(query.visit(&mut Using { binder: self, scopes: vec![PlannerContext::new()], ctes, merged }))
    }
}

struct Using<'a, 'b> {
    binder: &'a mut Binder<'b>,
    /// The CTEs that each open query can read.
    scopes: Vec<PlannerContext>,
    /// By the address of a CTE's query: its name and columns, and whether it may be recursive.
    ctes: HashMap<*const Query, (ast::TableAlias, bool)>,
    /// By the address of a select that merges columns: those that its `ORDER BY` can see.
    merged: HashMap<*const Select, Vec<Visible>>,
}

/// The constraint of a join, and whether the join keeps unmatched rows of its left and of its right.
fn constraint(operator: &mut JoinOperator) -> Option<(&mut JoinConstraint, [bool; 2])> {
    use JoinOperator::*;
    match operator {
        Join(on) | Inner(on) | CrossJoin(on) | LeftSemi(on) | LeftAnti(on) | RightSemi(on) | RightAnti(on) => {
            Some((on, [false, false]))
        }
        Left(on) | LeftOuter(on) => Some((on, [true, false])),
        Right(on) | RightOuter(on) => Some((on, [false, true])),
        FullOuter(on) => Some((on, [true, true])),
        _ => None,
    }
}

/// For each join in `from` that merges columns, which sides it keeps.
fn merging_joins(from: &mut TableWithJoins, found: &mut Vec<[bool; 2]>) {
    for join in &mut from.joins {
        if let Some((JoinConstraint::Using(_) | JoinConstraint::Natural, keeps)) = constraint(&mut join.join_operator) {
            found.push(keeps);
        }
    }
    for factor in std::iter::once(&mut from.relation).chain(from.joins.iter_mut().map(|join| &mut join.relation)) {
        if let TableFactor::NestedJoin { table_with_joins, .. } = factor {
            merging_joins(table_with_joins, found);
        }
    }
}

impl VisitorMut for Using<'_, '_> {
    type Break = Error;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        self.scopes.push(self.scope());
        if let Some(with) = &query.with {
            self.ctes
                .extend(with.cte_tables.iter().map(|cte| (&raw const *cte.query, (cte.alias.clone(), with.recursive))));
        }
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        self.scopes.pop();
        if let (SetExpr::Select(select), Some(order)) = (&*query.body, &mut query.order_by)
            && let Some(mut visible) = self.merged.remove(&std::ptr::from_ref(&**select))
        {
            let is_alias = |name: &str| {
                select
                    .projection
                    .iter()
                    .any(|item| matches!(item, SelectItem::ExprWithAlias { alias, .. } if alias.value == name))
            };
            visible.retain(|column| !is_alias(&column.name));
            self.replace(order, &visible);
        }
        if let Some((alias, recursive)) = self.ctes.remove(&std::ptr::from_ref(query)) {
            return flow(self.learn(alias, recursive, query));
        }
        ControlFlow::Continue(())
    }

    fn post_visit_select(&mut self, select: &mut Select) -> ControlFlow<Error> {
        flow(self.select(select))
    }
}

impl Using<'_, '_> {
    fn scope(&self) -> PlannerContext {
        self.scopes.last().cloned().unwrap_or_default()
    }

    fn plan(&self, query: Box<Query>) -> Result<LogicalPlan> {
        let plan =
            self.binder.planner().sql_statement_to_plan_with_context(ast::Statement::Query(query), &mut self.scope());
        plan.map_err(|error| self.binder.locate(&error))
    }

    fn learn(&mut self, alias: ast::TableAlias, recursive: bool, query: &Query) -> Result<()> {
        let mut probe = self.binder.template(&format!("WITH c AS (SELECT 1) SELECT * FROM {}", alias.name))?;
        let name = if alias.name.quote_style.is_some() {
            alias.name.value.clone()
        } else {
            alias.name.value.to_ascii_lowercase()
        };
        if let Some(with) = &mut probe.with {
            (with.recursive, with.cte_tables[0].alias, *with.cte_tables[0].query) = (recursive, alias, query.clone());
        }
        // If it cannot be planned, the planner will say why.
        if let (Ok(plan), Some(scope)) = (self.plan(probe), self.scopes.last_mut()) {
            scope.insert_cte(name, plan);
        }
        Ok(())
    }

    fn select(&mut self, select: &mut Select) -> Result<()> {
        let mut joins = vec![];
        select.from.iter_mut().for_each(|from| merging_joins(from, &mut joins));
        if joins.is_empty() {
            return Ok(());
        }
        let has_star = select.projection.iter().any(|item| matches!(item, SelectItem::Wildcard(_)));
        let mut from = select.from.clone();
        let visible: Vec<_> = match from.iter_mut().map(|from| self.joined(from)).flatten_ok().try_collect() {
            Ok(visible) => visible,
            // A table that reads an outer query cannot be planned alone. In these cases the planner is right.
            Err(_) if joins.iter().all(|&[left, right]| !(right || left && has_star)) => return Ok(()),
            Err(error) => return Err(error),
        };
        select.from = from;

        let mut items = vec![];
        for item in std::mem::take(&mut select.projection) {
            match item {
                SelectItem::Wildcard(options) => items.extend(self.star(&visible, options)?),
                SelectItem::UnnamedExpr(Expr::Identifier(name)) if let Some(column) = self.merged(&visible, &name) => {
                    items.push(self.item(column, &visible));
                }
                mut other => {
                    self.replace(&mut other, &visible);
                    items.push(other);
                }
            }
        }
        select.projection = items;
        self.replace(&mut select.selection, &visible);
        self.replace(&mut select.group_by, &visible);
        self.replace(&mut select.having, &visible);
        self.replace(&mut select.qualify, &visible);
        self.replace(&mut select.named_window, &visible);
        self.replace(&mut select.distinct, &visible);
        self.merged.insert(select, visible);
        Ok(())
    }

    fn item(&mut self, column: &Visible, visible: &[Visible]) -> SelectItem {
        if matches!(column.value, Expr::CompoundIdentifier(_)) {
            return SelectItem::UnnamedExpr(column.value.clone());
        }
        // An alias clashes with any column of its name.
        let is_alone = visible.iter().filter(|other| other.name == column.name).count() == 1;
        let name = if is_alone { column.name.clone() } else { format!("{}:merged", column.name) };
        self.binder.spellings.invent(name.clone(), self.binder.spellings.outer(&column.name).into());
        SelectItem::ExprWithAlias { expr: column.value.clone(), alias: exact(name, Span::empty()) }
    }

    fn star(&mut self, visible: &[Visible], options: ast::WildcardAdditionalOptions) -> Result<Vec<SelectItem>> {
        let mut left_out = match &options.opt_exclude {
            Some(ast::ExcludeSelectItem::Single(name)) => vec![name.to_string()],
            Some(ast::ExcludeSelectItem::Multiple(names)) => names.iter().map(ToString::to_string).collect(),
            None => vec![],
        };
        if let Some(except) = &options.opt_except {
            left_out.extend(
                std::iter::once(&except.first_element).chain(&except.additional_elements).map(ToString::to_string),
            );
        }
        if options.opt_ilike.is_some() || options.opt_rename.is_some() || options.opt_replace.is_some() {
            return Err(Error::unsupported(
                "`*` with REPLACE, RENAME or ILIKE is not supported over a join with USING",
            ));
        }
        let left_out = left_out.iter().map(|name| self.binder.spellings.inner(name.trim_matches('"'))).collect_vec();
        if let Some(name) = left_out.iter().find(|&name| visible.iter().all(|column| column.name != *name)) {
            return Err(Error::invalid(format!("unknown column `{name}`")));
        }
        let shown = visible.iter().filter(|column| !left_out.contains(&column.name));
        Ok(shown.map(|column| self.item(column, visible)).collect())
    }

    fn merged<'v>(&self, visible: &'v [Visible], name: &ast::Ident) -> Option<&'v Visible> {
        let name = self.binder.spellings.inner(&name.value);
        visible.iter().filter(|column| column.name == name).exactly_one().ok().filter(|column| column.is_merged)
    }

    /// Replaces the bare names of merged columns, outside subqueries.
    fn replace(&self, tree: &mut impl VisitMut, visible: &[Visible]) {
        struct Replacer<F>(usize, F);
        impl<F: Fn(&ast::Ident) -> Option<Expr>> VisitorMut for Replacer<F> {
            type Break = ();

            fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
                self.0 += 1;
                ControlFlow::Continue(())
            }

            fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
                self.0 -= 1;
                ControlFlow::Continue(())
            }

            fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
                if let (0, Expr::Identifier(name)) = (self.0, &*expr)
                    && let Some(value) = self.1(name)
                {
                    *expr = value;
                }
                ControlFlow::Continue(())
            }
        }
        let _ = tree.visit(&mut Replacer(0, |name: &_| Some(self.merged(visible, name)?.value.clone())));
    }

    fn factor(&mut self, factor: &mut TableFactor) -> Result<Vec<Visible>> {
        match factor {
            TableFactor::NestedJoin { table_with_joins, alias: None } => return self.joined(table_with_joins),
            TableFactor::Derived { alias: alias @ None, subquery, .. } => {
                let start = subquery.span().start;
                *alias = Some(alias_of(&format!("subquery {}:{}", start.line, start.column)));
            }
            _ => {}
        }
        let mut probe = self.binder.template("SELECT * FROM t")?;
        if let SetExpr::Select(select) = &mut *probe.body {
            select.from[0].relation = factor.clone();
        }
        let column = |column: Column| {
            let parts = column.relation.iter().map(|table| table.table()).chain([&*column.name]);
            let mut parts = parts.map(|part| exact(part, Span::empty())).collect_vec();
            let value =
                if parts.len() == 1 { Expr::Identifier(parts.remove(0)) } else { Expr::CompoundIdentifier(parts) };
            Visible { name: column.name, value, is_merged: false }
        };
        Ok(self.plan(probe)?.schema().columns().into_iter().map(column).collect())
    }

    fn joined(&mut self, from: &mut TableWithJoins) -> Result<Vec<Visible>> {
        let mut left = self.factor(&mut from.relation)?;
        for join in &mut from.joins {
            let mut right = self.factor(&mut join.relation)?;
            if let Some((on, keeps)) = constraint(&mut join.join_operator) {
                self.merge(on, keeps, &mut left, &mut right)?;
            }
            match join.join_operator {
                JoinOperator::LeftSemi(_) | JoinOperator::LeftAnti(_) => {}
                JoinOperator::RightSemi(_) | JoinOperator::RightAnti(_) => left = right,
                _ => left.extend(right),
            }
        }
        Ok(left)
    }

    /// Writes the constraint as `ON`. Each merged column takes the place of the left one, and the right one goes.
    fn merge(
        &self,
        on: &mut JoinConstraint,
        keeps: [bool; 2],
        left: &mut [Visible],
        right: &mut Vec<Visible>,
    ) -> Result<()> {
        let names: Vec<_> = match on {
            JoinConstraint::On(condition) => {
                self.replace(condition, &[left, right].concat());
                return Ok(());
            }
            JoinConstraint::None => return Ok(()),
            JoinConstraint::Natural => {
                let common = right.iter().filter(|column| left.iter().any(|other| other.name == column.name));
                common.map(|column| (column.name.clone(), Span::empty())).collect()
            }
            JoinConstraint::Using(names) => {
                let inner = |name| Ok((self.binder.spellings.inner(&self.binder.name(name)?.text), name.span()));
                names.iter().map(inner).collect::<Result<_>>()?
            }
        };
        let mut equalities = vec![];
        for (name, span) in names {
            let find = |columns: &[Visible], side: &str| {
                columns.iter().positions(|column| column.name == name).exactly_one().map_err(|found| {
                    let problem = if found.count() == 0 { "is not in" } else { "is ambiguous in" };
                    let error = Error::invalid(format!("column `{name}` {problem} the {side} side of the join"));
                    let known = columns.iter().map(|column| &*column.name).filter(|&known| known != name);
                    self.binder.statement.place(error.suggesting(&name, known), span)
                })
            };
            let (ours, theirs) = (find(left, "left")?, find(right, "right")?);
            let (a, b) = (left[ours].value.clone(), right.remove(theirs).value);
            let value = match keeps {
                [true, true] => call("coalesce", vec![a.clone(), b.clone()]),
                [false, true] => b.clone(),
                _ => a.clone(),
            };
            left[ours] = Visible { name, value, is_merged: true };
            equalities.push(Expr::BinaryOp { left: Box::new(a), op: BinaryOperator::Eq, right: Box::new(b) });
        }
        let both = |a, b| Expr::BinaryOp { left: Box::new(a), op: BinaryOperator::And, right: Box::new(b) };
        *on = JoinConstraint::On(equalities.into_iter().reduce(both).unwrap_or(Expr::value(ast::Value::Boolean(true))));
        Ok(())
    }
}
