use itertools::Itertools;

use crate::failure;

fn failures(prelude: &str, programs: &[&str]) -> String {
    programs.iter().map(|program| failure(&format!("{prelude}\n{program}"))).join("\n")
}

const RELATIONS: &str = ".decl a, b(x: number) .decl s(x: symbol) .output a, b, s";

#[test]
fn syntax() {
    insta::assert_snapshot!(failures(
        RELATIONS,
        &[
            "a(1)\na(2).",
            "a(x) :- b(x)\n.output a",
            "a(x) :- b(x), .",
            "a(x) :- b(x), x == 1.",
            "a(1 2).",
            "s(\"open).",
            "s('a').",
            "s(\"\\d\").",
            "/* never\n\nclosed",
            ".ouptut a",
            ".decl c(x)",
            "a(count) :- b(count).",
            "a(abs(1)).",
            "a(substr(\"a\", 1)).",
            "a(1.2.3).",
            ".comp C { a(1).",
            "# a comment",
            "#if 1",
            "#endif",
            "#if 1 +\n#endif",
            "#error not ready",
            "#define F(x) x\nF(1, 2)",
            "#include \"nowhere.dl\"",
        ]
    ));
}

#[test]
fn declarations() {
    insta::assert_snapshot!(failures(
        RELATIONS,
        &[
            ".decl a(y: float)",
            ".decl c(x: nubmer)",
            ".decl c(x: number, x: number)",
            ".decl c(x: number) eqrel",
            ".decl c(x: number) choice-domain y",
            ".decl c(x: number<>)",
            ".type A = B .type B = A",
            ".type U = number | symbol",
            ".type A = X {} .type B = X {}",
            ".output edges",
            ".input a(delimeter=\",\")",
            ".input a(headers=yes)",
            ".input a(columns=\"0:1\")",
            ".output a(IO=sqlite)",
            ".limitsize a",
            ".init c = Missing",
            ".comp C<T> {} .init c = C",
            ".comp C { .decl r() } .comp D : C { .override r } .init d = D",
            ".comp C { .init again = C } .init c = C",
            ".comp C : C, C {} .init c = C",
        ]
    ));
}

#[test]
fn types() {
    insta::assert_snapshot!(failures(
        &format!(
            "{RELATIONS} .type P = [l: number, r: symbol] .type T = Leaf {{ v: number }} .decl p(x: P) .decl t(x: T)"
        ),
        &[
            "a(1, 2).",
            "a(\"one\").",
            "a(1.5).",
            "a(3000000000).",
            "a(x) :- s(x).",
            "a(x) :- b(x), s(y), x < y.",
            "a(strlen(x)) :- b(x).",
            "a(sum x : s(x)).",
            "p([1]).",
            "p([1, 2]).",
            "t(x) :- p(x).",
            "t($Laef(1)).",
            "t($Leaf(1, 2)).",
            "a(1) :- p(x), p(y), x < y.",
            ".type Even <: number .decl e(x: Even) e(x) :- a(x).",
            ".type E <: number .type O <: number .decl e(x: E) .decl o(x: O) a(x) :- e(x), o(x).",
            "a(@score(1)).",
            "a(x) <= b(y) :- x < y.",
        ]
    ));
}

#[test]
fn grounding_and_strata() {
    insta::assert_snapshot!(failures(
        RELATIONS,
        &[
            "a(x).",
            "a(_) :- b(1).",
            "a(x) :- !b(x).",
            "a(x) :- b(x + 1).",
            "a(x) :- x = y + 1, y > 0.",
            "a(x) :- b(x);\n b(y).",
            "a(x) :- 1 = count : b(x).",
            "a(count : { b(x); b(x) }).",
            ".decl i(x: number) inline i(x) :- b(y), x < y. a(x) :- b(x), !i(x).",
            "a(1) :- !a(2).",
            ".decl c(x: number)\na(x) :- b(x).\nb(x) :- c(x).\nc(x) :- x = 1, !a(x).",
            "a(x) :- b(x). b(count : a(_)).",
            "a(autoinc()) :- a(_).",
        ]
    ));
}

#[test]
fn running() {
    insta::assert_snapshot!(failures(
        RELATIONS,
        &[
            "b(0).\na(1 / x) :- b(x).",
            "s(\"many\").\na(to_number(x)) :- s(x).",
            "s(\"ab\").\ns(cat(x, x)) :- s(x).",
            "s(as(x, symbol)) :- x = 77.",
            ".type L = [tail: L] .decl l(x: L) .output l l([as(x, L)]) :- x = range(1, 2).",
        ]
    ));
}

#[test]
fn limits() {
    let nest =
        |open: &str, inner: &str, close: &str, depth| format!("{}{inner}{}", open.repeat(depth), close.repeat(depth));
    let doubling = (0..40).map(|level| format!("#define M{} M{level} M{level}\n", level + 1)).join("");
    let components =
        (0..40).map(|level| format!(".comp C{} {{ .init l = C{level} .init r = C{level} }}", level + 1)).join(" ");
    let inlines =
        (0..30).map(|level| format!(".decl i{}(x: number) inline i{0}(x) :- i{level}(x), i{level}(x).", level + 1));
    let programs = [
        format!("a({}).", nest("(", "1", ")", 100_000)),
        format!("a(1{}).", " + 1".repeat(100_000)),
        format!("a(1) :- {}.", nest("!(", "b(1)", ")", 100_000)),
        format!("a({}).", nest("sum x : { x = ", "1", "}", 17)),
        nest(".comp C {", "", "}", 100_000),
        format!("#if {}\n#endif", nest("!", "1", "", 100_000)),
        format!("#define F(x) x\na({}).", nest("F(", "1", ")", 300)),
        format!("{doubling}M40"),
        format!(".comp C0 {{}} {components} .init c = C40"),
        format!("a(x) :- b(x){}.", ", (x = 1; x = 2)".repeat(40)),
        format!("a(x) :- b(x){}.", ", b(x)".repeat(256)),
        format!(".decl i0(x: number) inline i0(x) :- x > 0. {}", inlines.format(" ")),
    ];
    insta::assert_snapshot!(failures(RELATIONS, &programs.each_ref().map(String::as_str)));
}

#[test]
fn nesting_within_the_limit_fits_the_stack() {
    let list = format!("{}nil{}", "[1, ".repeat(990), "]".repeat(990));
    let program = format!(
        ".type L = [h: number, t: L] .decl l(x: L) .decl a(x: number) .output l, a l({list}). a(0{}).",
        " + 1".repeat(990)
    );
    assert_eq!(crate::rows(&program), format!("{list} | 990"));
}
