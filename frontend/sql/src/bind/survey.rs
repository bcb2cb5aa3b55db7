//! A first walk over the syntax tree, as it was typed: it enforces limits, notes spellings, and opens relations.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::sql::sqlparser::ast::{
    self, Expr, FunctionArg, FunctionArgExpr, Ident, Select, Spanned, TableAlias, TableFactor, TableWithJoins, Value,
    Visit, Visitor,
};
use itertools::Itertools;
use tenrel_files::Setting;
use tenrel_plan::{Error, Result};

use super::reports::{EVALUATE, REPORTS};
use super::{Binder, mention};
use crate::files::{FileTable, Format, Options};
use crate::limits::{check_tree, past_limit};
use crate::{Name, Query, Relation};

/// Tables in one `FROM`.
const MAX_JOINED: usize = 128;
/// Tables in a statement. A chain of CTEs or views that each read the last twice doubles them at every link.
const MAX_TABLES: usize = 4096;

pub(super) enum Opened {
    Table(Arc<dyn TableProvider>),
    /// With the number of tables that it reads.
    View(Box<Query>, usize),
}

impl Opened {
    pub(super) fn column_names(&self) -> Vec<String> {
        match self {
            Self::Table(table) => table.schema().fields().iter().map(|field| field.name().clone()).collect(),
            Self::View(query, _) => query.names.clone(),
        }
    }
}

/// What `program.relation` is among the relations, where a table may have a dot in its name.
pub(super) fn output_key(name: &str) -> String {
    format!("§{}", name.to_ascii_lowercase())
}

pub(super) fn flow(result: Result<()>) -> ControlFlow<Error> {
    result.map_or_else(ControlFlow::Break, ControlFlow::Continue)
}

pub(super) fn outcome(flow: ControlFlow<Error>) -> Result<()> {
    flow.break_value().map_or(Ok(()), Err)
}

impl Binder<'_> {
    pub(super) fn survey(&mut self, statement: &ast::Statement) -> Result<()> {
        let measured = check_tree(statement);
        measured.map_err(|error| self.statement.place(error, self.statement.tokens[0].span))?;
        outcome(statement.visit(&mut Survey {
            binder: self,
            ctes: HashMap::new(),
            cte_tables: HashMap::new(),
            starts: vec![],
        }))
    }
}

struct Survey<'a, 'b> {
    binder: &'b mut Binder<'a>,
    /// The name of each CTE, by the address of its query.
    ctes: HashMap<*const ast::Query, String>,
    cte_tables: HashMap<String, usize>,
    /// The count of tables when each open query began.
    starts: Vec<usize>,
}

fn joined(from: &TableWithJoins) -> usize {
    let tables = |factor: &TableFactor| match factor {
        TableFactor::NestedJoin { table_with_joins, .. } => joined(table_with_joins),
        _ => 1,
    };
    tables(&from.relation) + from.joins.iter().map(|join| tables(&join.relation)).sum::<usize>()
}

fn column_aliases(alias: &TableAlias) -> Vec<String> {
    alias.columns.iter().map(|column| column.name.value.clone()).collect()
}

impl Visitor for Survey<'_, '_> {
    type Break = Error;

