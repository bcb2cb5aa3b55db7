//! Training a new model, whose steps for the features follow from the rows.

use std::sync::Arc;

use itertools::Itertools;
use tenrel_plan::tensor::{Element, Function};
use tenrel_plan::{Error, Result};

use super::labels::{check_is_one_class, class_codes, classes, classifies};
use super::{Job, Role, Roles, trainable};
use crate::examples::{Collected, Reading, Seen, Sort};
use crate::networks::{Feature, Features, Loss, MAX_CATEGORIES, Network, Profile, Target, call_function, linear, mlp};
use crate::options::Kind;
use crate::solvers::{self, History};
use crate::trained::{Outcome, Trained};

fn feature(role: &Role, seen: &Seen, rows: usize) -> Feature {
    let profile = match (role.sort, seen.spread.rounded()) {
        (Sort::List(_), _) => Profile::List(seen.ty.clone()),
        (Sort::Text, _) => Profile::Text {
            names: seen.keys.iter().map(|key| String::from_utf8_lossy(key).into()).collect(),
            shares: seen.counts.iter().filter(|&&count| count > 0).map(|&count| count as f64 / rows as f64).collect(),
        },
        (_, (mean, deviation)) => Profile::Number { mean, deviation },
    };
    Feature { name: role.name.clone(), profile }
}

