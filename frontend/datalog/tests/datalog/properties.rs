//! Random programs and data, against other ways to the same answer.

use std::collections::BTreeSet;
use std::path::Path;

use fastrand::Rng;
use itertools::Itertools;
use tenrel_datalog::{Dialect, Options, Program, Sources};
use tenrel_plan::ErrorKind;

use crate::{options, outcome, rows};

fn seeds(usual: u64) -> impl Iterator<Item = Rng> {
    (0..std::env::var("TENREL_TEST_SEEDS").map_or(usual, |count| count.parse().unwrap())).map(Rng::with_seed)
}

fn edges(rng: &mut Rng) -> (BTreeSet<(i32, i32)>, String) {
    let edges: BTreeSet<_> = (0..rng.usize(..14)).map(|_| (rng.i32(0..6), rng.i32(0..6))).collect();
    let facts = edges.iter().map(|(a, b)| format!("e({a}, {b}).")).join(" ");
    (edges, format!(".decl e(a: number, b: number) {facts}"))
}

#[test]
fn aggregates_of_a_closure_agree_with_loops() {
    for mut rng in seeds(30) {
        let (mut reach, facts) = edges(&mut rng);
        for (via, a, b) in itertools::iproduct!(0..6, 0..6, 0..6) {
            if reach.contains(&(a, via)) && reach.contains(&(via, b)) {
                reach.insert((a, b));
            }
        }
        let expected = (0..6).filter(|&a| !reach.contains(&(a, a))).map(|a| {
            let ends = reach.iter().filter(|pair| pair.0 == a).map(|pair| pair.1);
            format!("{a} {} {}", ends.clone().count(), ends.map(|b| b * a).sum::<i32>())
        });
        let program = format!(
            "{facts} .decl p(a: number, b: number) .decl r(a: number, n: number, s: number) .output r
            p(a, b) :- e(a, b); p(a, c), p(c, b).
            r(a, count : p(a, _), sum v : {{ p(a, b), v = b * a }}) :- a = range(0, 6), !p(a, a)."
        );
        assert_eq!(rows(&program), expected.format("; ").to_string(), "{program}");
    }
}

/// Relations `p0` to `p3`, which may read each other, but negate only `e` and `q`.
fn random_rules(rng: &mut Rng) -> String {
    let rule = |rng: &mut Rng| {
        let term = |rng: &mut Rng| ["x", "y", "z", "x", "y", "_", "1", "x + 1"][rng.usize(..8)];
        let relation = |rng: &mut Rng| ["e", "e", "q", "p0", "p1", "p2", "p3"][rng.usize(..7)];
        let mut body = vec![format!("{}(x, z)", relation(rng)), format!("{}({}, y)", relation(rng), term(rng))];
        body.extend((0..rng.usize(..3)).map(|_| match rng.usize(..4) {
            0 => format!("!{}({}, {})", ["e", "q"][rng.usize(..2)], term(rng), term(rng)),
            1 => format!("(x < y; z = {})", rng.usize(..6)),
            _ => format!("{}({}, {})", relation(rng), term(rng), term(rng)),
        }));
        rng.shuffle(&mut body);
        format!("p{}({}, y) :- {}.", rng.usize(..4), ["x", "z", "2", "(x + z) % 6"][rng.usize(..4)], body.join(", "))
    };
    (0..6).map(|_| rule(rng)).join("\n")
}

#[test]
fn magic_sets_and_inlining_change_no_answer() {
    let mut answered = 0;
    for mut rng in seeds(40) {
        let (facts, rules) = (edges(&mut rng).1, random_rules(&mut rng));
        let program = |hint| {
            format!(
                "{facts} .decl q, p0, p1, p2, p3(a: number, b: number) {hint} .decl r(x: number) .output r
                q(a, b) :- e(b, a), a != 3. p0(1, 2). r(y) :- p0(1, y); e(2, x), p1(x, y); p2(y, 2).\n{rules}"
            )
        };
        let plain = rows(&program(""));
        answered += usize::from(plain != "2");
        for hint in ["magic", "inline"] {
            assert_eq!(rows(&program(hint)), plain, "{}", program(hint));
        }
    }
    assert!(answered > 10);
}

#[test]
fn outputs_are_in_the_order_of_their_values() {
    for mut rng in seeds(20) {
        let number = |rng: &mut Rng| rng.i64(..) >> rng.u32(..64) >> rng.u32(..64);
        let row = |rng: &mut Rng| (rng.lowercase(), number(rng), number(rng), number(rng));
        let tuples = (0..60).map(|_| row(&mut rng)).collect_vec();
        let facts = tuples.iter().map(|(s, a, b, c)| format!("r(\"{s}\", {a}, {b}, {c}).")).join(" ");
        let program = format!(".decl r(s: symbol, a: number, b: number, c: number) .output r {facts}");
        let expected = tuples.iter().sorted().dedup().map(|(s, a, b, c)| format!("{s} {a} {b} {c}")).join("; ");
        assert_eq!(outcome(&program, &options(Dialect::Sql), Path::new(".")).unwrap(), expected);
    }
}

#[test]
fn a_damaged_program_compiles_or_has_an_error_with_a_place() {
    let program = r#"#define F( a , b ) a ## b
        .type L = [ h : number , t : L ] .type T = A { } | B { v : float } .type S <: symbol
        .comp C < X > { .decl i ( x : X ) inline i ( x ) :- x > 1 , ! n ( x , _ ) . } .init c = C < number >
        .decl n ( x : number , s : S ) choice-domain x .decl r ( l : L , t : T ) magic .output r ( headers = true )
        n ( F( 1 , 2 ) , "é" ) .
        r ( [ x , nil ] , $B ( mean y : { y = range ( 0.5 , to_float ( x ) ) } ) ) :- n ( x , s ) ,
        ( ! c.i ( x ) ; match ( s , cat ( s , s ) ) , x = max y : { n ( y , w ) , y < count : n ( _ , w ) } ) .
        r ( a , t ) <= r ( [ _ , a ] , t ) :- as ( 1 , unsigned ) bshl 2u != 0 ."#;
    let words = program.split(' ').filter(|word| !word.is_empty()).collect_vec();
    let compile = |text: &str, options: &Options| Program::compile(&mut Sources::from_text(text).unwrap(), options);
    compile(program, &options(Dialect::Souffle)).unwrap();
    for mut rng in seeds(1500) {
        let mut damaged = words.clone();
        let (at, other) = (rng.usize(..words.len()), words[rng.usize(..words.len())]);
        match rng.usize(..4) {
            0 => _ = damaged.remove(at),
            1 => damaged.truncate(at),
            _ => damaged[at] = other,
        }
        let text = damaged.join(" ");
        if let Err(error) = compile(&text, &options(if rng.bool() { Dialect::Sql } else { Dialect::Souffle })) {
            assert!(error.kind != ErrorKind::Internal && error.span.is_some(), "{error}: {text}");
        }
    }
}
