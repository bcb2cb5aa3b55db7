//! A step on one device: its programs, all its memory, and one stream.
//!
//! Examples are taken a window at a time. The host writes their addresses, with the examples themselves where the device
//! has no copy, and then puts every batch of the window on the stream without waiting.

use std::ops::Range;
use std::sync::Arc;

use itertools::Itertools;
use tenrel_codegen::device::StepPrograms;
use tenrel_plan::Error;
use tenrel_plan::tensor::{Course, Data, Element, RATES, Step};

use super::mirror::Copy;
use crate::device::{Device, Loaded, STATUS_BYTES, Workspace};
use crate::driver::{Address, Attempt, DeviceMemory, HostMemory, Stream};

/// A window has about this many bytes of examples, and at least a batch of descent.
const WINDOW_BYTES: usize = 16 << 20;
/// And about a tenth of a second of operations, since a cancellation waits for it.
const WINDOW_WORK: usize = 1 << 37;
pub const MOST_WINDOW_BATCHES: usize = 256;
const ADDRESS_BYTES: usize = size_of::<Address>();

/// Memory on the device, with as much on the host for the way there.
struct Staged {
    host: HostMemory,
    device: DeviceMemory,
}

pub struct Replica {
    stream: Stream,
    pub device: Arc<Device>,
    pub step: Arc<Step>,
    /// The most examples in a window of this device.
    pub window: usize,
    fetch: Loaded,
    compute: Loaded,
    add: Loaded,
    add_exactly: Loaded,
    update: Option<Loaded>,
    status: DeviceMemory,
    scratch: DeviceMemory,
    fields: DeviceMemory,
    /// The weights, and then what the optimiser keeps.
    state: Vec<DeviceMemory>,
    /// Of a run; of this device's part of a batch; and in `f64`, of a window.
    sums: DeviceMemory,
    part: DeviceMemory,
    totals: DeviceMemory,
    /// With several devices: of a whole batch.
    whole: Option<DeviceMemory>,
    addresses: Staged,
    examples: Staged,
    rates: Staged,
    /// The status, and then the loss of each batch.
    report: HostMemory,
    /// Of the step's graph.
    inputs: Vec<Address>,
}

/// The addresses of parts of these sizes, which lie end to end.
fn end_to_end(memory: &DeviceMemory, sizes: impl Iterator<Item = usize>) -> Vec<Address> {
    sizes.scan(0, |end, bytes| Some(memory.at(std::mem::replace(end, *end + bytes)))).collect()
}

impl Replica {
    /// `devices` share each batch. A window has at most `most_batches`.
    pub fn new(
        device: &Arc<Device>,
        step: &Arc<Step>,
        course: &Course,
        [devices, most_batches]: [usize; 2],
        pins: bool,
    ) -> Attempt<Self> {
        let (context, programs, element) = (&device.context, StepPrograms::generate(step)?, step.element.bytes());
        let memory = |bytes| DeviceMemory::new(context, bytes);
        let staged = |bytes| Ok(Staged { device: memory(bytes)?, host: HostMemory::new(context, bytes, pins)? });
        let batch = if step.update.is_some() { course.batch.div_ceil(devices) } else { step.rows };
        let batches =
            (WINDOW_BYTES / (batch * step.example_bytes())).min(WINDOW_WORK / (batch * course.work)).min(most_batches);
        let window = batch * batches.min((course.visits / batch as f64).ceil() as usize).max(1);
        let (vectors, sum_bytes) =
            (step.update.as_ref().map_or(1, |update| update.state.len()), step.sum_count() * element);

        let (scratch, fields) =
            (memory(programs.sums.scratch_bytes)?, memory(programs.offsets[step.fields.len() + 1])?);
        let state: Vec<_> = (0..vectors).map(|_| memory(step.weight_bytes())).try_collect()?;
        let inputs = programs.offsets[..=step.fields.len()].iter().map(|&offset| fields.at(offset));
        let inputs = inputs.chain(end_to_end(&state[0], step.weights.iter().map(|size| size * element))).collect();
        let replica = Self {
            window,
            scratch,
            fields,
            state,
            inputs,
            status: memory(STATUS_BYTES)?,
            sums: memory(sum_bytes)?,
            part: memory(sum_bytes)?,
            totals: memory(step.sum_count() * size_of::<f64>())?,
            whole: (devices > 1).then(|| memory(sum_bytes)).transpose()?,
            addresses: staged(window * ADDRESS_BYTES)?,
            examples: staged(window * step.example_bytes())?,
            rates: (staged(MOST_WINDOW_BATCHES * RATES * element) as Attempt<_>)?,
            report: HostMemory::new(context, STATUS_BYTES + MOST_WINDOW_BATCHES * element, pins)?,
            // Compiling is slow, so it comes after all that may be out of memory.
            fetch: device.load(programs.fetch)?,
            compute: device.load(programs.sums)?,
            add: device.load(programs.add)?,
            add_exactly: device.load(programs.add_exactly)?,
            update: programs.update.map(|update| device.load(update)).transpose()?,
            stream: Stream::new(context)?,
            device: device.clone(),
            step: step.clone(),
        };
        replica.state.iter().try_for_each(|vector| replica.stream.clear(vector.address, vector.bytes))?;
        replica.wait().map(|()| replica)
    }

