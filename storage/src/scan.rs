//! Reading a version: as it is stored, for generated code, or in the schema's types, for everything else.

use std::ops;
use std::sync::{Arc, LazyLock};

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, RecordBatchOptions, UInt64Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter_record_batch;
use arrow::datatypes::{DataType, Field, Fields, Schema, SchemaRef};
use itertools::Itertools;
use tenrel_plan::{Batches, Comparison, Control, Range, Result, Source, SourceColumn, SourceInfo};

use crate::Table;
use crate::segment::{SEGMENT_ROWS, Segment, row_id};
use crate::statistics::Sample;

const ROW_ID: &str = "rowid";
const LIVE: &str = "live";
/// Decoded batches are small enough to stay in cache on their way through a chain of operators.
const DECODED_ROWS: usize = 8192;

static ALL_LIVE: LazyLock<BooleanBuffer> = LazyLock::new(|| BooleanBuffer::new_set(SEGMENT_ROWS));

pub struct EncodedScan {
    pub info: SourceInfo,
    pub source: Arc<dyn Source>,
    /// If rows are deleted, `info` has one more Boolean column, at this index: only rows where it is true exist.
    pub live: Option<usize>,
}

/// In both scans, a column index equal to the number of fields stands for the row id: a `UInt64` that
/// [`Table::delete`] of the same version accepts.
impl Table {
    /// One partition with a batch for each segment, which shares the segment's memory.
    pub fn encoded(&self, name: &str, columns: &[usize], control: Arc<Control>) -> EncodedScan {
        let (mut described, mut stored_types): (Vec<_>, Vec<_>) = (columns.iter())
            .map(|&index| match self.formats.get(index) {
                Some(format) => (format.describe(), format.stored_type()),
                None => (self.describe_row_id(), DataType::UInt64),
            })
            .unzip();
        let live = self.scanned().any(|(_, segment)| segment.live.is_some()).then_some(columns.len());
        if live.is_some() {
            described.push(SourceColumn::plain(LIVE, DataType::Boolean, false));
            stored_types.push(DataType::Boolean);
        }
        let fields = described.iter().zip(stored_types).map(|(c, stored)| Field::new(&c.name, stored, c.nullable));
        let schema = Arc::new(Schema::new(fields.collect::<Fields>()));
        EncodedScan {
            info: SourceInfo {
                name: name.into(),
                columns: described,
                estimated_rows: Some(self.rows()),
                sample: self.sample_of(columns),
            },
            source: Arc::new(Scan { table: self.clone(), columns: columns.into(), schema, control }),
            live,
        }
    }

    /// The live rows of one of `partitions` contiguous parts of the table, in order.
    pub fn decoded(&self, columns: &[usize], partition: usize, partitions: usize, control: Arc<Control>) -> Batches {
        let all = self.schema();
        let row_id = || Arc::new(Field::new(ROW_ID, DataType::UInt64, false));
        let fields: Fields =
            columns.iter().map(|&index| all.fields().get(index).cloned().unwrap_or_else(row_id)).collect();
        let schema = Arc::new(Schema::new_with_metadata(fields, all.metadata().clone()));

        let stored_rows = self.scanned_rows();
        let share = stored_rows * partition / partitions..stored_rows * (partition + 1) / partitions;
        control.expect_rows(share.len());
        let mut pieces = Vec::new();
        let mut first_row = 0;
        for (position, segment) in self.scanned() {
            let [start, end] =
                [share.start, share.end].map(|row| row.saturating_sub(first_row).min(segment.stored_rows));
            pieces.extend((start < end).then_some((position, start..end)));
            first_row += segment.stored_rows;
        }
        let scan = Scan { table: self.clone(), columns: columns.into(), schema, control };
        let batches = pieces.into_iter().map(move |(position, rows)| scan.decoded_batches(position, rows));
        let batches = batches.flatten_ok().map(Result::flatten);
        Box::new(batches.filter(|batch| !batch.as_ref().is_ok_and(|batch| batch.num_rows() == 0)))
    }

