//! Writing the query's rows into pages, on the threads that compute them and while they are in the cache.

use std::sync::{Arc, OnceLock};

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{CastOptions, cast, cast_with_options, filter_record_batch};
use arrow::datatypes::{DataType, Int64Type};
use itertools::Itertools;
use parking_lot::Mutex;
use tenrel_plan::tensor::{Data, Element, MAX_ROW_ELEMENTS, Mirror, Recoding, TensorType, read_lists, read_sequences};
use tenrel_plan::{BatchFunction, Error, ErrorKind, Result};

use super::dictionary::Dictionary;
use super::pages::Pile;
use super::tally::{Seen, Tally, Values};
use super::{Arrangement, Column, Examples, Reading, Sort, Spread, numbers_of, shape_of_lists};
use crate::Query;

/// The rows that are written at a time, so that each column finds their lines in the cache.
const TILE_ROWS: usize = 1024;

pub struct Collected {
    /// For each column. Empty if there are no rows.
    pub seen: Vec<Seen>,
    pub rows: usize,
    /// Those that lacked a value which they must have.
    pub skipped: usize,
    /// For each column, where it is in an example, and the number under which each of its keys was written.
    places: Vec<(usize, Vec<u32>)>,
    pile: Option<Pile>,
}

struct Layout {
    types: Vec<TensorType>,
    offsets: Vec<usize>,
    bytes: usize,
    pile: Mutex<Pile>,
}

/// What one thread is filling.
#[derive(Default)]
struct Writer {
    page: Vec<u8>,
    tallies: Vec<Tally>,
    rows: usize,
    skipped: usize,
}

struct Collector {
    columns: Vec<Column>,
    dictionaries: Vec<Dictionary>,
    room: usize,
    /// Until there is a pile.
    mirror: Mutex<Option<Box<dyn Mirror>>>,
    /// The first rows tell the shapes of lists.
    layout: OnceLock<Result<Layout>>,
    idle: Mutex<Vec<Writer>>,
}

/// Pages past `room` bytes go to a temporary file.
pub fn collect(
    query: &dyn Query,
    columns: &[Column],
    in_order: bool,
    room: usize,
    mirror: Option<Box<dyn Mirror>>,
) -> Result<Collected> {
    let dictionaries = columns.iter().map(|_| Dictionary::default()).collect();
    let (layout, idle) = Default::default();
    let collector =
        Arc::new(Collector { columns: columns.to_vec(), dictionaries, room, mirror: Mutex::new(mirror), layout, idle });
    let shared = collector.clone();
    query.pour(Arc::new(move |batch| shared.take(&batch)), in_order)?;
    collector.finish()
}

fn has_nulls(data: &arrow::array::ArrayData) -> bool {
    data.null_count() > 0 || data.data_type().is_null() || data.child_data().iter().any(has_nulls)
}

impl Collector {
    fn take(&self, batch: &RecordBatch) -> Result<()> {
        let mut writer = self.idle.lock().pop().unwrap_or_default();
        for start in (0..batch.num_rows()).step_by(TILE_ROWS) {
            let tile = batch.slice(start, TILE_ROWS.min(batch.num_rows() - start));
            let usable = self.usable(&tile)?;
            writer.skipped += tile.num_rows() - usable.num_rows();
            if usable.num_rows() > 0 {
                self.write(&usable, &mut writer)?;
            }
        }
        self.idle.lock().push(writer);
        Ok(())
    }

    fn usable(&self, tile: &RecordBatch) -> Result<RecordBatch> {
        let mut keep = BooleanBuffer::new_set(tile.num_rows());
        for column in self.columns.iter().filter(|column| !column.may_be_missing) {
            let values = tile.column(column.position);
            let present = match &column.reading {
                Reading::Sequence { tokenizer: Some((_, Some(second))), .. } => {
                    let nulls = [values, tile.column(*second)].map(Array::logical_nulls);
                    arrow::buffer::NullBuffer::union(nulls[0].as_ref(), nulls[1].as_ref())
                        .map(|nulls| nulls.into_inner())
                }
                Reading::Sequence { item, tokenizer: None, .. } => {
                    let sequences =
                        read_sequences(values, &TensorType::new(column.element, &item[..]), false, &column.name)?;
                    Some(sequences.rows.iter().map(|items| !items.is_empty()).collect())
                }
                Reading::List(shape) if has_nulls(&values.to_data()) => {
                    match shape.clone().or_else(|| shape_of_lists(values)) {
                        Some(shape) => self.lists(column, values, shape)?.nulls.map(|nulls| nulls.into_inner()),
                        None => Some(BooleanBuffer::new_unset(values.len())),
                    }
                }
                _ if values.data_type().is_floating() => {
                    Some(numbers_of(values)?.iter().map(|x| !x.is_nan()).collect())
                }
                _ => values.logical_nulls().map(|nulls| nulls.into_inner()),
            };
            keep = present.map_or(keep.clone(), |present| &keep & &present);
        }
        let is_whole = keep.count_set_bits() == keep.len();
        Ok(if is_whole { tile.clone() } else { filter_record_batch(tile, &BooleanArray::new(keep, None))? })
    }

