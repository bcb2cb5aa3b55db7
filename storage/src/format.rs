//! How one column is held, in every segment of a version.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::{CastOptions, cast_with_options, concat, take};
use arrow::datatypes::{DataType, FieldRef};
use tenrel_plan::{Bounds, Encoding, Error, Range, Repr, Result, SourceColumn};

use crate::dictionary::Dictionary;
use crate::statistics::Sketch;
use crate::{real, whole};

#[derive(Clone, Debug)]
pub struct Format {
    pub(crate) field: FieldRef,
    pub(crate) form: Form,
    pub(crate) has_nulls: bool,
    /// Of strings that are no longer coded: what the codes mean that saved segments still have.
    pub(crate) retired: Option<Arc<Dictionary>>,
}

#[derive(Clone, Debug)]
pub(crate) enum Form {
    Plain,
    /// Whole numbers within `range`, which is `None` until the first that is not NULL.
    Whole {
        range: Option<Range>,
        distinct: Sketch,
    },
    /// Floats within these bounds.
    Real(Bounds),
    /// Strings as codes. `seen` counts all strings ever stored, as the dictionary also forgets none.
    Coded {
        dictionary: Arc<Dictionary>,
        seen: usize,
    },
}

impl Format {
    pub fn new(field: FieldRef) -> Self {
        let form = match Repr::of(field.data_type()) {
            Repr::Int(_) => Form::Whole { range: None, distinct: Sketch::new() },
            Repr::String => Form::Coded { dictionary: Arc::new(Dictionary::new()), seen: 0 },
            Repr::F32 | Repr::F64 => Form::Real(Bounds::EMPTY),
            _ => Form::Plain,
        };
        Self { field, form, has_nulls: false, retired: None }
    }

    /// For arrays that others own, and may even change. Nothing is known of their values.
    pub fn borrowed(field: FieldRef, has_nulls: bool) -> Self {
        Self { field, form: Form::Plain, has_nulls, retired: None }
    }

    pub fn dictionary(&self) -> Option<&Arc<Dictionary>> {
        if let Form::Coded { dictionary, .. } = &self.form { Some(dictionary) } else { self.retired.as_ref() }
    }

    /// The bounds of a stored array, if it has whole numbers.
    pub fn range_of(&self, array: &ArrayRef) -> Option<Range> {
        self.is_whole().then(|| whole::range(array)).flatten()
    }

    pub fn is_whole(&self) -> bool {
        matches!(self.form, Form::Whole { .. })
    }

    /// The type of the arrays in segments.
    pub fn stored_type(&self) -> DataType {
        let own = self.field.data_type();
        match &self.form {
            Form::Plain | Form::Real(_) => own.clone(),
            Form::Whole { range, .. } => whole::narrowest(own, or_zero(*range)).unwrap_or_else(|| own.clone()),
            Form::Coded { dictionary, .. } => dictionary.code_type(),
        }
    }

    /// The memory that the column takes outside its segments.
    pub fn bytes(&self) -> usize {
        self.dictionary().map_or(0, |dictionary| dictionary.bytes())
    }

    pub fn describe(&self) -> SourceColumn {
        let column = SourceColumn::plain(self.field.name(), self.field.data_type().clone(), self.has_nulls);
        let stored = self.stored_type();
        match &self.form {
            Form::Plain => column,
            Form::Real(bounds) => SourceColumn { bounds: Some(*bounds), ..column },
            Form::Whole { range, distinct } => {
                let encoding = if stored == column.data_type { Encoding::Plain } else { Encoding::Narrow(stored) };
                SourceColumn {
                    encoding,
                    range: Some(or_zero(*range)),
                    estimated_distinct: Some(distinct.count()),
                    ..column
                }
            }
            Form::Coded { dictionary, .. } => {
                let values = dictionary.values();
                SourceColumn {
                    estimated_distinct: Some(values.len()),
                    encoding: Encoding::Dictionary { codes: stored, values },
                    ..column
                }
            }
        }
    }

