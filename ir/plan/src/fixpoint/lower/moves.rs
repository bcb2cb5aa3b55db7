//! A rule in a given order, as a scan and then one operator for each move.

use itertools::Itertools;

use super::{Lowered, Lowering, Scanned};
use crate::fixpoint::{Action, Atom, Clause, Move, Order, Range, Variant};
use crate::{Access, Branch, ColumnId, Comparison, Entries, Error, ExprId, Result};

impl Variant<'_> {
    pub(super) fn atom(&self, clause: usize) -> Result<&Atom> {
        self.body.rule.body[clause].atom().ok_or_else(|| Error::internal("a move has no atom"))
    }

    pub fn lower(&self, order: &Order) -> Result<Lowered> {
        let rule = &self.body.rule;
        let scanned = match order.moves.iter().find(|step| matches!(step, Move::Scan { .. })) {
            Some(&Move::Scan { clause }) => Scanned::Relation(self.atom(clause)?.relation, self.versions[clause]),
            _ => Scanned::Unit,
        };
        let (mut lowering, columns) = Lowering::new(self.fixpoint, rule.plan.clone(), scanned, order.scanned);
        order.moves.iter().try_for_each(|step| lowering.apply(self, order, step, &columns))?;
        match &rule.action {
            Action::Aggregate(reduction) => lowering.aggregate(self, reduction),
            _ => lowering.derive(rule.head, &rule.values),
        }
    }
}

impl Lowering<'_> {
    fn seek(
        &mut self,
        variant: &Variant,
        clause: usize,
        range: Option<Range>,
        tests: &[ExprId],
        prefetches: bool,
    ) -> Result<()> {
        let atom = variant.atom(clause)?;
        let key = variant.run_index(atom, |variable| self.bound.contains(&variable), range);
        let (positions, fields) = (key.values.clone(), self.fixpoint.relations[atom.relation].schema.fields());
        let lookup = self.lookup(atom, key, variant.versions[clause], prefetches);
        let column = |&position: &usize| match atom.arguments[position] {
            Some(variable) if self.bound.insert(variable) => variable,
            _ => self.lowered.plan.column(fields[position].name(), fields[position].data_type().clone()),
        };
        let values = positions.iter().map(column).collect_vec();
        let (from, until, entries) = range.map_or((None, None, Entries::All), |own| (own.from, own.until, own.entries));
        let entries = if tests.is_empty() { entries } else { Entries::Witness(self.lowered.plan.conjunction(tests)?) };
        self.access(Access::Seek { lookup, values: values.clone(), from, until, entries })?;
        self.unify_atom(atom, &positions, &values)
    }

    fn check(&mut self, variant: &Variant, clause: usize, is_wanted: bool, prefetches: bool) -> Result<()> {
        let atom = variant.atom(clause)?;
        let lookup =
            self.lookup(atom, variant.member_index(clause, atom, |_| true), variant.versions[clause], prefetches);
        self.access(Access::Check { lookup, is_wanted })
    }

    fn intersect(&mut self, variant: &Variant, value: ColumnId, clauses: &[usize]) -> Result<()> {
        let mut branches = vec![];
        for &clause in clauses {
            let (atom, version) = (variant.atom(clause)?, variant.versions[clause]);
            let run = self.lookup(atom, variant.run_index(atom, |variable| variable != value, None), version, false);
            branches.push(Branch {
                run,
                member: self.lookup(atom, variant.member_index(clause, atom, |_| true), version, false),
            });
        }
        self.bound.insert(value);
        self.access(Access::Intersect { value, branches })
    }

    fn apply(&mut self, variant: &Variant, order: &Order, step: &Move, scanned: &[ColumnId]) -> Result<()> {
        match *step {
            Move::Scan { clause } => {
                // An error names what it computes from.
                let atom = variant.atom(clause)?;
                let named =
                    scanned.iter().zip(&atom.arguments).filter_map(|(&column, argument)| Some((column, (*argument)?)));
                named.for_each(|(column, variable)| self.lowered.plan.name_like(column, variable));
                self.unify_atom(atom, &(0..scanned.len()).collect_vec(), scanned)
            }
            Move::Check { clause } => self.check(variant, clause, true, order.prefetched.contains(&clause)),
            Move::Seek { clause, range, ref tests } => {
                self.seek(variant, clause, range, tests, order.prefetched.contains(&clause))
            }
            Move::Intersect { value, ref clauses } => self.intersect(variant, value, clauses),
            Move::Series { clause } => {
                let Clause::Series { variable, count } = variant.body.rule.body[clause] else { return Ok(()) };
                self.bound.insert(variable);
                self.access(Access::Series { number: variable, count })
            }
            Move::Apply { clause, way } => {
                variant.body.parts[clause].ways[way].steps.iter().try_for_each(|step| match *step {
                    Clause::Test(predicate) => self.filter(predicate),
                    Clause::Equal(variable, value) => self.unify(variable, value, Comparison::Equal),
                    _ => self.check(variant, clause, false, false),
                })
            }
        }
    }
}
