use std::path::Path;

use tenrel_datalog::{Dialect, Program, Sources};

use crate::{options, outcome, rows};

fn value(dialect: Dialect, ty: &str, term: &str) -> String {
    let text = format!(".decl r(v: {ty}) .output r r({term}).");
    outcome(&text, &options(dialect), Path::new(".")).unwrap_or_else(|error| error)
}

#[test]
fn terms_have_the_values_of_souffle() {
    for (ty, term, expected) in [
        ("number", "1 + 2 * 3 - 8 / 3", "5"),
        ("number", "-2 ^ 2", "-4"),
        ("number", "2 ^ 3 ^ 2", "512"),
        ("number", "2 ^ -1", "0"),
        ("number", "-7 % 3", "-1"),
        ("number", "2147483647 + 1", "-2147483648"),
        ("number", "0xffffffff", "-1"),
        ("number", "0b101 bor 8 band 12", "13"),
        ("number", "10.0.0.1", "167772161"),
        ("number", "-8 bshr 1", "-4"),
        ("number", "-8 bshru 28", "15"),
        ("number", "1 bshl 33", "2"),
        ("number", "(3 land 4) + (0 lor 0) + (2 lxor 0) + lnot 5 + bnot 0", "1"),
        ("number", "max(3, min(9, 7, 8), -1)", "7"),
        ("number", "to_number(-2.9)", "-2"),
        ("number", "to_number(\"12 monkeys\")", "12"),
        ("number", "strlen(\"né\")", "3"),
        ("number", "range(5, 0, -2)", "1; 3; 5"),
        ("number", "range(2, -1)", "0; 1; 2"),
        ("number", "range(1, 4, -1)", ""),
        ("unsigned", "0 - 1", "4294967295"),
        ("unsigned", "range(2, 0)", "1; 2"),
        ("unsigned", "to_unsigned(-2) / 2", "2147483647"),
        ("float", "1 / 3", "0.333333343"),
        ("float", "2 ^ 40", "1.09951163e+12"),
        ("float", "0.00001", "9.99999975e-06"),
        ("float", "range(0, 1, 0.25)", "0; 0.25; 0.5; 0.75"),
        ("float", "as(as(2, float), float)", "2"),
        ("symbol", "cat(\"a\", to_string(1.5), \"\\\"\") + \"!\"", "a1.500000\"!"),
        ("symbol", "substr(\"datalog\", 4, 10)", "log"),
        ("symbol", "substr(\"ab\", 3, 1)", " | warning: `substr` starts at 3, which is outside 'ab'"),
        ("symbol", "max(\"pear\", \"apple\")", "pear"),
    ] {
        assert_eq!(value(Dialect::Souffle, ty, term), expected, "{term}");
    }
}

#[test]
fn the_dialect_of_sql_is_wide_and_checked() {
    for (ty, term, expected) in [
        ("number", "2147483647 + 1", "2147483648"),
        ("number", "3 ^ 39", "4052555153018976267"),
        ("number", "(-1) ^ 9999999999", "-1"),
        ("float", "1 / 3", "0.3333333333333333"),
        ("symbol", "substr(\"née\", 1, strlen(\"é\"))", "é"),
    ] {
        assert_eq!(value(Dialect::Sql, ty, term), expected, "{term}");
    }
    for (ty, term) in [("number", "9223372036854775807 + 1"), ("number", "3 ^ 40"), ("unsigned", "1 - 2")] {
        assert!(value(Dialect::Sql, ty, term).contains("overflow"), "{term}");
    }
    assert!(value(Dialect::Sql, "number", "to_number(\"12 monkeys\")").ends_with("'12 monkeys' is not a number"));
}

#[test]
fn bodies_may_branch_and_heads_may_be_several() {
    let program = ".decl n, a, b(x: number) .output a, b
        n(range(0, 8)).
        a(x), b(x * 10) :- n(x), (x < 2; x > 5, !(x = 6; false)), (x + 1) != 1.
        .plan 0: (1)";
    assert_eq!(rows(program), "1; 7 | 10; 70");
}

#[test]
fn a_guard_protects_a_division_wherever_it_is_written() {
    assert_eq!(rows(".decl n, r(x: number) .output r n(0). n(4). r(y) :- y = 8 / x, n(x), x != 0."), "2");
}

