//! A table as records. A commit writes only those that differ from the version before.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use itertools::{EitherOrBoth, Itertools};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use tenrel_plan::{Bounds, Error, ErrorKind, Range, Result};

use crate::dictionary::Dictionary;
use crate::disk::{Commit, Folder, Record, Records};
use crate::format::{Form, Format, gather};
use crate::segment::{Columns, Segment};
use crate::statistics::Sketch;
use crate::{Table, ipc};

const SCHEMA: &str = "schema";
/// The number of segments that are not sealed.
const TAIL: &str = "tail";

#[derive(PartialEq, Serialize, Deserialize)]
struct StoredFormat {
    has_nulls: bool,
    form: StoredForm,
}

#[derive(PartialEq, Serialize, Deserialize)]
enum StoredForm {
    Plain,
    Whole { range: Option<(i128, i128)>, distinct: ByteBuf },
    Real { min: f64, max: f64, has_nan: bool, has_null: bool },
    Coded { seen: usize },
}

#[derive(Serialize, Deserialize)]
struct SegmentHead {
    rows: usize,
    ranges: Vec<Option<(i128, i128)>>,
}

fn pair(range: Option<Range>) -> Option<(i128, i128)> {
    range.map(|range| (range.min, range.max))
}

fn range(pair: Option<(i128, i128)>) -> Option<Range> {
    pair.map(|(min, max)| Range { min, max })
}

fn lacks(what: &str) -> Error {
    Error::new(ErrorKind::File, format!("its record `{what}` is missing or not valid"))
}

/// The records whose names start with `prefix`, in order, each with the rest of its name.
fn under<'a>(records: &'a Records, prefix: &'a str) -> impl Iterator<Item = (&'a str, &'a Record)> {
    records.range(prefix.to_string()..).map_while(move |(name, record)| Some((name.strip_prefix(prefix)?, record)))
}

impl StoredFormat {
    fn new(format: &Format) -> Self {
        let form = match &format.form {
            Form::Plain => StoredForm::Plain,
            Form::Whole { range, distinct } => {
                StoredForm::Whole { range: pair(*range), distinct: distinct.bytes().to_vec().into() }
            }
            &Form::Real(Bounds { min, max, has_nan, has_null }) => StoredForm::Real { min, max, has_nan, has_null },
            &Form::Coded { seen, .. } => StoredForm::Coded { seen },
        };
        Self { has_nulls: format.has_nulls, form }
    }

    fn restore(self, empty: &Format, dictionary: Arc<Dictionary>, was_coded: bool) -> Result<Format> {
        let retired = (was_coded && self.form == StoredForm::Plain).then(|| dictionary.clone());
        let form = match self.form {
            StoredForm::Plain => Form::Plain,
            StoredForm::Whole { range: pair, distinct } => Form::Whole {
                range: range(pair),
                distinct: Sketch::from_bytes(&distinct).ok_or_else(|| lacks("column"))?,
            },
            StoredForm::Real { min, max, has_nan, has_null } => Form::Real(Bounds { min, max, has_nan, has_null }),
            StoredForm::Coded { seen } => Form::Coded { dictionary, seen },
        };
        Ok(Format { field: empty.field.clone(), form, has_nulls: self.has_nulls, retired })
    }
}

impl Segment {
    pub fn saved(&self, folder: &Arc<Folder>) -> Result<Self> {
        let Columns::Held(columns, _) = &self.columns else { return Ok(self.clone()) };
        let head = SegmentHead { rows: self.stored_rows, ranges: self.ranges.iter().copied().map(pair).collect() };
        let record = Record::new(folder, &head, columns.iter().map(ipc::write_array).try_collect()?)?;
        columns.iter().enumerate().for_each(|(index, column)| record.cache(index, column.clone()));
        Ok(Self { columns: Columns::Saved(record), ..self.clone() })
    }

    fn record(&self) -> Option<&Record> {
        if let Columns::Saved(record) = &self.columns { Some(record) } else { None }
    }

    /// The positions of its deleted rows, in two bytes each.
    fn deletions(&self) -> Vec<u8> {
        let deleted = self.live.as_ref().map(|live| !live);
        deleted.iter().flat_map(|deleted| deleted.set_indices()).flat_map(|row| (row as u16).to_le_bytes()).collect()
    }
}

