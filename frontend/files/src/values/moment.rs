//! Dates, times of day and timestamps.

use chrono::{DateTime, NaiveDate, NaiveDateTime, Timelike};

use super::Spelling;

const SECOND: i64 = 1_000_000_000;
const DAY: i128 = 86_400 * SECOND as i128;
const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

/// How to read `01/02/2024`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Order {
    #[default]
    DayFirst,
    MonthFirst,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Moment {
    /// Since 1970.
    pub days: i32,
    /// Nanoseconds since the start of that day; in UTC, if there is a zone.
    pub time: Option<i64>,
    pub has_zone: bool,
    /// Whether the order of day and month was needed to read it.
    pub is_ordered: bool,
}

impl Moment {
    pub fn parse(text: &str, order: Order, spelling: &Spelling) -> Option<Self> {
        if spelling.has_formats()
            && let Some(moment) = Self::formatted(text, spelling)
        {
            return Some(moment);
        }
        let mut rest = Rest(text.as_bytes());
        let (date, is_ordered) = rest.iso_date().map(|date| (date, false)).or_else(|| rest.date(order))?;
        let mut moment = Self { days: date.to_epoch_days(), time: None, has_zone: false, is_ordered };
        if rest.0.is_empty() {
            return Some(moment);
        }
        (rest.eat(b"T") || rest.eat(b", ") || rest.eat(b" ")).then_some(())?;
        let time = rest.time()?.0;
        moment.has_zone = !rest.0.is_empty();
        moment.time = Some(if moment.has_zone { time - rest.zone()? } else { time });
        rest.0.is_empty().then_some(moment)
    }

    /// The moment, if it is written in a format that an option gives.
    pub fn formatted(text: &str, spelling: &Spelling) -> Option<Self> {
        let timestamp = spelling.timestamp_format.as_ref().and_then(|format| {
            let zoned = DateTime::parse_from_str(text, format).map(|zoned| (zoned.naive_utc(), true));
            let (at, has_zone) =
                zoned.or_else(|_| NaiveDateTime::parse_from_str(text, format).map(|at| (at, false))).ok()?;
            let time = i64::from(at.num_seconds_from_midnight()) * SECOND + i64::from(at.nanosecond());
            Some(Self { days: at.date().to_epoch_days(), time: Some(time), has_zone, is_ordered: false })
        });
        timestamp.or_else(|| {
            let format = spelling.date_format.as_ref()?;
            let date = NaiveDate::parse_from_str(text, format).ok()?;
            // chrono would take `%Y` to be the year 24 in `1/2/24`.
            let is_short = format.contains("%Y") && chrono::Datelike::year(&date) < 100;
            (!is_short).then_some(Self { days: date.to_epoch_days(), time: None, has_zone: false, is_ordered: false })
        })
    }

    pub fn nanoseconds(&self) -> i128 {
        i128::from(self.days) * DAY + i128::from(self.time.unwrap_or(0))
    }
}

/// Nanoseconds since midnight, and whether the text can be nothing else: `3:45` may be a duration or a score.
pub(super) fn time_of_day(text: &str) -> Option<(i64, bool)> {
    let mut rest = Rest(text.as_bytes());
    rest.time().filter(|_| rest.0.is_empty())
}

#[derive(Clone, Copy)]
enum Part {
    /// With the count of its digits.
    Number(u32, usize),
    Month(u32),
}

/// The text that is still to be read.
struct Rest<'a>(&'a [u8]);

