//! Scores and trains models on NVIDIA's GPUs, with the kernels of `tenrel_codegen::device`.
//!
//! The driver is loaded when a model is first worth it, so nothing here needs CUDA to build or to start. Whatever goes
//! wrong on a device becomes a warning, and the CPU does the work.

#![allow(unsafe_code)]

mod cost;
mod device;
mod driver;
mod gpus;
mod scoring;
mod training;

pub use gpus::{Gpus, OPTIMIZATIONS, Placer};
pub use training::CudaRunner;
