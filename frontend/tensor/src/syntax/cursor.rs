//! Stepping through tokens, and the names and types that signatures and bodies share.

use tenrel_plan::tensor::{Element, TensorType};
use tenrel_plan::{Error, Result};

use super::ast::{Literal, Name, Span};
use super::lexer::{Token, syntax_error, tokens};

const KEYWORDS: &[&str] =
    &["let", "param", "if", "for", "return", "grad", "and", "or", "not", "as", "true", "false", "none"];

const ELEMENTS: &[(&str, Element)] = &[
    ("FLOAT", Element::F32),
    ("REAL", Element::F32),
    ("FLOAT4", Element::F32),
    ("DOUBLE", Element::F64),
    ("FLOAT8", Element::F64),
    ("BIGINT", Element::I64),
    ("INT", Element::I64),
    ("INTEGER", Element::I64),
    ("INT4", Element::I64),
    ("INT8", Element::I64),
    ("BOOLEAN", Element::Bool),
    ("BOOL", Element::Bool),
];

pub struct Cursor<'a> {
    text: &'a str,
    tokens: Vec<(Token<'a>, Span)>,
    position: usize,
}

pub fn element_named(word: &str) -> Option<Element> {
    ELEMENTS.iter().find(|(name, _)| name.eq_ignore_ascii_case(word)).map(|&(_, element)| element)
}

impl<'a> Cursor<'a> {
    pub fn new(text: &'a str) -> Result<Self> {
        Ok(Self { text, tokens: tokens(text)?, position: 0 })
    }

    pub fn peek(&self) -> Token<'a> {
        self.tokens[self.position].0
    }

    pub fn peek_second(&self) -> Token<'a> {
        self.tokens.get(self.position + 1).map_or(Token::End, |(token, _)| *token)
    }

    /// Of the next token.
    pub fn span(&self) -> Span {
        self.tokens[self.position].1.clone()
    }

    /// Where the token before the next one ends.
    pub fn end(&self) -> usize {
        self.tokens[self.position.saturating_sub(1)].1.end
    }

    pub fn advance(&mut self) -> Span {
        let span = self.span();
        self.position = (self.position + 1).min(self.tokens.len() - 1);
        span
    }

    /// Whether the next token is this symbol, or this word in any letter case.
    pub fn sees(&self, text: &str) -> bool {
        matches!(self.peek(), Token::Word(next) | Token::Symbol(next) if next.eq_ignore_ascii_case(text))
    }

    pub fn take(&mut self, text: &str) -> bool {
        let seen = self.sees(text);
        if seen {
            self.advance();
        }
        seen
    }

    pub fn expect(&mut self, text: &str) -> Result<()> {
        if self.take(text) { Ok(()) } else { Err(self.expected(&format!("`{text}`"))) }
    }

    /// After an item of a list: whether `close` ends it, perhaps after a last comma.
    pub fn closes(&mut self, close: &str) -> Result<bool> {
        match (self.take(","), self.take(close)) {
            (false, false) => Err(self.expected(&format!("`,` or `{close}`"))),
            (_, closed) => Ok(closed),
        }
    }

    pub fn expected(&self, what: &str) -> Error {
        let found = match self.peek() {
            Token::End => "the end".into(),
            Token::Quoted(_) => "quoted text".into(),
            _ => format!("`{}`", &self.text[self.span()]),
        };
        let error = syntax_error(format!("expected {what}, found {found}"), self.span());
        match self.peek() {
            Token::Symbol("^") => error.with_help("a power is written `**`"),
            Token::Symbol("=") => error.with_help("compare with `==`, and name a value with `let`"),
            Token::Symbol("//") => error.with_help("`//` divides; a comment starts with `--` or `#`"),
            _ => error,
        }
    }

    /// Any word, or text in double quotes.
    pub fn identifier(&mut self, what: &str) -> Result<Name> {
        let text = match self.peek() {
            Token::Word(word) => word.into(),
            Token::Quoted(quoted) if quoted.quote == "\"" => quoted.text(),
            _ => return Err(self.expected(what)),
        };
        Ok(Name { text, span: self.advance() })
    }

    /// An identifier that the language has no other use for.
    pub fn name(&mut self, what: &str) -> Result<Name> {
        match self.peek() {
            Token::Word(word) if KEYWORDS.iter().any(|keyword| keyword.eq_ignore_ascii_case(word)) => {
                Err(self.expected(what))
            }
            _ => self.identifier(what),
        }
    }

    pub fn element(&mut self) -> Result<Element> {
        let Token::Word(word) = self.peek() else { return Err(self.expected("a type")) };
        let Some(element) = element_named(word) else {
            let error = Error::invalid(format!("`{word}` is not a type of tensor elements")).at(self.span());
            let error = error.with_help("use FLOAT, DOUBLE, BIGINT or BOOLEAN");
            return Err(error.suggesting(word, ELEMENTS.iter().map(|(name, _)| *name)));
        };
        self.advance();
        if word.eq_ignore_ascii_case("DOUBLE") {
            self.take("PRECISION");
        }
        Ok(element)
    }

    /// `FLOAT`, `FLOAT[2, 3]` or `FLOAT[2][3]`
    pub fn tensor_type(&mut self) -> Result<TensorType> {
        let mut ty = TensorType::new(self.element()?, []);
        while self.take("[") {
            loop {
                let Token::Number(Literal::Integer(length @ 1..)) = self.peek() else {
                    return Err(self
                        .expected("the length of an axis")
                        .with_help("each axis has a fixed length, as in FLOAT[3]"));
                };
                self.advance();
                ty.shape.push(usize::try_from(length).unwrap_or(usize::MAX));
                if self.closes("]")? {
                    break;
                }
            }
        }
        Ok(ty)
    }
}