    fn lists(&self, column: &Column, lists: &ArrayRef, shape: Vec<usize>) -> Result<tenrel_plan::tensor::Rows> {
        let ty = TensorType::new(column.element, shape);
        if !(1..=MAX_ROW_ELEMENTS).contains(&ty.size()) {
            let message = format!("the lists of `{}` must have from 1 to {MAX_ROW_ELEMENTS} numbers", column.name);
            return Err(Error::new(ErrorKind::Data, message));
        }
        read_lists(lists, &ty, column.may_be_missing, &format!("the column `{}`", column.name))
            .map_err(|error| error.with_help("all the lists of a column must have one length"))
    }

    fn layout(&self, tile: &RecordBatch) -> Result<&Layout> {
        let make = || {
            let ty = |column: &Column| {
                let found = || {
                    TensorType::new(column.element, shape_of_lists(tile.column(column.position)).unwrap_or_default())
                };
                column.ty().unwrap_or_else(found)
            };
            let (types, mut offsets, mut bytes) = (self.columns.iter().map(ty).collect_vec(), vec![], 0);
            for (column, ty) in self.columns.iter().zip(&types) {
                offsets.push(bytes);
                bytes +=
                    ty.bytes() + if matches!(column.reading, Reading::Sequence { .. }) { size_of::<i64>() } else { 0 };
            }
            let pile = Pile::new(bytes.max(1), self.room, self.mirror.lock().take());
            Ok(Layout { types, offsets, bytes, pile: Mutex::new(pile) })
        };
        self.layout.get_or_init(make).as_ref().map_err(Error::clone)
    }

    fn values(&self, number: usize, ty: &TensorType, tile: &RecordBatch) -> Result<Values> {
        let column = &self.columns[number];
        let (name, values) = (&column.name, tile.column(column.position));
        Ok(match &column.reading {
            Reading::Number if column.element == Element::I64 => {
                let integers =
                    cast_with_options(values, &DataType::Int64, &CastOptions { safe: false, ..Default::default() })?;
                Values::Bytes(integers.as_primitive::<Int64Type>().values().inner().to_vec())
            }
            Reading::Number => Values::Numbers(numbers_of(values)?),
            Reading::Known(categories) => {
                Values::Numbers(numbers_of(&categories.call(std::slice::from_ref(values), values.len())?)?)
            }
            &Reading::Learnt(most) => match self.dictionaries[number].encode(name, values, most)? {
                Some(codes) => Values::Numbers(codes.into()),
                None => {
                    let error =
                        Error::new(ErrorKind::Limit, format!("`{name}` passes the limit of {most} different values"));
                    return Err(error.with_help(match Sort::of(values.data_type()) {
                        Some(Sort::Text) => "leave out a column that names each row, or group its rare values",
                        _ => "a label with so many values suits a regression",
                    }));
                }
            },
            Reading::List(_) => {
                let data = self.lists(column, values, ty.shape.clone())?.data;
                if data.numbers().any(|number| number.is_infinite() || number.is_nan() && !column.may_be_missing) {
                    return Err(not_finite(name));
                }
                Values::Lists(data)
            }
            Reading::Sequence { tokenizer: Some((tokenizer, second)), .. } => {
                let texts =
                    [column.position].into_iter().chain(*second).map(|at| cast(tile.column(at), &DataType::Utf8View));
                padded(&tokenizer.call(&texts.try_collect::<_, Vec<_>, _>()?, values.len())?, ty, name)?
            }
            Reading::Sequence { .. } => padded(values, ty, name)?,
        })
    }

    fn write(&self, tile: &RecordBatch, writer: &mut Writer) -> Result<()> {
        let (layout, rows) = (self.layout(tile)?, tile.num_rows());
        let all: Vec<_> = layout.types.iter().enumerate().map(|(at, ty)| self.values(at, ty, tile)).try_collect()?;
        writer.tallies.resize(all.len(), Tally::default());
        for ((tally, values), column) in writer.tallies.iter_mut().zip(&all).zip(&self.columns) {
            tally.add(values, &column.reading);
            if !tally.spread.is_finite() {
                return Err(not_finite(&column.name));
            }
        }
        let (page_bytes, mut start) = (layout.pile.lock().page_bytes(), 0);
        while start < rows {
            let (filled, count) =
                (writer.page.len(), (rows - start).min((page_bytes - writer.page.len()) / layout.bytes));
            writer.page.reserve_exact(page_bytes - filled);
            writer.page.resize(filled + count * layout.bytes, 0);
            for ((values, ty), &offset) in all.iter().zip(&layout.types).zip(&layout.offsets) {
                let places = writer.page[filled + offset..].chunks_mut(layout.bytes);
                match values {
                    Values::Numbers(numbers) => put_numbers(places, &numbers[start..], ty.element),
                    Values::Bytes(bytes) => put_rows(places, bytes.chunks_exact(bytes.len() / rows).skip(start)),
                    Values::Lists(data) => put_rows(places, data.bytes().chunks_exact(ty.bytes()).skip(start)),
                }
            }
            start += count;
            if writer.page.len() == page_bytes {
                layout.pile.lock().push(std::mem::take(&mut writer.page))?;
            }
        }
        writer.rows += rows;
        Ok(())
    }

