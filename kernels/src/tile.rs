//! Moving columns between tiles and Arrow arrays.

use std::alloc::{self, GlobalAlloc, System};
use std::sync::Arc;

use arrow::array::*;
use arrow::buffer::MutableBuffer;
use arrow::compute::{cast, interleave, take};
use arrow::datatypes::{ArrowNativeType, DataType};
use bytemuck::Pod;
use itertools::Itertools;
use tenrel_plan::{Error, ErrorKind, Result};

use crate::Cells;
use crate::TileColumn;
use crate::input::{Held, as_views, check_digits, split_handle};
use crate::text::Text;

/// A worker's memory. Generated code writes it through its address, so Rust borrows it only between such writes.
pub(crate) struct Frame {
    allocation: *mut u8,
    layout: alloc::Layout,
}

// SAFETY: the frame owns its allocation, as a `Vec` would.
unsafe impl Send for Frame {}

const CACHE_LINE: usize = 64;

impl Frame {
    pub fn new(bytes: usize) -> Result<Self> {
        let too_large = || Error::new(ErrorKind::Limit, format!("no memory for {} MB of tiles", bytes >> 20));
        // A frame has room for the longest sequences, and seldom uses it. With a small alignment, the system's allocator
        // maps fresh pages, which cost nothing until they are touched. One that reuses memory would clear it all.
        let layout = alloc::Layout::from_size_align(bytes + CACHE_LINE, 8).map_err(|_| too_large())?;
        // SAFETY: the layout is not empty.
        let allocation = unsafe { System.alloc_zeroed(layout) };
        if allocation.is_null() { Err(too_large()) } else { Ok(Self { allocation, layout }) }
    }

    pub fn start(&self) -> *mut u8 {
        self.allocation.wrapping_add(self.allocation.align_offset(CACHE_LINE))
    }

    fn part<T>(&self, place: usize, count: usize) -> *mut T {
        assert!(
            place + count * size_of::<T>() + CACHE_LINE <= self.layout.size() && place.is_multiple_of(align_of::<T>())
        );
        self.start().wrapping_add(place).cast()
    }

    pub fn cells<T: Pod>(&self, place: usize, count: usize) -> &[T] {
        // SAFETY: `part` checks bounds and alignment, and any bytes are a valid `T`.
        unsafe { std::slice::from_raw_parts(self.part(place, count), count) }
    }

    pub fn cells_mut<T: Pod>(&mut self, place: usize, count: usize) -> &mut [T] {
        // SAFETY: as for `cells`, and `self` is borrowed exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.part(place, count), count) }
    }
}

impl Drop for Frame {
    fn drop(&mut self) {
        // SAFETY: allocated in `new` with this layout.
        unsafe { System.dealloc(self.allocation, self.layout) };
    }
}

/// Some rows of a tile, each at most once.
pub(crate) trait Rows: ExactSizeIterator<Item = usize> + Clone {}
impl<T: ExactSizeIterator<Item = usize> + Clone> Rows for T {}

/// Collects one column from any number of tiles.
pub(crate) struct ColumnBuilder {
    values: MutableBuffer,
    strings: StringViewBuilder,
    nulls: NullBufferBuilder,
    string_bytes: usize,
}

impl Default for ColumnBuilder {
    fn default() -> Self {
        Self {
            values: MutableBuffer::new(0),
            strings: StringViewBuilder::with_capacity(0),
            nulls: NullBufferBuilder::new(0),
            string_bytes: 0,
        }
    }
}

