//! Indexes that outlive a run of a plan, and the ways in which rows meet them.

use arrow::datatypes::Fields;

use crate::{ColumnId, ExprId};

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct IndexId(u32);
cranelift_entity::entity_impl!(IndexId, "index");

/// A plan holds only descriptions, and the indexes are bound when it runs. It may not both enter and seek in one.
#[derive(Clone, Debug)]
pub struct Index {
    pub name: String,
    /// Alike as under [`crate::Comparison::NotDistinct`]. What is not nullable here must not be NULL in a row
    /// that is entered.
    pub keys: Fields,
    pub values: Fields,
    pub kind: IndexKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum IndexKind {
    /// Only which keys there are.
    Keys,
    /// The least of one value for each key.
    Least,
    Greatest,
    /// The values of each key, in the order in which they were entered.
    Runs,
    /// As `Runs`, and which of them are of the latest round.
    Rounds,
}

/// The rows of a relation that grows in rounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Version {
    All,
    Old,
    /// Of the latest round.
    New,
}

#[derive(Clone, Debug)]
pub struct Lookup {
    pub index: IndexId,
    pub keys: Vec<ColumnId>,
    pub version: Version,
    /// The index is out of the cache, so its memory is asked for a tile ahead.
    pub prefetches: bool,
}

/// Each row of a plan's result is entered in an index. Only those with a new key are returned, and those with a new
/// least or greatest value.
#[derive(Clone, Debug)]
pub struct Entry {
    pub index: IndexId,
    /// Its keys, and then its values.
    pub columns: Vec<ColumnId>,
}

#[derive(Clone, Debug)]
pub enum Access {
    /// Passes on the rows whose key is there, or those whose key is not.
    Check { lookup: Lookup, is_wanted: bool },
    /// Passes a row on for each entry of its key. Along a run, `from` may only become true, and `until` only false;
    /// the entries where either is false are left out.
    Seek { lookup: Lookup, values: Vec<ColumnId>, from: Option<ExprId>, until: Option<ExprId>, entries: Entries },
    /// Passes a row on for each value that all the branches have, in time that goes by the branch with the fewest.
    Intersect { value: ColumnId, branches: Vec<Branch> },
    /// Passes a row on for each of `0..count`.
    Series { number: ColumnId, count: ExprId },
}

/// Which of the entries that are not left out a seek takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entries {
    All,
    First,
    Last,
    /// The first for which this is true. Nothing after the seek reads its values.
    Witness(ExprId),
}

#[derive(Clone, Debug)]
pub struct Branch {
    /// Finds a run of distinct values.
    pub run: Lookup,
    /// Has the value among its keys, and finds whether it is in that run.
    pub member: Lookup,
}

impl Access {
    pub fn defines(&self) -> Vec<ColumnId> {
        match self {
            Self::Check { .. } => vec![],
            Self::Seek { values, .. } => values.clone(),
            Self::Intersect { value: column, .. } | Self::Series { number: column, .. } => vec![*column],
        }
    }

    /// The columns that it reads outside its expressions. One that it defines may be among them.
    pub fn columns_mut(&mut self) -> Vec<&mut ColumnId> {
        match self {
            Self::Check { lookup, .. } | Self::Seek { lookup, .. } => lookup.keys.iter_mut().collect(),
            Self::Intersect { branches, .. } => branches
                .iter_mut()
                .flat_map(|Branch { run, member }| run.keys.iter_mut().chain(&mut member.keys))
                .collect(),
            Self::Series { .. } => vec![],
        }
    }

    pub fn exprs_mut(&mut self) -> Vec<&mut ExprId> {
        match self {
            Self::Seek { from, until, entries, .. } => {
                let test = if let Entries::Witness(test) = entries { Some(test) } else { None };
                from.iter_mut().chain(until).chain(test).collect()
            }
            Self::Series { count, .. } => vec![count],
            _ => vec![],
        }
    }
}

impl crate::Plan {
    /// The columns that `access` takes from its input.
    pub fn columns_accessed(&self, access: &Access) -> std::collections::BTreeSet<ColumnId> {
        let mut access = access.clone();
        let mut read = self.columns_read(access.exprs_mut().into_iter().map(|expr| *expr));
        read.extend(access.columns_mut().into_iter().map(|column| *column));
        access.defines().iter().for_each(|column| _ = read.remove(column));
        read
    }

    pub fn access_text(&self, access: &Access) -> String {
        let list = |columns: &[ColumnId]| self.columns_text(columns.iter().copied());
        let place = |Lookup { index, keys, version, .. }: &Lookup| {
            format!("{}{} at [{}]", version.prefix(), self[*index].name, list(keys))
        };
        match access {
            Access::Check { lookup, is_wanted } => {
                format!("check for {} in {}", if *is_wanted { "any" } else { "none" }, place(lookup))
            }
            Access::Seek { lookup, values, from, until, entries } => {
                let taken = match entries {
                    Entries::All => "each".into(),
                    Entries::First => "the first".into(),
                    Entries::Last => "the last".into(),
                    Entries::Witness(test) => format!("any with {} of", self.expr_text(*test)),
                };
                let bound = |word, test: &Option<ExprId>| {
                    test.map(|test| format!(" {word} {}", self.expr_text(test))).unwrap_or_default()
                };
                format!(
                    "for {} [{}] in {}{}{}",
                    taken,
                    list(values),
                    place(lookup),
                    bound("from", from),
                    bound("while", until)
                )
            }
            Access::Intersect { value, branches } => {
                let places: Vec<_> = branches.iter().map(|branch| place(&branch.run)).collect();
                format!("for each {} in all of {}", self.column_text(*value), places.join(", "))
            }
            Access::Series { number, count } => {
                format!("repeat for {} in 0..{}", self.column_text(*number), self.expr_text(*count))
            }
        }
    }
}

impl Version {
    pub(crate) fn prefix(self) -> &'static str {
        match self {
            Self::All => "",
            Self::Old => "old ",
            Self::New => "new ",
        }
    }
}
