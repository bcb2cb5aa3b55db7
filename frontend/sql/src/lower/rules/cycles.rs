//! Inner joins whose equations form a cycle, as rules that the solver joins all at once.
//!
//! Each input is a bag, and has a set of its keys. One rule joins the sets. Another joins what that finds with the
//! bags, which brings back repeated rows and the other columns.

use std::collections::{BTreeMap, BTreeSet};

use arrow::datatypes::Field;
use datafusion::common::{Column, DFSchema};
use datafusion::logical_expr::{Expr as Sql, ExprSchemable, LogicalPlan, Operator};
use itertools::{Either, Itertools};
use tenrel_plan::fixpoint::{Action, Atom, Clause, Fixpoint, Merge, RelationId, Rule};
use tenrel_plan::{ColumnId, Comparison, Expr, Plan, Result};

use super::join_graph::{JoinGraph, Term};
use super::sizes::Sizes;
use super::{Rules, name_of, relation};
use crate::lower::{Scanned, lower};
use crate::plans::{filter, named_as, project};
use crate::translate;

pub struct CyclicJoin {
    pub rules: Rules,
    /// The rows that binary joins would pass from one to the next, by the estimates.
    pub avoided_rows: usize,
    /// What is still to be tested and returned, in terms of the result of the rules.
    conditions: Vec<Sql>,
    outputs: Vec<Sql>,
}

/// Writes the rules. Their plans are copies of one, so that they can share variables.
struct Writer<'a> {
    graph: &'a JoinGraph<'a>,
    plan: Plan,
    fixpoint: Fixpoint,
    classes: BTreeMap<usize, ColumnId>,
    /// The columns of the bags, keys first.
    columns: Vec<(Term, ColumnId)>,
}

impl CyclicJoin {
    /// `None` unless the tree of joins at `root` has a cycle, and gains from this.
    pub fn of(root: &LogicalPlan, scan: &dyn Fn(&LogicalPlan) -> Scanned) -> Option<Self> {
        let graph = &JoinGraph::of(root).ok()?;
        let cyclic = graph.cyclic_classes();
        if cyclic.is_empty() || graph.has_other_keys() {
            return None;
        }
        let mut writer = Writer::new(graph);
        let (tests, conditions): (Vec<_>, Vec<_>) = graph.conditions.iter().partition_map(|condition| {
            writer.test(condition).map_or_else(|| Either::Right(condition.clone()), Either::Left)
        });
        let needed: BTreeSet<&Column> = conditions.iter().flat_map(Sql::column_refs).chain(&graph.outputs).collect();
        let (mut fields, mut values) = (vec![], vec![]);
        for column in needed {
            let term = graph.term(&Sql::Column(column.clone()))?;
            fields.push(Field::new(&column.name, term.expr.get_type(graph.inputs[term.input].schema()).ok()?, true));
            values.push(writer.variable(term));
        }

        let (mut inputs, mut sizes) = (vec![], Sizes::default());
        for (number, &input) in graph.inputs.iter().enumerate() {
            let columns = writer.columns_of(number).enumerate();
            let input = project(input.clone(), columns.map(|(n, c)| c.0.expr.clone().alias(format!("§{n}")))).ok()?;
            let classes = graph.keys.iter().filter(|key| key.0.input == number).map(|key| key.1).collect_vec();
            sizes.add_input(lower(&input, scan).ok()?.plan, &classes)?;
            inputs.push(input);
        }
        let avoided_rows = sizes.avoidable_rows(&cyclic)? as usize;
        let schema = DFSchema::from_unqualified_fields(fields.into(), Default::default()).ok()?.into();
        let outputs = graph.outputs.iter().zip(root.schema().columns());
        let outputs = outputs.map(|(column, name)| named_as(Sql::Column(column.clone()), &name)).collect();
        let rules = Rules { fixpoint: writer.finish(tests, &values), inputs, schema };
        Some(Self { rules, avoided_rows, conditions, outputs })
    }

    /// The plan that stands for the joins. `solve` makes an operator of the rules.
    pub fn plan(self, solve: impl FnOnce(Rules) -> Result<LogicalPlan>) -> Result<LogicalPlan> {
        let passed = filter(solve(self.rules)?, self.conditions);
        passed.and_then(|rows| project(rows, self.outputs)).map_err(|error| translate(&error))
    }
}

