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

use crate::{fixture, load_bytes, refusal};

fn content(name: &str) -> Vec<u8> {
    fs::read(fixture("boosted").join(name)).unwrap()
}

fn text(name: &str) -> String {
    String::from_utf8(content(name)).unwrap()
}

/// With the first occurrence of each text replaced.
fn edited(name: &str, edits: &[(&str, &str)]) -> String {
    edits.iter().fold(text(name), |text, (from, to)| {
        assert!(text.contains(from), "{name} has no {from}");
        text.replacen(from, to, 1)
    })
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

#[test]
fn xgboost_compares_infinities_as_numbers() {
    for (threshold, expected) in [("-Infinity", [2.0, 2.0, 2.0]), ("0", [1.0, 2.0, 2.0]), ("Infinity", [1.0, 1.0, 2.0])]
    {
        let stump = format!(
            r#""left_children":[1,-1,-1],"right_children":[2,-1,-1],"split_indices":[0,0,0],"default_left":[1,0,0],
            "split_conditions":[{threshold},-0.5,0.5],"id":0,"tree_param":{{"num_nodes":"3","size_leaf_vector":"1"}}"#
        );
        let trees = format!("\"tree_info\":[0],\"trees\":[{{{stump}}}]");
        let edits = [("\"tree_info\":[],\"trees\":[]", &trees[..]), ("\"num_trees\":\"0\"", "\"num_trees\":\"1\"")];
        let function = load_bytes(edited("xgboost-3.2.0-no-trees.json", &edits).as_bytes()).unwrap().function;
        let found = predict(&function, &["-inf", "0", "inf", ""].map(|feature| vec![feature; 3])).unwrap();
        assert_eq!((&found[..3], found[3]), (&expected[..], 1.0), "{threshold}");
    }
}

#[test]
fn xgboost_refuses_a_category_that_it_does_not_know() {
    let function = load("xgboost-3.2.0-categories.ubj");
    let error = |row: [&str; 3]| predict(&function, &[row.to_vec()]).unwrap_err().message;
    assert_eq!(error(["\"BA\"", "0", "7"]), "'BA' is not a category of `carrier` that the model knows");
    assert_eq!(error(["\"UA\"", "0", "8"]), "'8' is not a category of `gate` that the model knows");
}

#[test]
fn names_from_arrow_are_whole_in_any_version() {
    let name = "xgboost-3.4.1-accents.json";
    let older = edited(name, &[("[3,4,1]", "[3,2,0]")]);
    assert_eq!(disagreement(name, &load_bytes(older.as_bytes()).unwrap().function), None);
}

#[test]
fn lists_of_categories_find_their_features() {
    let load = |infos: &str, lists: &str| {
        let edits = [("\ntree_sizes", format!("\nfeature_infos={infos}\ntree_sizes")), (":[]", format!(":{lists}"))];
        load_bytes(edited("lightgbm-4.7.0-squared.txt", &edits.each_ref().map(|(a, b)| (*a, &b[..]))).as_bytes())
    };
    let (one, two) = (r#"[["x", "y", "z"]]"#, r#"[["x", "y", "z"], ["u"]]"#);
    for (infos, lists, expected) in [
        ("[0:2] -1:0:1 [0:2]", one, [1].as_slice()),
        ("-1:0:7 [0:1] [0:2]", one, &[2]),
        ("[0:9] [0:1] [0.5:2]", one, &[1]),
        ("none -1:0:1:2 none", two, &[1, 2]),
    ] {
        let parameter = load(infos, lists).unwrap().function.parameters.remove(0);
        assert_eq!((0..3).filter(|&feature| parameter.categories(feature).is_some()).collect_vec(), expected);
    }
    // Numbers in the wrong place would go unnoticed, so they need a surer fit.
    let stars = "[[1, 2, 3, 4, 5]]";
    for infos in ["[1:4] [0:4] [0:9]", "[0:4] -1:0:1:2:3 [0:9]"] {
        assert!(refusal(load(infos, stars)).contains("could be the categories of `a` or of `b`"), "{infos}");
    }
    for infos in ["[0:1] [0:4] [0:9]", "[0:4] -1:0:1:2:3:4 [0:9]", "[0:3] -1:0:1:2:3 [0:9]"] {
        assert!(load(infos, stars).unwrap().function.parameters[0].categories(1).is_some(), "{infos}");
    }
    assert!(refusal(load("[0:2] [0:2] [0:9]", one)).contains("could be the categories of `a` or of `b`"));
}
