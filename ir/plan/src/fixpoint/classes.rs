//! An equivalence as its classes, which take a row for each value and not for each pair.
//!
//! An atom `same(x, y)` becomes `classes(x, c), classes(y, c)`. Rows of classes that have since been joined stay, and
//! do no harm: all that they imply is still true. The pairs are made only for what must count them or negate them.

use itertools::Itertools;

use super::{Action, Atom, Clause, Contents, Fixpoint, Merge, Relation, RelationId, Rule};
use crate::Plan;

impl Fixpoint {
    /// The facts of each equivalence move to its classes.
    pub fn replace_equivalences(&mut self, facts: &mut Contents) {
        for stratum in self.strata() {
            for &relation in &stratum.relations {
                // Its pairs would come a round late there.
                let needs_pairs = |rule: &Rule| rule.reads().contains(&relation) && !self.takes_classes(rule);
                if matches!(self.relations[relation], Relation { merge: Merge::Equivalence, limit: None, .. })
                    && !stratum.rules.iter().any(|&rule| needs_pairs(&self.rules[rule]))
                {
                    let classes = self.add_classes(relation);
                    facts[classes] = std::mem::take(&mut facts[relation]);
                }
            }
        }
    }

    /// Whether it makes no difference to a rule how often it finds a pair.
    fn takes_classes(&self, rule: &Rule) -> bool {
        !matches!(rule.action, Action::Query(_)) && !rule.counts_rows(self)
    }

    fn add_classes(&mut self, pairs: RelationId) -> RelationId {
        let Relation { name, schema, .. } = self.relations[pairs].clone();
        let data_type = schema.field(0).data_type().clone();
        let classes = Relation {
            name: format!("classes of {name}"),
            schema,
            merge: Merge::Classes,
            limit: None,
            is_result: false,
        };
        let classes = self.relations.push(classes);
        self.relations[pairs].merge = Merge::Set;
        self.rules.iter_mut().filter(|rule| rule.head == pairs).for_each(|rule| rule.head = classes);

        let mut plan = Plan::default();
        let members = ["a", "b"].map(|name| plan.column(name, data_type.clone()));
        let values = members.map(|member| plan.read(member)).to_vec();
        let body = vec![Clause::Present(Atom { relation: pairs, arguments: members.map(Some).to_vec() })];
        let name = format!("the pairs of {name}");
        self.rules.push(Rule { name, span: None, plan, head: pairs, values, body, action: Action::Derive });

        for number in (0..self.rules.len()).filter(|&rule| self.takes_classes(&self.rules[rule])).collect_vec() {
            let Rule { plan, body, .. } = &mut self.rules[number];
            let split = |clause| match clause {
                Clause::Present(Atom { relation, arguments }) if relation == pairs => {
                    let class = Some(plan.column("class", data_type.clone()));
                    let member =
                        |argument| Clause::Present(Atom { relation: classes, arguments: vec![argument, class] });
                    // A value is equivalent to itself, so a wildcard beside it asks for nothing more.
                    let known = arguments.iter().copied().filter(Option::is_some).dedup();
                    known.pad_using(1, |_| None).map(member).collect()
                }
                other => vec![other],
            };
            *body = std::mem::take(body).into_iter().flat_map(split).collect();
        }
        classes
    }
}
