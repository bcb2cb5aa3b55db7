use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::compute::concat_batches;
use itertools::Itertools;
use tenrel_llvm::{Engine, Options};
use tenrel_plan::tensor::{Function, Graph, Output, Parameter, TensorId, TensorType};
use tenrel_plan::*;

/// Each inner list is a partition.
pub struct Partitions(pub Vec<Vec<RecordBatch>>);

impl Source for Partitions {
    fn partitions(&self) -> usize {
        self.0.len()
    }

    fn open(&self, partition: usize) -> Result<Batches> {
        Ok(Box::new(self.0[partition].clone().into_iter().map(Ok)))
    }
}

pub fn batch(columns: impl IntoIterator<Item = ArrayRef>) -> RecordBatch {
    RecordBatch::try_from_iter(columns.into_iter().enumerate().map(|(n, array)| (format!("c{n}"), array))).unwrap()
}

pub fn scan(plan: &mut Plan, batch: &RecordBatch) -> (RelId, Vec<ExprId>) {
    let columns =
        batch.schema().fields().iter().map(|f| SourceColumn::plain(f.name(), f.data_type().clone(), true)).collect();
    let (scan, columns) = plan.scan(SourceInfo { name: "t".into(), columns, estimated_rows: None, sample: None });
    (scan, columns.into_iter().map(|column| plan.read(column)).collect())
}

pub fn options(vector_bits: u32, disabled: &[&str]) -> Options {
    Options {
        threads: 3,
        vector_bits: Some(vector_bits),
        disabled: disabled.iter().map(|name| name.to_string()).collect(),
        ..Options::default()
    }
}

pub fn run(plan: Plan, partitions: Vec<Vec<RecordBatch>>, options: &Options) -> Result<RecordBatch> {
    let query = Engine::new().prepare(plan, options)?;
    let batches = query.run(vec![Arc::new(Partitions(partitions))], Arc::default()).collect::<Result<Vec<_>>>()?;
    Ok(concat_batches(&query.schema(), &batches)?)
}

pub fn function(graph: Graph, inputs: &[TensorType], outputs: &[TensorId]) -> Function {
    let parameter = |ty: &TensorType| Parameter::new("x", ty.clone());
    let outputs = outputs.iter().map(|&value| Output { name: value.to_string(), value, labels: None }).collect();
    Function { name: "f".into(), parameters: inputs.iter().map(parameter).collect(), graph, outputs }
}

/// The outputs of `function`, from generated code.
pub fn compiled(function: &Function, arguments: &[Argument<ArrayRef>], options: &Options) -> Result<Vec<ArrayRef>> {
    let arrays = arguments.iter().flat_map(|argument| match argument {
        Argument::Scalars(arrays) => arrays.clone(),
        Argument::List(array) => vec![array.clone()],
    });
    let (batch, mut plan) = (batch(arrays), Plan::default());
    let (input, columns) = scan(&mut plan, &batch);
    let mut columns = columns.into_iter();
    let arguments = arguments.iter().map(|argument| match argument {
        Argument::Scalars(arrays) => Argument::Scalars(columns.by_ref().take(arrays.len()).collect()),
        Argument::List(_) => Argument::List(columns.next().unwrap()),
    });
    let outputs = plan.apply(function, arguments.collect())?;
    let columns = outputs.into_iter().map(|output| (plan.column_for("y", output), output)).collect_vec();
    let result = columns.iter().map(|column| column.0).collect();
    let root = plan.rel(Rel::Map { input, columns })?;
    plan.set_result(root, result);
    Ok(run(plan, vec![vec![batch]], options)?.columns().to_vec())
}
