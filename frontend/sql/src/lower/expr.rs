//! Scalar expressions. What the compiler has no operation for, or not at these types, becomes a library call.

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::expr::{InList, ScalarFunction};
use datafusion::logical_expr::{Between, BinaryExpr, Case, Expr as Sql, Like, Operator};
use tenrel_plan::{Builtin, Comparison, DatePart, Error, ErrorKind, Expr, ExprId, Literal, Result};

use super::{Scope, Value};
use crate::model::Model;
use crate::semantics::{Chain, Convert, Step, as_call, uncanonical};
use crate::translate;

/// A longer list is looked up in DataFusion's hash set.
const MAX_INLINE_LIST: usize = 16;

fn no_operation<T>() -> Result<T> {
    Err(Error::unsupported("no such operation"))
}

fn literal(value: &ScalarValue) -> Option<Literal> {
    use ScalarValue::*;
    Some(match *value {
        _ if value.is_null() => Literal::Null,
        Boolean(Some(value)) => Literal::Bool(value),
        Int8(Some(value)) => Literal::Int(value.into()),
        Int16(Some(value)) => Literal::Int(value.into()),
        Int32(Some(value)) | Date32(Some(value)) | Time32Second(Some(value)) | Time32Millisecond(Some(value)) => {
            Literal::Int(value.into())
        }
        Int64(Some(value))
        | Date64(Some(value))
        | Time64Microsecond(Some(value))
        | Time64Nanosecond(Some(value))
        | TimestampSecond(Some(value), _)
        | TimestampMillisecond(Some(value), _)
        | TimestampMicrosecond(Some(value), _)
        | TimestampNanosecond(Some(value), _) => Literal::Int(value.into()),
        UInt8(Some(value)) => Literal::Int(value.into()),
        UInt16(Some(value)) => Literal::Int(value.into()),
        UInt32(Some(value)) => Literal::Int(value.into()),
        UInt64(Some(value)) => Literal::Int(value.into()),
        Decimal128(Some(value), ..) => Literal::Int(value),
        Float32(Some(value)) => Literal::float(value.into()),
        Float64(Some(value)) => Literal::float(value),
        _ => Literal::String(value.try_as_str()??.into()),
    })
}

fn string_literal(expr: &Sql) -> Option<&str> {
    expr.as_literal()?.try_as_str()?
}

