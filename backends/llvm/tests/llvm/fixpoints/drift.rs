//! A rule whose best order changes while it runs. The random programs are too small to repay a switch.

use std::sync::Arc;

use arrow::array::AsArray;
use arrow::datatypes::{DataType, Int64Type};
use fastrand::Rng;
use itertools::{Itertools, iproduct};
use tenrel_llvm::{Engine, JoinOrders, Options};
use tenrel_plan::fixpoint::{Action, Atom, Clause, Merge, RelationId, Solver};
use tenrel_plan::{Comparison, Literal, Wrapping};

use super::Program;
use super::body::Body;
use super::values::Domain;

/// The rule of the edges runs in two ways, and each other rule in one.
const VARIANTS: usize = 4;
const CHAIN: i128 = 10;
const WAVE: i128 = 50_000;
const END: i128 = 30 * WAVE;

fn edges() -> impl Iterator<Item = (i128, i128)> {
    (0..CHAIN).map(|from| (from, from + 1)).chain((WAVE..END).step_by(4999).map(|from| (from, -from)))
}

/// What else must be reached for an edge to count: a row of an earlier round, or of a later one.
fn also_needed(from: i128) -> i128 {
    if from < WAVE || from % 2 == 0 { 0 } else { (from + WAVE).min(END - 1) }
}

/// A round adds one row along a chain, and from its end on a whole wave, of which only a few rows have an edge.
/// It pays to scan the old rows only while those are few.
fn program() -> (Program, RelationId) {
    let (mut program, long) = (Program::default(), &DataType::Int64);
    let [reached, edge] = [1, 3].map(|width| program.declare(&vec![(long.clone(), false); width], Merge::Set));
    program.add_facts(reached, &[vec![Literal::Int(0)]]);
    program.add_facts(
        edge,
        &edges().map(|(from, to)| [also_needed(from), from, to].map(Literal::Int).into()).collect_vec(),
    );
    let (rng, domain) = (&mut Rng::with_seed(0), Domain { size: 1, is_wild: false });

    let mut body = Body::new(rng, domain);
    let ends = body.scan(&program, edge);
    let is_reached = |end: usize| Clause::Present(Atom { relation: reached, arguments: vec![Some(ends[end])] });
    body.clauses.extend([0, 1].map(is_reached));
    let to = body.plan.read(ends[2]);
    body.finish(&mut program, Action::Derive, reached, vec![to]);

    for (least, most, starts_wave) in [(CHAIN, CHAIN, true), (WAVE, END - WAVE - 1, false)] {
        let mut body = Body::new(rng, domain);
        let mut from = body.scan(&program, reached)[0];
        for (op, bound) in [(Comparison::GreaterOrEqual, least), (Comparison::LessOrEqual, most)] {
            let (from, bound) = (body.plan.read(from), body.number(bound, long));
            let test = body.compare(op, from, bound);
            body.clauses.push(Clause::Test(test));
        }
        let wave = body.number(WAVE, long);
        if starts_wave {
            from = body.fresh(long);
            body.clauses.push(Clause::Series { variable: from, count: wave });
        }
        let from = body.plan.read(from);
        let next = body.wrapping(Wrapping::Add, from, wave);
        body.finish(&mut program, Action::Derive, reached, vec![next]);
    }
    (program, reached)
}

#[test]
fn a_switch_of_order_loses_no_row() {
    let ((program, reached), engine) = (program(), Engine::new());
    let expected = edges().map(|edge| edge.1).chain([0]).chain(WAVE..END).map(|value| value as i64);
    let tally = |(count, squares): (usize, i64), value: i64| (count + 1, squares + value * value.abs());
    let expected = expected.fold((0, 0), tally);
    for (join_orders, threads) in iproduct!([JoinOrders::Blocking, JoinOrders::Background], [1, 3]) {
        let solver = engine.solver(&Options { join_orders, threads, ..Options::default() }, Arc::default());
        let batches = &solver.solve(&program.fixpoint, program.facts.clone()).unwrap()[reached];
        let found = batches.iter().flat_map(|batch| batch.column(0).as_primitive::<Int64Type>().values());
        assert_eq!(found.copied().fold((0, 0), tally), expected, "{join_orders:?} on {threads} threads");
        // In the background, the new code may come too late.
        let profile = solver.profile();
        let has_switched = profile.matches("from round").count() > VARIANTS;
        assert!(has_switched || join_orders == JoinOrders::Background, "{profile}");
    }
}
