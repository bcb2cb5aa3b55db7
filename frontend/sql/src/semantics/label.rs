//! The planner tells aggregates, windows and keys apart by names that leave out casts and brackets, and refuses two
//! with one name. A label is a call that only adds to the name. Analysis, which keeps names, takes it off.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

const PREFIX: &str = "as ";

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Label {
    name: String,
    signature: Signature,
}

impl Label {
    /// The name of the function that labels its argument with `text`.
    pub(crate) fn function_name(text: &str) -> String {
        format!("{PREFIX}{text}")
    }

    pub(crate) fn function(name: &str) -> Option<Arc<ScalarUDF>> {
        name.starts_with(PREFIX).then(|| Arc::new(Self::new(name.into()).into()))
    }

    pub(crate) fn call(text: &str, expr: Expr) -> Expr {
        super::call(Self::new(Self::function_name(text)), vec![expr])
    }

    fn new(name: String) -> Self {
        Self { name, signature: Signature::any(1, Volatility::Immutable) }
    }
}

impl ScalarUDFImpl for Label {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(types[0].clone())
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        Ok(args.arg_fields[0].clone())
    }

    fn invoke_with_args(&self, mut call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        Ok(call.args.remove(0))
    }
}
