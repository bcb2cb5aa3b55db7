//! Telling the table in a file from what surrounds it: titles, the header, a row of units, a row of totals.
//!
//! Lines above the header are dropped only if they cannot be rows. A doubtful row is never dropped, but reported.

use std::collections::HashSet;
use std::ops::RangeInclusive;

use itertools::Itertools;

use super::sample::{Record, Sample};
use super::tokens::Dialect;
use crate::Options;
use crate::fault::{Cause, Fault, Outcome, excerpt};
use crate::search::{last_line, next_line};
use crate::values::{Class, Spelling};

const MAX_COLUMNS: usize = 100_000;
const MAX_WIDE_TITLES: usize = 20;

pub(crate) struct Layout {
    pub(super) dialect: Dialect,
    /// Of the first row.
    pub(super) start: usize,
    pub(super) names: Vec<String>,
    pub(super) has_header: bool,
    /// The columns past this many may be no more than trailing delimiters.
    pub(super) named: usize,
    /// The numbers of cells that a row may have. Those past the last column must be empty.
    pub(super) widths: RangeInclusive<usize>,
    /// Whether the writer seems to quote values that need no quotes.
    pub(super) quotes_freely: bool,
    pub(super) options: Options,
}

fn skip_lines(text: &str, start: usize, lines: usize) -> usize {
    (0..lines.min(text.len())).fold(start, |at, _| next_line(text.as_bytes(), at))
}

