//! The loss of each epoch, and early stopping.

use serde::{Deserialize, Serialize};
use tenrel_plan::Result;
use tenrel_plan::tensor::Data;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Epoch {
    pub loss: f64,
    pub validation_loss: Option<f64>,
}

pub struct History {
    pub epochs: Vec<Epoch>,
    /// What turns a loss as it is computed into one in the units of the label.
    pub units: f64,
    patience: Option<usize>,
    /// With early stopping: the epoch with the least validation loss, and its weights.
    best: Option<(usize, Data)>,
}

impl History {
    pub fn new(units: f64, patience: Option<usize>) -> Self {
        Self { epochs: vec![], units, patience, best: None }
    }

    /// Returns whether to go on.
    pub fn record(
        &mut self,
        loss: f64,
        validation_loss: Option<f64>,
        weights: impl FnOnce() -> Result<Data>,
    ) -> Result<bool> {
        let epoch = Epoch { loss: loss * self.units, validation_loss: validation_loss.map(|loss| loss * self.units) };
        self.epochs.push(epoch);
        let Some(patience) = self.patience.filter(|_| validation_loss.is_some()) else { return Ok(true) };
        if self.best.as_ref().is_none_or(|(best, _)| epoch.validation_loss < self.epochs[*best].validation_loss) {
            self.best = Some((self.epochs.len() - 1, weights()?));
        }
        Ok(self.best.as_ref().is_some_and(|(best, _)| self.epochs.len() - 1 - best < patience))
    }

    /// The epoch whose weights the model has.
    pub fn kept(&self) -> Option<Epoch> {
        self.best.as_ref().map_or(self.epochs.last(), |(best, _)| self.epochs.get(*best)).copied()
    }

    /// Whether the last quarter of the epochs gained nearly as much as the others, so that more would help.
    pub fn is_still_falling(&self) -> bool {
        let [first, .., last] = self.epochs[..] else { return false };
        let lately = self.epochs[self.epochs.len() * 3 / 4 - 1].loss - last.loss;
        let has_run_out = self.epochs.len() >= 8 && self.patience.is_none();
        has_run_out && lately > 0.1 * (first.loss - last.loss).abs() && lately > 1e-3 * last.loss.abs()
    }

    pub fn best_or(&self, last: Data) -> Data {
        self.best.as_ref().map_or(last, |(_, weights)| weights.clone())
    }
}