impl ColumnBuilder {
    /// Takes `rows` from a tile of `length`.
    pub fn push(&mut self, frame: &Frame, column: &TileColumn, length: usize, rows: impl Rows) {
        match column.valid.map(|valid| frame.cells::<u8>(valid, length)).filter(|valid| valid.contains(&0)) {
            Some(valid) => rows.clone().for_each(|row| self.nulls.append(valid[row] != 0)),
            None => self.nulls.append_n_non_nulls(rows.len()),
        }
        let place = column.values;
        match column.cells {
            Cells::Bool => self.extend(frame.cells::<u8>(place, length), rows, |cell| cell),
            Cells::Float(4) | Cells::Code(_) => self.extend(frame.cells::<u32>(place, length), rows, |cell| cell),
            Cells::Float(_) | Cells::Handle => self.extend(frame.cells::<u64>(place, length), rows, |cell| cell),
            Cells::Int(4) => self.extend_ints(frame.cells::<i32>(place, length), rows, &column.data_type),
            Cells::Int(8) => self.extend_ints(frame.cells::<i64>(place, length), rows, &column.data_type),
            Cells::Int(_) => self.extend_ints(frame.cells::<i128>(place, length), rows, &column.data_type),
            Cells::String(tails) => {
                let (heads, tails) = (frame.cells(place, length), frame.cells(tails, length));
                for row in rows {
                    let text = Text { head: heads[row], tail: tails[row] };
                    // SAFETY: a tile's strings belong to the morsel, the constants or the state, which are all alive.
                    self.strings.append_value(unsafe { text.as_str() });
                    self.string_bytes += size_of::<Text>() + text.head as u32 as usize;
                }
            }
        }
    }

    /// About the size of the array that this will be.
    pub fn bytes(&self) -> usize {
        self.values.len() + self.string_bytes
    }

    fn extend<From: Copy, To: ArrowNativeType>(
        &mut self,
        cells: &[From],
        rows: impl Rows,
        convert: impl Fn(From) -> To,
    ) {
        self.values.extend(rows.map(|row| convert(cells[row])));
    }

    fn extend_ints<From: Copy + Into<i128>>(&mut self, cells: &[From], rows: impl Rows, data_type: &DataType) {
        match data_type.primitive_width() {
            Some(1) => self.extend(cells, rows, |cell| cell.into() as i8),
            Some(2) => self.extend(cells, rows, |cell| cell.into() as i16),
            Some(4) => self.extend(cells, rows, |cell| cell.into() as i32),
            Some(8) => self.extend(cells, rows, |cell| cell.into() as i64),
            _ => self.extend(cells, rows, |cell| cell.into()),
        }
    }

    pub fn finish(mut self, column: &TileColumn) -> Result<ArrayRef> {
        let (length, nulls) = (self.nulls.len(), self.nulls.finish());
        let array: ArrayRef = match &column.cells {
            Cells::Bool => Arc::new(BooleanArray::new(self.values.iter().map(|&cell| cell != 0).collect(), nulls)),
            Cells::Int(_) | Cells::Float(_) => {
                let data = ArrayData::builder(column.data_type.clone()).len(length).nulls(nulls);
                make_array(data.add_buffer(self.values.into()).align_buffers(true).build()?)
            }
            Cells::String(_) => {
                let (views, buffers, _) = self.strings.finish().into_parts();
                // SAFETY: the parts come from a valid array, and `nulls` has its length.
                Arc::new(unsafe { StringViewArray::new_unchecked(views, buffers, nulls) })
            }
            Cells::Code(dictionary) => take(dictionary, &UInt32Array::new(self.values.into(), nulls), None)?,
            Cells::Handle => resolve(&UInt64Array::new(self.values.into(), nulls), &column.data_type)?,
        };
        Ok(if *array.data_type() == column.data_type { array } else { cast(&array, &column.data_type)? })
    }
}

