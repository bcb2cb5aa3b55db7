//! Rules on relations that are too large for naive evaluation, against the usual algorithms. At these sizes threads
//! share the indexes, shards grow, and lookups are prefetched.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, HashMap};
use std::fs;
use std::process::Command;

use fastrand::Rng;
use itertools::Itertools;

type Tuples = BTreeSet<Vec<i32>>;

/// The tuples of `out`, and the profile.
fn solve(program: &str, edges: &Tuples) -> (Tuples, String) {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("p.dl"), format!("{program}\n.input edge\n.output out\n")).unwrap();
    fs::write(folder.path().join("edge.facts"), edges.iter().map(|edge| edge.iter().join("\t")).join("\n")).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_tenrel"));
    let ended = command.args(["datalog", "p.dl", "-j", "3", "--profile"]).current_dir(&folder).output().unwrap();
    let profile = String::from_utf8(ended.stderr).unwrap();
    assert!(ended.status.success(), "{profile}");
    let text = fs::read_to_string(folder.path().join("out.csv")).unwrap();
    let tuples: Tuples =
        text.lines().map(|line| line.split('\t').map(|field| field.parse().unwrap()).collect()).collect();
    assert_eq!(tuples.len(), text.lines().count(), "a tuple is written twice");
    (tuples, profile)
}

/// Weighted edges, inside components of 20 nodes whose ids are scattered.
fn components(count: usize) -> Tuples {
    let (mut rng, mut edges) = (Rng::with_seed(count as u64), Tuples::new());
    for _ in 0..count {
        let nodes = (0..20).map(|_| rng.i32(..)).collect_vec();
        edges.extend((0..40).map(|_| vec![nodes[rng.usize(..20)], nodes[rng.usize(..20)], rng.i32(1..50)]));
    }
    edges
}

/// Dijkstra's algorithm from each node, over paths of at least one edge.
fn distances(edges: &Tuples) -> Tuples {
    let (next, mut found) = (edges.iter().map(|edge| (edge[0], (edge[2], edge[1]))).into_group_map(), Tuples::new());
    for (&from, first) in &next {
        let (mut queue, mut best) = (first.iter().copied().map(Reverse).collect::<BinaryHeap<_>>(), HashMap::new());
        while let Some(Reverse((length, node))) = queue.pop() {
            best.entry(node).or_insert_with(|| {
                queue.extend(next.get(&node).into_iter().flatten().map(|&(step, to)| Reverse((length + step, to))));
                length
            });
        }
        found.extend(best.into_iter().map(|(to, length)| vec![from, to, length]));
    }
    found
}

#[test]
fn a_closure_that_joins_itself_has_every_path() {
    let edges = components(600);
    let expected: Tuples = distances(&edges).into_iter().map(|path| path[..2].to_vec()).collect();
    assert!(expected.len() > 120_000);
    let program = ".decl edge(a: number, b: number, w: number)  .decl out(a: number, b: number)
                   out(x, y) :- edge(x, y, _).  out(x, z) :- out(y, z), out(x, y).";
    assert!(solve(program, &edges).0 == expected);
}

#[test]
fn lattices_and_subsumption_find_the_shortest_paths() {
    let edges = components(600);
    let expected = distances(&edges);
    let lattice = ".type D <: number  .lattice D<> { Lub -> min(_, _), Glb -> max(_, _), Bottom -> 1000000 }
                   .decl out(a: number, b: number, d: D<>)  out(x, y, as(w, D)) :- edge(x, y, w).";
    for rules in [
        format!("{lattice} out(x, z, as(d + w, D)) :- out(x, y, d), edge(y, z, w)."),
        format!("{lattice} out(x, z, as(d + w, D)) :- out(x, y, d), out(y, z, w)."),
        ".decl out(a: number, b: number, d: number)  out(x, y, w) :- edge(x, y, w).
         out(x, z, d + w) :- out(x, y, d), edge(y, z, w).  out(x, y, a) <= out(x, y, b) :- b < a."
            .into(),
    ] {
        assert!(
            solve(&format!(".decl edge(a: number, b: number, w: number) {rules}"), &edges).0 == expected,
            "{rules}"
        );
    }
}

