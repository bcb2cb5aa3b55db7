//! The head of a sequence classifier or a cross-encoder.

use std::collections::HashMap;

use tenrel_plan::tensor::{Graph, Output, Pooling, Reduction, TensorId, Unary};
use tenrel_plan::{Error, ErrorKind, Result};

use super::activation::Activation;
use super::config::{Config, Family, Task};
use super::layers::Linear;
use super::sentence::Pipeline;
use super::weights::Weights;
use crate::damaged;

const MAX_LABELS: usize = 1 << 16;

/// The names of the head's two layers, and what comes between them.
fn head(family: Family) -> (&'static str, Activation, &'static str) {
    match family {
        Family::Bert => ("pooler.dense", Activation::Tanh, "classifier"),
        Family::DistilBert => ("pre_classifier", Activation::Relu, "classifier"),
        Family::Roberta => ("classifier.dense", Activation::Tanh, "classifier.out_proj"),
    }
}

/// For a configuration that names no class.
pub fn guess_task(weights: &Weights, config: &Config) -> Task {
    let (_, _, last) = head(config.family);
    if weights.shape(&format!("{last}.weight")).is_ok() { Task::Classify } else { Task::Embed }
}

pub fn outputs(
    graph: &mut Graph,
    states: TensorId,
    weights: &Weights,
    config: &Config,
    pipeline: &Pipeline,
) -> Result<Vec<Output>> {
    let (hidden, activation, last) = head(config.family);
    let labels = labels(config, weights.shape(&format!("{last}.weight"))?.first().map_or(1, |&rows| rows.max(1)))?;
    let first = graph.pool(Pooling::First, states)?;
    let pooled = Linear::read(weights, hidden, config.width, config.width)?.apply(graph, first)?;
    let pooled = activation.apply(graph, pooled)?;
    let logits = Linear::read(weights, last, config.width, labels.len())?.apply(graph, pooled)?;

    let output = |name: &str, value| Output { name: name.into(), value, labels: None };
    let problem = config.settings.get::<String>("problem_type")?;
    if labels.len() == 1 {
        let usual = if problem.as_deref() == Some("regression") { Activation::Identity } else { Activation::Sigmoid };
        let score = named_activation(config, pipeline)?.unwrap_or(usual).apply(graph, logits)?;
        return Ok(vec![output("score", graph.reshape(score, &[])?)]);
    }
    let probabilities = match problem.as_deref() {
        None | Some("single_label_classification") => graph.softmax(logits, &[0])?,
        Some("multi_label_classification") => graph.unary(Unary::Sigmoid, logits)?,
        Some("regression") => logits,
        Some(other) => return Err(config.settings.unsupported(format!("the problem type `{other}`"))),
    };
    Ok(vec![
        Output { labels: Some(labels), ..output("label", graph.reduce(Reduction::ArgMax, probabilities, 0, false)?) },
        output("score", graph.reduce(Reduction::Max, probabilities, 0, false)?),
        output("probabilities", probabilities),
    ])
}

/// `stored` is the number of labels that the weights have.
fn labels(config: &Config, stored: usize) -> Result<Vec<String>> {
    if stored > MAX_LABELS {
        return Err(Error::new(ErrorKind::Limit, format!("{stored} labels pass the limit of {MAX_LABELS}")));
    }
    let Some(names) = config.settings.get::<HashMap<String, serde_json::Value>>("id2label")? else {
        return Ok((0..stored).map(|id| format!("LABEL_{id}")).collect());
    };
    let name = |id: usize| match names.get(&id.to_string()) {
        Some(name) => Ok(name.as_str().map_or_else(|| name.to_string(), String::from)),
        None => Err(config.settings.fault(damaged(format!("`id2label` has no label {id}")))),
    };
    (0..names.len().max(1)).map(name).collect()
}

/// Versions of sentence-transformers have kept a cross-encoder's activation in three places.
fn named_activation(config: &Config, pipeline: &Pipeline) -> Result<Option<Activation>> {
    if let Some(activation) = Activation::read(&pipeline.settings, "activation_fn")? {
        return Ok(Some(activation));
    }
    match config.settings.or("sentence_transformers", serde_json::Value::Null)?["activation_fn"].as_str() {
        Some(name) => Activation::named(name, &config.settings).map(Some),
        None => Activation::read(&config.settings, "sbert_ce_default_activation_function"),
    }
}
