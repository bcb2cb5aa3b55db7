//! A text as tokens, cut into statements.

use std::cell::OnceCell;
use std::ops::Range;

use datafusion::sql::sqlparser::ast::Ident;
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Location, Span, Token, TokenWithSpan, Tokenizer};
use tenrel_plan::{Error, ErrorKind, Result};

use crate::Name;
use crate::limits::{MAX_NESTING, too_deep};

pub struct Script<'a> {
    text: &'a str,
    pub(crate) tokens: Vec<TokenWithSpan>,
    line_starts: OnceCell<Vec<usize>>,
}

/// The tokens of one statement, with no white space at either end and no `;`. There is at least one.
#[derive(Clone, Copy)]
pub struct Statement<'a> {
    script: &'a Script<'a>,
    pub(crate) tokens: &'a [TokenWithSpan],
}

pub(crate) fn is_blank(token: &TokenWithSpan) -> bool {
    matches!(token.token, Token::Whitespace(_))
}

impl<'a> Script<'a> {
    pub fn new(text: &'a str) -> Result<Self> {
        let mut script = Self { text, tokens: vec![], line_starts: OnceCell::new() };
        match Tokenizer::new(&GenericDialect, text).tokenize_with_location() {
            Ok(tokens) => script.tokens = tokens,
            Err(error) => {
                let start = script.offset(error.location);
                let end = start + text[start..].chars().next().map_or(0, char::len_utf8);
                return Err(Error::new(ErrorKind::Syntax, crate::errors::tidy(&error.message)).at(start..end));
            }
        }
        Ok(script)
    }

    pub fn statements(&self) -> impl Iterator<Item = Statement<'_>> {
        self.tokens.split(|token| token.token == Token::SemiColon).filter_map(|tokens| {
            let first = tokens.iter().position(|token| !is_blank(token))?;
            let last = tokens.iter().rposition(|token| !is_blank(token))?;
            Some(Statement { script: self, tokens: &tokens[first..=last] })
        })
    }

    pub(crate) fn bytes(&self, span: Span) -> Range<usize> {
        self.offset(span.start)..self.offset(span.end)
    }

    fn offset(&self, location: Location) -> usize {
        let after_newlines = || self.text.match_indices('\n').map(|(newline, _)| newline + 1);
        let starts = self.line_starts.get_or_init(|| std::iter::once(0).chain(after_newlines()).collect());
        let Some(&start) = starts.get((location.line as usize).saturating_sub(1)) else { return self.text.len() };
        let character = self.text[start..].char_indices().nth((location.column as usize).saturating_sub(1));
        character.map_or(self.text.len(), |(offset, _)| start + offset)
    }
}

pub(crate) fn parser(tokens: Vec<TokenWithSpan>) -> Parser<'static> {
    // The parser counts up to three levels for one of ours.
    Parser::new(&GenericDialect).with_recursion_limit(4 * MAX_NESTING).with_tokens_with_locations(tokens)
}

impl<'a> Statement<'a> {
    pub(crate) fn span(&self) -> Span {
        Span::new(self.tokens[0].span.start, self.tokens[self.tokens.len() - 1].span.end)
    }

    pub(crate) fn bytes(&self, span: Span) -> Range<usize> {
        self.script.bytes(span)
    }

    /// Places `error`, unless the syntax tree did not keep the place.
    pub(crate) fn place(&self, error: Error, span: Span) -> Error {
        if span.start.line == 0 { error } else { error.at(self.bytes(span)) }
    }

    pub(crate) fn text(&self, span: Span) -> &'a str {
        &self.script.text[self.bytes(span)]
    }

    fn token_at(&self, start: Location) -> Option<&'a TokenWithSpan> {
        self.tokens.binary_search_by_key(&start, |token| token.span.start).ok().map(|index| &self.tokens[index])
    }

    /// An identifier as the user spelt it, even if it was parsed from tokens in lower case.
    pub(crate) fn name(&self, ident: &Ident) -> Name {
        let text = match self.token_at(ident.span.start) {
            Some(TokenWithSpan { token: Token::Word(word), .. }) => word.value.clone(),
            _ => ident.value.clone(),
        };
        Name { text, span: self.bytes(ident.span) }
    }

    pub(crate) fn syntax_error(&self, error: ParserError) -> Error {
        let message = match error {
            ParserError::RecursionLimitExceeded => return self.place(too_deep(), self.tokens[0].span),
            ParserError::ParserError(message) | ParserError::TokenizerError(message) => message,
        };
        let located = message.rsplit_once(" at Line: ").and_then(|(message, place)| {
            let (line, column) = place.split_once(", Column: ")?;
            Some((message, self.token_at(Location::new(line.parse().ok()?, column.parse().ok()?))?))
        });
        let (message, token) = located.unwrap_or((&message, &self.tokens[self.tokens.len() - 1]));
        let message = match message.strip_prefix("Expected: ").and_then(|rest| rest.rsplit_once(", found")) {
            Some((expected, ": EOF")) => format!("expected {expected}, but the statement ends"),
            Some((expected, _)) => format!("expected {expected}, but found `{}`", self.text(token.span)),
            None => crate::errors::tidy(message),
        };
        let error = self.place(Error::new(ErrorKind::Syntax, format!("syntax error: {message}")), token.span);
        match self.misspelt_keyword(token) {
            Some(keyword) => error.with_help(format!("did you mean `{keyword}`?")),
            None => error,
        }
    }

    /// A misspelt keyword is taken for an alias, so the parser may stop only at the token after it.
    fn misspelt_keyword(&self, stop: &TokenWithSpan) -> Option<&'static str> {
        const KEYWORDS: &str = "SELECT FROM WHERE GROUP ORDER HAVING LIMIT JOIN UNION CREATE INSERT UPDATE DELETE \
                                EXPLAIN DESCRIBE TABLE MODEL FUNCTION PROGRAM VALUES";
        let before = self.tokens.iter().rev().filter(|token| !is_blank(token) && token.span.start <= stop.span.start);
        before.take(2).find_map(|token| match &token.token {
            Token::Word(word) if word.keyword == Keyword::NoKeyword && word.quote_style.is_none() => {
                tenrel_plan::closest(&word.value, KEYWORDS.split_whitespace()).filter(|_| word.value.len() > 3)
            }
            _ => None,
        })
    }
}
