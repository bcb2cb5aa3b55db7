//! What the shell says on standard error: status lines, and errors with a caret under their cause.

use std::io::{self, IsTerminal, Write};
use std::ops::Range;

use annotate_snippets::{AnnotationKind, Group, Level, Renderer, Snippet};

use crate::shell::output::{colour_is_wanted, printable_lines};
use crate::shell::split::{Position, Statement};

/// Characters of a long line shown on each side of the caret, and under it.
const CONTEXT_CHARACTERS: usize = 60;
/// A message may quote the user's text, which may be huge.
const MAX_MESSAGE_CHARACTERS: usize = 2000;

pub struct Report {
    message: String,
    help: Option<String>,
    /// The bytes of the statement that are at fault, until `within` turns them into a place.
    span: Option<Range<usize>>,
    place: Option<Box<Place>>,
}

struct Place {
    /// `None` for text that was typed, where the excerpt is enough.
    script: Option<String>,
    position: Position,
    /// Part of one line, and the bytes of it to underline.
    excerpt: Option<(String, Range<usize>)>,
}

impl Report {
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), help: None, span: None, place: None }
    }

    pub fn with_help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    pub fn at(self, script: Option<&str>, position: Position) -> Self {
        Self { place: Some(Box::new(Place { script: script.map(Into::into), position, excerpt: None })), ..self }
    }

    /// Places the error in the statement that raised it, unless it already has a place in another.
    pub fn within(self, script: Option<&str>, statement: &Statement) -> Self {
        if self.place.is_some() {
            return self;
        }
        let Some(span) = self.span.clone() else { return self.at(script, statement.start) };
        let text = &statement.text;
        let start = text.floor_char_boundary(span.start);
        let end = text.ceil_char_boundary(span.end).max(start);
        let position = text[..start].chars().fold(statement.start, Position::after);
        let place = Place { script: script.map(Into::into), position, excerpt: Some(excerpt(text, start..end)) };
        Self { place: Some(Box::new(place)), ..self }
    }

    pub fn in_source(self, tenrel_datalog::Place { path, line, text, span }: tenrel_datalog::Place) -> Self {
        let before = text[..span.start].rsplit('\n').next().unwrap_or_default();
        let position = before.chars().fold(Position { line, column: 1 }, Position::after);
        let script = path.map(|path| printable_lines(&path.display().to_string()).into_owned());
        // The excerpt ends with its line, whichever way that does.
        let end = text[span.start..].find(['\r', '\n']).map_or(text.len(), |length| span.start + length);
        let excerpt = Some(excerpt(&text[..end], span));
        Self { place: Some(Box::new(Place { script, position, excerpt })), ..self }
    }

    pub fn print(&self) {
        let mut group = Group::with_title(Level::ERROR.primary_title(presentable(&self.message)));
        if let Some(Place { script, position: Position { line, column }, excerpt }) = self.place.as_deref() {
            if let Some((text, span)) = excerpt {
                let caret = AnnotationKind::Primary.span(span.clone());
                group = group.element(Snippet::source(text).line_start(*line).annotation(caret));
            }
            // Not the snippet's path, whose column would be counted in the excerpt.
            if let Some(script) = script {
                group = group.element(Level::NOTE.with_name("at").message(format!("{script}:{line}:{column}")));
            }
        }
        if let Some(help) = &self.help {
            group = group.element(Level::HELP.message(presentable(help)));
        }
        let renderer =
            if io::stderr().is_terminal() && colour_is_wanted() { Renderer::styled() } else { Renderer::plain() };
        let width = terminal_size::terminal_size_of(io::stderr()).map_or(8 * CONTEXT_CHARACTERS, |(w, _)| w.0.into());
        say(&renderer.term_width(width).render(&[group]));
    }
}

impl From<crate::Error> for Report {
    fn from(error: crate::Error) -> Self {
        Self { help: error.help().map(Into::into), span: error.span(), ..Self::new(error.message()) }
    }
}

/// Writes a line to standard error. If that is closed, there is nobody left to tell.
pub fn say(line: &str) {
    let _ = io::stderr().write_all(format!("{line}\n").as_bytes());
}

fn presentable(message: &str) -> String {
    printable_lines(&without_middle(message, MAX_MESSAGE_CHARACTERS)).into_owned()
}

/// The line of `text` where `span` starts, shortened if it is long, and the part of that which `span` covers.
fn excerpt(text: &str, span: Range<usize>) -> (String, Range<usize>) {
    let line_start = text[..span.start].rfind('\n').map_or(0, |newline| newline + 1);
    let line_end = text[span.start..].find('\n').map_or(text.len(), |newline| span.start + newline);
    let end = span.end.min(line_end);
    let (before, after) = (&text[line_start..span.start], &text[end..line_end]);
    let before = match before.char_indices().nth_back(CONTEXT_CHARACTERS) {
        Some((cut, _)) if cut > 0 => format!("...{}", &before[cut..]),
        _ => before.into(),
    };
    let after = match after.char_indices().nth(CONTEXT_CHARACTERS) {
        Some((cut, _)) => format!("{}...", &after[..cut]),
        None => after.into(),
    };
    let cause = without_middle(&text[span.start..end], CONTEXT_CHARACTERS);
    let [before, cause, after] = [&before, &cause, &after].map(|part| printable_lines(part));
    (format!("{before}{cause}{after}"), before.len()..before.len() + cause.len())
}

fn without_middle(text: &str, max_characters: usize) -> String {
    match (text.char_indices().nth(max_characters / 2), text.char_indices().nth_back(max_characters / 2)) {
        (Some((head, _)), Some((tail, _))) if head < tail => format!("{}...{}", &text[..head], &text[tail..]),
        _ => text.into(),
    }
}
