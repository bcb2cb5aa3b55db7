//! When the clauses that are not chosen run: tests as early as they can, values once something waits for them, and
//! what may fail or take long as late as it can.

use std::collections::HashSet;

use itertools::Itertools;

use super::{Partial, TEST_SHARE};
use crate::fixpoint::body::{Body, Risk, Way};
use crate::fixpoint::{Atom, Clause, Move, Variant};
use crate::{Comparison, Expr};

impl Variant<'_> {
    pub(super) fn settle(&self, partial: &mut Partial) {
        while let Some((clause, way)) = self.next_due(partial) {
            let Way { steps, needs, .. } = &self.body.parts[clause].ways[way];
            let values = needs.iter().map(|&read| partial.values(read)).product::<f64>().min(partial.rows);
            for step in steps {
                match *step {
                    Clause::Equal(variable, _) if !partial.is_bound(variable) => partial.narrow(variable, values),
                    Clause::Equal(variable, _) => partial.multiply(partial.values(variable).max(values).recip()),
                    Clause::Absent(ref atom) => {
                        self.look_up(partial, &self.member_index(clause, atom, |_| true), 1.0, false)
                    }
                    Clause::Test(test)
                        if matches!(self.body.rule.plan[test], Expr::Compare(Comparison::NotEqual, ..)) => {}
                    _ => partial.multiply(TEST_SHARE),
                }
            }
            partial.done.insert(clause);
            partial.order.moves.push(Move::Apply { clause, way });
        }
    }

    /// A clause and its way. Those that drop rows go first, and those that may fail last.
    fn next_due(&self, partial: &Partial) -> Option<(usize, usize)> {
        let Body { parts, mentions, rule, .. } = self.body;
        let ready = partial.done.zeroes().filter_map(|clause| {
            let is_ready = |way: &Way| way.needs.iter().all(|&read| partial.is_bound(read));
            let (number, way) = parts[clause].ways.iter().find_position(|way| is_ready(way))?;
            let drops_rows =
                way.steps.iter().any(|step| !matches!(*step, Clause::Equal(own, _) if !partial.is_bound(own)));
            Some(((parts[clause].risk, !drops_rows), (clause, number)))
        });
        let ready = ready.sorted_by_key(|(rank, _)| *rank).collect_vec();
        let is_awaited = |(clause, way): (usize, usize)| {
            let unbound = parts[clause].ways[way].binds.iter().filter(|&&own| !partial.is_bound(own));
            unbound.flat_map(|own| &mentions[own]).any(|&other| other != clause && !partial.done[other])
        };
        let open = || partial.done.zeroes().filter(|&clause| self.is_open(partial, clause));
        let is_linked = |clause: usize| {
            let variables = rule.body[clause].atom().into_iter().flat_map(Atom::variables);
            variables.into_iter().any(|variable| partial.values(variable) > 1.0)
        };
        let is_due = |&&((risk, only_binds), own): &&((Risk, bool), (usize, usize))| match risk {
            Risk::None => !only_binds || is_awaited(own),
            // Waiting any longer would take a product.
            Risk::Late => partial.has_scanned && self.feeds_atom(partial, own) && !open().any(is_linked),
            Risk::Last => false,
        };
        let last = || ready.first().filter(|_| open().next().is_none());
        ready.iter().find(is_due).or_else(last).map(|(_, own)| *own)
    }

    /// Whether an atom that is still to come has an argument that follows from what this way binds.
    fn feeds_atom(&self, partial: &Partial, (clause, way): (usize, usize)) -> bool {
        let (mut pending, mut seen) = (self.body.parts[clause].ways[way].binds.clone(), HashSet::new());
        while let Some(variable) = pending.pop() {
            if partial.is_bound(variable) || !seen.insert(variable) {
                continue;
            }
            for &other in &self.body.mentions[&variable] {
                if let Clause::Present(_) = self.body.rule.body[other] {
                    return true;
                }
                pending.extend(self.body.parts[other].ways.iter().flat_map(|way| &way.binds));
            }
        }
        false
    }
}
