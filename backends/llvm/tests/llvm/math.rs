//! Generated elementary functions against the C library's, over the whole range of each type.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Float64Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type};
use tenrel_plan::tensor::{Element, Graph, TensorType, Unary};
use tenrel_plan::{Argument, Result};

use crate::support::{compiled, function, options};

type Exact = fn(f64) -> f64;

const FUNCTIONS: [(Unary, Exact); 6] = [
    (Unary::Exp, f64::exp),
    (Unary::Log, f64::ln),
    (Unary::Log1p, f64::ln_1p),
    (Unary::Tanh, f64::tanh),
    (Unary::Sigmoid, |x| 1.0 / (1.0 + (-x).exp())),
    (Unary::Erf, libm::erf),
];

fn check(element: Element, epsilon: f64, smallest: f64, round: Exact) -> Result<()> {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut inputs = vec![0.0, 1.0, f64::INFINITY, f64::NAN, 88.7, 88.8, 103.0, 709.7, 709.8, 745.0, 1e-40, 1e-310];
    for _ in 0..2000 {
        inputs.extend([
            rng.f64() * 4.0,
            rng.f64() * 100.0,
            f32::from_bits(rng.u32(..)).into(),
            f64::from_bits(rng.u64(..)),
        ]);
    }
    let inputs: Vec<_> = inputs.into_iter().flat_map(|x| [x, -x]).map(round).collect();
    let column = cast(&(Arc::new(Float64Array::from(inputs.clone())) as ArrayRef), &element.data_type())?;
    for (op, exact) in FUNCTIONS {
        let (mut graph, ty) = (Graph::default(), TensorType::new(element, []));
        let x = graph.input(0, ty.clone())?;
        let y = graph.unary(op, x)?;
        let results =
            compiled(&function(graph, &[ty], &[y]), &[Argument::Scalars(vec![column.clone()])], &options(256, &[]))?;
        for (&x, &got) in
            inputs.iter().zip(cast(&results[0], &DataType::Float64)?.as_primitive::<Float64Type>().values())
        {
            let want = round(exact(x));
            let close = got == want
                || got.is_nan() && want.is_nan()
                || (got - want).abs() <= 4.0 * epsilon * want.abs() + smallest;
            assert!(close, "{op:?}({x:e}) in {element} is {got:e}, expected {want:e}");
        }
    }
    Ok(())
}

#[test]
fn single_precision() -> Result<()> {
    check(Element::F32, f32::EPSILON.into(), f32::MIN_POSITIVE.into(), |x| f64::from(x as f32))
}

#[test]
fn double_precision() -> Result<()> {
    check(Element::F64, f64::EPSILON, f64::MIN_POSITIVE, |x| x)
}
