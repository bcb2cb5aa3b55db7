//! A trained model, with all that can be asked of it beside its predictions.

mod stored;

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch, StringViewArray};
use itertools::Itertools;
use tenrel_plan::tensor::Function;
use tenrel_plan::{Error, ErrorKind, Result, plural};

pub use self::stored::StoredTrained;
use crate::metrics::{Judged, Metrics};
use crate::networks::{Loss, Network, Target, Term};
use crate::options::Word;
use crate::solvers::{Clusters, Epoch, History};

/// The most weights that can be listed.
const MAX_LISTED: usize = 1 << 24;

pub(crate) struct Outcome<'a> {
    pub kind: &'a str,
    pub rows: usize,
    pub skipped: usize,
    pub history: History,
}

pub struct Trained {
    pub function: Arc<Function>,
    /// Its `model_type`.
    pub kind: String,
    /// How the training went, in a few words.
    pub summary: String,
    network: Network,
    label: Option<String>,
    loss: Loss,
    epochs: Vec<Epoch>,
    /// Of k-means, what each coordinate of a centre is.
    coordinates: Option<Vec<Term>>,
    metrics: Option<Metrics>,
}

/// Of k-means: the function that gives how far a row is from its centre.
fn distance(network: &Network) -> Result<Function> {
    let mut copy = network.clone();
    copy.function.outputs[0].value = copy.prediction;
    copy.frozen()
}

/// To four digits.
fn short(number: f64) -> String {
    let rounded: f64 = format!("{number:.3e}").parse().unwrap_or(number);
    if number == 0.0 || (1e-3..1e7).contains(&number.abs()) { rounded.to_string() } else { format!("{rounded:e}") }
}

impl Outcome<'_> {
    fn summary(&self) -> String {
        let Self { rows, skipped, ref history, .. } = *self;
        let mut summary =
            vec![format!("trained on {} in {}", plural(rows, "row"), plural(history.epochs.len(), "epoch"))];
        let trend = if history.is_still_falling() { " and still falling" } else { "" };
        summary.extend(history.kept().map(|kept| format!("loss {}{trend}", short(kept.loss))));
        summary.extend(
            history.kept().and_then(|kept| kept.validation_loss).map(|loss| format!("validation loss {}", short(loss))),
        );
        summary.extend((skipped > 0).then(|| format!("{} left out for NULL", plural(skipped, "row"))));
        summary.join(", ")
    }
}

impl Trained {
    /// With nothing known of how the training went.
    fn new(network: Network, label: Option<String>, loss: Loss, coordinates: Option<Vec<Term>>) -> Result<Self> {
        let metrics = match (&coordinates, &network.target) {
            (Some(_), _) => Some((distance(&network)?, Judged::Distances)),
            (_, Target::Classes(classes)) => network.judged()?.zip(Some(Judged::Classes(classes.clone()))),
            _ => network.judged()?.zip(Some(Judged::Numbers)),
        };
        let metrics = metrics.map(|(scorer, judged)| Metrics::new(scorer, label.clone(), judged));
        let (function, (kind, summary, epochs)) = (Arc::new(network.frozen()?), Default::default());
        Ok(Self { function, kind, summary, network, label, loss, epochs, coordinates, metrics })
    }

    fn after(self, outcome: Outcome) -> Self {
        Self { kind: outcome.kind.into(), summary: outcome.summary(), epochs: outcome.history.epochs, ..self }
    }

    pub(crate) fn of_network(network: Network, label: Option<String>, loss: Loss, outcome: Outcome) -> Result<Self> {
        Ok(Self::new(network, label, loss, None)?.after(outcome))
    }

    pub(crate) fn of_clusters(clusters: Clusters, outcome: Outcome) -> Result<Self> {
        Ok(Self::new(clusters.network, None, Loss::Squared, Some(clusters.terms))?.after(outcome))
    }

    /// What further training starts from. `word` is where the statement names it.
    pub(crate) fn network(&self, word: &Word) -> Result<Network> {
        if self.coordinates.is_some() {
            return Err(Error::unsupported("a k-means model cannot be trained further").at(word.span.clone()));
        }
        Ok(self.network.clone())
    }

