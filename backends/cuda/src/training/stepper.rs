//! Shares examples among the devices, each of which has all the weights.

use std::ops::Range;
use std::sync::{Arc, Weak};

use itertools::Itertools;
use parking_lot::Mutex;
use tenrel_plan::tensor::accelerator::differences;
use tenrel_plan::tensor::{Course, Data, RATES, Stepper};
use tenrel_plan::{Control, ErrorKind, Result};

use super::Fallback;
use super::mirror::Copies;
use super::replica::{MOST_WINDOW_BATCHES, Replica};
use crate::driver::{Attempt, Failure};

/// The CPU checks as many examples as take this many operations, within these bounds.
const SAMPLE_WORK: usize = 1 << 30;
const SAMPLE_EXAMPLES: (usize, usize) = (2, 64);

pub struct CudaStepper {
    replicas: Vec<Replica>,
    copies: Weak<Mutex<Copies>>,
    /// Until it has checked the first examples.
    on_cpu: Option<Box<dyn Stepper>>,
    course: Course,
    fallback: Arc<Fallback>,
    control: Arc<Control>,
}

/// The positions among `length` that are one of `parts`.
fn part_of(length: usize, part: usize, parts: usize) -> Range<usize> {
    let each = length.div_ceil(parts);
    length.min(part * each)..length.min((part + 1) * each)
}

impl CudaStepper {
    pub fn new(
        replicas: Vec<Replica>,
        copies: Weak<Mutex<Copies>>,
        on_cpu: Box<dyn Stepper>,
        course: Course,
        fallback: Arc<Fallback>,
        control: Arc<Control>,
    ) -> Self {
        Self { replicas, copies, on_cpu: Some(on_cpu), course, fallback, control }
    }

    fn on<T>(&mut self, number: usize, work: impl FnOnce(&mut Replica) -> Attempt<T>) -> Result<T> {
        let replica = &mut self.replicas[number];
        work(replica).map_err(|failure| self.fallback.after(&replica.device, &failure))
    }

    fn on_each(&self, mut work: impl FnMut(usize, &Replica) -> Attempt<()>) -> Result<()> {
        self.replicas.iter().enumerate().try_for_each(|(number, replica)| {
            work(number, replica).map_err(|failure| self.fallback.after(&replica.device, &failure))
        })
    }

    fn open(&mut self, number: usize, examples: &[&[u8]], rates: &[[f64; RATES]]) -> Result<()> {
        self.control.check()?;
        let copies = self.copies.upgrade();
        let copies = copies.as_ref().map(|copies| copies.lock());
        self.on(number, |replica| {
            replica.open(examples, rates, copies.as_ref().and_then(|all| all.on(&replica.device)))
        })
    }

    /// The inner error is an example's. One that passes a limit of the kernels is the device's, since the CPU has none.
    fn close(&mut self, number: usize, batches: usize) -> Result<Result<Vec<f64>>> {
        self.on(number, |replica| match replica.close(batches)? {
            Err(error) if error.kind == ErrorKind::Limit => Err(error.into()),
            losses => Ok(losses),
        })
    }

    /// The sums of each of `shares`, on the device of its number. They fit a window.
    fn sum_shares(&mut self, shares: &[(usize, &[&[u8]])]) -> Result<Vec<Vec<f64>>> {
        for &(number, examples) in shares {
            self.open(number, examples, &[])?;
            self.on(number, |replica| replica.sum(examples.len()))?;
        }
        let totals = |&(number, _): &(usize, _)| {
            self.close(number, 0)??;
            self.on(number, |replica| replica.totals())
        };
        shares.iter().map(totals).collect()
    }

