//! Strings as generated code holds them, and the kernels over them.

use std::hash::BuildHasher;

use tenrel_plan::Pattern;

use crate::kernel::kernels;

/// The most bytes that a string keeps inside its two words.
pub const INLINE_BYTES: usize = 12;

/// Arrow's string view, with an address in place of the buffer and offset of a long string.
///
/// The head is the length and the first four bytes. The tail is the next eight, padded with zeros, or the address
/// of all the bytes. A NULL is empty.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Text {
    pub head: u64,
    pub tail: u64,
}

impl Text {
    /// A long result points into `bytes`.
    pub fn new(bytes: &[u8]) -> Self {
        let mut view = [0; 16];
        view[..4].copy_from_slice(&(bytes.len() as u32).to_le_bytes());
        let inline = if bytes.len() <= INLINE_BYTES { bytes } else { &bytes[..4] };
        view[4..4 + inline.len()].copy_from_slice(inline);
        let [head, tail] = bytemuck::cast(view);
        Self { head, tail: if bytes.len() <= INLINE_BYTES { tail } else { bytes.as_ptr() as u64 } }
    }

    /// # Safety
    /// The bytes of a long string must be alive and unchanged for as long as the result is used.
    pub(crate) unsafe fn as_str(&self) -> &str {
        let length = self.head as u32 as usize;
        let start = if length <= INLINE_BYTES {
            std::ptr::from_ref(self).cast::<u8>().wrapping_add(4)
        } else {
            self.tail as *const u8
        };
        // SAFETY: a short string lies inside `self`, and the caller vouches for a long one. Every text is cut
        // from valid UTF-8 at the boundaries of characters.
        unsafe { str::from_utf8_unchecked(std::slice::from_raw_parts(start, length)) }
    }
}

/// Reads a string that generated code passed.
fn read<T>(head: u64, tail: u64, reader: impl FnOnce(&str) -> T) -> T {
    let text = Text { head, tail };
    // SAFETY: generated code holds only strings of its morsel, its constants and its state, which outlive the call.
    reader(unsafe { text.as_str() })
}

/// What is left of `text` after its first `count` characters.
fn skip_characters(text: &str, count: usize) -> &str {
    let start = text.get(..count).filter(|start| start.is_ascii()).map(str::len);
    &text[start.or_else(|| Some(text.char_indices().nth(count)?.0)).unwrap_or(text.len())..]
}

kernels! {
    /// Less than, equal to or greater than zero.
    COMPARE = fn compare_strings(head: u64, tail: u64, other_head: u64, other_tail: u64) -> i64 {
        read(head, tail, |text| read(other_head, other_tail, |other| text.cmp(other) as i64))
    }

    HASH = fn hash_string(head: u64, tail: u64) -> u64 {
        read(head, tail, |text| foldhash::quality::FixedState::default().hash_one(text))
    }

    LENGTH = fn string_length(head: u64, tail: u64) -> usize {
        read(head, tail, |text| text.chars().count())
    }

    LIKE = fn like(pattern: &Pattern, head: u64, tail: u64) -> i64 {
        read(head, tail, |text| pattern.matches(text).into())
    }

    /// Up to `count` characters after the first `skip`. Returns the head, and writes the tail.
    SUBSTRING = fn substring(head: u64, tail: u64, skip: usize, count: usize, result_tail: &mut u64) -> u64 {
        let result = read(head, tail, |text| {
            let rest = skip_characters(text, skip);
            Text::new(&rest.as_bytes()[..rest.len() - skip_characters(rest, count).len()])
        });
        *result_tail = result.tail;
        result.head
    }
}
