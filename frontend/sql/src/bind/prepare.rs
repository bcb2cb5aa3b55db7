//! Rewrites of the syntax tree, just before it is planned.

use std::collections::HashSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    self, AccessExpr, BinaryOperator, CastKind, DataType, ExactNumberInfo, Expr, ObjectName, Select, SelectItem,
    SetExpr, TableAlias, TableFactor, Value, VisitMut, VisitorMut,
};
use datafusion::sql::sqlparser::tokenizer::Span;
use itertools::Itertools;
use tenrel_plan::{Error, Result};

use super::names::unnested;
use super::predicates::{lift_concatenation, regroup};
use super::reports::EVALUATE;
use super::survey::{flow, outcome};
use super::{Binder, exact, mention};
use crate::semantics::Label;

/// A longer chain of an associative operator becomes a balanced tree, as the planner is very slow on a deep one.
const MAX_UNBALANCED: usize = 16;

impl Binder<'_> {
    pub(super) fn prepare(&mut self, tree: &mut impl VisitMut) -> Result<()> {
        outcome(tree.visit(self))
    }

    fn is_aggregate(&self, call: &ast::Function) -> bool {
        self.frontend.state.aggregate_functions().contains_key(&call.name.to_string().to_ascii_lowercase())
    }

    /// Names each item by its text, and makes the names distinct, as the planner needs them to be.
    fn name_items(&mut self, select: &mut Select) {
        let place = select.select_token.0.span.start;
        let is_bare_star =
            |item: &SelectItem| matches!(item, SelectItem::Wildcard(options) if options.to_string().is_empty());
        let has_star = select.projection.iter().any(is_bare_star);
        // An alias clashes with any column of its name, but columns of two tables may share one.
        let (mut aliases, mut columns) = (HashSet::new(), HashSet::<(Option<String>, String)>::new());
        for (index, item) in select.projection.iter_mut().enumerate() {
            let (expr, name, label, taken) = match item {
                SelectItem::UnnamedExpr(expr) if let Some(parts) = column_parts(expr) => {
                    let normal = |ident: &ast::Ident| self.spellings.inner(&ident.value);
                    let (name, table) =
                        (normal(&parts[parts.len() - 1]), parts.len().checked_sub(2).map(|i| normal(&parts[i])));
                    let repeats =
                        columns.iter().any(|(t, n)| *n == name && (t.is_none() || table.is_none() || *t == table));
                    let taken = repeats || has_star || aliases.contains(&name);
                    // With no FROM it is an outer query's column, which the planner would name otherwise.
                    if !taken && !select.from.is_empty() {
                        columns.insert((table, name));
                        continue;
                    }
                    let label = self.spellings.outer(&name).to_string();
                    (expr, name, label, taken)
                }
                SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } => {
                    let Some(label) = self.spellings.label(place, index).cloned() else { continue };
                    let name = self.spellings.inner(&label);
                    let taken = aliases.contains(&name) || columns.iter().any(|(_, column)| *column == name);
                    (expr, name, label, taken)
                }
                _ => continue,
            };
            let name = if taken { format!("{name}:{index}") } else { name };
            aliases.insert(name.clone());
            self.spellings.invent(name.clone(), label);
            *item = SelectItem::ExprWithAlias { expr: take(expr), alias: exact(name, Span::empty()) };
        }
    }
}

fn column_parts(expr: &Expr) -> Option<&[ast::Ident]> {
    match unnested(expr) {
        Expr::Identifier(ident) => Some(std::slice::from_ref(ident)),
        Expr::CompoundIdentifier(parts) => Some(parts),
        _ => None,
    }
}

