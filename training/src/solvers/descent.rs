//! Gradient descent by batches.

use itertools::Itertools;
use tenrel_plan::tensor::Data;
use tenrel_plan::{Control, Error, ErrorKind, Result};

use super::History;
use super::optimizers::rates;
use crate::examples::{Examples, Pass};
use crate::objective::Prepared;
use crate::options::Options;

/// Unless told, training takes enough epochs for this many steps, within these bounds.
const WANTED_STEPS: usize = 2000;
const DEFAULT_EPOCHS: (usize, usize) = (10, 1000);
/// A loss that has grown this many times over is not coming back.
const RUNAWAY: f64 = 1e5;

fn diverged(options: &Options, epoch: usize, loss: f64) -> Error {
    let rate = options.learning_rate;
    Error::new(ErrorKind::Data, format!("training diverged in epoch {epoch}: the loss became {loss:.3e}"))
        .with_help(format!("lower learning_rate from {rate:?}, for example to {:.0e}", rate.min(0.1) / 10.0))
}

fn undefined(loss: f64) -> Error {
    Error::new(ErrorKind::Data, format!("the loss is {loss} before any training"))
        .with_help("look for a log, a root or a division in the model or the loss that some row breaks")
}

pub fn epochs(options: &Options, examples: usize) -> usize {
    let steps = examples.div_ceil(options.batch_size);
    options.epochs.unwrap_or(WANTED_STEPS.div_ceil(steps).clamp(DEFAULT_EPOCHS.0, DEFAULT_EPOCHS.1))
}

pub fn descend(
    mut step: Prepared,
    [examples, held_out]: &mut [Examples; 2],
    options: &Options,
    history: &mut History,
    control: &Control,
) -> Result<Data> {
    let (count, batch, units) = (examples.count(), options.batch_size.min(examples.count()), history.units);
    let epochs = epochs(options, count);
    let (mut random, mut steps, start) = (fastrand::Rng::with_seed(options.seed), 0, step.stepper.weights()?);
    // A loss that is high for a few rows may be no fault of the training, so a doubt is settled on all of them.
    let mut untrained_loss = None;
    let mut check = |step: &mut Prepared, examples: &mut Examples, epoch: usize, loss: f64, usual: f64| {
        let ran_away = |usual: f64| !loss.is_finite() || loss > RUNAWAY * usual.abs().max(1.0);
        if ran_away(usual) && untrained_loss.is_none() {
            let reached = step.stepper.weights()?;
            step.stepper.set_weights(&start)?;
            untrained_loss = step.loss(examples, control)?;
            step.stepper.set_weights(&reached)?;
        }
        match untrained_loss {
            Some(untrained) if !untrained.is_finite() => Err(undefined(untrained)),
            Some(untrained) if ran_away(usual.max(untrained)) => Err(diverged(options, epoch, loss * units)),
            _ => Ok(()),
        }
    };
    let of_first_batch = |step: &mut Prepared, examples: &mut Examples| {
        examples.with_first(batch, |examples| Ok(step.stepper.sum(examples)?.pop().unwrap_or_default() / batch as f64))
    };
    let first_loss = of_first_batch(&mut step, examples)?;
    for epoch in 1..=epochs {
        let (mut total, mut done) = (0.0, 0);
        let pass = Pass { control, batch, chunk: step.chunk, shuffle: options.shuffle.then_some(&mut random) };
        let passed = examples.each(pass, &mut |examples| {
            let rates = (1..=examples.len().div_ceil(batch)).map(|more| rates(options, steps + more)).collect_vec();
            let losses = step.stepper.descend(examples, batch, &rates)?;
            let sum: f64 = losses.iter().zip(examples.chunks(batch)).map(|(loss, rows)| loss * rows.len() as f64).sum();
            (total, done, steps) = (total + sum, done + examples.len(), steps + losses.len());
            control.report_epoch(epoch, epochs, done as f64 / count as f64, units * sum / examples.len() as f64);
            if sum.is_finite() { Ok(()) } else { Err(diverged(options, epoch, sum)) }
        });
        let loss = total / count as f64;
        if passed.is_ok() || !loss.is_finite() {
            check(&mut step, examples, epoch, loss, first_loss)?;
        }
        let validation_loss = passed.and_then(|()| step.loss(held_out, control))?;
        if !history.record(loss, validation_loss, || step.stepper.weights())? {
            break;
        }
    }
    let weights = history.best_or(step.stepper.weights()?);
    // No loss has seen the last update yet.
    let [before, after] = [&start, &weights].map(|weights| {
        step.stepper.set_weights(weights)?;
        of_first_batch(&mut step, examples)
    });
    let loss = if weights.numbers().all(f64::is_finite) { after? } else { f64::NAN };
    check(&mut step, examples, history.epochs.len(), loss, before?)?;
    Ok(weights)
}
