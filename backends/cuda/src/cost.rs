//! Whether a GPU is worth using. The figures for GPUs are guesses from their data sheets, on the cautious side, so that
//! a doubtful model stays on the CPU.

use tenrel_plan::tensor::Course;
use tenrel_plan::tensor::accelerator::Workload;

use crate::driver::Context;

/// The operations of a product that a thread of the CPU does in a second.
const THREAD_RATE: f64 = 4e10;
/// And that a multiprocessor does in a cycle: a quarter of the 64 that the weakest can.
const CYCLE_RATE: f64 = 16.0;
/// Stands for any GPU while the driver is not loaded.
pub const BEST_RATE: f64 = 1e13;
/// Bytes a second: over the bus, and between a tile and a pinned buffer.
const BUS_RATE: f64 = 1e10;
const PACKING_RATE: f64 = 1e9;
/// Seconds to make a context, compile the kernels and check them.
const START: f64 = 0.5;
/// Seconds for the launches of a step of training, and for two devices to wait for each other in one.
const STEP: f64 = 2e-4;
const MEETING: f64 = 1e-4;

/// The operations of a product that a device does in a second.
pub fn rate(context: &Context, is_double: bool) -> f64 {
    context.cycles * CYCLE_RATE / if is_double { context.double_cost.max(1.0) } else { 1.0 }
}

/// `rate` is that of all devices together. Packing, copying and computing overlap, so the slowest of them counts.
pub fn scoring_pays(workload: &Workload, threads: usize, rate: f64) -> bool {
    let (work, bytes, threads) = (workload.work as f64, workload.row_bytes as f64, threads as f64);
    let row = (work / rate).max(bytes / BUS_RATE).max(bytes / (PACKING_RATE * threads));
    START + workload.weight_bytes as f64 / BUS_RATE + workload.rows * row
        < workload.rows * work / (THREAD_RATE * threads)
}

pub fn training_pays(course: &Course, threads: usize, rate: f64) -> bool {
    let work = course.visits * course.work as f64;
    START + STEP * course.visits / course.batch as f64 + work / rate < work / (THREAD_RATE * threads as f64)
}

/// How many of `devices` a batch is best shared among, when each must then fetch the sums of all others.
pub fn training_devices(course: &Course, sum_bytes: usize, devices: usize, rate: f64) -> usize {
    let seconds = |count: usize| {
        let exchange = (count - 1) as f64 * (MEETING + sum_bytes as f64 / BUS_RATE);
        course.work as f64 * course.batch.div_ceil(count) as f64 / rate + exchange
    };
    (1..=devices).min_by(|&a, &b| seconds(a).total_cmp(&seconds(b))).unwrap_or(1)
}
