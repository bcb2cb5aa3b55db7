//! The manifest of one version, and the changes that lead to the next.

use std::fmt;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::SchemaRef;
use rayon::prelude::*;
use tenrel_plan::{Error, Result};

use crate::format::Format;
use crate::segment::{SEGMENT_ROWS, Segment, bytes_of, locate};
use crate::statistics::Sample;

/// Below this many rows, waking other threads costs more than encoding does.
const PARALLEL_ROWS: usize = 8192;

/// Very wide rows are encoded before they fill a segment.
const MAX_PENDING_BYTES: usize = 128 << 20;

/// One immutable version of a table. Cloning is cheap.
#[derive(Clone)]
pub struct Table {
    schema: SchemaRef,
    pub(crate) formats: Arc<[Format]>,
    sealed: Arc<Vec<Segment>>,
    /// The latest rows, too few to seal. Each segment here was at most half the size of the one before it when it
    /// was made, so they are few, and a row is copied only a logarithmic number of times on its way to being sealed.
    tail: Arc<Vec<Segment>>,
    rows: usize,
    version: u64,
    pub(crate) sample: Sample,
}

impl Table {
    pub fn new(schema: SchemaRef) -> Self {
        let formats = schema.fields().iter().cloned().map(Format::new).collect();
        Self {
            schema,
            formats,
            sealed: Arc::default(),
            tail: Arc::default(),
            rows: 0,
            version: 0,
            sample: Sample::default(),
        }
    }

    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    /// The rows that are not deleted.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The memory that its rows take, deleted ones included.
    pub fn bytes(&self) -> usize {
        self.segments().map(|segment| segment.bytes).chain(self.formats.iter().map(Format::bytes)).sum()
    }

    /// How many changes lie between the empty table and this one.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// The next version, with `batches` after the present rows. At most a segment of them is held unencoded.
    pub fn append(&self, batches: impl Iterator<Item = Result<RecordBatch>>) -> Result<Self> {
        self.append_while(batches, |_| Ok(()))
    }

    /// As [`Self::append`], but `check` sees the table each time it has grown, and may stop it.
    pub fn append_while(
        &self,
        batches: impl Iterator<Item = Result<RecordBatch>>,
        check: impl Fn(&Self) -> Result<()>,
    ) -> Result<Self> {
        let mut next = Self { version: self.version + 1, ..self.clone() };
        let (mut pending, mut pending_bytes) = (Vec::new(), 0);
        let mut room = next.room_in_tail();
        for batch in batches {
            let mut batch = batch?;
            if batch.num_columns() != self.formats.len() {
                let (given, wanted) = (batch.num_columns(), self.formats.len());
                return Err(Error::invalid(format!("the table has {wanted} columns, but the new rows have {given}")));
            }
            while batch.num_rows() >= room {
                pending.push(batch.slice(0, room));
                batch = batch.slice(room, batch.num_rows() - room);
                next.push(&std::mem::take(&mut pending))?;
                check(&next)?;
                (room, pending_bytes) = (next.room_in_tail(), 0);
            }
            if batch.num_rows() > 0 {
                room -= batch.num_rows();
                pending_bytes += batch.get_array_memory_size();
                pending.push(batch);
            }
            if pending_bytes > MAX_PENDING_BYTES {
                next.push(&std::mem::take(&mut pending))?;
                check(&next)?;
                pending_bytes = 0;
            }
        }
        if !pending.is_empty() {
            next.push(&pending)?;
            check(&next)?;
        }
        Ok(Self { sample: self.sample.after(next.rows - self.rows, next.rows), ..next })
    }

    /// The next version, without the given rows of this one. Ids may repeat, and come in any order.
    pub fn delete(&self, row_ids: &[u64]) -> Result<Self> {
        let mut row_ids = row_ids.to_vec();
        row_ids.sort_unstable();
        let mut sealed: Vec<_> = self.segments().cloned().collect();
        for ids in row_ids.chunk_by(|&a, &b| locate(a).0 == locate(b).0) {
            let last_id = ids[ids.len() - 1];
            let (position, last_row) = locate(last_id);
            let Some(segment) = sealed.get_mut(position).filter(|segment| last_row < segment.stored_rows) else {
                return Err(Error::internal(format!("no row has the id {last_id} in version {}", self.version)));
            };
            *segment = segment.without(ids.iter().map(|&id| locate(id).1));
        }
        let rows = sealed.iter().map(|segment| segment.live_rows).sum();
        let version = self.version + 1;
        if rows == 0 {
            return Ok(Self { version, ..Self::new(self.schema()) });
        }
        let tail = sealed.split_off(self.sealed.len());
        let sealed = Arc::new(join_small(reclaim(sealed)?)?);
        let sample = self.sample.after(self.rows - rows, rows);
        Ok(Self { sealed, tail: Arc::new(reclaim(tail)?), rows, version, sample, ..self.clone() })
    }

