//! The first records of a file, under the dialect that makes the most sense of them.

use std::cmp::Reverse;

use itertools::Itertools;

use super::tokens::Dialect;
use crate::Options;
use crate::fault::Fault;
use crate::values::{Class, Evidence, Spelling};

const SAMPLE_RECORDS: usize = 200;
/// The later of two that fit equally well is taken, since commas are the likeliest to be part of a value.
const DELIMITERS: [u8; 4] = *b",|;\t";

/// A record that is not blank.
pub(super) struct Record {
    pub start: usize,
    pub end: usize,
    pub cells: Vec<String>,
    pub classes: Vec<Class>,
    pub is_quoted: bool,
    pub follows_blank: bool,
}

impl Record {
    pub fn width(&self) -> usize {
        self.cells.len()
    }

    pub fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }

    /// The width without the empty cells at the end.
    pub fn extent(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
    }
}

pub(super) struct Sample {
    pub dialect: Dialect,
    pub records: Vec<Record>,
    /// What ended the sample early.
    pub fault: Option<Box<Fault>>,
    /// The usual number of cells.
    pub width: usize,
}

impl Sample {
    pub fn best(head: &str, start: usize, delimiter: Option<u8>, options: &Options) -> Self {
        let sample = |delimiter| Self::with_quoting(head, start, delimiter, options);
        if let Some(delimiter) = delimiter {
            return sample(delimiter);
        }
        let present = DELIMITERS.into_iter().filter(|&delimiter| head.as_bytes().contains(&delimiter));
        let candidates = present.map(sample).filter(Self::is_table);
        candidates.max_by_key(Self::merit).unwrap_or_else(|| Self { width: 1, ..sample(b',') })
    }

    /// Departs from the standard's quotes only for a file that breaks its rules.
    fn with_quoting(head: &str, start: usize, delimiter: u8, options: &Options) -> Self {
        let quote = options.quote.unwrap_or(Some(b'"'));
        let dialect = Dialect { delimiter, quote, escape: options.escape.flatten().filter(|&e| Some(e) != quote) };
        let standard = Self::read(head, start, dialect, &options.spelling);
        let Some(fault) = &standard.fault else { return standard };
        let other = match fault.help.as_deref().unwrap_or_default() {
            help if options.escape.is_none() && help.contains("escape") => Dialect { escape: Some(b'\\'), ..dialect },
            help if options.quote.is_none() && delimiter == b'\t' && help.starts_with("double") => {
                Dialect { quote: None, ..dialect }
            }
            _ => return standard,
        };
        let other = Self::read(head, start, other, &options.spelling);
        if other.records.len() > standard.records.len() { other } else { standard }
    }

    fn read(head: &str, mut at: usize, dialect: Dialect, spelling: &Spelling) -> Self {
        let (mut records, mut fault, mut follows_blank) = (vec![], None, false);
        while at < head.len() && records.len() < SAMPLE_RECORDS {
            let (start, mut cells) = (at, vec![]);
            match dialect.record(head.as_bytes(), start, &mut cells) {
                Ok(end) => at = end,
                Err(error) => {
                    fault = Some(error);
                    break;
                }
            }
            if cells.iter().all(|cell| cell.is_empty()) {
                follows_blank = true;
                continue;
            }
            let is_quoted = cells.iter().all(|cell| cell.is_quoted() || cell.is_empty());
            let cells: Vec<String> = cells.iter().map(|&cell| dialect.value(cell, head).trim().into()).collect();
            let classes = cells.iter().map(|cell| Class::of(cell, spelling)).collect();
            records.push(Record { start, end: at, cells, classes, is_quoted, follows_blank });
            follows_blank = false;
        }
        let widths = records.iter().map(Record::width).filter(|&width| width > 1).counts();
        let width = widths.into_iter().max_by_key(|&(width, count)| (count, width)).map_or(1, |(width, _)| width);
        Self { dialect, records, fault, width }
    }

    fn regular(&self) -> impl Iterator<Item = &Record> {
        self.records.iter().filter(|record| record.width() == self.width)
    }

    /// Whether the delimiter is more than a sign in some values of a single column.
    fn is_table(&self) -> bool {
        let last = self.records.iter().rev().take_while(|record| record.width() == self.width).count();
        let split = self.records.iter().filter(|record| record.width() > 1).count();
        self.width > 1 && (self.records[0].width() > 1 || split * 2 > self.records.len() || last >= 2)
    }

    /// The share of records that are regular, the share of their cells that have a type, and the lack of faults.
    fn merit(&self) -> (usize, usize, Reverse<bool>) {
        let regular = self.regular().count();
        let typed = self.regular().flat_map(|record| &record.classes).filter(|class| class.is_typed()).count();
        let records = self.records.len() + usize::from(self.fault.is_some());
        (regular * 1000 / records, typed * 1000 / (regular * self.width), Reverse(self.fault.is_some()))
    }

    /// The class of each column, by the records from `first` on.
    pub fn classes(&self, first: usize, spelling: &Spelling) -> Vec<Class> {
        let mut columns = vec![Evidence::default(); self.width];
        for record in self.records.iter().skip(first) {
            columns.iter_mut().zip(&record.cells).for_each(|(column, cell)| column.add(cell, 0, spelling));
        }
        columns.iter().map(Evidence::class).collect()
    }
}
