//! A tree of inner joins as a hypergraph: each input is an edge, over the classes of values that must be equal.

use std::collections::{BTreeSet, HashMap};

use arrow::datatypes::DataType;
use datafusion::common::{Column, DFSchema, Result};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, JoinType, LogicalPlan, Operator};
use itertools::Itertools;
use tenrel_plan::Repr;

use super::held_type;
use crate::plans::{conditions_of, conjuncts, equated, replace_columns};
use crate::semantics::{can_fail, uncanonical};

/// Whether `plan` is an inner join, or only filters one and passes on its columns.
pub fn is_join_tree(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Join(join) => join.join_type == JoinType::Inner,
        LogicalPlan::Filter(filter) => is_join_tree(&filter.input),
        LogicalPlan::SubqueryAlias(alias) => is_join_tree(&alias.input),
        LogicalPlan::Projection(projection) => {
            projection.expr.iter().all(|expr| passed_column(expr).is_some()) && is_join_tree(&projection.input)
        }
        _ => false,
    }
}

fn passed_column(expr: &Expr) -> Option<&Column> {
    if let Expr::Alias(alias) = expr { passed_column(&alias.expr) } else { expr.try_as_col() }
}

/// An expression of one input that cannot fail.
#[derive(Clone, PartialEq)]
pub(super) struct Term {
    pub input: usize,
    /// Over the input's own columns.
    pub expr: Expr,
    pub data_type: DataType,
}

impl Term {
    pub(super) fn name(&self) -> String {
        self.expr.column_refs().into_iter().sorted().join("_")
    }
}

/// Its expressions read columns under new names, which no two inputs share.
#[derive(Default)]
pub(super) struct JoinGraph<'a> {
    pub inputs: Vec<&'a LogicalPlan>,
    /// Each term that some equation has, with the number of its class.
    pub keys: Vec<(Term, usize)>,
    /// The conditions that are no such equations, from the bottom up.
    pub conditions: Vec<Expr>,
    pub outputs: Vec<Column>,
    origins: HashMap<Column, (usize, Column)>,
}

impl<'a> JoinGraph<'a> {
    pub(super) fn of(root: &'a LogicalPlan) -> Result<Self> {
        let mut graph = Self::default();
        graph.outputs = graph.flatten(root)?;
        for condition in std::mem::take(&mut graph.conditions) {
            match equated(&condition).map(|(a, op, b)| (graph.term(a), op, graph.term(b))) {
                Some((Some(a), Operator::Eq, Some(b))) if a.data_type == b.data_type => graph.equate(a, b),
                _ => graph.conditions.push(condition),
            }
        }
        Ok(graph)
    }

    /// Returns the new names of the columns of `plan`.
    fn flatten(&mut self, plan: &'a LogicalPlan) -> Result<Vec<Column>> {
        if !is_join_tree(plan) {
            self.inputs.push(plan);
            let rename = |column| {
                let name = Column::new_unqualified(format!("§joined.{}", self.origins.len()));
                self.origins.insert(name.clone(), (self.inputs.len() - 1, column));
                name
            };
            return Ok(plan.schema().columns().into_iter().map(rename).collect());
        }
        let names: Vec<_> = plan.inputs().into_iter().map(|input| self.flatten(input)).flatten_ok().try_collect()?;
        let schema: DFSchema = merge_schema(&plan.inputs());
        let conditions = match plan {
            LogicalPlan::Projection(projection) => {
                let passed = projection.expr.iter().filter_map(passed_column);
                return passed.map(|column| Ok(names[schema.index_of_column(column)?].clone())).collect();
            }
            LogicalPlan::Join(join) => conditions_of(join),
            LogicalPlan::Filter(filter) => conjuncts(filter.predicate.clone()),
            _ => vec![],
        };
        for condition in conditions {
            let renamed = |column: &Column| Some(Expr::Column(names[schema.maybe_index_of_column(column)?].clone()));
            self.conditions.push(replace_columns(condition, renamed)?);
        }
        Ok(names)
    }

    /// Whether a binary join has a key that is not among these: one that can fail, or in which NULL matches.
    pub(super) fn has_other_keys(&self) -> bool {
        self.conditions.iter().filter_map(equated).any(|(a, _, b)| {
            let (a, b) = (self.inputs_read(a), self.inputs_read(b));
            !a.is_empty() && !b.is_empty() && a.is_disjoint(&b)
        })
    }

    fn inputs_read(&self, expr: &Expr) -> BTreeSet<usize> {
        expr.column_refs().into_iter().filter_map(|column| Some(self.origins.get(column)?.0)).collect()
    }

    /// `None` unless `expr` is a term that a relation can hold.
    pub(super) fn term(&self, expr: &Expr) -> Option<Term> {
        let input = self.inputs_read(expr).into_iter().exactly_one().ok().filter(|_| !can_fail(expr))?;
        let own = |column: &Column| Some(Expr::Column(self.origins.get(column)?.1.clone()));
        let expr = replace_columns(uncanonical(expr).clone(), own).ok()?;
        let data_type = held_type(&expr.get_type(self.inputs[input].schema()).ok()?);
        (Repr::of(&data_type) != Repr::Foreign).then_some(Term { input, expr, data_type })
    }

    pub(super) fn class_of(&self, term: &Term) -> Option<usize> {
        self.keys.iter().find(|key| key.0 == *term).map(|key| key.1)
    }

    fn equate(&mut self, a: Term, b: Term) {
        let [kept, merged] = [a, b].map(|term| {
            self.class_of(&term).unwrap_or_else(|| {
                self.keys.push((term, self.keys.len()));
                self.keys.len() - 1
            })
        });
        self.keys.iter_mut().filter(|key| key.1 == merged).for_each(|key| key.1 = kept);
    }

    pub(super) fn classes_of(&self, input: usize) -> BTreeSet<usize> {
        self.keys.iter().filter(|key| key.0.input == input).map(|key| key.1).collect()
    }

    /// The classes that lie on cycles, by the reduction of Graham, Yu and Özsoyoğlu: it drops each class that only
    /// one input has, and each input whose classes another has too, for as long as it can.
    pub(super) fn cyclic_classes(&self) -> BTreeSet<usize> {
        let mut edges = (0..self.inputs.len()).map(|input| self.classes_of(input)).collect_vec();
        loop {
            let uses = edges.iter().flatten().copied().counts();
            edges.iter_mut().for_each(|edge| edge.retain(|class| uses[class] > 1));
            let is_covered = |&a: &usize| (0..edges.len()).any(|b| a != b && edges[a].is_subset(&edges[b]));
            match (0..edges.len()).find(is_covered) {
                Some(covered) => _ = edges.swap_remove(covered),
                None => return edges.into_iter().flatten().collect(),
            }
        }
    }
}
