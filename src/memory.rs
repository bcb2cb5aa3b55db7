//! How much memory a session may use, and the way out for a query whose compiled operators need more.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use arrow::array::RecordBatch;
use tenrel_plan::{Batches, Control, ErrorKind, Result};

pub(crate) const MIN_LIMIT: usize = 1_000_000;

/// Four fifths of what the process can have, in whole megabytes. `None` on a system that does not say.
pub(crate) static DEFAULT_LIMIT: LazyLock<Option<usize>> = LazyLock::new(|| {
    let available = physical().into_iter().chain(of_control_groups()).min()?;
    Some((available / 5 * 4 / MIN_LIMIT).max(1) * MIN_LIMIT)
});

fn physical() -> Option<usize> {
    let report = std::fs::read_to_string("/proc/meminfo").ok()?;
    let total = report.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
    total.trim().strip_suffix(" kB")?.parse::<usize>().ok()?.checked_mul(1024)
}

/// The limits of the process's control groups and of their ancestors, in either version of the hierarchy.
fn of_control_groups() -> Vec<usize> {
    let groups = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let mut limits = vec![];
    for line in groups.lines() {
        let (root, file, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("/sys/fs/cgroup", "memory.max", group),
            [_, "memory", group] => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", group),
            _ => continue,
        };
        let limit =
            |group: &Path| std::fs::read_to_string(Path::new(root).join(group).join(file)).ok()?.trim().parse().ok();
        limits.extend(Path::new(group.trim_start_matches('/')).ancestors().filter_map::<usize, _>(limit));
    }
    limits
}

/// What a statement's operators may use: the limit, but no more than the tables leave of the machine.
pub(crate) fn working_limit(limit: usize, table_bytes: usize) -> usize {
    limit.max(DEFAULT_LIMIT.unwrap_or(usize::MAX)).saturating_sub(table_bytes).clamp(MIN_LIMIT, limit)
}

type Rerun = Box<dyn FnOnce() -> Result<Batches> + Send>;

/// The rows of a query, from a second run if the first uses up its `budget` before it has given any.
pub(crate) struct WithFallback {
    rows: Batches,
    budget: Arc<Control>,
    rerun: Option<Rerun>,
}

/// Whether a run was stopped for passing its limit.
pub(crate) fn ran_out(budget: &Control) -> bool {
    budget.check().is_err_and(|error| error.kind == ErrorKind::Limit)
}

impl WithFallback {
    pub(crate) fn new(rows: Batches, budget: Arc<Control>, rerun: Rerun) -> Self {
        Self { rows, budget, rerun: Some(rerun) }
    }
}

impl Iterator for WithFallback {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        let next = self.rows.next()?;
        if next.as_ref().is_ok_and(|batch| batch.num_rows() == 0) {
            return Some(next);
        }
        match (next, self.rerun.take()) {
            (Err(_), Some(rerun)) if ran_out(&self.budget) => {
                // The first run gives its memory back before the second starts.
                self.rows = Box::new(std::iter::empty());
                self.rows = rerun().unwrap_or_else(|error| Box::new([Err(error)].into_iter()));
                self.rows.next()
            }
            (next, _) => Some(next),
        }
    }
}
