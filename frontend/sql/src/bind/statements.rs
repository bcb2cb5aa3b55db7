//! The grammar of our own statements, and the choice among the rest.

use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Span, Token, TokenWithSpan};
use tenrel_files::Setting;
use tenrel_plan::{Error, ErrorKind, Result};

use super::{Binder, expect_end};
use crate::files::Options;
use crate::script::parser;
use crate::{Command, Destination, Examples, Existing, Name, Object, Query, Statement, Training};

const CREATE: [(&str, bool); 2] = [("CREATE", false), ("CREATE OR REPLACE", true)];

/// A cursor over the tokens of a statement.
struct Words<'a> {
    statement: Statement<'a>,
    parser: Parser<'static>,
}

impl<'a> Words<'a> {
    /// Consumes these unquoted words if they all come next.
    fn eat(&mut self, words: &str) -> bool {
        let is_next = |(index, word): (usize, &str)| {
            matches!(&self.parser.peek_nth_token_ref(index).token,
                Token::Word(next) if next.quote_style.is_none() && next.value.eq_ignore_ascii_case(word))
        };
        let found = words.split(' ').enumerate().all(is_next);
        if found {
            words.split(' ').for_each(|_| self.parser.advance_token());
        }
        found
    }

    fn eat_token(&mut self, token: Token) -> bool {
        self.parser.consume_token(&token)
    }

    fn checked<T>(&self, parsed: Result<T, ParserError>) -> Result<T> {
        parsed.map_err(|error| self.statement.syntax_error(error))
    }

    fn expected<T>(&self, what: &str) -> Result<T> {
        self.checked(self.parser.expected(what, self.parser.peek_token()))
    }

    fn expect(&mut self, words: &str) -> Result<()> {
        if self.eat(words) { Ok(()) } else { self.expected(words) }
    }

    fn take(&mut self, what: &str, text_of: impl Fn(Token) -> Option<String>) -> Result<Name> {
        let TokenWithSpan { token, span } = self.parser.peek_token();
        let Some(text) = text_of(token) else { return self.expected(what) };
        self.parser.advance_token();
        Ok(Name { text, span: self.statement.bytes(span) })
    }

    fn name(&mut self) -> Result<Name> {
        self.take("a name", |token| if let Token::Word(word) = token { Some(word.value) } else { None })
    }

    fn path(&mut self) -> Result<Name> {
        self.take("a path in single quotes", |token| {
            if let Token::SingleQuotedString(text) = token { Some(text) } else { None }
        })
    }

    /// The text between dollar quotes.
    fn body(&mut self) -> Result<Name> {
        let text_of = |token| if let Token::DollarQuotedString(body) = token { Some(body.value) } else { None };
        let Name { text, span } = self.take("rules between `$$` and `$$`", text_of)?;
        let quote = (span.len() - text.len()) / 2;
        Ok(Name { text, span: span.start + quote..span.end - quote })
    }

    fn value(&mut self) -> Result<Name> {
        self.take("a value", |token| match token {
            Token::Word(word) => Some(word.value),
            Token::SingleQuotedString(text) | Token::Number(text, _) => Some(text),
            _ => None,
        })
    }

    fn at_end(&self) -> bool {
        self.parser.peek_token_ref().token == Token::EOF
    }

