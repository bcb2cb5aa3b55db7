//! Aggregates as shared accumulators, and the expressions that finish them.
//!
//! `avg(x)` is `sum(x) / count(x)`, and `count(x)` is `count(*)` if `x` is never NULL, so a query with all
//! three keeps two accumulators.

use std::collections::HashMap;

use arrow::datatypes::DataType;
use tenrel_plan::*;

use crate::lower::{Lowering, Needed, Pipe};
use crate::ranges::{Exact, WIDEST};
use crate::schedule::Operation;
use crate::*;

/// No input has more rows than this.
const ROW_COUNTS: Range = Range::unsigned(48);
/// Arrays of up to this many rows replace hash tables.
const MOST_ARRAY_ROWS: usize = 1 << 16;
/// Clearing and scanning an array of this many rows is free, whatever the size of the input.
const FEW_ARRAY_ROWS: usize = 1 << 10;

struct Accumulators {
    all: Vec<(Fold, ExprId, ColumnId)>,
    /// Each group has at least one row.
    grouped: bool,
}

impl Facts {
    /// How many values a key can take, NULL included, if they are whole numbers and few.
    pub fn distinct_bound(&self) -> Option<usize> {
        let countable = matches!(self.form, Form::Bool | Form::I32 | Form::I64 | Form::Code);
        let span = usize::try_from(self.range.max.checked_sub(self.range.min)?).ok().filter(|_| countable)?;
        span.checked_add(1 + usize::from(self.nullable))
    }
}

impl Lowering {
    pub fn aggregate(
        &mut self,
        input: RelId,
        keys: &[(ColumnId, ExprId)],
        mut aggregates: Vec<(ColumnId, Aggregate)>,
        needed: &Needed,
    ) -> Result<Pipe> {
        aggregates.retain(|(column, _)| needed.contains(column));
        let exprs = keys.iter().map(|key| key.1).chain(aggregates.iter().map(|(_, aggregate)| aggregate.argument));
        let mut pipe = self.produce(input, &self.plan.columns_read(exprs))?;

        let (mut names, mut key_exprs, mut key_columns) = (HashMap::new(), vec![], vec![]);
        for &(column, expr) in keys {
            let expr = self.expr(&mut pipe, expr)?;
            let held = self.renamed(column, self.facts.expr(expr).clone().stored());
            names.insert(column, held);
            key_exprs.push(expr);
            key_columns.push(held);
        }
        let mut accumulators = Accumulators { all: vec![], grouped: !keys.is_empty() };
        let mut results = vec![];
        for (column, Aggregate { function, argument }) in aggregates {
            let argument = self.expr(&mut pipe, argument)?;
            let data_type = self.plan[column].data_type.clone();
            results.push((column, self.finish(&mut accumulators, function, argument, data_type)?));
        }

        let groups = Groups {
            index: self.choose_index(&key_columns, pipe.input),
            keys: key_columns,
            accumulators: accumulators.all.iter().map(|&(fold, _, column)| (fold, column)).collect(),
        };
        let state = self.states.push(State::Groups(groups));
        let arguments = accumulators.all.iter().map(|accumulator| accumulator.1).collect();
        self.close(pipe, Operation::Update(Update { state, keys: key_exprs, arguments }));

        let mut pipe = Pipe::new(Input::State(state), self.states[state].columns(), names);
        for (column, expr) in results {
            self.define(&mut pipe, column, expr);
        }
        Ok(pipe)
    }

    fn choose_index(&self, keys: &[ColumnId], input: Input) -> GroupIndex {
        let rows = if let Input::Source(source) = input { self.plan[source].estimated_rows } else { None };
        let most = rows.unwrap_or(0).clamp(FEW_ARRAY_ROWS, MOST_ARRAY_ROWS);
        let slots =
            keys.iter().try_fold(1, |slots: usize, &key| slots.checked_mul(self.facts.column(key).distinct_bound()?));
        match slots {
            _ if keys.is_empty() => GroupIndex::Single,
            Some(slots) if slots <= most => GroupIndex::Array(slots),
            _ => GroupIndex::Hash,
        }
    }

    /// The value of an aggregate, as an expression of its accumulators.
    fn finish(
        &mut self,
        accumulators: &mut Accumulators,
        function: AggregateFunction,
        argument: ExprId,
        result: DataType,
    ) -> Result<ExprId> {
        let sum = match function {
            AggregateFunction::Count => return self.accumulate(accumulators, Fold::Count, argument),
            AggregateFunction::Min => return self.accumulate(accumulators, Fold::Min, argument),
            AggregateFunction::Max => return self.accumulate(accumulators, Fold::Max, argument),
            AggregateFunction::Sum | AggregateFunction::Average => {
                self.accumulate(accumulators, Fold::Sum, argument)?
            }
        };
        let value = if function == AggregateFunction::Average {
            let count = self.accumulate(accumulators, Fold::Count, argument)?;
            let divisor_type =
                if result == DataType::Float64 { DataType::Float64 } else { DataType::Decimal128(20, 0) };
            let divisor = self.plan.cast(count, divisor_type)?;
            self.plan.expr(Expr::Arithmetic(Arithmetic::Divide, sum, divisor), result)?
        } else if result == DataType::Float64 {
            sum
        } else {
            // The cast checks the range even between equal types, since the accumulator may hold more digits.
            self.plan.expr(Expr::Cast(sum), result)?
        };
        if accumulators.grouped && !self.facts.expr(argument).nullable {
            return Ok(value);
        }
        let count = self.accumulate(accumulators, Fold::Count, argument)?;
        let zero = self.plan.literal(Literal::Int(0), DataType::Int64)?;
        let any = self.plan.condition(Expr::Compare(Comparison::Greater, count, zero))?;
        self.plan.when(any, value)
    }

    fn accumulate(&mut self, accumulators: &mut Accumulators, fold: Fold, mut argument: ExprId) -> Result<ExprId> {
        let input = self.facts.expr(argument).clone();
        if fold == Fold::Count && !input.nullable && !input.can_fail {
            argument = self.plan.literal(Literal::Bool(true), DataType::Boolean)?;
            self.facts.analyze(&self.plan, argument);
        }
        if let Some(&(.., column)) = accumulators.all.iter().find(|known| (known.0, known.1) == (fold, argument)) {
            return Ok(self.plan.read(column));
        }
        let argument_type = self.plan.type_of(argument).clone();
        let whole =
            |data_type: DataType, range| (data_type.clone(), Facts::of_type(&data_type, false).with_range(range));
        let (data_type, facts) = match (fold, Repr::scale(&argument_type)) {
            (Fold::Count, _) => whole(DataType::Int64, ROW_COUNTS),
            (Fold::Sum, Some(scale)) => {
                let range = Exact::of(Arithmetic::Multiply, input.range, ROW_COUNTS).within(WIDEST);
                whole(DataType::Decimal128(38, scale as i8), range)
            }
            (Fold::Sum, None) => (argument_type, Facts { nullable: false, ..input }),
            (Fold::Min | Fold::Max, _) => (argument_type, Facts { nullable: true, ..input.decoded() }),
        };
        let column = self.plan.column(format!("{fold:?}").to_lowercase(), data_type);
        self.facts.define(column, facts.stored());
        accumulators.all.push((fold, argument, column));
        Ok(self.plan.read(column))
    }
}
