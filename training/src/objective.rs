//! What a model is trained to make small, as a step that a back end can run.

use std::collections::HashMap;
use std::sync::Arc;

use itertools::Itertools;
use tenrel_plan::tensor::{
    Batch, Binary, Constant, Course, Element, Function, Graph, Op, Reduction, Step, Stepper, TensorId, TensorType,
    Unary, Update, work,
};
use tenrel_plan::{Error, ErrorKind, Result};

use crate::Environment;
use crate::networks::{Loss, Network, Target};

/// The elements of the largest tensor of a run of examples, at which a step's tensors stay in the second-level cache.
const CACHED_ELEMENTS: usize = 1 << 16;
/// The most that a run takes so that its weights are worth reading.
const MOST_ELEMENTS: usize = 1 << 22;
const MOST_ROWS: usize = 128;
/// Reading a weight and adding up its gradient costs about as much as this many multiplications.
const WORK_OF_A_WEIGHT: usize = 128;
/// The multiplications that repay one more thread's meeting the others twice a batch.
const WORK_OF_A_PART: usize = 1 << 17;
/// About the multiplications between two reports of progress.
const WORK_OF_A_CHUNK: usize = 1 << 29;
/// A model may take this much, however low the limit on memory.
const LEAST_MODEL_BYTES: usize = 64 << 20;

/// The rows of a run, and the parts of a batch.
pub type Division = (usize, usize);

/// A graph of one example. Its inputs are the fields.
pub struct Objective {
    pub graph: Graph,
    pub fields: Vec<TensorType>,
    pub value: TensorId,
}

/// A step that is ready, and about how many examples to give it at a time.
pub struct Prepared {
    pub stepper: Box<dyn Stepper>,
    pub chunk: usize,
}

impl Objective {
    /// A tensor of a function, whose sequences are padded to `items`.
    pub fn of(function: &Function, value: TensorId, items: usize) -> Result<Self> {
        let Batch { graph, fields, values } = Batch::of_function(function, &[value], items)?;
        Ok(Self { graph, fields, value: values[0] })
    }

    /// The loss of one example, whose last field is its label.
    pub fn loss(network: &Network, loss: &Loss, label: Option<&TensorType>, items: usize) -> Result<Self> {
        let Self { mut graph, mut fields, value: prediction } = Self::of(&network.function, network.prediction, items)?;
        let mut label = label.map(|ty| graph.input(fields.len(), ty.clone())).transpose()?;
        fields.extend(label.map(|label| graph.ty(label).clone()));
        if let (Some(label), Target::Numbers { centre, scale }) = (&mut label, &network.target) {
            let centred = graph.with_number(Binary::Subtract, *label, *centre)?;
            *label = graph.scale(centred, scale.recip())?;
        }
        let losses = match (loss, label) {
            (Loss::Own(function), _) => {
                own_loss(&mut graph, function, [prediction].into_iter().chain(label).collect())?
            }
            (Loss::CrossEntropy, Some(label)) => {
                cross_entropy(&mut graph, prediction, label, matches!(network.target, Target::Flags))?
            }
            (_, Some(label)) => {
                let label = like(&mut graph, label, prediction)?;
                let error = graph.binary(Binary::Subtract, prediction, label)?;
                if let Loss::Squared = loss { graph.square(error) } else { graph.unary(Unary::Abs, error) }?
            }
            (_, None) => return Err(Error::internal("a loss has no label")),
        };
        let value = match graph.ty(losses).size() {
            1 => graph.reshape(losses, &[])?,
            size => graph.reshape(losses, &[size]).and_then(|all| graph.mean(all, &[0], false))?,
        };
        Ok(Self { graph, fields, value })
    }

