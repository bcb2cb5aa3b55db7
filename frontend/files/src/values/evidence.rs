//! What the values of a column show: each one rules out the readings under which it makes no sense.

use super::moment::{Moment, time_of_day};
use super::number::{Number, plain_form};
use super::{Mark, Order, Spelling, boolean, is_nan};

/// The readings of a column.
pub(super) mod reading {
    pub const BOOLEAN: u8 = 1;
    pub const POINT: u8 = 1 << 1;
    pub const COMMA: u8 = 1 << 2;
    pub const DAY_FIRST: u8 = 1 << 3;
    pub const MONTH_FIRST: u8 = 1 << 4;
    pub const TIME: u8 = 1 << 5;
    pub const NUMBER: u8 = POINT | COMMA;
    pub const MOMENT: u8 = DAY_FIRST | MONTH_FIRST;
    pub const ALL: u8 = BOOLEAN | NUMBER | MOMENT | TIME;
}

/// What at least one value has.
pub(super) mod seen {
    pub const VALUE: u16 = 1;
    pub const NAN: u16 = 1 << 1;
    /// Not whole, if the mark is a point.
    pub const FRACTION: u16 = 1 << 2;
    /// Not whole, if the mark is a comma.
    pub const COMMA_FRACTION: u16 = 1 << 3;
    pub const COMMA_SIGN: u16 = 1 << 4;
    pub const PAST_BIGINT: u16 = 1 << 5;
    pub const PAST_DECIMAL: u16 = 1 << 6;
    /// A whole number that a DOUBLE would round.
    pub const PAST_DOUBLE: u16 = 1 << 7;
    pub const LOOSE: u16 = 1 << 8;
    pub const CODE: u16 = 1 << 9;
    pub const TIME: u16 = 1 << 10;
    pub const ZONE: u16 = 1 << 11;
    pub const NO_ZONE: u16 = 1 << 12;
    pub const NANOSECONDS: u16 = 1 << 13;
    /// Outside the years that 64 bits of nanoseconds span.
    pub const FAR: u16 = 1 << 14;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Class {
    /// Nothing but missing values.
    #[default]
    Empty,
    Boolean,
    Number,
    Moment,
    Time,
    Text,
}

impl Class {
    pub fn of(text: &str, spelling: &Spelling) -> Self {
        let mut evidence = Evidence::default();
        evidence.add(text, 0, spelling);
        evidence.class()
    }

