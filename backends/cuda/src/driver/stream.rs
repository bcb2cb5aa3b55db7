//! Work that a device does in order, some time after it is asked for.
//!
//! Dropping a stream waits for its work, so one is declared before the memory and the modules that it uses.

use std::ops::Range;
use std::ptr::null_mut;
use std::sync::Arc;

use cudarc::driver::sys::{CUresult, CUstream, CUstream_flags};
use itertools::Itertools;

use super::{Address, Attempt, Context, Failure, HostMemory, Kernel, call};

pub struct Stream {
    pub context: Arc<Context>,
    raw: CUstream,
}

// SAFETY: the handle belongs to the context, and the driver's functions are thread-safe.
unsafe impl Send for Stream {}
// SAFETY: as above.
unsafe impl Sync for Stream {}

impl Stream {
    /// It does not wait for the default stream, where other libraries and the uploads of weights are.
    pub fn new(context: &Arc<Context>) -> Attempt<Self> {
        let mut raw = null_mut();
        // SAFETY: the pointer is to a live handle.
        unsafe { call!(context, cuStreamCreate(&mut raw, CUstream_flags::CU_STREAM_NON_BLOCKING as u32))? };
        Ok(Self { context: context.clone(), raw })
    }

    pub fn is_done(&self) -> Attempt<bool> {
        // SAFETY: the stream is alive, as in all the calls below.
        match unsafe { call!(self.context, cuStreamQuery(self.raw)) } {
            Err(Failure::Driver(_, CUresult::CUDA_ERROR_NOT_READY)) => Ok(false),
            other => other.map(|()| true),
        }
    }

    pub fn wait(&self) -> Attempt<()> {
        // SAFETY: it touches no memory of the host.
        unsafe { call!(self.context, cuStreamSynchronize(self.raw)) }
    }

    /// # Safety
    /// The bytes must stay alive and unchanged until the stream is done.
    pub unsafe fn upload(&self, from: &HostMemory, range: Range<usize>, to: Address) -> Attempt<()> {
        let bytes = from.part(range);
        // SAFETY: the caller's promise.
        unsafe {
            match from.is_pinned() {
                true => call!(self.context, cuMemcpyHtoDAsync_v2(to, bytes.cast(), bytes.len(), self.raw)),
                false => self.wait().and_then(|()| self.context.write(to, &*bytes)),
            }
        }
    }

    /// # Safety
    /// The bytes must stay alive and untouched until the stream is done.
    pub unsafe fn download(&self, from: Address, to: &HostMemory, range: Range<usize>) -> Attempt<()> {
        let bytes = to.part(range);
        // SAFETY: the caller's promise.
        unsafe {
            match to.is_pinned() {
                true => call!(self.context, cuMemcpyDtoHAsync_v2(bytes.cast(), from, bytes.len(), self.raw)),
                false => self.wait().and_then(|()| self.context.read(from, &mut *bytes)),
            }
        }
    }

    pub fn copy(&self, from: Address, to: Address, bytes: usize) -> Attempt<()> {
        // SAFETY: it touches no memory of the host.
        unsafe { call!(self.context, cuMemcpyDtoDAsync_v2(to, from, bytes, self.raw)) }
    }

    /// From another device. The driver goes through the host if the two are not linked.
    pub fn fetch(&self, (peer, from): (&Context, Address), to: Address, bytes: usize) -> Attempt<()> {
        // SAFETY: it touches no memory of ours on the host, and both contexts are retained.
        unsafe { call!(self.context, cuMemcpyPeerAsync(to, self.context.raw, from, peer.raw, bytes, self.raw)) }
    }

    pub fn clear(&self, at: Address, bytes: usize) -> Attempt<()> {
        // SAFETY: it touches no memory of the host.
        unsafe { call!(self.context, cuMemsetD8Async(at, 0, bytes, self.raw)) }
    }

    /// # Safety
    /// The kernel must take these parameters, each of 64 bits, and stay loaded until the stream is done.
    pub unsafe fn launch(&self, kernel: Kernel, [blocks, threads]: [u32; 2], parameters: &mut [u64]) -> Attempt<()> {
        let mut places = parameters.iter_mut().map(|parameter| std::ptr::from_mut(parameter).cast()).collect_vec();
        let (places, stream, dynamic_shared_bytes) = (places.as_mut_ptr(), self.raw, 0);
        // SAFETY: the caller's promise. The driver has copied the parameters when this returns.
        unsafe {
            call!(
                self.context,
                cuLaunchKernel(kernel.0, blocks, 1, 1, threads, 1, 1, dynamic_shared_bytes, stream, places, null_mut())
            )
        }
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        // Destroying a stream does not wait for it.
        _ = self.wait();
        // SAFETY: it was created once.
        _ = unsafe { call!(self.context, cuStreamDestroy_v2(self.raw)) };
    }
}
