//! Random programs with every feature, over few values. They come in layers, which only negation and aggregates need.

use std::sync::Arc;

use arrow::datatypes::DataType;
use fastrand::Rng;
use itertools::Itertools;
use tenrel_plan::fixpoint::{Action, Atom, Clause, Join, Merge, Reduction, RelationId};
use tenrel_plan::{AggregateFunction, Comparison, Literal};

use super::Program;
use super::body::Body;
use super::functions::Function;
use super::values::{Domain, NUMBERS, OTHER_TYPES, one_in, pick};

struct Generator {
    program: Program,
    domain: Domain,
    types: Vec<DataType>,
    has_nulls: bool,
    /// The relations of the layers below.
    earlier: Vec<RelationId>,
    current: Vec<RelationId>,
}

pub fn random(rng: &mut Rng) -> Program {
    let mut types = vec![DataType::Int64];
    for _ in 0..rng.usize(..3) {
        types.push(if rng.bool() { pick(rng, &NUMBERS) } else { pick(rng, &OTHER_TYPES) });
    }
    let (domain, has_nulls) = (Domain { size: rng.usize(4..8), is_wild: one_in(rng, 3) }, one_in(rng, 4));
    let mut generator =
        Generator { program: Program::default(), domain, types, has_nulls, earlier: vec![], current: vec![] };
    for _ in 0..rng.usize(2..4) {
        let rows = pick(rng, &[0, 3, 8, 8, 20, 20, 40]);
        let relation = generator.relation(rng, rows);
        generator.earlier.push(relation);
    }
    (0..rng.usize(1..4)).for_each(|_| generator.layer(rng));
    let relations = generator.program.fixpoint.relations.values_mut();
    relations.rev().skip(1).for_each(|relation| relation.is_result = !one_in(rng, 4));
    generator.program
}

impl Generator {
    fn relation(&mut self, rng: &mut Rng, facts: usize) -> RelationId {
        let mut types =
            (0..pick(rng, &[0, 1, 1, 2, 2, 2, 2, 2, 3, 3, 4])).map(|_| pick(rng, &self.types)).collect_vec();
        let (width, are_numbers) = (types.len(), !types.is_empty() && types.iter().all(|ty| NUMBERS.contains(ty)));
        let merge = match rng.usize(..10) {
            0 => Merge::Bag,
            1 if are_numbers => {
                let key = |rng: &mut Rng| (0..rng.usize(1..3)).map(|_| rng.usize(..width)).sorted().dedup().collect();
                Merge::Choice((0..rng.usize(1..3)).map(|_| key(rng)).collect())
            }
            2 if are_numbers => {
                types = vec![types[0].clone(); 2];
                Merge::Equivalence
            }
            3 | 4 if are_numbers => {
                let joins = types[width - rng.usize(1..=width.min(2))..].iter().map(|ty| match rng.usize(..3) {
                    0 if *ty == DataType::Int64 => Join::Function(Arc::new(Function::Or)),
                    _ => pick(rng, &[Join::Min, Join::Max]),
                });
                Merge::Lattice(joins.collect())
            }
            _ => Merge::Set,
        };
        let may_be_null = self.has_nulls && matches!(merge, Merge::Bag | Merge::Set);
        let facts = if matches!(merge, Merge::Equivalence) { facts.min(3) } else { facts };
        let columns = types.into_iter().map(|ty| (ty, may_be_null && rng.bool())).collect_vec();
        let mut value = |(ty, nullable): &(DataType, bool)| {
            if *nullable && one_in(rng, 5) { Literal::Null } else { self.domain.random(rng, ty) }
        };
        let rows = (0..facts).map(|_| columns.iter().map(&mut value).collect()).collect_vec();
        let relation = self.program.declare(&columns, merge);
        self.program.add_facts(relation, &rows);
        relation
    }

    fn merge(&self, relation: RelationId) -> &Merge {
        &self.program.fixpoint.relations[relation].merge
    }

    fn layer(&mut self, rng: &mut Rng) {
        let facts = (0..rng.usize(1..3)).map(|_| pick(rng, &[0, 0, 1, 4])).collect_vec();
        let heads = facts.into_iter().map(|facts| self.relation(rng, facts)).collect_vec();
        // Rules would multiply the repeats of a derived bag, so none reads one.
        self.current = heads.iter().copied().filter(|&head| !matches!(self.merge(head), Merge::Bag)).collect();
        if rng.bool() {
            self.aggregate(rng);
        }
        for head in heads {
            for number in 0..rng.usize(2..4) {
                let is_recursive = number > 0 && self.current.contains(&head);
                self.add_telling_rule(|generator| generator.derive(rng, head, is_recursive));
            }
            if matches!(self.merge(head), Merge::Set) && one_in(rng, 3) {
                self.add_telling_rule(|generator| generator.retire(rng, head));
            }
            if one_in(rng, 8) {
                self.program.fixpoint.relations[head].limit = Some(rng.usize(1..12));
            }
        }
        self.earlier.append(&mut self.current);
    }

