//! Models with recorded answers, as `fixtures/networks/make.py` and `node_tests/export.py` write them.
//! The tests of SQL read them too.

use std::path::{Path, PathBuf};

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type};
use itertools::Itertools;
use serde_json::Value;

pub struct Case {
    pub path: PathBuf,
    pub json: Value,
}

/// An input or an output: its SQL type, and the elements of each row as text.
pub struct Column<'a> {
    pub element: &'a str,
    pub rows: Vec<Vec<&'a str>>,
}

pub fn read(folder: &Path) -> Vec<Case> {
    let cases: Vec<Value> = serde_json::from_slice(&std::fs::read(folder.join("cases.json")).unwrap()).unwrap();
    let path = |json: &Value| folder.join(format!("{}.onnx", json["name"].as_str().unwrap()));
    cases.into_iter().map(|json| Case { path: path(&json), json }).collect()
}

pub fn node_test_folder() -> PathBuf {
    std::env::var_os("TENREL_ONNX_NODE_TESTS").expect("scripts/test sets TENREL_ONNX_NODE_TESTS").into()
}

pub fn words(list: &Value) -> Vec<&str> {
    list.as_array().unwrap().iter().map(|word| word.as_str().unwrap()).collect()
}

impl Case {
    pub fn name(&self) -> &str {
        self.json["name"].as_str().unwrap()
    }

    /// These node tests spell `LogSoftmax` out as `log(1 + tiny)`, which is 0 in their own type, and expect `tiny`.
    pub fn contradicts_itself(&self) -> bool {
        let precision = self.name().strip_prefix("test_logsoftmax_small_log_probability_float");
        precision.is_some_and(|rest| !rest.starts_with("16") && rest.trim_end_matches("_ver18").ends_with("_expanded"))
    }

    pub fn columns(&self, side: &str) -> Vec<Column<'_>> {
        let columns = self.json[side].as_array().unwrap().iter().map(|column| Column {
            element: column["type"].as_str().unwrap(),
            rows: words(&column["rows"]).into_iter().map(|row| row.split_terminator(' ').collect()).collect(),
        });
        columns.collect()
    }

    /// Says how the outputs differ from the recorded ones, if they do. Axes of length 1 do not count.
    pub fn check(&self, outputs: &[ArrayRef]) -> Result<(), String> {
        let [relative, absolute] = ["relative", "absolute"].map(|key| self.json[key].as_f64().unwrap());
        let is_close = |found: &str, expected: &str| match (found.parse::<f64>(), expected.parse::<f64>()) {
            (Ok(a), Ok(b)) if b.is_finite() => (a - b).abs() <= absolute + relative * b.abs(),
            (Ok(a), Ok(b)) => a == b || a.is_nan() && b.is_nan(),
            _ => found == expected,
        };
        for (number, (output, expected)) in outputs.iter().zip_eq(self.columns("outputs")).enumerate() {
            assert_eq!(output.len(), expected.rows.len(), "{}", self.name());
            for (row, elements) in expected.rows.iter().enumerate() {
                let fault = |what: String| Err(format!("{}, output {number}, row {row}: {what}", self.name()));
                let (shape, found) = flatten(output.slice(row, 1), self.json["outputs"][number]["is_half"] == true);
                let recorded = self.json["outputs"][number]["shape"].as_array();
                let fits = recorded.is_none_or(|all| all.iter().filter(|&length| length != 1).eq(&shape));
                if found.len() != elements.len() || !fits {
                    return fault(format!("the shape is {shape:?}"));
                }
                let is_right = |(a, b): &(&String, &&str)| match expected.element {
                    "FLOAT" | "DOUBLE" => is_close(a, b),
                    _ => a == *b,
                };
                if let Some((at, (a, b))) = found.iter().zip(elements).find_position(|pair| !is_right(pair)) {
                    return fault(format!("element {at} is {a}, not {b}"));
                }
            }
        }
        Ok(())
    }
}

/// The lengths above 1 of one value's axes, and its elements as text. A FLOAT16 is compared in its own type.
fn flatten(mut values: ArrayRef, is_half: bool) -> (Vec<usize>, Vec<String>) {
    let mut shape = vec![];
    while let Some(lists) = values.as_list_opt::<i32>() {
        let (start, end) = (lists.offsets()[0] as usize, lists.offsets()[lists.len()] as usize);
        shape.extend((end - start).checked_div(lists.len()).filter(|&length| length != 1));
        values = lists.values().slice(start, end - start);
    }
    if is_half {
        values = cast(&values, &DataType::Float16).unwrap();
    }
    if values.data_type().is_floating() {
        let numbers = cast(&values, &DataType::Float64).unwrap();
        let text = |number: Option<f64>| number.map_or("NULL".into(), |number| number.to_string());
        return (shape, numbers.as_primitive::<Float64Type>().iter().map(text).collect());
    }
    if *values.data_type() == DataType::Boolean {
        values = cast(&values, &DataType::Int64).unwrap();
    }
    let texts = cast(&values, &DataType::Utf8).unwrap();
    (shape, texts.as_string::<i32>().iter().map(|text| text.unwrap_or("NULL").into()).collect())
}