    fn pre_visit_query(&mut self, query: &ast::Query) -> ControlFlow<Error> {
        if let ast::SetExpr::Insert(_) | ast::SetExpr::Update(_) | ast::SetExpr::Delete(_) = &*query.body {
            let error = Error::unsupported("WITH cannot come before INSERT, UPDATE or DELETE");
            return ControlFlow::Break(error.with_help("move it into the statement's own query or subquery"));
        }
        for cte in query.with.iter().flat_map(|with| &with.cte_tables) {
            self.ctes.insert(&raw const *cte.query, cte.alias.name.value.to_ascii_lowercase());
            self.binder.spellings.add_aliases(column_aliases(&cte.alias));
        }
        self.starts.push(self.binder.table_count);
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, query: &ast::Query) -> ControlFlow<Error> {
        let start = self.starts.pop().unwrap_or_default();
        if let Some(name) = self.ctes.remove(&std::ptr::from_ref(query)) {
            self.cte_tables.insert(name, self.binder.table_count - start);
            self.binder.table_count = start;
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &Select) -> ControlFlow<Error> {
        self.binder.spellings.add_select(select);
        let error = match select {
            _ if select.into.is_some() => {
                Error::unsupported("SELECT INTO is not supported").with_help("use CREATE TABLE AS")
            }
            _ if select.from.iter().map(joined).sum::<usize>() > MAX_JOINED => {
                past_limit(MAX_JOINED, "tables in one FROM")
            }
            _ => return ControlFlow::Continue(()),
        };
        ControlFlow::Break(self.binder.statement.place(error, select.select_token.0.span))
    }

    fn pre_visit_table_factor(&mut self, factor: &TableFactor) -> ControlFlow<Error> {
        if let TableFactor::Table { alias: Some(alias), .. }
        | TableFactor::Derived { alias: Some(alias), .. }
        | TableFactor::UNNEST { alias: Some(alias), .. } = factor
        {
            self.binder.spellings.add_aliases(column_aliases(alias));
        }
        // The planner would ignore these, and return rows that were not asked for.
        if let TableFactor::Table { sample: Some(_), .. } | TableFactor::Derived { sample: Some(_), .. } = factor {
            return ControlFlow::Break(Error::unsupported("TABLESAMPLE is not supported"));
        }
        let TableFactor::Table { name, alias, args, .. } = factor else { return ControlFlow::Continue(()) };
        let parts: Vec<_> = name.0.iter().filter_map(ast::ObjectNamePart::as_ident).collect();
        let opened = match (&parts[..], args) {
            ([ident], _) => self.open(ident, args.as_ref().map(|args| &args.args[..]), alias.as_ref()),
            ([program, relation @ .., last], None) => self.binder.open_output(program, relation, last, alias.as_ref()),
            _ => Ok(()),
        };
        flow(opened.map_err(|error| self.binder.statement.place(error, name.span())))
    }
}

impl Survey<'_, '_> {
    fn open(&mut self, ident: &Ident, args: Option<&[FunctionArg]>, alias: Option<&TableAlias>) -> Result<()> {
        let binder = &mut *self.binder;
        let lower = ident.value.to_ascii_lowercase();
        let is_path = ident.quote_style == Some('\'')
            || ident.value.contains(['.', '/'])
                && !self.cte_tables.contains_key(&lower)
                && matches!(binder.catalog.relation(&lower), Ok(None));
        let (key, default_alias) = match (args, Format::of_function(&lower)) {
            (Some(args), Some(format)) => {
                let (patterns, options) = binder.read_arguments(format, args)?;
                binder.open_files(ident, patterns, &options)?
            }
            (Some(args), None) if let Some(&report) = REPORTS.iter().find(|(name, _)| *name == lower) => {
                (binder.open_report(ident, report, args)?, lower.clone())
            }
            (Some(args), None) if lower == EVALUATE => {
                return binder.open_evaluation(ident, args)?.map_or(Ok(()), |table| self.open(&table, None, None));
            }
            (Some(_), None) => (String::new(), lower.clone()),
            (None, _) if is_path => binder.open_files(ident, vec![ident.value.clone()], &Options::default())?,
            (None, _) => {
                if !binder.relations.contains_key(&lower) {
                    let opened = binder.relation(&ident.value).and_then(|relation| match relation {
                        Relation::Table { rows, .. } => Ok(Opened::Table(rows)),
                        Relation::View(definition) => binder
                            .open_view(&ident.value, &definition)
                            .map(|(query, tables)| Opened::View(query.into(), tables)),
                    });
                    binder.relations.insert(lower.clone(), opened);
                }
                (lower.clone(), lower.clone())
            }
        };
        let opened = binder.relations.get(&key).and_then(|opened| opened.as_ref().ok());
        if let Some(opened) = opened {
            binder.spellings.add_table(alias.map_or(&default_alias, |alias| &alias.name.value), &opened.column_names());
        }
        binder.table_count += match (self.cte_tables.get(&lower), opened) {
            (Some(&tables), _) | (None, Some(&Opened::View(_, tables))) => tables.max(1),
            _ => 1,
        };
        if binder.table_count > MAX_TABLES { Err(past_limit(MAX_TABLES, "tables")) } else { Ok(()) }
    }
}

fn constant(expr: &Expr) -> Option<String> {
    match expr {
        Expr::Value(value) => match &value.value {
            Value::Number(..) | Value::Boolean(_) => Some(value.to_string()),
            other => other.clone().into_string(),
        },
        Expr::UnaryOp { op: ast::UnaryOperator::Minus, expr } => Some(format!("-{}", constant(expr)?)),
        _ => None,
    }
}

fn setting(expr: &Expr) -> Option<Setting> {
    match expr {
        Expr::Array(list) => list.elem.iter().map(constant).collect::<Option<_>>().map(Setting::List),
        Expr::Dictionary(pairs) => {
            let pairs = pairs.iter().map(|pair| Some((pair.key.value.clone(), constant(&pair.value)?)));
            pairs.collect::<Option<_>>().map(Setting::Pairs)
        }
        _ => constant(expr).map(Setting::One),
    }
}

impl Binder<'_> {
    /// `instances` are those of the components that the relation is in.
    fn open_output(
        &mut self,
        program: &Ident,
        instances: &[&Ident],
        last: &Ident,
        alias: Option<&TableAlias>,
    ) -> Result<()> {
        let text = instances.iter().chain([&last]).map(|part| &part.value).join(".");
        let (program, relation) = (self.statement.name(program), Name { text, ..self.statement.name(last) });
        let full_name = format!("{}.{}", program.text, relation.text);
        let output = self
            .catalog
            .program_output(&program, &relation)
            .map_err(|error| if Path::new(&full_name).exists() { self.unknown_table(&full_name) } else { error })?;
        let opened = Opened::Table(Arc::new(output));
        self.spellings.add_table(&alias.map_or(last, |alias| &alias.name).value, &opened.column_names());
        self.relations.insert(output_key(&full_name), Ok(opened));
        self.table_count += 1;
        if self.table_count > MAX_TABLES { Err(past_limit(MAX_TABLES, "tables")) } else { Ok(()) }
    }

