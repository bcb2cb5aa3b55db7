//! LightGBM's text files. It computes in double precision, and so does the function.
//!
//! The base score and the weights of DART are already in the leaves, and early stopping leaves its last trees unsaved.

mod categories;
mod linear;
mod text;
mod tree;

use std::path::Path;

use tenrel_plan::tensor::forest::Forest;
use tenrel_plan::tensor::{Element, Function, Graph};
use tenrel_plan::{Error, Result};

use self::text::{Section, Text};
use super::link::Link;
use super::{MAX_OUTPUTS, at_most, each_tree, function, parameter, with_content};
use crate::damaged;

pub fn import(name: &str, path: &Path) -> Result<Function> {
    with_content(path, |content| read(name, &Text::split(content)?))
}

fn read(name: &str, text: &Text) -> Result<Function> {
    let header = &text.header;
    let (outputs, features) = (outputs(text)?, header.count("max_feature_idx")? + 1);
    let names = header.words("feature_names", features)?;
    let names: Vec<_> = names.into_iter().map(|name| String::from_utf8_lossy(name).into_owned()).collect();
    let categories = categories::read(text, &names)?;
    let are_defaults = names.iter().enumerate().all(|(feature, name)| *name == format!("Column_{feature}"));
    let parameter = parameter(Element::F64, features, (!are_defaults).then_some(names), categories)?;

    // The factor of the sigmoid and the averaging of a random forest go into the leaves.
    let (link, mut scale) = objective(header)?;
    if header.find("average_output").is_some() {
        scale /= (text.trees.len() / outputs).max(1) as f64;
    }
    let sections = each_tree(&text.trees, |_, text| Section::new(text))?;
    let reader = tree::Reader::new(&parameter);
    let mut graph = Graph::default();
    let input = parameter.input(&mut graph, 0)?;
    let margin = if sections.iter().any(linear::is_linear) {
        linear::margin(&mut graph, input, &reader, &sections, outputs, scale)?
    } else {
        let trees = each_tree(&sections, |number, section| {
            let values = section.numbers::<f64>("leaf_value", section.count("num_leaves")?)?;
            reader.read(section, number % outputs, values.len(), |leaf| values[leaf] * scale)
        })?;
        let columns = reader.columns(&mut graph, input)?;
        graph.forest(Forest::new(trees, graph.ty(columns).size(), outputs)?, columns)?
    };
    let prediction = link.apply(&mut graph, margin)?;
    function(name, parameter, graph, prediction)
}

/// Each iteration has a tree for each output.
fn outputs(text: &Text) -> Result<usize> {
    let (header, trees) = (&text.header, text.trees.len());
    let outputs = at_most(MAX_OUTPUTS, header.count("num_class")?, "outputs")?;
    if header.find("num_tree_per_iteration").is_some() && header.count("num_tree_per_iteration")? != outputs {
        return Err(damaged("`num_tree_per_iteration` differs from `num_class`"));
    }
    if header.find("tree_sizes").is_some() {
        header.words("tree_sizes", trees)?;
    }
    match trees.checked_rem(outputs) {
        Some(0) => Ok(outputs),
        _ => Err(damaged(format!("{trees} trees do not make whole iterations for {outputs} classes"))),
    }
}

/// The link, and what the margin is multiplied by before it. The line is like `binary sigmoid:1`.
fn objective(header: &Section) -> Result<(Link, f64)> {
    let line = String::from_utf8_lossy(header.find("objective").unwrap_or(b"custom"));
    let (name, options) = line.split_once(' ').unwrap_or((&line, ""));
    let option = |prefix: &str| options.split(' ').find_map(|option| option.strip_prefix(prefix));
    let link = match name {
        "binary" | "multiclassova" => {
            let factor = option("sigmoid:").and_then(|factor| factor.parse::<f64>().ok());
            let factor = factor.filter(|factor| factor.is_finite() && *factor > 0.0);
            return Ok((Link::Sigmoid, factor.ok_or_else(|| damaged("`objective` has no positive `sigmoid`"))?));
        }
        "regression" | "regression_l1" | "huber" | "fair" | "quantile" | "mape" => match options {
            "sqrt" => Link::Square,
            "" => Link::Identity,
            _ => return Err(damaged(format!("`objective` has the unknown option `{options:.80}`"))),
        },
        "lambdarank" | "rank_xendcg" | "custom" => Link::Identity,
        "poisson" | "gamma" | "tweedie" => Link::Exp,
        "multiclass" => Link::Softmax,
        "cross_entropy" | "xentropy" => Link::Sigmoid,
        "cross_entropy_lambda" | "xentlambda" => Link::Softplus,
        _ => return Err(Error::unsupported(format!("the objective `{name:.80}` is not supported"))),
    };
    Ok((link, 1.0))
}