    fn rest(&self) -> &'a [TokenWithSpan] {
        &self.statement.tokens[self.parser.index().min(self.statement.tokens.len())..]
    }

    /// The text from the next token on.
    fn rest_text(&self) -> Name {
        let span = Span::new(self.parser.peek_token_ref().span.start, self.statement.span().end);
        Name { text: self.statement.text(span).into(), span: self.statement.bytes(span) }
    }

    fn end(&self, command: Command) -> Result<Command> {
        self.checked(expect_end(&self.parser)).map(|()| command)
    }

    fn existing(&mut self, replace: bool) -> Existing {
        existing(replace, self.eat("IF NOT EXISTS"))
    }

    /// `(name value, ...)`, in which a name alone means true. The opening bracket is consumed already.
    fn options(&mut self) -> Result<Vec<(Name, Name)>> {
        let mut options = vec![];
        loop {
            let name = self.value()?;
            self.eat_token(Token::Eq);
            let alone = matches!(self.parser.peek_token_ref().token, Token::Comma | Token::RParen);
            let value = if alone { Name { text: "true".into(), ..name.clone() } } else { self.value()? };
            options.push((name, value));
            if self.eat_token(Token::RParen) {
                return Ok(options);
            }
            if !self.eat_token(Token::Comma) {
                return self.expected("`,` or `)`");
            }
        }
    }

    /// Items between commas, up to `close`.
    fn list<T>(&mut self, close: Token, item: impl Fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![];
        while !self.eat_token(close.clone()) {
            items.push(item(self)?);
            if !self.eat_token(Token::Comma) && self.parser.peek_token_ref().token != close {
                return self.expected(&format!("`,` or `{close}`"));
            }
        }
        Ok(items)
    }

    fn signed_value(&mut self) -> Result<Name> {
        let start = self.statement.bytes(self.parser.peek_token_ref().span).start;
        let sign = if self.eat_token(Token::Minus) { "-" } else { "" };
        self.value().map(|value| Name { text: format!("{sign}{}", value.text), span: start..value.span.end })
    }

    /// `(name = value, name = [value, ...], ...)`
    fn training_options(&mut self) -> Result<Vec<(Name, Vec<Name>)>> {
        if !self.eat_token(Token::LParen) {
            return self.expected("options in brackets");
        }
        self.list(Token::RParen, |words| {
            let name = words.name()?;
            if !words.eat_token(Token::Eq) && !words.eat_token(Token::RArrow) {
                return words.expected("`=`");
            }
            let _ = words.parser.peek_nth_token_ref(1).token == Token::LBracket && words.eat("ARRAY");
            let is_list = words.eat_token(Token::LBracket);
            Ok((
                name,
                if is_list { words.list(Token::RBracket, Self::signed_value)? } else { vec![words.signed_value()?] },
            ))
        })
    }
}

pub(super) fn existing(replace: bool, if_not_exists: bool) -> Existing {
    match (replace, if_not_exists) {
        (true, _) => Existing::Replace,
        (false, true) => Existing::Keep,
        (false, false) => Existing::Refuse,
    }
}

