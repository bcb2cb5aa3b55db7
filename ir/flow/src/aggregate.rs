//! Aggregates as shared accumulators, and the expressions that finish them.
//!
//! `avg(x)` is `sum(x) / count(x)`, and `count(x)` is `count(*)` if `x` is never NULL, so a query with all
//! three keeps two accumulators.
//!
//! Distinct aggregates take two levels. The first groups by their arguments too, and keeps partial results of the
//! other aggregates; the second folds those groups. With several distinct arguments, each row enters the first
//! level once for each of them, with the others NULL.

use std::collections::HashMap;

use arrow::datatypes::DataType;
use itertools::Itertools;
use tenrel_plan::*;

use crate::lower::{Demand, Lowering, Pipe};
use crate::ranges::{Exact, WIDEST};
use crate::schedule::Operation;
use crate::*;

/// No input has more rows than this.
const ROW_COUNTS: Range = Range::unsigned(48);
/// Arrays of up to this many rows replace hash tables, if the input has as many.
const MOST_ARRAY_ROWS: usize = 1 << 20;
/// Clearing and scanning an array of this many rows is free, whatever the size of the input.
const FEW_ARRAY_ROWS: usize = 1 << 10;

/// One grouping. Its expressions are of the pipeline that fills it.
#[derive(Default)]
struct Level {
    keys: Vec<(ExprId, ColumnId)>,
    accumulators: Vec<(Fold, ExprId, ColumnId)>,
}

