//! The ways to find a model's weights.

mod descent;
mod history;
mod kmeans;
mod lbfgs;
mod least_squares;
mod optimizers;

use tenrel_plan::{Control, Result};

pub use self::descent::{descend, epochs};
pub use self::history::{Epoch, History};
pub use self::kmeans::{Clusters, cluster};
pub use self::lbfgs::minimize;
pub use self::least_squares::{products, solve};
pub use self::optimizers::update;
use crate::examples::{Examples, Pass};
use crate::objective::Prepared;

/// The batch of a solver that sums over all examples, and about how many passes it takes.
pub const WHOLE_BATCH: usize = 1 << 16;
pub const USUAL_PASSES: usize = 20;

impl Prepared {
    /// The mean of each sum over `examples`. `report` is told the share of them that is done.
    fn means(&mut self, examples: &mut Examples, control: &Control, report: impl Fn(f64)) -> Result<Vec<f64>> {
        let (count, mut done, mut totals) = (examples.count() as f64, 0, vec![]);
        examples.each(Pass { control, batch: 1, chunk: self.chunk, shuffle: None }, &mut |examples| {
            let sums = self.stepper.sum(examples)?;
            totals.resize(sums.len(), 0.0);
            totals.iter_mut().zip(sums).for_each(|(total, sum)| *total += sum / count);
            done += examples.len();
            report(done as f64 / count);
            Ok(())
        })?;
        Ok(totals)
    }

    /// The mean of the last sum, or `None` if there are no examples.
    fn loss(&mut self, examples: &mut Examples, control: &Control) -> Result<Option<f64>> {
        Ok(self.means(examples, control, |_| {})?.pop())
    }
}
