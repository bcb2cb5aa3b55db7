//! A trained model as a database keeps it. What is scored and judged follows from the network, so weights stand once.

use serde::{Deserialize, Serialize};
use tenrel_plan::tensor::{Function, Output, ReadTokenizer, StoredFunction};
use tenrel_plan::{Error, Result};

use super::Trained;
use crate::networks::{Loss, Network, Target, Term};
use crate::solvers::Epoch;

#[derive(Serialize, Deserialize)]
pub struct StoredTrained {
    kind: String,
    summary: String,
    /// It has the prediction as one more output.
    network: StoredFunction,
    target: Target,
    terms: Option<Vec<Term>>,
    label: Option<String>,
    loss: StoredLoss,
    epochs: Vec<Epoch>,
    coordinates: Option<Vec<Term>>,
}

#[derive(Serialize, Deserialize)]
enum StoredLoss {
    Squared,
    Absolute,
    CrossEntropy,
    Own(StoredFunction),
}

impl StoredTrained {
    pub fn new(trained: &Trained) -> Result<Self> {
        let Network { mut function, prediction, target, terms } = trained.network.clone();
        function.outputs.push(Output { name: "prediction".into(), value: prediction, labels: None });
        Ok(Self {
            kind: trained.kind.clone(),
            summary: trained.summary.clone(),
            network: StoredFunction::new(function)?,
            target,
            terms,
            label: trained.label.clone(),
            loss: match &trained.loss {
                Loss::Squared => StoredLoss::Squared,
                Loss::Absolute => StoredLoss::Absolute,
                Loss::CrossEntropy => StoredLoss::CrossEntropy,
                Loss::Own(function) => StoredLoss::Own(StoredFunction::new(Function::clone(function))?),
            },
            epochs: trained.epochs.clone(),
            coordinates: trained.coordinates.clone(),
        })
    }

    pub fn restore(self, read_tokenizer: ReadTokenizer) -> Result<Trained> {
        let Self { kind, summary, network, target, terms, label, loss, epochs, coordinates } = self;
        let mut function = network.restore(read_tokenizer)?;
        let prediction = function.outputs.pop().ok_or_else(|| Error::invalid("the prediction is missing"))?.value;
        let loss = match loss {
            StoredLoss::Squared => Loss::Squared,
            StoredLoss::Absolute => Loss::Absolute,
            StoredLoss::CrossEntropy => Loss::CrossEntropy,
            StoredLoss::Own(function) => Loss::Own(function.restore(read_tokenizer)?.into()),
        };
        let network = Network { function, prediction, target, terms };
        Ok(Trained { kind, summary, epochs, ..Trained::new(network, label, loss, coordinates)? })
    }
}
