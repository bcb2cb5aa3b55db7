//! Operators as expressions of the plan. What works on numbers compiles inline, and the rest is a library call.

use arrow::datatypes::DataType;
use tenrel_plan::fixpoint::Clause;
use tenrel_plan::{Arithmetic, Builtin, Comparison, Error, Expr, ExprId, Literal, Result, Wrapping};

use super::emit::Emitter;
use crate::Dialect;
use crate::dialect::Kind;
use crate::rules::{Operator, Var};
use crate::syntax::ast::Intrinsic;
use crate::values::{Operation, Word};

impl Emitter<'_> {
    pub fn literal(&mut self, word: Word, kind: Kind) -> Result<ExprId> {
        let literal = match kind {
            Kind::Float | Kind::WideFloat => Literal::Float(word),
            Kind::Unsigned => Literal::Int(word.into()),
            _ => Literal::Int((word as i64).into()),
        };
        self.plan.literal(literal, self.values.dialect.stored_type(kind))
    }

    /// A small integer in a numeric kind. Among the unsigned, -1 is the largest.
    fn small(&mut self, value: i8, kind: Kind) -> Result<ExprId> {
        let word = match kind {
            Kind::Float | Kind::WideFloat => f64::from(value).to_bits(),
            Kind::Unsigned => value as u64 & u64::MAX >> (64 - self.values.dialect.bits()),
            _ => value as u64,
        };
        self.literal(word, kind)
    }

    pub fn library(&mut self, operation: Operation, operands: Vec<ExprId>, result: DataType) -> Result<ExprId> {
        let function = self.plan.library(self.values.function(operation, result.clone()));
        self.plan.expr(Expr::Library(function, operands), result)
    }

    pub fn compare(&mut self, comparison: Comparison, a: ExprId, b: ExprId) -> Result<ExprId> {
        self.plan.condition(Expr::Compare(comparison, a, b))
    }

    /// Symbols are in the order of their text.
    pub fn ordered(&mut self, comparison: Comparison, a: ExprId, b: ExprId, kind: Kind) -> Result<ExprId> {
        if kind != Kind::Symbol || matches!(comparison, Comparison::Equal | Comparison::NotEqual) {
            return self.compare(comparison, a, b);
        }
        self.library(Operation::CompareSymbols(comparison), vec![a, b], DataType::Boolean)
    }

    fn choose(&mut self, condition: ExprId, then: ExprId, otherwise: ExprId) -> Result<ExprId> {
        let data_type = self.plan.type_of(then).clone();
        self.plan.expr(Expr::Case { branches: vec![(condition, then)], otherwise }, data_type)
    }

    fn same_type(&mut self, like: ExprId, expr: Expr) -> Result<ExprId> {
        self.plan.expr(expr, self.plan.type_of(like).clone())
    }

    fn wrapping(&mut self, op: Wrapping, a: ExprId, b: ExprId) -> Result<ExprId> {
        self.same_type(a, Expr::Builtin(Builtin::Wrapping(op), vec![a, b]))
    }

    /// Keeps the low bits of an integer.
    fn truncate(&mut self, value: ExprId, to: Kind) -> Result<ExprId> {
        match self.values.dialect.stored_type(to) {
            same if same == *self.plan.type_of(value) => Ok(value),
            to => self.plan.expr(Expr::Builtin(Builtin::Wrapping(Wrapping::Convert), vec![value]), to),
        }
    }

    fn arithmetic(&mut self, op: Arithmetic, a: ExprId, b: ExprId, wraps: bool) -> Result<ExprId> {
        match op {
            Arithmetic::Add if wraps => self.wrapping(Wrapping::Add, a, b),
            Arithmetic::Subtract if wraps => self.wrapping(Wrapping::Subtract, a, b),
            Arithmetic::Multiply if wraps => self.wrapping(Wrapping::Multiply, a, b),
            _ => self.same_type(a, Expr::Arithmetic(op, a, b)),
        }
    }

    fn convert(&mut self, value: ExprId, from: Kind, to: Kind) -> Result<ExprId> {
        let (dialect, data_type) = (self.values.dialect, self.values.dialect.stored_type(to));
        match (from, to) {
            _ if from == to => Ok(value),
            (Kind::Symbol, _) => self.library(Operation::Parse(to), vec![value], data_type),
            (_, Kind::Symbol) => self.library(Operation::Format(from), vec![value], data_type),
            (Kind::WideFloat, Kind::Float) if dialect == Dialect::Souffle => {
                self.library(Operation::Round, vec![value], data_type)
            }
            _ if to.is_float() || dialect == Dialect::Sql => self.plan.cast(value, data_type),
            _ if from.is_float() => self.library(Operation::Truncate(to), vec![value], data_type),
            _ => self.truncate(value, to),
        }
    }

    /// The same bits as another kind.
    fn reinterpret(&mut self, value: ExprId, from: Kind, to: Kind) -> Result<ExprId> {
        if from.is_float() == to.is_float() {
            return self.truncate(value, to);
        }
        self.library(Operation::Reinterpret(to), vec![value], self.values.dialect.stored_type(to))
    }

    pub fn apply(&mut self, var: Var, operator: &Operator, operands: &[Var]) -> Result<ExprId> {
        let (to, kinds, values) = (self.variables[var].kind, self.kinds(operands), self.read_all(operands));
        match operator {
            Operator::Intrinsic(intrinsic) => {
                self.intrinsic(*intrinsic, values, kinds.first().copied().unwrap_or(to), to)
            }
            Operator::Cast(_) => self.reinterpret(values[0], kinds[0], to),
            Operator::Convert => self.convert(values[0], kinds[0], to),
            Operator::Pack(branch) => self.library(Operation::Pack(*branch, kinds), values, DataType::Int32),
            Operator::Call(callee) => self.call(callee, values, &kinds),
        }
    }

    fn intrinsic(&mut self, intrinsic: Intrinsic, operands: Vec<ExprId>, from: Kind, kind: Kind) -> Result<ExprId> {
        use Intrinsic::*;
        let data_type = self.values.dialect.stored_type(kind);
        let wraps = self.values.dialect == Dialect::Souffle && !kind.is_float();
        match (intrinsic, &operands[..]) {
            (Concatenate | Add, _) if kind == Kind::Symbol => self.library(Operation::Concatenate, operands, data_type),
            (Min | Max, _) if kind == Kind::Symbol => {
                self.library(Operation::PickSymbol(intrinsic == Max), operands, data_type)
            }
            (Add, &[a, b]) => self.arithmetic(Arithmetic::Add, a, b, wraps),
            (Subtract, &[a, b]) => self.arithmetic(Arithmetic::Subtract, a, b, wraps),
            (Multiply, &[a, b]) => self.arithmetic(Arithmetic::Multiply, a, b, wraps),
            (Divide, &[a, b]) => self.arithmetic(Arithmetic::Divide, a, b, wraps),
            (Remainder, &[a, b]) => self.arithmetic(Arithmetic::Remainder, a, b, wraps),
            (Negate, &[a]) if wraps => self.small(0, kind).and_then(|zero| self.wrapping(Wrapping::Subtract, zero, a)),
            (Negate, &[a]) => self.same_type(a, Expr::Builtin(Builtin::Negate, operands)),
            (BitAnd, &[a, b]) => self.wrapping(Wrapping::And, a, b),
            (BitOr, &[a, b]) => self.wrapping(Wrapping::Or, a, b),
            (BitXor, &[a, b]) => self.wrapping(Wrapping::Xor, a, b),
            (BitNot, &[a]) => self.small(-1, kind).and_then(|ones| self.wrapping(Wrapping::Xor, a, ones)),
            (ShiftLeft, &[a, b]) => self.wrapping(Wrapping::ShiftLeft, a, b),
            (ShiftRight, &[a, b]) => self.wrapping(Wrapping::ShiftRight, a, b),
            (ShiftRightUnsigned, &[a, b]) => {
                let (a, b) = (self.truncate(a, Kind::Unsigned)?, self.truncate(b, Kind::Unsigned)?);
                self.wrapping(Wrapping::ShiftRight, a, b).and_then(|shifted| self.truncate(shifted, kind))
            }
            (And | Or | Xor | Not, _) => self.logical(intrinsic, &operands, kind),
            (Min | Max, _) => {
                self.extreme(if intrinsic == Min { Comparison::Less } else { Comparison::Greater }, &operands)
            }
            (Power, _) => self.library(Operation::Power(kind), operands, data_type),
            (Length, _) => self.library(Operation::Length, operands, data_type),
            (Substring, _) => self.library(Operation::Substring, operands, data_type),
            (Counter, _) => self.library(Operation::Counter, operands, data_type),
            (Ordinal, &[a]) => self.reinterpret(a, from, kind),
            (ToNumber | ToUnsigned | ToFloat | ToString, &[a]) => self.convert(a, from, kind),
            _ => Err(Error::internal(format!("{intrinsic:?} has no expression"))),
        }
    }

    fn logical(&mut self, intrinsic: Intrinsic, operands: &[ExprId], kind: Kind) -> Result<ExprId> {
        let (zero, one) = (self.small(0, kind)?, self.small(1, kind)?);
        let first = self.compare(Comparison::NotEqual, operands[0], zero)?;
        let last = self.compare(Comparison::NotEqual, operands[operands.len() - 1], zero)?;
        let condition = self.plan.condition(match intrinsic {
            Intrinsic::And => Expr::And(first, last),
            Intrinsic::Or => Expr::Or(first, last),
            Intrinsic::Xor => Expr::Compare(Comparison::NotEqual, first, last),
            _ => Expr::Not(first),
        })?;
        self.choose(condition, one, zero)
    }

    /// As a balanced tree, however many operands there are.
    fn extreme(&mut self, better: Comparison, operands: &[ExprId]) -> Result<ExprId> {
        let (left @ [_, ..], right) = operands.split_at(operands.len() / 2) else { return Ok(operands[0]) };
        let (left, right) = (self.extreme(better, left)?, self.extreme(better, right)?);
        let is_better = self.compare(better, right, left)?;
        self.choose(is_better, right, left)
    }

    /// The series of positions, and the value at a position.
    pub fn range(&mut self, operands: &[Var]) -> Result<(Clause, ExprId)> {
        let (kind, values) = (self.variables[operands[0]].kind, self.read_all(operands));
        let step = match values[..] {
            [_, _, step] => step,
            _ => {
                let ascends = self.compare(Comparison::LessOrEqual, values[0], values[1])?;
                let (up, down) = (self.small(1, kind)?, self.small(-1, kind)?);
                self.choose(ascends, up, down)?
            }
        };
        let count = self.library(Operation::RangeLength(kind), values.clone(), DataType::Int64)?;
        let variable = self.plan.column("position", DataType::Int64);
        let position = self.plan.read(variable);
        let position = match kind {
            Kind::Float => self.plan.cast(position, self.values.dialect.stored_type(kind))?,
            _ => self.truncate(position, kind)?,
        };
        let offset = self.arithmetic(Arithmetic::Multiply, position, step, !kind.is_float())?;
        Ok((Clause::Series { variable, count }, self.arithmetic(Arithmetic::Add, values[0], offset, !kind.is_float())?))
    }
}
