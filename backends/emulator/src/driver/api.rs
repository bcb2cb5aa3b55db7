//! The exported functions. Handles and the host's addresses are plain words here.

#![allow(non_snake_case)]

use std::cell::RefCell;
use std::ffi::{CStr, c_char};
use std::sync::{LazyLock, Mutex};

use super::streams::Work;
use super::{Code, Driver, LAUNCH_FAILED, Outcome};
use crate::Module;

const NO_DEVICE: Code = 100;
const UNKNOWN: Code = 999;
const HOST_ALLOC_PORTABLE: u32 = 1;
const STREAM_NON_BLOCKING: u32 = 1;
const MULTIPROCESSORS: i32 = 40;

static DRIVER: LazyLock<Mutex<Driver>> = LazyLock::new(|| Mutex::new(Driver::new()));

thread_local! {
    /// The devices whose contexts this thread has pushed.
    static CURRENT: RefCell<Vec<usize>> = const { RefCell::new(vec![]) };
}

fn locked(work: impl FnOnce(&mut Driver) -> Outcome) -> Code {
    work(&mut DRIVER.lock().expect("no call has panicked")).err().unwrap_or(0)
}

/// A call that needs no context.
fn global(call: &str, work: impl FnOnce(&mut Driver) -> Outcome) -> Code {
    locked(|driver| {
        driver.require(driver.is_started || call == "cuInit", "the driver is called before cuInit")?;
        if driver.is_doomed(call) { Err(UNKNOWN) } else { work(driver) }
    })
}

/// A call in the current context. If that has failed, it does its work only if it `frees` something.
fn current(call: &str, frees: bool, work: impl FnOnce(&mut Driver, usize) -> Outcome) -> Code {
    locked(|driver| {
        let device = CURRENT.with_borrow(|stack| stack.last().copied());
        let device = device.ok_or_else(|| driver.violation(format_args!("{call} has no context")))?;
        if driver.is_doomed(call) {
            driver.fail(device);
        }
        match driver.devices[device].has_failed {
            true if frees => work(driver, device).and(Err(LAUNCH_FAILED)),
            true => Err(LAUNCH_FAILED),
            false => work(driver, device),
        }
    })
}

/// Where a call leaves a result. Its caller vouches for it, as for the real driver.
#[repr(transparent)]
struct Out<T>(*mut T);

impl<T> Out<T> {
    fn set(self, value: T) -> Outcome {
        // SAFETY: the caller's promise.
        unsafe { self.0.write(value) };
        Ok(())
    }
}

fn text<'a>(start: *const c_char) -> &'a str {
    // SAFETY: the caller's promise.
    unsafe { CStr::from_ptr(start) }.to_str().expect("PTX is ASCII")
}

macro_rules! export {
    ($(fn $name:ident($($argument:ident: $ty:ty),*) $body:block)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $name($($argument: $ty),*) -> Code $body
    )*};
}

