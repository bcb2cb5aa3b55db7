//! Delimited text.

mod layout;
mod read;
mod sample;
mod tokens;
mod write;

pub(crate) use read::open;
pub use write::CsvWriter;

use self::layout::Layout;
use self::tokens::Cell;
use crate::Options;
use crate::chunks::{Chunk, End};
use crate::fault::{Cause, Fault, Outcome};
use crate::survey::{Memory, Syntax};
use crate::values::Evidence;

/// Few enough to stay in the cache while they are walked column by column.
const CELLS_AT_ONCE: usize = 1 << 14;

/// What the cells of one column have shown.
#[derive(Clone, Default)]
pub(crate) struct Findings {
    evidence: Evidence,
    has_quoted: bool,
    /// Of cells without quotes: an empty one or `NA`, and any other.
    has_bare_gap: bool,
    has_bare_value: bool,
    is_filled: bool,
}

impl Layout {
    /// Replaces `cells` with those of the next `most` rows, one for each column, and moves `at` past them.
    fn rows(&self, text: &str, at: &mut usize, most: usize, cells: &mut Vec<Cell>) -> Outcome<()> {
        let columns = self.names.len();
        cells.clear();
        while *at < text.len() && cells.len() < most * columns {
            let (start, first) = (*at, cells.len());
            *at = self.dialect.record(text.as_bytes(), start, cells)?;
            let row = &cells[first..];
            // `""` is how writers keep a row of nothing from looking blank.
            if row.iter().all(|cell| cell.is_empty() && (self.quotes_freely || !cell.is_quoted())) {
                cells.truncate(first);
            } else if row.len() != columns {
                if !self.widths.contains(&row.len()) || row.iter().skip(columns).any(|cell| !cell.is_empty()) {
                    return Err(self.ragged(start, row.len(), text[*at..].trim().is_empty()));
                }
                cells.resize(first + columns, Cell::default());
            }
        }
        Ok(())
    }

    fn ragged(&self, at: usize, found: usize, is_last: bool) -> Box<Fault> {
        let expected = self.names.len();
        let help = match found < expected {
            true if is_last => "pass null_padding => true to fill it with NULLs, or skip_footer => 1 to leave it out",
            true => "pass null_padding => true to fill short rows with NULLs",
            false => {
                "quote the values that hold the delimiter; or set `delim`, `skip` for lines above the header, \
                 or null_padding => true for a header that lacks names"
            }
        };
        let plural = if found == 1 { "" } else { "s" };
        Fault::at(at, format!("the row has {found} field{plural}, but the table has {expected}")).help(help)
    }

    /// Whether an option says that the cell is NULL.
    #[inline]
    fn is_named_null(&self, cell: Cell, raw: &str) -> bool {
        self.options.spelling.is_null(raw) && (self.quotes_freely || !cell.is_quoted())
    }
}

impl Syntax for Layout {
    type Findings = Vec<Findings>;
    const WITH_COLUMN: bool = false;

    fn detect(head: &str, options: &Options) -> Outcome<Option<Self>> {
        Self::of(head, options)
    }

    fn start(&self) -> usize {
        self.start
    }

    fn cut(&self, text: &[u8], _: usize) -> Option<usize> {
        self.dialect.cut(text)
    }

    fn observe(&self, text: &str, chunk: &Chunk, columns: &mut Vec<Findings>) -> Outcome<(usize, usize)> {
        let text = match chunk.end {
            End::Record => text,
            End::File => &text[..self.body(text)?],
            End::Limit => {
                let unclosed = self.dialect.record(text.as_bytes(), 0, &mut vec![]).err();
                return unclosed.map_or(Ok((0, 0)), |fault| Err(fault.because(Cause::Limit)));
            }
        };
        let (width, spelling) = (self.names.len(), &self.options.spelling);
        columns.resize_with(width, Findings::default);
        let (mut at, mut rows, mut cells) = (0, 0, vec![]);
        while at < text.len() {
            self.rows(text, &mut at, CELLS_AT_ONCE.div_ceil(width), &mut cells)?;
            rows += cells.len() / width;
            for (index, column) in columns.iter_mut().enumerate() {
                if column.evidence.is_text() && column.has_bare_value {
                    continue;
                }
                for &cell in cells.iter().skip(index).step_by(width) {
                    let raw = cell.raw(text);
                    if cell.is_empty() || self.is_named_null(cell, raw) {
                        column.has_bare_gap |= !cell.is_quoted();
                        continue;
                    }
                    column.is_filled = true;
                    column.evidence.add(raw, chunk.start + cell.start(), spelling);
                    if cell.is_quoted() {
                        column.has_quoted = true;
                    } else if !column.has_bare_value {
                        *if raw == "NA" { &mut column.has_bare_gap } else { &mut column.has_bare_value } = true;
                    }
                }
            }
        }
        Ok((text.len(), rows))
    }

    fn merge(columns: &mut Vec<Findings>, others: &Vec<Findings>) {
        columns.resize_with(columns.len().max(others.len()), Findings::default);
        for (column, other) in columns.iter_mut().zip(others) {
            column.evidence.merge(&other.evidence, 0);
            column.has_quoted |= other.has_quoted;
            column.has_bare_gap |= other.has_bare_gap;
            column.has_bare_value |= other.has_bare_value;
            column.is_filled |= other.is_filled;
        }
    }

    fn memory() -> &'static Memory<Self> {
        static MEMORY: Memory<Layout> = Memory::new();
        &MEMORY
    }
}
