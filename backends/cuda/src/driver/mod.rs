//! The calls of CUDA's driver, and owners for what they return. cudarc loads the library and declares its functions.
//!
//! Its own safe layer is not used: that leaves a context current on the caller's thread, makes pinned memory
//! write-combined, and orders streams with two events for each allocation.

mod context;
mod memory;
mod module;
mod stream;

use std::fmt;

use cudarc::driver::sys::CUresult;
use tenrel_plan::Error;

pub use self::context::Context;
pub use self::memory::{DeviceMemory, HostMemory};
pub use self::module::{Kernel, Module};
pub use self::stream::Stream;

/// Of memory on a device.
pub type Address = u64;

pub type Attempt<T> = Result<T, Failure>;

#[derive(Clone, Debug)]
pub enum Failure {
    OutOfMemory,
    /// The context may be broken for good.
    Driver(&'static str, CUresult),
    /// The device is sound, but is no use for this model.
    Model(String),
}

impl Failure {
    pub fn mismatch() -> Self {
        Self::Model("its results for a sample of rows differ from the CPU's".into())
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Model(error.message)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OutOfMemory => f.write_str("it is out of memory"),
            Self::Driver(call, result) => write!(f, "{call} gave {result:?}"),
            Self::Model(reason) => f.write_str(reason),
        }
    }
}

fn check(call: &'static str, result: CUresult) -> Attempt<()> {
    match result {
        CUresult::CUDA_SUCCESS => Ok(()),
        CUresult::CUDA_ERROR_OUT_OF_MEMORY => Err(Failure::OutOfMemory),
        other => Err(Failure::Driver(call, other)),
    }
}

/// Calls the driver, with a context current if one is given. Only for use in an `unsafe` block.
macro_rules! call {
    ($function:ident($($argument:expr),*)) => {
        $crate::driver::check(stringify!($function), cudarc::driver::sys::$function($($argument),*))
    };
    ($context:expr, $function:ident($($argument:expr),*)) => {
        $context.within(|| call!($function($($argument),*)))
    };
}

use call;
