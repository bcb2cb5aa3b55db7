use crate::rows;

fn over_scores(columns: &str, rule: &str) -> String {
    rows(&format!(
        r#".decl team(t: symbol) .decl score(t: symbol, game: number, s: number) .decl r({columns}) .output r
        team("a"). team("b"). team("c").
        score("a", 1, 3). score("a", 2, 3). score("a", 3, 6). score("b", 1, 6).
        {rule}"#
    ))
}

#[test]
fn an_empty_group_has_a_count_and_a_sum_but_nothing_else() {
    let by_team =
        |ty, aggregate| over_scores(&format!("t: symbol, v: {ty}"), &format!("r(t, {aggregate}) :- team(t)."));
    assert_eq!(by_team("number", "count : score(t, _, _)"), "a 3; b 1; c 0");
    assert_eq!(by_team("number", "sum s : score(t, _, s)"), "a 12; b 6; c 0");
    assert_eq!(by_team("number", "min s - g : { score(t, g, s) }"), "a 1; b 5");
    assert_eq!(by_team("float", "mean to_float(s) : score(t, _, s)"), "a 4; b 6");
}

#[test]
fn a_wildcard_multiplies_only_a_single_atom() {
    let total = |aggregate| over_scores("v: number", &format!("r({aggregate})."));
    assert_eq!(total("sum s : { score(_, _, s), s > 0 }"), "18");
    assert_eq!(total("sum s : { score(t, _, s), team(t) }"), "15");
    assert_eq!(total("count : { score(t, _, _), team(t) }"), "2");
    assert_eq!(total("count : { score(t, g, _), team(t) }"), "4");
}

#[test]
fn an_extreme_gives_all_its_witnesses() {
    assert_eq!(
        over_scores("t: symbol, g: number, s: number", "r(t, g, m) :- m = max s : score(t, g, s)."),
        "a 3 6; b 1 6"
    );
    assert_eq!(over_scores("t: symbol, g: number", "r(t, g) :- team(t), _ = min s : score(t, g, s)."), "a 1; a 2; b 1");
}

#[test]
fn the_target_hides_an_outer_variable() {
    assert_eq!(
        over_scores("s: number, m: number", "r(s, m) :- score(_, _, s), m = max s : score(_, _, s)."),
        "3 6; 6 6"
    );
    assert_eq!(
        over_scores("k: number, m: number", "r(k, m) :- k = range(1, 3), m = sum k * s : score(_, _, s)."),
        "1 18; 2 36"
    );
}

#[test]
fn aggregates_nest_and_feed_one_another() {
    assert_eq!(
        over_scores("t: symbol, n: number", "r(t, m) :- m = min n : { team(t), n = count : score(t, _, _) }."),
        "c 0"
    );
    assert_eq!(over_scores("n: number", "r(n) :- n = count : score(_, _, m), m = max s : score(_, _, s)."), "2");
}

#[test]
fn recursion_may_feed_an_aggregate_its_key() {
    let plain = "r(0). r(n + 1 + c) :- r(n), n < 6, c = count : { score(_, g, _), g > n + 1 }.";
    assert_eq!(over_scores("n: number", plain), "0; 3; 4; 5; 6");
    let nested = "r(1). r(g + 1) :- r(g), 3 < sum m : { score(t, g, _), m = max s : score(t, _, s) }.";
    assert_eq!(over_scores("n: number", nested), "1; 2; 3; 4");
}

#[test]
fn a_sum_wraps() {
    assert_eq!(rows(".decl n, r(x: number) .output r n(2147483647). n(2). r(sum x : n(x))."), "-2147483647");
}