impl Scope<'_> {
    pub(super) fn value(&mut self, expr: &Sql) -> Result<Value> {
        if let Some(value) = self.done.get(&std::ptr::from_ref(expr)) {
            return Ok(value.clone());
        }
        let value = match expr {
            Sql::Alias(alias) => self.value(&alias.expr)?,
            Sql::Column(column) => self.values[self.schema.index_of_column(column).map_err(|e| translate(&e))?].clone(),
            Sql::GroupingSet(_) => return Err(Error::unsupported("ROLLUP, CUBE or GROUPING SETS")),
            _ if let Some((model, args)) = as_call::<Model>(expr) => self.model(model, args)?,
            _ => Value::Scalar(match self.operation(expr) {
                Err(error) if error.kind == ErrorKind::Unsupported => self.library(expr)?,
                other => other?,
            }),
        };
        self.done.insert(expr, value.clone());
        Ok(value)
    }

    pub(super) fn scalar(&mut self, expr: &Sql) -> Result<ExprId> {
        let value = self.value(expr)?;
        self.whole(value)
    }

    pub(super) fn scalars<'e>(&mut self, exprs: impl IntoIterator<Item = &'e Sql>) -> Result<Vec<ExprId>> {
        exprs.into_iter().map(|expr| self.scalar(expr)).collect()
    }

    /// The operand of a comparison.
    pub(super) fn compared(&mut self, expr: &Sql) -> Result<ExprId> {
        let value = self.scalar(uncanonical(expr))?;
        // As a common subexpression, it was lowered before its use was known.
        Ok(match &self.plan[value] {
            Expr::Library(function, operands) if self.plan[*function].name() == "canonical" => operands[0],
            _ => value,
        })
    }

    fn model(&mut self, model: &Model, args: &[Sql]) -> Result<Value> {
        let args = self.scalars(args)?;
        let types: Vec<_> = args.iter().map(|&arg| self.plan.type_of(arg).clone()).collect();
        let outputs = self.plan.apply(&model.function, model.deal(&args, &types)?)?;
        Ok(if let [output] = outputs[..] { Value::Scalar(output) } else { Value::Outputs(model.fields(), outputs) })
    }

    fn operation(&mut self, expr: &Sql) -> Result<ExprId> {
        match expr {
            Sql::Literal(value, _) => {
                self.plan.literal(literal(value).map_or_else(no_operation, Ok)?, value.data_type())
            }
            Sql::BinaryExpr(binary) => self.binary(binary),
            Sql::Not(operand) => {
                let operand = self.scalar(operand)?;
                self.not_if(true, operand)
            }
            Sql::IsNull(operand) | Sql::IsUnknown(operand) => self.is_null(operand, false),
            Sql::IsNotNull(operand) | Sql::IsNotUnknown(operand) => self.is_null(operand, true),
            Sql::IsTrue(operand) => self.is(operand, true, false),
            Sql::IsFalse(operand) => self.is(operand, false, false),
            Sql::IsNotTrue(operand) => self.is(operand, true, true),
            Sql::IsNotFalse(operand) => self.is(operand, false, true),
            Sql::Negative(operand) => self.same_typed(Builtin::Negate, operand),
            Sql::Between(between) => self.between(between),
            Sql::InList(test) if (1..=MAX_INLINE_LIST).contains(&test.list.len()) => self.in_list(test),
            Sql::Case(case) => self.case(case),
            Sql::Like(like) => self.like(like),
            Sql::Cast(cast) => self.cast(&cast.expr, cast.field.data_type()),
            _ if let Some((convert, args)) = as_call::<Convert>(expr) => self.cast(&args[0], &convert.to),
            _ if let Some((chain, args)) = as_call::<Chain>(expr) => self.arithmetic(chain, args),
            Sql::ScalarFunction(call) => self.function(expr, call),
            _ => no_operation(),
        }
    }

    fn cast(&mut self, operand: &Sql, to: &DataType) -> Result<ExprId> {
        let operand = self.scalar(operand)?;
        self.plan.cast(operand, to.clone())
    }

    fn arithmetic(&mut self, chain: &Chain, args: &[Sql]) -> Result<ExprId> {
        let args = self.scalars(args)?;
        chain.ops.iter().zip(&args[1..]).try_fold(args[0], |left, (&op, &right)| {
            let Some(step) = Step::of(op, self.plan.type_of(left), self.plan.type_of(right)) else {
                return no_operation();
            };
            let (left, right) = (self.plan.cast(left, step.left)?, self.plan.cast(right, step.right)?);
            self.plan.expr(Expr::Arithmetic(op, left, right), step.result)
        })
    }

    fn binary(&mut self, BinaryExpr { left, op, right }: &BinaryExpr) -> Result<ExprId> {
        let comparison = match op {
            Operator::And | Operator::Or => {
                let terms = datafusion::logical_expr::utils::split_binary(left, *op);
                let terms = self.scalars(terms.into_iter().chain([&**right]))?;
                return self.balanced(if *op == Operator::And { Expr::And } else { Expr::Or }, &terms);
            }
            Operator::Eq => Comparison::Equal,
            Operator::NotEq => Comparison::NotEqual,
            Operator::Lt => Comparison::Less,
            Operator::LtEq => Comparison::LessOrEqual,
            Operator::Gt => Comparison::Greater,
            Operator::GtEq => Comparison::GreaterOrEqual,
            Operator::IsDistinctFrom | Operator::IsNotDistinctFrom => Comparison::NotDistinct,
            _ => return no_operation(),
        };
        let left = self.compared(left)?;
        let holds = self.compare(comparison, left, right)?;
        self.not_if(*op == Operator::IsDistinctFrom, holds)
    }

    fn compare(&mut self, comparison: Comparison, left: ExprId, right: &Sql) -> Result<ExprId> {
        let right = self.compared(right)?;
        self.plan.condition(Expr::Compare(comparison, left, right))
    }

    /// Joins one term or more, in their order, into a tree of logarithmic depth.
    pub(super) fn balanced(&mut self, join: fn(ExprId, ExprId) -> Expr, terms: &[ExprId]) -> Result<ExprId> {
        if let [term] = terms {
            return Ok(*term);
        }
        let (left, right) = terms.split_at(terms.len().div_ceil(2));
        let joined = join(self.balanced(join, left)?, self.balanced(join, right)?);
        self.plan.condition(joined)
    }

    fn not_if(&mut self, negated: bool, condition: ExprId) -> Result<ExprId> {
        if negated { self.plan.condition(Expr::Not(condition)) } else { Ok(condition) }
    }

    fn is_null(&mut self, operand: &Sql, negated: bool) -> Result<ExprId> {
        let operand = self.compared(operand)?;
        let is_null = self.plan.condition(Expr::IsNull(operand))?;
        self.not_if(negated, is_null)
    }

    fn is(&mut self, operand: &Sql, truth: bool, negated: bool) -> Result<ExprId> {
        let truth = self.plan.literal(Literal::Bool(truth), DataType::Boolean)?;
        let holds = self.compare(Comparison::NotDistinct, truth, operand)?;
        self.not_if(negated, holds)
    }

    fn between(&mut self, Between { expr, negated, low, high }: &Between) -> Result<ExprId> {
        let value = self.compared(expr)?;
        let from_low = self.compare(Comparison::GreaterOrEqual, value, low)?;
        let to_high = self.compare(Comparison::LessOrEqual, value, high)?;
        let within = self.plan.condition(Expr::And(from_low, to_high))?;
        self.not_if(*negated, within)
    }

    fn in_list(&mut self, InList { expr, list, negated }: &InList) -> Result<ExprId> {
        let value = self.compared(expr)?;
        let tests = list.iter().map(|item| self.compare(Comparison::Equal, value, item)).collect::<Result<Vec<_>>>()?;
        let found = self.balanced(Expr::Or, &tests)?;
        self.not_if(*negated, found)
    }

    fn case(&mut self, case: &Case) -> Result<ExprId> {
        let operand = case.expr.as_deref().filter(|operand| operand.as_literal() != Some(&true.into()));
        let operand = operand.map(|operand| self.compared(operand)).transpose()?;
        let mut branches = vec![];
        for (when, then) in &case.when_then_expr {
            let condition = match operand {
                Some(operand) => self.compare(Comparison::Equal, operand, when)?,
                None => self.scalar(when)?,
            };
            branches.push((condition, self.scalar(then)?));
        }
        let Some(&(_, first)) = branches.first() else { return no_operation() };
        let data_type = self.plan.type_of(first).clone();
        let otherwise = match &case.else_expr {
            Some(otherwise) => self.scalar(otherwise)?,
            None => self.plan.literal(Literal::Null, data_type.clone())?,
        };
        self.plan.expr(Expr::Case { branches, otherwise }, data_type)
    }

    fn like(&mut self, like: &Like) -> Result<ExprId> {
        let is_plain = !like.case_insensitive && matches!(like.escape_char, None | Some('\\'));
        if !is_plain || string_literal(&like.pattern).is_none_or(|pattern| pattern.ends_with('\\')) {
            return no_operation();
        }
        let operands = self.scalars([&*like.expr, &*like.pattern])?;
        let matches = self.plan.condition(Expr::Builtin(Builtin::Like, operands))?;
        self.not_if(like.negated, matches)
    }

    fn same_typed(&mut self, builtin: Builtin, operand: &Sql) -> Result<ExprId> {
        let operand = self.scalar(operand)?;
        self.plan.expr(Expr::Builtin(builtin, vec![operand]), self.plan.type_of(operand).clone())
    }

    fn function(&mut self, expr: &Sql, call: &ScalarFunction) -> Result<ExprId> {
        let operation = match (call.name(), &call.args[..]) {
            ("abs", [operand]) => return self.same_typed(Builtin::Abs, operand),
            ("get_field", [operand, name]) => {
                let Value::Outputs(fields, outputs) = self.value(operand)? else { return no_operation() };
                let found = string_literal(name).and_then(|name| fields.find(name));
                return found.map_or_else(no_operation, |(index, _)| Ok(outputs[index]));
            }
            ("nullif", [value, unwanted]) => {
                let otherwise = self.compared(value)?;
                let null = self.plan.literal(Literal::Null, self.plan.type_of(otherwise).clone())?;
                Expr::Case { branches: vec![(self.compare(Comparison::Equal, otherwise, unwanted)?, null)], otherwise }
            }
            ("array_element", [list, Sql::Literal(ScalarValue::Int64(Some(position)), _)]) if *position != 0 => {
                Expr::Item(self.scalar(list)?, *position)
            }
            ("substr", args) => Expr::Builtin(Builtin::Substring, self.scalars(args)?),
            ("character_length", args) => Expr::Builtin(Builtin::Length, self.scalars(args)?),
            ("date_part", [part, date]) => {
                let part = match string_literal(part).map(str::to_ascii_lowercase).as_deref() {
                    Some("year") => DatePart::Year,
                    Some("quarter") => DatePart::Quarter,
                    Some("month") => DatePart::Month,
                    Some("day") => DatePart::Day,
                    _ => return no_operation(),
                };
                Expr::Builtin(Builtin::DatePart(part), vec![self.scalar(date)?])
            }
            _ => return no_operation(),
        };
        let data_type = self.type_of(expr)?;
        self.plan.expr(operation, data_type)
    }
}
