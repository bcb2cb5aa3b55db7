//! A relation must be complete before a rule negates or aggregates it, and no recursion may count.

use std::collections::{HashMap, VecDeque};

use cranelift_entity::{EntityRef, SecondaryMap};
use itertools::Itertools;
use petgraph::algo::kosaraju_scc;
use petgraph::graph::{DiGraph, NodeIndex};
use tenrel_plan::Result;

use super::*;

/// Relations that depend on one another have the same number.
pub type Components = SecondaryMap<RelationId, usize>;

pub fn components(count: usize, edges: impl Iterator<Item = (RelationId, RelationId)>) -> Components {
    let mut graph = DiGraph::<(), ()>::new();
    (0..count).for_each(|_| _ = graph.add_node(()));
    graph.extend_with_edges(edges.map(|(from, to)| (NodeIndex::new(from.index()), NodeIndex::new(to.index()))));
    let mut components = Components::with_default(usize::MAX);
    for (number, nodes) in kosaraju_scc(&graph).into_iter().enumerate() {
        nodes.into_iter().for_each(|node| components[RelationId::new(node.index())] = number);
    }
    components
}

/// The atoms of a body, each with what it does if that needs all of its relation.
pub fn reads(goals: &[Goal]) -> Vec<(&Atom, Option<&'static str>)> {
    let reads = goals.iter().flat_map(|goal| match goal {
        Goal::Present(atom) => vec![(atom, None)],
        Goal::Absent(atom) => vec![(atom, Some("negates"))],
        Goal::Aggregate(aggregate) => {
            reads(&aggregate.body).into_iter().map(|(atom, _)| (atom, Some("aggregates"))).collect()
        }
        _ => vec![],
    });
    reads.collect()
}

pub fn stratify(rules: &[Rule], declarations: &Declarations) -> Result<Components> {
    let edges = rules
        .iter()
        .flat_map(|rule| reads(&rule.body).into_iter().map(|read| (rule.head.relation, read)))
        .collect_vec();
    let pairs = edges.iter().map(|(head, (atom, _))| (*head, atom.relation));
    let components = components(declarations.relations.len(), pairs.clone());
    let in_cycle = |head: RelationId, atom: &Atom| components[head] == components[atom.relation];
    for rule in rules {
        let counts = |goal: &&Goal| matches!(goal, Goal::Apply(_, Operator::Intrinsic(Intrinsic::Counter), _));
        if let Some(Goal::Apply(var, ..)) = rule.body.iter().find(counts)
            && reads(&rule.body).iter().any(|(atom, _)| in_cycle(rule.head.relation, atom))
        {
            return Err(rule.variables[*var].span.invalid("`autoinc()` cannot be in a recursive rule"));
        }
    }
    let Some(&(head, (atom, Some(verb)))) =
        edges.iter().find(|(head, (atom, verb))| verb.is_some() && in_cycle(*head, atom))
    else {
        return Ok(components);
    };
    let name = |relation: RelationId| &declarations.relations[relation].name;
    let path = shortest_path(&pairs.into_group_map(), atom.relation, head);
    let steps: String = path.iter().skip(1).map(|&next| format!(", which depends on `{}`", name(next))).collect();
    let noun = if verb == "negates" { "negation" } else { "aggregation" };
    let message = format!("{noun} through recursion: `{}` {verb} `{}`{steps}", name(head), name(atom.relation));
    Err(atom.span.invalid(message).with_help(format!("a relation must be complete before a rule {verb} it")))
}

fn shortest_path(edges: &HashMap<RelationId, Vec<RelationId>>, from: RelationId, to: RelationId) -> Vec<RelationId> {
    let (mut previous, mut pending) = (HashMap::from([(from, None)]), VecDeque::from([from]));
    while let Some(relation) = pending.pop_front() {
        for &next in edges.get(&relation).into_iter().flatten() {
            previous.entry(next).or_insert_with(|| {
                pending.push_back(next);
                Some(relation)
            });
        }
    }
    let mut path = std::iter::successors(Some(to), |relation| previous[relation]).collect_vec();
    path.reverse();
    path
}