    /// The format that also fits `pieces`, and the pieces as one array in it.
    pub fn admit(&self, pieces: &[ArrayRef]) -> Result<(Self, ArrayRef)> {
        let has_nulls = pieces.iter().any(|piece| piece.logical_null_count() > 0);
        if has_nulls && !self.field.is_nullable() {
            let message = format!("column `{}` is NOT NULL, but a new row has NULL there", self.field.name());
            return Err(Error::constraint(message));
        }
        let mut next = Self { has_nulls: self.has_nulls || has_nulls, ..self.clone() };
        let cast_all = |to| pieces.iter().map(|piece| cast(piece, to)).collect::<Result<Vec<_>>>();
        let array = match &self.form {
            Form::Plain => gather(&cast_all(self.field.data_type())?)?,
            Form::Real(bounds) => {
                let array = gather(&cast_all(self.field.data_type())?)?;
                next.form = Form::Real(bounds.union(real::bounds(&array)));
                array
            }
            Form::Whole { range, distinct } => {
                let pieces = cast_all(self.field.data_type())?;
                let range = pieces.iter().filter_map(|piece| whole::range(piece)).chain(*range).reduce(Range::union);
                let mut distinct = distinct.clone();
                pieces.iter().for_each(|piece| whole::for_each(piece, |value| distinct.add(value as u64)));
                next.form = Form::Whole { range, distinct };
                whole::convert(&pieces, &next.stored_type(), or_zero(range).min)?
            }
            Form::Coded { dictionary, seen } => {
                let strings = concatenate(&cast_all(&DataType::Utf8View)?)?;
                let seen = seen + strings.len() - strings.null_count();
                let Some((dictionary, codes)) = dictionary.encode(strings.as_string_view(), seen)? else {
                    return Self { form: Form::Plain, retired: Some(dictionary.clone()), ..next }.admit(pieces);
                };
                next.form = Form::Coded { dictionary, seen };
                whole::convert(&[Arc::new(codes)], &next.stored_type(), 0)?
            }
        };
        Ok((next, array))
    }

    /// Brings an array from an earlier format of this column into this one, if it is not in it.
    pub fn conform(&self, array: ArrayRef) -> Result<ArrayRef> {
        let stored = self.stored_type();
        match (&self.form, &self.retired) {
            // The zeros under the NULLs of a column that had no number yet may lie outside its range.
            (Form::Whole { range, .. }, _) if *array.data_type() != stored || array.null_count() == array.len() => {
                whole::convert(&[array], &stored, or_zero(*range).min)
            }
            _ if *array.data_type() == stored => Ok(array),
            (Form::Coded { .. }, _) => whole::convert(&[array], &stored, 0),
            (_, Some(dictionary)) => cast(&take(&dictionary.values(), &array, None)?, &stored),
            (_, None) => cast(&array, &stored),
        }
    }

    /// A stored array in the column's own type.
    pub fn decode(&self, array: &ArrayRef) -> Result<ArrayRef> {
        let own = self.field.data_type();
        match &self.form {
            _ if array.data_type() == own => Ok(array.clone()),
            Form::Coded { dictionary, .. } => cast(&take(&dictionary.values(), array, None)?, own),
            _ => whole::convert(std::slice::from_ref(array), own, 0),
        }
    }
}

/// Copies pieces into one array that owns its memory, so that a few rows do not pin the buffers they came in.
pub fn gather(pieces: &[ArrayRef]) -> Result<ArrayRef> {
    let array = match pieces {
        // Arrow would hand a lone piece back as it is.
        [only] => concatenate(&[only.clone(), only.slice(0, 0)])?,
        _ => concatenate(pieces)?,
    };
    Ok(match array.data_type() {
        DataType::Utf8View => Arc::new(array.as_string_view().gc()),
        DataType::BinaryView => Arc::new(array.as_binary_view().gc()),
        _ => array,
    })
}

fn concatenate(pieces: &[ArrayRef]) -> Result<ArrayRef> {
    Ok(concat(&pieces.iter().map(AsRef::as_ref).collect::<Vec<_>>())?)
}

fn cast(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    if array.data_type() == to {
        return Ok(array.clone());
    }
    Ok(cast_with_options(array, to, &CastOptions { safe: false, ..CastOptions::default() })?)
}

fn or_zero(range: Option<Range>) -> Range {
    range.unwrap_or(Range::point(0))
}
