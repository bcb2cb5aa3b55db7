//! From the tokens of a statement to a [`crate::Command`].
//!
//! DataFusion's planner does the binding proper. Around it, [`survey`] reads the syntax tree to open the tables and
//! files that it names, [`names`] makes names match in any letter case, and [`prepare`] rewrites what the planner
//! would refuse or plan badly.

mod calls;
mod changes;
mod names;
mod planner;
mod predicates;
mod prepare;
mod reports;
mod statements;
mod survey;
mod using;

use std::collections::HashMap;

use datafusion::common::DataFusionError;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::planner::{ParserOptions, PlannerContext, SqlToRel};
use datafusion::sql::sqlparser::ast::{self, Ident, ObjectName};
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Location, Span, Token, TokenWithSpan};
use itertools::Itertools;
pub(crate) use planner::FieldPlanner;
use tenrel_plan::{Error, Result};

use self::names::Spellings;
use self::survey::Opened;
use crate::errors::{Misuse, causes};
use crate::limits::{past_limit, too_deep};
use crate::script::parser;
use crate::{Callee, Catalog, Evaluation, Frontend, Name, Query, Relation, Script, Statement, semantics, translate};

/// Views defined on views.
const MAX_VIEW_DEPTH: usize = 64;

/// What tells a name in `FROM` from the others: its place or, since the parser gives a quoted path none, its text.
type Mention = (Location, Option<String>);

fn mention(name: &Ident) -> Mention {
    (name.span.start, (name.quote_style == Some('\'')).then(|| name.value.clone()))
}

pub(crate) struct Binder<'a> {
    frontend: &'a Frontend,
    catalog: &'a dyn Catalog,
    statement: Statement<'a>,
    /// The views whose definitions this statement is inside, in lower case.
    views: Vec<String>,
    /// By the name that the planner asks for. A failure counts only then, as the name may be that of a CTE.
    relations: HashMap<String, Result<Opened>>,
    /// For each place in `FROM` that reads a file or a report: its name among `relations`, and its default alias.
    files: HashMap<Mention, (String, String)>,
    /// By the name of the function that scores the rows of each.
    evaluations: HashMap<String, Evaluation>,
    spellings: Spellings,
    /// The name, the number of arguments and the place of each call.
    calls: Vec<(String, usize, Span)>,
    /// The tables read, counting those of a view or a CTE at each use.
    table_count: usize,
}

impl<'a> Binder<'a> {
    pub(crate) fn new(frontend: &'a Frontend, catalog: &'a dyn Catalog, statement: Statement<'a>) -> Self {
        let (views, relations, files, evaluations, spellings, calls) = Default::default();
        Self { frontend, catalog, statement, views, relations, files, evaluations, spellings, calls, table_count: 0 }
    }

    fn parse(&self, tokens: Vec<TokenWithSpan>) -> Result<ast::Statement> {
        let mut parser = parser(tokens);
        let parsed = parser.parse_statement().and_then(|parsed| expect_end(&parser).map(|()| parsed));
        parsed.map_err(|error| self.statement.syntax_error(error))
    }

    /// A query of our own writing.
    fn template(&self, text: &str) -> Result<Box<ast::Query>> {
        let script = Script::new(text)?;
        let tokens = script.statements().flat_map(|statement| statement.tokens);
        let unplaced = tokens.map(|token| TokenWithSpan::wrap(token.token.clone()));
        parser(unplaced.collect()).parse_query().map_err(Error::internal)
    }

    /// Parses one of the statements that `sqlparser` knows, and opens what it reads.
    fn read(&mut self, tokens: &[TokenWithSpan]) -> Result<ast::Statement> {
        let as_typed = self.parse(tokens.to_vec())?;
        self.survey(&as_typed)?;
        self.spellings.fold(tokens).map_or(Ok(as_typed), |folded| self.parse(folded))
    }

