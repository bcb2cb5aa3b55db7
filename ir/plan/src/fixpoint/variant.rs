//! A rule on given versions of its relations: the moves that it is made of, and the index that each needs.

use arrow::datatypes::Fields;
use itertools::Itertools;

use super::body::{Risk, risk};
use super::{Action, Atom, Body, Clause, Fixpoint, Join, Merge, Order, Reduction, RelationId, Statistics};
use crate::{AggregateFunction, ColumnId, Comparison, Entries, Expr, ExprId, Index, IndexKind, Repr, Version};

/// A relation of fewer rows is not worth sorting.
const FEWEST_SORTED_ROWS: f64 = 64.0;

pub struct Variant<'a> {
    pub fixpoint: &'a Fixpoint,
    pub body: &'a Body,
    /// For each clause.
    pub versions: &'a [Version],
    pub statistics: &'a dyn Statistics,
    /// Off, cyclic rules too join one atom at a time.
    pub intersects: bool,
    pub threads: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Move {
    Scan {
        clause: usize,
    },
    Check {
        clause: usize,
    },
    /// If there are `tests`, one row that passes them is enough.
    Seek {
        clause: usize,
        range: Option<Range>,
        tests: Vec<ExprId>,
    },
    Intersect {
        value: ColumnId,
        clauses: Vec<usize>,
    },
    Series {
        clause: usize,
    },
    Apply {
        clause: usize,
        way: usize,
    },
}

/// Tests that bound a column from below and from above.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Range {
    pub column: usize,
    pub from: Option<ExprId>,
    pub until: Option<ExprId>,
    pub entries: Entries,
}

impl Range {
    pub fn sides(self) -> i32 {
        i32::from(self.from.is_some()) + i32::from(self.until.is_some())
    }
}

/// An index on some columns of a relation. All rules that want an equal one share it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct IndexKey {
    pub relation: RelationId,
    pub keys: Vec<usize>,
    pub values: Vec<usize>,
    pub kind: IndexKind,
    /// Its runs are in the order of their first value.
    pub is_sorted: bool,
}

impl Fixpoint {
    /// The index that derived rows are entered in, to drop those that can change nothing. A bag has none.
    pub fn own_index(&self, relation: RelationId) -> Option<IndexKey> {
        let kind = match &self.relations[relation].merge {
            Merge::Bag => return None,
            Merge::Lattice(joins) if let [Join::Min] = joins[..] => IndexKind::Least,
            Merge::Lattice(joins) if let [Join::Max] = joins[..] => IndexKind::Greatest,
            _ => IndexKind::Keys,
        };
        let mut keys = (0..self.relations[relation].schema.fields().len()).collect_vec();
        let values = keys.pop_if(|_| kind != IndexKind::Keys).into_iter().collect();
        Some(IndexKey { relation, keys, values, kind, is_sorted: false })
    }

    pub(super) fn describe(&self, index: &IndexKey) -> Index {
        let relation = &self.relations[index.relation];
        let fields =
            |columns: &[usize]| columns.iter().map(|&at| relation.schema.fields()[at].clone()).collect::<Fields>();
        Index {
            name: relation.name.clone(),
            keys: fields(&index.keys),
            values: fields(&index.values),
            kind: index.kind,
        }
    }
}

fn bound_columns(atom: &Atom, is_bound: impl Fn(ColumnId) -> bool) -> Vec<usize> {
    atom.arguments.iter().positions(|argument| argument.is_some_and(&is_bound)).collect()
}

