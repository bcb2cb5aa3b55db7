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

pub fn descend(
    mut step: Prepared,
    [examples, held_out]: &mut [Examples; 2],
    options: &Options,
    history: &mut History,
    control: &Control,
) -> Result<Data> {
    let (count, batch) = (examples.count(), options.batch_size.min(examples.count()));
    let epochs = options
        .epochs
        .unwrap_or(WANTED_STEPS.div_ceil(count.div_ceil(batch)).clamp(DEFAULT_EPOCHS.0, DEFAULT_EPOCHS.1));
    let (mut random, mut steps, mut first_loss) = (fastrand::Rng::with_seed(options.seed), 0, None);
    let ran_away = |loss: f64, first: f64| !loss.is_finite() || loss > RUNAWAY * first.abs().max(1.0);
    for epoch in 1..=epochs {
        let (mut total, mut done) = (0.0, 0);
        let pass = Pass { control, batch, chunk: step.chunk, shuffle: options.shuffle.then_some(&mut random) };
        examples.each(pass, &mut |examples| {
            let rates = (1..=examples.len().div_ceil(batch)).map(|more| rates(options, steps + more)).collect_vec();
            let losses = step.stepper.descend(examples, batch, &rates)?;
            if !first_loss.get_or_insert(losses[0]).is_finite() {
                let error = Error::new(ErrorKind::Data, format!("the loss is {} before any training", losses[0]));
                return Err(error
                    .with_help("look for a log, a root or a division in the model or the loss that some row breaks"));
            }
            let sum: f64 = losses.iter().zip(examples.chunks(batch)).map(|(loss, rows)| loss * rows.len() as f64).sum();
            if !sum.is_finite() {
                return Err(diverged(options, epoch, sum));
            }
            (total, done, steps) = (total + sum, done + examples.len(), steps + losses.len());
            control.report_epoch(
                epoch,
                epochs,
                done as f64 / count as f64,
                history.units * sum / examples.len() as f64,
            );
            Ok(())
        })?;
        let (loss, validation_loss) = (total / count as f64, step.loss(held_out, control)?);
        if ran_away(loss, first_loss.unwrap_or_default()) {
            return Err(diverged(options, epoch, loss * history.units));
        }
        if !history.record(loss, validation_loss, || step.stepper.weights()) {
            break;
        }
    }
    let weights = history.best_or(step.stepper.weights());
    // No loss has seen the last update yet.
    step.stepper.set_weights(&weights);
    let loss = examples.with_first(batch, |examples| Ok(step.stepper.sum(examples)?.pop().unwrap_or_default()))?
        / batch as f64;
    let typical = first_loss.unwrap_or_default().max(history.epochs[0].loss / history.units);
    if ran_away(loss, typical) || weights.numbers().any(|weight| !weight.is_finite()) {
        return Err(diverged(options, history.epochs.len(), loss * history.units));
    }
    Ok(weights)
}