    pub fn wait(&self) -> Attempt<()> {
        self.stream.wait()
    }

    fn read(&self, memory: &DeviceMemory, element: Element) -> Attempt<Data> {
        let mut bytes = vec![0; memory.bytes];
        self.device.context.read(memory.address, &mut bytes).map(|()| Data::from_bytes(element, &bytes))
    }

    pub fn weights(&self) -> Attempt<Data> {
        self.read(&self.state[0], self.step.element)
    }

    pub fn set_weights(&self, weights: &Data) -> Attempt<()> {
        assert_eq!(weights.bytes().len(), self.step.weight_bytes());
        self.device.context.write(self.state[0].address, weights.bytes())
    }

    pub fn totals(&self) -> Attempt<Vec<f64>> {
        Ok(self.read(&self.totals, Element::F64)?.numbers().collect())
    }

    /// Starts a window, with the rates of each of its batches.
    pub fn open(&mut self, examples: &[&[u8]], rates: &[[f64; RATES]], copy: Option<&Copy>) -> Attempt<()> {
        self.wait()?;
        let (bytes, mut staged) = (self.step.example_bytes(), 0);
        let addresses = self.addresses.host.get_mut(0..examples.len() * ADDRESS_BYTES).as_chunks_mut().0;
        for (address, example) in addresses.iter_mut().zip(examples) {
            let stage = || {
                self.examples.host.get_mut(staged..staged + bytes).copy_from_slice(example);
                staged += bytes;
                self.examples.device.at(staged - bytes)
            };
            *address = copy.and_then(|copy| copy.find(example)).unwrap_or_else(stage).to_ne_bytes();
        }
        let rates = Data::from_f64(self.step.element, rates.as_flattened().iter().copied());
        self.rates.host.get_mut(0..rates.bytes().len()).copy_from_slice(rates.bytes());
        let sizes = [examples.len() * ADDRESS_BYTES, staged, rates.bytes().len()];
        for (memory, bytes) in [&self.addresses, &self.examples, &self.rates].into_iter().zip(sizes) {
            if bytes > 0 {
                // SAFETY: it is written only above, after a wait, and the stream is dropped first.
                unsafe { self.stream.upload(&memory.host, 0..bytes, memory.device.address)? };
            }
        }
        self.stream.clear(self.status.address, STATUS_BYTES)
    }

