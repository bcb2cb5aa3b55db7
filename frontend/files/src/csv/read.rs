//! Settling the columns of CSV files, and converting their rows.

use std::collections::HashMap;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::{ArrayRef, new_null_array};
use arrow::datatypes::{DataType, Field, FieldRef};
use tenrel_plan::{Error, Result};

use super::{CELLS_AT_ONCE, Findings, Layout};
use crate::fault::{Fault, Outcome};
use crate::input::{Input, changed};
use crate::survey::{Survey, survey_all};
use crate::table::{Opened, TextFile};
use crate::values::{Column, Conventions, Evidence, Kind, Style};
use crate::{Options, Workers, file_error};

struct CsvFile {
    survey: Arc<Survey<Layout>>,
    /// By a column of the table: its position in this file, and how it is written there.
    columns: HashMap<usize, (usize, Style)>,
}

/// The columns of a file, without those that only trailing delimiters make.
fn columns_of(survey: &Survey<Layout>) -> impl Iterator<Item = (&String, &Findings)> + Clone {
    let filled = survey.findings.iter().rposition(|column| column.is_filled).map_or(0, |last| last + 1);
    survey.syntax.names.iter().zip(&survey.findings).take(filled.max(survey.syntax.named))
}

fn evidence_of(survey: &Survey<Layout>) -> impl Iterator<Item = (&Evidence, u8)> + Clone {
    survey.findings.iter().map(|column| (&column.evidence, survey.syntax.dialect.delimiter))
}

pub(crate) fn open(paths: &[PathBuf], options: &Options, workers: Workers) -> Result<Opened> {
    let surveys = survey_all::<Layout>(paths, options, workers)?;
    let by_header =
        |wanted| surveys.iter().find(|(_, survey)| survey.syntax.has_header == wanted).map(|(path, _)| &paths[*path]);
    if let Some((with, without)) = by_header(true).zip(by_header(false)) {
        let cause = format!("line 1 looks like a header, but '{}' has none", without.display());
        return Err(file_error("read", with, cause).with_help("pass header => true or header => false"));
    }
    let overall = Conventions::of(surveys.iter().flat_map(|(_, survey)| evidence_of(survey)));
    let (mut kinds, mut files) = (Vec::<(String, Kind)>::new(), vec![]);
    let mut by_name: HashMap<String, Vec<usize>> = HashMap::new();
    for (path, survey) in &surveys {
        let (usual, delimiter) = (Conventions::of(evidence_of(survey)).or(overall), survey.syntax.dialect.delimiter);
        let (mut columns, known) = (HashMap::new(), kinds.len());
        for (position, (name, findings)) in columns_of(survey).enumerate() {
            let (kind, style) = match options.declared(name) {
                Some(DataType::Utf8View) => Default::default(),
                declared => {
                    let evidence =
                        if declared.is_some() { &findings.evidence.as_declared() } else { &findings.evidence };
                    let settled = evidence.settle(name, delimiter, usual, &options.spelling);
                    settled.map_err(|fault| survey.input.report(*fault, false))?
                }
            };
            let alike = by_name.entry(name.to_lowercase()).or_default();
            let free = alike.iter().copied().filter(|column| !columns.contains_key(column));
            let column = free.min_by_key(|&column| kinds[column].0 != *name).unwrap_or_else(|| {
                alike.push(kinds.len());
                kinds.push((name.clone(), kind));
                kinds.len() - 1
            });
            kinds[column].1 = kinds[column].1.widen(kind);
            columns.insert(column, (position, style));
        }
        if options.union_by_name == Some(false) && known > 0 && (kinds.len() != known || columns.len() != known) {
            let cause = format!("its columns are not those of '{}'", paths[surveys[0].0].display());
            return Err(file_error("read", &paths[*path], cause).with_help("pass union_by_name => true"));
        }
        files.push((*path, Arc::new(CsvFile { survey: survey.clone(), columns }) as _));
    }
    let field = |(name, kind): (String, Kind)| {
        let data_type = options.declared(&name).unwrap_or_else(|| kind.data_type());
        Field::new(name, data_type, true)
    };
    Ok(Opened { fields: kinds.into_iter().map(field).collect(), files })
}

impl TextFile for CsvFile {
    fn input(&self) -> &Input {
        &self.survey.input
    }

    fn chunks(&self) -> &[(Range<usize>, usize)] {
        &self.survey.chunks
    }

    fn report(&self, fault: Fault) -> Error {
        self.survey.input.report(fault, false)
    }

    fn read(
        &self,
        text: &str,
        _: usize,
        at: &mut usize,
        rows: usize,
        wanted: &[(usize, FieldRef)],
    ) -> Outcome<Vec<ArrayRef>> {
        let layout = &self.survey.syntax;
        let (width, spelling) = (layout.names.len(), &layout.options.spelling);
        let column = |(column, field): &(usize, FieldRef)| {
            let &(position, style) = self.columns.get(column)?;
            Some((position, Column::new(field.name(), field.data_type(), style, spelling, rows)))
        };
        let mut columns: Vec<_> = wanted.iter().map(column).collect();
        let (mut left, mut cells) = (rows, vec![]);
        while left > 0 {
            layout.rows(text, at, CELLS_AT_ONCE.div_ceil(width).min(left), &mut cells)?;
            if cells.is_empty() {
                return Err(changed());
            }
            left -= cells.len() / width;
            for (position, column) in columns.iter_mut().flatten() {
                let found = &self.survey.findings[*position];
                // Quotes tell an empty string from NULL, unless every cell has them. R leaves only `NA` without.
                let is_all_quoted = layout.quotes_freely && !found.has_bare_value;
                let keeps_empty = found.is_filled && (found.has_bare_gap || !is_all_quoted);
                let marks_nulls = spelling.nulls.is_none() && column.is_text();
                let drops_na = is_all_quoted && found.has_quoted;
                for &cell in cells.iter().skip(*position).step_by(width) {
                    let raw = cell.raw(text);
                    let is_null = match cell.is_quoted() {
                        true => cell.is_empty() && !keeps_empty,
                        false => cell.is_empty() || marks_nulls && (raw == "\\N" || drops_na && raw == "NA"),
                    };
                    if is_null || layout.is_named_null(cell, raw) {
                        column.push_null();
                    } else {
                        column.push(&layout.dialect.value(cell, text), cell.start())?;
                    }
                }
            }
        }
        let finish = |(column, (_, field)): (Option<(usize, Column)>, &(usize, FieldRef))| {
            column.map_or_else(|| Ok(new_null_array(field.data_type(), rows)), |(_, column)| column.finish())
        };
        columns.into_iter().zip(wanted).map(finish).collect()
    }
}
