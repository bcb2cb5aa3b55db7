//! The operations that only imported models have: trees and attention.

use ndarray::{Array1, Array2, Array3, Ix1, Ix3, NdFloat, s};
use tenrel_plan::tensor::forest::{Child, Forest};
use tenrel_plan::{Error, Result};

use crate::value::{Item, Tensor, Value};

pub fn forest<'a, T: Item + NdFloat + Into<f64>>(forest: &Forest, features: &Tensor<T>) -> Result<Value<'a>> {
    let features = features.as_standard_layout();
    let features = features.as_slice().ok_or_else(|| Error::internal("the features are not contiguous"))?;
    let mut sums = Array2::<T>::zeros((features.len() / forest.features, forest.outputs));
    for tree in &forest.trees {
        for (row, features) in features.chunks_exact(forest.features).enumerate() {
            let mut node = tree.root();
            let leaf = loop {
                let split = match node {
                    Child::Leaf(leaf) => break leaf,
                    Child::Split(split) => &tree.splits()[split as usize],
                };
                let goes_left = tree.goes_left(split, features[split.feature as usize].into());
                node = if goes_left { split.left } else { split.right };
            };
            for (output, &value) in tree.outputs().zip(tree.leaf(leaf)) {
                sums[[row, output]] += T::from(value).unwrap_or_else(T::nan);
            }
        }
    }
    Ok(sums.into_dyn().into())
}

pub fn positions<'a>(items: usize) -> Value<'a> {
    Array1::from_iter(0..items as i64).into_dyn().into()
}

/// `operands` are the queries, keys, values and perhaps biases of the items of one row.
pub fn attention<'a: 'v, 'v, T: Item + NdFloat>(operands: impl Iterator<Item = &'v Value<'a>>) -> Result<Value<'a>> {
    let operands: Vec<_> = operands.map(T::of).collect();
    let heads = |operand: usize| operands[operand].view().into_dimensionality::<Ix3>().map_err(Error::internal);
    let (queries, keys, values) = (heads(0)?, heads(1)?, heads(2)?);
    let mut result = Array3::zeros(values.dim());
    for head in 0..values.dim().1 {
        let of_head = s![.., head, ..];
        let mut scores = queries.slice(of_head).dot(&keys.slice(of_head).t());
        if let Some(biases) = operands.get(3) {
            scores += &biases.view().into_dimensionality::<Ix1>().map_err(Error::internal)?;
        }
        for mut weights in scores.rows_mut() {
            let peak = weights.fold(T::neg_infinity(), |peak, &score| peak.max(score));
            weights.mapv_inplace(|score| (score - peak).exp());
            let total = weights.sum();
            weights /= total;
        }
        result.slice_mut(of_head).assign(&scores.dot(&values.slice(of_head)));
    }
    Ok(result.into_dyn().into())
}
