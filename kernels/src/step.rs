//! Runs the generated code of a step of training.
//!
//! ```text
//! for each batch:
//!     each part: for each of its runs of examples: sums, added to the part's own     (all parts meet)
//!     each part: update its range of the weights, from the sums of all parts         (all parts meet)
//! ```
//!
//! All memory is taken beforehand. The order of additions follows from the parts, whichever threads run them.

use std::ops::{AddAssign, Range};
use std::sync::Arc;

use bytemuck::Pod;
use parking_lot::Mutex;
use tenrel_plan::tensor::{Data, Element, RATES, Step, Stepper};
use tenrel_plan::{Control, Error, Result};

use crate::tile::Frame;
use crate::{Entry, Layout, MAX_LANES, Team};

/// The start of a step's frame.
#[repr(C)]
#[derive(Default)]
pub struct StepHeader {
    /// The addresses of the examples to take, and of those that will be taken next: as many each as the step has rows.
    pub examples: usize,
    pub upcoming: usize,
    /// The address of the weights. The rest of the state follows, each a [`state_stride`] after the last.
    pub state: usize,
    /// Where the sums go. For an update, where those of the first part are; the others follow at a [`sums_stride`].
    pub sums: usize,
    /// The first element that an update changes.
    pub first: usize,
    pub share: f64,
    pub rates: [f64; RATES],
}

/// In bytes. It leaves room for whole vectors, and keeps equal positions out of one set of the cache.
fn stride(step: &Step, elements: usize) -> usize {
    ((elements.next_multiple_of(MAX_LANES) * step.element.bytes()).div_ceil(128) | 1) * 128
}

pub fn state_stride(step: &Step) -> usize {
    stride(step, step.weight_count())
}

pub fn sums_stride(step: &Step) -> usize {
    stride(step, step.sum_count())
}

/// The functions that were generated for a step.
pub struct StepCode {
    /// `(frame, examples)`
    pub sums: Entry,
    /// `(frame, elements)`, which it rounds up to whole vectors.
    pub update: Option<Entry>,
    pub layout: Layout,
    pub owner: Arc<dyn Send + Sync>,
}

pub struct StepMachine {
    step: Arc<Step>,
    code: StepCode,
    team: Arc<Team>,
    control: Arc<Control>,
    frames: Vec<Mutex<Frame>>,
    state: Shared,
    /// For each part the sums of its share of a batch, and then for each those of its latest run.
    sums: Shared,
    sum_count: usize,
    sums_stride: usize,
    addresses: Vec<usize>,
}

/// Memory of which each part writes its own range, and reads the others' only after all have met.
struct Shared(Frame);

// SAFETY: `Team::in_rounds` orders each write before the reads of other threads.
unsafe impl Sync for Shared {}

impl StepMachine {
    /// # Safety
    /// `code` must have been generated for `step`.
    pub unsafe fn new(step: Arc<Step>, code: StepCode, team: Arc<Team>, control: Arc<Control>) -> Result<Self> {
        let frame = |_| {
            let mut frame = Frame::new(code.layout.frame_bytes)?;
            code.layout.constants.iter().for_each(|(place, constant)| frame.cells_mut(*place, 1)[0] = constant.address);
            Ok(Mutex::new(frame))
        };
        let (slots, sums_stride) = (step.update.as_ref().map_or(1, |update| update.state.len()), sums_stride(&step));
        Ok(Self {
            frames: (0..step.parts).map(frame).collect::<Result<_>>()?,
            state: Shared(Frame::new(slots * state_stride(&step))?),
            sums: Shared(Frame::new(2 * step.parts * sums_stride)?),
            sum_count: step.sum_count(),
            sums_stride,
            addresses: vec![],
            step,
            code,
            team,
            control,
        })
    }

    /// Generated code reads a whole run, and looks `ahead`, so real examples also stand past the end.
    fn show(&mut self, examples: &[&[u8]], ahead: usize) {
        let bytes = self.step.example_bytes();
        assert!(examples.iter().all(|example| example.len() == bytes), "an example is not of the step's fields");
        let filled = examples.iter().chain(examples.iter().cycle().take(ahead + 2 * self.step.rows));
        self.addresses.clear();
        self.addresses.extend(filled.map(|example| example.as_ptr() as usize));
    }

    fn sums_at(&self, slot: usize) -> *mut u8 {
        self.sums.0.start().wrapping_add(slot * self.sums_stride)
    }

    fn enter(&self, entry: &Entry, part: usize, header: StepHeader, count: usize) -> Result<()> {
        let frame = self.frames[part].lock();
        // SAFETY: the frame starts with a header, and has the layout that the code was generated with. The examples
        // are borrowed for as long as a caller of `show` runs, and no other part touches what this one writes.
        let status = unsafe {
            frame.start().cast::<StepHeader>().write(StepHeader { state: self.state.0.start() as usize, ..header });
            entry.call(frame.start(), count)
        };
        if status == 0 { Ok(()) } else { Err(self.code.layout.faults[status as usize - 1].clone()) }
    }

