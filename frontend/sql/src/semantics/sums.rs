//! `sum` of integers and decimals, and `avg` of decimals: added up in 256 bits, so that only the result must fit.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, Decimal128Array, Decimal256Array, Int64Array, ListArray};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::DataType::{self, *};
use arrow::datatypes::{Decimal128Type, Decimal256Type, Field, FieldRef, Int64Type, UInt64Type, i256};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::{AggregateOrderSensitivity, format_state_name};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, GroupsAccumulator, ReversedUDAF, Signature,
};
use itertools::Itertools;

use super::arithmetic::{QUOTIENT_SCALE, does_not_fit};
use super::cast::{cast_array, digits};
use super::floats::masked;
use crate::errors::raise;

/// Arrow's default types for arrays of `i128` and `i256`, which here hold plain whole numbers.
const WHOLE: DataType = Decimal128(38, 10);
const WIDE: DataType = Decimal256(76, 10);

/// Replaces `sum` and `avg`, and leaves any other function as it is.
pub(crate) fn exact_sums(function: Arc<AggregateUDF>) -> Arc<AggregateUDF> {
    match function.name() {
        name @ ("sum" | "avg") => Arc::new(Sum { average: name == "avg", inexact: function }.into()),
        _ => function,
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Sum {
    average: bool,
    /// DataFusion's function, for floats and intervals.
    inexact: Arc<AggregateUDF>,
}

/// How a total becomes a result.
#[derive(Clone, Debug)]
struct Finish {
    result: DataType,
    /// For an average, the digits that the result has after those of the argument.
    added_scale: Option<u32>,
}

impl Sum {
    fn finish(&self, argument: &DataType) -> Option<Finish> {
        let (precision, scale) = digits(argument)?;
        let (result, added_scale) = match (self.average, argument.is_integer()) {
            (true, true) => return None,
            (false, true) => (Int64, None),
            (false, false) => (Decimal128(38, scale as i8), None),
            (true, false) => {
                let result_scale = (38 - (precision - scale)).clamp(10, QUOTIENT_SCALE).max(scale);
                (Decimal128(38, result_scale as i8), Some((result_scale - scale) as u32))
            }
        };
        Some(Finish { result, added_scale })
    }

    fn exact(&self, args: &AccumulatorArgs) -> Option<Box<dyn Accumulator>> {
        let finish = self.finish(args.expr_fields[0].data_type())?;
        Some(Box::new(Single { finish, total: Total::default(), distinct: args.is_distinct.then(HashMap::new) }))
    }
}

impl AggregateUDFImpl for Sum {
    fn name(&self) -> &str {
        self.inexact.name()
    }

    fn aliases(&self) -> &[String] {
        self.inexact.aliases()
    }

    fn signature(&self) -> &Signature {
        self.inexact.signature()
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        if types[0].is_null() {
            return Ok(Float64);
        }
        self.finish(&types[0]).map_or_else(|| self.inexact.return_type(types), |finish| Ok(finish.result))
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let field = |part, data_type| Arc::new(Field::new(format_state_name(args.name, part), data_type, true));
        match self.finish(args.input_fields[0].data_type()) {
            None => self.inexact.state_fields(args),
            Some(_) if args.is_distinct => Ok(vec![field("values", DataType::new_list(WHOLE, true))]),
            Some(_) => Ok(vec![field("sum", WIDE), field("count", Int64)]),
        }
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.exact(&args).map_or_else(|| self.inexact.accumulator(args), Ok)
    }

    fn create_sliding_accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.exact(&args).map_or_else(|| self.inexact.create_sliding_accumulator(args), Ok)
    }

    fn groups_accumulator_supported(&self, args: AccumulatorArgs) -> bool {
        match self.finish(args.expr_fields[0].data_type()) {
            Some(_) => !args.is_distinct,
            None => self.inexact.groups_accumulator_supported(args),
        }
    }

    fn create_groups_accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        match self.finish(args.expr_fields[0].data_type()) {
            Some(finish) => Ok(Box::new(Groups { finish, totals: vec![] })),
            None => self.inexact.create_groups_accumulator(args),
        }
    }

    fn reverse_expr(&self) -> ReversedUDAF {
        ReversedUDAF::Identical
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }
}

#[derive(Clone, Copy, Debug, Default)]
struct Total {
    sum: i256,
    count: i64,
}

impl Total {
    /// Fewer than 2^63 values of 128 bits cannot wrap 256.
    fn add(&mut self, sum: i256, count: i64) {
        *self = Self { sum: self.sum.wrapping_add(sum), count: self.count + count };
    }
}

/// Calls `visit` with the row and the unscaled value of each number that is not NULL.
fn for_each_value(array: &ArrayRef, mut visit: impl FnMut(usize, i128)) -> Result<()> {
    fn over<T: Into<i128>>(values: impl Iterator<Item = Option<T>>, visit: &mut impl FnMut(usize, i128)) {
        values.enumerate().filter_map(|(row, value)| Some((row, value?))).for_each(|(row, v)| visit(row, v.into()));
    }
    match array.data_type() {
        Int64 => over(array.as_primitive::<Int64Type>().iter(), &mut visit),
        UInt64 => over(array.as_primitive::<UInt64Type>().iter(), &mut visit),
        Decimal128(..) => over(array.as_primitive::<Decimal128Type>().iter(), &mut visit),
        other => {
            let wide = Decimal128(38, digits(other).map_or(0, |(_, scale)| scale as i8));
            over(cast_array(array, &wide).map_err(raise)?.as_primitive::<Decimal128Type>().iter(), &mut visit);
        }
    }
    Ok(())
}

