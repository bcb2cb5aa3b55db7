//! The directives of the C preprocessor, and `.include` and `.once`.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use tenrel_plan::Result;

use super::condition;
use super::lexer::{self, Class, Token};
use super::macros::Macros;
use crate::source::Span;
use crate::{Options, Sources};

const MAX_INCLUDE_DEPTH: usize = 64;
const MAX_INCLUDES: usize = 100_000;

struct Preprocessor<'a> {
    sources: &'a mut Sources,
    options: &'a Options<'a>,
    macros: Macros,
    read_once: HashSet<PathBuf>,
    includes: usize,
    output: Vec<Token>,
}

/// An `#if` that is not ended yet.
struct Conditional {
    span: Span,
    is_active: bool,
    /// No later branch can be active.
    is_settled: bool,
    has_else: bool,
}

/// The last token is the end.
pub fn preprocess(sources: &mut Sources, options: &Options) -> Result<Vec<Token>> {
    let (main, mut macros) = (sources.main(), Macros::default());
    let domain_size = format!("RAM_DOMAIN_SIZE={}", options.dialect.bits());
    for definition in [&domain_size].into_iter().chain(options.macros) {
        let (name, value) = definition.split_once('=').unwrap_or((definition, "1"));
        let extent = sources.add(Some("<command line>".into()), &format!("{name} {value}"), false)?;
        macros.define(sources, &lexer::tokens(sources, extent)?, extent)?;
    }
    let mut preprocessor =
        Preprocessor { sources, options, macros, read_once: HashSet::new(), includes: 0, output: vec![] };
    preprocessor.file(main, 0)?;
    let mut tokens = preprocessor.output;
    let end = tokens.last().map_or(main.end, |last| last.span.end);
    tokens.push(Token::new(Class::End, Span { start: end, end }));
    Ok(tokens)
}

impl Preprocessor<'_> {
    fn text(&self, token: &Token) -> &str {
        self.sources.text(token.spelling)
    }

    fn starts_directive(&self, token: &Token) -> bool {
        token.starts_line && self.text(token) == "#"
            || token.class == Class::Directive && matches!(self.text(token), ".include" | ".once")
    }

    fn file(&mut self, extent: Span, depth: usize) -> Result<()> {
        let tokens = lexer::tokens(self.sources, extent)?;
        let path = self.sources.locate(extent.range()).and_then(|place| place.path).map(Path::to_owned);
        let (mut rest, mut open) = (&tokens[..], Vec::<Conditional>::new());
        loop {
            let is_active = open.last().is_none_or(|innermost| innermost.is_active);
            let plain = rest.iter().take_while(|token| !self.starts_directive(token)).count();
            if is_active {
                self.macros.expand(self.sources, &rest[..plain], &mut self.output)?;
            }
            let [first, after @ ..] = &rest[plain..] else { break };
            let length = match self.text(first) {
                "#" => after.iter().take_while(|token| !token.starts_line).count(),
                ".include" => after.len().min(1),
                _ => 0,
            };
            let line;
            (line, rest) = after.split_at(length);
            let span = line.last().map_or(first.span, |last| first.span.to(last.span));
            let (name, operands) = match line {
                _ if first.class == Class::Directive => (self.text(first).to_owned(), line),
                [name, operands @ ..] if name.class != Class::Number => (self.text(name).to_owned(), operands),
                _ => continue,
            };
            match name.as_str() {
                "if" | "ifdef" | "ifndef" | "elif" | "else" | "endif" => {
                    self.branch(&name, operands, span, &mut open)?
                }
                _ if !is_active => {}
                "define" => self.macros.define(self.sources, operands, span)?,
                "undef" => self.macros.undefine(macro_name(self.sources, operands, span)?),
                "include" | ".include" => self.include(operands, span, path.as_deref(), depth)?,
                "pragma" if operands.first().is_none_or(|word| self.text(word) != "once") => {}
                "pragma" | ".once" => {
                    let identity = path.as_ref().and_then(|path| path.canonicalize().ok());
                    if identity.is_some_and(|identity| !self.read_once.insert(identity)) {
                        return Ok(());
                    }
                }
                "error" => return Err(span.invalid(self.sources.text(span))),
                "warning" | "line" => {}
                _ => {
                    return Err(span
                        .syntax(format!("unknown directive `#{name}`"))
                        .with_help("comments start with //"));
                }
            }
        }
        open.pop().map_or(Ok(()), |unended| Err(unended.span.syntax("this condition has no `#endif`")))
    }

    fn branch(&mut self, name: &str, operands: &[Token], span: Span, open: &mut Vec<Conditional>) -> Result<()> {
        if name.starts_with("if") {
            let is_settled = open.last().is_some_and(|outer| !outer.is_active);
            open.push(Conditional { span, is_active: false, is_settled, has_else: false });
        }
        let mut innermost = open.pop().ok_or_else(|| span.syntax(format!("`#{name}` has no `#if` before it")))?;
        innermost.is_active = match name {
            "endif" => return Ok(()),
            _ if innermost.has_else => return Err(span.syntax(format!("`#{name}` comes after `#else`"))),
            _ if innermost.is_settled => false,
            "else" => true,
            "if" | "elif" => condition::holds(self.sources, &mut self.macros, operands, span)?,
            _ => self.macros.is_defined(macro_name(self.sources, operands, span)?) == (name == "ifdef"),
        };
        innermost.is_settled |= innermost.is_active;
        innermost.has_else = name == "else";
        open.push(innermost);
        Ok(())
    }

    fn include(&mut self, operands: &[Token], span: Span, from: Option<&Path>, depth: usize) -> Result<()> {
        let Some(folders) = self.options.include_folders else {
            return Err(span.unsupported("this program cannot include files"));
        };
        self.includes += 1;
        if depth == MAX_INCLUDE_DEPTH || self.includes > MAX_INCLUDES {
            let message = format!("includes pass the limit of {MAX_INCLUDE_DEPTH} deep, or {MAX_INCLUDES} in all");
            return Err(span.limit(message).with_help("a file that includes itself needs `#pragma once`"));
        }
        let mut expanded = vec![];
        self.macros.expand(self.sources, operands, &mut expanded)?;
        let quoted: String = expanded.iter().map(|token| self.text(token)).collect();
        let inside = |open, close| quoted.strip_prefix(open)?.strip_suffix(close);
        let name = inside('"', '"').or_else(|| inside('<', '>'));
        let name = name.ok_or_else(|| span.syntax("expected the name of a file in quotes"))?;
        let beside = from.and_then(Path::parent);
        let folders = beside.into_iter().chain(folders.iter().map(PathBuf::as_path)).chain([Path::new("")]);
        let path = folders.map(|folder| folder.join(name)).find(|path| path.is_file()).ok_or_else(|| {
            span.invalid(format!("cannot find the file '{name}'")).with_help("name its folder with -I")
        })?;
        let extent = self.sources.read(&path).map_err(|error| error.at(span.range()))?;
        self.file(extent, depth + 1)
    }
}

pub fn macro_name<'a>(sources: &'a Sources, operands: &[Token], span: Span) -> Result<&'a str> {
    let name = operands.first().filter(|name| name.class == Class::Word);
    name.map(|name| sources.text(name.spelling)).ok_or_else(|| span.syntax("expected the name of a macro"))
}
