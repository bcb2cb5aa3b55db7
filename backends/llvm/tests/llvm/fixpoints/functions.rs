//! Library functions of `Int64` for rules to call.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array};
use arrow::datatypes::Int64Type;
use tenrel_plan::{Assurance, BatchFunction, Error, Result};

#[derive(Debug)]
pub enum Function {
    /// The last two bits, or NULL where they are 3.
    Bits,
    /// Likewise, but it fails on 0.
    BitsOfNonzero,
    /// A join of a lattice.
    Or,
    /// A reduction that depends on the order of its list, and is NULL for some lists.
    Digest,
}

fn numbers(array: &ArrayRef) -> &Int64Array {
    array.as_primitive::<Int64Type>()
}

impl BatchFunction for Function {
    fn name(&self) -> &str {
        match self {
            Self::Bits => "bits",
            Self::BitsOfNonzero => "bits_of_nonzero",
            Self::Or => "or",
            Self::Digest => "digest",
        }
    }

    fn is_pure(&self) -> bool {
        true
    }

    fn assurance(&self, _: usize) -> Assurance {
        if matches!(self, Self::BitsOfNonzero) { Assurance::None } else { Assurance::Total }
    }

    fn call(&self, arguments: &[ArrayRef], _: usize) -> Result<ArrayRef> {
        let (first, last) = (&arguments[0], &arguments[arguments.len() - 1]);
        let results: Int64Array = match self {
            Self::BitsOfNonzero if numbers(first).iter().any(|n| n == Some(0)) => {
                return Err(Error::invalid("a row has reached a call that its guard should have dropped"));
            }
            Self::Bits | Self::BitsOfNonzero => {
                numbers(first).iter().map(|n| Some(n? & 3).filter(|&bits| bits != 3)).collect()
            }
            Self::Or => numbers(first).iter().zip(numbers(last)).map(|(a, b)| Some(a? | b?)).collect(),
            Self::Digest => {
                let digest = |list: ArrayRef| numbers(&list).values().iter().fold(1, |sum, n| (sum * 3 + n % 7) % 5);
                last.as_list::<i32>().iter().map(|list| Some(digest(list?)).filter(|&digest| digest != 4)).collect()
            }
        };
        Ok(Arc::new(results))
    }
}
