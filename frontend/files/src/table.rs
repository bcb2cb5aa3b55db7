//! Files of text as one table.

use std::fmt;
use std::io::Read;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use tenrel_plan::{Batches, Error, Result};

use crate::fault::{Fault, Outcome};
use crate::input::{Input, changed, take};
use crate::{Options, Workers, csv, file_error, json};

const BATCH_ROWS: usize = 1 << 14;
/// Bounds a batch of records that each have a few of very many keys.
const BATCH_VALUES: usize = 1 << 21;

/// A file whose columns are settled.
pub(crate) trait TextFile: Send + Sync {
    fn input(&self) -> &Input;
    /// The text and the number of rows of each.
    fn chunks(&self) -> &[(Range<usize>, usize)];
    fn report(&self, fault: Fault) -> Error;
    /// Converts the next `rows` rows of the chunk that starts at `start`, and moves `at` past them.
    fn read(
        &self,
        text: &str,
        start: usize,
        at: &mut usize,
        rows: usize,
        wanted: &[(usize, FieldRef)],
    ) -> Outcome<Vec<ArrayRef>>;
}

pub(crate) struct Opened {
    pub fields: Vec<Field>,
    /// Those that are not blank, each with the position of its path.
    pub files: Vec<(usize, Arc<dyn TextFile>)>,
}

pub struct TextTable {
    schema: SchemaRef,
    files: Vec<(usize, Arc<dyn TextFile>)>,
}

/// Consecutive rows of one file.
#[derive(Clone)]
pub struct Piece {
    /// The position of the file's path among those of the table.
    pub path: usize,
    pub rows: usize,
    file: Arc<dyn TextFile>,
    chunks: Range<usize>,
}

impl fmt::Debug for TextTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.files.iter().map(|(_, file)| &file.input().path)).finish()
    }
}

impl fmt::Debug for Piece {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "chunks {:?} of {:?}", self.chunks, self.file.input().path)
    }
}

impl TextTable {
    /// There must be at least one path.
    pub fn csv(paths: &[PathBuf], options: &Options, workers: Workers) -> Result<Self> {
        Self::new(csv::open(paths, options, workers)?, paths, options)
    }

    /// There must be at least one path.
    pub fn json(paths: &[PathBuf], options: &Options, workers: Workers) -> Result<Self> {
        Self::new(json::open(paths, options, workers)?, paths, options)
    }

    fn new(Opened { fields, files }: Opened, paths: &[PathBuf], options: &Options) -> Result<Self> {
        if files.is_empty() {
            return Err(file_error("read", &paths[0], "it is empty"));
        }
        let names = || fields.iter().map(|field| field.name().as_str());
        if let Some((name, _)) = options.types.iter().find(|(name, _)| !names().any(|n| n.eq_ignore_ascii_case(name))) {
            let error = Error::invalid(format!("'{}' has no column `{name}`", paths[0].display()));
            return Err(error.suggesting(name, names()));
        }
        Ok(Self { schema: Arc::new(Schema::new(fields)), files })
    }

    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    pub fn rows(&self) -> usize {
        self.files.iter().flat_map(|(_, file)| file.chunks()).map(|(_, rows)| rows).sum()
    }

    /// From one to `partitions` lists of about equal size, which hold the rows of the paths that `keep` accepts, in order.
    pub fn split(&self, partitions: usize, keep: impl Fn(usize) -> bool) -> Vec<Vec<Piece>> {
        let files = || self.files.iter().filter(|(path, _)| keep(*path));
        let total: usize = files().flat_map(|(_, file)| file.chunks()).map(|(text, _)| text.len()).sum();
        let mut lists: Vec<Vec<Piece>> = vec![vec![]; partitions.max(1)];
        let (share, mut done, mut list) = (total / lists.len() + 1, 0, 0);
        for (path, file) in files() {
            for (chunk, (text, rows)) in file.chunks().iter().enumerate() {
                if chunk == 0 || file.input().is_seekable() {
                    list = (done + text.len() / 2) / share;
                }
                done += text.len();
                match lists[list].last_mut() {
                    Some(piece) if piece.path == *path => {
                        (piece.chunks.end, piece.rows) = (chunk + 1, piece.rows + rows)
                    }
                    _ => lists[list].push(Piece {
                        path: *path,
                        rows: *rows,
                        file: file.clone(),
                        chunks: chunk..chunk + 1,
                    }),
                }
            }
        }
        lists.retain(|list| !list.is_empty());
        lists.resize(lists.len().max(1), vec![]);
        lists
    }

    /// Opens the file only when the first batch is asked for, and not at all if there are no `columns`.
    pub fn read(&self, piece: &Piece, columns: &[usize]) -> Batches {
        let wanted: Vec<_> = columns.iter().map(|&column| (column, self.schema.fields()[column].clone())).collect();
        let schema = Arc::new(Schema::new(wanted.iter().map(|(_, field)| field.clone()).collect::<Vec<_>>()));
        let values: usize = wanted.iter().map(|(_, field)| leaves(field.data_type())).sum();
        let batch_rows = (BATCH_VALUES / values.max(1)).clamp(1, BATCH_ROWS);
        let (piece, text) = (piece.clone(), String::new());
        Box::new(Scan { piece, wanted, schema, batch_rows, source: None, text, start: 0, at: 0, rows: 0 })
    }
}

fn leaves(data_type: &DataType) -> usize {
    match data_type {
        DataType::Struct(fields) => fields.iter().map(|field| leaves(field.data_type())).sum(),
        DataType::List(item) => leaves(item.data_type()),
        _ => 1,
    }
}

struct Scan {
    /// With the chunks that are still to come.
    piece: Piece,
    wanted: Vec<(usize, FieldRef)>,
    schema: SchemaRef,
    batch_rows: usize,
    source: Option<Box<dyn Read + Send>>,
    /// The current chunk, its place in the file, the place of its next row, and the rows left in it.
    text: String,
    start: usize,
    at: usize,
    rows: usize,
}

impl Scan {
    fn load(&mut self, range: Range<usize>) -> Outcome<()> {
        let source = match &mut self.source {
            Some(source) => source,
            none => none.insert(self.piece.file.input().text(range.start)?),
        };
        let bytes = take(source, range.len())?;
        if bytes.len() < range.len() {
            return Err(changed());
        }
        (self.text, self.start, self.at) = (String::from_utf8(bytes).map_err(|_| changed())?, range.start, 0);
        Ok(())
    }

    fn batch(&mut self) -> Outcome<Option<RecordBatch>> {
        while self.rows == 0 {
            let Some(chunk) = self.piece.chunks.next() else { return Ok(None) };
            let (range, rows) = self.piece.file.chunks()[chunk].clone();
            self.rows = rows;
            if !self.wanted.is_empty() {
                self.load(range)?;
            }
        }
        let rows = self.rows.div_ceil(self.rows.div_ceil(self.batch_rows));
        self.rows -= rows;
        let columns = match self.wanted.is_empty() {
            true => Ok(vec![]),
            false => self.piece.file.read(&self.text, self.start, &mut self.at, rows, &self.wanted),
        };
        let columns = columns.map_err(|fault| fault.after(self.start))?;
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let batch = RecordBatch::try_new_with_options(self.schema.clone(), columns, &options);
        batch.map(Some).map_err(|error| Fault::of_file(error.to_string()))
    }
}

impl Iterator for Scan {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        let batch = self.batch().map_err(|fault| self.piece.file.report(*fault));
        if batch.is_err() {
            (self.piece.chunks, self.rows) = (0..0, 0);
        }
        batch.transpose()
    }
}
