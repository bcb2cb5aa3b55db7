//! Random patterns in graphs of some hundred edges, whose results fill several tiles.

use arrow::datatypes::DataType;
use fastrand::Rng;
use itertools::Itertools;
use tenrel_plan::fixpoint::{Action, Atom, Clause, Merge, RelationId};

use super::Program;
use super::body::{Body, INEQUALITIES};
use super::values::{Domain, NUMBERS, one_in, pick};

/// The variables of the head, and of each atom. `e` and `f` are graphs, and `h` is the head.
const PATTERNS: [(&str, &str); 12] = [
    ("xyz", "exy eyz ezx"),
    ("xyz", "exy fyz exz"),
    ("x", "exy fyz fzx"),
    ("wxyz", "ewx ewy ewz exy exz eyz"),
    ("wy", "ewx fxy eyz fzw"),
    ("wxyz", "ewx fwy exy fxz eyz"),
    ("xz", "hxy fyz"),
    ("xz", "fxy hyz"),
    ("xz", "hxy hyz exz"),
    ("zx", "hxy fyz hxz"),
    ("xz", "hxy hyz"),
    ("xy", "ex_ f_y"),
];

struct Graphs {
    program: Program,
    node: DataType,
    domain: Domain,
}

pub fn random(rng: &mut Rng) -> Program {
    let node = if one_in(rng, 5) { DataType::Utf8View } else { pick(rng, &NUMBERS) };
    let domain = Domain { size: rng.usize(20..45), is_wild: one_in(rng, 3) };
    let mut graphs = Graphs { program: Program::default(), node, domain };
    let (dense, sparse) = (graphs.graph(rng, domain.size * 8), graphs.graph(rng, domain.size * 2));
    for _ in 0..2 {
        let (head, atoms) = pick(rng, &PATTERNS);
        graphs.rule(rng, head, atoms, [dense, sparse]);
    }
    graphs.program
}

impl Graphs {
    fn declare(&mut self, width: usize, merge: Merge) -> RelationId {
        self.program.declare(&vec![(self.node.clone(), false); width], merge)
    }

    fn add_edges(&mut self, rng: &mut Rng, relation: RelationId, edges: usize) {
        let skew = pick(rng, &[1.0, 1.0, 2.0]);
        let mut node = || self.domain.value(&self.node, (rng.f64().powf(skew) * self.domain.size as f64) as usize);
        let rows = (0..edges).map(|_| vec![node(), node()]).collect_vec();
        self.program.add_facts(relation, &rows);
    }

    fn graph(&mut self, rng: &mut Rng, edges: usize) -> RelationId {
        let relation = self.declare(2, Merge::Set);
        self.add_edges(rng, relation, edges);
        relation
    }

    fn rule(&mut self, rng: &mut Rng, head: &str, atoms: &str, [e, f]: [RelationId; 2]) {
        let is_recursive = atoms.contains('h');
        let h = self.declare(head.len(), if !is_recursive && one_in(rng, 3) { Merge::Bag } else { Merge::Set });
        if is_recursive {
            self.add_edges(rng, h, self.domain.size * 3 / 2);
        }
        let mut body = Body::new(rng, self.domain);
        let names = atoms.chars().filter(|name| ('w'..='z').contains(name)).unique().collect_vec();
        let variables = names.iter().map(|_| body.fresh(&self.node)).collect_vec();
        let variable = |name: char| names.iter().position(|&known| known == name).map(|position| variables[position]);
        for (relation, arguments) in atoms.split(' ').map(|atom| atom.split_at(1)) {
            let relation = [e, f, h]["efh".find(relation).unwrap()];
            body.clauses.push(Clause::Present(Atom { relation, arguments: arguments.chars().map(variable).collect() }));
        }
        // Where atoms share no variable, an ordered index can serve the inequalities.
        for _ in 0..body.rng.usize(..3) + usize::from(atoms.contains('_')) {
            let (a, b, op) = (body.term(&self.node), body.term(&self.node), pick(body.rng, &INEQUALITIES));
            let test = body.compare(op, a, b);
            body.clauses.extend((a != b).then_some(Clause::Test(test)));
        }
        let values = head.chars().filter_map(variable).map(|variable| body.plan.read(variable)).collect();
        body.finish(&mut self.program, Action::Derive, h, values);
    }
}