fn states(totals: &[Total]) -> Vec<ArrayRef> {
    let sums = Decimal256Array::from_iter_values(totals.iter().map(|total| total.sum));
    vec![Arc::new(sums), Arc::new(Int64Array::from_iter_values(totals.iter().map(|total| total.count)))]
}

fn read_states(states: &[ArrayRef]) -> impl Iterator<Item = (i256, i64)> {
    let (sums, counts) = (states[0].as_primitive::<Decimal256Type>(), states[1].as_primitive::<Int64Type>());
    sums.iter().zip(counts).map(|(sum, count)| (sum.unwrap_or_default(), count.unwrap_or_default()))
}

impl Finish {
    fn results(&self, totals: &[Total]) -> Result<ArrayRef> {
        let fitting = if self.result == Int64 {
            i64::MIN.into()..=i64::MAX.into()
        } else {
            1 - 10i128.pow(38)..=10i128.pow(38) - 1
        };
        let result = |&Total { sum, count }: &Total| {
            if count == 0 {
                return Ok(None);
            }
            let value = match self.added_scale {
                Some(digits) => sum.checked_mul(i256::from_i128(10i128.pow(digits))).map(|sum| sum / i256::from(count)),
                None => Some(sum),
            };
            let value = value.and_then(i256::to_i128).filter(|value| fitting.contains(value));
            let what = if self.added_scale.is_some() { "an average" } else { "a sum" };
            value.map(Some).ok_or_else(|| raise(does_not_fit(what, &self.result)))
        };
        let values: Decimal128Array = totals.iter().map(result).try_collect()?;
        Ok(match self.result {
            Int64 => Arc::new(values.unary::<_, Int64Type>(|value| value as i64)),
            _ => Arc::new(values.with_data_type(self.result.clone())),
        })
    }
}

/// One group, or the frame of a window.
#[derive(Debug)]
struct Single {
    finish: Finish,
    total: Total,
    /// For `DISTINCT`, how often each value is present.
    distinct: Option<HashMap<i128, i64>>,
}

impl Single {
    /// Adds the values if `sign` is 1, and takes them away if it is -1.
    fn apply(&mut self, values: &ArrayRef, sign: i64) -> Result<()> {
        for_each_value(values, |_, value| {
            let counts = self.distinct.as_mut().is_none_or(|present| {
                let times = present.entry(value).or_default();
                *times += sign;
                *times == 0 || *times == sign
            });
            if counts {
                self.total.add(i256::from_i128(value * i128::from(sign)), sign);
            }
        })
    }
}

impl Accumulator for Single {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.apply(&values[0], 1)
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.apply(&values[0], -1)
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        let Some(present) = &self.distinct else {
            return states(&[self.total]).iter().map(|state| ScalarValue::try_from_array(state, 0)).collect();
        };
        let values = Arc::new(Decimal128Array::from_iter_values(present.keys().copied()));
        let (item, offsets) = (Field::new_list_field(WHOLE, true), OffsetBuffer::from_lengths([values.len()]));
        Ok(vec![ScalarValue::List(Arc::new(ListArray::try_new(item.into(), offsets, values, None)?))])
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        if self.distinct.is_some() {
            return states[0].as_list::<i32>().iter().flatten().try_for_each(|values| self.apply(&values, 1));
        }
        read_states(states).for_each(|(sum, count)| self.total.add(sum, count));
        Ok(())
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        ScalarValue::try_from_array(&self.finish.results(&[self.total])?, 0)
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.distinct.as_ref().map_or(0, HashMap::capacity) * size_of::<(i128, i64)>()
    }
}

struct Groups {
    finish: Finish,
    totals: Vec<Total>,
}

impl GroupsAccumulator for Groups {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        group_count: usize,
    ) -> Result<()> {
        self.totals.resize(group_count, Total::default());
        for_each_value(&masked(&values[0], filter)?, |row, value| {
            self.totals[groups[row]].add(i256::from_i128(value), 1)
        })
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], group_count: usize) -> Result<()> {
        self.totals.resize(group_count, Total::default());
        read_states(states).zip(groups).for_each(|((sum, count), &group)| self.totals[group].add(sum, count));
        Ok(())
    }

    fn evaluate(&mut self, emit: EmitTo) -> Result<ArrayRef> {
        self.finish.results(&emit.take_needed(&mut self.totals))
    }

    fn state(&mut self, emit: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(states(&emit.take_needed(&mut self.totals)))
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        let mut totals = vec![Total::default(); values[0].len()];
        for_each_value(&masked(&values[0], filter)?, |row, value| totals[row].add(i256::from_i128(value), 1))?;
        Ok(states(&totals))
    }

    fn size(&self) -> usize {
        self.totals.capacity() * size_of::<Total>()
    }
}