impl<'a> Rest<'a> {
    fn eat(&mut self, prefix: &[u8]) -> bool {
        let found = self.0.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix));
        self.0 = &self.0[if found { prefix.len() } else { 0 }..];
        found
    }

    fn run(&mut self, most: usize, accept: impl Fn(&u8) -> bool) -> &'a [u8] {
        let run;
        (run, self.0) = self.0.split_at(self.0.iter().take(most).take_while(|byte| accept(byte)).count());
        run
    }

    fn number(&mut self, least: usize, most: usize) -> Option<(u32, usize)> {
        let digits = self.run(most, u8::is_ascii_digit);
        let value = digits.iter().fold(0, |value, digit| value * 10 + u32::from(digit - b'0'));
        (digits.len() >= least).then_some((value, digits.len()))
    }

    /// The position of a name that is written whole, or cut to three letters or more.
    fn name(&mut self, names: &[&str]) -> Option<usize> {
        let mut after = Rest(self.0);
        let word = after.run(10, u8::is_ascii_alphabetic);
        let starts = |name: &&str| name.as_bytes().get(..word.len()).is_some_and(|s| s.eq_ignore_ascii_case(word));
        let position = (word.len() >= 3).then(|| names.iter().position(starts))??;
        *self = after;
        Some(position)
    }

    fn iso_date(&mut self) -> Option<NaiveDate> {
        let (&[a, b, c, d, b'-', e, f, b'-', g, h], rest) = self.0.split_first_chunk()? else { return None };
        let digits = [a, b, c, d, e, f, g, h].map(|digit| u32::from(digit.wrapping_sub(b'0')));
        let [a, b, c, d, e, f, g, h] = digits.iter().all(|&digit| digit < 10).then_some(digits)?;
        let date = NaiveDate::from_ymd_opt((a * 1000 + b * 100 + c * 10 + d) as i32, e * 10 + f, g * 10 + h)?;
        self.0 = rest;
        Some(date)
    }

    fn part(&mut self) -> Option<Part> {
        if let Some(month) = self.name(&MONTHS) {
            return Some(Part::Month(month as u32 + 1));
        }
        let (value, digits) = self.number(1, 4)?;
        let _ = self.eat(b"st") || self.eat(b"nd") || self.eat(b"rd") || self.eat(b"th");
        Some(Part::Number(value, digits))
    }

    fn date(&mut self, order: Order) -> Option<(NaiveDate, bool)> {
        use Part::{Month, Number};
        let gap = |rest: &mut Self| rest.run(2, |byte| b"-/., ".contains(byte));
        if self.name(&WEEKDAYS).is_some() {
            gap(self);
        }
        let (first, left, second, right, third) = (self.part()?, gap(self), self.part()?, gap(self), self.part()?);
        let full = |year: u32, digits| if digits == 4 { year } else { year + if year < 69 { 2000 } else { 1900 } };
        let ordered = |a, b| if order == Order::DayFirst { (b, a, true) } else { (a, b, true) };
        let (year, (month, day, is_ordered)) = match (first, second, third, if left == right { left } else { b"" }) {
            (Number(year, 4), Month(month), Number(day, ..=2), _)
            | (Month(month), Number(day, ..=2), Number(year, 4), _)
            | (Number(year, 4), Number(month, ..=2), Number(day, ..=2), b"-" | b"/")
            | (Number(year, 4), Number(month, 2), Number(day, 2), b".")
            | (Number(day, ..=2), Number(month, ..=2), Number(year, 4), b".") => (year, (month, day, false)),
            (Number(day, ..=2), Month(month), Number(year, digits @ (2 | 4)), _)
            | (Number(day, 2), Number(month, 2), Number(year, digits @ 2), b".") => {
                (full(year, digits), (month, day, false))
            }
            (Number(a, ..=2), Number(b, ..=2), Number(year, digits @ 4), b"-")
            | (Number(a, ..=2), Number(b, ..=2), Number(year, digits @ (2 | 4)), b"/") => {
                (full(year, digits), ordered(a, b))
            }
            _ => return None,
        };
        Some((NaiveDate::from_ymd_opt(year as i32, month, day)?, is_ordered))
    }

    fn time(&mut self) -> Option<(i64, bool)> {
        let mut hour = self.number(1, 2)?.0;
        let minute = self.eat(b":").then(|| self.number(2, 2))??.0;
        let second = if self.eat(b":") { Some(self.number(2, 2)?.0) } else { None };
        let has_fraction = second.is_some() && (self.eat(b".") || self.eat(b","));
        let (fraction, digits) = if has_fraction { self.number(1, 9)? } else { (0, 9) };
        let halves = [(" am", 0), (" pm", 12), ("am", 0), ("pm", 12), ("\u{202f}am", 0), ("\u{202f}pm", 12)];
        let half =
            if self.0.is_empty() { None } else { halves.into_iter().find(|(word, _)| self.eat(word.as_bytes())) };
        if let Some((_, hours)) = half {
            hour = (1..=12).contains(&hour).then_some(hour % 12 + hours)?;
        }
        let seconds = i64::from(hour * 3600 + minute * 60 + second.unwrap_or(0));
        let time = seconds * SECOND + i64::from(fraction * 10_u32.pow(9 - digits as u32));
        (hour < 24 && minute < 60 && second < Some(60)).then_some((time, second.is_some() || half.is_some()))
    }

    /// Nanoseconds ahead of UTC.
    fn zone(&mut self) -> Option<i64> {
        self.eat(b" ");
        if (self.eat(b"Z") || self.eat(b"UTC") || self.eat(b"GMT")) && self.0.is_empty() {
            return Some(0);
        }
        let sign = if self.eat(b"-") { -1 } else { self.eat(b"+").then_some(1)? };
        let hours = self.number(2, 2)?.0;
        let minutes = if self.eat(b":") || !self.0.is_empty() { self.number(2, 2)?.0 } else { 0 };
        (hours < 24 && minutes < 60).then_some(sign * i64::from(hours * 3600 + minutes * 60) * SECOND)
    }
}
