//! Finds a short text that has the same first tokens as a long one, or the same last.
//!
//! A tokenizer takes about a hundred bytes of memory for each byte of text, and a model reads a few hundred tokens.

use std::borrow::Cow;

use tokenizers::{Encoding, Result, TruncationDirection};

/// A cut changes no other word that is this many bytes away.
const REACH: usize = 512;
/// In one endless word, a cut is taken to change no token that is this many bytes away.
const REACH_IN_WORD: usize = 1 << 16;
const MOST_STEP: usize = 1 << 18;

/// `side` is the end that truncation removes. `encode` gives all the tokens of a text, with their offsets in bytes.
pub fn excerpt(
    text: &str,
    tokens: usize,
    side: TruncationDirection,
    encode: impl Fn(&str) -> Result<Encoding>,
) -> Result<Cow<'_, str>> {
    let mut step = 8 * tokens + REACH;
    if text.len() <= 2 * step {
        return Ok(text.into());
    }
    let (mut kept, mut rest) = (String::new(), text);
    loop {
        let piece;
        if side == TruncationDirection::Right {
            (piece, rest) = rest.split_at(rest.ceil_char_boundary(step));
            kept.push_str(piece);
        } else {
            (rest, piece) = rest.split_at(rest.floor_char_boundary(rest.len().saturating_sub(step)));
            kept.insert_str(0, piece);
        }
        if rest.is_empty() {
            return Ok(kept.into());
        }
        let encoding = encode(&kept)?;
        if is_settled(&encoding, kept.len(), tokens, side) {
            return Ok(kept.into());
        }
        let shorter = squeeze(&kept, &encoding);
        if shorter.len() < kept.len() && encode(&shorter)?.get_ids() == encoding.get_ids() {
            kept = shorter;
        }
        // Steps grow with a text that will not shrink, so that the time stays linear.
        step = (2 * step).min(MOST_STEP).max(kept.len());
    }
}

/// `text` in parts that are small enough to tokenize, cut before a blank wherever there is one.
pub fn pieces(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let most = text.floor_char_boundary(MOST_STEP);
        let blank = text[..most].rfind(' ').filter(|&blank| blank > 0 && most < text.len());
        let piece;
        (piece, text) = text.split_at(blank.unwrap_or(most));
        Some(piece).filter(|piece| !piece.is_empty())
    })
}

/// Whether more text beyond the cut would leave the wanted tokens as they are.
fn is_settled(encoding: &Encoding, bytes: usize, tokens: usize, side: TruncationDirection) -> bool {
    let Some(spare) = encoding.len().checked_sub(tokens) else { return false };
    let (words, offsets) = (encoding.get_word_ids(), encoding.get_offsets());
    let (distance, word_is_cut) = match side {
        TruncationDirection::Right => {
            (bytes.saturating_sub(offsets[tokens - 1].1), words.last() == words.get(tokens - 1))
        }
        TruncationDirection::Left => (offsets[spare].0, words[0] == words[spare]),
    };
    distance >= if word_is_cut { REACH_IN_WORD } else { REACH }
}

/// Drops the middle of each long stretch in which no token starts or ends: blanks, or one unknown word.
fn squeeze(text: &str, encoding: &Encoding) -> String {
    let edges = encoding.get_offsets().iter().flat_map(|&(start, end)| [start, end]);
    let (mut shorter, mut from) = (String::new(), 0);
    for edge in edges.chain([text.len()]) {
        let stretch = &text[from..text.ceil_char_boundary(edge).max(from)];
        from += stretch.len();
        if stretch.len() <= 3 * REACH {
            shorter.push_str(stretch);
            continue;
        }
        let (head, tail) = (stretch.ceil_char_boundary(REACH), stretch.floor_char_boundary(stretch.len() - REACH));
        shorter.push_str(&stretch[..head]);
        // Among characters that the tokenizer deletes, one blank still parts two words.
        let parts_words = |c: &char| c.is_whitespace() && (!c.is_control() || "\t\n\r".contains(*c));
        shorter.extend(stretch[head..tail].chars().find(parts_words));
        shorter.push_str(&stretch[tail..]);
    }
    shorter
}
