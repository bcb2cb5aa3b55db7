//! Memory on a device, and on the host for copies to and from one.

use std::ops::Range;
use std::ptr::{null_mut, slice_from_raw_parts_mut};
use std::sync::Arc;

use cudarc::driver::sys::CU_MEMHOSTALLOC_PORTABLE;

use super::{Address, Attempt, Context, call};

pub struct DeviceMemory {
    context: Arc<Context>,
    pub address: Address,
    pub bytes: usize,
}

impl DeviceMemory {
    pub fn new(context: &Arc<Context>, bytes: usize) -> Attempt<Self> {
        let mut address = 0;
        // SAFETY: the pointer is to a live integer. The driver refuses a size of 0.
        unsafe { call!(context, cuMemAlloc_v2(&mut address, bytes.max(1)))? };
        Ok(Self { context: context.clone(), address, bytes })
    }

    /// The data is there when this returns, for any stream.
    pub fn with(context: &Arc<Context>, data: &[u8]) -> Attempt<Self> {
        let memory = Self::new(context, data.len())?;
        context.write(memory.address, data).map(|()| memory)
    }

    /// The address of a byte of it.
    pub fn at(&self, offset: usize) -> Address {
        assert!(offset <= self.bytes);
        self.address + offset as u64
    }
}

impl Drop for DeviceMemory {
    fn drop(&mut self) {
        // SAFETY: it was allocated once. Whoever gave its address to a stream has waited for that.
        _ = unsafe { call!(self.context, cuMemFree_v2(self.address)) };
    }
}

impl Context {
    /// Copies and waits. No stream may be using the target.
    pub fn write(&self, to: Address, data: &[u8]) -> Attempt<()> {
        if data.is_empty() {
            return Ok(());
        }
        // SAFETY: the driver has read `data` when the copy returns. From pageable memory, it may not have reached the
        // device by then, and our streams do not wait for the default one, so this does.
        unsafe {
            call!(self, cuMemcpyHtoD_v2(to, data.as_ptr().cast(), data.len()))?;
            call!(self, cuStreamSynchronize(null_mut()))
        }
    }

    /// Copies and waits. No stream may be writing the source.
    pub fn read(&self, from: Address, data: &mut [u8]) -> Attempt<()> {
        // SAFETY: the copy is complete when this returns.
        unsafe { call!(self, cuMemcpyDtoH_v2(data.as_mut_ptr().cast(), from, data.len())) }
    }
}

pub struct HostMemory {
    start: *mut u8,
    pub bytes: usize,
    /// Without one, this is ordinary memory, and copies block.
    pinned_by: Option<Arc<Context>>,
}

// SAFETY: it owns its bytes, and whoever reaches them through a shared reference vouches for having them alone.
unsafe impl Send for HostMemory {}
// SAFETY: as above.
unsafe impl Sync for HostMemory {}

impl HostMemory {
    /// Pinned memory is so for every device. It is not write-combined, since results are read from it.
    pub fn new(context: &Arc<Context>, bytes: usize, is_pinned: bool) -> Attempt<Self> {
        if !is_pinned {
            return Ok(Self {
                start: Box::into_raw(vec![0u8; bytes].into_boxed_slice()).cast(),
                bytes,
                pinned_by: None,
            });
        }
        let mut start = null_mut();
        // SAFETY: the pointer is to a live pointer.
        unsafe { call!(context, cuMemHostAlloc(&mut start, bytes.max(1), CU_MEMHOSTALLOC_PORTABLE))? };
        Ok(Self { start: start.cast(), bytes, pinned_by: Some(context.clone()) })
    }

    pub fn is_pinned(&self) -> bool {
        self.pinned_by.is_some()
    }

    pub fn part(&self, range: Range<usize>) -> *mut [u8] {
        assert!(range.start <= range.end && range.end <= self.bytes);
        slice_from_raw_parts_mut(self.start.wrapping_add(range.start), range.len())
    }

    /// A copy that is under way has been promised the bytes that it uses, so they are not in `range`.
    pub fn get_mut(&mut self, range: Range<usize>) -> &mut [u8] {
        // SAFETY: they are in bounds, and `self` is borrowed exclusively.
        unsafe { &mut *self.part(range) }
    }
}

impl Drop for HostMemory {
    fn drop(&mut self) {
        match &self.pinned_by {
            // SAFETY: it was allocated once, and no copy is under way.
            Some(context) => _ = unsafe { call!(context, cuMemFreeHost(self.start.cast())) },
            // SAFETY: it came from such a box.
            None => drop(unsafe { Box::from_raw(self.part(0..self.bytes)) }),
        }
    }
}
