//! From the options and the query to a trained model.

mod fresh;
mod further;
mod labels;
mod roles;

use std::sync::Arc;

use itertools::Itertools;
use tenrel_plan::tensor::{Course, Function, work};
use tenrel_plan::{Error, ErrorKind, Moments, Result};

pub(crate) use self::roles::{Role, Roles};
use crate::examples::{Arrangement, Collected, Column, Examples, Seen, collect};
use crate::networks::{Loss, Network, Target, check_weight_count};
use crate::objective::Objective;
use crate::options::{Kind, Options, Word};
use crate::solvers::{self, History};
use crate::{Environment, Known, Query, Trained};

/// The gradient of a product is two more.
const PASSES_OF_A_STEP: usize = 3;

/// What all the ways to train have at hand.
struct Job<'a> {
    name: &'a str,
    options: &'a Options,
    query: &'a dyn Query,
    environment: &'a Environment<'a>,
}

pub fn train(name: &str, options: &Options, query: &dyn Query, environment: &Environment) -> Result<Trained> {
    let job = Job { name, options, query, environment };
    let trained = match &options.kind {
        Kind::Named(word) => match (environment.find)(word)? {
            Known::Function(function) => job.fresh(Some(&function)),
            Known::Imported(function) => {
                job.further(word, crate::networks::open_up(&function).map_err(|e| e.at(word.span.clone()))?, None)
            }
            Known::Trained(earlier) => job.further(word, earlier.network(word)?, Some(&earlier)),
        },
        _ => job.fresh(None),
    };
    environment.control.end_training();
    trained
}

/// The sums that the model would be solved from, if it would be.
pub fn moments_to_explain(options: &Options, query: &dyn Query) -> Result<Option<Moments>> {
    if !options.is_solved_from_sums() {
        return Ok(None);
    }
    Ok(solvers::products(&Roles::new(&query.schema(), options.label.as_ref(), Some("label"))?, &[]))
}

impl Options {
    /// Whether the model is solved to convergence, and does not descend by batches.
    fn is_solved(&self) -> bool {
        matches!(self.kind, Kind::Linear | Kind::Logistic) && !self.descends
    }

    /// The examples of a batch, and about how many passes there are over so many.
    fn course(&self, examples: usize) -> (usize, usize) {
        match self.is_solved() || matches!(self.kind, Kind::KMeans) {
            true => (solvers::WHOLE_BATCH, solvers::USUAL_PASSES),
            false => (self.batch_size, solvers::epochs(self, examples)),
        }
    }

    fn is_solved_from_sums(&self) -> bool {
        matches!(self.kind, Kind::Linear) && !self.descends && self.validation_split == 0.0
    }
}

/// `skipped` are the rows that lacked a value, if that is known.
pub(crate) fn no_rows(roles: &Roles, skipped: Option<usize>) -> Error {
    let label = roles.label.as_ref().map(|label| &label.name);
    let message = match (skipped, label) {
        (Some(0), _) => "the query has no rows to train on".into(),
        (None, Some(label)) => {
            format!("there are no rows to train on: the query has none, or the label `{label}` is NULL in all")
        }
        (_, Some(label)) if !roles.has_lists() => format!("the label `{label}` is NULL in every row"),
        _ => {
            "there are no rows to train on: each has NULL for its label, or for a feature that cannot be missing".into()
        }
    };
    Error::new(ErrorKind::Data, message)
}