    fn planner(&self) -> SqlToRel<'_, Self> {
        SqlToRel::new_with_options(self, ParserOptions::from(&self.frontend.state.config_options().sql_parser))
    }

    fn plan(&mut self, mut query: Box<ast::Query>, context: &mut PlannerContext) -> Result<LogicalPlan> {
        self.prepare(&mut query)?;
        self.spell_out_using(&mut query)?;
        let plan = self.planner().sql_statement_to_plan_with_context(ast::Statement::Query(query), context);
        plan.map_err(|error| self.locate(&error))
    }

    /// A plan that is not analyzed yet.
    fn plan_named(&mut self, query: Box<ast::Query>) -> Result<Query> {
        let top = names::first_select(&query).map(|select| select.select_token.0.span.start);
        let plan = self.plan(query, &mut PlannerContext::new())?;
        Ok(Query { names: self.spellings.of_columns(plan.schema(), top), plan })
    }

    fn analyze(&self, query: Query) -> Result<Query> {
        let plan = semantics::analyze(query.plan, self.frontend.state.config_options());
        Ok(Query { plan: plan.map_err(|error| self.locate(&error))?, ..query })
    }

    fn query(&mut self, query: Box<ast::Query>) -> Result<Query> {
        let query = self.plan_named(query)?;
        self.analyze(query)
    }

    /// The plan of the query in `CREATE VIEW`.
    fn view_query(&mut self, view: ast::CreateView) -> Result<Query> {
        let mut query = self.plan_named(view.query)?;
        if view.columns.len() > query.names.len() {
            return Err(Error::invalid(format!(
                "the view names more columns than the {} of its query",
                query.names.len()
            )));
        }
        for (name, column) in query.names.iter_mut().zip(&view.columns) {
            *name = self.statement.name(&column.name).text;
        }
        Ok(query)
    }

    /// Binds a view afresh, and counts its tables.
    fn open_view(&mut self, name: &str, definition: &str) -> Result<(Query, usize)> {
        let key = name.to_ascii_lowercase();
        if self.views.contains(&key) {
            return Err(Error::invalid(format!("view `{name}` is defined by itself")));
        }
        if self.views.len() >= MAX_VIEW_DEPTH {
            return Err(past_limit(MAX_VIEW_DEPTH, "views defined on one another"));
        }
        let script = Script::new(definition)?;
        let statement = script.statements().next().ok_or_else(|| Error::internal("an empty view"))?;
        let mut inner = Binder::new(self.frontend, self.catalog, statement);
        inner.views = self.views.iter().cloned().chain([key]).collect();
        let query = inner.read(statement.tokens).and_then(|parsed| match parsed {
            ast::Statement::CreateView(view) => inner.view_query(view),
            _ => Err(Error::internal("a view that is not one")),
        });
        query.map(|query| (query, inner.table_count)).map_err(|error| {
            let message = if error.message.contains("view") {
                error.message
            } else {
                format!("{} in view `{name}`", error.message)
            };
            Error { message, span: None, ..error }
        })
    }

    fn function(&self, name: &str) -> Result<Option<Callee>> {
        match self.evaluations.get(name) {
            Some(evaluation) => Ok(Some(Callee::Tensor(evaluation.scorer.clone()))),
            None => self.catalog.function(name),
        }
    }

    fn relation(&self, name: &str) -> Result<Relation> {
        self.catalog.relation(name)?.ok_or_else(|| self.unknown_table(name))
    }

    fn unknown_table(&self, name: &str) -> Error {
        let error = Error::invalid(format!("unknown table `{name}`"));
        if name.contains('.') && std::path::Path::new(name).exists() {
            return error.with_help(format!("to read the file, write '{name}'"));
        }
        if self.catalog.function_names().iter().any(|known| known.eq_ignore_ascii_case(name)) {
            return error
                .with_help(format!("`{name}` is called like a function; see DESCRIBE MODEL or DESCRIBE FUNCTION"));
        }
        error.suggesting(name, self.catalog.relation_names().iter().map(String::as_str))
    }

    /// The name of something in the catalog.
    fn name(&self, name: &ObjectName) -> Result<Name> {
        match &name.0[..] {
            [ast::ObjectNamePart::Identifier(ident)] => Ok(self.statement.name(ident)),
            _ => {
                let error = Error::unsupported(format!("schemas are not supported, so `{name}` cannot be a name"));
                Err(self.statement.place(error, ast::Spanned::span(name)))
            }
        }
    }

    /// Translates an error of the planner, and finds its place in the text.
    fn locate(&self, error: &DataFusionError) -> Error {
        if let DataFusionError::SQL(cause, _) = error.find_root()
            && **cause == ParserError::RecursionLimitExceeded
        {
            return too_deep();
        }
        let mut translated = translate(error);
        let quoted = translated.message.split(['`', '\'']).nth(1).map(str::to_ascii_lowercase).unwrap_or_default();
        if translated.message.starts_with("invalid function") {
            let known = self.catalog.function_names();
            let known = known.iter().map(String::as_str).chain(self.frontend.function_names());
            translated = Error::invalid(format!("unknown function `{quoted}`")).suggesting(&quoted, known);
        }
        let misuse = causes(error).find_map(|cause| cause.downcast_ref::<Misuse>());
        let callee = misuse.map_or(&quoted, |misuse| &misuse.callee);
        let calls = || {
            self.calls
                .iter()
                .filter(|(name, ..)| name == callee && (misuse.is_some() || translated.message.contains("function")))
        };
        let call = calls().find(|(_, count, _)| misuse.is_some_and(|misuse| misuse.arguments == *count));
        let diagnosed = || {
            let span = error.diagnostic()?.span?;
            Some(Span::new(
                Location::new(span.start.line, span.start.column),
                Location::new(span.end.line, span.end.column),
            ))
        };
        let span = match misuse {
            Some(_) => call.or_else(|| calls().next()).map(|call| call.2).or_else(|| self.only_token(callee)),
            None => diagnosed().or_else(|| calls().next().map(|call| call.2)).or_else(|| self.first_word(&quoted)),
        };
        self.statement.place(translated, span.unwrap_or(Span::empty()))
    }

    fn only_token(&self, text: &str) -> Option<Span> {
        self.statement.tokens.iter().filter(|token| token.token.to_string() == text).exactly_one().ok().map(|t| t.span)
    }

    /// The first mention of the last part of a name.
    fn first_word(&self, name: &str) -> Option<Span> {
        let name = name.rsplit('.').next()?;
        let is_name =
            |token: &&TokenWithSpan| matches!(&token.token, Token::Word(w) if w.value.eq_ignore_ascii_case(name));
        self.statement.tokens.iter().find(is_name).map(|token| token.span)
    }
}

fn expect_end(parser: &Parser) -> Result<(), ParserError> {
    match parser.peek_token() {
        TokenWithSpan { token: Token::EOF, .. } => Ok(()),
        other => parser.expected("the end of the statement", other),
    }
}

/// An identifier that the planner takes letter for letter.
fn exact(name: impl Into<String>, span: Span) -> Ident {
    Ident::with_quote_and_span('"', span, name)
}
