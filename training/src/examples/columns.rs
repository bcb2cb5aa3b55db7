//! How a column of the query becomes elements of an example.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::buffer::ScalarBuffer;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type};
use tenrel_plan::tensor::{Categories, Element, TensorType};
use tenrel_plan::{BatchFunction, Error, Result, sql_type};

/// The kinds of column that a model can read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sort {
    Number,
    Boolean,
    Text,
    /// Of numbers, at any depth. Whether they are whole.
    List(bool),
}

impl Sort {
    pub fn of(data_type: &DataType) -> Option<Self> {
        match data_type {
            DataType::Dictionary(_, values) => Self::of(values),
            DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View => Some(Self::Text),
            DataType::Boolean => Some(Self::Boolean),
            DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
                match Self::of(item.data_type())? {
                    Self::Text => None,
                    list @ Self::List(_) => Some(list),
                    _ => Some(Self::List(item.data_type().is_integer())),
                }
            }
            _ => (data_type.is_numeric() || data_type.is_null()).then_some(Self::Number),
        }
    }

    pub fn of_column(name: &str, data_type: &DataType) -> Result<Self> {
        Self::of(data_type).ok_or_else(|| {
            let error =
                Error::invalid(format!("a model cannot learn from `{name}`, which is a {}", sql_type(data_type)));
            error.with_help(match data_type.is_temporal() {
                true => "select numbers from it, as in extract(month FROM x)",
                false => "features are numbers, booleans, strings and lists of numbers",
            })
        })
    }
}

#[derive(Clone, Debug)]
pub enum Reading {
    Number,
    /// As its position among the values that the column turns out to have, of which there may be so many.
    Learnt(usize),
    Known(Arc<Categories>),
    /// Of this shape, or else of that of the first.
    List(Option<Vec<usize>>),
    /// Lists of any length with items of this shape, cut or padded to a number of items. A field with their own number
    /// follows. With a tokenizer, they are made from this column's text, or its pair with a second column's.
    Sequence {
        item: Vec<usize>,
        items: usize,
        tokenizer: Option<(Arc<dyn BatchFunction>, Option<usize>)>,
    },
}

impl Reading {
    /// Whether it fills one element of a parameter, and not all.
    pub fn is_scalar(&self) -> bool {
        !matches!(self, Self::List(_) | Self::Sequence { .. })
    }
}

#[derive(Clone, Debug)]
pub struct Column {
    pub name: String,
    /// In the query.
    pub position: usize,
    pub reading: Reading,
    pub element: Element,
    /// If not, a row in which it is missing is left out.
    pub may_be_missing: bool,
}

impl Column {
    /// `None` for a list whose shape is not known.
    pub(super) fn ty(&self) -> Option<TensorType> {
        let shape = match &self.reading {
            Reading::List(shape) => shape.clone()?,
            Reading::Sequence { item, items, .. } => [&[*items], &item[..]].concat(),
            _ => vec![],
        };
        Some(TensorType::new(self.element, shape))
    }
}

/// NaN stands for NULL.
pub fn numbers_of(values: &ArrayRef) -> Result<ScalarBuffer<f64>> {
    let numbers = cast(values, &DataType::Float64)?;
    let numbers = numbers.as_primitive::<Float64Type>();
    Ok(match numbers.null_count() {
        0 => numbers.values().clone(),
        _ => numbers.iter().map(|number| number.unwrap_or(f64::NAN)).collect(),
    })
}

/// The lengths of the first list that is not NULL, of its first item, and so on. `None` if there is no such list.
pub fn shape_of_lists(lists: &ArrayRef) -> Option<Vec<usize>> {
    let item = |row: usize| match lists.data_type() {
        DataType::List(_) => lists.as_list::<i32>().value(row),
        DataType::LargeList(_) => lists.as_list::<i64>().value(row),
        _ => lists.as_fixed_size_list().value(row),
    };
    if !matches!(Sort::of(lists.data_type()), Some(Sort::List(_))) {
        return Some(vec![]);
    }
    let shape = |list: ArrayRef| {
        Some([vec![list.len()], if list.is_empty() { vec![] } else { shape_of_lists(&list)? }].concat())
    };
    (0..lists.len()).filter(|&row| lists.is_valid(row)).map(item).find_map(shape)
}