export! {
    fn cuInit(flags: u32) {
        global("cuInit", |driver| {
            driver.require(flags == 0, "cuInit takes no flags")?;
            driver.trace("started");
            driver.is_started = !driver.devices.is_empty();
            if driver.is_started { Ok(()) } else { Err(NO_DEVICE) }
        })
    }

    fn cuDriverGetVersion(version: Out<i32>) {
        global("cuDriverGetVersion", |driver| version.set(driver.settings.version))
    }

    fn cuDeviceGetCount(count: Out<i32>) {
        global("cuDeviceGetCount", |driver| count.set(driver.devices.len() as i32))
    }

    fn cuDeviceGet(device: Out<i32>, number: i32) {
        global("cuDeviceGet", |driver| {
            driver.require((number as usize) < driver.devices.len(), "there is no such device").and(device.set(number))
        })
    }

    fn cuDeviceGetName(name: Out<[u8; 9]>, room: i32, _device: i32) {
        global("cuDeviceGetName", |driver| {
            driver.require(room >= 9, "the name has no room").and_then(|()| name.set(*b"Emulator\0"))
        })
    }

    fn cuDeviceTotalMem_v2(bytes: Out<usize>, _device: i32) {
        global("cuDeviceTotalMem", |driver| bytes.set(driver.settings.memory))
    }

    fn cuDeviceGetAttribute(value: Out<i32>, attribute: u32, _device: i32) {
        global("cuDeviceGetAttribute", |driver| {
            value.set(match attribute {
                13 => driver.settings.kilohertz,
                16 => MULTIPROCESSORS,
                75 => driver.settings.capability / 10,
                76 => driver.settings.capability % 10,
                87 => 2,
                other => return Err(driver.violation(format_args!("the attribute {other} is not emulated"))),
            })
        })
    }

    fn cuDevicePrimaryCtxRetain(context: Out<usize>, device: i32) {
        global("cuDevicePrimaryCtxRetain", |driver| {
            driver.devices[device as usize].references += 1;
            driver.trace(format_args!("retained {device}"));
            context.set(device as usize + 1)
        })
    }

    fn cuDevicePrimaryCtxRelease_v2(device: i32) {
        locked(|driver| driver.release(device as usize))
    }

    fn cuCtxPushCurrent_v2(context: usize) {
        locked(|driver| {
            driver.require(driver.devices[context - 1].references > 0, "a context is used after its release")?;
            driver.require(CURRENT.with_borrow(Vec::is_empty), "a context was left current on a thread")?;
            CURRENT.with_borrow_mut(|stack| stack.push(context - 1));
            Ok(())
        })
    }

    fn cuCtxPopCurrent_v2(context: Out<usize>) {
        CURRENT.with_borrow_mut(Vec::pop).map_or(UNKNOWN, |device| context.set(device + 1).err().unwrap_or(0))
    }

    fn cuMemAlloc_v2(address: Out<u64>, bytes: usize) {
        current("cuMemAlloc", false, |driver, device| address.set(driver.allocate(device, bytes)?))
    }

    fn cuMemFree_v2(address: u64) {
        current("cuMemFree", true, |driver, device| driver.free(device, address))
    }

    fn cuMemHostAlloc(address: Out<usize>, bytes: usize, flags: u32) {
        current("cuMemHostAlloc", false, |driver, device| {
            driver.require(flags & !HOST_ALLOC_PORTABLE == 0, "pinned memory is mapped or write-combined")?;
            address.set(driver.pin(device, bytes, flags == HOST_ALLOC_PORTABLE)?)
        })
    }

    fn cuMemFreeHost(address: usize) {
        current("cuMemFreeHost", true, |driver, _| driver.unpin(address))
    }

    fn cuMemcpyHtoD_v2(to: u64, from: *const u8, bytes: usize) {
        current("cuMemcpyHtoD", false, |driver, device| {
            driver.trace(format_args!("write {device} {bytes}"));
            // SAFETY: the caller's promise.
            let data = unsafe { std::slice::from_raw_parts(from, bytes) }.to_vec();
            // It has only been staged when the call returns.
            driver.enqueue(device, 0, Work::Write { to, data })
        })
    }

    fn cuMemcpyDtoH_v2(to: usize, from: u64, bytes: usize) {
        current("cuMemcpyDtoH", false, |driver, device| {
            driver.enqueue(device, 0, Work::Download { from, to, bytes }).and_then(|()| driver.synchronize(device, 0))
        })
    }

    fn cuMemcpyHtoDAsync_v2(to: u64, from: usize, bytes: usize, stream: usize) {
        current("cuMemcpyHtoDAsync", false, |driver, device| {
            driver.require_pinned(device, from, bytes)?;
            driver.enqueue(device, stream, Work::Upload { from, to, bytes, before: driver.snapshot() })
        })
    }

    fn cuMemcpyDtoHAsync_v2(to: usize, from: u64, bytes: usize, stream: usize) {
        current("cuMemcpyDtoHAsync", false, |driver, device| {
            driver.require_pinned(device, to, bytes)?;
            driver.enqueue(device, stream, Work::Download { from, to, bytes })
        })
    }

    fn cuMemcpyDtoDAsync_v2(to: u64, from: u64, bytes: usize, stream: usize) {
        current("cuMemcpyDtoDAsync", false, |driver, device| {
            driver.require(to.abs_diff(from) >= bytes as u64, "a copy overlaps itself")?;
            driver.enqueue(device, stream, Work::Copy { from: (device, from), to, bytes })
        })
    }

    fn cuMemcpyPeerAsync(to: u64, to_context: usize, from: u64, from_context: usize, bytes: usize, stream: usize) {
        current("cuMemcpyPeerAsync", false, |driver, device| {
            driver.require(to_context == device + 1, "only copies into the current context are emulated")?;
            driver.enqueue(device, stream, Work::Copy { from: (from_context - 1, from), to, bytes })
        })
    }

    fn cuMemsetD8Async(to: u64, value: u8, bytes: usize, stream: usize) {
        current("cuMemsetD8Async", false, |driver, device| {
            driver.enqueue(device, stream, Work::Write { to, data: vec![value; bytes] })
        })
    }

    fn cuStreamCreate(stream: Out<usize>, flags: u32) {
        current("cuStreamCreate", false, |driver, device| {
            driver.require(flags == STREAM_NON_BLOCKING, "a stream would wait for the default one")?;
            let handle = driver.new_handle();
            driver.devices[device].streams.insert(handle, vec![]);
            stream.set(handle)
        })
    }

    fn cuStreamDestroy_v2(stream: usize) {
        current("cuStreamDestroy", true, |driver, device| {
            let was_done = driver.devices[device].streams.remove(&stream).is_some_and(|pending| pending.is_empty());
            driver.require(was_done, "a stream is destroyed with work on it, or twice")
        })
    }

    fn cuStreamQuery(stream: usize) {
        current("cuStreamQuery", false, |driver, device| driver.query(device, stream))
    }

    fn cuStreamSynchronize(stream: usize) {
        current("cuStreamSynchronize", false, |driver, device| driver.synchronize(device, stream))
    }

    fn cuModuleLoadData(module: Out<usize>, ptx: *const c_char) {
        current("cuModuleLoadData", false, |driver, device| {
            let ptx = text(ptx).replace("fma.rn", if driver.settings.corrupts { "mul.rn" } else { "fma.rn" });
            let (parsed, handle) = (Module::parse(&ptx).map_err(|fault| driver.violation(fault))?, driver.new_handle());
            driver.devices[device].modules.insert(handle, parsed);
            driver.trace(format_args!("load {device}"));
            module.set(handle)
        })
    }

    fn cuModuleUnload(module: usize) {
        current("cuModuleUnload", true, |driver, device| {
            let was_there = driver.devices[device].modules.remove(&module).is_some();
            driver.require(was_there, "a module is not of the current context")
        })
    }

    fn cuModuleGetFunction(kernel: Out<usize>, module: usize, name: *const c_char) {
        current("cuModuleGetFunction", false, |driver, device| {
            let handle = driver.new_handle();
            driver.devices[device].kernels.insert(handle, (module, text(name).into()));
            driver.kernel(device, handle).and_then(|_| kernel.set(handle))
        })
    }

    fn cuLaunchKernel(
        kernel: usize, blocks: u32, blocks_y: u32, blocks_z: u32, threads: u32, threads_y: u32, threads_z: u32,
        shared_bytes: u32, stream: usize, parameters: *const *const u64, extra: usize
    ) {
        current("cuLaunchKernel", false, |driver, device| {
            let is_plain = [blocks_y, blocks_z, threads_y, threads_z] == [1; 4] && shared_bytes == 0 && extra == 0;
            driver.require(is_plain, "only launches along one axis are emulated")?;
            let (name, count) = driver.kernel(device, kernel)?;
            let thread = std::fs::read_to_string("/proc/thread-self/comm").unwrap_or_default();
            driver.trace(format_args!("launch {device} {stream} {name} {}", thread.trim()));
            // SAFETY: the caller's promise.
            let parameters = (0..count).map(|number| unsafe { **parameters.add(number) }).collect();
            driver.enqueue(device, stream, Work::Launch { kernel, grid: [blocks as usize, threads as usize], parameters })
        })
    }
}

impl Driver {
    /// Its name, and the number of its parameters.
    fn kernel(&mut self, device: usize, handle: usize) -> Outcome<(String, usize)> {
        let super::Device { kernels, modules, .. } = &self.devices[device];
        let found = kernels
            .get(&handle)
            .and_then(|(module, name)| Some((name.clone(), modules.get(module)?.parameter_count(name)?)));
        found.ok_or_else(|| self.violation("a kernel is not in a module of the current context"))
    }
}