impl Job<'_> {
    pub(super) fn fresh(&self, function: Option<&Arc<Function>>) -> Result<Trained> {
        let (options, loss) = (self.options, self.loss()?);
        if let (Kind::Named(word), Some(function)) = (&options.kind, function) {
            trainable(word, function)?;
        }
        let roles = self.roles(loss.as_ref(), "label")?;
        let label_name = roles.label.as_ref().map(|label| label.name.clone());
        if options.is_solved_from_sums()
            && let Some(solution) = solvers::solve(self.name, &roles, options, self.query)?
        {
            let mut history = History::new(1.0, None);
            history.record(solution.loss, None, || unreachable!("nothing stops early"))?;
            let outcome = Outcome { kind: "linear_reg", rows: solution.rows, skipped: 0, history };
            return Trained::of_network(solution.network, label_name, Loss::Squared, outcome);
        }

        let logits = function.map(|function| function.graph.ty(function.values()[0]).size());
        let classifies = self.classifies(roles.label.as_ref(), loss.as_ref(), logits.unwrap_or(1))?;
        check_is_one_class(roles.label.as_ref().filter(|_| classifies && function.is_none()))?;
        let (collected, element) = self.collect_fresh(&roles, classifies, function)?;
        let all = roles
            .features
            .iter()
            .zip(&collected.seen)
            .map(|(role, seen)| feature(role, seen, collected.rows))
            .collect_vec();
        let strings = all.iter().zip(&collected.seen).enumerate().filter(|(_, (feature, _))| feature.is_text());
        let mut codes = strings.map(|(column, (_, seen))| (column, (0..seen.keys.len()).collect())).collect_vec();
        let (rows, skipped) = (collected.rows, collected.skipped);
        if let Kind::KMeans = options.kind {
            let (features, mut history) =
                (Features::new(all, element, true, options.standardize)?, History::new(1.0, options.patience));
            let examples = &mut self.arrange(collected, codes)?;
            let clusters = solvers::cluster(self.name, features, examples, options, &mut history, self.environment)?;
            return Trained::of_clusters(clusters, Outcome { kind: "kmeans", rows, skipped, history });
        }

        // A solver gets to the same weights either way, and gets there sooner from standard features.
        let standardizes = options.standardize || options.is_solved();
        let features = Features::new(all, element, standardizes, standardizes)?;
        let label = roles.label.as_ref().zip(collected.seen.get(roles.features.len()));
        let loss = loss.unwrap_or(if classifies { Loss::CrossEntropy } else { Loss::Squared });
        let target = match label {
            Some((role, seen)) if classifies && seen.ty.rank() == 0 => {
                let classes = classes(role, seen, logits)?;
                codes.push((roles.features.len(), class_codes(role, seen, &classes)?));
                Target::Classes(classes)
            }
            Some((_, seen)) if !classifies => {
                let (mean, deviation) = seen.spread.rounded();
                let scales = standardizes && function.is_none() && !matches!(loss, Loss::Own(_));
                let scale = if scales && deviation > 0.0 { deviation } else { 1.0 };
                Target::Numbers { centre: if scales { mean } else { 0.0 }, scale }
            }
            _ => Target::Given,
        };
        let label = label.map(|(_, seen)| seen.clone());
        let has_strings = roles.features.iter().any(|role| role.sort == Sort::Text);
        let (network, kind) =
            self.network(features, function, target, label.as_ref().map_or(1, |seen| seen.ty.size()), &loss)?;
        let optimized = self.optimize(&network, (&loss, label.as_ref()), self.arrange(collected, codes)?);
        let (network, history) = optimized.map_err(|error| match error.message.contains("out of range") {
            true if has_strings => {
                error.with_help("strings count from 1, so a table needs a row more than they have values")
            }
            _ => error,
        })?;
        Trained::of_network(network, label_name, loss, Outcome { kind, rows, skipped, history })
    }

    fn classifies(&self, label: Option<&Role>, loss: Option<&Loss>, outputs: usize) -> Result<bool> {
        let by_type = match self.options.kind {
            Kind::Linear => false,
            Kind::Logistic => true,
            Kind::Mlp(Some(classifies)) => classifies,
            _ => return Ok(classifies(label, loss, outputs)),
        };
        match (loss, &self.options.loss) {
            (Some(Loss::Squared | Loss::Absolute | Loss::CrossEntropy), Some(word))
                if classifies(label, loss, outputs) != by_type =>
            {
                let model = if by_type { "a classifier" } else { "a regression" };
                Err(Error::invalid(format!("the loss {} does not suit {model}", word.text)).at(word.span.clone()))
            }
            _ => Ok(by_type),
        }
    }

    /// Also returns the element of the numbers. The query runs again if single precision turns out too coarse.
    fn collect_fresh(
        &self,
        roles: &Roles,
        classifies: bool,
        function: Option<&Arc<Function>>,
    ) -> Result<(Collected, Element)> {
        let takes =
            |element| function.is_some_and(|f| f.parameters.iter().any(|parameter| parameter.ty.element == element));
        let gives_doubles = function.is_some_and(|f| f.graph.element(f.values()[0]) == Element::F64);
        let has_scalars = roles.features.iter().any(|role| role.sort == Sort::Number);
        let is_exact = matches!(self.options.kind, Kind::Linear)
            || gives_doubles
            || takes(Element::F64)
            || takes(Element::I64) && has_scalars;
        let mut element = if is_exact { Element::F64 } else { Element::F32 };
        loop {
            let column = |role: &Role| match role.sort {
                Sort::List(true) if takes(Element::I64) => role.column(Reading::List(None), Element::I64, false),
                Sort::List(_) => role.column(Reading::List(None), element, false),
                Sort::Text => role.column(Reading::Learnt(MAX_CATEGORIES), element, true),
                Sort::Number | Sort::Boolean => role.column(Reading::Number, element, true),
            };
            let label = roles.label.as_ref().map(|label| label.as_label(classifies, element)).transpose()?;
            let columns = roles.features.iter().map(column).chain(label).collect_vec();
            let collected = self.collect(roles, &columns, function.map(|function| &**function))?;
            if element == Element::F64 || !collected.seen.iter().any(|seen| seen.spread.needs_doubles()) {
                return Ok((collected, element));
            }
            element = Element::F64;
        }
    }

    /// Also returns the name of its type.
    fn network(
        &self,
        features: Features,
        function: Option<&Arc<Function>>,
        target: Target,
        label_size: usize,
        loss: &Loss,
    ) -> Result<(Network, &'static str)> {
        let outputs = match &target {
            Target::Classes(classes) if classes.keys.len() > 2 => classes.keys.len(),
            _ => label_size,
        };
        let (network, kind) = match (&self.options.kind, function) {
            (Kind::Named(word), Some(function)) => {
                (call_function(self.name, features, function).map_err(|error| error.at(word.span.clone()))?, "function")
            }
            (Kind::Linear, _) => (linear(self.name, features, outputs)?, "linear_reg"),
            (Kind::Logistic, _) => (linear(self.name, features, outputs)?, "logistic_reg"),
            _ => {
                let widths = [&self.options.hidden_units[..], &[outputs]].concat();
                (mlp(self.name, features, &widths, self.options.activation)?, "mlp")
            }
        };
        Ok((network.aimed_at(target, label_size, loss)?, kind))
    }
}