    pub(crate) fn segments(&self) -> impl Iterator<Item = &Segment> {
        self.sealed.iter().chain(self.tail.iter())
    }

    pub(crate) fn segment_count(&self) -> usize {
        self.sealed.len() + self.tail.len()
    }

    pub(crate) fn segment(&self, position: usize) -> &Segment {
        self.sealed.get(position).unwrap_or_else(|| &self.tail[position - self.sealed.len()])
    }

    fn room_in_tail(&self) -> usize {
        SEGMENT_ROWS - self.tail.iter().map(|segment| segment.stored_rows).sum::<usize>()
    }

    /// Adds rows that the tail has room for, and seals it if they fill it.
    fn push(&mut self, batches: &[RecordBatch]) -> Result<()> {
        let rows = batches.iter().map(RecordBatch::num_rows).sum();
        let admit = |(index, format): (usize, &Format)| {
            format.admit(&batches.iter().map(|batch| batch.column(index).clone()).collect::<Vec<_>>())
        };
        let admitted: Vec<_> = if rows < PARALLEL_ROWS {
            self.formats.iter().enumerate().map(admit).collect()
        } else {
            self.formats.par_iter().enumerate().map(admit).collect()
        };
        let (formats, columns): (Vec<Format>, Vec<ArrayRef>) = admitted.into_iter().collect::<Result<_>>()?;
        self.adopt(formats)?;
        self.rows += rows;

        let fills_tail = rows == self.room_in_tail();
        let tail = Arc::make_mut(&mut self.tail);
        tail.push(Segment::new(columns, rows));
        if fills_tail {
            Arc::make_mut(&mut self.sealed).push(Segment::merge(&std::mem::take(tail))?);
            return Ok(());
        }
        let (mut first, mut merged_rows) = (tail.len() - 1, rows);
        while first > 0 && tail[first - 1].stored_rows < 2 * merged_rows {
            first -= 1;
            merged_rows += tail[first].stored_rows;
        }
        let merged = Segment::merge(&tail.split_off(first))?;
        tail.push(merged);
        Ok(())
    }

    /// Moves to wider formats, encoding again the columns whose arrays no longer fit.
    fn adopt(&mut self, formats: Vec<Format>) -> Result<()> {
        let outgrown: Vec<_> = (0..formats.len()).filter(|&i| !formats[i].includes(&self.formats[i])).collect();
        if !outgrown.is_empty() {
            let recode = |segment: &mut Segment| -> Result<()> {
                let columns = Arc::make_mut(&mut segment.columns);
                for &index in &outgrown {
                    columns[index] = formats[index].recode(&self.formats[index], &columns[index])?;
                }
                segment.bytes = bytes_of(columns);
                Ok(())
            };
            if !self.sealed.is_empty() {
                Arc::make_mut(&mut self.sealed).par_iter_mut().try_for_each(recode)?;
            }
            Arc::make_mut(&mut self.tail).iter_mut().try_for_each(recode)?;
        }
        self.formats = formats.into();
        Ok(())
    }
}

/// Drops the segments with no live row, and rewrites those with few.
fn reclaim(segments: Vec<Segment>) -> Result<Vec<Segment>> {
    let rewrite = |segment: Segment| if segment.is_mostly_deleted() { Segment::merge(&[segment]) } else { Ok(segment) };
    segments.into_iter().filter(|segment| segment.live_rows > 0).map(rewrite).collect()
}

/// Merges neighbours that together fill at most half a segment, so that deletes do not leave a table in crumbs.
fn join_small(segments: Vec<Segment>) -> Result<Vec<Segment>> {
    let mut run_rows = segments.first().map_or(0, |segment| segment.live_rows);
    let runs = segments.chunk_by(|_, next| {
        let fits = run_rows + next.live_rows <= SEGMENT_ROWS / 2;
        run_rows = if fits { run_rows + next.live_rows } else { next.live_rows };
        fits
    });
    runs.map(|run| if let [only] = run { Ok(only.clone()) } else { Segment::merge(run) }).collect()
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Table(version {}, {} rows in {} segments)", self.version, self.rows, self.segment_count())
    }
}
