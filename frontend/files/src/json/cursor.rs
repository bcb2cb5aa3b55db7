//! A parser of JSON that builds nothing: its caller says what to do with each value.

use std::borrow::Cow;

use crate::fault::{Cause, Fault, Outcome, excerpt};
use crate::search::find;

const MAX_NESTING: usize = 100;

pub(super) struct Cursor<'a> {
    pub text: &'a str,
    pub at: usize,
    depth: usize,
}

pub(super) enum Token<'a> {
    Null,
    Boolean(&'a str),
    /// Or one of the words that Python writes for NaN and the infinities.
    Number(&'a str),
    String(Cow<'a, str>),
    /// Of which nothing is read yet.
    Array,
    Object,
}

impl<'a> Cursor<'a> {
    pub fn new(text: &'a str, at: usize) -> Self {
        Self { text, at, depth: 0 }
    }

    /// Moves to the next byte that is not white space.
    #[inline]
    pub fn peek(&mut self) -> Option<u8> {
        loop {
            match self.text.as_bytes().get(self.at) {
                Some(b' ' | b'\n' | b'\r' | b'\t') => self.at += 1,
                byte => return byte.copied(),
            }
        }
    }

    #[inline]
    pub fn eat(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.at += usize::from(found);
        found
    }

    #[cold]
    pub fn expected(&self, what: &str) -> Box<Fault> {
        let rest = &self.text[self.at..];
        let Some(next) = rest.chars().next() else {
            return Fault::at(self.text.trim_end().len(), format!("expected {what}, but the JSON ends"))
                .because(Cause::Ended);
        };
        let word = rest.split(|c: char| !c.is_alphanumeric()).next().filter(|word| !word.is_empty());
        let found = excerpt(word.unwrap_or(&rest[..next.len_utf8()]));
        let fault = Fault::at(self.at, format!("expected {what} in JSON, but found {found}"));
        match next {
            '/' | '#' => fault.help("JSON has no comments"),
            '\'' => fault.help("JSON puts strings in double quotes"),
            '`' => fault.help("remove the code fence"),
            ']' | '}' if self.text[..self.at].trim_end().ends_with(',') => {
                fault.help("remove the comma after the last item")
            }
            _ => fault,
        }
    }

    #[inline]
    pub fn token(&mut self) -> Outcome<Token<'a>> {
        Ok(match self.peek() {
            Some(b'"') => Token::String(self.string()?),
            Some(b'[') => Token::Array,
            Some(b'{') => Token::Object,
            Some(b'-') if self.word("-Infinity") => Token::Number("-Infinity"),
            Some(b'-' | b'0'..=b'9') => Token::Number(self.number()?),
            _ if self.word("null") => Token::Null,
            _ if self.word("true") => Token::Boolean("true"),
            _ if self.word("false") => Token::Boolean("false"),
            _ if self.word("NaN") => Token::Number("NaN"),
            _ if self.word("Infinity") => Token::Number("Infinity"),
            _ => return Err(self.expected("a value")),
        })
    }

    #[inline]
    fn word(&mut self, word: &str) -> bool {
        let found = self.text.as_bytes()[self.at..].starts_with(word.as_bytes());
        self.at += if found { word.len() } else { 0 };
        found
    }

    #[inline]
    fn number(&mut self) -> Outcome<&'a str> {
        let start = self.at;
        self.word("-");
        if !self.word("0") {
            self.digits()?;
        }
        if self.word(".") {
            self.digits()?;
        }
        if self.word("e") || self.word("E") {
            let _ = self.word("+") || self.word("-");
            self.digits()?;
        }
        match self.text.as_bytes().get(self.at) {
            Some(b'0'..=b'9') => Err(Fault::at(start, "a number in JSON cannot start with 0").help("put it in quotes")),
            Some(b'-') => Err(self.expected("the end of a number")),
            _ => Ok(&self.text[start..self.at]),
        }
    }

    #[inline]
    fn digits(&mut self) -> Outcome<()> {
        let count = self.text.as_bytes()[self.at..].iter().take_while(|byte| byte.is_ascii_digit()).count();
        self.at += count;
        if count > 0 { Ok(()) } else { Err(self.expected("a digit")) }
    }

    #[inline]
    fn string(&mut self) -> Outcome<Cow<'a, str>> {
        let (open, bytes) = (self.at, self.text.as_bytes());
        let end = find(bytes, open + 1, b'"', b'\\', b' ');
        if bytes.get(end) != Some(&b'"') {
            return self.escaped_string(end).map(Cow::Owned);
        }
        self.at = end + 1;
        Ok(self.text[open + 1..end].into())
    }

    fn escaped_string(&mut self, mut end: usize) -> Outcome<String> {
        let (open, bytes) = (self.at, self.text.as_bytes());
        while bytes.get(end) == Some(&b'\\') {
            end = find(bytes, (end + 2).min(bytes.len()), b'"', b'\\', b' ');
        }
        match bytes.get(end) {
            Some(b'"') => self.at = end + 1,
            Some(b'\n' | b'\r') => return Err(Fault::at(open, "a string in JSON is not closed on its line")),
            Some(_) => return Err(Fault::at(end, "a control character in a JSON string must be escaped")),
            None => return Err(Fault::at(open, "a string in JSON is never closed").because(Cause::Ended)),
        }
        serde_json::from_str(&self.text[open..self.at]).map_err(|error| {
            let fault = Fault::at(open + error.column().saturating_sub(1), "a string in JSON has an invalid escape");
            fault.help("a backslash is written as \\\\, and a surrogate needs its partner")
        })
    }

    /// Reads the array at the cursor. `item` must read one value.
    #[inline]
    pub fn items(&mut self, item: impl FnMut(&mut Self) -> Outcome<()>) -> Outcome<()> {
        self.sequence(b']', "',' or ']'", item)
    }

    /// Reads the object at the cursor. `member` must read one value.
    #[inline]
    pub fn members(&mut self, mut member: impl FnMut(&mut Self, &str) -> Outcome<()>) -> Outcome<()> {
        self.sequence(b'}', "',' or '}'", |cursor| {
            if cursor.peek() != Some(b'"') {
                return Err(cursor.expected("a key in quotes"));
            }
            let key = cursor.string()?;
            if cursor.eat(b':') { member(cursor, &key) } else { Err(cursor.expected("':'")) }
        })
    }

    #[inline]
    fn sequence(&mut self, close: u8, next: &str, mut each: impl FnMut(&mut Self) -> Outcome<()>) -> Outcome<()> {
        if self.depth == MAX_NESTING {
            let message = format!("the JSON passes the limit of {MAX_NESTING} levels of nesting");
            return Err(Fault::at(self.at, message).because(Cause::Limit));
        }
        (self.at, self.depth) = (self.at + 1, self.depth + 1);
        if !self.eat(close) {
            each(self)?;
            while self.eat(b',') {
                each(self)?;
            }
            if !self.eat(close) {
                return Err(self.expected(next));
            }
        }
        self.depth -= 1;
        Ok(())
    }

    pub fn skip(&mut self) -> Outcome<()> {
        match self.token()? {
            Token::Array => self.items(Self::skip),
            Token::Object => self.members(|cursor, _| cursor.skip()),
            _ => Ok(()),
        }
    }
}
