//! Finding the end of a field or a string, which is mostly too near to repay a call to `memchr`.

const ONES: u64 = u64::from_ne_bytes([1; 8]);

/// The position of the first byte from `at` on that is `a`, `b` or less than `below`, or else the length of `text`.
#[inline(always)]
pub(crate) fn find(text: &[u8], mut at: usize, a: u8, b: u8, below: u8) -> usize {
    // A borrow can mark a byte wrongly only above one that is marked rightly.
    let less = |word: u64, bound: u8| word.wrapping_sub(ONES * u64::from(bound)) & !word;
    while let Some(word) = text[at..].first_chunk() {
        let word = u64::from_le_bytes(*word);
        let equal = |byte: u8| less(word ^ (ONES * u64::from(byte)), 1);
        let marks = (equal(a) | equal(b) | less(word, below)) & (ONES << 7);
        if marks != 0 {
            return at + marks.trailing_zeros() as usize / 8;
        }
        at += 8;
    }
    at + text[at..].iter().take_while(|&&byte| byte != a && byte != b && byte >= below).count()
}

/// The start of the line after the one that holds `at`.
pub(crate) fn next_line(text: &[u8], at: usize) -> usize {
    match memchr::memchr2(b'\n', b'\r', &text[at..]) {
        Some(end) if text[at + end..].starts_with(b"\r\n") => at + end + 2,
        Some(end) => at + end + 1,
        None => text.len(),
    }
}

/// The position after the last line end.
pub(crate) fn last_line(text: &[u8]) -> Option<usize> {
    memchr::memrchr2(b'\n', b'\r', text).map(|end| end + 1)
}
