//! One value of any type, and its way from and to Arrow.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::*;
use arrow::compute::{cast, concat};
use arrow::datatypes::{DataType, Decimal128Type, Float64Type, Int64Type, UInt64Type};
use tenrel_plan::{Error, Literal, Repr, Result};

/// Equal and ordered as under [`tenrel_plan::Comparison::NotDistinct`], with NULL last.
#[derive(Clone, Debug)]
pub enum Scalar {
    Null,
    Bool(bool),
    Int(i128),
    Float(f64),
    String(Arc<str>),
    /// An array of one value. It is carried along, and never compared.
    Foreign(ArrayRef),
}

impl Scalar {
    pub fn literal(literal: &Literal, data_type: &DataType) -> Self {
        match *literal {
            Literal::Null => Self::Null,
            Literal::Bool(value) => Self::Bool(value),
            Literal::Int(value) => Self::Int(value),
            Literal::Float(bits) => Self::float(f64::from_bits(bits), data_type),
            Literal::String(ref text) => Self::String(text.clone()),
        }
    }

    /// Rounded to the type.
    pub fn float(value: f64, data_type: &DataType) -> Self {
        Self::Float(if *data_type == DataType::Float32 { (value as f32).into() } else { value })
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    pub fn as_bool(&self) -> Option<bool> {
        if let Self::Bool(value) = *self { Some(value) } else { None }
    }

    pub fn as_int(&self) -> Option<i128> {
        if let Self::Int(value) = *self { Some(value) } else { None }
    }

    pub fn as_float(&self) -> Option<f64> {
        if let Self::Float(value) = *self { Some(value) } else { None }
    }

    pub fn as_str(&self) -> Option<&str> {
        if let Self::String(text) = self { Some(text) } else { None }
    }

    /// Roughly the memory that it holds.
    pub fn bytes(&self) -> usize {
        size_of::<Self>() + self.as_str().map_or(0, str::len)
    }

    pub fn to_array(&self, data_type: &DataType) -> Result<ArrayRef> {
        write([self], data_type)
    }

    /// The value of an array that a function gave for one row.
    pub fn only(array: &ArrayRef) -> Result<Self> {
        let [only] = read(array)?.try_into().map_err(|_| Error::internal("a call on one row did not give one"))?;
        Ok(only)
    }
}

/// The plain integer type of the same layout, which Arrow can cast a date or a time from and to.
fn layout(data_type: &DataType) -> DataType {
    match data_type.primitive_width() {
        _ if data_type.is_integer() => data_type.clone(),
        Some(4) => DataType::Int32,
        _ => DataType::Int64,
    }
}

pub fn read(array: &ArrayRef) -> Result<Vec<Scalar>> {
    fn all<T>(values: impl IntoIterator<Item = Option<T>>, wrap: impl Fn(T) -> Scalar) -> Vec<Scalar> {
        values.into_iter().map(|value| value.map_or(Scalar::Null, &wrap)).collect()
    }
    let data_type = array.data_type();
    Ok(match (Repr::of(data_type), data_type) {
        (Repr::Bool, _) => all(array.as_boolean(), Scalar::Bool),
        (Repr::Int(_), DataType::Decimal128(..)) => all(array.as_primitive::<Decimal128Type>(), Scalar::Int),
        (_, DataType::UInt64) => all(array.as_primitive::<UInt64Type>(), |value| Scalar::Int(value.into())),
        (Repr::Int(_), _) => {
            let wide = cast(&cast(array, &layout(data_type))?, &DataType::Int64)?;
            all(wide.as_primitive::<Int64Type>(), |value| Scalar::Int(value.into()))
        }
        (Repr::F32 | Repr::F64, _) => {
            all(cast(array, &DataType::Float64)?.as_primitive::<Float64Type>(), Scalar::Float)
        }
        (Repr::String, _) => {
            all(cast(array, &DataType::Utf8View)?.as_string_view(), |text| Scalar::String(text.into()))
        }
        (Repr::Foreign, _) => {
            let nulls = array.logical_nulls();
            let is_valid = |row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
            all((0..array.len()).map(|row| is_valid(row).then(|| array.slice(row, 1))), Scalar::Foreign)
        }
    })
}

pub fn write<'a>(values: impl IntoIterator<Item = &'a Scalar>, data_type: &DataType) -> Result<ArrayRef> {
    let values = values.into_iter();
    Ok(match (Repr::of(data_type), data_type) {
        (Repr::Bool, _) => Arc::new(BooleanArray::from_iter(values.map(Scalar::as_bool))),
        (Repr::Int(_), DataType::Decimal128(..)) => {
            Arc::new(Decimal128Array::from_iter(values.map(Scalar::as_int)).with_data_type(data_type.clone()))
        }
        (_, DataType::UInt64) => Arc::new(UInt64Array::from_iter(values.map(|value| Some(value.as_int()? as u64)))),
        (Repr::Int(_), _) => {
            let wide = Int64Array::from_iter(values.map(|value| Some(value.as_int()? as i64)));
            cast(&cast(&wide, &layout(data_type))?, data_type)?
        }
        (Repr::F32 | Repr::F64, _) => cast(&Float64Array::from_iter(values.map(Scalar::as_float)), data_type)?,
        (Repr::String, _) => cast(&StringViewArray::from_iter(values.map(Scalar::as_str)), data_type)?,
        (Repr::Foreign, _) => {
            let null = new_null_array(data_type, 1);
            let arrays = values.map(|value| if let Scalar::Foreign(array) = value { array } else { &null });
            let arrays: Vec<_> = arrays.map(AsRef::as_ref).collect();
            if arrays.is_empty() { new_empty_array(data_type) } else { concat(&arrays)? }
        }
    })
}

/// One zero, and one NaN, which [`f64::total_cmp`] puts last.
fn canonical(value: f64) -> f64 {
    if value.is_nan() { f64::NAN.abs() } else { value + 0.0 }
}

impl Ord for Scalar {
    fn cmp(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Bool(a), Self::Bool(b)) => a.cmp(b),
            (Self::Int(a), Self::Int(b)) => a.cmp(b),
            (Self::Float(a), Self::Float(b)) => canonical(*a).total_cmp(&canonical(*b)),
            (Self::String(a), Self::String(b)) => a.cmp(b),
            _ => self.is_null().cmp(&other.is_null()),
        }
    }
}

impl PartialOrd for Scalar {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Scalar {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Scalar {}

impl Hash for Scalar {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Self::Null | Self::Foreign(_) => {}
            Self::Bool(value) => value.hash(state),
            Self::Int(value) => value.hash(state),
            Self::Float(value) => canonical(*value).to_bits().hash(state),
            Self::String(text) => text.hash(state),
        }
    }
}
