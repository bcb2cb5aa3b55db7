//! The order in which relations are solved.

use cranelift_entity::EntityRef;
use petgraph::algo::kosaraju_scc;
use petgraph::graph::{DiGraph, NodeIndex};

use super::{Fixpoint, RelationId};

#[derive(Clone, Debug)]
pub struct Stratum {
    pub relations: Vec<RelationId>,
    /// The positions of the rules that have one of those as their head.
    pub rules: Vec<usize>,
}

impl Fixpoint {
    /// Each after those that it reads. Those that no result depends on are left out.
    pub fn strata(&self) -> Vec<Stratum> {
        let mut graph = DiGraph::<(), ()>::new();
        let mut rules = vec![vec![]; self.relations.len()];
        self.relations.keys().for_each(|_| _ = graph.add_node(()));
        let node = |relation: RelationId| NodeIndex::new(relation.index());
        for (position, rule) in self.rules.iter().enumerate() {
            rules[rule.head.index()].push(position);
            graph.extend_with_edges(rule.reads().map(|read| (node(rule.head), node(read))));
        }
        let mut is_needed: Vec<_> = self.relations.values().map(|relation| relation.is_result).collect();
        let mut strata = vec![];
        for mut nodes in kosaraju_scc(&graph).into_iter().rev() {
            if !nodes.iter().any(|node| is_needed[node.index()]) {
                continue;
            }
            nodes.sort();
            nodes.iter().flat_map(|&node| graph.neighbors(node)).for_each(|read| is_needed[read.index()] = true);
            let mut own: Vec<_> = nodes.iter().flat_map(|node| &rules[node.index()]).copied().collect();
            own.sort_unstable();
            let relations = nodes.iter().map(|node| RelationId::new(node.index())).collect();
            strata.push(Stratum { relations, rules: own });
        }
        strata.reverse();
        strata
    }
}
