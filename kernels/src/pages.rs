//! Zeroed memory for arrays that are replaced by larger ones again and again.
//!
//! An allocator keeps megabytes for each size that it has seen, on each thread. Large arrays are therefore mapped, and
//! go back to the system at once.

use std::ops::{Deref, DerefMut};

use memmap2::{MmapMut, MmapOptions};
use tenrel_plan::{Error, ErrorKind, Result};

const LEAST_MAPPED_BYTES: usize = 48 << 10;
/// From here on, random access misses the TLB, and a huge page that is half used matters little.
const LEAST_HUGE_BYTES: usize = 4 << 20;
const CACHE_LINE: usize = 64;

/// It starts at a cache line.
pub(crate) enum Pages {
    Allocated(Vec<u8>, std::ops::Range<usize>),
    Mapped(MmapMut),
}

impl Default for Pages {
    fn default() -> Self {
        Self::Allocated(vec![], 0..0)
    }
}

impl Pages {
    pub fn new(bytes: usize) -> Result<Self> {
        if bytes < LEAST_MAPPED_BYTES {
            let memory = vec![0; bytes + CACHE_LINE];
            let start = memory.as_ptr().align_offset(CACHE_LINE);
            return Ok(Self::Allocated(memory, start..start + bytes));
        }
        let mut options = MmapOptions::new();
        if bytes < LEAST_HUGE_BYTES {
            options.populate();
        }
        let failed =
            |error| Error::new(ErrorKind::Limit, format!("no memory for {} MB of an index: {error}", bytes >> 20));
        let map = options.len(bytes).map_anon().map_err(failed)?;
        #[cfg(target_os = "linux")]
        if bytes >= LEAST_HUGE_BYTES {
            _ = map.advise(memmap2::Advice::HugePage);
        }
        Ok(Self::Mapped(map))
    }
}

impl Deref for Pages {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Allocated(memory, used) => &memory[used.clone()],
            Self::Mapped(map) => map,
        }
    }
}

impl DerefMut for Pages {
    fn deref_mut(&mut self) -> &mut [u8] {
        match self {
            Self::Allocated(memory, used) => &mut memory[used.clone()],
            Self::Mapped(map) => map,
        }
    }
}
