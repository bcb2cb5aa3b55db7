//! Indexes that outlive a run: their layout, and finding a key.
//!
//! ```text
//! bucket = the high bits of the hash, scaled to the buckets of the shard that its low bits choose
//! loop:
//!     compare the hash with all eight of the bucket's at once
//!     if one is equal, and so is its key: found
//!     if the bucket is not full: absent
//!     bucket = the next
//! ```
//!
//! Keys of up to 64 bits in all are hashed one to one. Then the hash is the key, and nothing else is stored or compared.
//! In a set whose last key is a whole number, 32 neighbouring keys share a slot, with a bit for each. Ids are mostly
//! dense, so such a set is often many times smaller than its rows, and stays in the cache.

mod enter;
mod seek;

use std::mem::offset_of;

use arrow::datatypes::{DataType, Fields};
use itertools::Itertools;
use tenrel_flow::Facts;
use tenrel_kernels::{BUCKET_SLOTS, IndexView, SHARD_BITS, ShardView};
use tenrel_loops::{Scalar, Unary, Value};
use tenrel_plan::{Index, IndexId, IndexKind};

pub(crate) use self::enter::generate_enter;
use crate::datum::{Datum, Slot, scalar_of};
use crate::emitter::Emitter;

/// Odd, so that multiplying by them loses nothing.
const MIXERS: [u64; 2] = [0x9e37_79b9_7f4a_7c15, 0xd6e8_feb8_6659_fd93];

/// The places of an entry's parts. Lengths and rounds have 32 bits.
struct Entry {
    /// None if the hash is the key.
    keys: Vec<Slot>,
    bits: Option<usize>,
    /// In a row of the run, or else in the entry.
    values: Vec<Slot>,
    row_bytes: usize,
    /// The address of the run, if its rows have any bytes.
    run: Option<usize>,
    length: Option<usize>,
    /// The last round that added to the run, and its length before that.
    history: Option<[usize; 2]>,
    bytes: usize,
}

/// Places things one after another.
#[derive(Default)]
struct Places(usize);

impl Places {
    fn take(&mut self, bytes: usize) -> usize {
        self.0 += bytes;
        self.0 - bytes
    }

    fn slots(&mut self, fields: &Fields) -> Vec<Slot> {
        let facts = fields.iter().map(|field| Facts::of_type(field.data_type(), field.is_nullable()));
        facts.map(|facts| Slot::new(&facts, |bytes| self.take(bytes))).collect()
    }
}

fn key_bytes(data_type: &DataType) -> Option<usize> {
    if *data_type == DataType::Boolean { Some(1) } else { data_type.primitive_width() }
}

impl Entry {
    fn new(index: &Index) -> Self {
        let widths = index.keys.iter().map(|key| Some(key_bytes(key.data_type())? + usize::from(key.is_nullable())));
        let is_exact = widths.sum::<Option<usize>>().is_some_and(|bytes| bytes <= 8);
        let ends_whole = index.keys.last().is_some_and(|key| key.data_type().is_integer());
        let has_runs = matches!(index.kind, IndexKind::Runs | IndexKind::Rounds);
        let (mut entry, mut row) = (Places::default(), Places::default());
        let keys = if is_exact { vec![] } else { entry.slots(&index.keys) };
        let bits = (index.kind == IndexKind::Keys && ends_whole).then(|| entry.take(4));
        let values = if has_runs { &mut row } else { &mut entry }.slots(&index.values);
        let run = (row.0 > 0).then(|| entry.take(8));
        let length = has_runs.then(|| entry.take(4));
        let history = (index.kind == IndexKind::Rounds).then(|| [entry.take(4), entry.take(4)]);
        Self { keys, bits, values, row_bytes: row.0, run, length, history, bytes: entry.0 }
    }
}

/// One index, as a function sees it.
struct Indexed<'a> {
    e: &'a Emitter<'a>,
    index: &'a Index,
    entry: Entry,
}

/// The fields of a [`ShardView`].
#[derive(Clone, Copy)]
struct Shard {
    hashes: Value,
    entries: Value,
    buckets: Value,
}

impl<'a> Indexed<'a> {
    fn new(e: &'a Emitter<'a>, index: &'a Index) -> Self {
        Self { e, index, entry: Entry::new(index) }
    }

    /// With the place of its [`IndexView`].
    fn of_plan(e: &'a Emitter<'a>, id: IndexId) -> (Self, usize) {
        let known = e.cx.layout.borrow().indexes.iter().find(|known| known.0 == id.as_u32()).map(|known| known.1);
        let view = known.unwrap_or_else(|| {
            let place = e.cx.reserve(size_of::<IndexView>());
            e.cx.layout.borrow_mut().indexes.push((id.as_u32(), place));
            place
        });
        (Self::new(e, &e.cx.flow().plan[id]), view)
    }

    /// The keys of the slot, in the one form that the index has for them, and the bit there if it has bits.
    fn keys(&self, mut key: impl FnMut(usize) -> Datum) -> (Vec<Datum>, Option<Value>) {
        let e = self.e;
        let keys = self.index.keys.iter().enumerate().map(|(position, field)| {
            let (datum, form) = (key(position), Facts::of_type(field.data_type(), false).form);
            let valid = if field.is_nullable() { datum.valid } else { e.bool(true) };
            e.canonical(Datum { value: e.convert(datum.value, scalar_of(form)), valid, ..datum })
        });
        let mut keys = keys.collect_vec();
        let bit = self.entry.bits.and(keys.last_mut()).map(|last| {
            let low = e.and(e.convert(last.value, Scalar::I32), 31);
            last.value = e.shr(last.value, 5);
            e.shl(e.int(Scalar::I32, 1), low)
        });
        (keys, bit)
    }

