//! Training a model further. It keeps the steps that it has for its features, and reads the query as a call would.

use itertools::Itertools;
use tenrel_plan::tensor::{Element, Function, Intake, Parameter};
use tenrel_plan::{Error, Result};

use super::labels::{check_is_one_class, class_codes, classes, classifies};
use super::roles::position_of;
use super::{Job, Role, no_weights};
use crate::examples::{Column, Reading, Sort};
use crate::networks::{ClassType, Loss, Network, Target};
use crate::options::Word;
use crate::trained::{Outcome, Trained};

/// The features in the order that `function` takes: by name, or as they come if it knows none of their names.
fn in_order<'a>(function: &Function, features: &'a [Role]) -> Result<Vec<&'a Role>> {
    let names = function.parameters.iter().flat_map(|parameter| match &parameter.feature_names {
        Some(names) => &names[..],
        None => std::slice::from_ref(&parameter.name),
    });
    let found = names.map(|name| (name, position_of(name, features.iter().map(|role| &role.name)))).collect_vec();
    match found.iter().find(|(_, position)| position.is_none()) {
        None if found.len() == features.len() => {
            Ok(found.iter().flat_map(|(_, at)| *at).map(|at| &features[at]).collect())
        }
        Some((name, _)) if found.iter().any(|(_, position)| position.is_some()) => {
            Err(Error::invalid(format!("the query has no column `{name}`, which is a feature of `{}`", function.name)))
        }
        _ => Ok(features.iter().collect()),
    }
}

fn columns(function: &Function, features: &[Role], items: usize) -> Result<Vec<Column>> {
    let usage = |parameter: &Parameter| match &parameter.feature_names {
        Some(names) => names.join(", "),
        None => format!("{} {}", parameter.name, parameter.type_name()),
    };
    let misfit = |problem: String| {
        let takes = function.parameters.iter().map(usage).join(", ");
        Error::invalid(format!("{problem} `{}`", function.name)).with_help(format!("it takes {takes}"))
    };
    let (mut roles, mut columns) = (in_order(function, features)?.into_iter().peekable(), vec![]);
    for parameter @ Parameter { ty, intake, null_is_nan, .. } in &function.parameters {
        let mut element = 0;
        while element < ty.size() {
            let role = roles.next().ok_or_else(|| misfit("the query has too few features for".into()))?;
            let categories = parameter.categories(element).cloned();
            let sequence = |tokenizer| Reading::Sequence { item: ty.shape.clone(), items, tokenizer };
            let reading = match (intake, role.sort, categories) {
                (Intake::Text(tokenizer), Sort::Text, _) => {
                    let second = roles.next_if(|second| second.sort == Sort::Text).map(|second| second.position);
                    sequence(Some((tokenizer.clone(), second)))
                }
                (Intake::Sequence, Sort::List(_), _) => sequence(None),
                (Intake::Numbers, Sort::List(_), _) if element == 0 => Reading::List(Some(ty.shape.clone())),
                (_, Sort::Text, Some(categories)) if categories.data_type().is_string() => Reading::Known(categories),
                (_, Sort::Number | Sort::Boolean, Some(categories)) if categories.data_type().is_numeric() => {
                    Reading::Known(categories)
                }
                (Intake::Numbers | Intake::Features(_), Sort::Number | Sort::Boolean, None) => Reading::Number,
                _ => {
                    return Err(misfit(format!(
                        "the type of `{}` does not fit its place among the features of",
                        role.name
                    )));
                }
            };
            let is_scalar = reading.is_scalar();
            let reads_null =
                matches!(&reading, Reading::Known(known) if known.strings().is_some_and(|(_, null)| null.is_some()));
            columns.push(role.column(reading, ty.element, is_scalar && *null_is_nan || reads_null));
            element += if is_scalar { 1 } else { ty.size() };
        }
    }
    match roles.next() {
        Some(extra) => Err(misfit(format!("`{}` is one feature too many for", extra.name))),
        None => Ok(columns),
    }
}

/// The features that may be missing in the graph's eyes, but not in those of the model's file.
fn require(function: &Function, columns: &mut [Column]) {
    let mut start = 0;
    for parameter in &function.parameters {
        let is_whole = !columns[start].reading.is_scalar();
        for demands in parameter.demands.iter().filter(|_| !is_whole) {
            let needed = demands.required.iter().chain(demands.restricted.iter().map(|(element, _)| element));
            needed.for_each(|element| columns[start + element].may_be_missing = false);
        }
        start += if is_whole { 1 } else { parameter.ty.size() };
    }
}

