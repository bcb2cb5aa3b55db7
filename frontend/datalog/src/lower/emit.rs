//! From goals to clauses. A subterm that is used once becomes part of its user's expression, and not a variable.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::DataType;
use itertools::Itertools;
use tenrel_plan::fixpoint::{self, Clause};
use tenrel_plan::{ColumnId, Comparison, Error, Expr, ExprId, Plan, Result};

use super::simplify::occurrences;
use crate::declare::BranchId;
use crate::dialect::Kind;
use crate::rules::{Atom, Goal, Grounding, Operator, Predicate, Role, Var, Variables, Vars};
use crate::syntax::ast::Intrinsic;
use crate::values::{Operation, Values};

/// Past this, a subterm gets a variable after all.
const MAX_DEPTH: usize = 16;

pub struct Emitter<'a> {
    pub plan: Plan,
    pub values: &'a Arc<Values>,
    pub variables: &'a Variables,
    occurrences: HashMap<Var, usize>,
    /// How many goals could bind each variable, or need it to be one.
    claims: HashMap<Var, usize>,
    /// The fields of records that may be taken apart.
    fields: Vars,
    columns: HashMap<Var, ColumnId>,
    /// With the depth of each.
    expressions: HashMap<Var, (ExprId, usize)>,
}

pub fn column_name(var: Var, variables: &Variables) -> String {
    if let Role::Named(name) = &variables[var].role { name.to_string() } else { var.to_string() }
}

pub fn emit(
    results: &[Var],
    body: &[Goal],
    variables: &Variables,
    values: &Arc<Values>,
) -> Result<(Plan, Vec<ExprId>, Vec<Clause>)> {
    let body = with_packs(body);
    let claimed = body.iter().flat_map(|goal| match goal {
        Goal::Present(_) | Goal::Absent(_) => goal.vars(),
        Goal::Value(var, _) | Goal::Apply(var, ..) => vec![*var],
        _ => vec![],
    });
    let mut emitter = Emitter {
        plan: Plan::default(),
        values,
        variables,
        occurrences: occurrences(results, &body),
        claims: claimed.counts(),
        fields: body.iter().filter(|goal| matches!(goal, Goal::Construct(..))).flat_map(Goal::vars).collect(),
        columns: HashMap::new(),
        expressions: HashMap::new(),
    };
    let order = Grounding::of(&body, &Vars::new(), variables).order;
    if order.len() < body.len() {
        return Err(Error::internal("a rule is no longer grounded"));
    }
    let mut clauses = vec![vec![]; body.len()];
    for position in order.into_iter().sorted_by_key(|&position| !matches!(body[position], Goal::Value(..))) {
        clauses[position] = emitter.goal(&body[position])?;
    }
    let results = emitter.read_all(results);
    Ok((emitter.plan, results, clauses.concat()))
}

/// A record that nothing else binds can only be built.
fn with_packs(body: &[Goal]) -> Vec<Goal> {
    let binds = |goal: &Goal| match goal {
        Goal::Present(_) | Goal::Construct(..) => goal.vars(),
        Goal::Value(var, _) | Goal::Apply(var, ..) => vec![*var],
        _ => vec![],
    };
    let (mut binders, mut body) = (body.iter().flat_map(binds).counts(), body.to_vec());
    for goal in body.iter_mut().rev() {
        if let Goal::Construct(var, branch, fields) = goal
            && binders[var] == 1
        {
            fields.iter().for_each(|field| *binders.entry(*field).or_default() -= 1);
            *goal = Goal::Apply(*var, Operator::Pack(*branch), std::mem::take(fields));
        }
    }
    body
}

