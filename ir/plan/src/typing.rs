//! The typing rules of expressions and operators, which are also the list of what can be compiled.

use arrow::datatypes::DataType;
use itertools::Itertools;

use crate::*;

fn is_number(data_type: &DataType) -> bool {
    Repr::scale(data_type).is_some() || Repr::of(data_type).is_float()
}

/// The scale of a decimal; integers have none here.
fn decimal_scale(data_type: &DataType) -> Option<u32> {
    Repr::scale(data_type).filter(|_| !data_type.is_integer())
}

/// Whether values of the two types compare without a conversion.
fn comparable(a: &DataType, b: &DataType) -> bool {
    match (Repr::of(a), Repr::of(b)) {
        (Repr::Foreign, _) | (_, Repr::Foreign) => false,
        (Repr::String, Repr::String) => true,
        _ => a == b || decimal_scale(a).is_some_and(|scale| decimal_scale(b) == Some(scale)),
    }
}

fn arithmetic_fits(op: Arithmetic, a: &DataType, b: &DataType, result: &DataType) -> bool {
    match (decimal_scale(a), decimal_scale(b), decimal_scale(result)) {
        (Some(a), Some(b), Some(result)) => match op {
            Arithmetic::Add | Arithmetic::Subtract | Arithmetic::Remainder => result == a.max(b),
            Arithmetic::Multiply => result == a + b,
            Arithmetic::Divide => (a..=a + 38).contains(&(result + b)),
        },
        _ => is_number(result) && a == result && b == result,
    }
}

fn castable(from: &DataType, to: &DataType) -> bool {
    match (Repr::of(from), Repr::of(to)) {
        (Repr::String, Repr::String) => true,
        (Repr::Bool, _) => to.is_integer() || Repr::of(to).is_float(),
        (_, Repr::Bool) => from.is_integer() || Repr::of(from).is_float(),
        _ => is_number(from) && is_number(to),
    }
}

impl Plan {
    pub(crate) fn check_expr(&self, expr: &Expr, result: &DataType) -> Result<()> {
        let ty = |operand: &ExprId| self.type_of(*operand);
        let is_bool = |operand: &ExprId| *ty(operand) == DataType::Boolean;
        let repr = Repr::of(result);
        let fits = match expr {
            Expr::Column(column) => self[*column].data_type == *result,
            Expr::Literal(literal) => match (literal, repr) {
                (Literal::Int(value), Repr::Int(range)) => range.contains(Range::point(*value)),
                (Literal::Float(_), _) => repr.is_float(),
                (Literal::Null, _) | (Literal::Bool(_), Repr::Bool) | (Literal::String(_), Repr::String) => true,
                _ => false,
            },
            Expr::Arithmetic(op, a, b) => arithmetic_fits(*op, ty(a), ty(b), result),
            Expr::Compare(_, a, b) => repr == Repr::Bool && comparable(ty(a), ty(b)),
            Expr::And(a, b) | Expr::Or(a, b) => repr == Repr::Bool && is_bool(a) && is_bool(b),
            Expr::Not(a) => repr == Repr::Bool && is_bool(a),
            Expr::IsNull(_) => repr == Repr::Bool,
            Expr::Case { branches, otherwise } => {
                ty(otherwise) == result && branches.iter().all(|(when, then)| is_bool(when) && ty(then) == result)
            }
            Expr::Cast(a) => castable(ty(a), result),
            Expr::Builtin(builtin, operands) => self.builtin_fits(*builtin, operands, result),
            Expr::Library(..) => true,
            Expr::Item(list, _) => matches!(ty(list), DataType::List(item) if item.data_type() == result),
            Expr::Tensor { value, .. } => self.tensors.data_type(*value) == *result,
        };
        if fits {
            return Ok(());
        }
        let operands = expr.clone().operands_mut().into_iter().map(|operand| ty(operand)).join(", ");
        Err(Error::unsupported(format!("{} from ({operands}) to {result}", print::operation_name(expr))))
    }

    fn builtin_fits(&self, builtin: Builtin, operands: &[ExprId], result: &DataType) -> bool {
        let is_string = |expr| self.repr_of(expr) == Repr::String;
        let is_int =
            |expr, least| matches!(self[expr], Expr::Literal(Literal::Int(n)) if (least..1 << 62).contains(&n));
        let gives_count = matches!(result, DataType::Int32 | DataType::Int64);
        match (builtin, operands) {
            (Builtin::Negate | Builtin::Abs, &[a]) => is_number(result) && self.type_of(a) == result,
            (Builtin::Sqrt, &[a]) => Repr::of(result).is_float() && self.type_of(a) == result,
            (Builtin::Like, &[text, pattern]) => {
                let is_literal = matches!(self[pattern], Expr::Literal(Literal::String(_)));
                is_string(text) && is_literal && *result == DataType::Boolean
            }
            (Builtin::Substring, &[text, start, ref count @ ..]) => {
                let bounds_fit = is_int(start, -(1 << 62)) && count.len() <= 1 && count.iter().all(|&n| is_int(n, 0));
                is_string(text) && bounds_fit && Repr::of(result) == Repr::String
            }
            (Builtin::Length, &[text]) => is_string(text) && gives_count,
            (Builtin::Category(function), &[text]) => {
                is_string(text) && self[function].as_categories().is_some() && *result == DataType::Float64
            }
            (Builtin::Wrapping(op), operands) if result.is_integer() && result.primitive_width() >= Some(4) => {
                match *operands {
                    [a] => op == Wrapping::Convert && self.type_of(a).is_integer(),
                    [a, b] => op != Wrapping::Convert && self.type_of(a) == result && self.type_of(b) == result,
                    _ => false,
                }
            }
            (Builtin::DatePart(_), &[date]) => *self.type_of(date) == DataType::Date32 && gives_count,
            _ => false,
        }
    }

