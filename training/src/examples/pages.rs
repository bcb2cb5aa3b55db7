//! Rows in memory, and putting them into an order of their own.
//!
//! Threads deliver rows in an order that differs from run to run. Sorting them by a hash of their content undoes that.

use std::hash::BuildHasher;
use std::sync::Arc;

use itertools::Itertools;
use rayon::prelude::*;
use tenrel_plan::tensor::{Element, Mirror, Recoding};
use tenrel_plan::{Error, Result};

use super::collect::put_numbers;
use super::spill::{self, Temporary};
use super::{Arrangement, Examples, Store};

/// A little under a power of two, which the allocator would round it up to.
const PAGE_BYTES: usize = (1 << 20) - 4096;
/// What a row takes beside its own bytes.
pub(super) const ENTRY_BYTES: usize = size_of::<u64>();

/// A row's number is that of its page, followed by `shift` bits for its position there. Any page may be short.
pub(super) struct Pages {
    mirror: Option<Box<dyn Mirror>>,
    pub pages: Vec<Vec<u8>>,
    pub row_bytes: usize,
    page_rows: usize,
    shift: u32,
}

/// Codes are given in the order of arrival at first.
fn recode(row: &mut [u8], Recoding { offset, element, table }: &Recoding) {
    let place = &mut row[*offset..offset + element.bytes()];
    let code = match element {
        Element::F32 => bytemuck::pod_read_unaligned::<f32>(place).into(),
        _ => bytemuck::pod_read_unaligned::<f64>(place),
    };
    if !code.is_nan() {
        put_numbers([place].into_iter(), &[table[code as usize]], *element);
    }
}

pub(super) fn hash(row: &[u8], seed: u64) -> u32 {
    (foldhash::quality::FixedState::with_seed(seed).hash_one(row) >> 32) as u32
}

/// The standard sort is about twice as fast as rayon's, so each thread is given a range for it.
fn sort(entries: &mut [u64], threads: usize) {
    if threads == 1 || entries.len() < 1 << 14 {
        return entries.sort_unstable();
    }
    let (lower, _, upper) = entries.select_nth_unstable(entries.len() / threads * (threads / 2));
    rayon::join(|| sort(lower, threads / 2), || sort(upper, threads.div_ceil(2)));
}

impl Pages {
    pub fn page_bytes(&self) -> usize {
        self.row_bytes * self.page_rows
    }

    /// The row that the low half of `entry` numbers.
    pub fn row(&self, entry: u64) -> &[u8] {
        let (page, position) = ((entry as u32 >> self.shift) as usize, (entry & ((1 << self.shift) - 1)) as usize);
        &self.pages[page][position * self.row_bytes..][..self.row_bytes]
    }

    /// Gives the rows their final codes, and returns an entry for each, in their order. The high half is its hash.
    pub fn settle(&mut self, recodings: &[Recoding], how: &Arrangement) -> Result<Vec<u64>> {
        self.mirror.iter_mut().for_each(|mirror| mirror.recode(recodings));
        let pool = rayon::ThreadPoolBuilder::new().num_threads(how.threads.clamp(1, self.pages.len().max(1))).build();
        let (pool, row_bytes, shift) = (pool.map_err(Error::internal)?, self.row_bytes, self.shift);
        let mut order = vec![0; self.pages.iter().map(|page| page.len() / row_bytes).sum()];
        let mut rest = &mut order[..];
        let parts = self.pages.iter().filter_map(|page| rest.split_off_mut(..page.len() / row_bytes)).collect_vec();
        pool.install(|| {
            self.pages.par_iter_mut().zip(parts).enumerate().for_each(|(number, (page, entries))| {
                for ((row, entry), id) in page.chunks_exact_mut(row_bytes).zip(entries).zip((number as u64) << shift..)
                {
                    recodings.iter().for_each(|recoding| recode(row, recoding));
                    *entry = u64::from(how.seed.map_or(0, |seed| hash(row, seed))) << 32 | id;
                }
            });
        });
        how.control.check()?;
        if how.seed.is_some() {
            pool.install(|| sort(&mut order, pool.current_num_threads()));
            for ties in order.chunk_by_mut(|a, b| a >> 32 == b >> 32).filter(|ties| ties.len() > 1) {
                ties.sort_unstable_by_key(|&entry| self.row(entry));
            }
        }
        how.control.check().map(|()| order)
    }
}

/// The full pages so far: in memory while they fit its room, and from then on in a file.
pub(super) struct Pile {
    held: Pages,
    most_pages: usize,
    bytes: usize,
    file: Option<Temporary>,
}

impl Pile {
    pub fn new(row_bytes: usize, room: usize, mirror: Option<Box<dyn Mirror>>) -> Self {
        let page_rows = (PAGE_BYTES.min(room / 16) / row_bytes).max(1);
        let shift = page_rows.next_power_of_two().ilog2();
        let most_pages = (room / ((row_bytes + ENTRY_BYTES) * page_rows)).clamp(1, (u32::MAX >> shift) as usize / 2);
        Self { held: Pages { mirror, pages: vec![], row_bytes, page_rows, shift }, most_pages, bytes: 0, file: None }
    }

    pub fn page_bytes(&self) -> usize {
        self.held.page_bytes()
    }

    pub fn push(&mut self, page: Vec<u8>) -> Result<()> {
        self.bytes += page.len();
        self.held.pages.push(page);
        if self.file.is_none() && self.bytes > self.most_pages * self.page_bytes() {
            (self.file, self.held.mirror) = (Some(Temporary::new(self.held.row_bytes)?), None);
        }
        self.held.mirror.iter_mut().for_each(|mirror| mirror.keep(&self.held.pages, self.held.row_bytes));
        let Some(file) = &mut self.file else { return Ok(()) };
        self.held.pages.drain(..).try_for_each(|page| file.append(&page))
    }

    pub fn arrange(mut self, rows: usize, recodings: &[Recoding], how: &Arrangement) -> Result<[Examples; 2]> {
        if let Some(file) = self.file {
            let spilled = spill::arrange(file, self.held, self.most_pages, recodings, how)?;
            return Ok(spilled.map(|spilled| Examples(Store::Spilled(spilled))));
        }
        let (mut order, mut held_out, mut positions) = (self.held.settle(recodings, how)?, vec![], 0..);
        if how.held_out(rows) > 0 {
            held_out.extend(order.extract_if(.., |_| positions.next().is_some_and(|at| how.holds_out(at, rows))));
        }
        let pages = Arc::new(self.held);
        Ok([order, held_out].map(|order| Examples(Store::Held(pages.clone(), order))))
    }
}
