//! Tokens, for the preprocessor and the parser alike. What is wrong with one is said only if the parser meets it.

use tenrel_plan::Result;

use crate::source::{Sources, Span};

pub const DIRECTIVES: [&str; 17] = [
    ".comp",
    ".decl",
    ".functor",
    ".include",
    ".init",
    ".input",
    ".lattice",
    ".limitsize",
    ".number_type",
    ".once",
    ".output",
    ".override",
    ".plan",
    ".pragma",
    ".printsize",
    ".symbol_type",
    ".type",
];
const LONG_SIGNS: [&str; 14] = [":-", "<:", "<=", ">=", "!=", "->", "@!", "##", "==", "&&", "||", "<<", ">>", "..."];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Word,
    Directive,
    Number,
    String,
    OpenString,
    /// Punctuation, and any character that has no other use.
    Sign,
    End,
}

#[derive(Clone, Copy, Debug)]
pub struct Token {
    pub class: Class,
    pub spelling: Span,
    /// Where the user wrote it, or the macro that made it.
    pub span: Span,
    pub starts_line: bool,
    pub follows_space: bool,
    /// It names a macro that was being expanded when it was met.
    pub is_final: bool,
}

impl Token {
    pub fn new(class: Class, spelling: Span) -> Self {
        Self { class, spelling, span: spelling, starts_line: false, follows_space: false, is_final: false }
    }
}

pub fn is_word_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || byte == b'?'
}

pub fn tokens(sources: &Sources, extent: Span) -> Result<Vec<Token>> {
    let text = sources.text(extent);
    let span = |start: usize, end: usize| Span { start: extent.start + start as u32, end: extent.start + end as u32 };
    let (mut tokens, mut at, mut starts_line, mut follows_space) = (vec![], 0, true, false);
    while let Some(first) = text[at..].chars().next() {
        let rest = &text[at..];
        let blank = if first.is_whitespace() || first == '\u{feff}' {
            starts_line |= first == '\n';
            first.len_utf8()
        } else if rest.starts_with("//") {
            line_length(rest)
        } else if let Some(comment) = rest.strip_prefix("/*") {
            4 + comment.find("*/").ok_or_else(|| span(at, at + 2).syntax("this comment is never closed"))?
        } else {
            ["\\\n", "\\\r\n"].into_iter().find(|joint| rest.starts_with(joint)).map_or(0, str::len)
        };
        if blank > 0 {
            (at, follows_space) = (at + blank, true);
            continue;
        }
        let (class, length) = token(rest, at > 0 && is_word_byte(text.as_bytes()[at - 1]));
        tokens.push(Token { starts_line, follows_space, ..Token::new(class, span(at, at + length)) });
        (at, starts_line, follows_space) = (at + length, false, false);
    }
    Ok(tokens)
}

/// As in C, a backslash at the end of a line joins the next one to it.
fn line_length(text: &str) -> usize {
    let is_joined = |end: usize| text[..end].trim_end_matches('\r').ends_with('\\');
    memchr::memchr_iter(b'\n', text.as_bytes()).find(|&end| !is_joined(end)).unwrap_or(text.len())
}

fn token(text: &str, follows_word: bool) -> (Class, usize) {
    let bytes = text.as_bytes();
    let word_end = |start: usize| start + bytes[start..].iter().take_while(|&&byte| is_word_byte(byte)).count();
    match bytes[0] {
        b'0'..=b'9' => (Class::Number, number_length(bytes)),
        b'"' => string(bytes),
        byte if is_word_byte(byte) => (Class::Word, word_end(0)),
        b'.' if DIRECTIVES.contains(&&text[..word_end(1)]) => match bytes.get(word_end(1)) {
            // Otherwise it is the end of a qualified name, such as `graph.input`.
            Some(b' ' | b'\t') => (Class::Directive, word_end(1)),
            None | Some(b'\r' | b'\n' | b'/' | b'"' | b'\\') if !follows_word => (Class::Directive, word_end(1)),
            _ => (Class::Sign, 1),
        },
        _ => {
            let long = LONG_SIGNS.iter().find(|sign| text.starts_with(**sign));
            (Class::Sign, long.map_or(text.ceil_char_boundary(1), |sign| sign.len()))
        }
    }
}

/// Digits with dots between them, or digits in some base with a suffix.
fn number_length(bytes: &[u8]) -> usize {
    let digits =
        |start: usize, radix| bytes[start..].iter().take_while(|&&byte| char::from(byte).is_digit(radix)).count();
    let mut end = match bytes {
        [b'0', b'x', ..] if digits(2, 16) > 0 => 2 + digits(2, 16),
        [b'0', b'b', ..] if digits(2, 2) > 0 => 2 + digits(2, 2),
        _ => digits(0, 10),
    };
    while bytes.get(end) == Some(&b'.') && digits(end + 1, 10) > 0 {
        end += 1 + digits(end + 1, 10);
    }
    end + usize::from(bytes.get(end) == Some(&b'u'))
}

fn string(bytes: &[u8]) -> (Class, usize) {
    let mut at = 1;
    loop {
        match bytes[at..] {
            [b'"', ..] => return (Class::String, at + 1),
            [] | [b'\n', ..] => return (Class::OpenString, at),
            [b'\\', b'\r', b'\n', ..] => at += 3,
            [b'\\', _, ..] => at += 2,
            _ => at += 1,
        }
    }
}

/// The value of digits in base 2, 10 or 16.
pub fn integer(text: &str) -> Option<i128> {
    let (digits, radix) = match text.split_at_checked(2) {
        Some(("0x", digits)) => (digits, 16),
        Some(("0b", digits)) => (digits, 2),
        _ => (text, 10),
    };
    i128::from_str_radix(digits, radix).ok()
}