/// The values that handles stand for.
fn resolve(handles: &UInt64Array, data_type: &DataType) -> Result<ArrayRef> {
    let used = handles.iter().flatten().map(|handle| split_handle(handle).0).dedup().sorted().dedup().collect_vec();
    // SAFETY: a handle that is not NULL is of an array that is held for this morsel, or by a table that it probed.
    let array = |address: usize| unsafe { &*(address as *const ArrayRef) };
    match used[..] {
        [] => Ok(new_null_array(data_type, handles.len())),
        [only] => {
            let rows = handles.iter().map(|handle| split_handle(handle.unwrap_or(0)).1 as u32).collect();
            Ok(take(array(only), &UInt32Array::new(rows, handles.nulls().cloned()), None)?)
        }
        _ => {
            let mut arrays =
                used.iter().map(|&address| cast(array(address), data_type)).collect::<Result<Vec<_>, _>>()?;
            arrays.push(new_null_array(data_type, 1));
            let locate = |(address, row)| (used.partition_point(|&other| other < address), row);
            let places =
                handles.iter().map(|handle| handle.map(split_handle).map_or((used.len(), 0), locate)).collect_vec();
            Ok(interleave(&arrays.iter().map(|array| array.as_ref()).collect_vec(), &places)?)
        }
    }
}

/// Writes the values of `array` to `rows` of a tile of `length`, and NULL to its other rows.
pub(crate) fn scatter(
    array: ArrayRef,
    frame: &mut Frame,
    column: &TileColumn,
    length: usize,
    rows: impl Rows,
    held: &mut Held,
) -> Result<()> {
    fn fill<T: Pod>(cells: &mut [T], rows: impl Rows, values: impl Iterator<Item = T>) {
        cells.fill(T::zeroed());
        rows.zip(values).for_each(|(row, value)| cells[row] = value);
    }
    if let Some(valid) = column.valid {
        let nulls = array.logical_nulls();
        let is_valid = |index| u8::from(nulls.as_ref().is_none_or(|nulls| nulls.is_valid(index)));
        fill(frame.cells_mut(valid, length), rows.clone(), (0..array.len()).map(is_valid));
    }
    let place = column.values;
    let array = match column.cells {
        Cells::String(_) => as_views(&array)?,
        _ if *array.data_type() == column.data_type => array,
        _ => cast(&array, &column.data_type)?,
    };
    check_digits(&array)?;
    let data = array.to_data();
    match column.cells {
        Cells::Bool => fill(frame.cells_mut(place, length), rows, array.as_boolean().values().iter().map(u8::from)),
        Cells::Float(4) => fill(frame.cells_mut(place, length), rows, data.buffer::<u32>(0).iter().copied()),
        Cells::Float(_) => fill(frame.cells_mut(place, length), rows, data.buffer::<u64>(0).iter().copied()),
        Cells::Int(4) => fill(frame.cells_mut(place, length), rows, whole_numbers(&data).map(|value| value as i32)),
        Cells::Int(8) => fill(frame.cells_mut(place, length), rows, whole_numbers(&data).map(|value| value as i64)),
        Cells::Int(_) => fill(frame.cells_mut(place, length), rows, whole_numbers(&data)),
        Cells::String(tails) => {
            let texts =
                array.as_string_view().iter().map(|text| Text::new(text.unwrap_or("").as_bytes())).collect_vec();
            fill(frame.cells_mut(place, length), rows.clone(), texts.iter().map(|text| text.head));
            fill(frame.cells_mut(tails, length), rows, texts.iter().map(|text| text.tail));
            held.hold(array);
        }
        Cells::Handle => fill(frame.cells_mut(place, length), rows, held.hold(array)..),
        Cells::Code(_) => return Err(Error::internal("a result is declared as codes")),
    }
    Ok(())
}

fn whole_numbers(data: &ArrayData) -> impl Iterator<Item = i128> {
    let width = data.data_type().primitive_width().unwrap_or(16);
    let spare = if data.data_type().is_unsigned_integer() { 0 } else { 128 - 8 * width };
    data.buffers()[0][data.offset() * width..].chunks_exact(width).map(move |bytes| {
        let low = match *bytes {
            [a] => a.into(),
            [a, b] => u16::from_le_bytes([a, b]).into(),
            [a, b, c, d] => u32::from_le_bytes([a, b, c, d]).into(),
            _ if width == 8 => bytemuck::pod_read_unaligned::<u64>(bytes).into(),
            _ => bytemuck::pod_read_unaligned::<i128>(bytes),
        };
        low << spare >> spare
    })
}
