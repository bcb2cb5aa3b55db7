//! The lines of a file: a header, a section for each tree, and a tail.

use memchr::{memchr, memchr_iter};
use tenrel_plan::Result;

use crate::boosted::numbers::{self, Number};
use crate::boosted::{MAX_TREES, at_most, limit, missing, of_length};
use crate::{damaged, within};

const MAX_SECTION_LINES: usize = 64;

/// Lines of `key=value`, or of a key alone.
pub struct Section<'a>(Vec<(&'a [u8], &'a [u8])>);

pub struct Text<'a> {
    pub header: Section<'a>,
    /// Each is a [`Section`].
    pub trees: Vec<&'a [u8]>,
    tail: &'a [u8],
}

/// Each line with its offset, and without its ending.
fn lines(text: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    let mut start = 0;
    memchr_iter(b'\n', text).chain([text.len()]).map(move |end| {
        let start = std::mem::replace(&mut start, end + 1);
        (start, text[start..end].trim_ascii_end())
    })
}

impl<'a> Text<'a> {
    pub fn split(content: &'a [u8]) -> Result<Self> {
        let (mut sections, mut start) = (vec![], 0);
        for (offset, line) in lines(content) {
            let is_end = line == b"end of trees";
            if is_end || line.starts_with(b"Tree=") {
                at_most(MAX_TREES, sections.len(), "trees")?;
                sections.push(&content[std::mem::replace(&mut start, offset)..offset]);
            }
            if is_end {
                let text =
                    Self { header: Section::new(sections.remove(0))?, trees: sections, tail: &content[offset..] };
                if text.after("parameters:").is_some() && text.after("end of parameters").is_none() {
                    return Err(damaged("the file is truncated: `end of parameters` is missing"));
                }
                return Ok(text);
            }
        }
        Err(damaged("the file is truncated: `end of trees` is missing"))
    }

    /// The rest of the last line of the tail that starts with `prefix`.
    pub fn after(&self, prefix: &str) -> Option<&'a [u8]> {
        lines(self.tail).filter_map(|(_, line)| line.strip_prefix(prefix.as_bytes())).last()
    }
}

impl<'a> Section<'a> {
    pub fn new(text: &'a [u8]) -> Result<Self> {
        let entries = lines(text).filter(|(_, line)| !line.is_empty()).map(|(_, line)| match memchr(b'=', line) {
            Some(at) => (&line[..at], &line[at + 1..]),
            None => (line, &[][..]),
        });
        let entries: Vec<_> = entries.take(MAX_SECTION_LINES + 1).collect();
        if entries.len() > MAX_SECTION_LINES {
            return Err(limit(format!("a section passes the limit of {MAX_SECTION_LINES} lines")));
        }
        Ok(Self(entries))
    }

    pub fn find(&self, key: &str) -> Option<&'a [u8]> {
        self.0.iter().rfind(|(name, _)| *name == key.as_bytes()).map(|&(_, value)| value)
    }

    fn get(&self, key: &str) -> Result<&'a [u8]> {
        self.find(key).ok_or_else(|| missing(key))
    }

    pub fn count(&self, key: &str) -> Result<usize> {
        numbers::count(key, self.get(key)?)
    }

    pub fn words(&self, key: &str, length: usize) -> Result<Vec<&'a [u8]>> {
        let words = self.get(key)?.split(|&byte| byte == b' ').filter(|word| !word.is_empty());
        of_length(length, key, words.collect())
    }

    pub fn numbers<T: Number>(&self, key: &str, length: usize) -> Result<Vec<T>> {
        // A tree of one leaf may leave out the arrays of its splits.
        let text = if length == 0 { self.find(key).unwrap_or_default() } else { self.get(key)? };
        of_length(length, key, numbers::list(text, b' ').map_err(|error| within(format!("`{key}`"), error))?)
    }
}
