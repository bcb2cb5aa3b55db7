//! The plain evaluator of tensor graphs: one `ndarray` operation for each node, on a chunk of rows at a time. And
//! [`Naive`], the plain solver of rules.
//!
//! They are the oracles of generated code, so they prefer being obviously right to being fast.

mod arguments;
mod models;
mod naive;
mod numbers;
mod operations;
mod step;
mod value;

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, StringViewArray, UInt64Array, new_null_array};
use arrow::buffer::NullBuffer;
use arrow::compute::{concat, take};
use arrow::datatypes::Int64Type;
use tenrel_plan::tensor::{
    Evaluator, Function, Level, Op, Output, Rows, Sequences, TensorId, write_lists, write_sequences,
};
use tenrel_plan::{Argument, Error, Result};

use crate::arguments::Input;
pub use crate::naive::Naive;
pub use crate::step::ReferenceRunner;
use crate::value::Value;

/// A chunk has as many rows as keep all its tensors together within this many elements, and at least one.
const CHUNK_ELEMENTS: usize = 1 << 20;

#[derive(Debug)]
pub struct Reference;

impl Evaluator for Reference {
    fn evaluate(&self, function: &Function, arguments: &[Argument<ArrayRef>], rows: usize) -> Result<Vec<ArrayRef>> {
        if arguments.len() != function.parameters.len() {
            return Err(Error::internal(format!("{} is called with {} arguments", function.name, arguments.len())));
        }
        let inputs = function.parameters.iter().zip(arguments);
        let inputs = inputs.map(|(parameter, argument)| arguments::read(&function.name, parameter, argument, rows));
        let inputs = inputs.collect::<Result<Vec<_>>>()?;
        let nulls: NullBuffer = (0..rows).map(|row| inputs.iter().all(|input| input.is_complete(row))).collect();

        // NULL rows never enter the graph, so they raise nothing.
        let complete: Vec<_> = nulls.valid_indices().collect();
        if complete.is_empty() {
            let nothing = |output: &Output| new_null_array(&output.data_type(&function.graph), rows);
            return Ok(function.outputs.iter().map(nothing).collect());
        }
        let mut machine = Machine::new(function)?;
        let chunks = complete.chunks(machine.chunk_rows()).map(|chunk| machine.run(&inputs, chunk));
        let chunks = chunks.collect::<Result<Vec<_>>>()?;

        let columns = function.outputs.iter().enumerate().map(|(number, output)| {
            let column = concat(&chunks.iter().map(|chunk| chunk[number].as_ref()).collect::<Vec<_>>())?;
            let column = if nulls.null_count() > 0 { restore_nulls(&column, &nulls)? } else { column };
            Ok(if let Some(labels) = &output.labels { label(&column, labels) } else { column })
        });
        columns.collect()
    }
}

struct Machine<'a> {
    function: &'a Function,
    /// The nodes that depend on the row, operands first.
    steps: Vec<TensorId>,
    /// For each of those that is no output, the step after which it is dropped.
    last_use: HashMap<TensorId, TensorId>,
    values: HashMap<TensorId, Value<'a>>,
}

impl<'a> Machine<'a> {
    /// Computes all that is the same for every row.
    fn new(function: &'a Function) -> Result<Self> {
        let (graph, outputs) = (&function.graph, function.values());
        let mut machine = Self { function, steps: vec![], last_use: HashMap::new(), values: HashMap::new() };
        for id in graph.reachable(&outputs) {
            let mut varying = graph[id].operands();
            varying.retain(|operand| !machine.values.contains_key(operand));
            if varying.is_empty() && !matches!(graph[id], Op::Input(_)) {
                machine.values.insert(id, operations::apply(graph, id, &machine.values)?);
            } else {
                machine.steps.push(id);
                machine
                    .last_use
                    .extend(varying.into_iter().filter(|v| !outputs.contains(v)).map(|operand| (operand, id)));
            }
        }
        Ok(machine)
    }

    /// A row with sequences goes alone, and its items take the place of the rows.
    fn chunk_rows(&self) -> usize {
        if self.function.parameters.iter().any(|parameter| parameter.is_sequence()) {
            return 1;
        }
        let per_row: usize = self.steps.iter().map(|&id| self.function.graph.ty(id).size()).sum();
        (CHUNK_ELEMENTS / per_row.max(1)).max(1)
    }

    /// A column for each output, for the given rows of `inputs`.
    fn run(&mut self, inputs: &[Input], rows: &[usize]) -> Result<Vec<ArrayRef>> {
        let graph = &self.function.graph;
        let items = Sequences::common_length(inputs.iter().filter_map(Input::sequences), rows[0], &self.function.name)?;
        for &id in &self.steps {
            let value = match graph[id] {
                Op::Input(number) => {
                    let size = graph.ty(id).size();
                    let data = inputs[number].take(rows, size);
                    let count = data.size() / size;
                    Value::owning(data, count, graph.shape(id))?
                }
                _ => operations::apply(graph, id, &self.values)?,
            };
            self.values.insert(id, value);
            for operand in graph[id].operands() {
                if self.last_use.get(&operand) == Some(&id) {
                    self.values.remove(&operand);
                }
            }
        }
        let column = |id| match graph.level(id) {
            Level::Item => write_sequences(self.values[&id].to_data(items), &[items], graph.shape(id)),
            _ => write_lists(Rows { data: self.values[&id].to_data(rows.len()), nulls: None }, graph.shape(id)),
        };
        self.function.values().into_iter().map(column).collect()
    }
}

/// Spreads the values of the complete rows back over all rows.
fn restore_nulls(complete: &ArrayRef, nulls: &NullBuffer) -> Result<ArrayRef> {
    let mut positions = 0..;
    let positions: UInt64Array = nulls.iter().map(|valid| if valid { positions.next() } else { None }).collect();
    Ok(take(complete, &positions, None)?)
}

fn label(classes: &ArrayRef, labels: &[String]) -> ArrayRef {
    let labels = classes.as_primitive::<Int64Type>().iter().map(|class| labels.get(usize::try_from(class?).ok()?));
    Arc::new(labels.collect::<StringViewArray>())
}
