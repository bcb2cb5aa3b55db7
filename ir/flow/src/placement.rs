//! Whether a model is scored on the CPU or on an accelerator, which decides that from the workload.

use itertools::Itertools;
use tenrel_plan::tensor::TensorId;
use tenrel_plan::tensor::accelerator::Workload;
use tenrel_plan::{FeedId, Rel, RelId};

use crate::lower::{Lowering, Pipe};
use crate::selection::timed_work;

/// The operations of a model on all its rows, from which it is worth the time to count the distinct ones.
const WORTH_COUNTING: f64 = 1e10;

impl Lowering {
    /// The rows that are scanned until `rel` has given `wanted`, if it only filters and maps a scan.
    pub fn rows_to_find(&mut self, rel: RelId, wanted: usize) -> Option<f64> {
        self.options.accelerator.as_ref().filter(|_| self.plan.has_models())?;
        let mut scan = rel;
        while let Rel::Filter { input, .. } | Rel::Map { input, .. } = self.plan[scan] {
            scan = input;
        }
        let mut rows = |rel| self.estimator.rows(&self.plan, rel).max(1.0);
        matches!(self.plan[scan], Rel::Scan { .. }).then(|| wanted as f64 * rows(scan) / rows(rel))
    }

    pub fn is_accelerated(&mut self, pipe: &Pipe, feeds: &[FeedId], value: TensorId) -> bool {
        let Some(accelerator) = self.options.accelerator.clone().filter(|_| !feeds.is_empty()) else { return false };
        let rows = pipe.rel.map_or(0.0, |rel| self.estimator.rows(&self.plan, rel));
        let (mut rows, work) = (rows.min(self.rows_until_limit.unwrap_or(rows)), timed_work(&self.plan.tensors, value));
        // The CPU scores equal rows once.
        if self.options.memoize && rows * work as f64 > WORTH_COUNTING {
            let arguments = feeds.iter().flat_map(|&feed| self.plan[feed].values.exprs()).copied().collect_vec();
            rows = rows.min(self.estimator.combinations(&self.plan, &arguments).unwrap_or(rows));
        }
        let graph = &self.plan.tensors;
        let bytes = feeds.iter().map(|&feed| self.plan[feed].ty.bytes()).sum::<usize>() + graph.ty(value).bytes();
        accelerator.takes(&Workload::new(graph, &[value], rows, work, bytes))
    }
}