/// Any two of the atoms have ten billion rows in their join.
#[test]
fn the_triangles_around_a_hub_are_found_by_intersecting() {
    let spokes = (1..=100_000).flat_map(|node| [vec![0, node], vec![node, 0]]);
    let edges = spokes.chain([vec![7, 9]]).collect();
    let program = ".decl edge(a: number, b: number)  .decl out(a: number, b: number, c: number)
                   out(x, y, z) :- edge(x, y), edge(y, z), edge(z, x).";
    let (triangles, profile) = solve(program, &edges);
    assert_eq!(triangles, [vec![0, 7, 9], vec![7, 9, 0], vec![9, 0, 7]].into());
    assert!(profile.contains(") & edge("), "{profile}");
}

/// Without the index, this would look at ten billion pairs.
#[test]
fn inequalities_seek_in_an_ordered_index() {
    let mut rng = Rng::with_seed(1);
    let points: BTreeSet<_> = (0..100_000).map(|_| rng.i32(-5_000_000..5_000_000)).collect();
    let near = |&x: &i32| points.range(x + 1..=x + 50).map(move |&y| vec![x, y]);
    let program = ".decl edge(a: number)  .decl out(a: number, b: number)
                   out(x, y) :- edge(x), edge(y), x < y, y <= x + 50.";
    let (pairs, profile) = solve(program, &points.iter().map(|&point| vec![point]).collect());
    assert!(pairs == points.iter().flat_map(near).collect(), "{profile}");
    assert!(profile.contains("a range of edge("), "{profile}");
}

/// The class has over a billion pairs.
#[test]
fn an_equivalence_takes_a_row_for_each_value() {
    let edges = (0..40_000).map(|node| vec![node, node + 1]).chain([vec![-1, -2]]).collect();
    let program = ".decl edge(a: number, b: number)  .decl same(a: number, b: number) eqrel  .decl out(a: number)
                   same(x, y) :- edge(x, y).  out(x) :- same(7, x).";
    assert!(solve(program, &edges).0 == (0..=40_000).map(|node| vec![node]).collect());
}

#[test]
fn the_neighbours_of_a_value_are_the_ends_of_its_ranges() {
    let mut rng = Rng::with_seed(2);
    let points: BTreeSet<_> = (0..100_000).map(|_| rng.i32(..)).collect();
    let program = ".decl edge(a: number)  .decl out(a: number, b: number, c: number)
                   out(a, x, b) :- edge(x), a = max y : { edge(y), y < x }, b = min y : { edge(y), y > x }.";
    let (found, _) = solve(program, &points.iter().map(|&point| vec![point]).collect());
    assert!(found == points.into_iter().tuple_windows().map(|(a, x, b)| vec![a, x, b]).collect());
}

#[test]
fn a_guard_protects_a_division_in_any_order() {
    let declarations = ".decl edge, nonzero, target, on, out(x: number)  on(1).
                        nonzero(x) :- x = range(1, 1000).  target(x) :- x = range(1, 1000).";
    for clauses in
        [vec!["edge(x)", "nonzero(x)", "target(10 / x)"], vec!["edge(x)", "on(k)", "x * k != 0", "target(10 / x)"]]
    {
        for (body, values) in
            [clauses.join(", "), clauses.iter().rev().join(", ")].iter().cartesian_product([0..1, 0..3])
        {
            let (found, _) =
                solve(&format!("{declarations} out(x) :- {body}."), &values.clone().map(|x| vec![x]).collect());
            assert_eq!(found, values.skip(1).map(|x| vec![x]).collect(), "{body}");
        }
    }
}

/// As products, each of these rules would take ten billion steps.
#[test]
fn remainders_and_ranges_give_atoms_their_keys() {
    let edges: Tuples = (0..2).cartesian_product(0..100_000).map(|(ring, place)| vec![ring, place]).collect();
    for body in ["size(n), edge(k, x), edge(k, (x + 1) % n)", "x = range(0, 200000), edge(k, x)"] {
        let program = format!(
            ".decl edge, out(k: number, x: number)  .decl size(n: number)  size(100000).  out(k, x) :- {body}."
        );
        assert!(solve(&program, &edges).0 == edges, "{body}");
    }
}

#[test]
fn one_witness_is_enough() {
    let edges: Tuples = (0..200_000).map(|value| vec![value % 2, value]).chain([vec![2, -1]]).collect();
    for (test, values) in [("u != v", 0..200_000), ("u > v", 0..199_998)] {
        let program = format!(
            ".decl edge(k: number, v: number)  .decl out(v: number)  out(v) :- edge(k, v), edge(k, u), {test}."
        );
        assert!(solve(&program, &edges).0 == values.map(|value| vec![value]).collect(), "{test}");
    }
}
