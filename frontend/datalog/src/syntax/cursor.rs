//! Stepping through tokens.

use tenrel_plan::{Error, Result};

use super::ast::Name;
use super::lexer::{Class, Token};
use crate::Sources;
use crate::source::Span;

const MAX_NESTING: usize = 1000;

pub struct Parser<'a> {
    sources: &'a Sources,
    /// The last is the end.
    tokens: &'a [Token],
    position: usize,
    pub depth: usize,
}

impl<'a> Parser<'a> {
    pub fn new(sources: &'a Sources, tokens: &'a [Token]) -> Self {
        Self { sources, tokens, position: 0, depth: 0 }
    }

    pub fn ahead(&self, count: usize) -> Token {
        self.tokens[(self.position + count).min(self.tokens.len() - 1)]
    }

    pub fn text_ahead(&self, count: usize) -> &'a str {
        self.sources.text(self.ahead(count).spelling)
    }

    pub fn peek(&self) -> Token {
        self.ahead(0)
    }

    pub fn text(&self) -> &'a str {
        self.text_ahead(0)
    }

    pub fn advance(&mut self) -> Span {
        let span = self.peek().span;
        self.position = (self.position + 1).min(self.tokens.len() - 1);
        span
    }

    /// From `start` to the last token that was taken.
    pub fn since(&self, start: Span) -> Span {
        start.to(self.tokens[self.position.saturating_sub(1)].span)
    }

    pub fn eat(&mut self, text: &str) -> bool {
        let is_next = self.text() == text;
        self.position += usize::from(is_next);
        is_next
    }

    pub fn expect(&mut self, text: &str) -> Result<()> {
        if self.eat(text) { Ok(()) } else { Err(self.expected(&format!("`{text}`"))) }
    }

    pub fn expected(&self, what: &str) -> Error {
        let Token { class, span, .. } = self.peek();
        match (class, self.text()) {
            (Class::End, _) => span.syntax(format!("expected {what}, but the text ends")),
            (Class::OpenString, _) => span.syntax("this string is not closed on its line"),
            (_, quote @ ("'" | "‘" | "’" | "“" | "”")) => {
                span.syntax(format!("expected {what}, not `{quote}`")).with_help("symbols are in plain double quotes")
            }
            (_, text) => span.syntax(format!("expected {what}, not `{}`", &text[..text.floor_char_boundary(60)])),
        }
    }

    /// As [`Self::expected`], but a token on a later line is not the place where something was left out.
    pub fn missing(&self, what: &str) -> Error {
        let mut error = self.expected(what);
        if self.peek().starts_line && self.position > 0 {
            error.span = Some(self.tokens[self.position - 1].span.range());
        }
        error
    }

    pub fn descend(&mut self) -> Result<()> {
        self.depth += 1;
        if self.depth > MAX_NESTING {
            return Err(self.peek().span.limit(format!("this passes the limit of {MAX_NESTING} levels of nesting")));
        }
        Ok(())
    }

    pub fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let depth = self.depth;
        self.descend()?;
        let parsed = parse(self);
        self.depth = depth;
        parsed
    }

    /// One or more.
    pub fn separated<T>(&mut self, separator: &str, mut parse: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![parse(self)?];
        while self.eat(separator) {
            items.push(parse(self)?);
        }
        Ok(items)
    }

    /// Any number, with commas between them.
    pub fn enclosed<T>(
        &mut self,
        [open, close]: [&str; 2],
        parse: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.expect(open)?;
        self.annotations()?;
        let items = if self.text() == close { vec![] } else { self.separated(",", parse)? };
        if self.eat(close) { Ok(items) } else { Err(self.missing(&format!("`,` or `{close}`"))) }
    }

    /// For the bracket that is `start` tokens ahead: how far ahead its partner is, and whether it holds a list.
    pub fn bracket(&self, start: usize) -> (usize, bool) {
        let (mut at, mut depth, mut has_comma) = (start, 0, false);
        loop {
            match self.text_ahead(at) {
                "(" | "[" | "{" => depth += 1,
                ")" | "]" | "}" => depth -= 1,
                "," => has_comma |= depth == 1,
                _ => {}
            }
            if !(1..=MAX_NESTING as isize).contains(&depth) || self.ahead(at).class == Class::End {
                return (at, has_comma);
            }
            at += 1;
        }
    }

    /// Passes over `@[...]` and `@![...]`, which mean nothing here.
    pub fn annotations(&mut self) -> Result<()> {
        while matches!(self.text(), "@" | "@!") && self.text_ahead(1) == "[" {
            self.position += self.bracket(1).0;
            self.expect("]")?;
        }
        Ok(())
    }

    pub fn word(&mut self, what: &str) -> Result<Name> {
        if self.peek().class != Class::Word || self.text() == "_" {
            return Err(self.expected(what));
        }
        Ok(Name { text: self.text().into(), span: self.advance() })
    }

    pub fn qualified(&mut self, what: &str) -> Result<Name> {
        let mut name = self.word(what)?;
        // A dot that starts a line is a misspelled directive.
        while self.text() == "." && !self.peek().starts_line && self.ahead(1).class == Class::Word {
            name.text.extend([".", self.text_ahead(1)]);
            self.advance();
            name.span = name.span.to(self.advance());
        }
        Ok(name)
    }

    pub fn string(&mut self) -> Result<String> {
        let (token, quoted) = (self.peek(), self.text());
        if token.class != Class::String {
            return Err(self.expected("a string"));
        }
        if self.sources.is_damaged(token.spelling) {
            return Err(token.span.syntax("this string is not valid UTF-8").with_help("save the program as UTF-8"));
        }
        let (mut text, mut characters) = (String::new(), quoted[1..quoted.len() - 1].chars());
        while let Some(character) = characters.next() {
            text.push(match (character == '\\').then(|| characters.next()).flatten() {
                None => character,
                Some(plain @ ('"' | '\'' | '\\')) => plain,
                Some('a') => '\x07',
                Some('b') => '\x08',
                Some('f') => '\x0c',
                Some('n') => '\n',
                Some('r') => '\r',
                Some('t') => '\t',
                Some('v') => '\x0b',
                Some('\n') => continue,
                Some('\r') if characters.next() == Some('\n') => continue,
                Some(other) => {
                    let error = token.span.syntax(format!("unknown escape `\\{other}`"));
                    return Err(error.with_help("write a backslash as `\\\\`"));
                }
            });
        }
        self.advance();
        Ok(text)
    }
}
