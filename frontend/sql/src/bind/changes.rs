//! Statements that create or change tables and views. Each is planned as a query for the rows concerned.

use std::sync::Arc;

use arrow::datatypes::{Field, Schema};
use datafusion::common::{Constraint, DFSchema, ScalarValue};
use datafusion::logical_expr::{DdlStatement, Expr, LogicalPlan, Projection, Values, cast, lit};
use datafusion::sql::planner::PlannerContext;
use datafusion::sql::sqlparser::ast::{self, Ident, ObjectName, SelectItem, SetExpr, TableFactor, TableWithJoins};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Span, Token, TokenWithSpan};
use itertools::Itertools;
use tenrel_plan::{Error, Result};

use super::names::distinct;
use super::prepare::{alias_of, take};
use super::statements::existing;
use super::survey::Opened;
use super::{Binder, exact};
use crate::semantics::convert;
use crate::{Change, Command, Layout, Name, Query, Relation, Script, stored_type};

/// The name of the changed table among the relations. No table is found by it, since those are in lower case.
const TARGET: &str = "Target";

fn refuse(present: bool, clause: &str) -> Result<()> {
    if present { Err(Error::unsupported(format!("{clause} is not supported"))) } else { Ok(()) }
}

fn columns_of(plan: &LogicalPlan) -> Vec<Expr> {
    plan.schema().columns().into_iter().map(Expr::Column).collect()
}