#[test]
fn symbols_compare_and_match_by_their_text() {
    let select =
        |test| rows(&format!(r#".decl s, r(x: symbol) .output r s("pear"). s("fig"). s("aa"). r(x) :- s(x), {test}."#));
    assert_eq!(select(r#"x < "g""#), "aa; fig");
    assert_eq!(select(r#"ord(x) < ord("fig")"#), "pear");
    assert_eq!(select(r#"contains("a", x), !contains("ea", x)"#), "aa");
    assert_eq!(select(r#"match("f|[[:alpha:]]{4}", x)"#), "pear");
    assert_eq!(select(r#"match("(?!p)(.)\\1", x)"#), "aa");
    assert_eq!(select(r#"!match("a)(", x)"#), " | warning: 'a)(' is not a valid regular expression");
}

#[test]
fn records_are_built_and_taken_apart() {
    let program = r#".type List = [head: number, tail: List]
        .decl list(l: List) .decl second(x: number) .output list, second
        list([1, nil]).
        list([h + 1, l]) :- list(l), l = [h, _], h < 3.
        second(x) :- list([_, [x, _]]), !list([9, [x, nil]]).
        second(x) :- [x, "a"] = [7, "a"]."#;
    assert_eq!(rows(program), "[1, nil]; [2, [1, nil]]; [3, [2, [1, nil]]] | 1; 2; 7");
}

#[test]
fn branches_are_told_apart() {
    let program = r#".type E = Zero {} | Name {s: symbol} | Sum {a: E, b: E}
        .decl e(x: E) .decl named(s: symbol) .output e, named
        e($Sum($Name("x"), $Zero)).
        e(a), e(b) :- e($Sum(a, b)).
        named(s) :- e(x), x = $Name(s), x != $Zero()."#;
    assert_eq!(rows(program), "$Name(x); $Sum($Name(x), $Zero); $Zero | x");
}

#[test]
fn subsets_unions_and_aliases_fit_what_holds_them() {
    let program = r#".type A <: symbol .type B <: symbol .type Both = A | B .type Same = Both
        .decl a(x: A) .decl b(x: B) .decl both(x: Same) .output b
        a("a"). both(x) :- a(x). b(as(x, B)) :- both(x). b(cat(x, "!")) :- a(x)."#;
    assert_eq!(rows(program), "a; a!");
}

#[test]
fn components_inherit_override_and_nest() {
    let program = ".comp Graph<T> {
            .decl edge(a: T, b: T) .decl reach(a: T, b: T) overridable
            reach(a, b) :- edge(a, b).
        }
        .comp Backward<T> : Graph<T> { .override reach reach(a, b) :- edge(b, a). }
        .comp Holder<C> { .init inner = C<number> inner.edge(x, 2) :- seed(x). }
        .decl seed(x: number) seed(1).
        .init f = Holder<Graph> .init b = Holder<Backward>
        .output f.inner.reach, b.inner.reach";
    assert_eq!(rows(program), "1 2 | 2 1");
}

#[test]
fn inline_rules_need_not_be_grounded() {
    let program = ".decl small, odd(x: number) inline .decl n, a, b, c(x: number) .output a, b, c
        small(x) :- x >= 0, x < 3. small(9).
        odd(x) :- y = x % 2, y = 1.
        n(range(-1, 11, 2)). n(2).
        a(x) :- n(x), small(x).
        b(x) :- n(x), !small(x), !odd(x + 1).
        c(k) :- k = count : { n(x), odd(x) }.";
    assert_eq!(rows(program), "1; 2; 9 | -1; 3; 5; 7 | 5");
}

#[test]
fn relations_merge_as_they_are_declared() {
    assert_eq!(rows(".decl e(a: number, b: number) eqrel .printsize e e(1, 2). e(3, 2). e(7, 7)."), "e 10");
    assert_eq!(
        rows(".decl c(k: number, v: number) choice-domain k, v .output c c(1, 5). c(1, 6). c(2, 5). c(2, 7)."),
        "1 5; 2 7"
    );
    assert_eq!(rows(".decl n(x: number) .limitsize n(n=4) .printsize n n(0). n(x + 1) :- n(x)."), "n 4");
    let edges = ".decl e(a: number, b: number, w: number) e(0, 1, 5). e(0, 2, 1). e(2, 1, 1). e(1, 0, 1).
        .output d d(0, 0). d(b, c + w) :- d(a, c), e(a, b, w).";
    let subsumed = ".decl d(n: number, c: number) d(n, x) <= d(n, y) :- y <= x.";
    let lattice = ".type C <: number .lattice C<> { Lub -> min(_, _) } .decl d(n: number, c: C<>)";
    for declaration in [subsumed, lattice] {
        assert_eq!(rows(&format!("{declaration} {edges}")), "0 0; 1 2; 2 1");
    }
}

#[test]
fn elements_of_a_lattice_meet() {
    let program = ".type Bits <: number .lattice Bits<> { Bottom -> 0, Lub -> _ bor _, Glb -> _ band _ }
        .decl a, b, both(k: number, v: Bits<>) .output both
        a(1, 1). a(1, 2). b(1, 6). a(2, 1). b(2, 2).
        both(k, v) :- a(k, v), b(k, v).";
    assert_eq!(rows(program), "1 2");
}

#[test]
fn a_counter_numbers_rows() {
    let program = ".decl n, id(x: number) .output id n(5). n(7). n(9). .decl p(i: number, x: number)
        p(autoinc(), x) :- n(x). id(i) :- p(i, _).";
    assert_eq!(rows(program), "0; 1; 2");
}

#[test]
fn magic_sets_compute_only_what_is_demanded() {
    // Whole, `between` would pass the memory limit.
    let program = r#".pragma "magic-transform" "*" .decl n, r(x: number) .output r
        .decl between(a: number, b: number, c: number)
        n(range(0, 2000)). between(a, b, c) :- n(a), n(b), n(c), a < b, b < c. r(b) :- between(4, b, 7)."#;
    assert_eq!(rows(program), "5; 6");
}

#[test]
fn facts_are_rows_and_unrelated_atoms_are_a_guard() {
    let text = r#".type P = [a: float, b: symbol] .decl f(p: P) .decl a, b, c(x: number) .output a
        f([-1.5, as("x", symbol)]). b(-1). a(x) :- b(x), c(y), b(y)."#;
    let program = Program::compile(&mut Sources::from_text(text).unwrap(), &options(Dialect::Souffle)).unwrap();
    let names: Vec<_> = program.fixpoint().rules.iter().map(|rule| rule.name.as_str()).collect();
    assert_eq!(names, ["line 2 a(x) :- b(x), c(y), b(y). (a#guard1)", "line 2 a(x) :- b(x), c(y), b(y)."]);
}