    /// Compares each device with the CPU, the first time that there are examples.
    fn check(&mut self, examples: &[&[u8]]) -> Result<()> {
        let Some(mut on_cpu) = self.on_cpu.take_if(|_| !examples.is_empty()) else { return Ok(()) };
        let count = (SAMPLE_WORK / self.course.work).clamp(SAMPLE_EXAMPLES.0, SAMPLE_EXAMPLES.1);
        let sample = &examples[..count.min(examples.len()).min(self.replicas[0].window)];
        on_cpu.set_weights(&self.weights()?)?;
        let (wanted, element) = (on_cpu.sum(sample)?, self.replicas[0].step.element);
        let found = self.sum_shares(&(0..self.replicas.len()).map(|number| (number, sample)).collect_vec())?;
        // The last sum is the loss, whose scale is not that of the gradients.
        let agrees = |found: &[f64]| {
            let parts = [0..wanted.len() - 1, wanted.len() - 1..wanted.len()];
            parts.into_iter().all(|part| differences(&wanted[part.clone()], &found[part], element).next().is_none())
        };
        self.on_each(|number, _| if agrees(&found[number]) { Ok(()) } else { Err(Failure::mismatch()) })
    }

    fn descend_window(&mut self, examples: &[&[u8]], batch: usize, rates: &[[f64; RATES]]) -> Result<Vec<f64>> {
        let devices = self.replicas.len();
        for number in 0..devices {
            let own = examples.chunks(batch).flat_map(|batch| &batch[part_of(batch.len(), number, devices)]);
            self.open(number, &own.copied().collect_vec(), rates)?;
        }
        for (position, own) in examples.chunks(batch).enumerate() {
            self.control.check()?;
            self.on_each(|number, replica| {
                let first = position * part_of(batch, number, devices).len();
                replica
                    .differentiate(first..first + part_of(own.len(), number, devices).len(), (own.len() as f64).recip())
            })?;
            if devices > 1 {
                self.on_each(|_, replica| replica.wait())?;
                self.on_each(|_, replica| replica.gather(&self.replicas))?;
                self.on_each(|_, replica| replica.wait())?;
            }
            self.on_each(|_, replica| replica.update(position))?;
        }
        // Every stream is waited for, even if an example has failed on an earlier one.
        let reports: Vec<_> = (0..devices).map(|number| self.close(number, rates.len())).try_collect()?;
        reports.into_iter().try_fold(vec![], |_, losses| losses)
    }
}

impl Stepper for CudaStepper {
    fn chunk(&self) -> Option<usize> {
        Some(self.replicas.len() * self.replicas[0].window)
    }

    fn weights(&self) -> Result<Data> {
        let first = &self.replicas[0];
        first.weights().map_err(|failure| self.fallback.after(&first.device, &failure))
    }

    fn set_weights(&mut self, weights: &Data) -> Result<()> {
        self.on_each(|_, replica| replica.wait().and_then(|()| replica.set_weights(weights)))
    }

    fn sum(&mut self, examples: &[&[u8]]) -> Result<Vec<f64>> {
        self.check(examples)?;
        let (devices, Replica { step, window, .. }) = (self.replicas.len(), &self.replicas[0]);
        let mut totals = vec![0.0; step.sum_count()];
        for window in examples.chunks(devices * window) {
            for sums in self.sum_shares(&window.chunks(window.len().div_ceil(devices)).enumerate().collect_vec())? {
                totals.iter_mut().zip(sums).for_each(|(total, sum)| *total += sum);
            }
        }
        Ok(totals)
    }

    fn descend(&mut self, examples: &[&[u8]], batch: usize, rates: &[[f64; RATES]]) -> Result<Vec<f64>> {
        self.check(examples)?;
        let batches = (self.replicas[0].window / batch.div_ceil(self.replicas.len())).clamp(1, MOST_WINDOW_BATCHES);
        let windows = examples.chunks(batches * batch).zip(rates.chunks(batches));
        windows.map(|(examples, rates)| self.descend_window(examples, batch, rates)).flatten_ok().collect()
    }
}

/// After a failure, one device may still be copying from another's memory.
impl Drop for CudaStepper {
    fn drop(&mut self) {
        self.replicas.iter().for_each(|replica| _ = replica.wait());
    }
}