impl VisitorMut for Binder<'_> {
    type Break = Error;

    fn pre_visit_query(&mut self, query: &mut ast::Query) -> ControlFlow<Error> {
        match &mut *query.body {
            SetExpr::Values(values) => prefer_floats(values),
            body => balance_unions(body),
        }
        if let (Some(fetch), None) = (&query.fetch, &query.limit_clause)
            && !fetch.percent
            && !fetch.with_ties
        {
            let limit = query
                .fetch
                .take()
                .and_then(|fetch| fetch.quantity)
                .unwrap_or(Expr::value(Value::Number("1".into(), false)));
            query.limit_clause =
                Some(ast::LimitClause::LimitOffset { limit: Some(limit), offset: None, limit_by: vec![] });
        }
        ControlFlow::Continue(())
    }

    /// With `DISTINCT`, the planner finds a sort key among the items only by its alias.
    fn post_visit_query(&mut self, query: &mut ast::Query) -> ControlFlow<Error> {
        if let (SetExpr::Select(select), Some(order)) = (&*query.body, &mut query.order_by)
            && let (Some(ast::Distinct::Distinct), ast::OrderByKind::Expressions(keys)) =
                (&select.distinct, &mut order.kind)
        {
            for key in keys.iter_mut().filter(|key| !matches!(key.expr, Expr::Value(_) | Expr::Identifier(_))) {
                let alias = select.projection.iter().find_map(|item| match item {
                    SelectItem::ExprWithAlias { expr, alias } if unnested(expr) == unnested(&key.expr) => Some(alias),
                    _ => None,
                });
                if let Some(alias) = alias {
                    key.expr = Expr::Identifier(alias.clone());
                }
            }
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Error> {
        if select.flavor == ast::SelectFlavor::FromFirstNoSelect {
            select.projection = vec![SelectItem::Wildcard(Default::default())];
        }
        select.from.iter_mut().for_each(spell_out_semi_joins);
        self.name_items(select);
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<Error> {
        if let TableFactor::Table { name, alias, args, .. } = factor
            && let [ast::ObjectNamePart::Identifier(ident)] = &name.0[..]
            && let Some((key, default_alias)) = self.files.get(&mention(ident))
        {
            alias.get_or_insert_with(|| alias_of(default_alias));
            (*name, *args) = (ObjectName::from(vec![exact(key, ident.span)]), None);
        }
        if let TableFactor::Table { name, alias, args: Some(args), .. } = factor
            && let [ast::ObjectNamePart::Identifier(ident)] = &name.0[..]
            && ident.value.eq_ignore_ascii_case(EVALUATE)
        {
            alias.get_or_insert_with(|| alias_of(EVALUATE));
            return flow(self.prepare_evaluation(ident, &mut args.args));
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        regroup(expr);
        lift_concatenation(expr);
        match expr {
            Expr::InSubquery { expr: row, subquery, negated } if let Expr::Tuple(values) = &**row => {
                match self.row_in_subquery(values, subquery, *negated) {
                    Ok(test) => *expr = test,
                    Err(error) => return ControlFlow::Break(error),
                }
                label_by_text(expr);
            }
            // The planner names a subquery by its column alone.
            Expr::Subquery(_) | Expr::Exists { .. } | Expr::InSubquery { .. } => label_by_text(expr),
            Expr::AnyOp { right, .. } | Expr::AllOp { right, .. } => {
                unlabel(right);
                label_by_text(expr);
            }
            // Text and NULL are cast to write a constant, as `VALUES` may do in each of its rows.
            Expr::Cast { expr: operand, .. } if matches!(&**operand, Expr::Value(v) if !matches!(v.value, Value::Number(..))) =>
                {}
            Expr::Cast { kind, data_type, .. } => {
                let attempt = if matches!(kind, CastKind::TryCast | CastKind::SafeCast) { "?" } else { "" };
                let text = format!("{data_type}{attempt}");
                label(expr, &text);
            }
            Expr::Function(call) if call.over.is_some() || self.is_aggregate(call) => {
                let _ = ast::visit_expressions_mut(call, |inner| {
                    if let Expr::Nested(condition) = inner
                        && is_condition(condition)
                    {
                        *inner = take(condition);
                        label(inner, "()");
                    }
                    ControlFlow::<()>::Continue(())
                });
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        use BinaryOperator::*;
        match expr {
            Expr::BinaryOp { op: And | Or | StringConcat | BitwiseAnd | BitwiseOr, .. } => balance(expr),
            Expr::Function(call) => return flow(self.prepare_call(call)),
            Expr::CompoundFieldAccess { root, access_chain } => quote_fields(root, access_chain),
            Expr::Value(value) => match &value.value {
                Value::Number(digits, _) if is_double(digits) => *expr = double(digits.replace('_', "")),
                Value::Placeholder(name) => {
                    let error = Error::unsupported(format!(
                        "`{name}` has no value: a view or a default cannot have parameters"
                    ));
                    return ControlFlow::Break(self.statement.place(error, value.span));
                }
                _ => {}
            },
            _ => {}
        }
        ControlFlow::Continue(())
    }
}

/// The planner takes `.name` only as a part of a column's name. After anything else, it takes `.'name'`.
fn quote_fields(root: &Expr, chain: &mut [AccessExpr]) {
    let mut is_name = matches!(root, Expr::Identifier(_));
    for access in chain {
        match access {
            AccessExpr::Dot(Expr::Identifier(_)) if is_name => {}
            AccessExpr::Dot(Expr::Identifier(name)) => {
                let quoted = Value::SingleQuotedString(name.value.clone()).with_span(name.span);
                *access = AccessExpr::Dot(Expr::Value(quoted));
            }
            _ => is_name = false,
        }
    }
}

fn is_condition(expr: &Expr) -> bool {
    use BinaryOperator::*;
    match expr {
        Expr::BinaryOp { op, .. } => !matches!(op, Plus | Minus | Multiply | Divide | Modulo),
        Expr::UnaryOp { op, .. } => *op == ast::UnaryOperator::Not,
        _ => false,
    }
}

fn label(expr: &mut Expr, text: &str) {
    *expr = call(&Label::function_name(text), vec![take(expr)]);
}

fn label_by_text(expr: &mut Expr) {
    let mut hasher = DefaultHasher::new();
    expr.to_string().hash(&mut hasher);
    label(expr, &format!("{:x}", hasher.finish()));
}

fn unlabel(expr: &mut Expr) {
    if let Expr::Function(ast::Function { name, args: ast::FunctionArguments::List(list), .. }) = expr
        && name.0[0].as_ident().is_some_and(|name| Label::function(&name.value).is_some())
        && let [ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(inner @ Expr::Subquery(_)))] = &mut list.args[..]
    {
        *expr = take(inner);
    }
}

pub(super) fn call(name: &str, args: Vec<Expr>) -> Expr {
    let args = args.into_iter().map(|arg| ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(arg))).collect();
    Expr::Function(ast::Function {
        name: vec![exact(name, Span::empty())].into(),
        uses_odbc_syntax: false,
        parameters: ast::FunctionArguments::None,
        args: ast::FunctionArguments::List(ast::FunctionArgumentList {
            duplicate_treatment: None,
            args,
            clauses: vec![],
        }),
        filter: None,
        null_treatment: None,
        over: None,
        within_group: vec![],
    })
}

/// The planner knows `SEMI JOIN` and `ANTI JOIN` only with `LEFT` before them.
fn spell_out_semi_joins(from: &mut ast::TableWithJoins) {
    for join in &mut from.joins {
        match &join.join_operator {
            ast::JoinOperator::Semi(on) => join.join_operator = ast::JoinOperator::LeftSemi(on.clone()),
            ast::JoinOperator::Anti(on) => join.join_operator = ast::JoinOperator::LeftAnti(on.clone()),
            _ => {}
        }
    }
}

/// The planner would refuse a decimal literal as an item of a list of floats.
pub(super) fn decimals_to_doubles(expr: &mut Expr) {
    match expr {
        Expr::Array(list) => list.elem.iter_mut().for_each(decimals_to_doubles),
        Expr::UnaryOp { expr, .. } => decimals_to_doubles(expr),
        Expr::Value(ast::ValueWithSpan { value: Value::Number(digits, _), .. }) if digits.contains('.') => {
            *expr = double(digits.replace('_', ""));
        }
        _ => {}
    }
}

pub(super) fn alias_of(name: &str) -> TableAlias {
    TableAlias { explicit: true, name: exact(name, Span::empty()), columns: vec![], at: None }
}

pub(super) fn take(expr: &mut Expr) -> Expr {
    std::mem::replace(expr, Expr::value(Value::Null))
}

/// A number with an exponent, or with more digits than a decimal holds.
fn is_double(number: &str) -> bool {
    number.contains(['e', 'E']) || number.trim_start_matches('0').chars().filter(char::is_ascii_digit).count() > 38
}

fn to_double(expr: Expr) -> Expr {
    let data_type = DataType::Double(ExactNumberInfo::None);
    Expr::Cast { kind: CastKind::Cast, expr: Box::new(expr), data_type, array: false, format: None }
}

fn double(digits: String) -> Expr {
    to_double(Expr::value(Value::SingleQuotedString(digits)))
}

/// The planner fixes the types of `VALUES` at once, and would cast floats to the decimal literals beside them.
fn prefer_floats(values: &mut ast::Values) {
    fn signed(expr: &Expr) -> &Expr {
        if let Expr::UnaryOp { expr, .. } = unnested(expr) { unnested(expr) } else { unnested(expr) }
    }
    fn number(expr: &Expr) -> Option<&str> {
        let Expr::Value(ast::ValueWithSpan { value: Value::Number(digits, _), .. }) = signed(expr) else { return None };
        Some(digits)
    }
    let is_float = |expr: &Expr| match signed(expr) {
        Expr::Cast { data_type, .. } => {
            use DataType::*;
            matches!(data_type, Double(_) | DoublePrecision | Float(_) | Float4 | Float8 | Real)
        }
        _ => number(expr).is_some_and(is_double),
    };
    let cells = values.rows.iter().flat_map(|row| row.content.iter().enumerate());
    let floats: HashSet<_> = cells.filter(|(_, cell)| is_float(cell)).map(|(column, _)| column).collect();
    for (column, cell) in values.rows.iter_mut().flat_map(|row| row.content.iter_mut().enumerate()) {
        if floats.contains(&column) && number(cell).is_some_and(|digits| digits.contains('.') && !is_double(digits)) {
            *cell = to_double(take(cell));
        }
    }
}

/// Keeps the order of the terms, and so the meaning.
fn balance(chain: &mut Expr) {
    let Expr::BinaryOp { op, .. } = chain else { return };
    let op = op.clone();
    let links = std::iter::successors(Some(&*chain), |link| match link {
        Expr::BinaryOp { left, op: same, .. } if *same == op => Some(left),
        _ => None,
    });
    if links.count() <= MAX_UNBALANCED {
        return;
    }
    let (mut terms, mut rest) = (vec![], take(chain));
    loop {
        match rest {
            Expr::BinaryOp { left, op: ref same, right } if *same == op => {
                terms.push(*right);
                rest = *left;
            }
            first => break terms.push(first),
        }
    }
    terms.reverse();
    let join = |left, right| Expr::BinaryOp { left: Box::new(left), op: op.clone(), right: Box::new(right) };
    if let Some(tree) = terms.into_iter().tree_reduce(join) {
        *chain = tree;
    }
}

fn balance_unions(chain: &mut SetExpr) {
    use ast::{SetOperator::Union, SetQuantifier};
    let SetExpr::SetOperation {
        op: Union,
        set_quantifier: kind @ (SetQuantifier::All | SetQuantifier::Distinct | SetQuantifier::None),
        ..
    } = *chain
    else {
        return;
    };
    let links = std::iter::successors(Some(&*chain), |link| match link {
        SetExpr::SetOperation { op: Union, set_quantifier, left, .. } if *set_quantifier == kind => Some(left),
        _ => None,
    });
    if links.count() <= MAX_UNBALANCED {
        return;
    }
    let nothing = SetExpr::Values(ast::Values { explicit_row: false, value_keyword: false, rows: vec![] });
    let (mut terms, mut rest) = (vec![], std::mem::replace(chain, nothing));
    loop {
        match rest {
            SetExpr::SetOperation { op: Union, set_quantifier, left, right } if set_quantifier == kind => {
                terms.push(*right);
                rest = *left;
            }
            first => break terms.push(first),
        }
    }
    let join = |left, right| SetExpr::SetOperation {
        op: Union,
        set_quantifier: kind,
        left: Box::new(left),
        right: Box::new(right),
    };
    if let Some(tree) = terms.into_iter().rev().tree_reduce(join) {
        *chain = tree;
    }
}