/// Has the model know the columns that it was trained on, so that `*` finds them.
fn name_features(function: &mut Function, columns: &[Column], features: &[Role]) {
    let mut columns = columns.iter().peekable();
    for parameter in &mut function.parameters {
        let Some(whole) = columns.next_if(|column| !column.reading.is_scalar()) else {
            parameter.feature_names =
                Some(columns.by_ref().take(parameter.ty.size()).map(|column| column.name.clone()).collect());
            continue;
        };
        let second =
            if let Reading::Sequence { tokenizer: Some((_, second)), .. } = whole.reading { second } else { None };
        let second = features.iter().find(|role| Some(role.position) == second);
        parameter.feature_names = second.map(|second| vec![whole.name.clone(), second.name.clone()]);
        parameter.name.clone_from(&whole.name);
    }
}

impl Job<'_> {
    /// `earlier` is the model, if it was trained here.
    pub(super) fn further(&self, word: &Word, mut network: Network, earlier: Option<&Trained>) -> Result<Trained> {
        if network.params().is_empty() {
            return Err(no_weights(word, "only networks and linear models can be trained further"));
        }
        let loss = self.loss()?.or_else(|| earlier.map(|earlier| earlier.loss().clone()));
        let roles = self.roles(loss.as_ref(), earlier.and_then(Trained::label).unwrap_or("label"))?;
        let is_aimed = earlier.is_some() || matches!(network.target, Target::Classes(_));
        let logits = network.function.graph.ty(network.prediction).size();
        let classifies = match network.target {
            Target::Classes(_) => check_is_one_class(roles.label.as_ref()).map(|()| true)?,
            Target::Flags => true,
            Target::Numbers { .. } => false,
            Target::Given => classifies(roles.label.as_ref(), loss.as_ref(), logits),
        };
        let loss = loss.unwrap_or(if classifies { Loss::CrossEntropy } else { Loss::Squared });
        if let (Some(word), false) = (&self.options.loss, matches!(loss, Loss::Own(_)))
            && matches!(loss, Loss::CrossEntropy) != classifies
        {
            return Err(Error::invalid(format!("the loss {} does not suit the model", word.text)).at(word.span.clone()));
        }
        let mut columns = columns(&network.function, &roles.features, self.options.max_tokens)
            .map_err(|e| e.at(word.span.clone()))?;
        require(&network.function, &mut columns);
        name_features(&mut network.function, &columns, &roles.features);
        columns.extend(roles.label.as_ref().map(|label| label.as_label(classifies, Element::F64)).transpose()?);
        let collected = self.collect(&roles, &columns, Some(&network.function))?;

        let label = roles.label.as_ref().zip(collected.seen.last());
        let seen_label = label.map(|(_, seen)| seen.clone());
        network.function.name = self.name.into();
        if !is_aimed {
            let outputs = network.function.outputs.clone();
            let target = match label {
                Some((role, seen)) if classifies && seen.ty.rank() == 0 => {
                    Target::Classes(classes(role, seen, Some(logits))?)
                }
                Some(_) if !classifies => Target::Numbers { centre: 0.0, scale: 1.0 },
                _ => Target::Given,
            };
            network = network.aimed_at(target, seen_label.as_ref().map_or(1, |seen| seen.ty.size()), &loss)?;
            // Only names of classes are something that the model's own outputs lack.
            if !matches!(&network.target, Target::Classes(classes) if classes.ty == ClassType::Text) {
                network.function.outputs = outputs;
            }
        }
        let codes = match (&network.target, label) {
            (Target::Classes(classes), Some((role, seen))) => {
                vec![(columns.len() - 1, class_codes(role, seen, classes)?)]
            }
            (_, Some((role, seen))) if classifies && seen.ty.rank() == 0 => {
                return Err(Error::invalid(format!("the label `{}` must be a list, as it was before", role.name)));
            }
            _ => vec![],
        };
        let (rows, skipped) = (collected.rows, collected.skipped);
        let (network, history) =
            self.optimize(&network, (&loss, seen_label.as_ref()), self.arrange(collected, codes)?)?;
        let outcome = Outcome { kind: earlier.map_or("network", |earlier| &earlier.kind), rows, skipped, history };
        Trained::of_network(network, roles.label.map(|label| label.name), loss, outcome)
    }
}
