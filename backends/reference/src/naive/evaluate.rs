//! The value of an expression for one row.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::compute::kernels::comparison::like;
use arrow::compute::{self, CastOptions, cast_with_options, date_part};
use arrow::datatypes::DataType;
use tenrel_plan::tensor::{Evaluator, Function, Graph, Intake, Output, Parameter, TensorId};
use tenrel_plan::*;

use super::numbers;
use super::scalar::Scalar;
use crate::Reference;

pub struct Frame<'a> {
    plan: &'a Plan,
    pub variables: HashMap<ColumnId, Scalar>,
    /// Tells apart the combinations of rows that the variables can come from.
    pub trail: Vec<usize>,
    /// What impure functions gave, by trail. A combination that comes up in a later round gets the same again.
    calls: HashMap<(ExprId, Vec<usize>), Scalar>,
    models: HashMap<ExprId, Function>,
    memory: Reservation,
}

impl<'a> Frame<'a> {
    pub fn new(plan: &'a Plan, control: &Arc<Control>) -> Self {
        let (variables, calls, models) = Default::default();
        Self { plan, variables, trail: vec![], calls, models, memory: Reservation::new(control, "a rule") }
    }

    pub fn values(&mut self, exprs: &[ExprId]) -> Result<Vec<Scalar>> {
        exprs.iter().map(|&expr| self.value(expr)).collect()
    }

    pub fn value(&mut self, expr: ExprId) -> Result<Scalar> {
        let (plan, data_type) = (self.plan, self.plan.type_of(expr));
        let scale = |operand| numbers::scale(plan.type_of(operand));
        Ok(match plan[expr] {
            Expr::Column(column) => self.variables[&column].clone(),
            Expr::Literal(ref literal) => Scalar::literal(literal, data_type),
            Expr::Arithmetic(op, a, b) => match (self.value(a)?, self.value(b)?) {
                (Scalar::Int(x), Scalar::Int(y)) => numbers::exact(op, (x, scale(a)), (y, scale(b)), data_type)?,
                (Scalar::Float(x), Scalar::Float(y)) => Scalar::float(numbers::float(op, x, y), data_type),
                _ => Scalar::Null,
            },
            Expr::Compare(op, a, b) => match (self.value(a)?, self.value(b)?) {
                (Scalar::Null, _) | (_, Scalar::Null) if op != Comparison::NotDistinct => Scalar::Null,
                (a, b) => Scalar::Bool(op.holds(a.cmp(&b))),
            },
            Expr::And(a, b) => self.connective(a, b, false)?,
            Expr::Or(a, b) => self.connective(a, b, true)?,
            Expr::Not(a) => self.value(a)?.as_bool().map_or(Scalar::Null, |value| Scalar::Bool(!value)),
            Expr::IsNull(a) => Scalar::Bool(self.value(a)?.is_null()),
            Expr::Case { ref branches, otherwise } => {
                for &(when, then) in branches {
                    if self.holds(when)? {
                        return self.value(then);
                    }
                }
                self.value(otherwise)?
            }
            Expr::Cast(a) => {
                let strict = CastOptions { safe: false, ..Default::default() };
                let converted = cast_with_options(&self.array(a)?, data_type, &strict);
                Scalar::only(&converted.map_err(|_| numbers::overflow(data_type))?)?
            }
            Expr::Builtin(Builtin::Category(function), ref operands) | Expr::Library(function, ref operands) => {
                self.call(expr, plan[function].as_ref(), operands)?
            }
            Expr::Builtin(op, ref operands) => builtin(op, &self.values(operands)?, data_type)?,
            Expr::Item(list, position) => match self.value(list)? {
                Scalar::Foreign(list) => item(&list.as_list::<i32>().value(0), position)?,
                _ => Scalar::Null,
            },
            Expr::Tensor { value, ref feeds, ref model } => self.tensor(expr, value, feeds, model)?,
        })
    }

    pub fn holds(&mut self, condition: ExprId) -> Result<bool> {
        Ok(self.value(condition)?.as_bool() == Some(true))
    }

    fn array(&mut self, expr: ExprId) -> Result<ArrayRef> {
        self.value(expr)?.to_array(self.plan.type_of(expr))
    }

    fn arrays(&mut self, exprs: &[ExprId]) -> Result<Vec<ArrayRef>> {
        exprs.iter().map(|&expr| self.array(expr)).collect()
    }

    /// `decisive` is the value of an operand that makes the other irrelevant.
    fn connective(&mut self, a: ExprId, b: ExprId, decisive: bool) -> Result<Scalar> {
        let left = self.value(a)?;
        if left.as_bool() == Some(decisive) {
            return Ok(left);
        }
        let right = self.value(b)?;
        Ok(if left.is_null() && right.as_bool() != Some(decisive) { Scalar::Null } else { right })
    }