    /// Ends a window, and returns the loss of each of its `batches`, or the error that an example has raised.
    pub fn close(&mut self, batches: usize) -> Attempt<Result<Vec<f64>, Error>> {
        // SAFETY: the report is read only below, after a wait.
        unsafe { self.stream.download(self.status.address, &self.report, 0..STATUS_BYTES)? };
        self.wait()?;
        let report = self.report.get_mut(0..STATUS_BYTES + batches * self.step.element.bytes());
        let (status, losses) = report.split_first_chunk().expect("the report starts with the status");
        let fault =
            usize::try_from(i64::from_ne_bytes(*status) - 1).ok().and_then(|at| self.compute.program.faults.get(at));
        Ok(fault.cloned().map_or(Ok(Data::from_bytes(self.step.element, losses).numbers().collect()), Err))
    }

    fn run(&self, program: &Loaded, inputs: &[Address], outputs: &[Address]) -> Attempt<()> {
        let space = Workspace { status: self.status.address, scratch: self.scratch.address };
        // SAFETY: each caller gives a program of this replica the memory that `new` made for it, and the stream is
        // dropped first.
        unsafe { program.run(&self.stream, space, inputs, outputs) }
    }

    /// Leaves the sums of a run of the window's examples in `to`.
    fn sum_run(&self, run: Range<usize>, share: f64, to: &DeviceMemory) -> Attempt<()> {
        let examples = self.addresses.device.at(run.start * ADDRESS_BYTES);
        self.run(&self.fetch, &[self.fields.address, examples, run.len() as u64, share.to_bits()], &[])?;
        let outputs = end_to_end(to, self.step.sums.iter().map(|&sum| self.step.graph.ty(sum).bytes()));
        self.run(&self.compute, &self.inputs, &outputs)
    }

    fn runs(&self, examples: Range<usize>) -> impl Iterator<Item = (bool, Range<usize>)> {
        let (Range { start, end }, rows) = (examples, self.step.rows);
        (start..end).step_by(rows).map(move |first| (first == start, first..end.min(first + rows)))
    }

    /// Adds up the first examples of the window, for [`Self::totals`].
    pub fn sum(&self, count: usize) -> Attempt<()> {
        self.runs(0..count).try_for_each(|(is_first, run)| {
            self.sum_run(run, 1.0, &self.sums)?;
            self.run(&self.add_exactly, &[self.totals.address, self.sums.address, (!is_first).into()], &[])
        })
    }

    /// This device's part of a batch.
    pub fn differentiate(&self, examples: Range<usize>, share: f64) -> Attempt<()> {
        if examples.is_empty() {
            return self.stream.clear(self.part.address, self.part.bytes);
        }
        self.runs(examples).try_for_each(|(is_first, run)| {
            self.sum_run(run, share, if is_first { &self.part } else { &self.sums })?;
            if is_first { Ok(()) } else { self.run(&self.add, &[self.part.address, self.sums.address, 1], &[]) }
        })
    }

    /// Adds up the parts of `all`, whose streams are done. Each device does so in one order, so their weights stay equal.
    pub fn gather(&self, all: &[Self]) -> Attempt<()> {
        let Some(whole) = &self.whole else { return Ok(()) };
        for (number, Self { device, part, .. }) in all.iter().enumerate() {
            let is_own = Arc::ptr_eq(device, &self.device);
            if !is_own {
                self.stream.fetch((&device.context, part.address), self.sums.address, part.bytes)?;
            }
            let part = if is_own { part } else { &self.sums };
            self.run(&self.add, &[whole.address, part.address, number as u64], &[])?;
        }
        Ok(())
    }

    /// After the batch of this number in the window.
    pub fn update(&self, batch: usize) -> Attempt<()> {
        let (sums, element) = (self.whole.as_ref().unwrap_or(&self.part), self.step.element.bytes());
        let (loss, update) = (STATUS_BYTES + batch * element, self.update.as_ref());
        // SAFETY: the report is read only in `close`, after a wait.
        unsafe { self.stream.download(sums.at(self.step.weight_bytes()), &self.report, loss..loss + element)? };
        let inputs = [self.rates.device.at(batch * RATES * element), sums.address];
        let inputs = inputs.into_iter().chain(self.state.iter().map(|vector| vector.address)).collect_vec();
        self.run(update.ok_or_else(|| Error::internal("the step has no update"))?, &inputs, &[])
    }
}