    /// The same table for scans alone, less the segments in which no row passes every test: of a column against one value.
    /// `None` if that leaves all.
    pub fn narrowed(&self, tests: &[(usize, Comparison, ArrayRef)]) -> Option<Self> {
        let bound = |(index, comparison, value): &(usize, Comparison, ArrayRef)| {
            let format = self.formats.get(*index).filter(|format| format.field.data_type() == value.data_type())?;
            let (value, all) = (format.range_of(value)?.min, Range { min: i128::MIN, max: i128::MAX });
            let passing = match comparison {
                Comparison::Equal => Range::point(value),
                Comparison::Less => Range { max: value - 1, ..all },
                Comparison::LessOrEqual => Range { max: value, ..all },
                Comparison::Greater => Range { min: value + 1, ..all },
                Comparison::GreaterOrEqual => Range { min: value, ..all },
                Comparison::NotEqual | Comparison::NotDistinct => return None,
            };
            Some((*index, passing))
        };
        let bounds: Vec<_> = tests.iter().filter_map(bound).collect();
        let may_pass =
            |(_, segment): &(usize, &Segment)| bounds.iter().all(|&(index, passing)| segment.may_have(index, passing));
        let (wanted, rows): (Vec<_>, Vec<_>) =
            self.scanned().filter(may_pass).map(|(at, segment)| (at, segment.live_rows)).unzip();
        let (rows, sample) = (rows.into_iter().sum(), Sample::default());
        (rows < self.rows).then(|| Self { wanted: Some(wanted.into()), rows, sample, ..self.clone() })
    }

    /// The segments that scans read, with their positions.
    pub(crate) fn scanned(&self) -> impl Iterator<Item = (usize, &Segment)> {
        let is_wanted =
            |position: &usize| self.wanted.as_ref().is_none_or(|wanted| wanted.binary_search(position).is_ok());
        self.segments().enumerate().filter(move |(position, _)| is_wanted(position))
    }

    fn scanned_rows(&self) -> usize {
        self.scanned().map(|(_, segment)| segment.stored_rows).sum()
    }

    fn describe_row_id(&self) -> SourceColumn {
        let range = Range { min: 0, max: row_id(self.segment_count(), 0).into() };
        SourceColumn { range: Some(range), ..SourceColumn::plain(ROW_ID, DataType::UInt64, false) }
    }
}

#[derive(Clone)]
struct Scan {
    table: Table,
    columns: Arc<[usize]>,
    schema: SchemaRef,
    control: Arc<Control>,
}

impl Scan {
    fn encoded_batch(&self, position: usize) -> Result<RecordBatch> {
        let segment = self.table.segment(position);
        let rows = segment.stored_rows;
        let mut columns = self.stored_columns(position, 0..rows)?;
        if self.schema.fields().len() > columns.len() {
            let live = segment.live.clone().unwrap_or_else(|| ALL_LIVE.slice(0, rows));
            columns.push(Arc::new(BooleanArray::from(live)));
        }
        self.deliver(columns, rows)
    }

    /// The segment is read once, and decoded a batch at a time.
    fn decoded_batches(
        &self,
        position: usize,
        rows: ops::Range<usize>,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
        let (scan, live) = (self.clone(), self.table.segment(position).live.clone());
        let stored = self.stored_columns(position, rows.clone())?;
        Ok((0..rows.len()).step_by(DECODED_ROWS).map(move |start| {
            let length = DECODED_ROWS.min(rows.len() - start);
            let decode = |(&index, column): (&usize, &ArrayRef)| match scan.table.formats.get(index) {
                Some(format) => format.decode(&column.slice(start, length)),
                None => Ok(column.slice(start, length)),
            };
            let batch = scan.deliver(scan.columns.iter().zip(&stored).map(decode).collect::<Result<_>>()?, length)?;
            Ok(match &live {
                Some(live) => filter_record_batch(&batch, &live.slice(rows.start + start, length).into())?,
                None => batch,
            })
        }))
    }

    fn stored_columns(&self, position: usize, rows: ops::Range<usize>) -> Result<Vec<ArrayRef>> {
        let column = |&index: &usize| match self.table.formats.get(index) {
            Some(format) => self.table.segment(position).read(index, format, rows.clone()),
            None => Ok(row_ids(position, rows.clone())),
        };
        self.columns.iter().map(column).collect()
    }

    fn deliver(&self, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
        self.control.check()?;
        self.control.count_rows(rows);
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(RecordBatch::try_new_with_options(self.schema.clone(), columns, &options)?)
    }
}

impl Source for Scan {
    fn partitions(&self) -> usize {
        1
    }

    fn open(&self, _partition: usize) -> Result<Batches> {
        self.control.expect_rows(self.table.scanned_rows());
        let (scan, positions) = (self.clone(), self.table.scanned().map(|(position, _)| position).collect::<Vec<_>>());
        Ok(Box::new(positions.into_iter().map(move |position| scan.encoded_batch(position))))
    }
}

fn row_ids(segment: usize, rows: ops::Range<usize>) -> ArrayRef {
    Arc::new(UInt64Array::from_iter_values(rows.map(|row| row_id(segment, row))))
}
