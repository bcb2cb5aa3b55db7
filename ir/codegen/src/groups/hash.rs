//! Hashing keys, and finding them in a directory with linear probing.

use std::mem::offset_of;

use tenrel_kernels::{Header, POINTER_BITS, TAG_SHIFT, text, worker};
use tenrel_loops::{Scalar, Value};

use crate::datum::Datum;
use crate::emitter::Emitter;

/// 2^64 over the golden ratio, and the first bits of the fraction of pi: odd numbers with no pattern.
const MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;
const SEED: u64 = 0x243f_6a88_85a3_08d3;

impl Emitter<'_> {
    /// One set of bits for all the values that make the same key.
    pub fn canonical(&self, key: Datum) -> Datum {
        let scalar = self.scalar_of(key.value);
        let unify = |x| self.select(self.is_nan(x), self.float(scalar, f64::NAN), self.add(x, 0.0));
        self.zero_if_null(if scalar.is_float() { key.map(unify) } else { key })
    }

    pub fn bits(&self, value: Value) -> Value {
        let scalar = self.scalar_of(value);
        if scalar.is_float() { self.bitcast(value, Scalar::int(scalar.bytes())) } else { value }
    }

    /// Of canonical keys.
    pub fn same_key(&self, a: Datum, b: Datum) -> Value {
        let [x, y] = [a, b].map(|key| Datum { valid: self.bool(true), ..key.map(|word| self.bits(word)) });
        self.and(self.eq(a.valid, b.valid), self.not_distinct(x, y))
    }

    /// Of canonical keys. Each word is multiplied into 128 bits, whose halves are folded so that every bit mixes.
    pub fn hash(&self, keys: &[Datum]) -> Value {
        let words = keys.iter().flat_map(|key| match (key.tail, self.bits(key.value)) {
            (Some(tail), head) => {
                vec![head, self.replace_if(self.is_long(head), tail, || self.kernel(text::HASH, &[head, tail]))]
            }
            (None, wide) if self.scalar_of(wide) == Scalar::I128 => vec![wide, self.ushr(wide, 64)],
            (None, word) => vec![word],
        });
        words.fold(self.int(Scalar::I64, SEED.into()), |hash, word| {
            let mixed = self.xor(hash, self.convert_unsigned(word, Scalar::I64));
            let product = self.mul(self.convert_unsigned(mixed, Scalar::I128), MULTIPLIER);
            self.convert(self.xor(product, self.ushr(product, 64)), Scalar::I64)
        })
    }

    fn directory_slot(&self, slot: Value) -> Value {
        self.item(self.load(Scalar::Ptr, self.at(offset_of!(Header, table))), slot, 8)
    }

    fn tag(&self, hash: Value) -> Value {
        self.shl(self.ushr(hash, TAG_SHIFT), POINTER_BITS)
    }

    /// Points an empty slot to a row.
    pub fn enter(&self, slot: Value, hash: Value, row: Value) {
        self.store(self.directory_slot(slot), self.or(self.tag(hash), self.bitcast(row, Scalar::I64)));
    }

    /// The row that `matches`, or the one that `insert` makes for the empty slot where the search ends.
    pub fn probe(
        &self,
        hash: Value,
        matches: impl FnOnce(Value) -> Value,
        insert: impl FnOnce(Value) -> Value,
    ) -> Value {
        let mask = self.load(Scalar::I64, self.at(offset_of!(Header, mask)));
        let (next, found, tag) = (self.var(hash), self.var(self.frame), self.tag(hash));
        self.repeat(|search| {
            let slot = self.and(self.get(next), mask);
            let entry = self.load(Scalar::I64, self.directory_slot(slot));
            self.if_then(self.eq(entry, 0), || {
                self.set(found, insert(slot));
                self.break_loop(search);
            });
            // Where the tags agree, this leaves the bare address.
            let untagged = self.xor(entry, tag);
            self.if_then(self.ult(untagged, 1u64 << POINTER_BITS), || {
                self.set(found, self.bitcast(untagged, Scalar::Ptr));
                self.if_then(matches(self.get(found)), || self.break_loop(search));
            });
            self.set(next, self.add(slot, 1));
        });
        self.get(found)
    }

    /// A value that may outlive its morsel: a long string is copied, over the one it `replaces` if there is room.
    pub fn keep(&self, datum: Datum, replaces: Option<Datum>) -> Datum {
        let Some(tail) = datum.tail else { return datum };
        let [old_head, old_tail] = replaces.map_or([self.index(0); 2], Datum::words);
        let copy = || self.kernel(worker::KEEP_STRING, &[self.worker(), datum.value, tail, old_head, old_tail]);
        Datum { tail: Some(self.replace_if(self.is_long(datum.value), tail, copy)), ..datum }
    }
}
