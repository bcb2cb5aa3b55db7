//! Programs that Rust builds.

use std::collections::{BTreeMap, BTreeSet};
use std::error::Error as _;
use std::fmt::Debug;

use tenrel::datalog::*;
use tenrel::{Error, ErrorKind, Session};

use super::ROUTES;
use crate::support::{ENGINES, session};

#[track_caller]
fn check<R: Row + PartialOrd + Debug>(db: &Session, program: &Program, relation: Relation<R>, expected: &[R]) {
    let mut program = program.clone();
    program.output(relation);
    for engine in ENGINES {
        db.set("engine", engine).unwrap();
        let mut rows = program.solve(db).unwrap().rows(relation).unwrap();
        rows.sort_by(|a, b| a.partial_cmp(b).unwrap());
        assert_eq!(rows, expected, "under {engine}");
    }
}

/// Of a program whose one rule `add` adds, to an output, from a relation that has 0.
fn failures(add: impl Fn(&mut Program, Relation<i64>, Relation<i64>)) -> [Error; 3] {
    let mut program = Program::new();
    let (given, found) = (program.relation("given"), program.relation("found"));
    program.facts(given, [0]);
    program.output(found);
    add(&mut program, given, found);
    ENGINES.map(|engine| program.solve(&session(&format!("SET engine = '{engine}'"))).unwrap_err())
}

fn dijkstra(edges: &[(i64, i64, i64)]) -> Vec<(i64, i64)> {
    let (mut settled, mut frontier) = (BTreeMap::new(), BTreeSet::from([(0, 0)]));
    while let Some((distance, node)) = frontier.pop_first() {
        if *settled.entry(node).or_insert(distance) == distance {
            frontier.extend(edges.iter().filter(|edge| edge.0 == node).map(|edge| (distance + edge.2, edge.1)));
        }
    }
    settled.into_iter().collect()
}

#[test]
fn lattices_find_what_dijkstra_finds() {
    let (db, mut random) = (session(""), fastrand::Rng::with_seed(1));
    let edges: Vec<_> = (0..200).map(|_| (random.i64(0..50), random.i64(0..50), random.i64(1..100))).collect();
    let expected = dijkstra(&edges);
    assert!(expected.len() > 40);
    for join in [Join::min(), Join::new("less", |a: i64, b| Ok(a.min(b)))] {
        let mut program = Program::new();
        let edge = program.relation("edge");
        let distance = program.lattice::<(i64, i64)>("distance", join);
        let farthest = program.lattice::<i64>("farthest", Join::max());
        let (a, b, so_far, step) = (var(), var(), var(), var());
        program.facts(edge, edges.clone());
        program.facts(distance, [(0, 0)]);
        program.rule(distance.of((b, so_far + step)), distance.of((a, so_far)) & edge.of((a, b, step)));
        program.rule(farthest.of(so_far), distance.of((any(), so_far)));
        check(&db, &program, distance, &expected);
        check(&db, &program, farthest, &[expected.iter().map(|row| row.1).max().unwrap()]);
    }
}

#[test]
fn functions_generate_rules() {
    fn walks<T: Value>(program: &mut Program, edge: Relation<(T, T)>, length: usize) -> Relation<(T, T)> {
        let (walk, nodes) = (program.relation("count"), Vec::from_iter((0..=length).map(|_| var::<T>())));
        let steps = nodes.windows(2).map(|pair| edge.of((pair[0], pair[1])));
        program.rule(walk.of((nodes[0], nodes[length])), Condition::all(steps));
        walk
    }
    let (db, mut program) = (session(ROUTES), Program::new());
    let (next, reach) = (program.relation::<(i64, i64)>("1 → next"), program.relation::<(String, String)>(""));
    program.facts(next, (0..4).map(|node| (node, node + 1)));
    program.facts(next, (4..7).map(|node| (node, node + 1)));
    db.sql("CREATE VIEW \"a \"\"view\" AS FROM routes.reach").unwrap();
    program.input(reach, "a \"view");
    let twice = walks(&mut program, next, 2);
    let (six, two) = (walks(&mut program, twice, 3), walks(&mut program, reach, 2));
    check(&db, &program, six, &[(0, 6), (1, 7)]);
    check(&db, &program, two, &[("a".into(), "c".into())]);
}