impl Table {
    /// Adds to `commit` what turns the records of `old` into those of this version, and returns it as it is saved.
    /// `old` must be one that this [`Self::follows`]. Without one, there must be no records yet.
    pub fn save(&self, old: Option<&Self>, object: &str, commit: &mut Commit) -> Result<Self> {
        let folder = self.folder.as_ref().ok_or_else(|| Error::internal("a table with no folder is saved"))?;
        let has_same_sealed = old.is_some_and(|old| Arc::ptr_eq(&old.sealed, &self.sealed));
        let save_all =
            |segments: &[Segment]| segments.iter().map(|segment| segment.saved(folder)).try_collect().map(Arc::new);
        let sealed = if has_same_sealed { self.sealed.clone() } else { save_all(&self.sealed)? };
        let new = Self { sealed, tail: save_all(&self.tail)?, ..self.clone() };

        if old.is_none() {
            commit.put(object, SCHEMA, Record::new(folder, &(), vec![ipc::write_schema(&self.schema())?])?);
        }
        if old.is_none_or(|old| old.tail.len() != new.tail.len()) {
            commit.put(object, TAIL, Record::new(folder, &new.tail.len(), vec![])?);
        }
        for (index, format) in new.formats.iter().enumerate() {
            let (before, stored) = (old.map(|old| &old.formats[index]), StoredFormat::new(format));
            if before.is_none_or(|before| StoredFormat::new(before) != stored) {
                commit.put(object, format!("column/{index}"), Record::new(folder, &stored, vec![])?);
            }
            let known = before.and_then(Format::dictionary).map_or(0, |dictionary| dictionary.entries().len());
            if let Some(entries) = format.dictionary().map(|all| all.entries()).filter(|entries| entries.len() > known)
            {
                let added: ArrayRef = Arc::new(entries.slice(known, entries.len() - known));
                let record = Record::new(folder, &(), vec![ipc::write_array(&gather(&[added])?)?])?;
                commit.put(object, format!("strings/{index}/{known:04x}"), record);
            }
        }
        let same = if has_same_sealed { new.sealed.len() } else { 0 };
        let before = old.into_iter().flat_map(|old| old.sealed[same..].iter().chain(old.tail.iter()));
        for pair in before.merge_join_by(new.sealed[same..].iter().chain(new.tail.iter()), |a, b| a.key.cmp(&b.key)) {
            save_segment(pair, folder, object, commit)?;
        }
        Ok(new)
    }

    /// Whether this version has come from `old`, without having been emptied on the way.
    pub fn follows(&self, old: &Self) -> bool {
        Arc::ptr_eq(&self.lineage, &old.lineage)
    }

    /// Reads no segment.
    pub fn load(records: &Records, folder: &Arc<Folder>) -> Result<Self> {
        let find = |name: &str| records.get(name).ok_or_else(|| lacks(name));
        let mut table = Self::in_folder(ipc::read_schema(&find(SCHEMA)?.part(0)?)?, Some(folder.clone()));
        let format = |(index, empty): (usize, &Format)| {
            let prefix = format!("strings/{index}/");
            let pieces: Vec<_> =
                under(records, &prefix).map(|(_, record)| ipc::read_array(&record.part(0)?)).try_collect()?;
            let entries =
                pieces.iter().filter_map(|piece| piece.as_string_view_opt()).flatten().flatten().collect_vec();
            let stored: StoredFormat = find(&format!("column/{index}"))?.head()?;
            stored.restore(empty, Dictionary::new().extended(&entries)?.into(), empty.dictionary().is_some())
        };
        table.formats = table.formats.iter().enumerate().map(format).collect::<Result<_>>()?;
        let deletions: BTreeMap<_, _> = under(records, "deleted/").collect();
        let segment = |(key, record): (&str, &Record)| {
            let (SegmentHead { rows, ranges }, columns) = (record.head()?, Columns::Saved(record.clone()));
            let number = u64::from_str_radix(key, 16).map_err(|_| lacks(key))?;
            let segment = Segment::new(number, columns, ranges.into_iter().map(range).collect(), rows);
            let Some(deleted) = deletions.get(key).map(|record| record.part(0)).transpose()? else {
                return Ok(segment);
            };
            Ok(segment.without(deleted.as_chunks().0.iter().map(|&row| u16::from_le_bytes(row).into())))
        };
        let mut sealed = under(records, "segment/").map(segment).collect::<Result<Vec<_>>>()?;
        table.rows = sealed.iter().map(|segment| segment.live_rows).sum();
        table.tail = sealed.split_off(sealed.len().checked_sub(find(TAIL)?.head()?).ok_or_else(|| lacks(TAIL))?).into();
        table.sealed = sealed.into();
        Ok(table)
    }
}

/// `pair` is the old segment with some key, and the new one.
fn save_segment(pair: EitherOrBoth<&Segment>, folder: &Arc<Folder>, object: &str, commit: &mut Commit) -> Result<()> {
    let (key, (old, new)) = (pair.clone().into_left().key, pair.left_and_right());
    let [columns, deletions] = ["segment", "deleted"].map(|kind| format!("{kind}/{key:016x}"));
    let is_same = old.and_then(Segment::record) == new.and_then(Segment::record);
    match new.and_then(Segment::record) {
        _ if is_same => {}
        Some(record) => commit.put(object, columns, record.clone()),
        None => commit.remove(object, columns),
    }
    match (old.filter(|old| old.live.is_some()), new.filter(|new| new.live.is_some())) {
        // Rows are only ever added to those that are deleted.
        (Some(old), Some(new)) if is_same && old.live_rows == new.live_rows => {}
        (_, Some(new)) => commit.put(object, deletions, Record::new(folder, &(), vec![new.deletions()])?),
        (Some(_), None) => commit.remove(object, deletions),
        (None, None) => {}
    }
    Ok(())
}
