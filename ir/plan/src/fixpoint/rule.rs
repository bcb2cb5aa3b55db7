//! A rule: for each way to give its variables values under which the body holds, a row for the head.

use std::ops::Range;
use std::sync::Arc;

use super::RelationId;
use crate::{AggregateFunction, BatchFunction, ColumnId, ExprId, Plan};

#[derive(Clone, Debug)]
pub struct Rule {
    /// For a profile: where the rule is, and its text.
    pub name: String,
    pub span: Option<Range<usize>>,
    /// Holds this rule's expressions. Its columns are the variables.
    pub plan: Plan,
    pub head: RelationId,
    /// One for each column of the head, of its type. If a column is not nullable, a row with NULL there is dropped.
    pub values: Vec<ExprId>,
    /// Their order means nothing. They can be put in one in which each reads only what those before it bind.
    pub body: Vec<Clause>,
    pub action: Action,
}

#[derive(Clone, Debug)]
pub struct Atom {
    pub relation: RelationId,
    /// A variable of each column's type, or `None` for any value. One may stand in several places.
    pub arguments: Vec<Option<ColumnId>>,
}

/// A clause is *risky* if it may fail, or calls a model or a function that is not pure. The clauses that are not risky,
/// and do not need its value, guard it: it sees only rows that have passed those of them that mention what it reads.
#[derive(Clone, Debug)]
pub enum Clause {
    /// Binds its variables to each row that agrees with those that are bound.
    Present(Atom),
    /// No row agrees. It binds nothing, and its relation is of an earlier stratum.
    Absent(Atom),
    Test(ExprId),
    /// Binds the variable to a value of its type, or tests them for equality if it is bound. NULL fails.
    Equal(ColumnId, ExprId),
    /// Binds a variable that nothing else binds to each of `0..count`. Both are `Int64`.
    Series {
        variable: ColumnId,
        count: ExprId,
    },
    /// Ways to say one thing, such as building a record or taking it apart. Each is a sequence of `Test` and `Equal`
    /// that runs in its order, once what it reads is bound. Only one of them runs, and it leaves the variables of all
    /// bound. It is never risky.
    Either(Vec<Vec<Clause>>),
}

#[derive(Clone, Debug)]
pub enum Action {
    Derive,
    /// Removes the row from a set for good. The body may read the head's stratum only through `Present`.
    Retire,
    /// Derives one row for each group. The last of the values is the argument, in any type that `reduction` takes, and
    /// the others are the key. A group has one argument for each combination of the body's rows.
    ///
    /// If there is a key, the first clause is the *domain*: an atom of a set, whose variables are just the key, in
    /// its order. Every row of it is a group. Without a key there is one group. All other atoms are of earlier strata.
    Aggregate(Reduction),
    /// In place of values and a body, the plan has a result. These are the relations that its sources read: all rows
    /// of those of earlier strata, and of the head those that the last round added.
    Query(Vec<RelationId>),
}

#[derive(Clone, Debug)]
pub enum Reduction {
    /// Its type is that of the head's last column. A count or a sum of nothing is 0, and the others then give no row.
    Builtin(AggregateFunction),
    /// Takes the columns of the key, and then a list of each group's arguments in ascending order, which may be
    /// empty. Where it returns NULL, there is no row.
    Function(Arc<dyn BatchFunction>),
}

impl Clause {
    pub fn atom(&self) -> Option<&Atom> {
        match self {
            Self::Present(atom) | Self::Absent(atom) => Some(atom),
            _ => None,
        }
    }
}

impl Rule {
    /// The relations that it reads, with repeats.
    pub fn reads(&self) -> impl Iterator<Item = RelationId> {
        let sources = if let Action::Query(sources) = &self.action { &sources[..] } else { &[] };
        self.body.iter().filter_map(Clause::atom).map(|atom| atom.relation).chain(sources.iter().copied())
    }
}
