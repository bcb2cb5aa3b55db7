//! Numbers, as different countries and trades write them.

/// Longer numbers are read only in their plain form.
const MAX_LENGTH: usize = 96;

/// What stands before a fraction. The other of the two may separate thousands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum Mark {
    #[default]
    Point,
    Comma,
}

impl Mark {
    pub fn char(self) -> char {
        if self == Self::Point { '.' } else { ',' }
    }
}

/// A number rewritten as Rust reads it.
pub(super) struct Number {
    plain: [u8; MAX_LENGTH],
    length: usize,
    pub is_whole: bool,
    /// With brackets, a trailing minus or plain spaces, which are common in text that is no number.
    pub is_loose: bool,
    /// With something that a number would lose: leading zeros, a currency sign, the plus of a telephone number.
    pub is_code: bool,
}

impl Number {
    pub fn parse(text: &str, mark: Mark, thousands: Option<char>) -> Option<Self> {
        let mut number = Self { plain: [0; MAX_LENGTH], length: 0, is_whole: true, is_loose: false, is_code: false };
        let text = number.without_currency(text);
        let accounted = || text.strip_suffix('-').or_else(|| text.strip_prefix('(')?.strip_suffix(')'));
        let unsigned = if let Some(rest) = text.strip_prefix(['-', '−', '－']) {
            number.push(b'-')?;
            rest
        } else if let Some(rest) = accounted() {
            number.is_loose = true;
            number.push(b'-')?;
            rest
        } else {
            text.strip_prefix('+').unwrap_or(text)
        };
        let unsigned = number.without_currency(unsigned);
        if unsigned.eq_ignore_ascii_case("inf") || unsigned.eq_ignore_ascii_case("infinity") {
            number.is_whole = false;
            b"inf".iter().try_for_each(|&byte| number.push(byte))?;
            return Some(number);
        }
        // Full-width forms are a fixed distance from ASCII.
        let narrow = |c: char| if ('！'..='～').contains(&c) { char::from((c as u32 - 0xfee0) as u8) } else { c };
        let mut chars = unsigned.chars().map(narrow).peekable();
        let (start, mut group) = (number.length, number.digits(&mut chars)?);
        let starts_with_zero = group > 0 && number.plain[start] == b'0';
        number.is_code |= starts_with_zero && group > 1;
        if let Some(&separator) =
            chars.peek().filter(|&&c| c != mark.char() && ",.' ’\u{a0}\u{202f}\u{2009}".contains(c))
        {
            if !(1..=3).contains(&group) || starts_with_zero {
                return None;
            }
            number.is_loose |= separator == ' ' && thousands != Some(' ');
            while chars.next_if_eq(&separator).is_some() {
                group = number.digits(&mut chars).filter(|&digits| digits == 3)?;
            }
        }
        if chars.next_if_eq(&mark.char()).is_some() {
            number.is_whole = false;
            number.push(b'.')?;
            group += number.digits(&mut chars)?;
        }
        if chars.next_if(|c| matches!(c, 'e' | 'E')).is_some() {
            number.is_whole = false;
            number.push(b'e')?;
            chars.next_if(|c| matches!(c, '+' | '-')).map_or(Some(()), |sign| number.push(sign as u8))?;
            number.digits(&mut chars).filter(|&digits| digits > 0)?;
            number.float().filter(|value| value.is_finite())?;
        }
        number.is_code |= text.starts_with('+') && number.is_whole && number.length >= 7;
        (group > 0 && chars.next().is_none()).then_some(number)
    }

    fn without_currency<'a>(&mut self, text: &'a str) -> &'a str {
        const SIGNS: [char; 5] = ['$', '€', '£', '¥', '₹'];
        let Some(amount) = text.strip_prefix(SIGNS).or_else(|| text.strip_suffix(SIGNS)) else { return text };
        self.is_code = true;
        amount.trim()
    }

    fn push(&mut self, byte: u8) -> Option<()> {
        *self.plain.get_mut(self.length)? = byte;
        self.length += 1;
        Some(())
    }

    fn digits(&mut self, chars: &mut std::iter::Peekable<impl Iterator<Item = char>>) -> Option<usize> {
        let start = self.length;
        while let Some(digit) = chars.next_if(char::is_ascii_digit) {
            self.push(digit as u8)?;
        }
        Some(self.length - start)
    }

    pub fn plain(&self) -> &str {
        str::from_utf8(&self.plain[..self.length]).unwrap_or_default()
    }

    pub fn float(&self) -> Option<f64> {
        lexical_core::parse(&self.plain[..self.length]).ok()
    }

    /// The number times ten to the power of `scale`, rounded half away from zero, and whether nothing was lost.
    pub fn scaled(&self, scale: i32) -> Option<(i128, bool)> {
        let (digits, exponent) = self.plain().split_once('e').unwrap_or((self.plain(), "0"));
        let (whole, fraction) = digits.trim_start_matches('-').split_once('.').unwrap_or((digits, ""));
        let whole = whole.trim_start_matches('-');
        let kept = whole.len() as i32 + i32::from(exponent.parse::<i16>().ok()?) + scale;
        let mut digits = whole.chars().chain(fraction.chars()).map(|digit| digit.to_digit(10));
        let mut value: i128 = 0;
        for _ in 0..kept {
            value = value.checked_mul(10)?.checked_add(digits.next().unwrap_or(Some(0))?.into())?;
        }
        let rounds_up = kept >= 0 && digits.clone().next().flatten().is_some_and(|digit| digit >= 5);
        let value = value.checked_add(rounds_up.into())?;
        Some((if self.plain[0] == b'-' { -value } else { value }, digits.all(|digit| digit == Some(0))))
    }
}

/// For a number of at most 15 whole digits, with no frills or leading zero: whether it has a fraction.
#[inline]
pub(super) fn plain_form(text: &[u8], mark: u8) -> Option<bool> {
    let text = text.strip_prefix(b"-").unwrap_or(text);
    let whole = text.iter().take_while(|byte| byte.is_ascii_digit()).count();
    if !(1..=15).contains(&whole) || whole > 1 && text[0] == b'0' {
        return None;
    }
    match &text[whole..] {
        [] => Some(false),
        [first, fraction @ ..] => (*first == mark && fraction.iter().all(u8::is_ascii_digit)).then_some(true),
    }
}
