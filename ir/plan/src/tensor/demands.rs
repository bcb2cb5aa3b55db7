//! What a model asks of single elements of a parameter, beyond their type.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, Float64Array, UInt64Array};
use arrow::compute::take;
use serde::{Deserialize, Serialize};

use super::lists::flatten;
use super::{Binary, Categories, Data, Element, Graph, Reduction, TensorId, TensorType};
use crate::{BatchFunction, Result};

/// Checked beside the graph, so that rewrites of the graph need not know of them.
///
/// As a function, it takes the parameter's lists, and is NULL where they are incomplete.
#[derive(Debug, Serialize, Deserialize)]
pub struct Demands {
    pub model: String,
    pub ty: TensorType,
    /// The elements whose NULL leaves the argument incomplete, although the parameter has `null_is_nan`.
    pub required: Vec<usize>,
    /// The elements that must be one of some numbers, and not NULL. The graph gets the number, not its position.
    pub restricted: Vec<(usize, Arc<Categories>)>,
}

impl BatchFunction for Demands {
    fn name(&self) -> &str {
        "check_features"
    }

    fn is_pure(&self) -> bool {
        true
    }

    fn call(&self, arguments: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        let ((values, complete), size) = (flatten(&arguments[0], &self.ty, &self.model)?, self.ty.size());
        for (element, categories) in &self.restricted {
            let positions: UInt64Array = (0..rows).map(|row| (row * size + element) as u64).collect();
            categories.call(&[take(&values, &positions, None)?], rows)?;
        }
        let needed = || self.required.iter().chain(self.restricted.iter().map(|(element, _)| element));
        let has_required = |row: usize| needed().all(|element| values.is_valid(row * size + element));
        let marks = (0..rows).map(|row| (complete[row] && has_required(row)).then_some(0.0));
        Ok(Arc::new(marks.collect::<Float64Array>()))
    }
}

impl Graph {
    /// `input` as it is, but an element of `tested` that is none of `numbers` fails as an index out of range.
    pub fn restrict(&mut self, input: TensorId, tested: TensorId, numbers: Data) -> Result<TensorId> {
        let (count, size) = (numbers.size(), self.ty(tested).size());
        let (numbers, tested) = (self.constant(numbers, &[count])?, self.reshape(tested, &[size, 1])?);
        let hits = self.binary(Binary::Equal, tested, numbers)?;
        let hits = self.cast(hits, Element::I64)?;
        let found = self.reduce(Reduction::Max, hits, 1, false)?;
        let all_found = self.reduce(Reduction::Min, found, 0, false)?;
        let position = self.number_with(Binary::Subtract, 1.0, all_found)?;
        let one = self.constant(Data::from_f64(self.element(input), [1.0]), &[1])?;
        let one = self.gather(one, position)?;
        self.binary(Binary::Multiply, input, one)
    }

    /// Makes the checks inside the graph, for a caller that has tensors and no columns.
    pub(super) fn meet(&mut self, demands: &Demands, mut argument: TensorId) -> Result<TensorId> {
        let flat = self.reshape(argument, &[demands.ty.size()])?;
        for (element, categories) in &demands.restricted {
            let tested = self.pick(flat, 0, *element)?;
            argument = self.restrict(argument, tested, Data::from_f64(demands.ty.element, categories.numbers()))?;
        }
        Ok(argument)
    }
}
