mod boosted;
mod cases;
mod exported;
mod files;
mod graphs;
mod hugging_face;
mod node_tests;
mod onnx_fuzz;
mod onnx_ml;
mod onnx_networks;
mod wire;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Float64Array};
use tenrel_models::Model;
use tenrel_plan::tensor::{Evaluator, Function};
use tenrel_plan::{Argument, Result};
use tenrel_reference::Reference;

fn fixture(name: &str) -> PathBuf {
    Path::new("tests/fixtures").join(name)
}

/// Loads `bytes` as the file `model.onnx`, in a folder that errors do not name.
fn load_bytes(bytes: &[u8]) -> Result<Model> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("model.onnx"), bytes).unwrap();
    load_from(folder.path(), "model.onnx")
}

fn load_from(folder: &Path, file: &str) -> Result<Model> {
    tenrel_models::load("m", &folder.join(file)).map_err(|mut error| {
        error.message = error.message.replace(&format!("{}/", folder.display()), "");
        error
    })
}

fn refusal(outcome: Result<Model>) -> String {
    let error = outcome.expect_err("the model is accepted");
    format!("{:?}: {}{}", error.kind, error.message, error.help.map(|help| format!(" [{help}]")).unwrap_or_default())
}

/// The elements of each output, flat. Each input is given flat too, row after row.
fn score(function: &Function, inputs: &[Vec<Option<f64>>], rows: usize) -> Result<Vec<ArrayRef>> {
    let arguments = inputs.iter().map(|values| {
        let width = values.len() / rows;
        let column = |first| Arc::new(values.iter().skip(first).step_by(width).collect::<Float64Array>()) as ArrayRef;
        Argument::Scalars((0..width).map(column).collect())
    });
    let mut outputs = Reference.evaluate(function, &arguments.collect::<Vec<_>>(), rows)?;
    for output in &mut outputs {
        while let Some(lists) = output.as_list_opt::<i32>() {
            assert_eq!(lists.null_count(), 0);
            *output = lists.values().clone();
        }
    }
    Ok(outputs)
}
