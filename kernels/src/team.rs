//! Parallel work in which the caller takes part.
//!
//! A compiled region may wait on another through DataFusion, with every thread of the pool blocked. So the
//! caller never waits for a helper that has not started: if need be, it does all the work itself.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use parking_lot::{Mutex, RwLock};
use rayon::{ThreadPool, ThreadPoolBuilder};
use tenrel_plan::{Error, Result};

/// LLVM may run on a worker.
const STACK_BYTES: usize = 64 << 20;

/// The turns of a busy wait, of some tens of nanoseconds each, after which a member takes over another's part.
const PATIENCE: usize = 2000;

/// In a cache line of its own.
#[derive(Default)]
#[repr(align(128))]
struct Counter(AtomicUsize);

#[derive(Debug)]
pub struct Team {
    pool: ThreadPool,
}

type Work<'a> = &'a (dyn Fn(usize) + Sync);

/// Turns a panic into an error, so that it crosses neither generated code nor a thread's edge.
pub(crate) fn contain<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let message = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Err(Error::internal(message.unwrap_or("a worker panicked")))
    })
}

impl Team {
    pub fn new(size: usize) -> Result<Self> {
        let builder = ThreadPoolBuilder::new().num_threads(size.max(1)).stack_size(STACK_BYTES);
        let pool = builder.thread_name(|number| format!("tenrel-worker-{number}")).build();
        Ok(Self { pool: pool.map_err(|error| Error::invalid(format!("cannot start {size} threads: {error}")))? })
    }

    pub fn size(&self) -> usize {
        self.pool.current_num_threads()
    }

    /// Runs `work(0)` here, and `work(1)` to `work(members - 1)` on those of the pool that start before it returns.
    /// Returns the first error.
    pub fn run(&self, members: usize, work: impl Fn(usize) -> Result<()> + Sync) -> Result<()> {
        let failure = Mutex::new(None);
        let contained = |member| {
            if let Err(error) = contain(|| work(member)) {
                failure.lock().get_or_insert(error);
            }
        };
        // SAFETY: helpers use the reference only under the read lock, and it is taken away under the write lock
        // before `contained` is dropped. Nothing between can unwind, since `contained` catches panics.
        let shared = unsafe { std::mem::transmute::<Work<'_>, Work<'static>>(&contained) };
        let gate = Arc::new(RwLock::new(Some(shared)));
        for member in 1..members.min(self.size()) {
            let gate = Arc::clone(&gate);
            self.pool.spawn(move || gate.read().iter().for_each(|work| work(member)));
        }
        contained(0);
        *gate.write() = None;
        failure.into_inner().map_or(Ok(()), Err)
    }

    /// `work(round, part)` for each of `parts` in each of `rounds`. A round starts when the one before has ended.
    ///
    /// Rounds may last microseconds, so members wait busily. Each keeps to its own part, whose data is in its cache,
    /// and takes another's only if that one is absent or held up.
    pub fn in_rounds(
        &self,
        rounds: usize,
        parts: usize,
        work: impl Fn(usize, usize) -> Result<()> + Sync,
    ) -> Result<()> {
        let (done, failed) = (Counter::default(), AtomicBool::new(false));
        let begun: Vec<_> = (0..parts).map(|_| Counter::default()).collect();
        let present: Vec<_> = (0..parts).map(|_| AtomicBool::new(false)).collect();
        self.run(parts, |member| {
            present[member].store(true, Relaxed);
            let mut waited = 0;
            loop {
                let round = done.0.load(Acquire) / parts;
                if round == rounds || failed.load(Relaxed) {
                    return Ok(());
                }
                let claims = |&part: &usize| {
                    (part == member || waited > PATIENCE || !present[part].load(Relaxed))
                        && begun[part].0.load(Relaxed) == round
                        && begun[part].0.compare_exchange(round, round + 1, Relaxed, Relaxed).is_ok()
                };
                match (member..parts).chain(0..member).find(claims) {
                    Some(part) => {
                        contain(|| work(round, part)).inspect_err(|_| failed.store(true, Relaxed))?;
                        done.0.fetch_add(1, Release);
                        waited = 0;
                    }
                    None if waited > PATIENCE => std::thread::yield_now(),
                    None => {
                        std::hint::spin_loop();
                        waited += 1;
                    }
                }
            }
        })
    }

    /// `task(member, index)` for each index below `count`, in order.
    pub fn map<T: Send>(&self, count: usize, task: impl Fn(usize, usize) -> Result<T> + Sync) -> Result<Vec<T>> {
        let (next, results) = (AtomicUsize::new(0), Mutex::new(Vec::with_capacity(count)));
        self.run(count, |member| {
            loop {
                let index = next.fetch_add(1, Relaxed);
                if index >= count {
                    return Ok(());
                }
                let result = task(member, index).inspect_err(|_| next.store(count, Relaxed))?;
                results.lock().push((index, result));
            }
        })?;
        let mut results = results.into_inner();
        results.sort_unstable_by_key(|result| result.0);
        Ok(results.into_iter().map(|result| result.1).collect())
    }
}