    pub fn is_typed(self) -> bool {
        !matches!(self, Self::Empty | Self::Text)
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Evidence {
    excluded: u8,
    pub(super) seen: u16,
    /// The place and the text of the first value that has two readings, or what may be a decimal comma.
    pub(super) ambiguous: Option<(usize, String)>,
}

impl Evidence {
    pub(super) fn allows(&self, readings: u8) -> bool {
        !self.excluded & readings != 0
    }

    pub(super) fn has(&self, flags: u16) -> bool {
        self.seen & flags != 0
    }

    pub fn is_text(&self) -> bool {
        self.excluded & reading::ALL == reading::ALL
    }

    pub fn class(&self) -> Class {
        match () {
            _ if !self.has(seen::VALUE) => Class::Empty,
            _ if self.allows(reading::BOOLEAN) => Class::Boolean,
            _ if self.allows(reading::MOMENT) => Class::Moment,
            _ if self.allows(reading::NUMBER) => Class::Number,
            _ if self.allows(reading::TIME) => Class::Time,
            _ => Class::Text,
        }
    }

    /// For a column that an option says is of numbers, whatever that loses.
    pub fn as_declared(&self) -> Self {
        Self { seen: self.seen & !seen::CODE, ..self.clone() }
    }

    /// The places of `other` count from `start`.
    pub fn merge(&mut self, other: &Self, start: usize) {
        self.excluded |= other.excluded;
        self.seen |= other.seen;
        let theirs = other.ambiguous.clone().map(|(at, text)| (start + at, text));
        self.ambiguous = self.ambiguous.take().into_iter().chain(theirs).min();
    }

    fn keep(&mut self, readings: u8) {
        self.excluded |= !readings;
        self.seen |= seen::VALUE;
    }

    /// A value that could be of any type.
    #[inline]
    pub fn add(&mut self, text: &str, at: usize, spelling: &Spelling) {
        if self.is_text() {
            return;
        }
        let (mark, fraction) =
            if self.allows(reading::POINT) { (b'.', seen::FRACTION) } else { (b',', seen::COMMA_FRACTION) };
        match plain_form(text.as_bytes(), mark).filter(|_| !spelling.has_formats()) {
            Some(false) => self.keep(reading::NUMBER),
            Some(true) if self.excluded & reading::NUMBER != 0 => {
                self.seen |= fraction;
                self.keep(reading::NUMBER);
            }
            _ => self.add_any(text, at, spelling, reading::ALL),
        }
    }

    /// A string of JSON, which is a number only if JSON has no other way to write that.
    #[inline]
    pub fn add_string(&mut self, text: &str, at: usize, spelling: &Spelling) {
        match text {
            _ if self.is_text() => {}
            "Infinity" | "-Infinity" => self.add_number(text),
            _ => self.add_any(text, at, spelling, reading::MOMENT | reading::TIME),
        }
    }

    pub fn add_boolean(&mut self) {
        self.keep(reading::BOOLEAN);
    }

    /// A number of JSON.
    #[inline]
    pub fn add_number(&mut self, text: &str) {
        match plain_form(text.as_bytes(), b'.') {
            Some(has_fraction) => self.seen |= if has_fraction { seen::FRACTION } else { 0 },
            None if is_nan(text) => self.seen |= seen::NAN,
            None => match Number::parse(text, Mark::Point, None) {
                Some(number) => self.note_number(&number, seen::FRACTION),
                None => self.keep(0),
            },
        }
        self.keep(reading::POINT);
    }

    fn add_any(&mut self, text: &str, at: usize, spelling: &Spelling, readings: u8) {
        let text = text.trim();
        let open = readings & !self.excluded;
        let mut fits = 0;
        if open & reading::MOMENT != 0 {
            fits |= self.try_moment(text, at, spelling);
        }
        if open & reading::NUMBER != 0 {
            fits |= self.try_number(text, at, spelling);
        }
        if fits == 0 {
            fits = match () {
                _ if boolean(text).is_some() => reading::BOOLEAN,
                _ if time_of_day(text).is_some_and(|(_, is_sure)| is_sure) => reading::TIME,
                _ if spelling.is_missing(text) => return,
                _ if is_nan(text) => return self.seen |= seen::NAN,
                _ => 0,
            };
        }
        self.keep(fits & readings);
    }

    fn try_number(&mut self, text: &str, at: usize, spelling: &Spelling) -> u8 {
        let parse = |mark, reading| {
            let is_open = self.allows(reading) && spelling.stated_mark().is_none_or(|stated| stated == mark);
            is_open.then(|| Number::parse(text, mark, spelling.thousands))?
        };
        let (point, comma) = (parse(Mark::Point, reading::POINT), parse(Mark::Comma, reading::COMMA));
        if let (Some(point), Some(comma)) = (&point, &comma)
            && point.is_whole != comma.is_whole
        {
            self.ambiguous.get_or_insert_with(|| (at, text.into()));
            self.seen |= if point.is_whole { seen::COMMA_SIGN } else { 0 };
        }
        if point.is_none() && comma.is_some() {
            self.ambiguous.get_or_insert_with(|| (at, text.into()));
        }
        let point = point.map(|number| self.note_number(&number, seen::FRACTION));
        let comma = comma.map(|number| self.note_number(&number, seen::COMMA_FRACTION));
        point.map_or(0, |()| reading::POINT) | comma.map_or(0, |()| reading::COMMA)
    }

    fn note_number(&mut self, number: &Number, fraction: u16) {
        self.note(number.is_loose, seen::LOOSE);
        self.note(number.is_code, seen::CODE);
        self.note(!number.is_whole, fraction);
        let text = number.plain();
        if number.is_whole && text.len() > 15 {
            self.note(text.parse::<i64>().is_err(), seen::PAST_BIGINT);
            self.note(text.trim_start_matches('-').len() > 38, seen::PAST_DECIMAL);
            let prints_back = |value: f64| value.to_string() == text || format!("{value:.0}") == text;
            if !self.has(seen::PAST_DOUBLE) {
                self.note(!number.float().is_some_and(prints_back), seen::PAST_DOUBLE);
            }
        }
    }

    fn try_moment(&mut self, text: &str, at: usize, spelling: &Spelling) -> u8 {
        let parse = |order| Moment::parse(text, order, spelling);
        let (day_first, month_first) = match parse(spelling.stated_order().unwrap_or(Order::DayFirst)) {
            Some(moment) if !moment.is_ordered => (Some(moment), Some(moment)),
            moment if spelling.stated_order().is_some() => (moment, moment),
            moment => (moment, parse(Order::MonthFirst)),
        };
        let Some(moment) = day_first.or(month_first) else { return 0 };
        if month_first.is_some_and(|other| other != moment) {
            self.ambiguous.get_or_insert_with(|| (at, text.into()));
        }
        self.seen |= if moment.has_zone { seen::ZONE } else { seen::NO_ZONE };
        self.note(moment.time.is_some(), seen::TIME);
        self.note(moment.time.is_some_and(|time| time % 1000 != 0), seen::NANOSECONDS);
        self.note(i64::try_from(moment.nanoseconds()).is_err(), seen::FAR);
        day_first.map_or(0, |_| reading::DAY_FIRST) | month_first.map_or(0, |_| reading::MONTH_FIRST)
    }

    fn note(&mut self, holds: bool, flag: u16) {
        self.seen |= if holds { flag } else { 0 };
    }
}
