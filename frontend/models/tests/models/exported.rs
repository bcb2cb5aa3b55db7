//! Models that scikit-learn and PyTorch exported, against ONNX Runtime. `fixtures/make.py` makes them.

use arrow::array::AsArray;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type};
use itertools::Itertools;
use serde_json::Value;
use tenrel_plan::ErrorKind;
use tenrel_plan::tensor::Function;

use crate::{fixture, refusal, score};

fn load(name: &str) -> Function {
    tenrel_models::load("m", &fixture(&format!("{name}.onnx"))).unwrap().function
}

/// The names of the models that have recorded answers.
pub fn recorded() -> Vec<String> {
    let files = fixture("").read_dir().unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    files.filter_map(|file| file.strip_suffix(".json").map(String::from)).sorted().collect()
}

fn disagreement(name: &str) -> Option<String> {
    let case: Value = serde_json::from_slice(&std::fs::read(fixture(&format!("{name}.json"))).unwrap()).unwrap();
    let list = |value: &Value| value.as_array().unwrap().clone();
    let inputs =
        list(&case["inputs"]).iter().map(|input| list(input).iter().map(Value::as_f64).collect()).collect_vec();
    let function = match tenrel_models::load("m", &fixture(&format!("{name}.onnx"))) {
        Ok(model) => model.function,
        Err(error) => return Some(error.message),
    };
    function.graph.verify().unwrap();
    let columns = score(&function, &inputs, case["rows"].as_u64().unwrap() as usize).unwrap();
    for ((output, column), expected) in function.outputs.iter().zip(columns).zip_eq(list(&case["outputs"])) {
        assert_eq!(output.name, expected[0]);
        let expected = list(&expected[1]);
        let tolerance = if *column.data_type() == DataType::Float32 { 2e-5 } else { 1e-10 };
        let agrees = column.len() == expected.len()
            && match column.as_string_view_opt() {
                Some(labels) => labels.iter().eq(expected.iter().map(Value::as_str)),
                None => {
                    let numbers = cast(&column, &DataType::Float64).unwrap();
                    let pairs = numbers.as_primitive::<Float64Type>().iter().zip(expected.iter().map(Value::as_f64));
                    pairs
                        .map(|(a, b)| a.zip(b))
                        .all(|p| p.is_some_and(|(a, b)| (a - b).abs() <= tolerance * (1.0 + b.abs())))
                }
            };
        if !agrees {
            return Some(format!("{name}, {}: got {column:?}, expected {expected:?}", output.name));
        }
    }
    None
}

#[test]
fn scores_agree_with_onnx_runtime() {
    let names = recorded();
    assert!(names.len() > 30);
    let faults = names.iter().filter_map(|name| disagreement(name)).join("\n");
    assert!(faults.is_empty(), "{faults}");
}

#[test]
fn signatures_describe_one_row() {
    let lines = recorded().into_iter().map(|name| {
        let function = load(&name);
        let mut parameters = function.parameters.iter().map(|parameter| {
            format!("{}{}", parameter.ty, if parameter.null_is_nan { " with missing values" } else { "" })
        });
        let mut outputs = function.outputs.iter().map(|output| match &output.labels {
            Some(labels) => labels.join("|"),
            None => function.graph.ty(output.value).to_string(),
        });
        format!("{name}({}) -> {}", parameters.join(", "), outputs.join(", "))
    });
    insta::assert_snapshot!(lines.collect_vec().join("\n"));
}

#[test]
fn a_network_is_products_by_constants() {
    insta::assert_snapshot!(load("sklearn_regressor"));
}

#[test]
fn metadata_names_the_features() {
    assert_eq!(load("keras_dense").parameters[0].feature_names.as_deref().unwrap(), ["a", "b", "c", "d"]);
    assert_eq!(load("sklearn_regressor").parameters[0].feature_names, None);
}

#[test]
fn a_null_feature_gives_null_without_an_imputer() {
    let row = vec![Some(1.0), None, Some(2.0), Some(3.0)];
    assert_eq!(score(&load("sklearn_regressor"), &[row], 1).unwrap()[0].null_count(), 1);
}

#[test]
fn an_unknown_category_fails_unless_the_encoder_ignores_it() {
    let outcome =
        |row: [f64; 2]| score(&load("sklearn_categories"), &[row.map(Some).into()], 1).map(drop).map_err(|e| e.kind);
    assert_eq!([[1.0, 9.0], [9.0, 1.0]].map(outcome), [Ok(()), Err(ErrorKind::Data)]);
}

#[test]
fn models_that_cannot_score_a_row_are_refused() {
    let names = ["refused_centred", "refused_pairs", "refused_counted"];
    let errors = names.map(|name| refusal(tenrel_models::load("m", &fixture(&format!("{name}.onnx")))));
    insta::assert_snapshot!(errors.join("\n"));
}
