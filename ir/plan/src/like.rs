//! SQL's `LIKE`.

use memchr::memmem::Finder;

/// The pieces between the `%`s. Taking the leftmost match of each never loses a match of the whole.
#[derive(Debug)]
pub struct Pattern {
    first: Piece,
    middle: Vec<Piece>,
    /// Absent if there is no `%`.
    last: Option<Piece>,
}

#[derive(Debug)]
enum Piece {
    Literal(Box<Finder<'static>>),
    /// `None` stands for `_`.
    Characters(Vec<Option<char>>),
}

impl Piece {
    fn new(characters: Vec<Option<char>>) -> Self {
        match characters.iter().copied().collect::<Option<String>>() {
            Some(literal) => Self::Literal(Box::new(Finder::new(&literal).into_owned())),
            None => Self::Characters(characters),
        }
    }

    fn strip_prefix<'a>(&self, text: &'a str) -> Option<&'a str> {
        match self {
            Self::Literal(finder) => {
                text.as_bytes().starts_with(finder.needle()).then(|| &text[finder.needle().len()..])
            }
            Self::Characters(wanted) => {
                let mut rest = text.chars();
                accepts(wanted.iter(), &mut rest).then_some(rest.as_str())
            }
        }
    }

    fn is_suffix(&self, text: &str) -> bool {
        match self {
            Self::Literal(finder) => text.as_bytes().ends_with(finder.needle()),
            Self::Characters(wanted) => accepts(wanted.iter().rev(), text.chars().rev()),
        }
    }

    /// What follows the leftmost match.
    fn skip_past<'a>(&self, text: &'a str) -> Option<&'a str> {
        match self {
            Self::Literal(finder) => Some(&text[finder.find(text.as_bytes())? + finder.needle().len()..]),
            Self::Characters(_) => text.char_indices().find_map(|(start, _)| self.strip_prefix(&text[start..])),
        }
    }
}

fn accepts<'a>(mut wanted: impl Iterator<Item = &'a Option<char>>, mut text: impl Iterator<Item = char>) -> bool {
    wanted.all(|wanted| text.next().is_some_and(|found| wanted.is_none_or(|wanted| wanted == found)))
}

impl Pattern {
    /// A backslash makes the next character literal; at the end, it is literal itself.
    pub fn new(pattern: &str) -> Self {
        let (mut pieces, mut piece) = (vec![], vec![]);
        let mut characters = pattern.chars();
        while let Some(character) = characters.next() {
            match character {
                '%' => pieces.push(Piece::new(std::mem::take(&mut piece))),
                '_' => piece.push(None),
                '\\' => piece.push(characters.next().or(Some('\\'))),
                _ => piece.push(Some(character)),
            }
        }
        let (last, mut pieces) = (Piece::new(piece), pieces.into_iter());
        match pieces.next() {
            Some(first) => Self { first, middle: pieces.collect(), last: Some(last) },
            None => Self { first: last, middle: vec![], last: None },
        }
    }

    pub fn matches(&self, text: &str) -> bool {
        let rest = self.first.strip_prefix(text);
        let rest = rest.and_then(|rest| self.middle.iter().try_fold(rest, |rest, piece| piece.skip_past(rest)));
        rest.is_some_and(|rest| self.last.as_ref().map_or(rest.is_empty(), |last| last.is_suffix(rest)))
    }
}
