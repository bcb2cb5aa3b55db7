//! PTX that the driver has compiled for its device.

use std::ffi::CString;
use std::ptr::null_mut;
use std::sync::Arc;

use cudarc::driver::sys::{CUfunction, CUmodule};

use super::{Attempt, Context, Failure, call};

/// It is valid while its module lives.
#[derive(Clone, Copy)]
pub struct Kernel(pub(super) CUfunction);

pub struct Module {
    context: Arc<Context>,
    raw: CUmodule,
    pub kernels: Vec<Kernel>,
}

// SAFETY: these handles belong to the context, and not to a thread.
unsafe impl Send for Module {}
// SAFETY: as above.
unsafe impl Sync for Module {}

impl Module {
    pub fn load<'a>(context: &Arc<Context>, ptx: &str, names: impl Iterator<Item = &'a str>) -> Attempt<Self> {
        let text = |text: &str| CString::new(text).map_err(|error| Failure::Model(error.to_string()));
        let (ptx, mut raw) = (text(ptx)?, null_mut());
        // SAFETY: the text ends with a NUL, and the driver does not keep it.
        unsafe { call!(context, cuModuleLoadData(&mut raw, ptx.as_ptr().cast()))? };
        let mut module = Self { context: context.clone(), raw, kernels: vec![] };
        for name in names {
            let (name, mut kernel) = (text(name)?, null_mut());
            // SAFETY: as above, and the module is loaded.
            unsafe { call!(context, cuModuleGetFunction(&mut kernel, raw, name.as_ptr()))? };
            module.kernels.push(Kernel(kernel));
        }
        Ok(module)
    }
}

impl Drop for Module {
    fn drop(&mut self) {
        // SAFETY: it was loaded once. Whoever launched its kernels has waited for them.
        _ = unsafe { call!(self.context, cuModuleUnload(self.raw)) };
    }
}
