//! Finds where statements end, one character at a time, so that each can run the moment its `;` arrives.

use std::mem;
use std::ops::Range;

/// A place in a script. Both count from 1, and columns count characters.
#[derive(Clone, Copy)]
pub struct Position {
    pub line: usize,
    pub column: usize,
}

impl Position {
    pub fn after(self, character: char) -> Self {
        match character {
            '\n' => Self { line: self.line + 1, column: 1 },
            _ => Self { column: self.column + 1, ..self },
        }
    }
}

/// SQL from its first token up to its `;`, or a line that starts with a dot.
pub struct Statement {
    pub text: String,
    /// `text` with a space for each comment.
    pub code: String,
    pub start: Position,
}

#[derive(Clone, Default)]
enum State {
    #[default]
    Code,
    DotCommand,
    LineComment,
    /// `previous` is blank when the last character was part of a `/*` or a `*/`.
    BlockComment {
        depth: usize,
        previous: char,
    },
    /// In a string or a quoted name. `escapes` holds in `E'...'`, where a backslash hides the next character.
    Quoted {
        quote: char,
        escapes: bool,
        hidden: bool,
    },
    /// Just past the end of an `E'...'`, which a second quote continues.
    AfterEscapeString,
    /// Past a `$` at this byte, which may open a `$tag$`.
    DollarTag(usize),
    /// In a string that ends with the same bytes as these.
    DollarQuoted(Range<usize>),
}

pub struct Splitter {
    state: State,
    text: String,
    code: String,
    start: Position,
    next: Position,
    after_carriage_return: bool,
}

impl Splitter {
    pub fn new() -> Self {
        let start = Position { line: 1, column: 1 };
        let (text, code) = Default::default();
        Self { state: State::Code, text, code, start, next: start, after_carriage_return: false }
    }

    /// A splitter that has been given `text`, for asking what is left open at its end.
    pub fn after(text: &str) -> Self {
        let mut splitter = Self::new();
        text.chars().for_each(|character| drop(splitter.push(character)));
        splitter
    }

    /// Where the next character will be.
    pub fn position(&self) -> Position {
        self.next
    }

    /// The bytes of the statement that has not ended yet.
    pub fn pending_bytes(&self) -> usize {
        self.text.len()
    }

    /// Whether some SQL still waits for its `;`.
    pub fn is_unfinished(&self) -> bool {
        match self.state {
            State::DotCommand => false,
            State::BlockComment { .. } => true,
            _ => !self.code.is_empty(),
        }
    }

    pub fn is_in_string(&self) -> bool {
        matches!(self.state, State::Quoted { quote: '\'', .. })
    }

    /// Takes the next character, and returns the statement that it ends, if any.
    pub fn push(&mut self, character: char) -> Option<Statement> {
        // A byte-order mark starts a file, and lands between statements when files are joined.
        if character == '\u{feff}' && self.text.is_empty() {
            return None;
        }
        // CRLF is a line break anywhere. A CR alone is one too, except in quotes, where it is data.
        let after_carriage_return = mem::replace(&mut self.after_carriage_return, character == '\r');
        let is_quoted = matches!(self.state, State::Quoted { .. });
        if after_carriage_return && character == '\n' {
            if !is_quoted {
                return None;
            }
            self.text.pop();
            self.code.pop();
        }
        let character = if character == '\r' && !is_quoted { '\n' } else { character };
        let ended = self.step(character);
        self.next = self.next.after(character);
        ended
    }

    /// The last statement, which needs no `;`. An open comment counts as one, so that it is reported.
    pub fn finish(mut self) -> Option<Statement> {
        if matches!(self.state, State::BlockComment { .. }) {
            self.code.push_str("/*");
        }
        self.take()
    }

    fn step(&mut self, character: char) -> Option<Statement> {
        self.state = match mem::take(&mut self.state) {
            State::DotCommand if character == '\n' => return self.take(),
            State::DotCommand => State::DotCommand,
            State::LineComment => {
                self.text.push(character);
                if character == '\n' {
                    self.end_comment()
                } else {
                    self.state = State::LineComment
                }
                return None;
            }
            State::BlockComment { depth, previous } => {
                self.text.push(character);
                match (previous, character) {
                    ('*', '/') if depth == 1 => self.end_comment(),
                    ('*', '/') => self.state = State::BlockComment { depth: depth - 1, previous: ' ' },
                    ('/', '*') => self.state = State::BlockComment { depth: depth + 1, previous: ' ' },
                    _ => self.state = State::BlockComment { depth, previous: character },
                }
                return None;
            }
            State::Quoted { quote, escapes, hidden: false } if character == quote => {
                if escapes {
                    State::AfterEscapeString
                } else {
                    State::Code
                }
            }
            State::Quoted { quote, escapes, hidden } => {
                State::Quoted { quote, escapes, hidden: escapes && !hidden && character == '\\' }
            }
            State::AfterEscapeString if character == '\'' => {
                State::Quoted { quote: '\'', escapes: true, hidden: false }
            }
            State::DollarTag(start) if character == '$' => State::DollarQuoted(start..self.text.len() + 1),
            State::DollarTag(start) if is_word(character) => State::DollarTag(start),
            State::DollarQuoted(tag) => {
                let closes = character == '$' && self.text[tag.end..].ends_with(&self.text[tag.start..tag.end - 1]);
                if closes { State::Code } else { State::DollarQuoted(tag) }
            }
            State::Code | State::AfterEscapeString | State::DollarTag(_) => return self.step_in_code(character),
        };
        self.keep(character);
        None
    }

    fn step_in_code(&mut self, character: char) -> Option<Statement> {
        if self.text.is_empty() {
            // Ctrl-Z ends a DOS file.
            if character.is_whitespace() || character == '\u{1a}' {
                return None;
            }
            self.start = self.next;
        }
        self.state = match (self.code.chars().next_back(), character) {
            (_, ';') => return self.take(),
            (Some('-'), '-') => return self.start_comment(character, State::LineComment),
            (Some('/'), '*') => return self.start_comment(character, State::BlockComment { depth: 1, previous: ' ' }),
            (None, '.') => State::DotCommand,
            (_, '\'') => {
                let escapes = self.code.strip_suffix(['e', 'E']).is_some_and(|before| !before.ends_with(is_word));
                State::Quoted { quote: character, escapes, hidden: false }
            }
            (_, '"' | '`') => State::Quoted { quote: character, escapes: false, hidden: false },
            (previous, '$') if !previous.is_some_and(|c| is_word(c) || c == '$') => State::DollarTag(self.text.len()),
            _ => State::Code,
        };
        self.keep(character);
        None
    }

    fn keep(&mut self, character: char) {
        self.text.push(character);
        self.code.push(character);
    }

    fn start_comment(&mut self, second_character: char, state: State) -> Option<Statement> {
        self.text.push(second_character);
        self.code.pop();
        self.state = state;
        None
    }

    fn end_comment(&mut self) {
        if self.code.is_empty() { self.text.clear() } else { self.code.push(' ') }
    }

    fn take(&mut self) -> Option<Statement> {
        let (mut text, code) = (mem::take(&mut self.text), mem::take(&mut self.code));
        text.truncate(text.trim_end().len());
        (!code.is_empty()).then_some(Statement { text, code, start: self.start })
    }
}

pub fn is_word(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}
