//! XGBoost's JSON and UBJSON files. It computes in single precision, and so does the function.

mod categories;
mod objective;
mod tree;

use std::path::Path;

use tenrel_plan::tensor::forest::Forest;
use tenrel_plan::tensor::{Binary, Data, Element, Function, Graph, TensorId};
use tenrel_plan::{Error, Result};

use self::objective::Objective;
use super::outline::{self, Value};
use super::{MAX_OUTPUTS, at_most, each_tree, function, numbers, of_length, parameter, with_content};
use crate::format::SAVE_XGBOOST;
use crate::{damaged, within};

pub use super::outline::is_binary;

/// Of the library that wrote the file.
type Version = [i64; 3];

pub fn import(name: &str, path: &Path) -> Result<Function> {
    with_content(path, |content| read(name, &outline::parse(content)?))
}

fn read(name: &str, document: &Value) -> Result<Function> {
    let learner = document.get("learner")?;
    if learner.has("learner_train_param") {
        return Err(damaged("it is the configuration of an XGBoost model, without its trees").with_help(SAVE_XGBOOST));
    }
    let version = of_length(3, "version", document.numbers("version")?)?;
    let version = [version[0], version[1], version[2]];
    let (sizes, booster) = (learner.get("learner_model_param")?, learner.get("gradient_booster")?);
    let targets = if sizes.has("num_target") { sizes.count("num_target")? } else { 1 };
    let outputs = at_most(MAX_OUTPUTS, sizes.count("num_class")?.max(targets).max(1), "outputs")?;
    let features = sizes.count("num_feature")?;
    let objective = Objective::named(learner.get("objective")?.text("name")?, version)?;
    let mut base = objective.margins(base_scores(sizes, outputs)?)?;

    let kind = booster.text("name")?;
    let model = match kind {
        "gbtree" | "gblinear" => booster.get("model")?,
        "dart" => booster.get("gbtree")?.get("model")?,
        other => return Err(Error::unsupported(format!("the booster `{other:.80}` is not supported"))),
    };
    let names = if learner.has("feature_names") { learner.texts("feature_names")? } else { vec![] };
    let names = if names.is_empty() { None } else { Some(of_length(features, "feature_names", names)?) };
    let categories = categories::read(model, features, names.as_deref(), version)?;
    let parameter = parameter(Element::F32, features, names, categories)?;

    let mut graph = Graph::default();
    let input = parameter.input(&mut graph, 0)?;
    let mut margin = if kind == "gblinear" {
        linear(&mut graph, input, model, &mut base)?
    } else {
        graph.forest(forest(booster, model, features, outputs)?, input)?
    };
    if base.iter().any(|&margin| margin != 0.0) {
        let base = graph.constant(Data::F32(base), &[outputs])?;
        margin = graph.binary(Binary::Add, margin, base)?;
    }
    let prediction = objective.link.apply(&mut graph, margin)?;
    function(name, parameter, graph, prediction)
}

/// One number serves all outputs. Since version 3.1 there is a list.
fn base_scores(sizes: &Value, outputs: usize) -> Result<Vec<f32>> {
    let text = sizes.text("base_score")?.trim_matches(['[', ']']);
    match numbers::list(text.as_bytes(), b',').map_err(|error| within("`base_score`", error))?[..] {
        [score] => Ok(vec![score; outputs]),
        ref scores => of_length(outputs, "base_score", scores.to_vec()),
    }
}

/// All the trees: `Booster.predict` pays no heed to the `best_iteration` of early stopping.
fn forest(booster: &Value, model: &Value, features: usize, outputs: usize) -> Result<Forest> {
    let sources = model.items("trees")?;
    let declared = model.get("gbtree_model_param")?.count("num_trees")?;
    if declared != sources.len() {
        return Err(damaged(format!("`num_trees` is {declared}, but there are {}", sources.len())));
    }
    let groups = of_length(sources.len(), "tree_info", model.numbers("tree_info")?)?;
    // DART weighs its trees. Since version 3.3 they are in the model, and the last trees may have none.
    let weights = match () {
        _ if booster.text("name")? == "dart" => {
            of_length(sources.len(), "weight_drop", booster.numbers("weight_drop")?)?
        }
        _ if model.has("weight_drop") => model.numbers("weight_drop")?,
        _ => vec![],
    };
    let reader = tree::Reader::new(outputs);
    let trees = each_tree(sources, |number, source| {
        if !matches!(source.get("id")?, Value::Number(id) if *id == number as f64) {
            return Err(damaged("its `id` is not its position"));
        }
        reader.read(source, groups[number], weights.get(number).copied().unwrap_or(1.0))
    });
    Forest::new(trees?, features, outputs)
}

/// The weights are a row for each feature, and then a row of biases, which go into `base`.
fn linear(graph: &mut Graph, input: TensorId, model: &Value, base: &mut [f32]) -> Result<TensorId> {
    let (features, outputs) = (graph.ty(input).size(), base.len());
    let mut weights = of_length((features + 1) * outputs, "weights", model.numbers::<f32>("weights")?)?;
    // The linear booster starts every output from the base score of the first.
    let start = base[0];
    base.iter_mut().zip(weights.split_off(features * outputs)).for_each(|(base, bias)| *base = start + bias);
    let weights = graph.constant(Data::F32(weights), &[features, outputs])?;
    let (is_missing, zero) = (graph.is_nan(input)?, graph.scalar(Element::F32, 0.0)?);
    let present = graph.select(is_missing, zero, input)?;
    graph.matmul(present, weights)
}
