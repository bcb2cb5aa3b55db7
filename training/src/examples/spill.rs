//! Examples that do not fit in memory.
//!
//! They are sorted by their hashes on disk, which mixes the whole of them however the query was ordered. A pass then
//! fills a shuffle buffer with blocks from anywhere in the file.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};
use std::ops::Range;

use itertools::Itertools;
use tenrel_plan::tensor::Recoding;
use tenrel_plan::{Error, ErrorKind, Result};

use super::pages::{Pages, hash};
use super::{Arrangement, Pass, Visit};

/// How many blocks fill the shuffle buffer.
const BLOCKS: usize = 1024;

fn failed(error: io::Error) -> Error {
    let folder = std::env::temp_dir();
    Error::new(ErrorKind::File, format!("cannot keep the training rows in '{}': {error}", folder.display()))
        .with_help("raise memory_limit, or set TMPDIR to a folder with more room")
}

/// A file of rows that has no name, and so is gone when the process is.
pub(super) struct Temporary {
    file: BufWriter<File>,
    row_bytes: usize,
    rows: usize,
}

impl Temporary {
    pub fn new(row_bytes: usize) -> Result<Self> {
        Ok(Self { file: BufWriter::with_capacity(1 << 16, tempfile::tempfile().map_err(failed)?), row_bytes, rows: 0 })
    }

    /// All appending comes before any reading.
    pub fn append(&mut self, rows: &[u8]) -> Result<()> {
        self.rows += rows.len() / self.row_bytes;
        self.file.write_all(rows).map_err(failed)
    }

    /// Adds those of `rows` that exist to the end of `buffer`.
    fn read(&mut self, rows: Range<usize>, buffer: &mut Vec<u8>) -> Result<()> {
        let (filled, count) = (buffer.len(), rows.end.min(self.rows).saturating_sub(rows.start));
        buffer.resize(filled + count * self.row_bytes, 0);
        self.file.seek(SeekFrom::Start((rows.start * self.row_bytes) as u64)).map_err(failed)?;
        self.file.get_mut().read_exact(&mut buffer[filled..]).map_err(failed)
    }
}

/// A sorted stretch of a file, as it is merged with the others.
struct Run {
    unread: Range<usize>,
    buffer: Vec<u8>,
    taken: usize,
}

impl Run {
    fn next(&mut self, file: &mut Temporary, at_a_time: usize) -> Result<Option<&[u8]>> {
        if self.taken == self.buffer.len() {
            let end = self.unread.end.min(self.unread.start + at_a_time);
            self.buffer.clear();
            file.read(self.unread.start..end, &mut self.buffer)?;
            (self.unread.start, self.taken) = (end, 0);
        }
        self.taken += file.row_bytes;
        Ok(self.buffer.get(self.taken - file.row_bytes..self.taken))
    }
}

pub(super) struct Spilled {
    file: Temporary,
    buffer_rows: usize,
}

/// `pages` is empty, and may hold `most_pages`.
pub(super) fn arrange(
    mut unsorted: Temporary,
    mut pages: Pages,
    most_pages: usize,
    recodings: &[Recoding],
    how: &Arrangement,
) -> Result<[Spilled; 2]> {
    let (rows, row_bytes, page_rows) = (unsorted.rows, pages.row_bytes, pages.page_bytes() / pages.row_bytes);
    let (run_rows, mut sorted, mut runs) = (most_pages * page_rows, Temporary::new(row_bytes)?, vec![]);
    pages.pages.resize(most_pages, vec![]);
    for start in (0..rows).step_by(run_rows) {
        for (page, first) in pages.pages.iter_mut().zip((start..).step_by(page_rows)) {
            page.clear();
            unsorted.read(first..first + page_rows, page)?;
        }
        pages.settle(recodings, how)?.into_iter().try_for_each(|entry| sorted.append(pages.row(entry)))?;
        runs.push(Run { unread: start..sorted.rows, buffer: vec![], taken: 0 });
    }
    drop((unsorted, pages));

    let (at_a_time, mut heads) = (run_rows.div_ceil(runs.len()), BinaryHeap::new());
    let mut advance = |run: usize, mut row: Vec<u8>| {
        let head = runs[run].next(&mut sorted, at_a_time)?.map(|next| {
            next.clone_into(&mut row);
            Reverse((how.seed.map_or(run as u32, |seed| hash(&row, seed)), row, run))
        });
        Ok::<_, Error>(head)
    };
    for run in 0..rows.div_ceil(run_rows) {
        heads.extend(advance(run, vec![])?);
    }
    let (mut files, mut position) = ([Temporary::new(row_bytes)?, Temporary::new(row_bytes)?], 0);
    while let Some(Reverse((_, row, run))) = heads.pop() {
        if position % 4096 == 0 {
            how.control.check()?;
        }
        files[usize::from(how.holds_out(position, rows))].append(&row)?;
        heads.extend(advance(run, row)?);
        position += 1;
    }
    // A row in the buffer also has a reference to it.
    let buffer_rows = run_rows * (row_bytes + super::pages::ENTRY_BYTES) / (row_bytes + size_of::<&[u8]>());
    Ok(files.map(|file| Spilled { file, buffer_rows: buffer_rows.max(1) }))
}

impl Spilled {
    pub fn rows(&self) -> usize {
        self.file.rows
    }

    pub fn with_first<T>(&mut self, count: usize, visit: impl FnOnce(&[&[u8]]) -> Result<T>) -> Result<T> {
        let mut buffer = vec![];
        self.file.read(0..count, &mut buffer)?;
        visit(&buffer.chunks_exact(self.file.row_bytes).collect_vec())
    }

    /// The first row of each block, for each filling of the buffer.
    fn fillings(&self, block_rows: usize, shuffle: Option<&mut fastrand::Rng>) -> Vec<Vec<usize>> {
        let (mut blocks, each) = ((0..self.rows()).step_by(block_rows).collect_vec(), self.buffer_rows / block_rows);
        let Some(random) = shuffle else { return blocks.chunks(each).map(Vec::from).collect() };
        // Equal rows are neighbours, so each filling takes one block from every stretch of the file.
        let count = blocks.len().div_ceil(each);
        blocks.chunks_mut(count.max(1)).for_each(|stretch| random.shuffle(stretch));
        (0..count).map(|filling| blocks[filling..].iter().copied().step_by(count).collect()).collect()
    }

    pub fn each(&mut self, mut pass: Pass, visit: Visit) -> Result<()> {
        let (block_rows, row_bytes) = (self.buffer_rows.div_ceil(BLOCKS), self.file.row_bytes);
        let (fillings, mut buffer) = (self.fillings(block_rows, pass.shuffle.as_deref_mut()), vec![]);
        for (number, blocks) in (1..).zip(&fillings) {
            buffer.reserve_exact(blocks.len() * block_rows * row_bytes);
            blocks.iter().try_for_each(|&first| self.file.read(first..first + block_rows, &mut buffer))?;
            let mut examples = buffer.chunks_exact(row_bytes).collect_vec();
            if let Some(random) = &mut pass.shuffle {
                random.shuffle(&mut examples);
            }
            // What fills no batch waits for the next filling.
            let waiting = if number < fillings.len() { examples.len() % pass.batch } else { 0 };
            let waiting = examples.split_off(examples.len() - waiting).concat();
            examples.chunks(pass.chunk).try_for_each(|examples| pass.control.check().and_then(|()| visit(examples)))?;
            buffer.clone_from(&waiting);
        }
        Ok(())
    }
}
