//! Values as text. A record may be a list of millions of cells, so nothing here recurses.

use tenrel_plan::{Error, ErrorKind, Result};

use super::tables::{MAX_TEXT_BYTES, NIL, too_long};
use super::{Tables, Values, Word};
use crate::declare::{BranchId, Field, TypeId};
use crate::dialect::Kind;

/// How symbols are written, and in JSON also records.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    Bare,
    /// In a record, a symbol is quoted if it would not otherwise be read back.
    Exact,
    Rfc4180,
    JsonLists,
    JsonObjects,
}

/// A value from a file, short enough for a message.
pub fn excerpt(text: &[u8]) -> String {
    const MOST: usize = 60;
    let shown =
        String::from_utf8_lossy(&text[..text.len().min(MOST)]).replace('\t', "\\t").replace(char::is_control, " ");
    format!("'{shown}{}'", if text.len() > MOST { "..." } else { "" })
}

/// A record or a branch whose fields are being read or written.
struct Open<'a, T> {
    branch: Option<BranchId>,
    fields: &'a [Field],
    state: T,
}

fn closer(branch: Option<BranchId>) -> u8 {
    if branch.is_some() { b')' } else { b']' }
}

impl Values {
    /// All of `text` is the value.
    #[inline]
    pub fn parse(&self, text: &[u8], ty: TypeId, tables: &mut Tables) -> Result<Word> {
        match self.types[ty].kind {
            Kind::Symbol => tables.symbol(text),
            Kind::Record | Kind::Branch => self.parse_nested(&mut Cursor { rest: text }, ty, tables).map_err(|error| {
                let message = format!("{} is not of type `{}`: {error}", excerpt(text), self.types[ty].name);
                if error.kind == ErrorKind::Data { Error { message, ..error } } else { error }
            }),
            kind => self.dialect.parse(text, kind),
        }
    }

    fn parse_nested(&self, cursor: &mut Cursor, mut ty: TypeId, tables: &mut Tables) -> Result<Word> {
        // The state is where its fields start in `words`.
        let (mut open, mut words) = (Vec::<Open<usize>>::new(), vec![]);
        loop {
            let stops = [b',', closer(open.last().and_then(|outer| outer.branch))];
            match self.types[ty].kind {
                Kind::Record if cursor.eat(b"nil") => words.push(NIL),
                Kind::Record => {
                    cursor.expect(b'[')?;
                    open.push(Open { branch: None, fields: &self.types[ty].fields, state: words.len() });
                }
                Kind::Branch => {
                    cursor.expect(b'$')?;
                    let name = cursor.until(|byte| !(byte.is_ascii_alphanumeric() || b"_?.".contains(&byte)));
                    let known = str::from_utf8(name).ok().and_then(|name| self.types.branch_names.get(name).copied());
                    let branch = known.filter(|&branch| self.types.branches[branch].ty == ty);
                    let missing = || {
                        Error::new(
                            ErrorKind::Data,
                            format!("`{}` has no branch {}", self.types[ty].name, excerpt(name)),
                        )
                    };
                    let fields = &self.types.branches[branch.ok_or_else(missing)?].fields;
                    if cursor.eat(b"(") {
                        open.push(Open { branch, fields, state: words.len() });
                    } else if fields.is_empty() {
                        words.push(tables.pack(branch, [].into_iter())?);
                    } else {
                        cursor.expect(b'(')?;
                    }
                }
                Kind::Symbol if cursor.eat(b"\"") => words.push(tables.symbol(&cursor.quoted()?)?),
                Kind::Symbol => words.push(tables.symbol(cursor.until(|byte| stops.contains(&byte)))?),
                kind => words.push(self.dialect.parse(cursor.until(|byte| stops.contains(&byte)), kind)?),
            }
            while let Some(full) = open.pop_if(|inner| words.len() - inner.state == inner.fields.len()) {
                cursor.expect(closer(full.branch))?;
                let kinds = full.fields.iter().map(|field| self.types[field.ty].kind);
                let record = tables.pack(full.branch, words.drain(full.state..).zip(kinds))?;
                words.push(record);
            }
            let Some(inner) = open.last() else {
                return if cursor.rest.trim_ascii().is_empty() {
                    Ok(words[0])
                } else {
                    Err(cursor.expected("the end"))
                };
            };
            if words.len() > inner.state {
                cursor.expect(b',')?;
            }
            ty = inner.fields[words.len() - inner.state].ty;
        }
    }

    #[inline]
    pub fn print(&self, word: Word, ty: TypeId, style: Style, tables: &Tables, out: &mut Vec<u8>) -> Result<()> {
        let kind = self.types[ty].kind;
        if kind.is_numeric() {
            self.print_number(word, kind, style, out);
            return Ok(());
        }
        let quote = &b"\""[..usize::from(style == Style::Rfc4180)];
        out.extend_from_slice(quote);
        match kind {
            Kind::Symbol => print_symbol(tables.known_text(word).ok_or_else(|| self.forged(ty))?, style, false, out),
            _ => self.print_nested(word, ty, style, tables, out)?,
        }
        out.extend_from_slice(quote);
        Ok(())
    }

    #[inline]
    fn print_number(&self, word: Word, kind: Kind, style: Style, out: &mut Vec<u8>) {
        match kind.is_float() && style.is_json() && !f64::from_bits(word).is_finite() {
            true => out.extend_from_slice(format!("\"{}\"", f64::from_bits(word)).as_bytes()),
            false => self.dialect.write(word, kind, out),
        }
    }

