//! Parts of a rule's text. Names are left open until the rule joins a program, and a string is only ever a constant.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::text::Function;

#[derive(Clone, Debug, Default)]
pub struct Code(pub(super) Vec<Piece>);

#[derive(Clone, Debug)]
pub(super) enum Piece {
    Text(String),
    Variable(u64),
    /// A variable that stands nowhere else.
    Any,
    Relation(u64),
    Function(u64, Arc<Function>),
}

/// Tells a variable, a relation or a function from all others, in any program.
pub(super) fn identity() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Relaxed)
}

/// A word that recalls `label`. Its number keeps it apart from others, and from the reserved words.
pub(super) fn word(label: &str, number: usize) -> String {
    let lead = if label.starts_with(|first: char| first.is_ascii_digit()) { "_" } else { "" };
    format!("{lead}{}_{number}", label.replace(|character: char| !character.is_ascii_alphanumeric(), "_"))
}

impl Code {
    pub(super) fn of(piece: Piece) -> Self {
        Self(vec![piece])
    }

    pub(super) fn text(text: impl Into<String>) -> Self {
        Self::of(Piece::Text(text.into()))
    }

    pub(super) fn string(value: &str) -> Self {
        let escaped = value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n").replace('\r', "\\r");
        Self::text(format!("\"{escaped}\""))
    }

    /// `template`, with one of `parts` in place of each `#`.
    pub(super) fn fill<const N: usize>(template: &str, parts: [Self; N]) -> Self {
        let (mut pieces, mut parts) = (vec![], parts.into_iter());
        for text in template.split('#') {
            pieces.push(Piece::Text(text.into()));
            pieces.extend(parts.next().unwrap_or_default().0);
        }
        Self(pieces)
    }

    /// With commas between them.
    pub(super) fn list(items: impl IntoIterator<Item = Self>) -> Self {
        let pieces = items.into_iter().flat_map(|item| [Piece::Text(", ".into())].into_iter().chain(item.0));
        Self(pieces.skip(1).collect())
    }
}
