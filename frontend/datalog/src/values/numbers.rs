//! Numbers as text, and the arithmetic that has no instruction.

use std::io::Write;

use tenrel_plan::{Error, ErrorKind, Result};

use super::{Word, excerpt};
use crate::Dialect;
use crate::dialect::Kind;

pub fn integer(word: Word, kind: Kind) -> i128 {
    if kind == Kind::Unsigned { word.into() } else { (word as i64).into() }
}

impl Dialect {
    /// Rounded to the dialect's precision.
    pub(crate) fn float(self, value: f64) -> Word {
        if self == Self::Souffle { f64::from(value as f32) } else { value }.to_bits()
    }

    #[inline]
    pub(crate) fn parse(self, text: &[u8], kind: Kind) -> Result<Word> {
        if !kind.is_float() && (1..=9).contains(&text.len()) && text.iter().all(u8::is_ascii_digit) {
            return Ok(text.iter().fold(0, |high, digit| high * 10 + Word::from(digit - b'0')));
        }
        self.parse_slowly(text, kind)
    }

    fn parse_slowly(self, bytes: &[u8], kind: Kind) -> Result<Word> {
        let malformed = || Error::new(ErrorKind::Data, format!("{} is not {}", excerpt(bytes), kind.noun()));
        let too_large = || {
            Error::new(
                ErrorKind::Overflow,
                format!("{} does not fit {} of {} bits", excerpt(bytes), kind.noun(), self.bits()),
            )
        };
        let text = str::from_utf8(bytes.trim_ascii()).map_err(|_| malformed())?;
        if kind.is_float() {
            let value = if self == Self::Souffle { text.parse::<f32>().map(f64::from) } else { text.parse() };
            let value = value.map_err(|_| malformed())?;
            return if value.is_infinite() && !text.contains(['i', 'I']) {
                Err(too_large())
            } else {
                Ok(value.to_bits())
            };
        }
        let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
        let (digits, radix) = match unsigned.split_at_checked(2) {
            Some(("0x", digits)) => (digits, 16),
            Some(("0b", digits)) => (digits, 2),
            _ => (unsigned, 10),
        };
        if digits.is_empty() || !digits.chars().all(|digit| digit.is_digit(radix)) {
            return Err(malformed());
        }
        let value = i128::from_str_radix(digits, radix).map(|value| if text.starts_with('-') { -value } else { value });
        value.ok().filter(|value| self.range(kind).contains(value)).map(|value| value as Word).ok_or_else(too_large)
    }

    /// As `to_number` and its kin read a symbol. Soufflé takes the longest start of it that is a number.
    pub(crate) fn convert(self, text: &[u8], kind: Kind) -> Result<Word> {
        let is_malformed = |outcome: &Result<Word>| outcome.as_ref().is_err_and(|error| error.kind == ErrorKind::Data);
        let whole = self.parse(text, kind);
        if self == Self::Sql || !is_malformed(&whole) {
            return whole;
        }
        let mut starts = (1..text.len().min(64)).rev().map(|end| self.parse(&text[..end], kind));
        starts.find(|outcome| !is_malformed(outcome)).unwrap_or(whole)
    }

    #[inline]
    pub(crate) fn write(self, word: Word, kind: Kind, out: &mut Vec<u8>) {
        match kind {
            Kind::Unsigned => out.extend_from_slice(itoa::Buffer::new().format(word).as_bytes()),
            Kind::Float if self == Self::Souffle => out.extend_from_slice(nine_digits(f64::from_bits(word)).as_bytes()),
            Kind::Float => _ = write!(out, "{:?}", f64::from_bits(word)),
            _ => out.extend_from_slice(itoa::Buffer::new().format(word as i64).as_bytes()),
        }
    }

    /// What C++ gives on x86, where a float that does not fit becomes the smallest integer of the instruction.
    pub(crate) fn truncate(value: f64, to: Kind) -> Word {
        match to {
            Kind::Unsigned if value.abs() < 2f64.powi(63) => value as i64 as u32 as Word,
            Kind::Unsigned => 0,
            _ if value < 2f64.powi(31) => value as i32 as Word,
            _ => i32::MIN as Word,
        }
    }

    pub(crate) fn power(self, base: Word, exponent: Word, kind: Kind) -> Result<Word> {
        let (a, b) = (integer(base, kind), integer(exponent, kind));
        match (self, kind) {
            (_, Kind::Float) => Ok(self.float(f64::from_bits(base).powf(f64::from_bits(exponent)))),
            (Self::Souffle, _) => Ok(Self::truncate((a as f64).powf(b as f64), kind)),
            _ if a == 0 && b < 0 => Err(Error::new(ErrorKind::DivisionByZero, "division by zero")),
            _ if a.abs() > 1 && b < 0 => Ok(0),
            _ => {
                // Past 64, only a base of at most 1 fits, and for that only the parity matters.
                let power = a
                    .checked_pow(b.abs().min(64 + b.abs() % 2) as u32)
                    .filter(|power| self.range(kind).contains(power));
                power
                    .map(|power| power as Word)
                    .ok_or_else(|| Error::new(ErrorKind::Overflow, format!("overflow: {a} ^ {b}")))
            }
        }
    }

    /// The number of values of `range`. Without a step, it goes by one toward the end.
    pub(crate) fn range_length(self, from: Word, to: Word, step: Option<Word>, kind: Kind) -> Word {
        if !kind.is_float() {
            let distance = integer(to, kind) - integer(from, kind);
            let length = match step.map_or(distance.signum(), |step| integer(step, kind)) {
                0 => i128::from(distance != 0),
                step => (distance + step - step.signum()) / step,
            };
            return length.clamp(0, i64::MAX.into()) as Word;
        }
        let (from, to) = (f64::from_bits(from), f64::from_bits(to));
        let step = step.map_or(if from <= to { 1.0 } else { -1.0 }, f64::from_bits);
        if step == 0.0 {
            return (from != to).into();
        }
        let round = |value| f64::from_bits(self.float(value));
        let length = ((to - from) / step).ceil().max(0.0) as i64;
        let last = round(from + round(round((length - 1) as f64) * step));
        (length - i64::from(length > 0 && (to - last) * step <= 0.0)) as Word
    }
}

/// As `%f` in C.
pub fn six_decimals(value: f64) -> String {
    format!("{value:.6}").to_lowercase()
}

/// As `%.9g` in C.
fn nine_digits(value: f64) -> String {
    let scientific = format!("{value:.8e}");
    let Some((mantissa, Ok(exponent))) = scientific.split_once('e').map(|(left, right)| (left, right.parse::<i32>()))
    else {
        return scientific.to_lowercase();
    };
    let trimmed = |text: &str| {
        if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text }.to_owned()
    };
    match exponent {
        -4..9 => trimmed(&format!("{value:.*}", (8 - exponent) as usize)),
        _ => format!("{}e{exponent:+03}", trimmed(mantissa)),
    }
}