    pub(crate) fn label(&self) -> Option<&str> {
        self.label.as_deref()
    }

    pub(crate) fn loss(&self) -> &Loss {
        &self.loss
    }

    pub fn metrics(&self) -> Result<Metrics> {
        self.metrics.clone().ok_or_else(|| {
            let message = format!(
                "no metrics suit `{}`, which predicts neither one class nor its label's numbers",
                self.function.name
            );
            Error::unsupported(message).with_help("call the model, and compute what you need in the query")
        })
    }

    pub fn history(&self) -> Result<RecordBatch> {
        let columns: [(_, ArrayRef, _); 3] = [
            ("epoch", Arc::new(Int64Array::from_iter_values(1..=self.epochs.len() as i64)), false),
            ("loss", Arc::new(Float64Array::from_iter_values(self.epochs.iter().map(|epoch| epoch.loss))), false),
            (
                "validation_loss",
                Arc::new(self.epochs.iter().map(|epoch| epoch.validation_loss).collect::<Float64Array>()),
                true,
            ),
        ];
        Ok(RecordBatch::try_from_iter_with_nullable(columns)?)
    }

    /// For a linear model its coefficients, and for k-means its centres, in the units of the columns. Otherwise each
    /// element of each parameter.
    pub fn weights(&self) -> Result<RecordBatch> {
        let params = self.network.params();
        if params.iter().map(|param| param.data().size()).sum::<usize>() > MAX_LISTED {
            let message = format!("`{}` passes the limit of {MAX_LISTED} weights to list", self.function.name);
            return Err(Error::new(ErrorKind::Limit, message).with_help("export it"));
        }
        let all = || params.iter().flat_map(|param| param.data().numbers()).collect_vec();
        let named = match (&self.coordinates, &self.network.terms) {
            (Some(terms), _) => centres(terms, &all()),
            (_, Some(terms)) => coefficients(terms, &all(), &self.network.target),
            _ => params
                .iter()
                .filter_map(|param| Some((param.param()?.name.clone(), param.data().numbers().collect())))
                .collect(),
        };
        let rows = || {
            named
                .iter()
                .flat_map(|(name, weights)| weights.iter().zip(0..).map(move |(&weight, at)| (name, at, weight)))
        };
        let columns: [(_, ArrayRef); 3] = [
            ("name", Arc::new(StringViewArray::from_iter_values(rows().map(|row| row.0)))),
            ("position", Arc::new(Int64Array::from_iter_values(rows().map(|row| row.1)))),
            ("weight", Arc::new(Float64Array::from_iter_values(rows().map(|row| row.2)))),
        ];
        Ok(RecordBatch::try_from_iter(columns)?)
    }
}

fn centres(terms: &[Term], weights: &[f64]) -> Vec<(String, Vec<f64>)> {
    let rows = terms.iter().zip(weights.chunks(weights.len() / terms.len()));
    let raw = |term: &Term, weight: f64| term.centre + if term.factor == 0.0 { 0.0 } else { weight / term.factor };
    rows.filter_map(|(term, row)| Some((term.name.clone()?, row.iter().map(|&weight| raw(term, weight)).collect())))
        .collect()
}

fn coefficients(terms: &[Term], weights: &[f64], target: &Target) -> Vec<(String, Vec<f64>)> {
    let (centre, scale) = if let Target::Numbers { centre, scale } = *target { (centre, scale) } else { (0.0, 1.0) };
    let (weights, biases) = weights.split_at(weights.len() / (terms.len() + 1) * terms.len());
    let (mut intercepts, mut named) = (biases.iter().map(|bias| centre + scale * bias).collect_vec(), vec![]);
    for (term, row) in terms.iter().zip(weights.chunks(biases.len())) {
        let row = row.iter().map(|weight| weight * term.factor * scale + 0.0).collect_vec();
        intercepts.iter_mut().zip(&row).for_each(|(intercept, weight)| *intercept -= weight * term.centre);
        named.extend(term.name.clone().map(|name| (name, row)));
    }
    named.push(("(intercept)".into(), intercepts));
    named
}
