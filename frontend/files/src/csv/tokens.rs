//! Splitting delimited text into records and cells.

use std::borrow::Cow;

use memchr::{memchr, memchr2};

use crate::fault::{Cause, Fault, Outcome};
use crate::search::{find, last_line};

#[derive(Clone, Copy, Debug)]
pub(super) struct Dialect {
    pub delimiter: u8,
    pub quote: Option<u8>,
    /// Doubling a quote escapes it in any case.
    pub escape: Option<u8>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Quoting {
    #[default]
    Bare,
    Quoted,
    Escaped,
}

/// A value without its quotes, or without its padding if it has none.
#[derive(Clone, Copy, Default)]
pub(super) struct Cell {
    start: u32,
    end: u32,
    quoting: Quoting,
}

impl Cell {
    pub fn start(self) -> usize {
        self.start as usize
    }

    pub fn is_empty(self) -> bool {
        self.start == self.end
    }

    pub fn is_quoted(self) -> bool {
        self.quoting != Quoting::Bare
    }

    /// With any escapes still in it.
    #[inline]
    pub fn raw(self, text: &str) -> &str {
        &text[self.start as usize..self.end as usize]
    }
}

impl Dialect {
    fn is_padding(&self, byte: u8) -> bool {
        matches!(byte, b' ' | b'\t') && byte != self.delimiter
    }

    /// Appends the cells of the record at `at`, and returns where the next one starts.
    #[inline]
    pub fn record(&self, text: &[u8], mut at: usize, cells: &mut Vec<Cell>) -> Outcome<usize> {
        let pads = |at: usize| text.get(at).is_some_and(|&byte| self.is_padding(byte));
        loop {
            while pads(at) {
                at += 1;
            }
            let (mut start, mut end, mut quoting) = (at, at, Quoting::Bare);
            if self.quote.is_some() && text.get(at).copied() == self.quote {
                (end, quoting) = self.closing(text, start).ok_or_else(|| unclosed(start))?;
                (start, at) = (start + 1, end + 1);
                while pads(at) {
                    at += 1;
                }
            } else {
                loop {
                    end = find(text, end, self.delimiter, b'\r', b'\n' + 1);
                    match text.get(end) {
                        Some(&byte) if byte < b'\n' && byte != self.delimiter => end += 1,
                        _ => break,
                    }
                }
                at = end;
                while end > start && self.is_padding(text[end - 1]) {
                    end -= 1;
                }
            }
            cells.push(Cell { start: start as u32, end: end as u32, quoting });
            match text.get(at) {
                Some(&byte) if byte == self.delimiter => at += 1,
                Some(b'\r') if text.get(at + 1) == Some(&b'\n') => return Ok(at + 2),
                Some(b'\n' | b'\r') => return Ok(at + 1),
                None => return Ok(at),
                Some(_) => return Err(stray_quote(text, start, end)),
            }
        }
    }

    /// The quote that closes the one at `open`.
    fn closing(&self, text: &[u8], open: usize) -> Option<(usize, Quoting)> {
        let (quote, mut at, mut quoting) = (text[open], open + 1, Quoting::Quoted);
        loop {
            at += memchr2(quote, self.escape.unwrap_or(quote), text.get(at..)?)?;
            if text[at] == quote && text.get(at + 1) != Some(&quote) {
                return Some((at, quoting));
            }
            (at, quoting) = (at + 2, Quoting::Escaped);
        }
    }

    /// The end of the last whole record, found by looking at quotes alone.
    pub fn cut(&self, text: &[u8]) -> Option<usize> {
        let (mut at, mut cut) = (0, None);
        loop {
            let open = self.quote.and_then(|quote| Some(at + memchr(quote, &text[at..])?));
            cut = last_line(&text[at..open.unwrap_or(text.len())]).map(|end| at + end).or(cut);
            let Some(open) = open else { return cut };
            let before = text[..open].iter().rfind(|&&byte| !self.is_padding(byte));
            at = 1 + match before {
                Some(&byte) if byte != self.delimiter && byte != b'\n' && byte != b'\r' => open,
                _ if let Some((close, _)) = self.closing(text, open) => close,
                _ => return cut,
            };
        }
    }

    #[inline]
    pub fn value<'a>(&self, cell: Cell, text: &'a str) -> Cow<'a, str> {
        if cell.quoting == Quoting::Escaped { self.unescape(cell.raw(text)).into() } else { cell.raw(text).into() }
    }

    fn unescape(&self, raw: &str) -> String {
        let is_special = |c: &char| [self.quote, self.escape].into_iter().flatten().any(|byte| char::from(byte) == *c);
        let (mut chars, mut value) = (raw.chars().peekable(), String::with_capacity(raw.len()));
        while let Some(c) = chars.next() {
            value.push(if is_special(&c) { chars.next_if(is_special).unwrap_or(c) } else { c });
        }
        value
    }
}

const QUOTE_HELP: &str = "pass quote => '' if quotes are ordinary text in this file";

fn unclosed(open: usize) -> Box<Fault> {
    Fault::at(open, "a quote is never closed").because(Cause::Ended).help(format!("close it, or {QUOTE_HELP}"))
}

fn stray_quote(text: &[u8], start: usize, close: usize) -> Box<Fault> {
    if text[close - 1] == b'\\' {
        return Fault::at(close, "text follows a closing quote").help("pass escape => '\\' if that escapes a quote");
    }
    match last_line(&text[start..close]) {
        Some(_) => unclosed(start).because(Cause::Other),
        None => Fault::at(close, "text follows a closing quote").help(format!("double the quote, or {QUOTE_HELP}")),
    }
}
