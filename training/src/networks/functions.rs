//! A tensor function as a model: the features fill its parameters in order.

use itertools::Itertools;
use tenrel_plan::tensor::Function;
use tenrel_plan::{Error, Result};

use super::{Features, Network};

pub fn call_function(name: &str, mut features: Features, function: &Function) -> Result<Network> {
    let misfit = |features: &Features| {
        let takes =
            function.parameters.iter().map(|parameter| format!("{} {}", parameter.name, parameter.ty)).join(", ");
        let has = features.all.iter().map(|feature| match feature.width() {
            1 => feature.name.clone(),
            width => format!("{} ({width} {})", feature.name, if feature.is_text() { "values" } else { "numbers" }),
        });
        let error = Error::invalid(format!("the features do not fill the parameters of {}({takes})", function.name));
        error.with_help(format!("the features are {}", has.format(", ")))
    };
    let (mut unused, mut arguments) = (0..features.all.len(), vec![]);
    for parameter in &function.parameters {
        let (ty, mut pieces, mut filled) = (&parameter.ty, vec![], 0);
        while filled < ty.size() {
            let feature = unused.next().ok_or_else(|| misfit(&features))?;
            let piece =
                if ty.element.is_float() { features.numbers(feature, ty.element) } else { features.integers(feature) }?;
            filled += piece.length;
            pieces.push(piece);
        }
        if filled > ty.size() {
            return Err(misfit(&features));
        }
        let vector = features.join(pieces, ty.element)?;
        arguments.push(features.graph.reshape(vector, &ty.shape)?);
    }
    if !unused.is_empty() {
        return Err(misfit(&features));
    }
    let prediction = features.graph.call(function, &arguments)?[0];
    Ok(Network::new(name, features, prediction))
}
