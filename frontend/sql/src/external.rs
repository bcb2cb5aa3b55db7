//! A function of the user's program, as a function of SQL. It is called once a batch.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::{ArrayRef, new_empty_array};
use arrow::datatypes::DataType;
use datafusion::common::Result as DfResult;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility};
use itertools::Itertools;
use tenrel_plan::{BatchFunction, Error, ErrorKind, Result, plural};

use crate::errors::{Misuse, raise};
use crate::semantics::cast_array;
use crate::sql_type;

type Body = Arc<dyn Fn(&[ArrayRef]) -> Result<ArrayRef> + Send + Sync>;

/// Nothing is known of it, so its calls are not folded, shared or moved.
#[derive(Clone)]
pub struct External {
    name: String,
    pub parameters: Vec<DataType>,
    pub result: DataType,
    body: Body,
    signature: Signature,
}

impl External {
    pub fn new(name: &str, parameters: Vec<DataType>, result: DataType, body: Body) -> Self {
        let signature = Signature::variadic_any(Volatility::Volatile);
        Self { name: name.to_ascii_lowercase(), parameters, result, body, signature }
    }
}

impl BatchFunction for External {
    fn name(&self) -> &str {
        &self.name
    }

    fn wants_long_batches(&self) -> bool {
        true
    }

    fn call(&self, arguments: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        if rows == 0 {
            return Ok(new_empty_array(&self.result));
        }
        let arguments: Vec<_> =
            arguments.iter().zip(&self.parameters).map(|(values, ty)| cast_array(values, ty)).try_collect()?;
        let (values, name) = ((self.body)(&arguments)?, &self.name);
        if values.len() != rows {
            let message = format!("`{name}` returned {} for {}", plural(values.len(), "value"), plural(rows, "row"));
            return Err(Error::new(ErrorKind::Function, message));
        }
        cast_array(&values, &self.result).map_err(|error| {
            let (given, wanted) = (sql_type(values.data_type()), sql_type(&self.result));
            Error::new(ErrorKind::Function, format!("`{name}` returned a {given} that is no {wanted}: {error}"))
        })
    }
}

impl ScalarUDFImpl for External {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, given: &[DataType]) -> DfResult<DataType> {
        if given.len() == self.parameters.len() {
            return Ok(self.result.clone());
        }
        let message =
            format!("`{}` takes {}, not {}", self.name, plural(self.parameters.len(), "argument"), given.len());
        Err(Misuse::raise(&self.name, given.len(), Error::invalid(message)))
    }

    fn invoke_with_args(
        &self,
        ScalarFunctionArgs { args, number_rows, .. }: ScalarFunctionArgs,
    ) -> DfResult<ColumnarValue> {
        let arguments: Vec<_> = args.into_iter().map(|arg| arg.into_array(number_rows)).try_collect()?;
        Ok(self.call(&arguments, number_rows).map_err(raise)?.into())
    }
}

impl PartialEq for External {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.body, &other.body)
    }
}

impl Eq for External {}

impl Hash for External {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl fmt::Debug for External {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("External").field(&self.name).finish()
    }
}