    fn finish(&self) -> Result<Collected> {
        let writers = std::mem::take(&mut *self.idle.lock());
        let (rows, skipped) = (writers.iter().map(|w| w.rows).sum(), writers.iter().map(|w| w.skipped).sum());
        let mut collected = Collected { seen: vec![], rows, skipped, places: vec![], pile: None };
        let Some(Ok(layout)) = self.layout.get() else { return Ok(collected) };
        let writers = writers.into_iter().filter(|writer| writer.rows > 0).collect_vec();
        for (number, (ty, &offset)) in layout.types.iter().zip(&layout.offsets).enumerate() {
            let ((keys, codes), mut spread) = (self.dictionaries[number].sorted(), Spread::default());
            let tallies = || writers.iter().map(|writer| &writer.tallies[number]);
            tallies().for_each(|tally| spread.merge(tally.spread));
            if !spread.is_finite() {
                return Err(not_finite(&self.columns[number].name));
            }
            let count = |&code: &u32| tallies().filter_map(|tally| tally.counts.get(code as usize)).sum();
            let mut counts: Vec<usize> = codes.iter().map(count).collect();
            counts.push(rows - counts.iter().sum::<usize>());
            let is_beyond_one = tallies().any(|tally| tally.is_beyond_one);
            collected.seen.push(Seen { ty: ty.clone(), spread, keys, counts, is_beyond_one });
            collected.places.push((offset, codes));
        }
        let mut pile = std::mem::replace(&mut *layout.pile.lock(), Pile::new(1, 0, None));
        writers.into_iter().try_for_each(|writer| pile.push(writer.page))?;
        Ok(Collected { pile: Some(pile), ..collected })
    }
}

pub(crate) fn not_finite(column: &str) -> Error {
    Error::new(ErrorKind::Data, format!("`{column}` has a value that is not finite, or is too large to learn from"))
        .with_help("filter those rows out, or make the value NULL")
}

fn put_rows<'a>(places: impl Iterator<Item = &'a mut [u8]>, rows: impl Iterator<Item = &'a [u8]>) {
    places.zip(rows).for_each(|(place, row)| place[..row.len()].copy_from_slice(row));
}

pub(super) fn put_numbers<'a>(places: impl Iterator<Item = &'a mut [u8]>, numbers: &[f64], element: Element) {
    let pairs = places.zip(numbers);
    match element {
        Element::F32 => pairs.for_each(|(place, &x)| place[..4].copy_from_slice(&(x as f32).to_ne_bytes())),
        Element::F64 => pairs.for_each(|(place, &x)| place[..8].copy_from_slice(&x.to_ne_bytes())),
        Element::I64 => pairs.for_each(|(place, &x)| place[..8].copy_from_slice(&(x as i64).to_ne_bytes())),
        Element::Bool => pairs.for_each(|(place, &x)| place[0] = u8::from(x != 0.0)),
    }
}

/// For each list, its items up to the first length of `ty`, then zeros, and then their number.
fn padded(lists: &ArrayRef, ty: &TensorType, name: &str) -> Result<Values> {
    let item = TensorType::new(ty.element, &ty.shape[1..]);
    let (sequences, mut bytes) = (read_sequences(lists, &item, false, name)?, vec![]);
    for items in &sequences.rows {
        let (count, end) = (items.len().min(ty.shape[0]), bytes.len() + ty.bytes());
        bytes.extend(&sequences.data.bytes()[items.start * item.bytes()..][..count * item.bytes()]);
        bytes.resize(end, 0);
        bytes.extend(Data::I64(vec![count as i64]).bytes());
    }
    Ok(Values::Bytes(bytes))
}

impl Collected {
    /// The examples to train on, and those that are held out.
    pub fn arrange(self, how: &Arrangement) -> Result<[Examples; 2]> {
        let recoding = |(column, codes): &(usize, Vec<usize>)| {
            let ((offset, written), mut table) = (&self.places[*column], vec![0.0; codes.len()]);
            written.iter().zip(codes).for_each(|(&written, &code)| table[written as usize] = code as f64);
            Recoding { offset: *offset, element: self.seen[*column].ty.element, table }
        };
        let recodings = how.codes.iter().map(recoding).collect_vec();
        self.pile.ok_or_else(|| Error::internal("no rows are arranged"))?.arrange(self.rows, &recodings, how)
    }
}
