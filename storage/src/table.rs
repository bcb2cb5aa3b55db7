//! The manifest of one version, and the changes that lead to the next.

use std::fmt;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::SchemaRef;
use rayon::prelude::*;
use tenrel_plan::{Error, Result};

use crate::disk::Folder;
use crate::format::Format;
use crate::segment::{Columns, SEGMENT_ROWS, Segment, locate};
use crate::statistics::Sample;

/// Below this many rows, waking other threads costs more than encoding does.
const PARALLEL_ROWS: usize = 8192;

/// Very wide rows are encoded before they fill a segment.
const MAX_PENDING_BYTES: usize = 128 << 20;

/// A smaller segment waits for the commit, since the next rows may well be merged into it.
const MOST_UNSAVED_BYTES: usize = 256 << 10;

/// One immutable version of a table. Cloning is cheap.
#[derive(Clone)]
pub struct Table {
    pub(crate) schema: SchemaRef,
    pub(crate) formats: Arc<[Format]>,
    pub(crate) sealed: Arc<Vec<Segment>>,
    /// The latest rows, too few to seal. Each segment here was at most half the size of the one before it when it
    /// was made, so they are few, and a row is copied only a logarithmic number of times on its way to being sealed.
    pub(crate) tail: Arc<Vec<Segment>>,
    pub(crate) rows: usize,
    pub(crate) version: u64,
    pub(crate) sample: Sample,
    /// Where segments are saved, if anywhere.
    pub(crate) folder: Option<Arc<Folder>>,
    /// The same for all versions that have grown from one empty table, whose dictionaries have only been added to.
    pub(crate) lineage: Arc<()>,
    /// The positions of the segments that scans read, if not all.
    pub(crate) wanted: Option<Arc<[usize]>>,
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
            folder: None,
            lineage: Arc::default(),
            wanted: None,
        }
    }

    /// With a folder, it holds only its latest rows in memory.
    pub fn in_folder(schema: SchemaRef, folder: Option<Arc<Folder>>) -> Self {
        Self { folder, ..Self::new(schema) }
    }

    /// A table to read, which shares the memory of `batches`. A column is cast to its type in `schema` as it is scanned.
    pub fn borrowed(schema: SchemaRef, batches: &[RecordBatch]) -> Self {
        let has_nulls = |index| batches.iter().any(|batch| batch.column(index).logical_null_count() > 0);
        let formats =
            schema.fields().iter().enumerate().map(|(index, field)| Format::borrowed(field.clone(), has_nulls(index)));
        let ranges: Arc<[_]> = vec![None; schema.fields().len()].into();
        let slices = batches.iter().flat_map(|batch| {
            let rows = batch.num_rows();
            (0..rows).step_by(SEGMENT_ROWS).map(move |start| batch.slice(start, SEGMENT_ROWS.min(rows - start)))
        });
        let segment = |(key, slice): (u64, RecordBatch)| {
            Segment::new(key, Columns::Held(slice.columns().into(), 0), ranges.clone(), slice.num_rows())
        };
        let (sealed, rows) =
            (Arc::new((0..).zip(slices).map(segment).collect()), batches.iter().map(RecordBatch::num_rows).sum());
        Self { formats: formats.collect(), sealed, rows, ..Self::new(schema.clone()) }
    }

    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    pub fn has_folder(&self) -> bool {
        self.folder.is_some()
    }

    /// The rows that are not deleted.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The memory that its rows take, deleted ones included.
    pub fn bytes(&self) -> usize {
        self.segments().map(Segment::bytes).chain(self.formats.iter().map(Format::bytes)).sum()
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
            return Ok(Self { version, ..Self::in_folder(self.schema(), self.folder.clone()) });
        }
        let tail = sealed.split_off(self.sealed.len());
        let sealed = Arc::new(self.join_small(self.reclaim(sealed)?)?);
        let sample = self.sample.after(self.rows - rows, rows);
        Ok(Self { sealed, tail: Arc::new(self.reclaim(tail)?), rows, version, sample, ..self.clone() })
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
        let key = self.tail.last().or(self.sealed.last()).map_or(0, |last| last.key + 1);
        let mut tail = Arc::unwrap_or_clone(std::mem::take(&mut self.tail));
        tail.push(Segment::of(key, columns, &self.formats, rows));
        if fills_tail {
            let merged = self.merge(&tail)?;
            Arc::make_mut(&mut self.sealed).push(merged);
            return Ok(());
        }
        let (mut first, mut merged_rows) = (tail.len() - 1, rows);
        while first > 0 && tail[first - 1].stored_rows < 2 * merged_rows {
            first -= 1;
            merged_rows += tail[first].stored_rows;
        }
        let merged = self.merge(&tail.split_off(first))?;
        tail.push(merged);
        self.tail = tail.into();
        Ok(())
    }

    /// A large result is saved at once, so that a table need not fit in memory.
    fn merge(&self, segments: &[Segment]) -> Result<Segment> {
        let merged = Segment::merge(segments, &self.formats)?;
        let is_large = merged.stored_rows == SEGMENT_ROWS || merged.bytes() > MOST_UNSAVED_BYTES;
        self.folder.as_ref().filter(|_| is_large).map_or(Ok(merged.clone()), |folder| merged.saved(folder))
    }

    /// Moves to wider formats. The columns in memory that no longer fit are encoded again; saved ones, when they are read.
    fn adopt(&mut self, mut formats: Vec<Format>) -> Result<()> {
        if formats.iter().zip(&*self.formats).any(|(new, old)| new.stored_type() != old.stored_type()) {
            let recode = |segment: &mut Segment| -> Result<()> {
                if let Columns::Held(columns, _) = &segment.columns {
                    let columns = columns.iter().zip(&formats).map(|(column, format)| format.conform(column.clone()));
                    segment.columns = Columns::held(columns.collect::<Result<_>>()?);
                }
                Ok(())
            };
            if self.sealed.iter().any(|segment| segment.bytes() > 0) {
                Arc::make_mut(&mut self.sealed).par_iter_mut().try_for_each(recode)?;
            }
            Arc::make_mut(&mut self.tail).iter_mut().try_for_each(recode)?;
        }
        formats.iter_mut().filter(|_| self.folder.is_none()).for_each(|format| format.retired = None);
        self.formats = formats.into();
        Ok(())
    }

    /// Drops the segments with no live row, and rewrites those with few.
    fn reclaim(&self, segments: Vec<Segment>) -> Result<Vec<Segment>> {
        let rewrite = |segment: Segment| if segment.is_mostly_deleted() { self.merge(&[segment]) } else { Ok(segment) };
        segments.into_iter().filter(|segment| segment.live_rows > 0).map(rewrite).collect()
    }

    /// Merges neighbours that together fill at most half a segment, so that deletes do not leave a table in crumbs.
    fn join_small(&self, segments: Vec<Segment>) -> Result<Vec<Segment>> {
        let mut run_rows = segments.first().map_or(0, |segment| segment.live_rows);
        let runs = segments.chunk_by(|_, next| {
            let fits = run_rows + next.live_rows <= SEGMENT_ROWS / 2;
            run_rows = if fits { run_rows + next.live_rows } else { next.live_rows };
            fits
        });
        runs.map(|run| if let [only] = run { Ok(only.clone()) } else { self.merge(run) }).collect()
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Table(version {}, {} rows in {} segments)", self.version, self.rows, self.segment_count())
    }
}
