//! Between words and Arrow's arrays: *stored* ones, as the fixpoint has them, and *plain* ones, with text for symbols.

use std::sync::Arc;

use arrow::array::*;
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::*;
use tenrel_plan::{Control, Error, Reservation, Result};

use super::{Style, Values, Word};
use crate::declare::TypeId;

const BATCH_ROWS: usize = 1 << 16;

pub fn append_words(array: &ArrayRef, words: &mut Vec<Word>) -> Result<()> {
    fn append<T: ArrowPrimitiveType>(array: &ArrayRef, words: &mut Vec<Word>, word: impl Fn(T::Native) -> Word) {
        words.extend(array.as_primitive::<T>().values().iter().map(|&value| word(value)));
    }
    match array.data_type() {
        DataType::Int32 => append::<Int32Type>(array, words, |value| value as Word),
        DataType::Int64 => append::<Int64Type>(array, words, |value| value as Word),
        DataType::UInt32 => append::<UInt32Type>(array, words, Word::from),
        DataType::UInt64 => append::<UInt64Type>(array, words, Word::from),
        DataType::Float32 => append::<Float32Type>(array, words, |value| f64::from(value).to_bits()),
        DataType::Float64 => append::<Float64Type>(array, words, f64::to_bits),
        other => return Err(Error::internal(format!("a relation holds {other}"))),
    }
    Ok(())
}

pub fn words(array: &ArrayRef) -> Result<Vec<Word>> {
    let mut words = vec![];
    append_words(array, &mut words).map(|()| words)
}

pub fn array(words: &[Word], data_type: &DataType) -> Result<ArrayRef> {
    fn build<T: ArrowPrimitiveType>(words: &[Word], value: impl Fn(Word) -> T::Native) -> ArrayRef {
        Arc::new(PrimitiveArray::<T>::from_iter_values(words.iter().map(|&word| value(word))))
    }
    Ok(match data_type {
        DataType::Boolean => Arc::new(BooleanArray::new(words.iter().map(|&word| word != 0).collect(), None)),
        DataType::Int32 => build::<Int32Type>(words, |word| word as i32),
        DataType::Int64 => build::<Int64Type>(words, |word| word as i64),
        DataType::UInt32 => build::<UInt32Type>(words, |word| word as u32),
        DataType::UInt64 => build::<UInt64Type>(words, |word| word),
        DataType::Float32 => build::<Float32Type>(words, |word| f64::from_bits(word) as f32),
        DataType::Float64 => build::<Float64Type>(words, f64::from_bits),
        other => return Err(Error::internal(format!("a relation holds {other}"))),
    })
}

/// A value that does not fit is an error.
pub fn cast(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    Ok(cast_with_options(array, to, &CastOptions { safe: false, ..Default::default() })?)
}

impl Values {
    /// NULL stays NULL.
    pub fn stored(&self, plain: &ArrayRef, ty: TypeId) -> Result<ArrayRef> {
        let kind = self.types[ty].kind;
        let plain = cast(plain, &self.dialect.plain_type(kind))?;
        if kind.is_numeric() {
            return Ok(plain);
        }
        let mut tables = self.write();
        let mut number = |text: &str| self.parse(text.as_bytes(), ty, &mut tables).map(|word| word as i32);
        let numbers = plain.as_string_view().iter().map(|text| text.map(&mut number).transpose());
        Ok(Arc::new(numbers.collect::<Result<Int32Array>>()?))
    }

    pub fn plain(&self, stored: &ArrayRef, ty: TypeId) -> Result<ArrayRef> {
        if self.types[ty].kind.is_numeric() {
            return Ok(stored.clone());
        }
        let (tables, mut text, mut plain) = (self.read(), vec![], StringViewBuilder::with_capacity(stored.len()));
        for word in words(stored)? {
            text.clear();
            self.print(word, ty, Style::Exact, &tables, &mut text)?;
            plain.append_value(String::from_utf8_lossy(&text));
        }
        Ok(Arc::new(plain.finish()))
    }
}

/// Gathers rows into batches.
pub struct Rows {
    schema: SchemaRef,
    columns: Vec<Vec<Word>>,
    count: usize,
    batches: Vec<RecordBatch>,
    memory: Option<Reservation>,
}

impl Rows {
    pub fn new(schema: SchemaRef) -> Self {
        Self { columns: vec![vec![]; schema.fields().len()], schema, count: 0, batches: vec![], memory: None }
    }

    #[inline]
    pub fn push(&mut self, row: &[Word], control: &Arc<Control>) -> Result<()> {
        self.columns.iter_mut().zip(row).for_each(|(column, &word)| column.push(word));
        self.count += 1;
        if self.count == BATCH_ROWS {
            let bytes = self.flush()?;
            self.memory.get_or_insert_with(|| Reservation::new(control, "reading facts")).grow(bytes)?;
        }
        Ok(())
    }

    /// Gives the size of the new batch.
    fn flush(&mut self) -> Result<usize> {
        let columns =
            self.columns.iter().zip(self.schema.fields()).map(|(words, field)| array(words, field.data_type()));
        let options = RecordBatchOptions::new().with_row_count(Some(std::mem::take(&mut self.count)));
        let batch = RecordBatch::try_new_with_options(self.schema.clone(), columns.collect::<Result<_>>()?, &options)?;
        self.columns.iter_mut().for_each(Vec::clear);
        let bytes = batch.get_array_memory_size();
        self.batches.push(batch);
        Ok(bytes)
    }

    pub fn finish(mut self) -> Result<Vec<RecordBatch>> {
        if self.count > 0 {
            self.flush()?;
        }
        Ok(self.batches)
    }
}
