//! The order of floats: -0 equals 0, and every NaN equals every other and is larger than any number.
//!
//! Arrow orders floats by their bits, which is the same once -0 and each NaN are replaced by one of their kind.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Float64Array};
use arrow::compute::{cast, not, nullif, prep_null_mask_filter};
use arrow::datatypes::{DataType, Field, FieldRef, Float32Type, Float64Type};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, ColumnarValue, EmitTo, Expr, ExprSchemable, GroupsAccumulator,
    ReturnFieldArgs, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility, lit,
};

use super::{as_call, call};

fn canonical_array(array: &ArrayRef) -> ArrayRef {
    // Adding 0 turns -0 into 0, and changes nothing else.
    match array.data_type() {
        DataType::Float32 => {
            let values = array.as_primitive::<Float32Type>();
            Arc::new(values.unary::<_, Float32Type>(|x| if x.is_nan() { f32::NAN } else { x + 0.0 }))
        }
        DataType::Float64 => {
            let values = array.as_primitive::<Float64Type>();
            Arc::new(values.unary::<_, Float64Type>(|x| if x.is_nan() { f64::NAN } else { x + 0.0 }))
        }
        _ => array.clone(),
    }
}

/// `expr`, made fit to be compared, hashed or sorted by its bits.
pub(super) fn canonical(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    if as_call::<Canonical>(&expr).is_some() || !expr.get_type(schema)?.is_floating() {
        return Ok(expr);
    }
    Ok(match expr {
        Expr::Literal(value, _) => lit(ScalarValue::try_from_array(&canonical_array(&value.to_array()?), 0)?),
        other => canonical_float(other),
    })
}

/// As [`canonical`], of what is known to be a float.
pub(crate) fn canonical_float(expr: Expr) -> Expr {
    call(Canonical(Signature::any(1, Volatility::Immutable)), vec![uncanonical(&expr).clone()])
}

/// The operand of a comparison, for whatever orders floats rightly by itself.
pub(crate) fn uncanonical(expr: &Expr) -> &Expr {
    as_call::<Canonical>(expr).map_or(expr, |(_, args)| &args[0])
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Canonical(Signature);

impl ScalarUDFImpl for Canonical {
    fn name(&self) -> &str {
        "canonical"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(types[0].clone())
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        let operand = &args.arg_fields[0];
        Ok(Arc::new(Field::new(self.name(), operand.data_type().clone(), operand.is_nullable())))
    }

    fn is_strict(&self) -> bool {
        true
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        Ok(canonical_array(&call.args[0].to_array(call.number_rows)?).into())
    }
}

/// `min` or `max` of canonical floats. DataFusion's own lose NaN and the infinities when they group.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Extreme(pub Arc<AggregateUDF>);

impl AggregateUDFImpl for Extreme {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        self.0.coerce_types(types)
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        self.0.return_type(types)
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.0.accumulator(args)
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(Extremes { largest: self.name() == "max", data_type: args.return_type().clone(), best: vec![] }))
    }
}

struct Extremes {
    largest: bool,
    data_type: DataType,
    best: Vec<Option<f64>>,
}

/// `values`, with NULL wherever an aggregate's `FILTER` is not true.
pub(super) fn masked(values: &ArrayRef, filter: Option<&BooleanArray>) -> Result<ArrayRef> {
    Ok(match filter {
        None => values.clone(),
        Some(filter) if filter.null_count() == 0 => nullif(values, &not(filter)?)?,
        Some(filter) => nullif(values, &not(&prep_null_mask_filter(filter))?)?,
    })
}

impl GroupsAccumulator for Extremes {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        group_count: usize,
    ) -> Result<()> {
        self.best.resize(group_count, None);
        let values = cast(&masked(&values[0], filter)?, &DataType::Float64)?;
        for (value, &group) in values.as_primitive::<Float64Type>().iter().zip(groups) {
            if let Some(value) = value
                && self.best[group].is_none_or(|best| value.total_cmp(&best).is_gt() == self.largest)
            {
                self.best[group] = Some(value);
            }
        }
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], group_count: usize) -> Result<()> {
        self.update_batch(states, groups, None, group_count)
    }

    fn evaluate(&mut self, emit: EmitTo) -> Result<ArrayRef> {
        Ok(cast(&Float64Array::from(emit.take_needed(&mut self.best)), &self.data_type)?)
    }

    fn state(&mut self, emit: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(vec![self.evaluate(emit)?])
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        Ok(vec![masked(&values[0], filter)?])
    }

    fn size(&self) -> usize {
        self.best.capacity() * size_of::<Option<f64>>()
    }
}
