//! From checked rules to the plan's fixpoint, and from facts to its first rows.

mod aggregates;
mod calls;
mod emit;
mod magic;
mod operators;
mod simplify;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arrow::datatypes::{Field, Schema};
use itertools::Itertools;
use tenrel_plan::Result;
use tenrel_plan::fixpoint::{Action, Contents, Fixpoint, Merge, Relation, RelationId};

use crate::declare::{Declarations, Functors, Merging};
use crate::dialect::Kind;
use crate::rules::{Atom, Classes, Components, Goal, Rule, Var, Variables, Vars, lattice_operator};
use crate::source::{Sources, Span};
use crate::values::{Rows, Values};

const MAX_ATOMS: usize = 256;
const MAX_RULES: usize = 100_000;

pub struct Lowering<'a> {
    declarations: &'a Declarations<'a>,
    sources: &'a Sources,
    values: &'a Arc<Values>,
    components: Components,
    /// The declared relations have the same ids here.
    fixpoint: Fixpoint,
    facts: HashMap<RelationId, Rows>,
}

/// Lowers one checked rule, to as many rules as it takes.
struct RuleLowering<'a, 'l> {
    program: &'l mut Lowering<'a>,
    variables: Variables,
    head: RelationId,
    span: Span,
}

impl<'a> Lowering<'a> {
    pub fn new(
        declarations: &'a Declarations<'a>,
        functors: &mut Functors,
        sources: &'a Sources,
        values: &'a Arc<Values>,
        components: Components,
    ) -> Result<Self> {
        let mut fixpoint = Fixpoint::default();
        for declared in declarations.relations.values() {
            let merge = match &declared.merge {
                Merging::Set => Merge::Set,
                Merging::Equivalence => Merge::Equivalence,
                Merging::Choice(keys) => Merge::Choice(keys.clone()),
                Merging::Lattice(first) => {
                    let joins = declared.columns[*first..].iter().map(|column| {
                        let written = declarations.lattices[&column.ty].join;
                        calls::join(lattice_operator(written, functors)?, column.ty, values, written.span)
                    });
                    Merge::Lattice(joins.collect::<Result<_>>()?)
                }
            };
            let columns = declared.columns.iter().map(|column| (column.name.clone(), values.types[column.ty].kind));
            let set = relation(declared.name.clone(), columns, values);
            fixpoint.relations.push(Relation { merge, limit: declared.limit, is_result: declared.is_result(), ..set });
        }
        Ok(Self { declarations, sources, values, components, fixpoint, facts: HashMap::new() })
    }

    pub fn add(&mut self, rule: Rule) -> Result<()> {
        let Rule { variables, head, body, retires, span } = rule;
        let mut lowering = RuleLowering { program: self, variables, head: head.relation, span };
        let action = if retires { Action::Retire } else { Action::Derive };
        lowering.rule(head, body, action).map_err(|error| error.at(span.range()))
    }

    pub fn finish(self) -> Result<(Fixpoint, Contents)> {
        let mut contents = Contents::new();
        for (relation, rows) in self.facts {
            contents[relation] = rows.finish()?;
        }
        Ok((self.fixpoint, contents))
    }
}

/// A set that is no result.
fn relation(name: String, columns: impl Iterator<Item = (String, Kind)>, values: &Values) -> Relation {
    let fields = columns.map(|(name, kind)| Field::new(name, values.dialect.stored_type(kind), false));
    Relation {
        name,
        schema: Arc::new(Schema::new(fields.collect_vec())),
        merge: Merge::Set,
        limit: None,
        is_result: false,
    }
}

impl RuleLowering<'_, '_> {
    fn rule(&mut self, mut head: Atom, mut body: Vec<Goal>, action: Action) -> Result<()> {
        simplify::simplify(&mut head.arguments, &mut body, &Vars::new(), &self.variables, self.program.values)?;
        if let Some(row) = simplify::as_row(&head.arguments, &body) {
            let Lowering { facts, fixpoint, values, .. } = &mut *self.program;
            let schema = &fixpoint.relations[head.relation].schema;
            return facts.entry(head.relation).or_insert_with(|| Rows::new(schema.clone())).push(&row, &values.control);
        }
        self.replace_aggregates(&[], &mut body)?;
        if matches!(action, Action::Derive) {
            self.split_off_guards(&head, &mut body)?;
        }
        self.emit(head, body, &Vars::new(), action)
    }

