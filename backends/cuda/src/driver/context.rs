//! Finding the devices. Each is used through its primary context, which other libraries in the process share.

use std::ffi::CStr;
use std::ptr::null_mut;
use std::sync::Arc;

use cudarc::driver::sys::{self, CUcontext, CUdevice, CUdevice_attribute, CUresult};

use super::{Attempt, Failure, call};

/// CUDA 11.0 has every function that is called here. cudarc would panic on one that is missing.
const OLDEST_DRIVER: i32 = 11000;
/// The architecture that the kernels are compiled for.
const OLDEST_DEVICE: (i32, i32) = (7, 5);

#[derive(Debug)]
pub struct Context {
    pub(super) raw: CUcontext,
    device: CUdevice,
    /// `CUDA device 0 (Tesla T4)`
    pub name: String,
    pub memory_bytes: usize,
    /// The cycles of all its multiprocessors in a second.
    pub cycles: f64,
    /// How many times slower double precision is.
    pub double_cost: f64,
}

// SAFETY: a context may be current on any number of threads at once, and the driver's functions are thread-safe.
unsafe impl Send for Context {}
// SAFETY: as above.
unsafe impl Sync for Context {}

/// The number of devices, or why there are none.
fn start_driver() -> Result<i32, String> {
    // SAFETY: this runs the initialisers of the driver's library, which is trusted as any other of the system's.
    if !unsafe { sys::is_culib_present() } {
        return Err("no CUDA driver is installed (libcuda was not found)".into());
    }
    let (mut version, mut count) = (0, 0);
    // SAFETY: the library is there, `cuInit` takes only the flags 0, and the pointers are to live integers.
    let started = unsafe {
        call!(cuInit(0))
            .and_then(|()| call!(cuDriverGetVersion(&mut version)))
            .and_then(|()| call!(cuDeviceGetCount(&mut count)))
    };
    match started {
        Ok(()) if version < OLDEST_DRIVER => {
            Err(format!("the driver is for CUDA {}.{}, which is older than 11.0", version / 1000, version % 1000 / 10))
        }
        Ok(()) if count > 0 => Ok(count),
        Ok(()) | Err(Failure::Driver(_, CUresult::CUDA_ERROR_NO_DEVICE)) => Err("the CUDA driver finds no GPU".into()),
        Err(failure) => Err(format!("the CUDA driver does not start: {failure}")),
    }
}

impl Context {
    /// For each device its context, or why that cannot be used.
    pub fn open_all() -> Result<Vec<Result<Arc<Self>, String>>, String> {
        let open =
            |number| Self::open(number).map_err(|failure| format!("CUDA device {number} is unusable: {failure}"));
        Ok((0..start_driver()?).map(open).collect())
    }

    fn open(number: i32) -> Attempt<Arc<Self>> {
        use CUdevice_attribute::*;
        let (mut device, mut name, mut memory_bytes, mut raw) = (0, [0u8; 256], 0, null_mut());
        // SAFETY: the driver has started, and each pointer is to as much memory as the call writes.
        unsafe {
            call!(cuDeviceGet(&mut device, number))?;
            call!(cuDeviceGetName(name.as_mut_ptr().cast(), name.len() as i32 - 1, device))?;
            call!(cuDeviceTotalMem_v2(&mut memory_bytes, device))?;
        }
        let attribute = |attribute| {
            let mut value = 0;
            // SAFETY: as above.
            unsafe { call!(cuDeviceGetAttribute(&mut value, attribute, device)) }.map(|()| value)
        };
        let major = attribute(CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR)?;
        let minor = attribute(CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR)?;
        if (major, minor) < OLDEST_DEVICE {
            return Err(Failure::Model(format!("its compute capability is {major}.{minor}, and 7.5 is needed")));
        }
        let hertz = 1e3 * f64::from(attribute(CU_DEVICE_ATTRIBUTE_CLOCK_RATE)?);
        let cycles = hertz * f64::from(attribute(CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT)?);
        let double_cost = attribute(CU_DEVICE_ATTRIBUTE_SINGLE_TO_DOUBLE_PRECISION_PERF_RATIO)?.into();
        let name = CStr::from_bytes_until_nul(&name).unwrap_or_default().to_string_lossy();
        // SAFETY: as above. `drop` releases it.
        unsafe { call!(cuDevicePrimaryCtxRetain(&mut raw, device))? };
        let name = format!("CUDA device {number} ({name})");
        Ok(Arc::new(Self { raw, device, name, memory_bytes, cycles, double_cost }))
    }

    /// The thread may be a caller's, so it gets back whichever context it had.
    pub(super) fn within(&self, work: impl FnOnce() -> Attempt<()>) -> Attempt<()> {
        // SAFETY: the context is retained.
        unsafe { call!(cuCtxPushCurrent_v2(self.raw))? };
        let outcome = work();
        // SAFETY: it pops what was pushed above.
        outcome.and(unsafe { call!(cuCtxPopCurrent_v2(&mut null_mut())) })
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        // SAFETY: it was retained once, and all that was made in it holds this alive.
        _ = unsafe { call!(cuDevicePrimaryCtxRelease_v2(self.device)) };
    }
}
