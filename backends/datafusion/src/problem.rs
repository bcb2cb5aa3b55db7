//! Solving a fixpoint whose facts are the rows of DataFusion's operators.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::{Array, BooleanArray, RecordBatch};
use arrow::buffer::NullBuffer;
use arrow::compute::filter_record_batch;
use arrow::datatypes::SchemaRef;
use datafusion::common::DFSchemaRef;
use datafusion::physical_plan::ExecutionPlan;
use tenrel_llvm::{CompiledSolver, Engine, Level, Options};
use tenrel_plan::fixpoint::{Contents, Fixpoint};
use tenrel_plan::{Batches, Reservation, Result};

use crate::Run;
use crate::region::conform;

/// About as long as it takes to compile a recursion.
const TRIAL_TIME: Duration = Duration::from_millis(10);

#[derive(Debug)]
pub struct Problem {
    pub compiler: Arc<Engine>,
    pub options: Options,
    /// It has one result, which is empty if the first relation has no facts.
    pub fixpoint: Fixpoint,
    pub schema: DFSchemaRef,
    /// The optimization that made it.
    pub rewrite: Option<&'static str>,
    /// Whether the last input gives the same rows without compiling. Nothing tells in advance how long a recursion
    /// is, so that input is tried first, and given up unless it ends soon.
    pub has_trial: bool,
}

impl Problem {
    pub fn explain(&self, level: Level) -> Result<String> {
        self.compiler.solver(&self.options, Arc::default()).explain(&self.fixpoint, level)
    }

    pub(crate) fn describe(&self, profile: Option<String>) -> String {
        let mut title = String::from("compiled fixpoint");
        if self.has_trial {
            title += &format!(", unless its last input ends within {TRIAL_TIME:?}");
        }
        let outline = || self.fixpoint.rules.iter().map(|rule| format!("rule: {}\n", rule.name)).collect();
        let (details, rewrite) =
            (profile.unwrap_or_else(outline), self.rewrite.map(|name| format!("rewrites: {name}")));
        details.lines().chain(rewrite.as_deref()).fold(title, |text, line| text + "\n| " + line)
    }

    /// The rows of the result, and the solver, if one is needed.
    pub(crate) fn solve(
        &self,
        inputs: &[Arc<dyn ExecutionPlan>],
        run: &Run,
    ) -> Result<(Batches, Option<CompiledSolver>)> {
        let (inputs, trial) = inputs.split_at(inputs.len() - usize::from(self.has_trial));
        if let [trial] = trial
            && let Some(rows) = if_quick(run.rows_of(trial.clone()))?
        {
            return Ok((self.deliver(Box::new(rows.into_iter().map(Ok))), None));
        }
        let (mut facts, mut memory) = (Contents::new(), Reservation::new(run.budget(), "a table of facts"));
        for ((id, relation), input) in self.fixpoint.relations.iter().zip(inputs) {
            for batch in run.rows_of(input.clone()) {
                let batch = as_facts(batch?, &relation.schema)?;
                memory.grow(bytes(&batch))?;
                facts[id].extend((batch.num_rows() > 0).then_some(batch));
            }
            if id.as_u32() == 0 && facts[id].is_empty() {
                return Ok((Box::new(std::iter::empty()), None));
            }
        }
        // The solver counts what it keeps of them.
        drop(memory);
        let solver = self.compiler.solver(&self.options, run.budget().clone());
        let (rows, recursion) = (solver.stream(&self.fixpoint, facts)?, self.is_recursive().then(|| run.clone()));
        let rows = rows.inspect(move |batch| recursion.iter().filter(|_| batch.is_err()).for_each(Run::forbid_rerun));
        Ok((self.deliver(Box::new(rows)), Some(solver)))
    }

    fn is_recursive(&self) -> bool {
        self.fixpoint.rules.iter().any(|rule| rule.reads().any(|read| read == rule.head))
    }

    fn deliver(&self, rows: Batches) -> Batches {
        let schema = self.schema.inner().clone();
        Box::new(rows.map(move |batch| conform(batch?, &schema)))
    }
}

fn if_quick(rows: Batches) -> Result<Option<Vec<RecordBatch>>> {
    let start = Instant::now();
    rows.map(|batch| batch.map(|batch| (start.elapsed() < TRIAL_TIME).then_some(batch))).collect()
}

/// Drops the rows that have NULL where the relation takes none.
fn as_facts(batch: RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let required = batch.columns().iter().zip(schema.fields()).filter(|(_, field)| !field.is_nullable());
    let valid =
        required.fold(None, |all, (column, _)| NullBuffer::union(all.as_ref(), column.logical_nulls().as_ref()));
    match valid {
        Some(valid) => conform(filter_record_batch(&batch, &BooleanArray::from(valid.into_inner()))?, schema),
        None => conform(batch, schema),
    }
}

/// Of its own rows, though its buffers may hold others too.
fn bytes(batch: &RecordBatch) -> usize {
    batch.columns().iter().map(|column| column.to_data().get_slice_memory_size().unwrap_or_default()).sum()
}