    /// Most random rules change nothing, so a few are tried.
    fn add_telling_rule(&mut self, mut add: impl FnMut(&mut Self)) {
        let before = self.program.expected();
        add(self);
        for _ in 0..3 {
            if self.program.expected() != before {
                return;
            }
            self.program.fixpoint.rules.pop();
            add(self);
        }
    }

    fn fill(&self, body: &mut Body, atoms: usize, is_recursive: bool) {
        for _ in 0..atoms {
            let relations = if is_recursive && !one_in(body.rng, 3) { &self.current } else { &self.earlier };
            let relation = pick(body.rng, relations);
            body.present(&self.program, relation);
            if one_in(body.rng, 3) {
                body.constraint();
            }
        }
        if one_in(body.rng, 5) {
            body.constraint();
        }
        if one_in(body.rng, 5) {
            let relation = pick(body.rng, &self.earlier);
            body.absent(&self.program, relation);
        }
    }

    fn derive(&mut self, rng: &mut Rng, head: RelationId, is_recursive: bool) {
        let (atoms, mut body) = (pick(rng, &[0, 1, 1, 1, 2, 2, 2, 2, 3, 3, 4]), Body::new(rng, self.domain));
        self.fill(&mut body, atoms, is_recursive);
        let value = |ty: &DataType| if one_in(body.rng, 4) { body.computed(ty) } else { body.term(ty) };
        let values = self.program.types(head).iter().map(value).collect();
        body.finish(&mut self.program, Action::Derive, head, values);
    }

    /// Mostly of the rows that another outdoes in the last column.
    fn retire(&mut self, rng: &mut Rng, head: RelationId) {
        let mut body = Body::new(rng, self.domain);
        let row = body.scan(&self.program, head);
        let values = row.iter().map(|&variable| body.plan.read(variable)).collect_vec();
        match row.split_last().filter(|_| !one_in(body.rng, 3)) {
            Some((&last, key)) => {
                let better = body.fresh(&body.plan[last].data_type.clone());
                let arguments = key.iter().copied().chain([better]).map(Some).collect();
                let (op, better) = (pick(body.rng, &[Comparison::Less, Comparison::Greater]), body.plan.read(better));
                let test = body.compare(op, better, values[key.len()]);
                body.clauses.extend([Clause::Present(Atom { relation: head, arguments }), Clause::Test(test)]);
            }
            None => self.fill(&mut body, 1, true),
        }
        body.finish(&mut self.program, Action::Retire, head, values);
    }

    /// Its domain may be of this layer, whose rules may read it in turn.
    fn aggregate(&mut self, rng: &mut Rng) {
        use AggregateFunction::*;
        let sets = self.earlier.iter().chain(&self.current).copied().filter(|&relation| {
            matches!(self.merge(relation), Merge::Set) && (1..4).contains(&self.program.types(relation).len())
        });
        let domain = rng.choice(sets.collect_vec()).filter(|_| !one_in(rng, 4));
        let (atoms, mut body) = (rng.usize(1..3), Body::new(rng, self.domain));
        let key = domain.map_or(vec![], |domain| body.scan(&self.program, domain));
        let mut values = key.iter().map(|&variable| body.plan.read(variable)).collect_vec();
        self.fill(&mut body, atoms, false);

        let (long, any) = (&DataType::Int64, &pick(body.rng, &self.types));
        let (number, anything) = (body.term(long), body.term(any));
        // A mean of the key could go round a recursion and make new keys for ever.
        let is_closed = domain.is_none_or(|domain| self.earlier.contains(&domain));
        let (reduction, argument, result) = match body.rng.usize(..7) {
            0..3 if *any == DataType::Float64 && is_closed => {
                (Reduction::Builtin(pick(body.rng, &[Sum, Average])), anything, any)
            }
            0 | 1 => (Reduction::Builtin(Sum), body.last_bits(number), long),
            2 | 3 => (Reduction::Builtin(pick(body.rng, &[Min, Max])), anything, any),
            4 => (Reduction::Function(Arc::new(Function::Digest)), number, long),
            _ => (Reduction::Builtin(Count), body.number(1, long), long),
        };
        values.push(argument);
        let key = key.iter().map(|&variable| (body.plan[variable].data_type.clone(), self.has_nulls));
        let head = self.program.declare(&key.chain([(result.clone(), false)]).collect_vec(), Merge::Set);
        body.finish(&mut self.program, Action::Aggregate(reduction), head, values);
        self.current.push(head);
    }
}