    fn forged(&self, ty: TypeId) -> Error {
        Error::new(ErrorKind::Data, format!("a value that was cast with `as` is no `{}`", self.types[ty].name))
    }

    fn print_nested(
        &self,
        mut word: Word,
        mut ty: TypeId,
        style: Style,
        tables: &Tables,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        // The state is its own number, its values, and how many of those are written.
        let (mut open, start) = (Vec::<Open<(Word, &[Word], usize)>>::new(), out.len());
        let [record_start, record_end] = if style == Style::JsonObjects { *b"{}" } else { *b"[]" };
        loop {
            match self.types[ty].kind {
                Kind::Record if word == NIL => out.extend_from_slice(if style.is_json() { b"null" } else { b"nil" }),
                kind @ (Kind::Record | Kind::Branch) => {
                    let is_older = open.last().is_none_or(|outer| word < outer.state.0);
                    let (branch, words) = tables.unpack(word).filter(|_| is_older).ok_or_else(|| self.forged(ty))?;
                    let declared = branch.map(|branch| &self.types.branches[branch]);
                    let fields = declared.map_or(&self.types[ty].fields, |declared| &declared.fields);
                    if declared.map_or(kind != Kind::Record, |declared| declared.ty != ty)
                        || fields.len() != words.len()
                    {
                        return Err(self.forged(ty));
                    }
                    match declared {
                        None => out.push(record_start),
                        Some(declared) => {
                            out.extend([b"$", declared.name.as_bytes(), &b"("[..fields.len().min(1)]].concat());
                        }
                    }
                    open.push(Open { branch, fields, state: (word, words, 0) });
                }
                Kind::Symbol => print_symbol(tables.known_text(word).ok_or_else(|| self.forged(ty))?, style, true, out),
                kind => self.print_number(word, kind, style, out),
            }
            if out.len() - start > MAX_TEXT_BYTES {
                return Err(too_long());
            }
            while let Some(done) = open.pop_if(|inner| inner.state.2 == inner.fields.len()) {
                out.extend(done.branch.map_or(Some(record_end), |_| (!done.fields.is_empty()).then_some(b')')));
            }
            let Some(Open { fields, state: (_, words, next), .. }) = open.last_mut() else { return Ok(()) };
            out.extend_from_slice(if *next > 0 { b", " } else { b"" });
            if style == Style::JsonObjects {
                out.extend_from_slice(format!("\"{}\": ", fields[*next].name).as_bytes());
            }
            (word, ty) = (words[*next], fields[*next].ty);
            *next += 1;
        }
    }
}

impl Style {
    pub fn is_json(self) -> bool {
        matches!(self, Self::JsonLists | Self::JsonObjects)
    }
}

fn print_symbol(text: &[u8], style: Style, is_field: bool, out: &mut Vec<u8>) {
    let is_ambiguous =
        || text.iter().any(|byte| b",])\"".contains(byte)) || text.first().is_some_and(u8::is_ascii_whitespace);
    let (quote, specials, escape): (&[u8], &[u8], &[u8]) = match style {
        Style::JsonLists | Style::JsonObjects => {
            return out.extend(serde_json::Value::from(String::from_utf8_lossy(text)).to_string().bytes());
        }
        Style::Exact if is_field && is_ambiguous() => (b"\"", b"\"\\", b"\\"),
        Style::Rfc4180 => (if is_field { b"\"\"" } else { b"" }, b"\"", b"\\\""),
        _ => return out.extend_from_slice(text),
    };
    out.extend_from_slice(quote);
    for byte in text {
        out.extend_from_slice(if specials.contains(byte) { escape } else { b"" });
        out.push(*byte);
    }
    out.extend_from_slice(quote);
}

struct Cursor<'a> {
    rest: &'a [u8],
}

impl<'a> Cursor<'a> {
    /// Passes over spaces in any case.
    fn eat(&mut self, text: &[u8]) -> bool {
        self.rest = self.rest.trim_ascii_start();
        self.rest.strip_prefix(text).map(|rest| self.rest = rest).is_some()
    }

    fn expect(&mut self, sign: u8) -> Result<()> {
        if self.eat(&[sign]) { Ok(()) } else { Err(self.expected(&format!("`{}`", char::from(sign)))) }
    }

    fn expected(&self, what: &str) -> Error {
        let place = if self.rest.is_empty() { "the end".into() } else { excerpt(self.rest) };
        Error::new(ErrorKind::Data, format!("expected {what} at {place}"))
    }

    fn until(&mut self, stops: impl Fn(u8) -> bool) -> &'a [u8] {
        let taken;
        (taken, self.rest) =
            self.rest.split_at(self.rest.iter().position(|&byte| stops(byte)).unwrap_or(self.rest.len()));
        taken
    }

    /// From after the opening quote.
    fn quoted(&mut self) -> Result<Vec<u8>> {
        let mut text = vec![];
        loop {
            text.extend_from_slice(self.until(|byte| byte == b'"' || byte == b'\\'));
            let [b'\\', escaped, rest @ ..] = self.rest else { return self.expect(b'"').map(|()| text) };
            text.push(*escaped);
            self.rest = rest;
        }
    }
}