fn present(relation: RelationId, arguments: impl IntoIterator<Item = Option<ColumnId>>) -> Clause {
    Clause::Present(Atom { relation, arguments: arguments.into_iter().collect() })
}

impl<'a> Writer<'a> {
    fn new(graph: &'a JoinGraph) -> Self {
        let (mut plan, mut classes) = (Plan::default(), BTreeMap::new());
        let columns = graph.keys.iter().map(|(term, class)| {
            let new = || plan.column(term.name(), term.data_type.clone());
            (term.clone(), *classes.entry(*class).or_insert_with(new))
        });
        let columns = columns.collect();
        Self { graph, plan, fixpoint: Fixpoint::default(), classes, columns }
    }

    fn columns_of(&self, input: usize) -> impl Iterator<Item = &(Term, ColumnId)> {
        self.columns.iter().filter(move |column| column.0.input == input)
    }

    fn is_key(&self, variable: ColumnId) -> bool {
        self.classes.values().contains(&variable)
    }

    /// Floats that are equal may differ, as the two zeros do, so their class cannot stand for them.
    fn variable(&mut self, term: Term) -> ColumnId {
        if let Some(class) = self.graph.class_of(&term).filter(|_| !term.data_type.is_floating()) {
            return self.classes[&class];
        }
        let variable = self.plan.column(term.name(), term.data_type.clone());
        self.columns.push((term, variable));
        variable
    }

    /// The clause for a condition that compares two keys.
    fn test(&mut self, condition: &Sql) -> Option<Clause> {
        let Sql::BinaryExpr(binary) = condition else { return None };
        let op = match binary.op {
            Operator::NotEq => Comparison::NotEqual,
            Operator::Lt => Comparison::Less,
            Operator::LtEq => Comparison::LessOrEqual,
            Operator::Gt => Comparison::Greater,
            Operator::GtEq => Comparison::GreaterOrEqual,
            _ => return None,
        };
        let [a, b] = [&binary.left, &binary.right].map(|side| self.graph.class_of(&self.graph.term(side)?));
        let (a, b) = (self.plan.read(self.classes[&a?]), self.plan.read(self.classes[&b?]));
        self.plan.condition(Expr::Compare(op, a, b)).ok().map(Clause::Test)
    }

    fn declare(&mut self, name: &str, variables: &[ColumnId], merge: Merge) -> RelationId {
        let field = |&v: &ColumnId| Field::new(&self.plan[v].name, self.plan[v].data_type.clone(), !self.is_key(v));
        let relation = relation(name, variables.iter().map(field), merge);
        self.fixpoint.relations.push(relation)
    }

    fn derive(&mut self, name: String, variables: &[ColumnId], merge: Merge, body: Vec<Clause>) -> RelationId {
        let head = self.declare(&name, variables, merge);
        let values = variables.iter().map(|&variable| self.plan.read(variable)).collect();
        let (plan, action) = (self.plan.clone(), Action::Derive);
        self.fixpoint.rules.push(Rule { name, span: None, plan, head, values, body, action });
        head
    }

    fn finish(mut self, tests: Vec<Clause>, values: &[ColumnId]) -> Fixpoint {
        let bags = self.graph.inputs.iter().enumerate().map(|(number, input)| {
            let variables = self.columns_of(number).map(|column| column.1).collect_vec();
            (self.declare(name_of(input), &variables, Merge::Bag), variables)
        });
        let (bags, mut sets) = (bags.collect_vec(), vec![]);
        for (bag, variables) in &bags {
            let arguments = variables.iter().map(|&variable| self.is_key(variable).then_some(variable)).collect_vec();
            let keys = arguments.iter().flatten().copied().unique().collect_vec();
            let name = format!("the keys of {}", self.fixpoint.relations[*bag].name);
            let set = self.derive(name, &keys, Merge::Set, vec![present(*bag, arguments)]);
            sets.push(present(set, keys.into_iter().map(Some)));
        }
        // The head has every variable of these sets, so no row repeats.
        let keys = self.classes.values().copied().collect_vec();
        let matches = self.derive("the keys that match".into(), &keys, Merge::Bag, [sets, tests].concat());
        let atoms = [(matches, keys)].into_iter().chain(bags);
        let body = atoms.map(|(relation, variables)| present(relation, variables.into_iter().map(Some))).collect();
        let result = self.derive("the rows that match".into(), values, Merge::Bag, body);
        self.fixpoint.relations[result].is_result = true;
        self.fixpoint
    }
}
