//! `EXPLAIN`: which part of a query runs where, or its compiled regions at one level of the IR.

use std::time::Instant;

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::LogicalPlan;
use tenrel_datafusion::{Region, Solution};
use tenrel_llvm::Level;
use tenrel_plan::{Batches, Error, Result};
use tenrel_sql::{Name, Query};

use crate::Rows;
use crate::listings::text_table;
use crate::placement::{Policy, is_parallel};
use crate::programs::Schedule;
use crate::settings::{Device, one_of};
use crate::statement::{Context, count_rows};

fn level_named(name: &str) -> Result<Level> {
    let levels = [
        ("plan", Level::Plan),
        ("flow", Level::Flow),
        ("loops", Level::Loops),
        ("llvm", Level::Llvm),
        ("asm", Level::Asm),
        ("ptx", Level::Ptx),
    ];
    one_of("LEVEL", name, &levels)
}

/// The text of each compiled part of a plan, from the top down.
fn regions(plan: &LogicalPlan, level: Level) -> Result<Vec<String>> {
    let mut regions = vec![];
    let walked = plan.apply(|operator| {
        regions.extend(Region::of(operator).map(|region| region.query.explain(level)));
        regions.extend(Solution::of(operator).map(|problem| problem.explain(level)));
        Ok(TreeNodeRecursion::Continue)
    });
    walked.map_err(Error::internal)?;
    regions.into_iter().collect()
}

impl Context<'_> {
    pub(crate) fn level(&self, name: Option<&Name>) -> Result<Option<Level>> {
        let Some(Name { text, span }) = name else { return Ok(None) };
        match level_named(text) {
            Ok(Level::Ptx) if self.configuration.settings.device != Device::Cuda => {
                let error = Error::unsupported("the level ptx needs the device cuda");
                Err(error.with_help("SET device = 'cuda', which needs no GPU for this").at(span.clone()))
            }
            level => level.map(Some).map_err(|error| error.at(span.clone())),
        }
    }

    /// The query of a change is all that runs, even with `ANALYZE`.
    pub(crate) fn explain(&self, query: Query, analyze: bool, level: Option<&Name>) -> Result<Rows> {
        let level = self.level(level)?;
        let policy = match (self.policy(&query.plan), level) {
            (Policy::Nothing | Policy::Worthwhile, Some(_)) => Policy::Possible,
            (policy, _) => policy,
        };
        let schedule = Schedule::of(self, [&query.plan])?;
        let mut lines = if analyze && level.is_none() { vec![] } else { schedule.explain(level)? };
        let (solved, profiles) = if analyze { schedule.solve()? } else { Default::default() };
        lines.extend(profiles);
        let plan = tenrel_sql::resolve(query.plan, &mut |plan, schema, summarize| {
            let mut table = None;
            let shared = self.explain_plan(solved.fill(plan)?, policy, level, analyze, |rows| {
                let stored = table.insert(self.store(rows, schema, summarize)?);
                Ok(stored.statistics().and_then(|known| known.num_rows.get_value().copied()).unwrap_or_default())
            })?;
            lines.push("first, into a shared table:".into());
            lines.extend(shared.iter().map(|line| format!("  {line}")));
            Ok(table)
        })?;
        let count = |rows: Batches| rows.map(|batch| Ok(batch?.num_rows())).sum();
        lines.extend(self.explain_plan(solved.fill(plan)?, policy, level, analyze, count)?);
        text_table(["plan"], lines.into_iter().map(|line| [line]))
    }

    /// With `analyze`, it gives the plan's rows to `count`.
    fn explain_plan(
        &self,
        plan: LogicalPlan,
        policy: Policy,
        level: Option<Level>,
        analyze: bool,
        count: impl FnOnce(Batches) -> Result<usize>,
    ) -> Result<Vec<String>> {
        let start = Instant::now();
        let plan = self.optimize(plan)?;
        if analyze {
            self.require_device_for(&plan)?;
        }
        let run = self.run(is_parallel(&plan));
        let (plan, executable) = self.prepare(plan, run, policy)?;
        let planning = start.elapsed();

        let mut lines = vec![];
        if let Some(level) = level {
            let regions = regions(&plan, level)?;
            if regions.is_empty() {
                lines.push("no part of this query is compiled".into());
            }
            for (number, region) in (1..).zip(&regions) {
                lines.extend((regions.len() > 1).then(|| format!("region {number}:")));
                lines.extend(region.lines().map(String::from));
            }
        }
        if analyze {
            let start = Instant::now();
            let rows = count(executable.rows()?)?;
            let [running, planning] = [start.elapsed(), planning].map(|time| time.as_secs_f64() * 1e3);
            lines.extend(executable.describe(true));
            lines.push(format!("{} {running:.2} ms, after {planning:.2} ms of planning", count_rows(rows, "in")));
        } else if level.is_none() {
            lines = executable.describe(false);
        }
        Ok(lines)
    }
}
