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
        let Body { parts, mentions, rule, constants, .. } = self.body;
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
            let mut variables = rule.body[clause].atom().into_iter().flat_map(Atom::variables);
            variables.any(|variable| partial.is_bound(variable) && !constants.contains(&variable))
        };
        let is_guarded = |own: (usize, usize), dependants: &HashSet<usize>| {
            let is_guard = |&other: &usize| {
                let is_deferred = || ready.iter().any(|&((_, only_binds), (clause, _))| clause == other && only_binds);
                !partial.done[other]
                    && parts[other].risk == Risk::None
                    && !dependants.contains(&other)
                    && !is_deferred()
            };
            let reads = parts[own.0].ways[own.1].needs.iter().filter(|read| !constants.contains(read));
            reads.flat_map(|read| &mentions[read]).any(is_guard)
        };
        let is_due = |&&((risk, only_binds), own): &&((Risk, bool), (usize, usize))| match risk {
            Risk::None => !only_binds || is_awaited(own),
            Risk::Slight => (!only_binds || is_awaited(own)) && !is_guarded(own, &self.dependants(partial, own)),
            // It runs before the end only to give an atom its argument, once the other atoms would be products.
            Risk::Late if partial.has_scanned => {
                let dependants = self.dependants(partial, own);
                dependants.iter().any(|&other| matches!(rule.body[other], Clause::Present(_)))
                    && !open().any(|other| is_linked(other) && !dependants.contains(&other))
                    && !is_guarded(own, &dependants)
            }
            Risk::Late | Risk::Last => false,
        };
        let last = || ready.first().filter(|_| open().next().is_none());
        ready.iter().find(is_due).or_else(last).map(|(_, own)| *own)
    }

    /// The clauses that mention what this way binds, or what follows from that.
    fn dependants(&self, partial: &Partial, (clause, way): (usize, usize)) -> HashSet<usize> {
        let Body { parts, mentions, rule, .. } = self.body;
        let (mut pending, mut found) = (parts[clause].ways[way].binds.clone(), HashSet::new());
        while let Some(variable) = pending.pop() {
            for &other in mentions[&variable].iter().filter(|_| !partial.is_bound(variable)) {
                if found.insert(other) {
                    pending.extend(parts[other].ways.iter().flat_map(|way| &way.binds));
                    if let Clause::Present(atom) = &rule.body[other] {
                        pending.extend(atom.variables());
                    }
                }
            }
        }
        found
    }
}
