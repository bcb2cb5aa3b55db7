//! Random calls under random predicates, over joins, unions and files. `TENREL_TEST_SEEDS=2000` runs more of them.

use fastrand::Rng;
use itertools::Itertools;

use super::models::{CARRIERS, NUMBERS, pick, setting};
use super::{REWRITES, assert_unchanged, fired};

const COLUMNS: [&str; 6] = ["i", "n", "x", "y", "z", "d"];
const COMPARISONS: [&str; 8] = ["<", "<=", "=", "=", "<>", ">=", ">", "IS NOT DISTINCT FROM"];

fn number(rng: &mut Rng) -> String {
    let column = pick(rng, &COLUMNS);
    match rng.u8(..16) {
        0 => format!("{column} * 2"),
        1 => format!("1 - {column}"),
        2 => format!("coalesce({column}, 1)"),
        3 => format!("{column}::FLOAT"),
        4 => pick(rng, &NUMBERS).into(),
        _ => column.into(),
    }
}

fn literal(rng: &mut Rng) -> &'static str {
    if rng.u8(..10) == 0 {
        pick(rng, &["'NaN'::DOUBLE", "'inf'::DOUBLE", "NULL", "0.1::FLOAT"])
    } else {
        pick(rng, &NUMBERS)
    }
}

fn predicate(rng: &mut Rng, depth: u8) -> String {
    let not = pick(rng, &["", "", "NOT"]);
    match rng.u8(..if depth == 0 { 8 } else { 13 }) {
        0..=2 => format!("{} {} {}", number(rng), pick(rng, &COMPARISONS), literal(rng)),
        3 => format!("{} {} {}", number(rng), pick(rng, &COMPARISONS), number(rng)),
        4 => format!("{} {not} BETWEEN {} AND {}", number(rng), literal(rng), literal(rng)),
        5 => format!("{} {not} IN ({})", number(rng), (0..rng.u8(1..6)).map(|_| literal(rng)).join(", ")),
        6 => format!("{} IS {not} NULL", pick(rng, &["i", "x", "y", "s"])),
        7 => format!("s {not} IN ({})", (0..rng.u8(1..3)).map(|_| pick(rng, &CARRIERS)).join(", ")),
        8 => format!("({}) IS {not} {}", predicate(rng, depth - 1), pick(rng, &["TRUE", "FALSE"])),
        _ => format!(
            "{not} (({}) {} ({}))",
            predicate(rng, depth - 1),
            pick(rng, &["AND", "AND", "OR"]),
            predicate(rng, depth - 1)
        ),
    }
}

fn call(rng: &mut Rng) -> String {
    let (features, item) = ((0..3).map(|_| number(rng)).join(", "), rng.u8(1..3));
    match rng.u8(..10) {
        0..=2 => format!("delay({features}, s)"),
        3..=6 => format!("{}({features})", pick(rng, &["late", "fare", "piped", "piped", "filled"])),
        _ => format!("{}({features})[{item}]", pick(rng, &["net", "net", "odds", "class", "ova"])),
    }
}

fn source(rng: &mut Rng) -> String {
    let mut side = || format!("(SELECT * FROM {} WHERE {})", pick(rng, &["t", "t", "file"]), predicate(rng, 0));
    let (a, b) = (side(), side());
    match rng.u8(..8) {
        0..=2 => format!(
            "(SELECT coalesce(a.id, b.id) AS id, a.i, b.n, a.x, b.y, b.z, a.d, b.s FROM {a} a {} JOIN {b} b ON a.id = b.id {})",
            pick(rng, &["INNER", "LEFT", "RIGHT", "FULL"]),
            pick(rng, &["", "AND a.i = b.n", "AND a.x < b.z", "AND b.n > 3", "AND a.i = 1"]),
        ),
        3 => format!("(SELECT * FROM {a} UNION ALL SELECT * FROM {b})"),
        4 => format!("(SELECT * FROM t WHERE n {} IN (SELECT n FROM {b} WHERE n < 3))", pick(rng, &["", "NOT"])),
        _ => pick(rng, &["t", "file"]).into(),
    }
}

fn query(rng: &mut Rng) -> String {
    let (call, source, predicate) = (call(rng), source(rng), predicate(rng, 2));
    let test = format!("{} {}", pick(rng, &["<", ">", ">="]), pick(rng, &["0.3137", "0.7219"]));
    match rng.u8(..7) {
        0 => format!("SELECT id FROM {source} WHERE ({predicate}) AND {call} {test}"),
        1 => format!("SELECT id, {call} FROM {source} WHERE {call} {test} AND ({predicate})"),
        2 => format!("SELECT id, p {test} FROM (SELECT *, {call} AS p FROM {source}) WHERE p {test} OR ({predicate})"),
        3 => format!("SELECT id, CASE WHEN {predicate} THEN {call} WHEN {call} {test} THEN -1 END FROM {source}"),
        _ => format!("SELECT id, {call} FROM {source} WHERE {predicate}"),
    }
}

#[test]
fn no_rewrite_changes_an_answer() {
    let (seeds, mut all) = (std::env::var("TENREL_TEST_SEEDS").map_or(80, |seeds| seeds.parse().unwrap()), vec![]);
    for first in (0..seeds).step_by(40) {
        let folder = tempfile::tempdir().unwrap();
        let session = &setting(first, folder.path());
        for seed in first..first + 40 {
            let rng = &mut Rng::with_seed(seed);
            let query = query(rng);
            let fired = fired(session, &query);
            assert_unchanged(session, &query, &Vec::from_iter(rng.choice(fired.iter().copied())));
            all.extend(fired);
        }
    }
    assert!(REWRITES.iter().all(|rewrite| all.contains(rewrite)), "only these fired: {:?}", all.iter().counts());
}
