//! DataFusion's streams as blocking iterators, and so as the sources of compiled code; and the reverse.

use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::physical_plan::stream::RecordBatchReceiverStream;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, SendableRecordBatchStream};
use futures::StreamExt;
use tenrel_plan::{Batches, Result, Source};

use crate::Run;
use crate::region::raise;

/// Enough for the deepest trees that the limits of SQL allow. Only the pages in use take memory.
pub(crate) const STACK_BYTES: usize = 512 << 20;
/// How soon a thread that waits for others notices a cancellation.
const PATIENCE: Duration = Duration::from_millis(20);
/// Batches on their way from compiled code to the operator above it.
const BATCHES_IN_FLIGHT: usize = 2;

/// Runs `work` on a stack that is large enough to walk or drop any plan.
pub fn with_deep_stack<T>(work: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(STACK_BYTES / 2, STACK_BYTES, work)
}

/// A stream of the batches that `start` returns. Both it and they may block.
pub(crate) fn on_own_thread(
    schema: SchemaRef,
    start: impl FnOnce() -> Result<Batches> + Send + 'static,
) -> SendableRecordBatchStream {
    let mut stream = RecordBatchReceiverStream::builder(schema, BATCHES_IN_FLIGHT);
    let sender = stream.tx();
    stream.spawn_blocking(move || {
        for batch in start().map_err(raise)? {
            if sender.blocking_send(Ok(batch.map_err(raise)?)).is_err() {
                break;
            }
        }
        Ok(())
    });
    stream.build()
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

impl Run {
    /// Drives `future` on this thread, whichever it is, until it ends or the statement is cancelled.
    pub(crate) fn wait<T>(&self, future: impl Future<Output = T>) -> Result<T> {
        let _runtime = self.executor.enter();
        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        // The caller may itself be a task, whose budget would run out and never be renewed.
        let mut future = std::pin::pin!(tokio::task::unconstrained(future));
        loop {
            self.control.check()?;
            match with_deep_stack(|| future.as_mut().poll(&mut Context::from_waker(&waker))) {
                Poll::Ready(value) => return Ok(value),
                Poll::Pending => thread::park_timeout(PATIENCE),
            }
        }
    }

    pub(crate) fn open(&self, plan: &Arc<dyn ExecutionPlan>, partition: usize) -> Result<Batches> {
        let stream = self.wait(async { plan.execute(partition, self.task.clone()) })?;
        Ok(Box::new(Blocking { stream: Some(stream.map_err(|error| self.translate(&error))?), run: self.clone() }))
    }
}

struct Blocking {
    stream: Option<SendableRecordBatchStream>,
    run: Run,
}

impl Iterator for Blocking {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        let next = self.run.wait(self.stream.as_mut()?.next());
        next.and_then(|batch| batch.transpose().map_err(|error| self.run.translate(&error))).transpose()
    }
}

impl Drop for Blocking {
    fn drop(&mut self) {
        with_deep_stack(|| drop(self.stream.take()));
    }
}

pub(crate) struct StreamSource {
    pub plan: Arc<dyn ExecutionPlan>,
    pub run: Run,
}

impl Source for StreamSource {
    fn partitions(&self) -> usize {
        self.plan.output_partitioning().partition_count()
    }

    fn open(&self, partition: usize) -> Result<Batches> {
        self.run.open(&self.plan, partition)
    }
}
