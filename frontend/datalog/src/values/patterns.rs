//! The regular expressions of `match`, which must match all of a symbol.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tenrel_plan::{Error, ErrorKind, Result};

use super::{Word, excerpt};

const MAX_CACHED: usize = 256;

pub enum Pattern {
    Linear(regex::Regex),
    /// With lookahead or references to groups.
    Backtracking(fancy_regex::Regex),
}

#[derive(Default)]
pub struct Patterns(Mutex<HashMap<Word, Result<Arc<Pattern>>>>);

impl Patterns {
    pub fn get(&self, symbol: Word, text: &[u8]) -> Result<Arc<Pattern>> {
        let mut cache = self.0.lock();
        if cache.len() > MAX_CACHED {
            cache.clear();
        }
        let invalid = || Error::new(ErrorKind::Data, format!("{} is not a valid regular expression", excerpt(text)));
        cache
            .entry(symbol)
            .or_insert_with(|| compile(&String::from_utf8_lossy(text)).map(Arc::new).ok_or_else(invalid))
            .clone()
    }
}

fn compile(written: &str) -> Option<Pattern> {
    let (mut pattern, mut characters, mut backtracks) = (String::new(), written.chars(), false);
    let (mut depth, mut in_class) = (0usize, false);
    while let Some(character) = characters.next() {
        match (character, in_class) {
            ('\\', _) => match characters.next()? {
                // ECMAScript has no such anchors.
                angle @ ('<' | '>') => pattern.push(angle),
                escaped => {
                    backtracks |= matches!(escaped, '1'..='9');
                    pattern.extend(['\\', escaped]);
                }
            },
            ('[', true) if characters.as_str().starts_with(':') => {
                pattern.push('[');
                pattern.extend(characters.by_ref().take_while(|&next| next != ']').chain([']']));
            }
            // Nor does it have operations on classes.
            ('[' | '&' | '~', true) => pattern.extend(['\\', character]),
            _ => {
                match (character, in_class) {
                    ('[' | ']', _) => in_class = character == '[',
                    ('(', false) => depth += 1,
                    (')', false) => depth = depth.checked_sub(1)?,
                    _ => {}
                }
                pattern.push(character);
            }
        }
    }
    let whole = format!("^(?:{pattern})$");
    if backtracks || pattern.contains("(?=") || pattern.contains("(?!") {
        return fancy_regex::Regex::new(&whole).ok().map(Pattern::Backtracking);
    }
    regex::Regex::new(&whole).ok().map(Pattern::Linear)
}

impl Pattern {
    pub fn matches(&self, text: &[u8]) -> Result<bool> {
        let text = String::from_utf8_lossy(text);
        match self {
            Self::Linear(pattern) => Ok(pattern.is_match(&text)),
            Self::Backtracking(pattern) => pattern.is_match(&text).map_err(|_| {
                Error::new(
                    ErrorKind::Limit,
                    format!("a regular expression takes too many steps on {}", excerpt(text.as_bytes())),
                )
            }),
        }
    }
}