    /// `keys` are variables that must stay distinct.
    fn emit(&mut self, mut head: Atom, mut body: Vec<Goal>, keys: &Vars, action: Action) -> Result<()> {
        let Lowering { declarations, values, sources, fixpoint, .. } = &mut *self.program;
        values.control.check()?;
        simplify::simplify(&mut head.arguments, &mut body, keys, &self.variables, values)?;
        if body.iter().filter(|goal| matches!(goal, Goal::Present(_) | Goal::Absent(_))).count() > MAX_ATOMS {
            return Err(self.span.limit(format!("this rule passes the limit of {MAX_ATOMS} atoms")));
        }
        if fixpoint.rules.len() == MAX_RULES {
            return Err(self.span.limit(format!("the program passes the limit of {MAX_RULES} rules")));
        }
        let mut name = sources.describe(self.span);
        if head.relation != self.head || !declarations.relations.is_valid(head.relation) {
            name = format!("{name} ({})", fixpoint.relations[head.relation].name);
        }
        let (plan, values, body) = emit::emit(&head.arguments, &body, &self.variables, values)?;
        let span = Some(self.span.range());
        fixpoint.rules.push(tenrel_plan::fixpoint::Rule {
            name,
            span,
            plan,
            head: head.relation,
            values,
            body,
            action,
        });
        Ok(())
    }

    /// The atom of a new relation with a column for each variable. `body` is what it will be derived from.
    fn helper(&mut self, purpose: &str, arguments: Vec<Var>, body: &[Goal]) -> Atom {
        let is_recursive = self.is_recursive(body);
        let Lowering { declarations, values, fixpoint, components, .. } = &mut *self.program;
        let number = fixpoint.relations.len() - declarations.relations.len() + 1;
        let name = format!("{}#{purpose}{number}", fixpoint.relations[self.head].name);
        let columns = arguments.iter().map(|&var| (emit::column_name(var, &self.variables), self.variables[var].kind));
        let relation = fixpoint.relations.push(relation(name, columns, values));
        if is_recursive {
            components[relation] = components[self.head];
        }
        Atom { relation, arguments, span: self.span }
    }

    /// The atom of a new relation that holds these variables wherever `body` holds.
    fn derived(&mut self, purpose: &str, arguments: Vec<Var>, body: Vec<Goal>) -> Result<Atom> {
        let atom = self.helper(purpose, arguments, &body);
        self.rule(atom.clone(), body, Action::Derive)?;
        Ok(atom)
    }

    fn is_recursive(&self, goals: &[Goal]) -> bool {
        let components = &self.program.components;
        goals
            .iter()
            .any(|goal| matches!(goal, Goal::Present(atom) if components[atom.relation] == components[self.head]))
    }

    /// A part of a body that shares no variable with the rest only has to hold once, so it gets a relation of its own.
    fn split_off_guards(&mut self, head: &Atom, body: &mut Vec<Goal>) -> Result<()> {
        let mut classes = Classes::new(&self.variables);
        for vars in body.iter().map(Goal::vars) {
            vars.iter().for_each(|&var| classes.merge(vars[0], var));
        }
        let is_constant: HashSet<_> = body.iter().filter_map(simplify::value).map(|(var, _)| var).collect();
        let searches = |goal: &Goal| match goal {
            Goal::Present(atom) => !atom.arguments.iter().all(|var| is_constant.contains(var)),
            _ => false,
        };
        let pinned =
            body.iter().filter(|goal| goal.is_risky()).flat_map(Goal::vars).chain(head.arguments.iter().copied());
        let pinned: Vars = pinned.map(|var| classes.find(var)).collect();
        let part_of = body.iter().map(|goal| goal.vars().first().map(|&var| classes.find(var))).collect_vec();
        let searching =
            body.iter().zip(&part_of).filter_map(|(goal, part)| part.filter(|_| searches(goal))).unique().collect_vec();
        if searching.len() < 2 {
            return Ok(());
        }
        let mut goals = part_of.into_iter().zip(std::mem::take(body)).collect_vec();
        for part in searching.into_iter().filter(|part| !pinned.contains(part)) {
            let first = goals.iter().position(|(own, _)| *own == Some(part)).unwrap_or(0);
            let guard = goals.extract_if(.., |(own, _)| *own == Some(part)).map(|(_, goal)| goal).collect();
            goals.insert(first, (None, Goal::Present(self.derived("guard", vec![], guard)?)));
        }
        body.extend(goals.into_iter().map(|(_, goal)| goal));
        Ok(())
    }
}