    fn hash(&self, keys: &[Datum]) -> Value {
        let e = self.e;
        if !self.entry.keys.is_empty() {
            return e.hash(keys);
        }
        let (mut word, mut bytes) = (e.index(0), Places::default());
        for (key, field) in keys.iter().zip(&self.index.keys) {
            let value = (e.bits(key.value), key_bytes(field.data_type()).unwrap_or(8));
            for (part, width) in [value].into_iter().chain(field.is_nullable().then_some((key.valid, 1))) {
                let part = e.convert_unsigned(e.convert(part, Scalar::int(width)), Scalar::I64);
                word = e.or(word, e.shl(part, 8 * bytes.take(width)));
            }
        }
        let word = e.mul(word, MIXERS[0]);
        let word = e.mul(e.xor(word, e.ushr(word, 32)), MIXERS[1]);
        // The high bits of a product are the best, so they choose both the shard and the bucket.
        e.or(e.shl(word, SHARD_BITS), e.ushr(word, 64 - SHARD_BITS))
    }

    fn shard_at(&self, view: Value) -> Shard {
        let field = |scalar, place: usize| self.e.load(scalar, self.e.offset(view, place));
        Shard {
            hashes: field(Scalar::Ptr, offset_of!(ShardView, hashes)),
            entries: field(Scalar::Ptr, offset_of!(ShardView, entries)),
            buckets: field(Scalar::I64, offset_of!(ShardView, buckets)),
        }
    }

    fn shard_of(&self, view: usize, hash: Value) -> Shard {
        let e = self.e;
        let number = e.and(hash, e.fixed(Scalar::I64, view + offset_of!(IndexView, mask)));
        let shards = e.fixed(Scalar::Ptr, view + offset_of!(IndexView, shards));
        self.shard_at(e.item(shards, number, size_of::<ShardView>()))
    }

    fn home(&self, shard: Shard, hash: Value) -> Value {
        self.e.ushr(self.e.mul(self.e.ushr(hash, 32), shard.buckets), 32)
    }

    /// Another thread may be moving the shard, but a prefetch of the wrong address is harmless.
    fn prefetch(&self, view: usize, hash: Value) {
        let (e, shard) = (self.e, self.shard_of(view, hash));
        let home = self.home(shard, hash);
        e.prefetch(e.item(shard.hashes, home, 8 * BUCKET_SLOTS));
        // Slots fill from the left, so the first entries are the likely ones.
        for line in (0..self.entry.bytes * BUCKET_SLOTS).step_by(64).take(2) {
            e.prefetch(e.offset(e.item(shard.entries, home, self.entry.bytes * BUCKET_SLOTS), line));
        }
    }

    fn entry_at(&self, shard: Shard, slot: Value) -> Value {
        self.e.item(shard.entries, slot, self.entry.bytes)
    }

    /// Emits `found` for the slot that has the keys, or else `absent` for the free one where they belong.
    fn search(&self, shard: Shard, hash: Value, keys: &[Datum], found: impl FnOnce(Value), absent: impl FnOnce(Value)) {
        let e = self.e;
        let (bucket, stored) = (e.var(self.home(shard, hash)), e.or(hash, 1));
        let lanes = |mask| e.convert_unsigned(e.bitcast(mask, Scalar::I8), Scalar::I64);
        let lowest = |bits| e.unary(Unary::TrailingZeros, bits);
        e.repeat(|buckets| {
            let first = e.mul(e.get(bucket), BUCKET_SLOTS);
            let hashes = e.load(Scalar::I64.by(BUCKET_SLOTS), e.item(shard.hashes, first, 8));
            let equal = lanes(e.eq(hashes, stored));
            let finish = |slot| {
                found(slot);
                e.break_loop(buckets);
            };
            if self.entry.keys.is_empty() {
                e.if_then(e.ne(equal, 0), || finish(e.add(first, lowest(equal))));
            } else {
                let left = e.var(equal);
                e.repeat(|candidates| {
                    let bits = e.get(left);
                    e.if_then(e.eq(bits, 0), || e.break_loop(candidates));
                    let slot = e.add(first, lowest(bits));
                    let held = self.entry.keys.iter().map(|key| key.load(e, self.entry_at(shard, slot)));
                    let same =
                        held.zip_eq(keys).fold(e.bool(true), |same, (held, &key)| e.and(same, e.same_key(held, key)));
                    e.if_then(same, || finish(slot));
                    e.set(left, e.and(bits, e.sub(bits, 1)));
                });
            }
            let free = lanes(e.eq(hashes, 0));
            e.if_then(e.ne(free, 0), || {
                absent(e.add(first, lowest(free)));
                e.break_loop(buckets);
            });
            let next = e.add(e.get(bucket), 1);
            e.set(bucket, e.select(e.ne(next, shard.buckets), next, 0));
        });
    }
}
