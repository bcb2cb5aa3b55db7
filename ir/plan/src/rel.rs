//! Relational operators. None drops a column: what nothing above uses is never read or computed.

use crate::{Access, ColumnId, ExprId, JoinKind, Side, SourceId};

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RelId(u32);
cranelift_entity::entity_impl!(RelId, "r");

#[derive(Clone, Debug)]
pub enum Rel {
    /// Defines one column for each of the source's.
    Scan {
        source: SourceId,
        columns: Vec<ColumnId>,
    },
    /// Keeps the rows where `predicate` is true. A conjunct raises no error where an earlier one is not true.
    Filter {
        input: RelId,
        predicate: ExprId,
    },
    /// Adds columns, computed from those of the input.
    Map {
        input: RelId,
        columns: Vec<(ColumnId, ExprId)>,
    },
    /// One row for each distinct key, with only these columns; exactly one row if there are no keys.
    /// Keys are alike under [`crate::Comparison::NotDistinct`], and are not [`crate::Repr::Foreign`].
    Aggregate {
        input: RelId,
        keys: Vec<(ColumnId, ExprId)>,
        aggregates: Vec<(ColumnId, Aggregate)>,
    },
    /// `condition` reads both inputs, and its conjuncts may be tested in any order. `build` is the input that is
    /// kept in memory, which the optimizer chooses anew.
    Join {
        kind: JoinKind,
        left: RelId,
        right: RelId,
        condition: ExprId,
        build: Side,
    },
    /// The rows of each input in turn, with only these columns. Each input names its own, of the same types.
    Union {
        inputs: Vec<(RelId, Vec<ColumnId>)>,
        columns: Vec<ColumnId>,
    },
    /// Orders rows as [`crate::Expr::Compare`] does. Filters, maps and limits above keep the order.
    Sort {
        input: RelId,
        keys: Vec<SortKey>,
    },
    Limit {
        input: RelId,
        skip: usize,
        fetch: Option<usize>,
    },
    /// It is added after the rewrites have run, and none moves anything across it.
    Access {
        input: RelId,
        access: Access,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SortKey {
    pub column: ColumnId,
    pub descending: bool,
    pub nulls_first: bool,
}

/// Ignores the rows where `argument` is NULL. Over no rows, all but a count are NULL.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Aggregate {
    pub function: AggregateFunction,
    /// For `count(*)`, any literal but NULL. For `FILTER (WHERE p)`, `CASE WHEN p THEN argument END`.
    pub argument: ExprId,
    /// Takes each value once. They are told apart as keys are.
    pub distinct: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum AggregateFunction {
    /// An `Int64`.
    Count,
    /// Of `Float64`; or exactly, of integers or decimals, into a type of the same scale that only the result must fit.
    Sum,
    /// Of `Float64`; or of decimals, truncated at the result's scale.
    Average,
    Min,
    Max,
    /// Of `Float64`.
    Variance(Population),
    /// Of `Float64`.
    StandardDeviation(Population),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Population {
    Whole,
    /// Divides by one less than the count, and is NULL for a single value.
    Sample,
}

impl Rel {
    pub fn inputs(&self) -> Vec<RelId> {
        match *self {
            Self::Scan { .. } => vec![],
            Self::Join { left, right, .. } => vec![left, right],
            Self::Union { ref inputs, .. } => inputs.iter().map(|input| input.0).collect(),
            Self::Filter { input, .. }
            | Self::Map { input, .. }
            | Self::Aggregate { input, .. }
            | Self::Sort { input, .. }
            | Self::Access { input, .. }
            | Self::Limit { input, .. } => vec![input],
        }
    }

    /// The columns that first appear here.
    pub fn defines(&self) -> Vec<ColumnId> {
        match self {
            Self::Join { kind: JoinKind::Mark(mark), .. } => vec![*mark],
            Self::Filter { .. } | Self::Join { .. } | Self::Sort { .. } | Self::Limit { .. } => vec![],
            Self::Access { access, .. } => access.defines(),
            Self::Scan { columns, .. } | Self::Union { columns, .. } => columns.clone(),
            Self::Map { columns, .. } => columns.iter().map(|column| column.0).collect(),
            Self::Aggregate { keys, aggregates, .. } => {
                keys.iter().map(|key| key.0).chain(aggregates.iter().map(|aggregate| aggregate.0)).collect()
            }
        }
    }

    pub fn exprs_mut(&mut self) -> Vec<&mut ExprId> {
        match self {
            Self::Scan { .. } | Self::Union { .. } | Self::Sort { .. } | Self::Limit { .. } => vec![],
            Self::Access { access, .. } => access.exprs_mut(),
            Self::Filter { predicate, .. } | Self::Join { condition: predicate, .. } => vec![predicate],
            Self::Map { columns, .. } => columns.iter_mut().map(|(_, expr)| expr).collect(),
            Self::Aggregate { keys, aggregates, .. } => {
                let arguments = aggregates.iter_mut().map(|(_, aggregate)| &mut aggregate.argument);
                keys.iter_mut().map(|(_, expr)| expr).chain(arguments).collect()
            }
        }
    }

    pub fn exprs(&self) -> Vec<ExprId> {
        self.clone().exprs_mut().into_iter().map(|expr| *expr).collect()
    }
}
