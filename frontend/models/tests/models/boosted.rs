//! XGBoost and LightGBM models, against `Booster.predict`. `fixtures/boosted/make.py` makes them.

mod damage;

use std::fs;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Float64Array, StringArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type};
use itertools::Itertools;
use tenrel_plan::tensor::{Evaluator, Function};
use tenrel_plan::{Argument, Result};
use tenrel_reference::Reference;

use crate::{fixture, load_bytes};

fn content(name: &str) -> Vec<u8> {
    fs::read(fixture("boosted").join(name)).unwrap()
}

fn text(name: &str) -> String {
    String::from_utf8(content(name)).unwrap()
}

fn load(name: &str) -> Function {
    tenrel_models::load("m", &fixture("boosted").join(name)).unwrap().function
}

/// The names of the models that have recorded answers.
fn recorded() -> Vec<String> {
    let files = fixture("boosted").read_dir().unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    files.filter_map(|file| file.strip_suffix(".tsv").map(String::from)).sorted().collect()
}

/// The predictions for rows of fields, flat. A field is a number, a string in quotes, or empty for NULL.
fn predict(function: &Function, rows: &[Vec<&str>]) -> Result<Vec<f64>> {
    let parameter = &function.parameters[0];
    let column = |feature: usize| -> ArrayRef {
        let fields = rows.iter().map(|row| Some(row[feature]).filter(|field| !field.is_empty()));
        match parameter.scalar_type(feature) {
            DataType::Utf8View => {
                Arc::new(fields.map(|field| serde_json::from_str::<String>(field?).ok()).collect::<StringArray>())
            }
            _ => Arc::new(fields.map(|field| Some(field?.parse::<f64>().unwrap())).collect::<Float64Array>()),
        }
    };
    let arguments = [Argument::Scalars((0..parameter.ty.size()).map(column).collect())];
    let output = Reference.evaluate(function, &arguments, rows.len())?.remove(0);
    assert_eq!(output.null_count(), 0);
    let output = output.as_list_opt::<i32>().map_or(&output, |lists| lists.values());
    Ok(cast(output, &DataType::Float64)?.as_primitive::<Float64Type>().values().to_vec())
}

/// How `function` differs from the recorded answers of the model `name`.
fn disagreement(name: &str, function: &Function) -> Option<String> {
    function.graph.verify().unwrap();
    let answers = text(&format!("{name}.tsv"));
    let rows = answers.lines().skip(1).map(|line| line.split('\t').collect_vec()).collect_vec();
    let features = function.parameters[0].ty.size();
    let found = match predict(function, &rows) {
        Ok(found) => found,
        Err(error) => return Some(format!("{name}: {error}")),
    };
    let tolerance = if name.starts_with("xgboost") { 2e-5 } else { 1e-12 };
    let expected = rows.iter().flat_map(|row| row[features..].iter().map(move |field| (row, field.parse().unwrap())));
    let is_close = |found: f64, expected: f64| (found - expected).abs() <= tolerance * (0.1 + expected.abs());
    let mut pairs = found.into_iter().zip_eq(expected);
    let (found, (row, _)) = pairs.find(|&(found, (_, expected))| found != expected && !is_close(found, expected))?;
    Some(format!("{name}: got {found} for {row:?}"))
}

#[test]
fn predictions_agree_with_the_libraries() {
    let names = recorded();
    assert!(names.len() > 60);
    let fault = |name: &String| match tenrel_models::load("m", &fixture("boosted").join(name)) {
        Ok(model) => disagreement(name, &model.function),
        Err(error) => Some(error.message),
    };
    let faults = names.iter().filter_map(fault).join("\n");
    assert!(faults.is_empty(), "{faults}");
}

#[test]
fn the_graph_after_the_forest_is_plain() {
    let names = ["xgboost-3.2.0-logistic.json", "xgboost-3.2.0-softprob.ubj", "lightgbm-4.7.0-forest.txt"];
    insta::assert_snapshot!(names.map(|name| format!("{name}\n{}", load(name))).join("\n"));
}

#[test]
fn files_may_be_laid_out_anew() {
    let name = "xgboost-3.2.0-codes.json";
    let spaced = text(name).replace(',', " ,\r\n\t").replace(':', " : ").replace("reg : ", "reg:");
    let spaced = spaced.replace("\":\"", "\": \"").replace("]", "\n]").replace("dep delay", "dep\\u0020delay");
    assert_eq!(disagreement(name, &load_bytes(format!("\u{feff}\n{spaced}\n").as_bytes()).unwrap().function), None);

    let name = "lightgbm-4.7.0-categories.txt";
    let windows = format!("\u{feff}{}", text(name).replace('\n', "\r\n"));
    assert_eq!(disagreement(name, &load_bytes(windows.as_bytes()).unwrap().function), None);
}