#[test]
fn operators_negation_and_aggregates() {
    let (db, mut program) = (session(""), Program::new());
    let (group, item) = (program.relation::<i64>("group"), program.relation::<(i64, i64, i64)>("item"));
    program.facts(group, [1, 2, 3]);
    program.facts(item, [(1, 0, 5), (1, 1, 5), (1, 2, 8), (2, 0, -7)]);
    let (g, x) = (var(), var());
    let values = || item.of((g, any(), x)) & group.of(g);

    let totals = program.relation::<(i64, i64, i64)>("totals");
    program.rule(totals.of((g, count(item.of((g, any(), any()))), sum(x, values()))), group.of(g));
    check(&db, &program, totals, &[(1, 3, 18), (2, 1, -7), (3, 0, 0)]);

    let median = Aggregate::new("median", |mut all: Vec<i64>| {
        all.sort();
        Ok(all.get(all.len() / 2).map(i64::to_string))
    });
    let spread = program.relation::<(i64, i64, f64, String)>("spread");
    let head = (min(x, values()), max(x, values()), mean(x.to_float(), values()), median.of(x, values()));
    program.rule(spread.of(head), group.of(g));
    check(&db, &program, spread, &[(-7, -7, -7.0, "-7".into()), (5, 8, 6.0, "5".into())]);

    let picked = program.relation::<i64>("picked");
    program.rule(picked.of(g), group.of(g) & !item.of((g, any(), any())));
    program.rule(picked.of(-(x - -1) * 10 / 4 % 100), values() & (x.lt(0) | (x + 1).ge(9) & g.ne(2)));
    check(&db, &program, picked, &[-22, 3, 15]);
}

#[test]
fn constants_stay_data() {
    let (db, mut program) = (session(""), Program::new());
    let (text, float, whole) = (program.relation("text"), program.relation("float"), program.relation("whole"));
    let texts = ["", "\0\t\u{feff}é", "\"). text_1(\"x", "#include \"x\"\r\n// /* #", "\\", "\\\n"].map(String::from);
    let floats = [f64::NEG_INFINITY, -2.0, 5e-324, 0.1, 1e300, f64::INFINITY];
    let always = || Condition::all::<Atom>([]);
    texts.iter().for_each(|value| program.rule(text.of(value.clone()), always()));
    floats.iter().for_each(|&value| program.rule(float.of(value), always()));
    [i64::MIN, i64::MAX].iter().for_each(|&value| program.rule(whole.of(value), always()));
    check(&db, &program, text, &texts);
    check(&db, &program, float, &floats);
    check(&db, &program, whole, &[i64::MIN, i64::MAX]);
}

#[test]
fn closures_take_rows_and_strings() {
    let (db, mut program) = (session(""), Program::new());
    let repeat = Functor::new("repeat", |(text, times): (String, i64)| Ok(text.repeat(times as usize)));
    let longer = Join::new("longer", |a: String, b: String| Ok(if a.len() > b.len() { a } else { b }));
    let (word, longest) = (program.relation::<(String, i64)>("word"), program.lattice::<(String, String)>("l", longer));
    let (text, times) = (var(), var());
    program.facts(word, [("ab".into(), 1), ("ab".into(), 3), ("c".into(), 2)]);
    program.rule(longest.of((text, repeat.of((text, times)))), word.of((text, times)));
    check(&db, &program, longest, &[("ab".into(), "ababab".into()), ("c".into(), "cc".into())]);
}

#[test]
fn failures_name_their_rule() {
    let (x, y) = (var::<i64>(), var::<i64>());
    let parse = Functor::new("parse", |_: i64| Ok("x".parse::<i64>()?));
    for error in failures(|program, given, found| program.rule(found.of(parse.of(x)), given.of(x))) {
        assert!(error.source().unwrap().is::<std::num::ParseIntError>());
        assert!(error.message().contains(&format!("{}:{}:", file!(), line!() - 2)), "{error}");
    }
    let explode = Aggregate::new("explode", |all: Vec<i64>| Ok(Some(all[7])));
    for error in failures(|program, given, found| program.rule(found.of(explode.of(x, given.of(x))), given.of(0))) {
        assert!(
            error.kind() == ErrorKind::Function && error.message().starts_with("`explode` failed: index"),
            "{error}"
        );
    }
    let foreign = Program::new().relation::<i64>("foreign");
    let cases = [
        (failures(|program, given, found| program.rule(found.of(x / x), given.of(x))), "zero"),
        (failures(|program, given, found| program.rule(found.of(y), given.of(x))), "found_2(x1) :- given_1(x2)."),
        (failures(|program, given, found| program.rule(found.of(x), given.of(x) & !found.of(x))), "found_2"),
        (failures(|program, _, found| program.rule(found.of(x), foreign.of(x))), "another program"),
        (failures(|program, _, found| program.input(found, "Cargo.toml")), "unknown table or view"),
    ];
    for (errors, words) in cases {
        assert!(errors.iter().all(|error| error.message().contains(words) && error.span().is_none()), "{errors:?}");
    }
    assert!(Program::new().solve(&session("")).unwrap().rows(foreign).is_err());
}

#[test]
fn the_session_limits_and_cancels() {
    let (db, mut program) = (session("SET memory_limit = '2MB'"), Program::new());
    let (monitor, number, x) = (db.monitor(), program.relation::<i64>("number"), var());
    program.facts(number, [1]);
    program.output(number);
    program.rule(number.of(x * 2), number.of(x));
    program.rule(number.of(x * 2 + 1), number.of(x));
    assert_eq!(program.solve(&db).unwrap_err().kind(), ErrorKind::Limit);
    let stop = Functor::new("stop", move |x: i64| {
        monitor.cancel();
        Ok(x)
    });
    program.rule(number.of(stop.of(x)), number.of(x));
    assert_eq!(program.solve(&db).unwrap_err().kind(), ErrorKind::Cancelled);
}
