//! The compiled solver against naive evaluation, on random rules.

mod body;
mod drift;
mod functions;
mod graphs;
mod programs;
mod values;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use fastrand::Rng;
use itertools::{Itertools, iproduct};
use tenrel_llvm::{Engine, JoinOrders, Level, Options};
use tenrel_plan::fixpoint::{Contents, Fixpoint, Solver};
use tenrel_reference::Naive;

use crate::support::options;

#[derive(Clone, Default)]
struct Program {
    fixpoint: Fixpoint,
    facts: Contents,
}

/// Sorted, with one zero.
fn lines(batches: &[RecordBatch]) -> Vec<String> {
    let (options, mut lines) = (FormatOptions::new().with_null("NULL"), vec![]);
    for batch in batches {
        let columns = batch.columns().iter().map(|c| ArrayFormatter::try_new(c, &options).unwrap()).collect_vec();
        let cell = |text: String| if text == "-0.0" { "0.0".into() } else { text };
        let line = |row| columns.iter().map(|column| cell(column.value(row).to_string())).join(", ");
        lines.extend((0..batch.num_rows()).map(line));
    }
    lines.sort();
    lines
}

impl Program {
    fn text(&self, contents: &Contents) -> Vec<String> {
        let relations = self.fixpoint.relations.iter();
        relations.flat_map(|(id, r)| lines(&contents[id]).into_iter().map(|row| format!("{}({row})", r.name))).collect()
    }

    fn expected(&self) -> Vec<String> {
        self.text(&Naive::default().solve(&self.fixpoint, self.facts.clone()).unwrap())
    }

    /// How the compiled solver differs from what is expected.
    fn fault(&self, expected: &[String], engine: &Arc<Engine>, options: &Options) -> Option<String> {
        let solve = || engine.solver(options, Arc::default()).solve(&self.fixpoint, self.facts.clone());
        let contents = match catch_unwind(AssertUnwindSafe(solve)) {
            Ok(Ok(contents)) => contents,
            Ok(Err(error)) => return Some(format!("the error `{error}`")),
            Err(_) => return Some("a panic".into()),
        };
        for (id, relation) in self.fixpoint.relations.iter() {
            if contents[id].iter().any(|batch| batch.schema() != relation.schema) {
                return Some(format!("another schema for {}", relation.name));
            }
        }
        let found = self.text(&contents);
        let surplus = |a: &[String], b: &[String]| {
            let others = b.iter().counts();
            let more = a.iter().counts().into_iter().filter(|(row, count)| Some(count) > others.get(row));
            more.map(|(row, _)| row).sorted().take(8).join(" ")
        };
        (found != expected)
            .then(|| format!("too few of [{}], too many of [{}]", surplus(expected, &found), surplus(&found, expected)))
    }

    /// Drops each rule that the fault does not need.
    fn shrink(mut self, engine: &Arc<Engine>, options: &Options) -> Self {
        for position in (0..self.fixpoint.rules.len()).rev() {
            let mut smaller = self.clone();
            smaller.fixpoint.rules.remove(position);
            if smaller.fault(&smaller.expected(), engine, options).is_some() {
                self = smaller;
            }
        }
        self
    }

    /// The number of rows in the results, or the report of a fault.
    fn check(&self, seed: u64, engine: &Arc<Engine>) -> Result<usize, String> {
        let expected = self.expected();
        let orders = [JoinOrders::Background, JoinOrders::Blocking, JoinOrders::Ahead, JoinOrders::Written];
        // Rules this small would otherwise only be interpreted.
        let disabled: &[&str] =
            [&[][..], &["quick_tier"], &[], &["quick_tier", "multiway_joins"], &["quick_tier"]][seed as usize % 5];
        for (join_orders, threads) in iproduct!(orders, [1, 3]) {
            let options = &Options { join_orders, threads, ..options(128 << (seed % 3), disabled) };
            let Some(fault) = self.fault(&expected, engine, options) else { continue };
            let small = self.clone().shrink(engine, options);
            let fault = small.fault(&small.expected(), engine, options).unwrap_or(fault);
            let rules = engine.solver(options, Arc::default()).explain(&small.fixpoint, Level::Plan).unwrap();
            let facts = small.text(&small.facts).iter().take(200).join(" ");
            let kinds = small.fixpoint.relations.values().map(|r| format!("{}: {:?} {:?}", r.name, r.merge, r.limit));
            let kinds = kinds.format(", ");
            return Err(format!("seed {seed}, {join_orders:?} on {threads} threads: {fault}\n{kinds}\n{rules}{facts}"));
        }
        Ok(expected.len())
    }
}

fn check_many(seeds: u64, generate: fn(&mut Rng) -> Program) {
    let seeds = std::env::var("TENREL_TEST_SEEDS").map_or(seeds, |seeds| seeds.parse().unwrap());
    let engine = Engine::new();
    let outcomes = (0..seeds).map(|seed| generate(&mut Rng::with_seed(seed)).check(seed, &engine));
    let (rows, faults): (Vec<usize>, Vec<_>) = outcomes.partition_result();
    assert!(faults.is_empty(), "{} of {seeds} programs fail:\n{}", faults.len(), faults.join("\n\n"));
    let rows: usize = rows.iter().sum();
    assert!(rows as u64 > seeds * 10, "{seeds} programs gave only {rows} rows");
}

#[test]
fn random_programs() {
    check_many(20, programs::random);
}

#[test]
fn random_patterns_in_graphs() {
    check_many(12, graphs::random);
}