impl Job<'_> {
    fn loss(&self) -> Result<Option<Loss>> {
        let Some(word) = &self.options.loss else { return Ok(None) };
        let losses = [("mse", Loss::Squared), ("mae", Loss::Absolute), ("cross_entropy", Loss::CrossEntropy)];
        if let Some((_, loss)) = losses.iter().find(|(name, _)| name.eq_ignore_ascii_case(&word.text)) {
            return Ok(Some(loss.clone()));
        }
        let Ok(Known::Function(function)) = (self.environment.find)(word) else {
            let error = Error::invalid(format!("unknown loss `{}`", word.text)).at(word.span.clone());
            let error = error.with_help("use mse, mae, cross_entropy, or the name of a tensor function");
            return Err(error.suggesting(&word.text, losses.map(|(name, _)| name)));
        };
        if !(1..=2).contains(&function.parameters.len()) || !function.graph.element(function.values()[0]).is_float() {
            let message = format!("the loss `{}` must take a prediction and a label, and return floats", function.name);
            return Err(Error::invalid(message).at(word.span.clone()));
        }
        Ok(Some(Loss::Own(function)))
    }

    /// A loss of the prediction alone needs no label.
    fn roles(&self, loss: Option<&Loss>, default_label: &str) -> Result<Roles> {
        let is_unlabelled = matches!(self.options.kind, Kind::KMeans)
            || matches!(loss, Some(Loss::Own(function)) if function.parameters.len() == 1);
        if let (true, Some(Word { span, .. })) = (is_unlabelled, &self.options.label) {
            return Err(Error::invalid("the loss has one parameter, so it takes no label").at(span.clone()));
        }
        Roles::new(&self.query.schema(), self.options.label.as_ref(), (!is_unlabelled).then_some(default_label))
    }

    /// The network follows from the rows, so what a device would gain by having them early can only be guessed.
    fn guess_course(&self, columns: usize, function: Option<&Function>) -> Course {
        let (options, (batch, passes)) = (self.options, self.options.course(usize::MAX));
        let hidden = if let Kind::Mlp(_) = options.kind { &options.hidden_units[..] } else { &[] };
        let widths = [columns].into_iter().chain(hidden.iter().copied()).chain([1]);
        let of_layers = widths.tuple_windows().map(|(a, b)| a.saturating_mul(b)).fold(0, usize::saturating_add);
        let forward = function.map_or(of_layers, |function| work(&function.graph, &function.values()));
        Course { work: forward.saturating_mul(PASSES_OF_A_STEP), largest: 1, batch, visits: passes as f64 }
    }

    fn collect(&self, roles: &Roles, columns: &[Column], function: Option<&Function>) -> Result<Collected> {
        // The other half is for the query's own joins, and for the model.
        let room = self.environment.memory_limit.map_or(usize::MAX, |limit| limit / 2);
        let mirror = self.environment.runner.mirror(self.guess_course(columns.len(), function));
        let collected = collect(self.query, columns, !self.options.shuffle, room, mirror)?;
        if collected.rows == 0 { Err(no_rows(roles, Some(collected.skipped))) } else { Ok(collected) }
    }

    fn arrange(&self, collected: Collected, codes: Vec<(usize, Vec<usize>)>) -> Result<[Examples; 2]> {
        let (Options { validation_split, seed, shuffle, .. }, Environment { threads, control, .. }) =
            (self.options, self.environment);
        let seed = shuffle.then_some(*seed);
        collected.arrange(&Arrangement { codes, seed, validation_split: *validation_split, threads: *threads, control })
    }

    /// Finds the weights of a network. `label` is the last field of the examples.
    fn optimize(
        &self,
        network: &Network,
        (loss, label): (&Loss, Option<&Seen>),
        mut examples: [Examples; 2],
    ) -> Result<(Network, History)> {
        let (options, control) = (self.options, &self.environment.control);
        let params = network.params();
        check_weight_count(params.iter().map(|param| param.data().size()).sum())?;
        let outputs = network.function.graph.ty(network.prediction).size();
        if matches!(loss, Loss::CrossEntropy)
            && label.is_some_and(|seen| seen.is_beyond_one && seen.ty.size() == outputs)
        {
            let message = "the label has a probability for each logit, but not all of them are from 0 to 1";
            return Err(Error::new(ErrorKind::Data, message));
        }
        let units = match (&network.target, loss) {
            (Target::Numbers { scale, .. }, Loss::Squared) => scale * scale,
            (Target::Numbers { scale, .. }, Loss::Absolute) => *scale,
            _ => 1.0,
        };
        let (objective, mut history) = (
            Objective::loss(network, loss, label.map(|seen| &seen.ty), options.max_tokens)?,
            History::new(units, options.patience),
        );
        let is_solved = options.is_solved();
        let (count, (batch, passes)) = (examples[0].count(), options.course(examples[0].count()));
        let update = (!is_solved).then(|| solvers::update(options, network.element())).transpose()?;
        let mut step = objective.prepare(
            &params,
            (batch.min(count), count as f64 * passes as f64),
            self.environment,
            |division| objective.gradient_step(network, division, update.clone()),
        )?;
        step.stepper.set_weights(&network.start(options.seed))?;
        let weights = if is_solved {
            let terms = network.terms.iter().flatten().map(|term| [term.penalty(options), term.power]);
            let terms = terms.chain([[0.0, 1.0]]).flat_map(|term| std::iter::repeat_n(term, outputs)).collect_vec();
            solvers::minimize(step, &mut examples, &terms, options.epochs, &mut history, control)?
        } else {
            solvers::descend(step, &mut examples, options, &mut history, control)?
        };
        Ok((network.with_weights(&weights)?, history))
    }
}

fn no_weights(word: &Word, help: &str) -> Error {
    Error::invalid(format!("`{}` has no weights to train", word.text)).with_help(help).at(word.span.clone())
}

/// The function, unless it has nothing to learn.
fn trainable(word: &Word, function: &Arc<Function>) -> Result<()> {
    match function.graph.params(&function.values()).is_empty() {
        true => Err(no_weights(word, "declare them with `param`, as in `param w: FLOAT[3] = zeros();`")),
        false => Ok(()),
    }
}
