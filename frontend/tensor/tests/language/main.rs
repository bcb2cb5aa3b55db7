mod errors;
mod gradients;
mod numpy;
mod programs;

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Float64Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type};
use tenrel_plan::tensor::{Evaluator, Function, Output};
use tenrel_plan::{Argument, Result};
use tenrel_reference::Reference;

/// Compiles a statement that may call `Twice(x FLOAT[2])`, and `pair(a DOUBLE, b BIGINT)` with several outputs.
fn define(statement: &str) -> Result<Function> {
    let alone = |statement| tenrel_tensor::define(statement, &|_| None, &[], &Reference).unwrap();
    let twice = alone("Twice(x FLOAT[2]) RETURNS FLOAT[2] LANGUAGE tensor AS 'x * 2'");
    let mut pair = alone("pair(a DOUBLE, b BIGINT) RETURNS DOUBLE LANGUAGE tensor AS 'a - b'");
    let b = pair.graph.input(1, pair.parameters[1].ty.clone()).unwrap();
    pair.outputs[0].name = "difference".into();
    pair.outputs.push(Output { name: "label".into(), value: b, labels: Some(vec!["no".into()]) });
    pair.outputs.push(Output { name: "second".into(), value: b, labels: None });
    let catalog = [twice, pair].map(Arc::new);
    let find = |name: &str| catalog.iter().find(|function| function.name == name).cloned();
    tenrel_tensor::define(statement, &find, &catalog.each_ref().map(|function| function.name.clone()), &Reference)
}

fn statement(parameters: &str, returns: &str, body: &str) -> String {
    format!("f({parameters}) RETURNS {returns} LANGUAGE tensor AS $$ {body} $$")
}

/// The elements of the result, row after row. Each input is given in the same way.
fn run(function: &Function, inputs: &[Vec<f64>], rows: usize) -> Result<Vec<f64>> {
    let arguments = inputs.iter().map(|values| {
        let width = values.len() / rows;
        let column = |first| Float64Array::from_iter_values(values.iter().copied().skip(first).step_by(width));
        Argument::Scalars((0..width).map(|first| Arc::new(column(first)) as ArrayRef).collect())
    });
    let mut column = Reference.evaluate(function, &arguments.collect::<Vec<_>>(), rows)?.remove(0);
    while let Some(lists) = column.as_list_opt::<i32>() {
        column = lists.values().clone();
    }
    Ok(cast(&column, &DataType::Float64)?.as_primitive::<Float64Type>().values().to_vec())
}
