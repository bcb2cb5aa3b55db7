//! Finding a key that two rows share. For a few new rows, that reads almost none of the old ones.

use std::collections::HashSet;
use std::hash::BuildHasher;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::row::{RowConverter, Rows, SortField};
use foldhash::quality::FixedState;
use itertools::Itertools;
use parking_lot::Mutex;
use tenrel_plan::{Control, Range, Result};

use crate::Table;
use crate::segment::Segment;

/// With these, a filter lets through about one absent key in 2,000.
const BITS_OF_A_ROW: usize = 16;
const PROBES: u64 = 8;
/// More keys than this would pass most filters.
const MOST_FILTERED_KEYS: usize = 1024;

/// A Bloom filter for each key of a segment. They are made when first needed, and are not saved.
#[derive(Default)]
pub struct KeyFilters(Mutex<Vec<(Vec<usize>, Arc<Filter>)>>);

struct Filter(Vec<u64>);

impl Filter {
    /// The word and the mask of each of a key's bits.
    fn bits(&self, key: &[u8]) -> impl Iterator<Item = (usize, u64)> + use<> {
        let (hash, words) = (FixedState::default().hash_one(key), self.0.len());
        let bits = (0..PROBES).map(move |probe| (hash >> 32) + probe * (hash as u32 | 1) as u64);
        bits.map(move |bit| ((bit / 64) as usize % words, 1 << (bit % 64)))
    }

    fn of(keys: &Rows) -> Self {
        let mut filter = Self(vec![0; (keys.num_rows() * BITS_OF_A_ROW).div_ceil(64).max(1)]);
        for key in keys {
            filter.bits(key.data()).for_each(|(word, mask)| filter.0[word] |= mask);
        }
        filter
    }

    fn may_have(&self, key: &[u8]) -> bool {
        self.bits(key).all(|(word, mask)| self.0[word] & mask != 0)
    }
}

struct Search<'a> {
    table: &'a Table,
    key: &'a [usize],
    converter: RowConverter,
    seen: HashSet<Box<[u8]>>,
}

impl Search<'_> {
    /// The first key of a live row that has been seen. With `keeps`, the others count as seen. A key with a NULL in it equals no other.
    fn find(&mut self, segment: &Segment, keeps: bool) -> Result<Option<Vec<ArrayRef>>> {
        let columns = self.columns(segment)?;
        let keys = self.converter.convert_columns(&columns)?;
        let counts = |&row: &usize| {
            segment.live.as_ref().is_none_or(|live| live.value(row))
                && columns.iter().all(|column| column.is_valid(row))
        };
        let is_repeated = |&row: &usize| match keeps {
            true => !self.seen.insert(keys.row(row).data().into()),
            false => self.seen.contains(keys.row(row).data()),
        };
        let repeated = (0..segment.stored_rows).filter(counts).find(is_repeated);
        Ok(repeated.map(|row| columns.iter().map(|column| column.slice(row, 1)).collect()))
    }

    /// Of deleted rows too, which an earlier version that shares the filter may still have.
    fn columns(&self, segment: &Segment) -> Result<Vec<ArrayRef>> {
        let formats = &self.table.formats;
        self.key.iter().map(|&index| formats[index].decode(&segment.column(index, &formats[index])?)).collect()
    }

    fn passes_filter(&self, segment: &Segment) -> Result<bool> {
        if self.seen.len() > MOST_FILTERED_KEYS {
            return Ok(true);
        }
        let mut filters = segment.key_filters.0.lock();
        let filter = match filters.iter().find(|(key, _)| key == self.key) {
            Some((_, filter)) => filter.clone(),
            None => {
                let filter = Filter::of(&self.converter.convert_columns(&self.columns(segment)?)?);
                filters.push_mut((self.key.into(), filter.into())).1.clone()
            }
        };
        Ok(self.seen.iter().any(|key| filter.may_have(key)))
    }
}

impl Table {
    /// The values of the columns `key` that one of the last `new_rows` shares with another row, each as an array of one.
    pub fn repeated_key(&self, key: &[usize], new_rows: usize, control: &Control) -> Result<Option<Vec<ArrayRef>>> {
        let fields = key.iter().map(|&index| SortField::new(self.formats[index].field.data_type().clone()));
        let mut search =
            Search { table: self, key, converter: RowConverter::new(fields.collect())?, seen: HashSet::new() };
        let (mut first_new, mut rows) = (self.segment_count(), 0);
        while rows < new_rows {
            first_new -= 1;
            rows += self.segment(first_new).live_rows;
        }
        let new = || self.segments().skip(first_new);
        let range_of = |index: usize| new().filter_map(|segment| segment.ranges[index]).reduce(Range::union);
        let ranges = key.iter().filter(|&&index| self.formats[index].is_whole()).map(|&index| (index, range_of(index)));
        let ranges = ranges.collect_vec();
        let overlaps =
            |old: &&Segment| ranges.iter().all(|&(index, range)| range.is_some_and(|range| old.may_have(index, range)));
        let old = self.segments().take(if new_rows > 0 { first_new } else { 0 }).filter(overlaps);
        for (segment, is_new) in new().map(|segment| (segment, true)).chain(old.map(|segment| (segment, false))) {
            control.check()?;
            if (is_new || search.passes_filter(segment)?)
                && let Some(values) = search.find(segment, is_new)?
            {
                return Ok(Some(values));
            }
        }
        Ok(None)
    }
}
