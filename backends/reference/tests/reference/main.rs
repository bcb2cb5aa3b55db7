mod columns;
mod naive;
mod operations;

use arrow::array::ArrayRef;
use tenrel_plan::tensor::{Evaluator, Function, Graph, Output, Parameter, TensorId, TensorType};
use tenrel_plan::{Argument, Result};
use tenrel_reference::Reference;

fn function(types: &[TensorType], body: impl FnOnce(&mut Graph, &[TensorId]) -> Result<TensorId>) -> Function {
    let mut graph = Graph::default();
    let inputs: Vec<_> =
        types.iter().enumerate().map(|(number, ty)| graph.input(number, ty.clone()).unwrap()).collect();
    let outputs = vec![Output { name: "y".into(), value: body(&mut graph, &inputs).unwrap(), labels: None }];
    let parameter = |ty: &TensorType| Parameter::new("x", ty.clone());
    Function { name: "f".into(), parameters: types.iter().map(parameter).collect(), graph, outputs }
}

fn evaluate(function: &Function, arguments: &[Argument<ArrayRef>]) -> Result<ArrayRef> {
    let rows = match &arguments[0] {
        Argument::Scalars(columns) => columns[0].len(),
        Argument::List(lists) => lists.len(),
    };
    let column = Reference.evaluate(function, arguments, rows)?.remove(0);
    assert_eq!((column.data_type(), column.len()), (&function.outputs[0].data_type(&function.graph), rows));
    Ok(column)
}