impl Binder<'_> {
    pub(crate) fn command(mut self) -> Result<Command> {
        let statement = self.statement;
        statement.check_limits()?;
        let words = &mut Words { statement, parser: parser(statement.tokens.to_vec()) };
        if let Some(command) = self.create_model(words)? {
            return Ok(command);
        }
        for (start, replace) in CREATE {
            if words.eat(&format!("{start} FUNCTION")) {
                let (existing, definition) = (words.existing(replace), words.rest_text());
                return Ok(Command::CreateFunction { name: self.function_name(words.name()?)?, existing, definition });
            }
            if words.eat(&format!("{start} PROGRAM")) {
                let (existing, name) = (words.existing(replace), words.name()?);
                ["LANGUAGE", "datalog", "AS"].into_iter().try_for_each(|word| words.expect(word))?;
                let definition = words.body()?;
                return words.end(Command::CreateProgram { name, existing, definition });
            }
        }
        for object in [Object::Table, Object::View, Object::Model, Object::Function, Object::Program] {
            if words.eat(&format!("DROP {}", object.word())) {
                let (if_exists, mut names) = (words.eat("IF EXISTS"), vec![words.name()?]);
                while words.eat_token(Token::Comma) {
                    names.push(words.name()?);
                }
                return words.end(Command::Drop { object, names, if_exists });
            }
            if words.eat(&format!("SHOW {}s", object.word())) {
                return words.end(Command::List(object));
            }
        }
        for (start, command) in [
            ("BEGIN", Command::Begin),
            ("START TRANSACTION", Command::Begin),
            ("COMMIT", Command::Commit),
            ("END", Command::Commit),
            ("ROLLBACK", Command::Rollback),
            ("ABORT", Command::Rollback),
        ] {
            if words.eat(start) {
                let _ = words.eat("TRANSACTION") || words.eat("WORK");
                return words.end(command);
            }
        }
        if words.eat("SET") {
            let setting = words.name()?;
            if !words.eat_token(Token::Eq) && !words.eat("TO") {
                return words.expected("`=`");
            }
            let value = if words.eat("DEFAULT") { None } else { Some(words.value()?) };
            words.end(Command::Set { setting, value })
        } else if words.eat("RESET") {
            let setting = words.name()?;
            words.end(Command::Set { setting, value: None })
        } else if words.eat("DESCRIBE") || words.eat("DESC") || words.eat("SHOW COLUMNS FROM") {
            self.describe(words)
        } else if words.eat("SHOW") {
            let setting = if words.eat("ALL") { None } else { Some(words.name()?) };
            words.end(Command::Show(setting))
        } else if words.eat("EXPLAIN") {
            self.explain(words)
        } else if words.eat("COPY") {
            self.copy(words)
        } else if words.eat("EXPORT MODEL") {
            let (name, path) = (words.name()?, words.expect("TO").and_then(|()| words.path())?);
            words.end(Command::ExportModel { name, path })
        } else {
            self.standard(statement.tokens)
        }
    }

    fn create_model(&mut self, words: &mut Words) -> Result<Option<Command>> {
        let Some((_, replace)) = CREATE.into_iter().find(|(start, _)| words.eat(&format!("{start} MODEL"))) else {
            return Ok(None);
        };
        let (existing, name) = (words.existing(replace), self.function_name(words.name()?)?);
        if words.eat("FROM") {
            let path = words.path()?;
            return words.end(Command::CreateModel { name, existing, path }).map(Some);
        }
        let has_options = words.eat("OPTIONS");
        let options = if has_options { words.training_options()? } else { vec![] };
        if !words.eat("AS") {
            return words.expected(if has_options { "AS" } else { "FROM or OPTIONS" });
        }
        let unanalyzed = self.query_of(words.rest()).and_then(|query| self.plan_named(query))?;
        let examples = Examples { unanalyzed: unanalyzed.plan.clone(), query: self.analyze(unanalyzed)? };
        Ok(Some(Command::TrainModel { name, existing, training: Box::new(Training { options, examples }) }))
    }

    fn function_name(&self, name: Name) -> Result<Name> {
        self.frontend.check_function_name(&name.text).map_err(|error| error.at(name.span.clone()))?;
        Ok(name)
    }

    fn standard(&mut self, tokens: &[TokenWithSpan]) -> Result<Command> {
        match self.read(tokens)? {
            ast::Statement::Query(query) => self.query(query).map(Command::Query),
            ast::Statement::CreateTable(table) => self.create_table(table),
            ast::Statement::CreateView(view) => self.create_view(view),
            ast::Statement::CreateIndex(index) => self.create_index(&index),
            ast::Statement::Insert(insert) => self.insert(insert),
            ast::Statement::Update(update) => self.update(update),
            ast::Statement::Delete(delete) => self.delete(delete),
            ast::Statement::Truncate(truncate) => self.truncate(truncate),
            other => {
                let text = other.to_string();
                let words = text.split(' ').take(2).take_while(|word| word.chars().all(|c| c.is_ascii_uppercase()));
                let error = Error::unsupported(format!("{} is not supported", words.collect::<Vec<_>>().join(" ")));
                Err(self.statement.place(error, self.statement.tokens[0].span))
            }
        }
    }

    /// All the rows of a query, or of the table or file that the tokens name.
    fn rows_of(&mut self, tokens: &[TokenWithSpan]) -> Result<Query> {
        self.query_of(tokens).and_then(|query| self.query(query))
    }

    fn query_of(&mut self, tokens: &[TokenWithSpan]) -> Result<Box<ast::Query>> {
        // A name has a dot between each two parts.
        let parts: Vec<_> = tokens.iter().filter(|token| !matches!(token.token, Token::Whitespace(_))).collect();
        let is_name = parts.len() % 2 == 1 && parts.iter().skip(1).step_by(2).all(|part| part.token == Token::Period);
        let from = is_name.then(|| TokenWithSpan::wrap(Token::make_keyword("FROM")));
        match self.read(&from.into_iter().chain(tokens.iter().cloned()).collect::<Vec<_>>())? {
            ast::Statement::Query(query) => Ok(query),
            _ => Err(Error::new(ErrorKind::Syntax, "syntax error: expected a table or a query")),
        }
    }

    fn describe(&mut self, words: &mut Words) -> Result<Command> {
        let is_followed = words.parser.peek_nth_token_ref(1).token != Token::EOF;
        for object in [Object::Model, Object::Function] {
            if is_followed && words.eat(object.word()) {
                let name = words.name()?;
                return words.end(Command::DescribeFunction(object, name));
            }
        }
        if matches!(words.parser.peek_nth_token_ref(1).token, Token::Word(_)) && words.eat("PROGRAM") {
            let name = words.name()?;
            return words.end(Command::DescribeProgram(name));
        }
        let _ = is_followed && words.eat("TABLE");
        self.rows_of(words.rest()).map(Command::Describe)
    }

    fn explain(&mut self, words: &mut Words) -> Result<Command> {
        let (mut analyze, mut level) = (words.eat("ANALYZE"), None);
        let starts_query = |token: &Token| match token {
            Token::Word(word) => {
                matches!(word.keyword, Keyword::SELECT | Keyword::WITH | Keyword::VALUES | Keyword::FROM)
            }
            _ => true,
        };
        if !starts_query(&words.parser.peek_nth_token_ref(1).token) && words.eat_token(Token::LParen) {
            for (name, value) in words.options()? {
                match name.text.to_ascii_lowercase().as_str() {
                    "analyze" => analyze = !value.text.eq_ignore_ascii_case("false"),
                    "level" => level = Some(value),
                    _ => {
                        let error = Error::invalid(format!("unknown option `{}`", name.text));
                        return Err(error.with_help("EXPLAIN takes ANALYZE and LEVEL").at(name.span));
                    }
                }
            }
        }
        let command = match self.create_model(words)? {
            Some(command) => command,
            None if words.eat("COPY") => self.copy(words)?,
            None => self.standard(words.rest())?,
        };
        match command {
            Command::TrainModel { name, training, .. } => {
                Ok(Command::ExplainTraining { analyze, level, name, training })
            }
            Command::Query(query)
            | Command::CreateTable { rows: Some(query), .. }
            | Command::Change { rows: query, .. }
            | Command::Copy { rows: query, .. } => Ok(Command::Explain { analyze, level, query }),
            _ => Err(Error::invalid("the statement has no query to explain").at(words.rest_text().span)),
        }
    }

    fn copy(&mut self, words: &mut Words) -> Result<Command> {
        let source = words.rest();
        if words.parser.peek_token_ref().token == Token::LParen {
            let parsed = words.parser.parse_query();
            words.checked(parsed)?;
        } else {
            words.value()?;
            while words.eat_token(Token::Period) {
                words.name()?;
            }
        }
        let source = &source[..source.len() - words.rest().len()];
        if words.eat("FROM") {
            let error = Error::unsupported("COPY FROM is not supported");
            return Err(error.with_help("use INSERT INTO table SELECT * FROM 'file'"));
        }
        words.expect("TO")?;
        let path = words.path()?;
        let mut options = Options::default();
        while !words.at_end() {
            if words.eat("STORED AS") {
                let format = words.value()?;
                options.set("format", Setting::One(format.text)).map_err(|error| error.at(format.span))?;
                continue;
            }
            let _ = words.eat("WITH") || words.eat("OPTIONS");
            if !words.eat_token(Token::LParen) {
                return words.expected("options in brackets");
            }
            for (name, value) in words.options()? {
                let set = options.set(&name.text, Setting::One(value.text));
                set.map_err(|error| error.at(name.span.start..value.span.end))?;
            }
        }
        let destination = Destination::new(&path.text, options).map_err(|error| error.at(path.span))?;
        let rows = self.rows_of(source)?;
        Ok(Command::Copy { rows: Query { names: super::names::distinct(rows.names), ..rows }, destination })
    }
}