    /// Leaves the sums of one run of examples in a `slot`, and fetches those from `upcoming` on into the cache.
    fn run(&self, part: usize, run: Range<usize>, upcoming: usize, share: f64, slot: usize) -> Result<()> {
        self.control.check()?;
        let [examples, upcoming] =
            [run.start, upcoming].map(|at| self.addresses[at..][..self.step.rows].as_ptr() as usize);
        let header = StepHeader { examples, upcoming, sums: self.sums_at(slot) as usize, share, ..Default::default() };
        self.enter(&self.code.sums, part, header, run.len())
    }

    /// # Safety
    /// `T` must be the step's element, and no one may write the slot while the result is in use.
    unsafe fn read<T>(&self, slot: usize) -> &[T] {
        // SAFETY: each slot has room for the sums.
        unsafe { std::slice::from_raw_parts(self.sums_at(slot).cast(), self.sum_count) }
    }

    fn sum_as<T: Pod + Into<f64>>(&self, count: usize) -> Result<Vec<f64>> {
        let Step { rows, parts, .. } = *self.step;
        let totals = self.team.map(parts, |_, part| {
            let (own, mut totals) = (self.step.part_of(count, part), vec![0.0; self.sum_count]);
            for start in own.clone().step_by(rows) {
                self.run(part, start..own.end.min(start + rows), start + rows, 1.0, part)?;
                // SAFETY: the slot is this part's.
                let sums = unsafe { self.read::<T>(part) };
                totals.iter_mut().zip(sums).for_each(|(total, &sum)| *total += sum.into());
            }
            Ok(totals)
        })?;
        let add = |a: Vec<f64>, b: Vec<f64>| a.into_iter().zip(b).map(|(a, b)| a + b).collect();
        Ok(totals.into_iter().reduce(add).unwrap_or_default())
    }

    /// A part with no examples takes a run of none, so that its sums are zeros.
    fn differentiate<T: Pod + AddAssign>(&self, part: usize, batch: Range<usize>) -> Result<()> {
        let (Step { rows, parts, .. }, own) = (&*self.step, self.step.part_of(batch.len(), part));
        let (first, end) = (batch.start + own.start, batch.start + own.end);
        for start in (first..end.max(first + 1)).step_by(*rows) {
            let upcoming = if start + rows < end { start + rows } else { first + batch.len() };
            let slot = if start == first { part } else { parts + part };
            self.run(part, start..end.min(start + rows), upcoming, 1.0 / batch.len() as f64, slot)?;
            if slot != part {
                // SAFETY: the slots differ, and in this round both are this part's alone.
                let (totals, sums) = unsafe {
                    (std::slice::from_raw_parts_mut(self.sums_at(part).cast::<T>(), self.sum_count), self.read(slot))
                };
                totals.iter_mut().zip(sums).for_each(|(total, &sum)| *total += sum);
            }
        }
        Ok(())
    }

    fn descend_as<T>(&self, count: usize, batch: usize, rates: &[[f64; RATES]]) -> Result<Vec<f64>>
    where
        T: Pod + AddAssign + Into<f64>,
    {
        let update = self.code.update.as_ref().ok_or_else(|| Error::internal("the step has no update"))?;
        let (batches, parts, weights) = (count.div_ceil(batch), self.step.parts, self.step.weight_count());
        let (losses, range) = (Mutex::new(Vec::with_capacity(batches)), weights.div_ceil(parts).next_multiple_of(32));
        self.team.in_rounds(2 * batches, parts, |round, part| {
            let number = round / 2;
            if round % 2 == 0 {
                return self.differentiate::<T>(part, number * batch..count.min((number + 1) * batch));
            }
            if part == 0 {
                // SAFETY: no sums are written in this round.
                let loss = |part| unsafe { self.read::<T>(part) }[weights].into();
                losses.lock().push((0..parts).map(loss).sum());
            }
            let (first, sums) = (weights.min(part * range), self.sums_at(0) as usize);
            let header = StepHeader { sums, first, rates: rates[number], ..Default::default() };
            self.enter(update, part, header, range.min(weights - first))
        })?;
        Ok(losses.into_inner())
    }
}

impl Stepper for StepMachine {
    fn weights(&self) -> Result<Data> {
        Ok(Data::from_bytes(self.step.element, self.state.0.cells(0, self.step.weight_bytes())))
    }

    fn set_weights(&mut self, weights: &Data) -> Result<()> {
        self.state.0.cells_mut(0, self.step.weight_bytes()).copy_from_slice(weights.bytes());
        Ok(())
    }

    fn sum(&mut self, examples: &[&[u8]]) -> Result<Vec<f64>> {
        self.show(examples, 0);
        match self.step.element {
            Element::F32 => self.sum_as::<f32>(examples.len()),
            _ => self.sum_as::<f64>(examples.len()),
        }
    }

    fn descend(&mut self, examples: &[&[u8]], batch: usize, rates: &[[f64; RATES]]) -> Result<Vec<f64>> {
        self.show(examples, batch.min(examples.len()));
        match self.step.element {
            Element::F32 => self.descend_as::<f32>(examples.len(), batch, rates),
            _ => self.descend_as::<f64>(examples.len(), batch, rates),
        }
    }
}