    /// A step whose sums `finish` makes of the value for each row, the shares, and the inputs that are `params`.
    pub fn step(
        &self,
        params: &[Constant],
        element: Element,
        (rows, parts): Division,
        finish: impl FnOnce(&mut Graph, TensorId, TensorId, &[TensorId]) -> Result<Vec<TensorId>>,
    ) -> Result<Step> {
        let weights = params.iter().map(|param| param.data().size()).collect_vec();
        let (mut graph, first) = (Graph::of_step(), self.fields.len() + 1);
        let shares = graph.input(first - 1, TensorType::new(element, [rows]))?;
        let inputs =
            weights.iter().zip(first..).map(|(&size, number)| graph.input(number, TensorType::new(element, [size])));
        let inputs: Vec<_> = inputs.try_collect()?;
        #[expect(clippy::mutable_key_type, reason = "what a constant caches is no part of its hash")]
        let input_of: HashMap<_, _> = params.iter().zip(&inputs).collect();
        let values = graph.import_rows(&self.graph, &[self.value], rows, |graph, node| match &self.graph[node] {
            &Op::Input(number) => graph.input(number, self.fields[number].repeated(rows)).map(Some),
            Op::Constant(constant) if let Some(&&input) = input_of.get(constant) => {
                let input = graph.cast(input, self.graph.element(node))?;
                graph.reshape(input, self.graph.shape(node)).map(Some)
            }
            Op::Forest(..) => {
                let error = Error::unsupported("a model that is trained cannot call a model of trees");
                Err(error.with_help("call it in the query, and make its result a feature"))
            }
            _ => Ok(None),
        })?;
        let values = graph.cast(values[0], element)?;
        let sums = finish(&mut graph, values, shares, &inputs)?;
        Ok(Step { graph, rows, parts, fields: self.fields.clone(), element, weights, sums, update: None })
    }

    /// The step whose sums are the gradient and the loss.
    pub fn gradient_step(&self, network: &Network, division: Division, update: Option<Update>) -> Result<Step> {
        let step = self.step(&network.params(), network.element(), division, |graph, losses, shares, weights| {
            let weighted = graph.binary(Binary::Multiply, losses, shares)?;
            let loss = graph.reduce(Reduction::Sum, weighted, 0, false)?;
            Ok([graph.gradients(loss, weights)?, vec![loss]].concat())
        })?;
        Ok(Step { update, ..step })
    }

    /// Readies the step that `build` makes of this, for so many `visits` of examples in all.
    pub fn prepare(
        &self,
        params: &[Constant],
        (batch, visits): (usize, f64),
        environment: &Environment,
        build: impl Fn(Division) -> Result<Step>,
    ) -> Result<Prepared> {
        let weights = params.iter().map(|param| param.data().size()).sum();
        let step = build(self.divide(batch, environment.threads, weights))?;
        check_memory(&step, environment)?;
        let work = (work(&step.graph, &step.sums) / step.rows).max(1);
        let chunk = (WORK_OF_A_CHUNK / work).min(1 << 16).max(step.rows * step.parts);
        let course = Course { work, largest: self.graph.largest_of_row(&[self.value]), batch, visits };
        let stepper = environment.runner.prepare_course(Arc::new(step), course, &|rows| build((rows, 1)))?;
        Ok(Prepared { chunk: stepper.chunk().unwrap_or(chunk), stepper })
    }

    /// For the CPU. It follows from the model alone, so that it is the same on every machine.
    fn divide(&self, batch: usize, threads: usize, weights: usize) -> Division {
        let work = work(&self.graph, &[self.value]).max(1);
        let parts = (work.saturating_mul(batch) / (WORK_OF_A_PART + weights)).clamp(1, threads.min(batch));
        let largest = self.graph.largest_of_row(&[self.value]);
        let for_weights = (WORK_OF_A_WEIGHT * weights / work).min(MOST_ELEMENTS / largest);
        let (most, each) = ((CACHED_ELEMENTS / largest).min(MOST_ROWS).max(for_weights).max(1), batch.div_ceil(parts));
        (each.div_ceil(each.div_ceil(most)), parts)
    }
}