    pub(crate) fn check_rel(&self, rel: &Rel) -> Result<()> {
        let check_definitions = |definitions: &[(ColumnId, ExprId)]| match definitions
            .iter()
            .find(|&&(column, expr)| self[column].data_type != *self.type_of(expr))
        {
            Some((column, _)) => Err(Error::internal(format!("column {column} differs in type from its value"))),
            None => Ok(()),
        };
        match rel {
            Rel::Scan { .. } | Rel::Limit { .. } => Ok(()),
            Rel::Access { access, .. } => self.check_access(access),
            Rel::Filter { predicate, .. } => match self.type_of(*predicate) {
                DataType::Boolean => Ok(()),
                other => Err(Error::unsupported(format!("a filter of type {other}"))),
            },
            Rel::Join { kind, left, condition, .. } => self.check_join(*kind, *left, *condition),
            Rel::Union { inputs, columns } => {
                let types = |columns: &[ColumnId]| columns.iter().map(|&column| &self[column].data_type).collect_vec();
                let alike = inputs.iter().all(|(_, own)| types(own) == types(columns));
                if alike && !inputs.is_empty() { Ok(()) } else { Err(Error::unsupported("a union of unlike inputs")) }
            }
            Rel::Map { columns, .. } => check_definitions(columns),
            Rel::Sort { keys, .. } => keys.iter().try_for_each(|key| self.check_key("sorting", key.column)),
            Rel::Aggregate { keys, aggregates, .. } => {
                check_definitions(keys)?;
                keys.iter().try_for_each(|key| self.check_key("grouping", key.0))?;
                aggregates.iter().try_for_each(|(column, aggregate)| self.check_aggregate(*column, aggregate))
            }
        }
    }

    /// Generated code lays an index out by its description, so columns must have just those types.
    pub(crate) fn check_indexed<'a>(
        &self,
        columns: impl IntoIterator<Item = &'a ColumnId> + Clone,
        index: IndexId,
    ) -> Result<()> {
        columns.clone().into_iter().try_for_each(|&column| self.check_key("indexing", column))?;
        let fields = self[index].keys.iter().chain(&self[index].values).map(|field| field.data_type());
        let alike = columns.into_iter().map(|&column| &self[column].data_type).eq(fields);
        if alike { Ok(()) } else { Err(Error::internal("columns differ in type from their index")) }
    }

    fn check_access(&self, access: &Access) -> Result<()> {
        let finds =
            |lookup: &Lookup, values: &[ColumnId]| self.check_indexed(lookup.keys.iter().chain(values), lookup.index);
        match access {
            Access::Check { lookup, .. } => finds(lookup, &[]),
            Access::Seek { lookup, values, .. } => finds(lookup, values),
            Access::Intersect { value, branches } => {
                branches.iter().try_for_each(|branch| finds(&branch.run, &[*value]).and(finds(&branch.member, &[])))
            }
            Access::Series { .. } => Ok(()),
        }
    }

    fn check_key(&self, purpose: &str, key: ColumnId) -> Result<()> {
        let data_type = &self[key].data_type;
        match Repr::of(data_type) {
            Repr::Foreign => Err(Error::unsupported(format!("{purpose} by a value of type {}", sql_type(data_type)))),
            _ => Ok(()),
        }
    }

    fn check_aggregate(&self, column: ColumnId, aggregate: &Aggregate) -> Result<()> {
        let (argument, result) = (self.type_of(aggregate.argument), &self[column].data_type);
        let floats = *argument == DataType::Float64 && argument == result;
        let fits = match aggregate.function {
            _ if aggregate.distinct && Repr::of(argument) == Repr::Foreign => false,
            AggregateFunction::Variance(_) | AggregateFunction::StandardDeviation(_) => floats,
            AggregateFunction::Count => *result == DataType::Int64,
            AggregateFunction::Sum => floats || Repr::scale(argument).is_some_and(|s| Repr::scale(result) == Some(s)),
            AggregateFunction::Average => {
                floats || decimal_scale(argument).is_some_and(|scale| decimal_scale(result) >= Some(scale))
            }
            AggregateFunction::Min | AggregateFunction::Max => argument == result && Repr::of(result) != Repr::Foreign,
        };
        if fits { Ok(()) } else { Err(Error::unsupported(format!("{} of {}", aggregate.function, sql_type(argument)))) }
    }
}
