//! Compiled code, found by what it was compiled from.
//!
//! The key is the module itself. Whatever the generator assumed is in there, so code whose assumptions fail is
//! never found again, and is freed once newer code pushes it out. Weights and dictionaries are not in there.

use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::{Mutex, RwLock};
use tenrel_kernels::Team;
use tenrel_loops::Module;
use tenrel_plan::Result;

use crate::Machine;
use crate::native::{Native, Tier};

const CAPACITY: NonZero<usize> = NonZero::new(256).unwrap();
/// About what optimized code takes to compile, for each value of the module.
const COMPILE_TIME_PER_VALUE: Duration = Duration::from_micros(15);

/// About what quick code takes to compile, for a module that is worth interpreting.
const QUICK_COMPILE_TIME: Duration = Duration::from_millis(3);
/// The loops of a rule are few values with many branches, and gain less from being optimized.
const RULE_FACTOR: u32 = 4;

#[derive(PartialEq, Eq, Hash)]
struct Key(Arc<Module>, Machine);

pub(crate) struct Cache(Mutex<LruCache<Key, Arc<Code>>>);

impl Cache {
    pub fn new() -> Self {
        Self(Mutex::new(LruCache::new(CAPACITY)))
    }

    pub fn find(&self, module: &Arc<Module>, machine: &Machine, is_of_rule: bool) -> Arc<Code> {
        let code = || {
            let (native, compiling, quick_nanos) = Default::default();
            let values: u32 = module.functions.values().map(|function| function.values.len() as u32).sum();
            let cost = COMPILE_TIME_PER_VALUE * values * if is_of_rule { RULE_FACTOR } else { 1 };
            Arc::new(Code { module: module.clone(), machine: machine.clone(), cost, native, compiling, quick_nanos })
        };
        self.0.lock().get_or_insert(Key(module.clone(), machine.clone()), code).clone()
    }
}

/// A pipeline's code, at the best tier that it has earned.
pub(crate) struct Code {
    module: Arc<Module>,
    machine: Machine,
    /// What compiling the optimized tier is expected to take.
    pub cost: Duration,
    native: RwLock<Option<Arc<Native>>>,
    compiling: Mutex<()>,
    /// The time spent in the lower tiers.
    quick_nanos: AtomicU64,
}

impl Code {
    pub fn tier(&self) -> Option<Tier> {
        self.native.read().as_ref().map(|native| native.tier)
    }

    pub fn record(&self, native: &Native, elapsed: Duration) {
        if native.tier < Tier::Optimized {
            self.quick_nanos.fetch_add(elapsed.as_nanos() as u64, Relaxed);
        }
    }

    /// Code to run now, and the time that compiling it took. It is of the `wanted` tier, or a better one once the
    /// quick tier has run for as long as compiling takes. While one thread compiles, the others keep the old code,
    /// unless that is interpreted.
    pub fn get(&self, wanted: Tier, team: &Team) -> Result<(Arc<Native>, Duration)> {
        let current = self.native.read().clone();
        let spent = Duration::from_nanos(self.quick_nanos.load(Relaxed));
        let is_hot = |tier| spent > if tier == Tier::Interpreted { QUICK_COMPILE_TIME } else { self.cost };
        let (tier, _turn) = match current {
            None => (wanted, self.compiling.lock()),
            Some(native) if native.tier == Tier::Optimized || wanted <= native.tier && !is_hot(native.tier) => {
                return Ok((native, Duration::ZERO));
            }
            Some(native) if native.tier == Tier::Interpreted => (wanted.max(Tier::Quick), self.compiling.lock()),
            Some(native) => match self.compiling.try_lock() {
                Some(turn) => (Tier::Optimized, turn),
                None => return Ok((native, Duration::ZERO)),
            },
        };
        if let Some(native) = self.native.read().clone().filter(|native| native.tier >= tier) {
            return Ok((native, Duration::ZERO));
        }
        let start = Instant::now();
        let interpreted = (tier == Tier::Interpreted).then(|| Native::interpret(&self.module)).flatten();
        let compile = || Native::compile(&self.module, &self.machine, tier.max(Tier::Quick), team);
        let native = Arc::new(interpreted.map_or_else(compile, Ok)?);
        *self.native.write() = Some(native.clone());
        Ok((native, start.elapsed()))
    }
}