    /// Returns the name among the relations, and the default alias.
    fn open_files(&mut self, at: &Ident, patterns: Vec<String>, options: &Options) -> Result<(String, String)> {
        let table = FileTable::open(&patterns, options, &self.frontend.state, self.catalog)?;
        let name = Path::new(&patterns[0]).file_name().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
        let alias = name.split('.').next().unwrap_or_default().to_string();
        let mut key = format!("'{}'", patterns[0]);
        if self.relations.contains_key(&key) {
            key = format!("{key} {}", self.files.len());
        }
        self.relations.insert(key.clone(), Ok(Opened::Table(Arc::new(table))));
        self.files.insert(mention(at), (key.clone(), alias.clone()));
        Ok((key, alias))
    }

    /// The arguments of `read_csv('a.csv', delim => ';')` and its like.
    fn read_arguments(&self, format: Format, args: &[FunctionArg]) -> Result<(Vec<String>, Options)> {
        let patterns = match args.first() {
            Some(FunctionArg::Unnamed(FunctionArgExpr::Expr(Expr::Array(list)))) => {
                list.elem.iter().map(constant).collect()
            }
            Some(FunctionArg::Unnamed(FunctionArgExpr::Expr(path))) => constant(path).map(|path| vec![path]),
            _ => None,
        };
        let patterns = patterns.filter(|patterns: &Vec<_>| !patterns.is_empty());
        let patterns =
            patterns.ok_or_else(|| Error::invalid("the first argument must be a path in quotes, or a list of them"))?;
        let mut options = Options::of(format);
        for arg in &args[1..] {
            let named = match arg {
                FunctionArg::Named { name, arg: FunctionArgExpr::Expr(value), .. }
                | FunctionArg::ExprNamed { name: Expr::Identifier(name), arg: FunctionArgExpr::Expr(value), .. } => {
                    Some((name, value))
                }
                FunctionArg::Unnamed(FunctionArgExpr::Expr(Expr::BinaryOp {
                    left,
                    op: ast::BinaryOperator::Eq,
                    right,
                })) => {
                    if let Expr::Identifier(name) = &**left {
                        Some((name, &**right))
                    } else {
                        None
                    }
                }
                _ => None,
            };
            let set = match named.and_then(|(name, value)| Some((name, setting(value)?))) {
                Some((name, value)) => options.set(&name.value, value),
                None => Err(Error::invalid("an option is written as name => constant")),
            };
            set.map_err(|error| self.statement.place(error, arg.span()))?;
        }
        Ok((patterns, options))
    }
}
