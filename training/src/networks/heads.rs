//! The end of a model's graph: how its prediction stands to the label, and the outputs that users get.

use serde::{Deserialize, Serialize};
use tenrel_plan::tensor::{Binary, Data, Element, Function, Graph, Output, Reduction, TensorId, Unary};
use tenrel_plan::{Error, Result};

use super::logits::{has_separate_probabilities, logits_behind};
use super::{Loss, Network};
use crate::examples::{Key, whole_key, whole_of};

pub const MAX_CLASSES: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ClassType {
    Text,
    Whole,
    Boolean,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Classes {
    /// In the order of the logits.
    pub keys: Vec<Key>,
    pub ty: ClassType,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Target {
    /// The loss takes the label as it is, if there is one.
    Given,
    /// The prediction is of `(label - centre) / scale`.
    Numbers { centre: f64, scale: f64 },
    /// The prediction is a logit for each, or for two classes that of the second.
    Classes(Classes),
    /// The prediction is a logit for each element of the label, which is a probability of its own.
    Flags,
}

impl Classes {
    pub fn below(count: usize) -> Self {
        Self { keys: (0..count as i64).map(|class| whole_key(class).into()).collect(), ty: ClassType::Whole }
    }

    pub fn name(&self, key: &[u8]) -> String {
        match self.ty {
            ClassType::Text => String::from_utf8_lossy(key).into(),
            ClassType::Whole => whole_of(key).to_string(),
            ClassType::Boolean => (whole_of(key) != 0).to_string(),
        }
    }
}

pub(super) fn output(name: &str, value: TensorId) -> Output {
    Output { name: name.into(), value, labels: None }
}

fn probabilities(graph: &mut Graph, logits: TensorId) -> Result<TensorId> {
    let logits = graph.reshape(logits, &[graph.ty(logits).size()])?;
    if graph.ty(logits).size() > 1 {
        return graph.softmax(logits, &[0]);
    }
    let against = graph.unary(Unary::Negate, logits)?;
    let both = [graph.unary(Unary::Sigmoid, against)?, graph.unary(Unary::Sigmoid, logits)?];
    graph.concat(&both, 0)
}

fn in_units_of_label(graph: &mut Graph, prediction: TensorId, centre: f64, scale: f64) -> Result<TensorId> {
    // A FLOAT would round away what the model knows of a label that is far from 0.
    let is_far = centre.abs() > 16384.0 * scale || !(1e-30..1e30).contains(&scale);
    let prediction = if is_far { graph.cast(prediction, Element::F64)? } else { prediction };
    let scaled = graph.scale(prediction, scale)?;
    if centre == 0.0 { Ok(scaled) } else { graph.with_number(Binary::Add, scaled, centre) }
}

impl Network {
    /// Has a loss of cross-entropy read logits, even if the model goes on to make probabilities of them.
    fn take_logits(&mut self, is_separate: bool) -> Result<()> {
        let logits = logits_behind(&mut self.function.graph, self.prediction, is_separate)?;
        self.prediction = logits.unwrap_or(self.prediction);
        Ok(())
    }

    /// Gives the function its outputs. The label has `label_size` elements.
    pub fn aimed_at(mut self, mut target: Target, label_size: usize, loss: &Loss) -> Result<Self> {
        let graph = &mut self.function.graph;
        if !graph.element(self.prediction).is_float() {
            return Err(Error::invalid(format!(
                "a model that is trained must give floats, not a {}",
                graph.ty(self.prediction)
            )));
        }
        // The user's own loss may read a prediction of any shape, such as a mean and a variance.
        if let (Target::Numbers { .. }, Loss::Own(_), false) =
            (&target, loss, graph.ty(self.prediction).size() == label_size)
        {
            target = Target::Given;
        }
        let value = match &target {
            Target::Given | Target::Flags => self.prediction,
            &Target::Numbers { centre, scale } => in_units_of_label(graph, self.prediction, centre, scale)?,
            Target::Classes(classes) => {
                let given = self.prediction;
                self.take_logits(false)?;
                self.function.outputs = self.classified(classes)?;
                self.prediction = if let Loss::Own(_) = loss { given } else { self.prediction };
                return Ok(Self { target, ..self });
            }
        };
        let value = if graph.ty(value).size() == 1 { graph.reshape(value, &[])? } else { value };
        self.function.outputs = vec![output("prediction", value)];
        if let Loss::CrossEntropy = loss {
            let graph = &self.function.graph;
            let is_separate =
                graph.ty(self.prediction).size() == label_size && has_separate_probabilities(graph, self.prediction);
            self.take_logits(is_separate)?;
            target = if is_separate { Target::Flags } else { target };
        }
        Ok(Self { target, ..self })
    }

    fn classified(&mut self, classes: &Classes) -> Result<Vec<Output>> {
        let (graph, count) = (&mut self.function.graph, classes.keys.len());
        if graph.ty(self.prediction).size().max(2) != count {
            let message = format!("the label has {count} classes, but the model gives a {}", graph.ty(self.prediction));
            return Err(Error::invalid(message).with_help("it needs a logit for each class, or one for two classes"));
        }
        let probabilities = probabilities(graph, self.prediction)?;
        let best = graph.reduce(Reduction::ArgMax, probabilities, 0, false)?;
        let label = match classes.ty {
            ClassType::Text => Output {
                labels: Some(classes.keys.iter().map(|key| classes.name(key)).collect()),
                ..output("label", best)
            },
            ClassType::Boolean => output("label", graph.cast(best, Element::Bool)?),
            ClassType::Whole => {
                let table =
                    graph.constant(Data::I64(classes.keys.iter().map(|key| whole_of(key)).collect()), &[count])?;
                output("label", graph.gather(table, best)?)
            }
        };
        let score = graph.reduce(Reduction::Max, probabilities, 0, false)?;
        Ok(vec![label, output("score", score), output("probabilities", probabilities)])
    }

    /// What metrics compare with the label: the probability of each class, or the numbers. `None` if neither is known.
    pub fn judged(&self) -> Result<Option<Function>> {
        let mut copy = self.clone();
        let graph = &mut copy.function.graph;
        let value = match self.target {
            Target::Given | Target::Flags => return Ok(None),
            Target::Numbers { centre, scale } => in_units_of_label(graph, self.prediction, centre, scale)?,
            Target::Classes(_) => {
                let logits = logits_behind(graph, self.prediction, false)?.unwrap_or(self.prediction);
                probabilities(graph, logits)?
            }
        };
        let value = if graph.ty(value).size() == 1 { graph.reshape(value, &[])? } else { value };
        copy.function.outputs = vec![output("prediction", value)];
        copy.frozen().map(Some)
    }
}
