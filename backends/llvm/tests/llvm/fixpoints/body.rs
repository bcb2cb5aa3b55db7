//! The body of a random rule. Its expressions have few values, so that recursion ends, and raise no error.

use std::sync::Arc;

use arrow::datatypes::DataType;
use fastrand::Rng;
use itertools::Itertools;
use tenrel_plan::fixpoint::{Action, Atom, Clause, RelationId, Rule};
use tenrel_plan::*;

use super::Program;
use super::functions::Function;
use super::values::{Domain, one_in, pick};

/// More variables and wildcards that range freely would take naive evaluation too long.
const MOST_FREE: usize = 4;
pub const INEQUALITIES: [Comparison; 5] =
    [Comparison::Less, Comparison::LessOrEqual, Comparison::Greater, Comparison::GreaterOrEqual, Comparison::NotEqual];

pub struct Body<'a> {
    pub rng: &'a mut Rng,
    pub plan: Plan,
    pub clauses: Vec<Clause>,
    pub variables: Vec<ColumnId>,
    /// The variables of series, which nothing else may bind.
    counters: Vec<ColumnId>,
    free: usize,
    domain: Domain,
}

impl<'a> Body<'a> {
    pub fn new(rng: &'a mut Rng, domain: Domain) -> Self {
        Self { rng, plan: Plan::default(), clauses: vec![], variables: vec![], counters: vec![], free: 0, domain }
    }

    pub fn fresh(&mut self, data_type: &DataType) -> ColumnId {
        self.variables.push(self.plan.column(format!("v{}", self.variables.len()), data_type.clone()));
        self.variables[self.variables.len() - 1]
    }

    /// An atom with a new variable for each column.
    pub fn scan(&mut self, program: &Program, relation: RelationId) -> Vec<ColumnId> {
        let variables = program.types(relation).iter().map(|ty| self.fresh(ty)).collect_vec();
        self.free += variables.len();
        self.clauses.push(Clause::Present(Atom { relation, arguments: variables.iter().copied().map(Some).collect() }));
        variables
    }

    fn known(&mut self, data_type: &DataType, to_bind: bool) -> Option<ColumnId> {
        let fits = |v: &ColumnId| self.plan[*v].data_type == *data_type && !(to_bind && self.counters.contains(v));
        self.rng.choice(self.variables.iter().copied().filter(fits).collect_vec())
    }

    fn define(&mut self, value: ExprId) -> ColumnId {
        let variable = self.fresh(&self.plan.type_of(value).clone());
        self.clauses.push(Clause::Equal(variable, value));
        variable
    }

    fn constant(&mut self, data_type: &DataType) -> ExprId {
        self.plan.literal(self.domain.random(self.rng, data_type), data_type.clone()).unwrap()
    }

    pub fn number(&mut self, value: i128, data_type: &DataType) -> ExprId {
        self.plan.literal(Literal::Int(value), data_type.clone()).unwrap()
    }

    /// Mostly a variable.
    pub fn term(&mut self, data_type: &DataType) -> ExprId {
        match self.known(data_type, false).filter(|_| !one_in(self.rng, 8)) {
            Some(variable) => self.plan.read(variable),
            None => self.constant(data_type),
        }
    }

    pub fn wrapping(&mut self, op: Wrapping, a: ExprId, b: ExprId) -> ExprId {
        self.plan.expr(Expr::Builtin(Builtin::Wrapping(op), vec![a, b]), self.plan.type_of(a).clone()).unwrap()
    }

    pub fn last_bits(&mut self, value: ExprId) -> ExprId {
        let mask = self.number(3, &self.plan.type_of(value).clone());
        self.wrapping(Wrapping::And, value, mask)
    }

    pub fn compare(&mut self, op: Comparison, a: ExprId, b: ExprId) -> ExprId {
        self.plan.condition(Expr::Compare(op, a, b)).unwrap()
    }

    fn some_type(&mut self) -> DataType {
        self.rng.choice(&self.variables).map_or(DataType::Int64, |&variable| self.plan[variable].data_type.clone())
    }

    fn condition(&mut self) -> ExprId {
        let data_type = self.some_type();
        let (a, mut b) = (self.term(&data_type), self.term(&data_type));
        if a == b {
            b = self.constant(&data_type);
        }
        let condition = match self.rng.usize(..12) {
            0 => Expr::Or(self.condition(), self.condition()),
            1 => Expr::Not(self.condition()),
            2 => Expr::Compare(pick(self.rng, &[Comparison::Equal, Comparison::NotDistinct]), a, b),
            _ => Expr::Compare(pick(self.rng, &INEQUALITIES), a, b),
        };
        self.plan.condition(condition).unwrap()
    }