fn check_memory(step: &Step, environment: &Environment) -> Result<()> {
    let copies = step.update.as_ref().map_or(1, |update| update.state.len()) + 2 * step.parts;
    let live = step.parts.saturating_mul(tenrel_plan::tensor::most_live(&step.graph, &step.sums));
    let bytes = live.saturating_add(copies * step.sum_count()).saturating_mul(step.element.bytes());
    if let Some(limit) = environment.memory_limit.filter(|&limit| bytes > limit.max(LEAST_MODEL_BYTES)) {
        let [bytes, limit] = [bytes, limit].map(|bytes| bytes.div_ceil(1_000_000));
        let message = format!("training the model needs about {bytes} MB, which passes the memory limit of {limit} MB");
        return Err(Error::new(ErrorKind::Limit, message).with_help("raise memory_limit, or use fewer threads"));
    }
    Ok(())
}

/// The label, in the type of the prediction.
fn like(graph: &mut Graph, label: TensorId, prediction: TensorId) -> Result<TensorId> {
    let ty = graph.ty(prediction).clone();
    if graph.ty(label).size() != ty.size() {
        return Err(Error::invalid(format!("the model gives a {ty}, but the label is a {}", graph.ty(label))));
    }
    graph.cast(label, ty.element).and_then(|label| graph.reshape(label, &ty.shape))
}

/// `label` has a class for each vector of logits, or else a probability for each logit. Those are of the classes along
/// the last axis, unless each `is_separate`.
fn cross_entropy(graph: &mut Graph, logits: TensorId, label: TensorId, is_separate: bool) -> Result<TensorId> {
    let (size, count) = (graph.ty(logits).size(), graph.ty(label).size());
    if size == count {
        let (label, last) = (like(graph, label, logits)?, graph.shape(logits).iter().rposition(|&length| length > 1));
        let Some(axis) = last.filter(|_| !is_separate) else {
            let (all, earned) = (graph.softplus(logits)?, graph.binary(Binary::Multiply, label, logits)?);
            return graph.binary(Binary::Subtract, all, earned);
        };
        let terms = graph.log_softmax(logits, &[axis]).and_then(|logs| graph.binary(Binary::Multiply, label, logs))?;
        return graph.reduce(Reduction::Sum, terms, axis, false).and_then(|sum| graph.unary(Unary::Negate, sum));
    }
    let classes = size / count;
    if size % count > 0 || count > 1 && graph.shape(logits).last() != Some(&classes) {
        let (logits, label) = (graph.ty(logits), graph.ty(label));
        return Err(Error::invalid(format!(
            "the model gives a {logits}, which has no logits for each class of a {label}"
        )));
    }
    let (logits, label) = (graph.reshape(logits, &[count, classes])?, graph.reshape(label, &[count])?);
    // Classes in a list are the user's own numbers, and looking them up checks them.
    let label = match graph.element(label) {
        Element::I64 => {
            let all = graph.constant(tenrel_plan::tensor::Data::I64((0..classes as i64).collect()), &[classes])?;
            graph.gather(all, label)?
        }
        _ if count > 1 => return Err(Error::invalid("a list of classes must hold whole numbers")),
        _ => label,
    };
    let peak = graph.reduce(Reduction::Max, logits, 1, true)?;
    let shifted = graph.binary(Binary::Subtract, logits, peak)?;
    let (is_label, exponentials) = (graph.one_hot(label, classes)?, graph.unary(Unary::Exp, shifted)?);
    let (own, total) =
        (graph.or_number(is_label, shifted, 0.0)?, graph.reduce(Reduction::Sum, exponentials, 1, false)?);
    let (own, total) = (graph.reduce(Reduction::Sum, own, 1, false)?, graph.unary(Unary::Log, total)?);
    graph.binary(Binary::Subtract, total, own)
}

fn own_loss(graph: &mut Graph, function: &Function, given: Vec<TensorId>) -> Result<TensorId> {
    let mut arguments = vec![];
    for ((parameter, value), role) in function.parameters.iter().zip(given).zip(["prediction", "label"]) {
        if graph.ty(value).size() != parameter.ty.size() {
            let (name, wanted, found) = (&function.name, &parameter.ty, graph.ty(value));
            return Err(Error::invalid(format!(
                "the loss `{name}` takes a {wanted} for the {role}, which is a {found}"
            )));
        }
        let value = graph.cast(value, parameter.ty.element)?;
        arguments.push(graph.reshape(value, &parameter.ty.shape)?);
    }
    Ok(graph.call(function, &arguments)?[0])
}
