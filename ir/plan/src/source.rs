//! Where rows come from. A plan holds only descriptions; the data is bound when it runs.

use arrow::array::{RecordBatch, StringViewArray};
use arrow::datatypes::DataType;

use crate::{Range, Result};

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SourceId(u32);
cranelift_entity::entity_impl!(SourceId, "source");

/// What is known of a source. Generated code relies on every statement here, except the estimates.
#[derive(Clone, Debug)]
pub struct SourceInfo {
    pub name: String,
    pub columns: Vec<SourceColumn>,
    pub estimated_rows: Option<usize>,
    /// About a thousand rows from all over the source, in the columns' own types. It may lack the last columns.
    pub sample: Option<RecordBatch>,
}

#[derive(Clone, Debug)]
pub struct SourceColumn {
    pub name: String,
    pub data_type: DataType,
    pub encoding: Encoding,
    pub nullable: bool,
    /// Bounds on every value that is not NULL, for a type held as [`crate::Repr::Int`].
    pub range: Option<Range>,
    pub bounds: Option<Bounds>,
    pub estimated_distinct: Option<usize>,
}

/// What a column of numbers holds, as the rewrites of models need it. No access to memory rests on this, so it may
/// come from the footer of a file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bounds {
    /// Of the values that are neither NULL nor NaN, rounded to the nearest float.
    pub min: f64,
    pub max: f64,
    pub has_nan: bool,
    pub has_null: bool,
}

impl Bounds {
    /// Of a column with no rows.
    pub const EMPTY: Self = Self { min: f64::INFINITY, max: f64::NEG_INFINITY, has_nan: false, has_null: false };
    pub const UNKNOWN: Self = Self { min: f64::NEG_INFINITY, max: f64::INFINITY, has_nan: true, has_null: true };

    pub fn union(self, other: Self) -> Self {
        Self {
            min: self.min.min(other.min),
            max: self.max.max(other.max),
            has_nan: self.has_nan || other.has_nan,
            has_null: self.has_null || other.has_null,
        }
    }
}

impl SourceColumn {
    /// A column of which nothing is known but its type.
    pub fn plain(name: impl Into<String>, data_type: DataType, nullable: bool) -> Self {
        Self {
            name: name.into(),
            data_type,
            encoding: Encoding::Plain,
            nullable,
            range: None,
            bounds: None,
            estimated_distinct: None,
        }
    }
}

/// The arrays that a source delivers for a column.
#[derive(Clone, Debug)]
pub enum Encoding {
    /// Arrays of the column's own type.
    Plain,
    /// Whole numbers in arrays of this narrower integer type.
    Narrow(DataType),
    /// Strings as positions in `values`, which are distinct and not NULL, in arrays of the unsigned type `codes`.
    Dictionary { codes: DataType, values: StringViewArray },
}

pub type Batches = Box<dyn Iterator<Item = Result<RecordBatch>> + Send>;

/// Takes the rows of a result a few at a time, in no order, on whichever threads compute them.
pub type Sink = std::sync::Arc<dyn Fn(RecordBatch) -> Result<()> + Send + Sync>;

/// The rows of a source: batches with the columns of its [`SourceInfo`], in their order and encodings.
///
/// Workers share partitions, so one partition of cheap batches keeps all of them busy, and keeps its order.
/// Several partitions help when making a batch is itself work, as in decoding a file.
pub trait Source: Send + Sync {
    fn partitions(&self) -> usize;

    /// How many rows there are, if that is known for certain.
    fn rows(&self) -> Option<usize> {
        None
    }

    /// Called at most once a partition. The iterator may block, and may move between threads.
    fn open(&self, partition: usize) -> Result<Batches>;
}
