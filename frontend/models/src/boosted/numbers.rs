//! Lists of numbers in text, which are most of a model's file.

use tenrel_plan::Result;

use crate::damaged;

pub trait Number: Copy {
    const KIND: &str;

    /// The number that `text` starts with, and its length.
    fn parse(text: &[u8]) -> Option<(Self, usize)>;
    fn from_integer(integer: i64) -> Self;
    fn from_float(float: f64) -> Option<Self>;
}

impl Number for i64 {
    const KIND: &str = "a whole number";

    /// Old versions of XGBoost write flags as booleans.
    #[inline]
    fn parse(text: &[u8]) -> Option<(Self, usize)> {
        let start = usize::from(text.first() == Some(&b'-'));
        let (mut magnitude, mut end) = (0u64, start);
        while let Some(digit @ b'0'..=b'9') = text.get(end) {
            magnitude = magnitude.wrapping_mul(10).wrapping_add(u64::from(digit - b'0'));
            end += 1;
        }
        match end - start {
            1..=18 => Some((if start == 1 { -(magnitude as i64) } else { magnitude as i64 }, end)),
            19 => Some((str::from_utf8(&text[..end]).ok()?.parse().ok()?, end)),
            0 if text.starts_with(b"true") => Some((1, 4)),
            0 if text.starts_with(b"false") => Some((0, 5)),
            _ => None,
        }
    }

    fn from_integer(integer: i64) -> Self {
        integer
    }

    fn from_float(float: f64) -> Option<Self> {
        (float as i64 as f64 == float).then_some(float as i64)
    }
}

/// Each is rounded once, to its own precision. `NaN` and `Infinity` are numbers too.
macro_rules! floats {
    ($($float:ty),*) => {$(
        impl Number for $float {
            const KIND: &str = "a number";

            #[inline]
            fn parse(text: &[u8]) -> Option<(Self, usize)> {
                lexical_core::parse_partial(text).ok().filter(|&(_, length)| length > 0)
            }

            fn from_integer(integer: i64) -> Self {
                integer as Self
            }

            fn from_float(float: f64) -> Option<Self> {
                Some(float as Self)
            }
        }
    )*};
}
floats!(f32, f64);

/// Numbers with a `separator` between them, and any white space.
pub fn list<T: Number>(text: &[u8], separator: u8) -> Result<Vec<T>> {
    let mut text = text.trim_ascii();
    let mut numbers = Vec::with_capacity(memchr::memchr_iter(separator, text).count() + 1);
    while !text.is_empty() {
        let parsed = T::parse(text).and_then(|(number, length)| match &text[length..] {
            [next, rest @ ..] if *next == separator => Some((number, rest)),
            [] => Some((number, &[][..])),
            rest => Some((number, rest.trim_ascii_start().strip_prefix(&[separator])?)),
        });
        let Some((number, rest)) = parsed else {
            let word = text[..text.len().min(30)].split(|&byte| byte == separator).next().unwrap_or_default();
            return Err(damaged(format!("value {} is '{}', not {}", numbers.len(), word.escape_ascii(), T::KIND)));
        };
        numbers.push(number);
        text = rest.trim_ascii_start();
    }
    Ok(numbers)
}

/// The text of the entry `key`, as a number of things.
pub fn count(key: &str, text: &[u8]) -> Result<usize> {
    let count = str::from_utf8(text).ok().and_then(|text| text.trim().parse::<u32>().ok());
    let shown = text[..text.len().min(30)].escape_ascii();
    count.map(|count| count as usize).ok_or_else(|| damaged(format!("`{key}` is '{shown}', not a count")))
}
