//! The tokens of a `CREATE FUNCTION` statement, and of the body inside it.

use tenrel_plan::{Error, ErrorKind, Result};

use super::ast::{Literal, Span};

#[derive(Clone, Copy, PartialEq)]
pub enum Token<'a> {
    Word(&'a str),
    Number(Literal),
    Quoted(Quoted<'a>),
    Symbol(&'static str),
    End,
}

/// Text between `'`, `"` or `$tag$`.
#[derive(Clone, Copy, PartialEq)]
pub struct Quoted<'a> {
    pub quote: &'a str,
    raw: &'a str,
    start: usize,
}

impl Quoted<'_> {
    pub fn is_dollar(&self) -> bool {
        self.quote.starts_with('$')
    }

    pub fn text(&self) -> String {
        if self.is_dollar() { self.raw.into() } else { self.raw.replace(&self.quote.repeat(2), self.quote) }
    }

    /// Where a byte of [`Self::text`] is in the text around the quotes.
    pub fn locate(&self, offset: usize) -> usize {
        let doubled = if self.is_dollar() { 0 } else { self.text()[..offset].matches(self.quote).count() };
        self.start + offset + doubled
    }
}

/// The longer of two that start alike comes first.
const SYMBOLS: &[&str] = &[
    "...", "**", "//", "==", "!=", "<>", "<=", ">=", "&&", "||", "::", "=>", "+", "-", "*", "/", "%", "@", "<", ">",
    "&", "|", "~", "!", "^", "=", "(", ")", "[", "]", "{", "}", ",", ";", ":", ".",
];

pub fn syntax_error(message: impl Into<String>, span: Span) -> Error {
    Error::new(ErrorKind::Syntax, message).at(span)
}

/// The last token is [`Token::End`].
pub fn tokens(text: &str) -> Result<Vec<(Token<'_>, Span)>> {
    let (mut tokens, mut at) = (Vec::<(Token, Span)>::new(), 0);
    while let Some(first) = text[at..].chars().next() {
        let rest = &text[at..];
        at += if first.is_whitespace() {
            first.len_utf8()
        } else if first == '#' || rest.starts_with("--") {
            rest.find('\n').unwrap_or(rest.len())
        } else if let Some(comment) = rest.strip_prefix("/*") {
            comment.find("*/").ok_or_else(|| syntax_error("the comment is not closed", at..at + 2))? + 4
        } else {
            let (token, length) = token(rest, first, at)?;
            tokens.push((token, at..at + length));
            length
        };
    }
    let end = tokens.last().map_or(0, |(_, span)| span.end);
    tokens.push((Token::End, end..end));
    Ok(tokens)
}

/// The token that `rest` starts with, and its length.
fn token(rest: &str, first: char, at: usize) -> Result<(Token<'_>, usize)> {
    if rest.strip_prefix('.').unwrap_or(rest).starts_with(|c: char| c.is_ascii_digit()) {
        return number(rest, at);
    }
    match first {
        '\'' | '"' => quoted(rest, &rest[..1], at),
        '$' if rest[1 + word_length(&rest[1..])..].starts_with('$') => {
            quoted(rest, &rest[..word_length(&rest[1..]) + 2], at)
        }
        _ if first.is_alphabetic() || first == '_' => Ok((Token::Word(&rest[..word_length(rest)]), word_length(rest))),
        _ => match SYMBOLS.iter().find(|symbol| rest.starts_with(**symbol)) {
            Some(symbol) => Ok((Token::Symbol(symbol), symbol.len())),
            None => Err(syntax_error(format!("unexpected character `{first}`"), at..at + first.len_utf8())),
        },
    }
}

fn word_length(text: &str) -> usize {
    text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len())
}

fn number(rest: &str, at: usize) -> Result<(Token<'_>, usize)> {
    // Letters are taken along, so that `2x` is one mistake rather than two tokens.
    let mut length = word_length(rest);
    if rest[length..].starts_with('.') {
        length += 1 + word_length(&rest[length + 1..]);
    }
    if rest[..length].ends_with(['e', 'E']) && rest[length..].starts_with(['+', '-']) {
        length += 1 + word_length(&rest[length + 1..]);
    }
    let digits = rest[..length].replace('_', "");
    let literal = match (digits.parse(), digits.parse(), digits.parse()) {
        (Ok(integer), ..) => Literal::Integer(integer),
        (_, Ok(double), Ok(single)) if f64::is_finite(double) => Literal::Float { double, single },
        (_, Ok(_), _) => {
            return Err(
                Error::new(ErrorKind::Overflow, "overflow: the number does not fit a DOUBLE").at(at..at + length)
            );
        }
        _ => return Err(syntax_error(format!("`{}` is not a number", &rest[..length]), at..at + length)),
    };
    Ok((Token::Number(literal), length))
}

fn quoted<'a>(rest: &'a str, quote: &'a str, at: usize) -> Result<(Token<'a>, usize)> {
    let mut end = quote.len();
    loop {
        end += rest[end..].find(quote).ok_or_else(|| syntax_error("the quote is not closed", at..at + quote.len()))?;
        // As in SQL, a doubled quote stands for itself.
        if quote.starts_with('$') || !rest[end + 1..].starts_with(quote) {
            let quoted = Quoted { quote, raw: &rest[quote.len()..end], start: at + quote.len() };
            return Ok((Token::Quoted(quoted), end + quote.len()));
        }
        end += 2;
    }
}