    fn call(&mut self, function: Function, argument: ExprId) -> ExprId {
        let call = Expr::Library(self.plan.library(Arc::new(function)), vec![argument]);
        self.plan.expr(call, DataType::Int64).unwrap()
    }

    pub fn computed(&mut self, data_type: &DataType) -> ExprId {
        use Wrapping::*;
        let (a, b) = (self.term(data_type), self.term(data_type));
        match self.rng.usize(..4) {
            0 if *data_type == DataType::Int64 => self.call(Function::Bits, a),
            0..3 if data_type.is_integer() && data_type.primitive_width() >= Some(4) => {
                let op = pick(self.rng, &[Add, Add, Subtract, Multiply, Or, Xor, ShiftLeft, ShiftRight]);
                let value = self.wrapping(op, a, b);
                self.last_bits(value)
            }
            _ => {
                let case = Expr::Case { branches: vec![(self.condition(), a)], otherwise: b };
                self.plan.expr(case, data_type.clone()).unwrap()
            }
        }
    }

    pub fn present(&mut self, program: &Program, relation: RelationId) {
        let mut argument = |data_type: &DataType| {
            let (known, is_full) = (self.known(data_type, true), self.free >= MOST_FREE);
            match self.rng.usize(..12) {
                case if known.is_some() && (case < 5 || is_full) => known,
                case if case == 5 || is_full => {
                    let constant = self.constant(data_type);
                    Some(self.define(constant))
                }
                case => {
                    self.free += 1;
                    (case != 6).then(|| self.fresh(data_type))
                }
            }
        };
        let arguments = program.types(relation).iter().map(&mut argument).collect();
        self.clauses.push(Clause::Present(Atom { relation, arguments }));
    }

    pub fn absent(&mut self, program: &Program, relation: RelationId) {
        let types = program.types(relation);
        let arguments = types.iter().map(|ty| self.known(ty, false).filter(|_| !one_in(self.rng, 6))).collect();
        self.clauses.push(Clause::Absent(Atom { relation, arguments }));
    }

    /// A clause that is no atom.
    pub fn constraint(&mut self) {
        let (data_type, long) = (self.some_type(), &DataType::Int64);
        match (self.rng.usize(..9), self.known(long, true)) {
            (0 | 1, _) => {
                let value = self.computed(&data_type);
                match self.known(&data_type, true).filter(|_| one_in(self.rng, 3)) {
                    Some(variable) => self.clauses.push(Clause::Equal(variable, value)),
                    None => _ = self.define(value),
                }
            }
            (2, _) => {
                let count = self.term(long);
                let (count, variable) = (self.last_bits(count), self.fresh(long));
                self.counters.push(variable);
                self.clauses.push(Clause::Series { variable, count });
            }
            (3, Some(variable)) => self.either(variable),
            (4, Some(variable)) => self.guarded(variable),
            _ => {
                let condition = self.condition();
                self.clauses.push(Clause::Test(condition));
            }
        }
    }

    /// `b = a ^ 1` where `a != 2`, both ways round.
    fn either(&mut self, a: ColumnId) {
        let long = &DataType::Int64;
        let (b, one) = (self.fresh(long), self.number(1, long));
        let ways = [(a, b, 2), (b, a, 3)].map(|(from, to, excluded)| {
            let (from, excluded) = (self.plan.read(from), self.number(excluded, long));
            let test = self.compare(Comparison::NotEqual, from, excluded);
            vec![Clause::Test(test), Clause::Equal(to, self.wrapping(Wrapping::Xor, from, one))]
        });
        self.clauses.push(Clause::Either(ways.into()));
    }

    /// A risky clause, and the test that keeps it from failing.
    fn guarded(&mut self, variable: ColumnId) {
        let long = &DataType::Int64;
        let (divisor, zero) = (self.plan.read(variable), self.number(0, long));
        let value = if self.rng.bool() {
            self.call(Function::BitsOfNonzero, divisor)
        } else {
            let remainder = Expr::Arithmetic(Arithmetic::Remainder, self.term(long), divisor);
            let remainder = self.plan.expr(remainder, DataType::Int64).unwrap();
            self.last_bits(remainder)
        };
        self.define(value);
        let guard = self.compare(Comparison::NotEqual, divisor, zero);
        self.clauses.push(Clause::Test(guard));
    }

    /// Shuffles the clauses, but for the domain of an aggregate.
    pub fn finish(mut self, program: &mut Program, action: Action, head: RelationId, values: Vec<ExprId>) {
        let has_domain = matches!(action, Action::Aggregate(_)) && values.len() > 1;
        self.rng.shuffle(&mut self.clauses[usize::from(has_domain)..]);
        let name = format!("rule {}", program.fixpoint.rules.len());
        program.fixpoint.rules.push(Rule {
            name,
            span: None,
            plan: self.plan,
            head,
            values,
            body: self.clauses,
            action,
        });
    }
}
