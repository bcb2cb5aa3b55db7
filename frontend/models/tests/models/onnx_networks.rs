//! Convolutional networks and transformers, against ONNX Runtime. `fixtures/networks/make.py` makes them.

use std::fs;
use std::os::unix::fs::symlink;
use std::sync::Arc;

use arrow::array::{ArrayRef, ListArray, StringArray};
use arrow::buffer::OffsetBuffer;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field};
use itertools::Itertools;
use tenrel_plan::Argument;
use tenrel_plan::tensor::{Evaluator, Function, Parameter};
use tenrel_reference::Reference;

use crate::cases::{Case, Column, read};
use crate::{fixture, load_from, refusal};

fn argument(parameter: &Parameter, column: &Column) -> Argument<ArrayRef> {
    let typed = |texts: Vec<&str>, to: &DataType| cast(&StringArray::from(texts), to).unwrap();
    if column.element == "VARCHAR" {
        let scalar = |at| typed(column.rows.iter().map(|row| row[at]).collect(), &parameter.scalar_type(at));
        return Argument::Scalars((0..parameter.ty.size()).map(scalar).collect());
    }
    let elements = typed(column.rows.concat(), &parameter.ty.element.data_type());
    let field = Arc::new(Field::new_list_field(elements.data_type().clone(), true));
    let offsets = OffsetBuffer::from_lengths(column.rows.iter().map(Vec::len));
    Argument::List(Arc::new(ListArray::new(field, offsets, elements, None)))
}

/// Scores no more than `most_rows` of the rows of a case.
pub fn run(case: &Case, function: &Function, most_rows: usize) -> tenrel_plan::Result<Vec<ArrayRef>> {
    let mut inputs = case.columns("inputs");
    inputs.iter_mut().for_each(|column| column.rows.truncate(most_rows));
    let arguments = function.parameters.iter().zip(&inputs).map(|(parameter, column)| argument(parameter, column));
    Reference.evaluate(function, &arguments.collect_vec(), inputs[0].rows.len())
}

/// Scores the rows of a case, and says how the answers are wrong.
pub fn evaluate(case: &Case, function: &Function) -> Result<(), String> {
    function.graph.verify().unwrap();
    let outputs = run(case, function, usize::MAX);
    case.check(&outputs.map_err(|error| format!("{}: {error}", case.name()))?)
}

#[test]
fn data_files_may_be_links_of_the_hub_cache() {
    let (cache, name) = (tempfile::tempdir().unwrap(), "residual_dynamo.onnx");
    let (repository, data) = (cache.path().join("models--a--b"), format!("{name}.data"));
    let snapshot = repository.join("snapshots/commit/onnx");
    fs::create_dir_all(&snapshot).unwrap();
    fs::create_dir(repository.join("blobs")).unwrap();
    for (file, blob) in [(name, "blobs/1"), (&data, "blobs/2")] {
        fs::copy(fixture("networks").join(file), repository.join(blob)).unwrap();
        symlink(format!("../../../{blob}"), snapshot.join(file)).unwrap();
    }
    assert_eq!(load_from(&snapshot, name).unwrap().format, "onnx");

    fs::rename(repository.join("blobs/2"), cache.path().join("other")).unwrap();
    symlink("../../other", repository.join("blobs/2")).unwrap();
    assert!(refusal(load_from(&snapshot, name)).ends_with("it is outside the model's folder"));
}

#[test]
fn networks_agree_with_onnx_runtime() {
    let cases = read(&fixture("networks"));
    assert!(cases.len() > 10);
    let outcomes = cases.iter().map(|case| match tenrel_models::load("m", &case.path) {
        Ok(model) => evaluate(case, &model.function),
        Err(error) => Err(error.message),
    });
    let faults = outcomes.filter_map(Result::err).join("\n");
    assert!(faults.is_empty(), "{faults}");
}