fn is_default(expr: &ast::Expr) -> bool {
    matches!(expr, ast::Expr::Identifier(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case("default"))
}

impl Binder<'_> {
    /// Computes `values` from the rows of `plan`, as the columns of `schema`. Values beyond those keep their types.
    fn conform(&self, plan: LogicalPlan, values: Vec<Expr>, schema: &Schema) -> Result<Query> {
        // The casts are chosen by the types that analysis settles, so they come after it.
        let project = |plan: LogicalPlan, values: Vec<Expr>| {
            let values = values.into_iter().enumerate().map(|(index, value)| value.alias(format!("#{index}")));
            Projection::try_new(values.collect(), Arc::new(plan)).map(LogicalPlan::Projection)
        };
        let plan = project(plan, values).map_err(|error| self.locate(&error))?;
        let Query { plan, .. } = self.analyze(Query { plan, names: vec![] })?;
        let cast = columns_of(&plan).into_iter().enumerate().map(|(index, column)| match schema.fields().get(index) {
            Some(field) => convert(column, field.data_type(), plan.schema()).map_err(|error| {
                let error = self.locate(&error);
                Error { message: format!("{} for column `{}`", error.message, field.name()), ..error }
            }),
            None => Ok(column),
        });
        let cast: Vec<_> = cast.try_collect()?;
        let names = (0..cast.len()).map(|index| schema.fields().get(index).map_or("row", |field| field.name()).into());
        Ok(Query { names: names.collect(), plan: project(plan, cast).map_err(|error| self.locate(&error))? })
    }

    pub(super) fn create_table(&mut self, mut table: ast::CreateTable) -> Result<Command> {
        let (name, existing) = (self.name(&table.name)?, existing(table.or_replace, table.if_not_exists));
        let is_temporary = std::mem::take(&mut table.temporary);
        let query = table.query.take().map(|query| self.query(query)).transpose()?;
        let layout = match &query {
            Some(Query { plan, names }) if table.columns.is_empty() => {
                let columns = distinct(names.iter().cloned()).into_iter().zip(plan.schema().fields());
                let fields =
                    columns.map(|(name, field)| Field::new(name, stored_type(field.data_type()), true)).collect_vec();
                Layout { schema: Schema::new(fields).into(), statement: None, keys: vec![] }
            }
            _ => self.declared_layout(table)?,
        };
        let (declared, given) = (layout.schema.fields().len(), query.as_ref().map(|query| query.names.len()));
        if declared == 0 {
            return Err(Error::invalid("a table needs at least one column").at(name.span));
        }
        if let Some(given) = given.filter(|&given| given != declared) {
            return Err(
                Error::invalid(format!("the table has {declared} columns, but the query has {given}")).at(name.span)
            );
        }
        let rows = query.map(|Query { plan, .. }| self.conform(plan.clone(), columns_of(&plan), &layout.schema));
        Ok(Command::CreateTable { name, existing, is_temporary, rows: rows.transpose()?, layout })
    }

    fn declared_layout(&mut self, mut table: ast::CreateTable) -> Result<Layout> {
        let names = table.columns.iter().map(|column| self.statement.name(&column.name).text).collect_vec();
        self.prepare(&mut table)?;
        let plan = self.planner().sql_statement_to_plan(ast::Statement::CreateTable(table));
        let LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(declared)) = plan.map_err(|error| self.locate(&error))?
        else {
            return Err(Error::unsupported("this kind of table is not supported"));
        };
        let (mut keys, mut required) = (vec![], vec![]);
        for constraint in declared.constraints.iter() {
            let (Constraint::PrimaryKey(columns) | Constraint::Unique(columns)) = constraint;
            keys.push(columns.clone());
            required.extend(columns.iter().filter(|_| matches!(constraint, Constraint::PrimaryKey(_))));
        }
        let mut fields = vec![];
        for (index, (field, name)) in declared.input.schema().fields().iter().zip(names).enumerate() {
            fields.push(Field::new(
                name,
                stored_type(field.data_type()),
                field.is_nullable() && !required.contains(&&index),
            ));
        }
        let statement =
            (!declared.column_defaults.is_empty()).then(|| self.statement.text(self.statement.span()).into());
        let layout = Layout { schema: Schema::new(fields).into(), statement, keys };
        self.defaults(&layout).map(|_| layout)
    }

    /// The value of each column that an `INSERT` leaves out.
    fn defaults(&self, layout: &Layout) -> Result<Vec<Expr>> {
        let mut defaults = vec![lit(ScalarValue::Null); layout.schema.fields().len()];
        let script = Script::new(layout.statement.as_deref().unwrap_or_default())?;
        let Some(statement) = script.statements().next() else { return Ok(defaults) };
        let mut inner = Binder::new(self.frontend, self.catalog, statement);
        // It may stand after EXPLAIN.
        let start = statement
            .tokens
            .iter()
            .position(|token| matches!(&token.token, Token::Word(word) if word.keyword == Keyword::CREATE));
        let ast::Statement::CreateTable(table) = inner.parse(statement.tokens[start.unwrap_or(0)..].into())? else {
            return Err(Error::internal("a table that is not one"));
        };
        for (column, default) in table.columns.into_iter().zip(&mut defaults) {
            for option in column.options {
                let ast::ColumnOption::Default(mut value) = option.option else { continue };
                let planned = inner.prepare(&mut value).and_then(|()| {
                    let planned = inner.planner().sql_to_expr(value, &DFSchema::empty(), &mut PlannerContext::new());
                    planned.map_err(|error| inner.locate(&error))
                });
                let message = |error: &Error| format!("{} in the default of `{}`", error.message, column.name.value);
                *default = planned.map_err(|error| Error { message: message(&error), span: None, ..error })?;
            }
        }
        Ok(defaults)
    }

    pub(super) fn create_view(&mut self, view: ast::CreateView) -> Result<Command> {
        refuse(view.materialized, "CREATE MATERIALIZED VIEW")?;
        let (name, existing) = (self.name(&view.name)?, existing(view.or_replace, view.if_not_exists));
        let is_temporary = view.temporary;
        let query = self.view_query(view)?;
        self.analyze(query)?;
        let statement: Arc<str> = self.statement.text(self.statement.span()).into();
        // Bound as the view that it will be, it finds whether it has come to read itself.
        self.open_view(&name.text, &statement).map_err(|error| error.at(name.span.clone()))?;
        Ok(Command::CreateView { name, existing, is_temporary, statement })
    }

    pub(super) fn create_index(&mut self, index: &ast::CreateIndex) -> Result<Command> {
        if index.unique {
            let error = Error::unsupported("CREATE UNIQUE INDEX is not supported");
            return Err(error.with_help("declare the columns UNIQUE in CREATE TABLE"));
        }
        let (_, layout, _) = self.target(&index.table_name)?;
        for key in &index.columns {
            if let ast::Expr::Identifier(column) = &key.column.expr {
                self.assigned(&layout, [&ObjectName::from(vec![column.clone()])].into_iter())?;
            }
        }
        Ok(Command::CreateIndex)
    }

    /// The table that a statement changes. Its rows, with their ids, become the relation `target`.
    fn target(&mut self, name: &ObjectName) -> Result<(Name, Arc<Layout>, String)> {
        let name = self.name(name)?;
        match self.relation(&name.text).map_err(|error| error.at(name.span.clone()))? {
            Relation::View(_) => {
                Err(Error::invalid(format!("`{}` is a view, and cannot be changed", name.text)).at(name.span))
            }
            Relation::Table { layout, identified_rows, .. } => {
                let id = identified_rows.schema().field(layout.schema.fields().len()).name().clone();
                self.relations.insert(TARGET.into(), Ok(Opened::Table(identified_rows)));
                Ok((name, layout, id))
            }
        }
    }

    /// The positions of the columns that a statement assigns.
    fn assigned<'n>(&self, layout: &Layout, columns: impl Iterator<Item = &'n ObjectName>) -> Result<Vec<usize>> {
        let known = || layout.schema.fields().iter().map(|field| field.name().as_str());
        let mut positions = vec![];
        for column in columns {
            let Name { text, span } = self.name(&ObjectName(column.0[column.0.len() - 1..].into()))?;
            let found =
                known().position(|known| known == text).or_else(|| known().position(|k| k.eq_ignore_ascii_case(&text)));
            match found {
                None => {
                    return Err(Error::invalid(format!("unknown column `{text}`")).suggesting(&text, known()).at(span));
                }
                Some(position) if positions.contains(&position) => {
                    return Err(Error::invalid(format!("column `{text}` is named twice")).at(span));
                }
                Some(position) => positions.push(position),
            }
        }
        Ok(positions)
    }

    pub(super) fn insert(&mut self, insert: ast::Insert) -> Result<Command> {
        refuse(insert.returning.is_some(), "RETURNING")?;
        refuse(insert.on.is_some() || insert.or.is_some() || insert.ignore || insert.replace_into, "ON CONFLICT")?;
        refuse(insert.overwrite || insert.partitioned.is_some(), "INSERT OVERWRITE")?;
        let (ast::TableObject::TableName(name), Some(mut source)) = (&insert.table, insert.source) else {
            return Err(Error::unsupported("INSERT needs a table, and VALUES or a query"));
        };
        let (table, layout, _) = self.target(name)?;
        let (mut positions, defaults) = (self.assigned(&layout, insert.columns.iter())?, self.defaults(&layout)?);
        if positions.is_empty() {
            positions.extend(0..layout.schema.fields().len());
        }
        let wrong_count = |given: usize| {
            let message = format!("INSERT expects {} values a row, but is given {given}", positions.len());
            Err(Error::invalid(message).at(table.span.clone()))
        };
        let plan = match &mut *source.body {
            SetExpr::Values(values) if source.with.is_none() && source.limit_clause.is_none() => {
                if let Some(row) = values.rows.iter().find(|row| row.content.len() != positions.len()) {
                    return wrong_count(row.content.len());
                }
                self.typed_values(values, &layout, &defaults, &positions)?
            }
            _ => self.plan(source, &mut PlannerContext::new())?,
        };
        if plan.schema().fields().len() != positions.len() {
            return wrong_count(plan.schema().fields().len());
        }
        let mut values = defaults;
        for (position, column) in positions.into_iter().zip(columns_of(&plan)) {
            values[position] = column;
        }
        Ok(Command::Change { change: Change::Insert, rows: self.conform(plan, values, &layout.schema)?, table })
    }

    /// `VALUES` in which each value is cast straight to the type of its column, whatever the other rows hold.
    fn typed_values(
        &mut self,
        values: &mut ast::Values,
        layout: &Layout,
        defaults: &[Expr],
        positions: &[usize],
    ) -> Result<LogicalPlan> {
        self.prepare(values)?;
        let (planner, nothing, context) = (self.planner(), DFSchema::empty(), &mut PlannerContext::new());
        let mut cell = |value: &mut ast::Expr, position: usize| {
            let value = match is_default(value) {
                true => defaults[position].clone(),
                false => planner.sql_to_expr(take(value), &nothing, context)?,
            };
            Ok(cast(value, layout.schema.field(position).data_type().clone()))
        };
        let mut rows = vec![];
        for row in &mut values.rows {
            let cells = row.content.iter_mut().zip(positions).map(|(value, &position)| cell(value, position));
            rows.push(cells.try_collect().map_err(|error| self.locate(&error))?);
        }
        let field =
            |&index: &usize| Field::new(format!("column{index}"), layout.schema.field(index).data_type().clone(), true);
        let schema = DFSchema::try_from(Schema::new(positions.iter().map(field).collect_vec()));
        let schema = Arc::new(schema.map_err(|error| self.locate(&error))?);
        Ok(LogicalPlan::Values(Values { schema, values: rows }))
    }

    /// Plans `SELECT items, row id FROM target, others WHERE condition`.
    fn affected(
        &mut self,
        mut from: Vec<TableWithJoins>,
        condition: Option<ast::Expr>,
        items: impl FnOnce(&Self, &Layout, &dyn Fn(&str) -> ast::Expr) -> Result<Vec<ast::Expr>>,
    ) -> Result<(Name, Arc<Layout>, LogicalPlan)> {
        let Some(TableFactor::Table { name, alias, args: None, .. }) = from.first_mut().map(|from| &mut from.relation)
        else {
            return Err(Error::invalid("only a table can be changed"));
        };
        let (table, layout, id) = self.target(name)?;
        let qualifier = alias.get_or_insert_with(|| alias_of(&table.text.to_ascii_lowercase())).name.clone();
        *name = ObjectName::from(vec![exact(TARGET, Span::empty())]);
        let column = |name: &str| {
            ast::Expr::CompoundIdentifier(vec![qualifier.clone(), exact(self.spellings.inner(name), Span::empty())])
        };
        let items = items(self, &layout, &column)?.into_iter().chain([column(&id)]).enumerate();
        let projection = items
            .map(|(index, expr)| SelectItem::ExprWithAlias { expr, alias: Ident::new(format!("#{index}")) })
            .collect();

        let template = [Token::make_keyword("SELECT"), Token::Mul].map(TokenWithSpan::wrap);
        let ast::Statement::Query(mut query) = self.parse(template.into())? else { unreachable!("it is a query") };
        if let SetExpr::Select(select) = &mut *query.body {
            (select.projection, select.from, select.selection) = (projection, from, condition);
        }
        Ok((table, layout, self.plan(query, &mut PlannerContext::new())?))
    }

    pub(super) fn update(&mut self, update: ast::Update) -> Result<Command> {
        refuse(update.returning.is_some() || update.output.is_some(), "RETURNING")?;
        refuse(update.limit.is_some() || update.or.is_some(), "this form of UPDATE")?;
        let mut from = vec![update.table];
        if let Some(ast::UpdateTableFromKind::AfterSet(others) | ast::UpdateTableFromKind::BeforeSet(others)) =
            update.from
        {
            from.extend(others);
        }
        let mut assignments = vec![];
        for assignment in update.assignments {
            match (assignment.target, assignment.value) {
                (ast::AssignmentTarget::ColumnName(column), value) => assignments.push((column, value)),
                (ast::AssignmentTarget::Tuple(columns), ast::Expr::Tuple(values)) if columns.len() == values.len() => {
                    assignments.extend(columns.into_iter().zip(values));
                }
                _ => return Err(Error::invalid("SET needs one value for each column")),
            }
        }
        let mut defaulted = vec![];
        let (table, layout, plan) = self.affected(from, update.selection, |binder, layout, column| {
            let mut values = layout.schema.fields().iter().map(|field| column(field.name())).collect_vec();
            let positions = binder.assigned(layout, assignments.iter().map(|(column, _)| column))?;
            for (position, (_, value)) in positions.into_iter().zip(assignments) {
                if is_default(&value) { defaulted.push(position) } else { values[position] = value }
            }
            Ok(values)
        })?;
        let mut values = columns_of(&plan);
        for position in defaulted {
            values[position] = self.defaults(&layout)?.swap_remove(position);
        }
        Ok(Command::Change { change: Change::Update, rows: self.conform(plan, values, &layout.schema)?, table })
    }

    pub(super) fn delete(&mut self, delete: ast::Delete) -> Result<Command> {
        refuse(delete.returning.is_some() || delete.output.is_some(), "RETURNING")?;
        let (ast::FromTable::WithFromKeyword(mut from) | ast::FromTable::WithoutKeyword(mut from)) = delete.from;
        refuse(delete.limit.is_some() || !delete.tables.is_empty() || from.len() != 1, "this form of DELETE")?;
        from.extend(delete.using.unwrap_or_default());
        self.delete_where(from, delete.selection)
    }

    pub(super) fn truncate(&mut self, truncate: ast::Truncate) -> Result<Command> {
        refuse(truncate.table_names.len() != 1 || truncate.partitions.is_some(), "this form of TRUNCATE")?;
        let name = truncate.table_names[0].name.0.iter().filter_map(|part| part.as_ident());
        let tokens = name.map(|ident| TokenWithSpan::new(Token::make_word(&ident.value, Some('"')), ident.span));
        let from = crate::script::parser(tokens.collect()).parse_table_and_joins();
        self.delete_where(vec![from.map_err(|error| self.statement.syntax_error(error))?], None)
    }

    fn delete_where(&mut self, from: Vec<TableWithJoins>, condition: Option<ast::Expr>) -> Result<Command> {
        let (table, _, plan) = self.affected(from, condition, |_, _, _| Ok(vec![]))?;
        Ok(Command::Change {
            change: Change::Delete,
            rows: self.analyze(Query { plan, names: vec!["row".into()] })?,
            table,
        })
    }
}