    fn call(&mut self, expr: ExprId, function: &dyn BatchFunction, operands: &[ExprId]) -> Result<Scalar> {
        if function.is_pure() {
            return Scalar::only(&function.call(&self.arrays(operands)?, 1)?);
        }
        // An earlier clause may have made the same call, before the last rows were chosen.
        let mut trails = (0..=self.trail.len()).map(|length| self.trail[..length].to_vec());
        if let Some(known) = trails.find_map(|trail| self.calls.get(&(expr, trail))) {
            return Ok(known.clone());
        }
        let value = Scalar::only(&function.call(&self.arrays(operands)?, 1)?)?;
        self.memory.grow(value.bytes() + size_of::<(ExprId, Vec<usize>)>() + size_of_val(&self.trail[..]))?;
        self.calls.insert((expr, self.trail.clone()), value.clone());
        Ok(value)
    }

    fn tensor(&mut self, expr: ExprId, value: TensorId, feeds: &[FeedId], name: &str) -> Result<Scalar> {
        let plan = self.plan;
        let arguments = feeds.iter().map(|&feed| match plan[feed].values {
            FeedValues::Scalars(ref scalars) => self.arrays(scalars).map(Argument::Scalars),
            FeedValues::List(list) | FeedValues::Sequence(list) => self.array(list).map(Argument::List),
        });
        let arguments = arguments.collect::<Result<Vec<_>>>()?;
        let function = match self.models.entry(expr) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => place.insert(function_of(plan, value, feeds, name)?),
        };
        Scalar::only(&Reference.evaluate(function, &arguments, 1)?[0])
    }
}

/// A tensor of the plan, as a function with a parameter for each feed.
fn function_of(plan: &Plan, value: TensorId, feeds: &[FeedId], name: &str) -> Result<Function> {
    let parameters = feeds.iter().map(|&feed| {
        let Feed { ty, values, null_is_nan } = plan[feed].clone();
        let intake = if matches!(values, FeedValues::Sequence(_)) { Intake::Sequence } else { Intake::Numbers };
        Parameter { null_is_nan, intake, ..Parameter::new(feed.to_string(), ty) }
    });
    let (parameters, mut graph) = (parameters.collect::<Vec<_>>(), Graph::default());
    let values = graph.import(&plan.tensors, &[value], |graph, number| {
        let position = feeds.iter().position(|feed| feed.as_u32() as usize == number);
        let position = position.ok_or_else(|| Error::internal("a tensor reads a feed that it does not list"))?;
        parameters[position].input(graph, position)
    })?;
    let outputs = vec![Output { name: name.into(), value: values[0], labels: None }];
    Ok(Function { name: name.into(), parameters, graph, outputs })
}

fn item(items: &ArrayRef, position: i64) -> Result<Scalar> {
    let index = if position < 0 { items.len() as i64 + position } else { position - 1 };
    if (0..items.len() as i64).contains(&index) {
        Scalar::only(&items.slice(index as usize, 1))
    } else {
        Ok(Scalar::Null)
    }
}

fn builtin(op: Builtin, operands: &[Scalar], data_type: &DataType) -> Result<Scalar> {
    use Scalar::{Float, Int, Null, String};
    Ok(match (op, operands) {
        _ if operands.iter().any(Scalar::is_null) => Null,
        (Builtin::Negate, &[Int(a)]) => numbers::fit(a.checked_neg(), data_type)?,
        (Builtin::Abs, &[Int(a)]) => numbers::fit(a.checked_abs(), data_type)?,
        (Builtin::Negate, &[Float(a)]) => Float(-a),
        (Builtin::Abs, &[Float(a)]) => Float(a.abs()),
        (Builtin::Sqrt, &[Float(a)]) => Scalar::float(a.sqrt(), data_type),
        (Builtin::Wrapping(op), &[Int(a)]) => Int(numbers::wrapping(op, a, 0, data_type)),
        (Builtin::Wrapping(op), &[Int(a), Int(b)]) => Int(numbers::wrapping(op, a, b, data_type)),
        (Builtin::Length, [String(text)]) => Int(text.chars().count() as i128),
        (Builtin::Like, [text, pattern]) => {
            let matches = like(&text.to_array(&DataType::Utf8)?, &pattern.to_array(&DataType::Utf8)?)?;
            Scalar::Bool(matches.value(0))
        }
        (Builtin::Substring, [String(text), Int(start), count @ ..]) => {
            let end = count.first().and_then(Scalar::as_int).map_or(i128::MAX, |count| start + count);
            let kept = (1..).zip(text.chars()).filter(|(position, _)| (*start..end).contains(position));
            String(kept.map(|(_, character)| character).collect::<std::string::String>().into())
        }
        (Builtin::DatePart(part), [date]) => {
            let part = match part {
                DatePart::Year => compute::DatePart::Year,
                DatePart::Quarter => compute::DatePart::Quarter,
                DatePart::Month => compute::DatePart::Month,
                DatePart::Day => compute::DatePart::Day,
            };
            Scalar::only(&date_part(&date.to_array(&DataType::Date32)?, part)?)?
        }
        _ => return Err(Error::internal(format!("{op:?} of {operands:?}"))),
    })
}