struct Levels {
    /// Present if any aggregate is distinct.
    first: Option<Level>,
    last: Level,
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
        demand: &Demand,
    ) -> Result<Pipe> {
        aggregates.retain(|(column, _)| demand.columns.contains(column));
        let exprs = keys.iter().map(|key| key.1).chain(aggregates.iter().map(|(_, aggregate)| aggregate.argument));
        let sieves = demand.sieves_through(|column| self.plan.plain_column(keys.iter().find(|key| key.0 == column)?.1));
        let rows = self.estimator.rows(&self.plan, input) * sieves.iter().map(|sieve| sieve.share).product::<f64>();
        let mut pipe = self.produce(input, &Demand { columns: self.plan.columns_read(exprs), sieves })?;
        let key_exprs = keys.iter().map(|key| self.expr(&mut pipe, key.1)).collect::<Result<Vec<_>>>()?;
        for (_, aggregate) in &mut aggregates {
            aggregate.argument = self.expr(&mut pipe, aggregate.argument)?;
            aggregate.distinct &= !matches!(aggregate.function, AggregateFunction::Min | AggregateFunction::Max);
        }

        let has_distinct = aggregates.iter().any(|(_, aggregate)| aggregate.distinct);
        let mut levels = Levels { first: has_distinct.then(Level::default), last: Level::default() };
        let mut names = HashMap::new();
        for (&(column, _), mut key) in keys.iter().zip(key_exprs) {
            for level in levels.first.iter_mut().chain([&mut levels.last]) {
                let held = self.add_key(level, &self.plan[column].name.clone(), key);
                names.insert(column, held);
                key = self.plan.read(held);
            }
        }
        if let Some(first) = &mut levels.first {
            self.group_by_arguments(&mut pipe, first, &mut aggregates)?;
        }
        let mut results = vec![];
        for (column, aggregate) in aggregates {
            results.push((column, self.finish(&mut levels, aggregate, self.plan[column].data_type.clone())?));
        }
        for level in levels.first.into_iter().chain([levels.last]) {
            pipe = self.group(pipe, level, rows);
        }
        pipe.names = names;
        results.into_iter().for_each(|(column, expr)| self.define(&mut pipe, column, expr));
        Ok(pipe)
    }

    fn add_key(&mut self, level: &mut Level, name: &str, key: ExprId) -> ColumnId {
        let facts = self.facts.analyze(&self.plan, key).clone();
        let held = self.new_column(name, self.plan.type_of(key).clone(), |_| facts);
        level.keys.push((key, held));
        held
    }

    /// Makes the distinct arguments keys of the first level, and has their aggregates read those keys.
    fn group_by_arguments(
        &mut self,
        pipe: &mut Pipe,
        first: &mut Level,
        aggregates: &mut [(ColumnId, Aggregate)],
    ) -> Result<()> {
        let arguments = aggregates
            .iter()
            .filter(|(_, aggregate)| aggregate.distinct)
            .map(|(_, a)| a.argument)
            .unique()
            .collect_vec();
        let count = arguments.len();
        let turns = Range { min: 0, max: count as i128 - 1 };
        let number = (count > 1).then(|| self.new_column("turn", DataType::Int32, |facts| facts.with_range(turns)));
        if let Some(number) = number {
            let count = self.plan.literal(Literal::Int(count as i128), DataType::Int64)?;
            self.facts.analyze(&self.plan, count);
            pipe.operations.push(Operation::Step(Step::Access(Access::Series { number, count })));
        }
        let on_turn = |this: &mut Self, turn: usize, value| {
            let Some(number) = number else { return Ok(value) };
            let test = Expr::Compare(
                Comparison::Equal,
                this.plan.read(number),
                this.plan.literal(Literal::Int(turn as i128), DataType::Int32)?,
            );
            let is_turn = this.plan.condition(test)?;
            this.plan.when(is_turn, value)
        };
        let mut keys = HashMap::new();
        for (turn, &argument) in arguments.iter().enumerate() {
            let key = on_turn(self, turn, argument)?;
            let held = self.add_key(first, "argument", key);
            keys.insert(argument, self.plan.read(held));
        }
        for (_, aggregate) in aggregates {
            aggregate.argument =
                if aggregate.distinct { keys[&aggregate.argument] } else { on_turn(self, 0, aggregate.argument)? };
        }
        Ok(())
    }

    /// Ends `pipe`, of about so many `rows`, in the groups of a level, and opens a pipeline on those.
    fn group(&mut self, pipe: Pipe, level: Level, rows: f64) -> Pipe {
        let (keys, key_columns): (Vec<_>, Vec<_>) = level.keys.into_iter().unzip();
        let slots = key_columns
            .iter()
            .try_fold(1, |slots: usize, &key| slots.checked_mul(self.facts.column(key).distinct_bound()?));
        let index = match slots {
            _ if keys.is_empty() => GroupIndex::Single,
            Some(slots) if slots <= (rows as usize).clamp(FEW_ARRAY_ROWS, MOST_ARRAY_ROWS) => GroupIndex::Array(slots),
            _ => GroupIndex::Hash,
        };
        let (arguments, accumulators) =
            level.accumulators.into_iter().map(|(fold, argument, column)| (argument, (fold, column))).unzip();
        let state = self.states.push(State::Groups(Groups { index, keys: key_columns, accumulators }));
        self.close(pipe, Exit::Update(Update { state, keys, arguments }));
        Pipe::new(Input::State(state), self.states[state].columns(), HashMap::new())
    }

    /// The value of an aggregate, as an expression of its accumulators.
    fn finish(&mut self, levels: &mut Levels, aggregate: Aggregate, result: DataType) -> Result<ExprId> {
        let Aggregate { function, argument, distinct } = aggregate;
        let is_never_empty = !levels.last.keys.is_empty() && !self.facts.analyze(&self.plan, argument).nullable;
        let mut fold =
            |this: &mut Self, fold| Ok::<_, Error>(this.accumulate(levels, distinct, vec![(fold, argument)])?[0]);
        let sum = match function {
            AggregateFunction::Count => return fold(self, Fold::Count),
            AggregateFunction::Min => return fold(self, Fold::Min),
            AggregateFunction::Max => return fold(self, Fold::Max),
            AggregateFunction::Sum | AggregateFunction::Average => fold(self, Fold::Sum)?,
            AggregateFunction::Variance(population) => return self.variance(levels, aggregate, population),
            AggregateFunction::StandardDeviation(population) => {
                let variance = self.variance(levels, aggregate, population)?;
                return self.plan.expr(Expr::Builtin(Builtin::Sqrt, vec![variance]), result);
            }
        };
        let value = if function == AggregateFunction::Average {
            let count = fold(self, Fold::Count)?;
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
        if is_never_empty {
            return Ok(value);
        }
        let count = fold(self, Fold::Count)?;
        let zero = self.plan.literal(Literal::Int(0), DataType::Int64)?;
        self.when_above(count, zero, value)
    }

    fn when_above(&mut self, count: ExprId, least: ExprId, value: ExprId) -> Result<ExprId> {
        let enough = self.plan.condition(Expr::Compare(Comparison::Greater, count, least))?;
        self.plan.when(enough, value)
    }

    fn variance(&mut self, levels: &mut Levels, aggregate: Aggregate, population: Population) -> Result<ExprId> {
        let [zero, one] = [0.0, 1.0].map(|value| self.plan.literal(Literal::float(value), DataType::Float64));
        let (zero, one) = (zero?, one?);
        let folds = vec![(Fold::Weight, one), (Fold::Mean, aggregate.argument), (Fold::Squares, zero)];
        let [weight, _, squares] = self.accumulate(levels, aggregate.distinct, folds)?[..] else {
            unreachable!("three were asked for")
        };
        let lost = if population == Population::Sample { one } else { zero };
        let freedom = self.plan.expr(Expr::Arithmetic(Arithmetic::Subtract, weight, lost), DataType::Float64)?;
        let variance = self.plan.expr(Expr::Arithmetic(Arithmetic::Divide, squares, freedom), DataType::Float64)?;
        self.when_above(weight, lost, variance)
    }

    /// The results of accumulators that belong together, as expressions over the last level.
    fn accumulate(
        &mut self,
        levels: &mut Levels,
        distinct: bool,
        mut folds: Vec<(Fold, ExprId)>,
    ) -> Result<Vec<ExprId>> {
        let Some(first) = levels.first.as_mut().filter(|_| !distinct) else {
            return self.add_accumulators(&mut levels.last, folds, false);
        };
        let partials = self.add_accumulators(first, folds.clone(), false)?;
        for ((fold, argument), partial) in folds.iter_mut().zip(partials) {
            (*fold, *argument) = (if *fold == Fold::Count { Fold::Sum } else { *fold }, partial);
        }
        self.add_accumulators(&mut levels.last, folds, true)
    }

    /// Those that take in `partials` are of the type and range of what they take in.
    fn add_accumulators(
        &mut self,
        level: &mut Level,
        mut folds: Vec<(Fold, ExprId)>,
        partials: bool,
    ) -> Result<Vec<ExprId>> {
        for (fold, argument) in &mut folds {
            let input = self.facts.analyze(&self.plan, *argument);
            if *fold == Fold::Count && !input.nullable && !input.can_fail {
                *argument = self.plan.literal(Literal::Bool(true), DataType::Boolean)?;
                self.facts.analyze(&self.plan, *argument);
            }
        }
        let is_wanted =
            |known: &[(Fold, ExprId, ColumnId)]| known.iter().map(|known| (known.0, known.1)).eq(folds.iter().copied());
        let start = level.accumulators.windows(folds.len()).position(is_wanted).unwrap_or(level.accumulators.len());
        if start == level.accumulators.len() {
            level.accumulators.extend(
                folds
                    .iter()
                    .map(|&(fold, argument)| (fold, argument, self.accumulator_column(fold, argument, partials))),
            );
        }
        Ok(level.accumulators[start..][..folds.len()].iter().map(|accumulator| self.plan.read(accumulator.2)).collect())
    }

    fn accumulator_column(&mut self, fold: Fold, argument: ExprId, partials: bool) -> ColumnId {
        let (input, argument_type) = (self.facts.expr(argument).clone(), self.plan.type_of(argument).clone());
        let name = format!("{fold:?}").to_lowercase();
        match (fold, Repr::scale(&argument_type)) {
            _ if partials => self.new_column(&name, argument_type, |_| input),
            (Fold::Count, _) => self.new_column(&name, DataType::Int64, |facts| facts.with_range(ROW_COUNTS)),
            (Fold::Sum, Some(scale)) => {
                let range = Exact::of(Arithmetic::Multiply, input.range, ROW_COUNTS).within(WIDEST);
                self.new_column(&name, DataType::Decimal128(38, scale as i8), |facts| facts.with_range(range))
            }
            (Fold::Min | Fold::Max, _) => {
                self.new_column(&name, argument_type, |_| Facts { nullable: true, ..input.decoded() })
            }
            _ => self.new_column(&name, argument_type, |facts| facts),
        }
    }
}
