//! Reading a version: as it is stored, for generated code, or in the schema's types, for everything else.

use std::ops;
use std::sync::{Arc, LazyLock};

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, RecordBatchOptions, UInt64Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter_record_batch;
use arrow::datatypes::{DataType, Field, Fields, Schema, SchemaRef};
use tenrel_plan::{Batches, Control, Range, Result, Source, SourceColumn, SourceInfo};

use crate::Table;
use crate::segment::{SEGMENT_ROWS, row_id};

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
        let live = self.segments().any(|segment| segment.live.is_some()).then_some(columns.len());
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

        let stored_rows: usize = self.segments().map(|segment| segment.stored_rows).sum();
        let share = stored_rows * partition / partitions..stored_rows * (partition + 1) / partitions;
        control.expect_rows(share.len());
        let mut pieces = Vec::new();
        let mut first_row = 0;
        for (position, segment) in self.segments().enumerate() {
            let [start, end] =
                [share.start, share.end].map(|row| row.saturating_sub(first_row).min(segment.stored_rows));
            pieces.extend((start..end).step_by(DECODED_ROWS).map(|row| (position, row..end.min(row + DECODED_ROWS))));
            first_row += segment.stored_rows;
        }
        let scan = Scan { table: self.clone(), columns: columns.into(), schema, control };
        let batches = pieces.into_iter().map(move |(position, rows)| scan.decoded_batch(position, rows));
        Box::new(batches.filter(|batch| !batch.as_ref().is_ok_and(|batch| batch.num_rows() == 0)))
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
        let column = |&index: &usize| segment.columns.get(index).cloned().unwrap_or_else(|| row_ids(position, 0..rows));
        let mut columns: Vec<_> = self.columns.iter().map(column).collect();
        if self.schema.fields().len() > columns.len() {
            let live = segment.live.clone().unwrap_or_else(|| ALL_LIVE.slice(0, rows));
            columns.push(Arc::new(BooleanArray::from(live)));
        }
        self.deliver(columns, rows)
    }

    fn decoded_batch(&self, position: usize, rows: ops::Range<usize>) -> Result<RecordBatch> {
        let segment = self.table.segment(position);
        let column = |&index: &usize| match self.table.formats.get(index) {
            Some(format) => format.decode(&segment.columns[index].slice(rows.start, rows.len())),
            None => Ok(row_ids(position, rows.clone())),
        };
        let batch = self.deliver(self.columns.iter().map(column).collect::<Result<_>>()?, rows.len())?;
        Ok(match &segment.live {
            Some(live) => filter_record_batch(&batch, &live.slice(rows.start, rows.len()).into())?,
            None => batch,
        })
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
        self.control.expect_rows(self.table.segments().map(|segment| segment.stored_rows).sum());
        let scan = self.clone();
        Ok(Box::new((0..self.table.segment_count()).map(move |position| scan.encoded_batch(position))))
    }
}

fn row_ids(segment: usize, rows: ops::Range<usize>) -> ArrayRef {
    Arc::new(UInt64Array::from_iter_values(rows.map(|row| row_id(segment, row))))
}
