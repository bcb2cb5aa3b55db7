//! From the evidence on a column to its type, or to a message that says why there is no telling.

use arrow::datatypes::{DataType, TimeUnit};
use itertools::Itertools;

use super::evidence::{reading, seen};
use super::{Class, Evidence, Mark, Order, Spelling};
use crate::fault::{Fault, Outcome, excerpt};

/// How one file writes one column.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Style {
    pub mark: Mark,
    pub order: Order,
}

/// What the columns that leave no doubt agree on.
#[derive(Clone, Copy, Default)]
pub(crate) struct Conventions {
    mark: Option<Mark>,
    order: Option<Order>,
}

impl Conventions {
    /// Each column comes with the delimiter of its file.
    pub fn of<'a>(columns: impl Iterator<Item = (&'a Evidence, u8)> + Clone) -> Self {
        let marks = columns.clone().filter_map(|(column, delimiter)| match column.only_mark()? {
            Mark::Point => column.has(seen::FRACTION).then_some(Mark::Point),
            Mark::Comma => (column.has(seen::COMMA_FRACTION) && delimiter != b',').then_some(Mark::Comma),
        });
        let orders = columns.filter_map(|(column, _)| column.only_order());
        Self { mark: marks.dedup().exactly_one().ok(), order: orders.dedup().exactly_one().ok() }
    }

    pub fn or(self, other: Self) -> Self {
        Self { mark: self.mark.or(other.mark), order: self.order.or(other.order) }
    }
}

/// Enough of a column to name its type, and to widen that for the same column of another file.
#[derive(Clone, Copy, Default)]
pub(crate) struct Kind {
    class: Class,
    seen: u16,
}

impl Kind {
    pub fn widen(self, other: Self) -> Self {
        let class = match (self.class, other.class) {
            (class, Class::Empty) | (Class::Empty, class) => class,
            (ours, theirs) if ours == theirs => ours,
            _ => Class::Text,
        };
        Self { class, seen: self.seen | other.seen }
    }

    /// Text, wherever another type would lose something.
    pub fn data_type(self) -> DataType {
        let has = |flags| self.seen & flags != 0;
        let is_float = has(seen::FRACTION | seen::NAN);
        match self.class {
            Class::Empty if has(seen::NAN) => DataType::Float64,
            Class::Boolean => DataType::Boolean,
            Class::Number if has(seen::CODE) || has(seen::LOOSE) && !is_float => DataType::Utf8View,
            Class::Number if is_float && !has(seen::PAST_DOUBLE) => DataType::Float64,
            Class::Number if is_float || has(seen::PAST_DECIMAL) => DataType::Utf8View,
            Class::Number if has(seen::PAST_BIGINT) => DataType::Decimal128(38, 0),
            Class::Number => DataType::Int64,
            Class::Moment if !has(seen::TIME) => DataType::Date32,
            Class::Moment if has(seen::ZONE) && has(seen::NO_ZONE) => DataType::Utf8View,
            Class::Moment => {
                let is_fine = has(seen::NANOSECONDS) && !has(seen::FAR);
                let unit = if is_fine { TimeUnit::Nanosecond } else { TimeUnit::Microsecond };
                DataType::Timestamp(unit, has(seen::ZONE).then(|| "UTC".into()))
            }
            Class::Time => DataType::Time64(TimeUnit::Nanosecond),
            Class::Empty | Class::Text => DataType::Utf8View,
        }
    }
}

impl Evidence {
    fn only_mark(&self) -> Option<Mark> {
        let only = self.allows(reading::POINT) != self.allows(reading::COMMA) && !self.has(seen::CODE);
        only.then_some(if self.allows(reading::POINT) { Mark::Point } else { Mark::Comma })
    }

    fn only_order(&self) -> Option<Order> {
        let only = self.allows(reading::DAY_FIRST) != self.allows(reading::MONTH_FIRST);
        only.then_some(if self.allows(reading::DAY_FIRST) { Order::DayFirst } else { Order::MonthFirst })
    }

    pub fn settle(&self, name: &str, delimiter: u8, usual: Conventions, spelling: &Spelling) -> Outcome<(Kind, Style)> {
        let mut kind = Kind { class: self.class(), seen: self.seen };
        let mark = spelling.stated_mark().or(self.only_mark()).or(usual.mark);
        let order = spelling.stated_order().or(self.only_order()).or(usual.order);
        let style = Style { mark: mark.unwrap_or_default(), order: order.unwrap_or_default() };
        let doubt = |doubt: &str| {
            let (at, text) = self.ambiguous.as_ref()?;
            Some((Fault::at(*at, format!("{} in column `{name}` {doubt}", excerpt(text))), text))
        };
        match kind.class {
            // A point is a decimal point, except where semicolons suggest a country of decimal commas.
            Class::Number if mark.is_none() && (delimiter == b';' || self.has(seen::COMMA_SIGN)) => {
                if let Some((fault, _)) = doubt("may be a fraction or a number of thousands")
                    && !self.has(seen::CODE)
                {
                    return Err(fault.help("pass decimal_separator => '.' or decimal_separator => ','"));
                }
            }
            Class::Number if style.mark == Mark::Comma => {
                let has_fraction = self.has(seen::COMMA_FRACTION);
                kind.seen = kind.seen & !seen::FRACTION | if has_fraction { seen::FRACTION } else { 0 };
                // Otherwise `1,2` is as likely a list, and `10.100.100.100` an address.
                let is_expected = spelling.stated_mark().or(usual.mark) == Some(Mark::Comma) || delimiter == b';';
                if !is_expected && (!has_fraction || delimiter == b',' && usual.mark.is_some()) {
                    kind.class = Class::Text;
                } else if let Some((fault, _)) = doubt("may be a number with a decimal comma, or text")
                    && !is_expected
                    && !self.has(seen::CODE)
                    && delimiter == b','
                {
                    return Err(fault.help("pass decimal_separator => ',' for numbers, or '.' to keep it as text"));
                }
            }
            Class::Moment if order.is_none() => {
                if let Some((fault, text)) = doubt("may have the day or the month first") {
                    let gap = if text.contains('/') { '/' } else { '-' };
                    let is_short = text.split([gap, ' ', ',']).nth(2).is_some_and(|year| year.len() == 2);
                    let year = if is_short { "%y" } else { "%Y" };
                    let help =
                        format!("pass dateformat => '%d{gap}%m{gap}{year}' or dateformat => '%m{gap}%d{gap}{year}'");
                    return Err(fault.help(help));
                }
            }
            _ => {}
        }
        Ok((kind, style))
    }
}