impl Emitter<'_> {
    pub fn stored_type(&self, var: Var) -> DataType {
        self.values.dialect.stored_type(self.variables[var].kind)
    }

    fn column(&mut self, var: Var) -> ColumnId {
        let data_type = self.stored_type(var);
        *self.columns.entry(var).or_insert_with(|| self.plan.column(column_name(var, self.variables), data_type))
    }

    pub fn read(&mut self, var: Var) -> ExprId {
        if let Some(&(expr, _)) = self.expressions.get(&var) {
            return expr;
        }
        let column = self.column(var);
        self.plan.read(column)
    }

    pub fn read_all(&mut self, vars: &[Var]) -> Vec<ExprId> {
        vars.iter().map(|&var| self.read(var)).collect()
    }

    pub fn kinds(&self, vars: &[Var]) -> Vec<Kind> {
        vars.iter().map(|&var| self.variables[var].kind).collect()
    }

    /// Binds a variable to a value, or tests it.
    fn assign(&mut self, var: Var, value: ExprId) -> Result<Clause> {
        Ok(match self.expressions.get(&var) {
            Some(&(own, _)) => Clause::Test(self.compare(Comparison::Equal, value, own)?),
            None => Clause::Equal(self.column(var), value),
        })
    }

    fn atom(&mut self, atom: &Atom) -> fixpoint::Atom {
        let arguments = atom.arguments.iter().map(|&var| (self.occurrences[&var] > 1).then(|| self.column(var)));
        fixpoint::Atom { relation: atom.relation, arguments: arguments.collect() }
    }

    fn goal(&mut self, goal: &Goal) -> Result<Vec<Clause>> {
        Ok(vec![match goal {
            Goal::Present(atom) => Clause::Present(self.atom(atom)),
            Goal::Absent(atom) => Clause::Absent(self.atom(atom)),
            Goal::Compare(comparison, a, b, _) => {
                let (left, right) = (self.read(*a), self.read(*b));
                Clause::Test(self.ordered(*comparison, left, right, self.variables[*a].kind)?)
            }
            Goal::Test(predicate, operands, _) => Clause::Test(self.predicate(*predicate, operands)?),
            Goal::Value(var, word) => {
                let value = self.literal(*word, self.variables[*var].kind)?;
                if self.claims[var] == 1 {
                    self.expressions.insert(*var, (value, 0));
                    return Ok(vec![]);
                }
                self.assign(*var, value)?
            }
            Goal::Apply(var, Operator::Intrinsic(Intrinsic::Range), operands) => {
                let (series, value) = self.range(operands)?;
                return Ok(vec![series, self.assign(*var, value)?]);
            }
            Goal::Apply(var, operator, operands) => {
                let value = self.apply(*var, operator, operands)?;
                let depths =
                    operands.iter().filter_map(|operand| self.expressions.get(operand)).map(|&(_, depth)| depth);
                let depth = 1 + depths.max().unwrap_or(0);
                let is_used_once = self.claims[var] == 1 && self.occurrences[var] == 2 && !self.fields.contains(var);
                // A call may give NULL, and a counter must count once.
                let stands_alone = matches!(operator, Operator::Call(_) | Operator::Intrinsic(Intrinsic::Counter));
                if is_used_once && !stands_alone && depth <= MAX_DEPTH {
                    self.expressions.insert(*var, (value, depth));
                    return Ok(vec![]);
                }
                self.assign(*var, value)?
            }
            Goal::Construct(var, branch, fields) => self.construct(*var, *branch, fields)?,
            Goal::Constant(..) | Goal::Aggregate(_) => return Err(Error::internal("a goal has not been lowered")),
        }])
    }

    fn predicate(&mut self, predicate: Predicate, operands: &[Var]) -> Result<ExprId> {
        let values = self.read_all(operands);
        let operation = match predicate {
            Predicate::Match(holds) => Operation::Match(holds),
            Predicate::Contains(holds) => Operation::Contains(holds),
            Predicate::Differ => {
                let (left, right) = values.split_at(values.len() / 2);
                let equal = left.iter().zip(right).map(|(&a, &b)| self.compare(Comparison::Equal, a, b));
                let equal = equal.collect::<Result<Vec<_>>>()?;
                let all = self.plan.conjunction(&equal)?;
                return self.plan.condition(Expr::Not(all));
            }
        };
        self.library(operation, values, DataType::Boolean)
    }

    fn construct(&mut self, var: Var, branch: Option<BranchId>, fields: &[Var]) -> Result<Clause> {
        let record = self.read(var);
        let is_shaped = self.library(Operation::IsShaped(branch, fields.len()), vec![record], DataType::Boolean)?;
        let mut unpack = vec![Clause::Test(is_shaped)];
        let used = fields.iter().enumerate().filter(|(_, field)| self.occurrences[field] > 1).collect_vec();
        for &(position, &field) in &used {
            let value = self.library(Operation::Field(position), vec![record], self.stored_type(field))?;
            unpack.push(self.assign(field, value)?);
        }
        let mut ways = vec![unpack];
        if used.len() == fields.len() {
            let packed = self.apply(var, &Operator::Pack(branch), fields)?;
            ways.push(vec![self.assign(var, packed)?]);
        }
        Ok(Clause::Either(ways))
    }
}
