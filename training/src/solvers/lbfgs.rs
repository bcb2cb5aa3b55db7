//! L-BFGS, for linear models. Their losses are convex, so it finds the weights that any other solver would.

use std::collections::VecDeque;

use nalgebra::DVector;
use tenrel_plan::tensor::Data;
use tenrel_plan::{Control, Result};

use super::History;
use crate::examples::Examples;
use crate::objective::Prepared;

const DEFAULT_ITERATIONS: usize = 300;
/// The latest steps, from which the curvature is estimated.
const MEMORY: usize = 16;
const FLAT_GRADIENT: f64 = 1e-8;
/// The share of the promised decrease that a step must give.
const SUFFICIENT: f64 = 1e-4;
const MOST_HALVINGS: usize = 30;

type Vector = DVector<f64>;

struct Point {
    weights: Vector,
    loss: f64,
    /// With the penalty, as the gradient is.
    value: f64,
    gradient: Vector,
}

/// The product of the inverse Hessian and `gradient`, from a guess at its diagonal, and from changes in the weights and
/// in the gradient.
fn newton_step(gradient: &Vector, guess: &Vector, changes: &VecDeque<(Vector, Vector)>) -> Vector {
    let (mut step, mut shares) = (gradient.clone(), vec![]);
    for (moved, turned) in changes.iter().rev() {
        shares.push(moved.dot(&step) / moved.dot(turned));
        step.axpy(-shares[shares.len() - 1], turned, 1.0);
    }
    step.component_mul_assign(guess);
    let size = |vector: &Vector| vector.component_mul(guess).dot(vector);
    step *= changes
        .back()
        .map_or(size(gradient).sqrt().max(1.0).recip(), |(moved, turned)| moved.dot(turned) / size(turned));
    for ((moved, turned), share) in changes.iter().zip(shares.into_iter().rev()) {
        step.axpy(share - turned.dot(&step) / moved.dot(turned), moved, 1.0);
    }
    step
}

/// Minimises the mean loss plus half of each weight's square times its penalty. Each iteration counts as an epoch.
/// `terms` has that penalty for each weight, and the mean square of what it multiplies.
pub fn minimize(
    mut step: Prepared,
    [examples, held_out]: &mut [Examples; 2],
    terms: &[[f64; 2]],
    iterations: Option<usize>,
    history: &mut History,
    control: &Control,
) -> Result<Data> {
    let iterations = iterations.unwrap_or(DEFAULT_ITERATIONS);
    let penalties = Vector::from_iterator(terms.len(), terms.iter().map(|[penalty, _]| *penalty));
    // The loss curves little along the weight of a rare string, which would otherwise take hundreds of steps.
    let guess = Vector::from_iterator(terms.len(), terms.iter().map(|[penalty, power]| (penalty + power).recip()));
    let data = |weights: &Vector| Data::F64(weights.as_slice().to_vec());
    let mut evaluate = |step: &mut Prepared, weights: Vector, report: &dyn Fn(f64)| -> Result<Point> {
        step.stepper.set_weights(&data(&weights))?;
        let mut means = step.means(examples, control, report)?;
        let (loss, pull) = (means.pop().unwrap_or_default(), penalties.component_mul(&weights));
        Ok(Point { loss, value: loss + pull.dot(&weights) / 2.0, gradient: Vector::from_vec(means) + pull, weights })
    };
    let start = Vector::from_vec(step.stepper.weights()?.numbers().collect());
    let (mut point, mut changes) = (evaluate(&mut step, start, &|_| {})?, VecDeque::new());
    for iteration in 1..=iterations {
        let (direction, shown) = (newton_step(&point.gradient, &guess, &changes), point.loss * history.units);
        let (promised, mut found) = (direction.dot(&point.gradient), None);
        for length in (0..MOST_HALVINGS).map(|halvings| 0.5f64.powi(halvings as i32)) {
            // What is left to gain is lost in the rounding of the loss.
            if length * promised <= 1e-15 * point.value {
                break;
            }
            let report = |within| control.report_epoch(iteration, iterations, within, shown);
            let next = evaluate(&mut step, &point.weights - &direction * length, &report)?;
            if next.value <= point.value - SUFFICIENT * length * promised {
                found = Some(next);
                break;
            }
        }
        let Some(next) = found else { break };
        let (moved, turned) = (&next.weights - &point.weights, &next.gradient - &point.gradient);
        if moved.dot(&turned) > 1e-12 * moved.norm() * turned.norm() {
            changes.drain(..changes.len() / MEMORY);
            changes.push_back((moved, turned));
        }
        point = next;
        let goes_on = history.record(point.loss, step.loss(held_out, control)?, || Ok(data(&point.weights)))?;
        if !goes_on || point.gradient.amax() < FLAT_GRADIENT {
            break;
        }
    }
    if history.epochs.is_empty() {
        step.stepper.set_weights(&data(&point.weights))?;
        history.record(point.loss, step.loss(held_out, control)?, || Ok(data(&point.weights)))?;
    }
    Ok(history.best_or(data(&point.weights)))
}
