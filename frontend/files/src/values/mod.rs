//! From the text of a value to its type and its meaning.

mod column;
mod evidence;
mod moment;
mod number;
mod settle;

pub(crate) use column::Column;
pub(crate) use evidence::{Class, Evidence};
pub(crate) use moment::Order;
pub(crate) use number::Mark;
pub(crate) use settle::{Conventions, Kind, Style};

/// What the options say of how values are written.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Spelling {
    /// These replace the usual markers of a missing value.
    pub nulls: Option<Vec<String>>,
    pub mark: Option<Mark>,
    pub thousands: Option<char>,
    pub date_format: Option<String>,
    pub timestamp_format: Option<String>,
}

impl Spelling {
    pub fn is_null(&self, text: &str) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.iter().any(|null| null == text))
    }

    /// Whether `text` stands for a missing value, in a column that is not one of text.
    pub fn is_missing(&self, text: &str) -> bool {
        text.is_empty() || if self.nulls.is_some() { self.is_null(text) } else { is_marker(text) }
    }

    fn has_formats(&self) -> bool {
        self.date_format.is_some() || self.timestamp_format.is_some()
    }

    fn stated_mark(&self) -> Option<Mark> {
        self.mark.or(match self.thousands {
            Some('.') => Some(Mark::Comma),
            Some(',') => Some(Mark::Point),
            _ => None,
        })
    }

    fn stated_order(&self) -> Option<Order> {
        let format = self.date_format.as_ref().or(self.timestamp_format.as_ref())?.replace("%-", "%");
        let (day, month) = (format.find("%d")?, format.find("%m")?);
        (!format.starts_with("%Y")).then_some(if day < month { Order::DayFirst } else { Order::MonthFirst })
    }
}

/// What statistics packages, databases and spreadsheets write where they have no value.
pub(crate) fn is_marker(text: &str) -> bool {
    const WORDS: [&str; 12] =
        ["na", "n/a", "n.a.", "null", "(null)", "none", "nil", "<na>", "nat", "#n/a", "#na", "missing"];
    const SIGNS: [&str; 9] = ["-", "--", "–", "—", "?", ".", "\\N", "0000-00-00", "0000-00-00 00:00:00"];
    const ERRORS: [&str; 6] = ["#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!"];
    WORDS.iter().any(|word| word.eq_ignore_ascii_case(text)) || SIGNS.contains(&text) || ERRORS.contains(&text)
}

fn is_nan(text: &str) -> bool {
    matches!(text, "NaN" | "nan" | "NAN" | "-nan")
}

fn boolean(text: &str) -> Option<bool> {
    [("true", true), ("false", false)].into_iter().find(|(word, _)| word.eq_ignore_ascii_case(text)).map(|(_, b)| b)
}

/// For a column that is declared to be of booleans, where these spellings cannot be anything else.
fn loose_boolean(text: &str) -> Option<bool> {
    boolean(text).or_else(|| match text.to_ascii_lowercase().as_str() {
        "t" | "y" | "yes" | "1" => Some(true),
        "f" | "n" | "no" | "0" => Some(false),
        _ => None,
    })
}
