//! The values that a categorical feature was trained on.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Float64Array, StringViewArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type, Int64Type};
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use crate::{Assurance, BatchFunction, Error, ErrorKind, Result};

/// Turns a value into its position among the categories, as a `DOUBLE`. NaN stays NaN, and NULL stays NULL
/// unless a string stands for it.
#[derive(Debug, Serialize, Deserialize)]
pub struct Categories {
    feature: String,
    positions: Positions,
    unknown: Unknown,
    /// The string that NULL is read as.
    null: Option<String>,
    /// For the error of an unknown value.
    help: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
enum Positions {
    Strings(HashMap<String, u32>, Vec<Fragment>),
    /// By their bits.
    Numbers(HashMap<u64, u32>),
    Integers(HashMap<i64, u32>),
}

/// A category whose name a file has lost, but for its length and perhaps its first bytes.
#[derive(Debug, Serialize, Deserialize)]
pub struct Fragment {
    pub start: Vec<u8>,
    pub characters: usize,
    pub position: u32,
}

impl Fragment {
    fn matches(&self, name: &str) -> bool {
        name.as_bytes().starts_with(&self.start) && name.chars().count() == self.characters
    }
}

/// What becomes of a value that is none of the categories.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Unknown {
    Position(f64),
    Error,
}

/// Adding zero makes the two zeros one.
fn bits(number: f64) -> u64 {
    (number + 0.0).to_bits()
}

impl Categories {
    fn new(feature: &str, positions: Positions, unknown: Unknown) -> Self {
        Self { feature: feature.into(), positions, unknown, null: None, help: None }
    }

    /// Of a name that is repeated, the last position counts.
    pub fn of_strings(feature: &str, names: impl IntoIterator<Item = String>, unknown: Unknown) -> Arc<Self> {
        Self::of_positions(feature, names.into_iter().zip(0..).collect(), unknown, None)
    }

    /// A string that is none of the `whole` names is the first of the `fragments` that it matches, or else an error.
    pub fn of_fragments(
        feature: &str,
        whole: HashMap<String, u32>,
        fragments: Vec<Fragment>,
        help: &'static str,
    ) -> Arc<Self> {
        Arc::new(Self {
            help: Some(help.into()),
            ..Self::new(feature, Positions::Strings(whole, fragments), Unknown::Error)
        })
    }

    /// Strings with positions of the caller's choice. NULL is read as the string `null`, if there is one.
    pub fn of_positions(
        feature: &str,
        positions: HashMap<String, u32>,
        unknown: Unknown,
        null: Option<String>,
    ) -> Arc<Self> {
        Arc::new(Self { null, ..Self::new(feature, Positions::Strings(positions, vec![]), unknown) })
    }

    pub fn of_numbers(feature: &str, numbers: impl IntoIterator<Item = f64>, unknown: Unknown) -> Arc<Self> {
        Arc::new(Self::new(feature, Positions::Numbers(numbers.into_iter().map(bits).zip(0..).collect()), unknown))
    }

    /// Values are read as `DOUBLE`, unless that could not tell one of these from its neighbours.
    pub fn of_integers(feature: &str, integers: Vec<i64>, unknown: Unknown) -> Arc<Self> {
        if integers.iter().all(|integer| integer.unsigned_abs() < 1 << f64::MANTISSA_DIGITS) {
            return Self::of_numbers(feature, integers.into_iter().map(|integer| integer as f64), unknown);
        }
        Arc::new(Self::new(feature, Positions::Integers(integers.into_iter().zip(0..).collect()), unknown))
    }

    /// The categories in order, if they are numbers.
    pub(super) fn numbers(&self) -> Vec<f64> {
        let Positions::Numbers(known) = &self.positions else { return vec![] };
        known.keys().map(|&bits| f64::from_bits(bits)).sorted_by(f64::total_cmp).collect()
    }

    /// The known strings with their positions, in no order, and the string that NULL is read as.
    pub fn strings(&self) -> Option<(&HashMap<String, u32>, Option<&str>)> {
        match &self.positions {
            Positions::Strings(known, fragments) if fragments.is_empty() => Some((known, self.null.as_deref())),
            _ => None,
        }
    }

    /// The type of the values.
    pub fn data_type(&self) -> DataType {
        match self.positions {
            Positions::Strings(..) => DataType::Utf8View,
            Positions::Numbers(_) => DataType::Float64,
            Positions::Integers(_) => DataType::Int64,
        }
    }

    /// The position of each entry of a dictionary, and last that of NULL.
    pub fn of_dictionary(&self, entries: &StringViewArray) -> Result<Float64Array> {
        let names: ArrayRef = Arc::new(entries.iter().chain([None]).collect::<StringViewArray>());
        Ok(self.call(std::slice::from_ref(&names), names.len())?.as_primitive::<Float64Type>().clone())
    }

    pub fn unknown(&self) -> Unknown {
        self.unknown
    }

    pub(crate) fn may_give_nan(&self) -> bool {
        matches!(self.positions, Positions::Numbers(_)) || matches!(self.unknown, Unknown::Position(at) if at.is_nan())
    }

    fn position(&self, known: Option<&u32>, value: impl std::fmt::Display) -> Result<f64> {
        match (known, self.unknown) {
            (Some(&position), _) => Ok(position.into()),
            (None, Unknown::Position(position)) => Ok(position),
            (None, Unknown::Error) => {
                let message = format!("'{value:.80}' is not a category of `{}` that the model knows", self.feature);
                Err(Error { help: self.help.clone(), ..Error::new(ErrorKind::Data, message) })
            }
        }
    }
}

impl BatchFunction for Categories {
    fn name(&self) -> &str {
        "category"
    }

    fn is_pure(&self) -> bool {
        true
    }

    fn assurance(&self, _: usize) -> Assurance {
        if matches!(self.unknown, Unknown::Error) { Assurance::None } else { Assurance::Total }
    }

    fn as_categories(&self) -> Option<&Categories> {
        Some(self)
    }

    fn call(&self, arguments: &[ArrayRef], _: usize) -> Result<ArrayRef> {
        let values = cast(&arguments[0], &self.data_type())?;
        let positions: Result<Float64Array> = match &self.positions {
            Positions::Strings(known, fragments) => {
                let partly = |name| fragments.iter().find(|fragment| fragment.matches(name)).map(|f| &f.position);
                let position = |name| self.position(known.get(name).or_else(|| partly(name)), name);
                let names = values.as_string_view().iter().map(|name| name.or(self.null.as_deref()));
                names.map(|name| name.map(position).transpose()).collect()
            }
            Positions::Numbers(known) => {
                let position = |number: f64| match number.is_nan() {
                    true => Ok(number),
                    false => self.position(known.get(&bits(number)), format_args!("{number}")),
                };
                values.as_primitive::<Float64Type>().iter().map(|number| number.map(position).transpose()).collect()
            }
            Positions::Integers(known) => {
                let position = |integer: i64| self.position(known.get(&integer), integer);
                values.as_primitive::<Int64Type>().iter().map(|integer| integer.map(position).transpose()).collect()
            }
        };
        Ok(Arc::new(positions?))
    }
}