impl Variant<'_> {
    pub(super) fn is_bag(&self, atom: &Atom) -> bool {
        matches!(self.fixpoint.relations[atom.relation].merge, Merge::Bag)
    }

    /// Whether it is enough to know that some row of an atom agrees.
    pub(super) fn only_checks(&self, atom: &Atom, is_bound: impl Fn(ColumnId) -> bool) -> bool {
        let may_repeat = self.is_bag(atom) || atom.arguments.contains(&None);
        atom.variables().all(is_bound) && !(self.body.counts_rows && may_repeat)
    }

    pub(super) fn member_index(&self, clause: usize, atom: &Atom, is_bound: impl Fn(ColumnId) -> bool) -> IndexKey {
        let kind = if self.versions[clause] == Version::All { IndexKind::Keys } else { IndexKind::Rounds };
        IndexKey {
            relation: atom.relation,
            keys: bound_columns(atom, is_bound),
            values: vec![],
            kind,
            is_sorted: false,
        }
    }

    pub(super) fn run_index(&self, atom: &Atom, is_bound: impl Fn(ColumnId) -> bool, range: Option<Range>) -> IndexKey {
        let keys = bound_columns(atom, is_bound);
        let others = (0..atom.arguments.len()).filter(|column| !keys.contains(column));
        let values = range.map(|range| range.column).into_iter().chain(others).unique().collect();
        let kind = if self.statistics.grows(atom.relation) { IndexKind::Rounds } else { IndexKind::Runs };
        IndexKey { relation: atom.relation, keys, values, kind, is_sorted: range.is_some() }
    }

    /// The tests that an ordered index would serve best. Only relations that are complete get one.
    pub(super) fn range(&self, atom: &Atom, is_bound: impl Fn(ColumnId) -> bool) -> Option<Range> {
        if self.statistics.grows(atom.relation)
            || self.statistics.rows(atom.relation, Version::All) < FEWEST_SORTED_ROWS
        {
            return None;
        }
        let (plan, fields) = (&self.body.rule.plan, self.fixpoint.relations[atom.relation].schema.fields());
        let of_column = |(column, argument): (usize, &Option<ColumnId>)| {
            let is_ordered =
                !fields[column].is_nullable() && matches!(Repr::of(fields[column].data_type()), Repr::Int(_));
            let variable = argument.filter(|&variable| is_ordered && !is_bound(variable))?;
            let mut range = Range { column, from: None, until: None, entries: Entries::All };
            for &clause in &self.body.mentions[&variable] {
                let Clause::Test(test) = self.body.rule.body[clause] else { continue };
                let (lesser, greater) = match plan[test] {
                    Expr::Compare(Comparison::Less | Comparison::LessOrEqual, a, b) => (a, b),
                    Expr::Compare(Comparison::Greater | Comparison::GreaterOrEqual, a, b) => (b, a),
                    _ => continue,
                };
                let bounds = |own, limit| {
                    plan[own] == Expr::Column(variable)
                        && risk(plan, [limit]) <= Risk::Slight
                        && !plan.subexpressions([limit]).into_iter().any(|part| plan[part].is_call())
                        && plan.columns_read([limit]).into_iter().all(&is_bound)
                };
                range.from = range.from.or(bounds(greater, lesser).then_some(test));
                range.until = range.until.or(bounds(lesser, greater).then_some(test));
            }
            Some(range).filter(|range| range.sides() > 0)
        };
        atom.arguments.iter().enumerate().filter_map(of_column).max_by_key(|range| range.sides())
    }

    /// If the rule takes the least or the greatest of a range's column, and nothing but its tests is `pending`, then
    /// one end of the range is all that counts.
    pub(super) fn entries_needed(
        &self,
        atom: &Atom,
        range: Range,
        mut pending: impl Iterator<Item = usize>,
    ) -> Entries {
        let (rule, plan) = (&self.body.rule, &self.body.rule.plan);
        let entries = match rule.action {
            Action::Aggregate(Reduction::Builtin(AggregateFunction::Min)) => Entries::First,
            Action::Aggregate(Reduction::Builtin(AggregateFunction::Max)) => Entries::Last,
            _ => return Entries::All,
        };
        let (Some(ordered), Some((&argument, key))) = (atom.arguments[range.column], rule.values.split_last()) else {
            return Entries::All;
        };
        let mut is_argument = plan[argument] == Expr::Column(ordered);
        let is_served = pending.all(|clause| match rule.body[clause] {
            Clause::Test(test) => [range.from, range.until].contains(&Some(test)),
            Clause::Equal(copy, value) if !is_argument && plan[value] == Expr::Column(ordered) => {
                is_argument = plan[argument] == Expr::Column(copy) && self.body.mentions[&copy].len() == 1;
                is_argument
            }
            _ => false,
        });
        let is_domain = !key.is_empty() && rule.body[0].atom().is_some_and(|domain| std::ptr::eq(domain, atom));
        if is_served && is_argument && !is_domain && atom.variables().all_unique() { entries } else { Entries::All }
    }

    /// The tests on what an atom binds, with their positions, if nothing else needs those values.
    pub(super) fn witness_tests(
        &self,
        clause: usize,
        atom: &Atom,
        is_bound: impl Fn(ColumnId) -> bool,
    ) -> Option<Vec<(usize, ExprId)>> {
        let Body { rule, parts, mentions, counts_rows, .. } = self.body;
        let (own, derived) =
            (atom.variables().filter(|&own| !is_bound(own)).collect_vec(), rule.plan.columns_read(rule.values.clone()));
        if *counts_rows || !own.iter().all_unique() || own.iter().any(|own| derived.contains(own)) {
            return None;
        }
        let test = |&other: &usize| {
            let Clause::Test(test) = rule.body[other] else { return None };
            let is_ready = parts[other].ways[0].needs.iter().all(|&read| is_bound(read) || own.contains(&read));
            Some((other, test)).filter(|_| is_ready && !rule.plan.may_fail(test))
        };
        own.iter().flat_map(|own| &mentions[own]).filter(|&&other| other != clause).unique().map(test).collect()
    }

    /// Its atoms in their order: `new path(x, y), edge(y, z)`.
    pub fn order_text(&self, order: &Order) -> String {
        let rule = &self.body.rule;
        let atom = |&clause: &usize| {
            let atom = rule.body[clause].atom()?;
            let names = atom.arguments.iter().map(|argument| argument.map_or("_", |own| &rule.plan[own].name));
            let name = &self.fixpoint.relations[atom.relation].name;
            Some(format!("{}{name}({})", self.versions[clause].prefix(), names.format(", ")))
        };
        let text = |step: &Move| match step {
            Move::Seek { clause, range: Some(_), .. } => Some(format!("a range of {}", atom(clause)?)),
            Move::Scan { clause } | Move::Check { clause } | Move::Seek { clause, .. } => atom(clause),
            Move::Intersect { clauses, .. } => Some(clauses.iter().filter_map(atom).join(" & ")),
            Move::Series { .. } | Move::Apply { .. } => None,
        };
        order.moves.iter().filter_map(text).join(", ")
    }
}

impl Order {
    /// Whether its work is bounded by the runs of its indexes.
    pub fn is_bounded(&self) -> bool {
        !self.moves.iter().any(|step| matches!(step, Move::Series { .. }))
    }

    pub fn is_same(&self, other: &Self) -> bool {
        (&self.moves, &self.prefetched) == (&other.moves, &other.prefetched)
    }
}
