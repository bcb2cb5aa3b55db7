//! Building an array of a settled type from the text of its values.

use std::ops::RangeInclusive;
use std::sync::Arc;

use arrow::array::{
    ArrayBuilder, ArrayRef, BooleanBuilder, Date32Builder, Decimal128Builder, Float64Builder, Int64Builder,
    StringViewBuilder,
};
use arrow::compute::cast;
use arrow::datatypes::{DataType, TimeUnit};

use super::moment::{Moment, time_of_day};
use super::number::Number;
use super::{Mark, Spelling, Style, is_nan, loose_boolean};
use crate::fault::{Fault, Outcome, excerpt};

pub(crate) struct Column {
    name: String,
    data_type: DataType,
    style: Style,
    spelling: Spelling,
    values: Values,
}

enum Values {
    Text(StringViewBuilder),
    Boolean(BooleanBuilder),
    Integer(Int64Builder, RangeInclusive<i64>),
    Float(Float64Builder),
    /// With the scale, and the least number that is too large.
    Decimal(Decimal128Builder, i8, u128),
    Date(Date32Builder),
    /// With the nanoseconds in a unit.
    Timestamp(Int64Builder, i64),
    Time(Int64Builder),
}

impl Column {
    pub fn new(name: &str, data_type: &DataType, style: Style, spelling: &Spelling, rows: usize) -> Self {
        let whole = || Int64Builder::with_capacity(rows);
        let values = match *data_type {
            DataType::Boolean => Values::Boolean(BooleanBuilder::with_capacity(rows)),
            DataType::Int8 => Values::Integer(whole(), i8::MIN.into()..=i8::MAX.into()),
            DataType::Int16 => Values::Integer(whole(), i16::MIN.into()..=i16::MAX.into()),
            DataType::Int32 => Values::Integer(whole(), i32::MIN.into()..=i32::MAX.into()),
            DataType::Int64 => Values::Integer(whole(), i64::MIN..=i64::MAX),
            DataType::Float32 | DataType::Float64 => Values::Float(Float64Builder::with_capacity(rows)),
            DataType::Decimal128(precision, scale) => {
                let values = Decimal128Builder::with_capacity(rows).with_data_type(data_type.clone());
                Values::Decimal(values, scale, 10_u128.pow(precision.into()))
            }
            DataType::Date32 => Values::Date(Date32Builder::with_capacity(rows)),
            DataType::Timestamp(unit, _) => {
                Values::Timestamp(whole(), if unit == TimeUnit::Nanosecond { 1 } else { 1000 })
            }
            DataType::Time64(_) => Values::Time(whole()),
            _ => Values::Text(StringViewBuilder::with_capacity(rows)),
        };
        Self { name: name.into(), data_type: data_type.clone(), style, spelling: spelling.clone(), values }
    }

    pub fn is_text(&self) -> bool {
        matches!(self.values, Values::Text(_))
    }

    #[inline]
    pub fn push(&mut self, text: &str, at: usize) -> Outcome<()> {
        match &mut self.values {
            Values::Text(values) => values.append_value(text),
            Values::Integer(values, range)
                if let Ok(value) = text.parse()
                    && range.contains(&value) =>
            {
                values.append_value(value)
            }
            Values::Float(values)
                if self.style.mark == Mark::Point
                    && let Ok(value) = lexical_core::parse(text.as_bytes()) =>
            {
                values.append_value(value)
            }
            _ => return self.push_any(text.trim(), at),
        }
        Ok(())
    }

    fn push_any(&mut self, text: &str, at: usize) -> Outcome<()> {
        if self.convert(text).is_some() {
            return Ok(());
        }
        if self.spelling.is_missing(text) || is_nan(text) {
            self.push_null();
            return Ok(());
        }
        let expected = match &self.values {
            Values::Integer(_, range) => format!("a whole number from {} to {}", range.start(), range.end()),
            Values::Decimal(..) => "a number that fits its DECIMAL type".into(),
            Values::Float(_) => "a number".into(),
            Values::Date(_) => "a date".into(),
            Values::Timestamp(..) => "a timestamp".into(),
            Values::Time(_) => "a time".into(),
            Values::Boolean(_) | Values::Text(_) => "true or false".into(),
        };
        let fault = Fault::at(at, format!("{} in column `{}` is not {expected}", excerpt(text), self.name));
        Err(fault.help("give the column another type, or name the value in `nullstr` if it stands for NULL"))
    }

    fn convert(&mut self, text: &str) -> Option<()> {
        let number = || Number::parse(text, self.style.mark, self.spelling.thousands);
        let moment = || Moment::parse(text, self.style.order, &self.spelling);
        match &mut self.values {
            Values::Text(values) => values.append_value(text),
            Values::Boolean(values) => values.append_value(loose_boolean(text)?),
            Values::Integer(values, range) => {
                let (value, is_exact) = number()?.scaled(0)?;
                values.append_value(i64::try_from(value).ok().filter(|value| is_exact && range.contains(value))?);
            }
            Values::Float(values) if is_nan(text) => values.append_value(f64::NAN),
            Values::Float(values) => match number() {
                Some(number) => values.append_value(number.float()?),
                None => values.append_value(long_fraction(text, self.style.mark)?),
            },
            Values::Decimal(values, scale, limit) => {
                let value = number()?.scaled((*scale).into())?.0;
                values.append_value((value.unsigned_abs() < *limit).then_some(value)?);
            }
            Values::Date(values) => values.append_value(moment().filter(|at| at.time.unwrap_or(0) == 0)?.days),
            Values::Timestamp(values, unit) => {
                values.append_value(moment()?.nanoseconds().div_euclid((*unit).into()).try_into().ok()?);
            }
            Values::Time(values) => values.append_value(time_of_day(text)?.0),
        }
        Some(())
    }

    pub fn push_null(&mut self) {
        match &mut self.values {
            Values::Text(values) => values.append_null(),
            Values::Boolean(values) => values.append_null(),
            Values::Integer(values, _) | Values::Timestamp(values, _) | Values::Time(values) => values.append_null(),
            Values::Float(values) => values.append_null(),
            Values::Decimal(values, ..) => values.append_null(),
            Values::Date(values) => values.append_null(),
        }
    }

    pub fn finish(mut self) -> Outcome<ArrayRef> {
        let values: ArrayRef = match &mut self.values {
            Values::Text(values) => ArrayBuilder::finish(values),
            Values::Boolean(values) => Arc::new(values.finish()),
            Values::Integer(values, _) | Values::Timestamp(values, _) | Values::Time(values) => {
                Arc::new(values.finish())
            }
            Values::Float(values) => Arc::new(values.finish()),
            Values::Decimal(values, ..) => Arc::new(values.finish()),
            Values::Date(values) => Arc::new(values.finish()),
        };
        cast(&values, &self.data_type).map_err(|error| Fault::of_file(error.to_string()))
    }
}

/// A fraction with more digits than a [`Number`] holds.
fn long_fraction(text: &str, mark: Mark) -> Option<f64> {
    super::number::plain_form(text.as_bytes(), mark.char() as u8)?;
    text.replace(',', ".").parse().ok()
}