impl Layout {
    pub(super) fn of(head: &str, options: &Options) -> Outcome<Option<Self>> {
        let (mut start, mut delimiter) = (skip_lines(head, 0, options.skip.unwrap_or(0)), options.delimiter);
        let second_line = skip_lines(head, 0, 1);
        if let [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', stated] =
            head[..second_line].trim_matches(['"', '\r', '\n']).as_bytes()
        {
            (start, delimiter) = (start.max(second_line), delimiter.or(Some(*stated)));
        }
        let sample = Sample::best(head, start, delimiter, options);
        if sample.records.is_empty() {
            return sample.fault.map_or(Ok(None), Err);
        }
        let spelling = &options.spelling;
        let top = if options.skip.is_some() { 0 } else { titles(&sample, head, options) };
        let first = &sample.records[top];
        if first.width() > MAX_COLUMNS {
            return Err(Fault::at(first.start, format!("more than {MAX_COLUMNS} columns")).because(Cause::Limit));
        }
        let has_header = options.header.unwrap_or_else(|| {
            let repeats_names = first.cells.iter().zip(&options.names).any(|(a, b)| a.eq_ignore_ascii_case(b));
            let is_plain = !first.classes.iter().any(|class| class.is_typed());
            repeats_names || is_plain && options.names.is_empty() || stands_out(&sample, top, spelling)
        });
        let mut start = first.start;
        if has_header {
            start = skip_lines(head, first.end, options.skip_after_header.unwrap_or(0));
            if options.skip_after_header.is_none() && !options.all_varchar {
                refuse_units(&sample, top + 1, spelling)?;
            }
        } else if options.header.is_none() && options.skip.is_none() {
            refuse_late_header(&sample, top, spelling)?;
        }

        let rows = || sample.records[top..].iter();
        let widest = rows().map(Record::extent).max().unwrap_or(0);
        let columns = if options.null_padding { first.width().max(widest) } else { first.width() };
        if options.names.len() > columns {
            let message = format!("{} columns are named, but the file has {columns}", options.names.len());
            return Err(Fault::at(first.start, message));
        }
        let named = if has_header { first.extent() } else { first.extent().max(columns - 1) }.max(options.names.len());
        let is_trailing = sample.width >= named
            && rows().filter(|row| row.width() == sample.width).all(|row| row.extent() <= columns);
        let usual = if is_trailing { sample.width } else { columns };
        let widths = if options.null_padding { 1 } else { usual.min(columns) }..=usual.max(columns);
        let name = |column: usize| options.names.get(column).or(first.cells.get(column).filter(|_| has_header));
        let names = distinct((0..columns).map(|column| name(column).map_or("", String::as_str)));
        let (dialect, quotes_freely) = (sample.dialect, first.is_quoted);
        Ok(Some(Self { dialect, start, names, has_header, named, widths, quotes_freely, options: options.clone() }))
    }

    /// The length of the last chunk without its footer.
    pub(super) fn body(&self, text: &str) -> Outcome<usize> {
        let is_blank = |c: char| matches!(c, ' ' | '\t' | '\r' | '\n') || c == char::from(self.dialect.delimiter);
        let last = |text: &str| last_line(text.trim_end_matches(is_blank).as_bytes()).unwrap_or(0);
        // DOS ends a file with this character.
        let text = text.strip_suffix('\u{1a}').filter(|text| text.ends_with('\n')).unwrap_or(text);
        if let Some(lines) = self.options.skip_footer {
            return Ok((0..lines.min(text.len())).fold(text.len(), |end, _| last(&text[..end])));
        }
        let (start, mut cells) = (last(text), vec![]);
        if start > 0 && self.dialect.record(text.as_bytes(), start, &mut cells).is_ok() {
            let mut values = cells.iter().map(|cell| cell.raw(text)).filter(|value| !value.is_empty());
            let (label, mut rest) = (values.next().unwrap_or_default(), values.peekable());
            let is_number = |value| Class::of(value, &self.options.spelling) == Class::Number;
            // A label that other rows have too is a value like any other.
            if is_total(label) && rest.peek().is_some() && rest.all(is_number) && !text[..start].contains(label) {
                let fault = Fault::at(start, format!("the last row, {}, looks like totals", excerpt(label)));
                return Err(fault.help("pass skip_footer => 1 to leave it out, or skip_footer => 0 to keep it"));
            }
        }
        Ok(text.len())
    }
}

fn is_total(label: &str) -> bool {
    const WORDS: [&str; 10] =
        ["total", "totals", "grand total", "sum", "summe", "gesamt", "totale", "totaal", "итого", "合计"];
    label.len() < 16 && WORDS.contains(&label.trim_end_matches(':').to_lowercase().as_str())
}

/// The number of records above the table.
fn titles(sample: &Sample, head: &str, options: &Options) -> usize {
    let (records, width) = (&sample.records, sample.width);
    let line = |record: &Record| head[record.start..record.end].trim_start();
    let is_comment = |record: &Record| record.width() != width && line(record).starts_with('#');
    let comments = records.iter().take_while(|record| is_comment(record)).count();
    let comments = if comments == records.len() { 0 } else { comments };

    // The columns that are in use, so that empty ones do not make a header look sparse.
    let used = records.iter().filter(|record| record.width() == width).map(Record::filled).max().unwrap_or(1);
    let is_narrow = |record: &Record| record.width() < width && record.filled() < used;
    let is_sparse = |record: &Record| {
        let lacks_only_index = record.cells[0].is_empty() && record.filled() + 1 == used;
        record.filled() * 2 <= used && !lacks_only_index
    };
    let Some(top) = records.iter().position(|record| !is_comment(record) && !is_narrow(record) && !is_sparse(record))
    else {
        return comments;
    };
    let (first, above) = (&records[top], &records[comments..top]);
    let are_single = above.iter().all(|record| record.filled() == 1 && record.classes.contains(&Class::Text));
    let is_plain = !first.classes.iter().any(|class| class.is_typed());
    // In a single column of values such as `Doe, Jane`, the header would pass for a title.
    let is_prose = width == 2 && line(first).contains(", ");
    let is_header = is_plain && (stands_out(sample, top, &options.spelling) || are_single && !is_prose);
    let is_set_off = first.follows_blank && is_plain;
    let is_bare_title =
        are_single && above.iter().all(is_narrow) && (first.follows_blank || options.header == Some(false));
    let is_row = |record: &Record| record.filled() > 1 && !record.classes.contains(&Class::Text);
    let is_above_header = (is_header || is_set_off || lists_years(first)) && !above.iter().any(is_row);
    if is_bare_title || is_above_header && options.header != Some(false) { top } else { comments }
}

/// Whether a record differs from those below it as names differ from values.
fn stands_out(sample: &Sample, index: usize, spelling: &Spelling) -> bool {
    let (record, below) = (&sample.records[index], sample.classes(index + 1, spelling));
    let differs = |(ours, theirs): (&Class, &Class)| theirs.is_typed() && *ours != Class::Empty && ours != theirs;
    let next = sample.records.get(index + 1);
    record.classes.iter().zip(&below).any(differs) || lists_years(record) && !next.is_some_and(lists_years)
}

/// As in `country,2022,2023,2024`.
fn lists_years(record: &Record) -> bool {
    let typed = record.cells.iter().zip(&record.classes).filter(|(_, class)| class.is_typed());
    let year = |(cell, _): (&String, _)| cell.parse::<i32>().ok().filter(|year| (1900..2100).contains(year));
    let Some(years) = typed.map(year).collect::<Option<Vec<_>>>() else { return false };
    let steps = years.iter().tuple_windows().map(|(a, b)| b - a);
    steps.dedup().exactly_one().is_ok_and(|step| matches!(step.abs(), 1 | 5 | 10))
}

/// Lines as wide as the table, such as `Date:,2024-01-05`, may be rows or may be a title above its header.
fn refuse_late_header(sample: &Sample, top: usize, spelling: &Spelling) -> Outcome<()> {
    let mut below = sample.records.iter().enumerate().skip(top + 1).take(MAX_WIDE_TITLES);
    let is_plain = |record: &Record| record.filled() > 1 && !record.classes.iter().any(|class| class.is_typed());
    match below.find(|&(index, record)| record.follows_blank && is_plain(record) && stands_out(sample, index, spelling))
    {
        Some((_, record)) => {
            Err(Fault::at(record.start, "this looks like the header, but the lines above it look like rows")
                .help("pass `skip` with the number of lines above the header, or header => false to keep them all"))
        }
        None => Ok(()),
    }
}

/// A first row that has words only where the others have numbers and dates would turn those columns into text.
fn refuse_units(sample: &Sample, index: usize, spelling: &Spelling) -> Outcome<()> {
    let Some(record) = sample.records.get(index) else { return Ok(()) };
    let below = sample.classes(index + 1, spelling);
    let fits = |(ours, theirs): (&Class, &Class)| *ours == Class::Empty || *ours == Class::Text && theirs.is_typed();
    let unit = record.cells.iter().zip(&record.classes).find(|(_, class)| **class == Class::Text);
    match unit {
        Some((unit, _))
            if record.classes.iter().zip(&below).all(fits) && below.iter().filter(|c| c.is_typed()).count() > 1 =>
        {
            let message = format!("the row below the header looks like units ({}), not values", excerpt(unit));
            let help = "pass skip_after_header => 1 to leave it out, or skip_after_header => 0 to keep it";
            Err(Fault::at(record.start, message).help(help))
        }
        _ => Ok(()),
    }
}

/// Names the columns that have no name, and numbers those that repeat one.
fn distinct<'a>(names: impl Iterator<Item = &'a str>) -> Vec<String> {
    let tidy = |(column, name): (usize, &str)| match name.trim_start_matches('\u{feff}') {
        "" => format!("column{column}"),
        name => name.split_whitespace().join(" "),
    };
    let names: Vec<String> = names.enumerate().map(tidy).collect();
    let given: HashSet<&String> = names.iter().collect();
    let mut repeats = std::collections::HashMap::new();
    let number = |name: &String| {
        let Some(count) = repeats.get_mut(name) else {
            repeats.insert(name.clone(), 0);
            return name.clone();
        };
        loop {
            *count += 1;
            let numbered = format!("{name}_{count}");
            if !given.contains(&numbered) {
                return numbered;
            }
        }
    };
    names.iter().map(number).collect()
}
