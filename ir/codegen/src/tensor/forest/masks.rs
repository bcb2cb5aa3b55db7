//! Computing the masks of a batch's conditions.

use tenrel_loops::{Scalar, Type, Value};

use super::Strip;
use super::conditions::NODE_BYTES;

/// The vectors of rows that are compared with a key of the root together.
const ROOT_VECTORS: usize = 4;

impl Strip<'_> {
    pub fn mask_type(&self) -> Type {
        Scalar::I64.by(self.format.mask_bytes() / 8)
    }

    /// `lists` are those of [`Written`](super::conditions::Written).
    pub fn compute_masks(&self, [missing, compared, searched, combined]: [Value; 4]) {
        let (e, mask) = (self.e, self.mask_type());
        e.store(self.masks, e.int(mask, -1));
        // Nothing is ever stored in the second mask.
        let none = e.index(self.format.mask_bytes());
        self.each_record(missing, |[feature, offset]| self.test(feature, none, offset, |x| e.is_nan(x)));
        self.each_record(compared, |[feature, also, offset, threshold]| {
            let threshold = self.threshold(threshold);
            self.test(feature, also, offset, |x| e.gt(x, threshold));
        });
        self.each_record(searched, |[feature, also, first, thresholds, root, levels]| {
            self.masks_of_ranks(self.rank(feature, root, levels), also, e.offset(self.masks, first), thresholds);
        });
        self.each_record(combined, |[offset, terms]| {
            let result = e.var(e.int(mask, 0));
            self.each_record(terms, |[term]| {
                e.update(result, |result| e.xor(result, e.load(mask, e.offset(self.masks, term))));
            });
            e.store(e.offset(self.masks, offset), e.get(result));
        });
    }

    fn threshold(&self, bits: Value) -> Value {
        self.e.convert(self.e.bitcast(bits, Scalar::F64), self.format.scalar)
    }

    /// The mask at `offset` gets the rows that pass, and those of the mask at `also`.
    fn test(&self, feature: Value, also: Value, offset: Value, test: impl Fn(Value) -> Value) {
        let (e, scalar, lanes) = (self.e, self.format.scalar, self.format.slab_bytes());
        self.each_slab(|slab, first| {
            let bits = (0..8).map(|bit| {
                let x = e.load(scalar.by(lanes), self.features.of(e, feature, e.add(first, bit * lanes), scalar));
                e.select(test(x), e.int(Scalar::I8, 1 << bit), 0)
            });
            let bytes = bits
                .fold(e.load(Scalar::I8.by(lanes), e.offset(self.masks, e.add(also, slab))), |bytes, bit| {
                    e.or(bytes, bit)
                });
            e.store(e.offset(self.masks, e.add(offset, slab)), bytes);
        });
    }

    /// An array of how many thresholds each row is above, in integers as wide as the features.
    ///
    /// Each level has a loop of its own. One loop would be a long chain for each row, and fewer rows would overlap.
    fn rank(&self, feature: Value, root: Value, levels: Value) -> Value {
        let (e, scalar, lanes) = (self.e, self.format.scalar, ROOT_VECTORS * self.format.lanes());
        let (integer, ranks) = (Scalar::int(scalar.bytes()), self.scratch(self.format.rows * scalar.bytes()));
        let features = self.features.of(e, feature, e.index(0), scalar);
        e.for_step(0, self.rows, lanes, |row, _| {
            let x = e.load(scalar.by(lanes), e.item(features, row, scalar.bytes()));
            let rank = e.var(e.int(integer.by(lanes), 0));
            self.each_record(root, |[key]| {
                e.update(rank, |rank| e.add(rank, e.convert(e.gt(x, self.threshold(key)), integer)));
            });
            e.store(e.item(ranks, row, scalar.bytes()), e.get(rank));
        });
        let fan_out = NODE_BYTES / scalar.bytes();
        self.each_record(levels, |[level]| {
            let level = self.at(level);
            self.each_row(|row| {
                let [x, rank] = [features, ranks].map(|array| e.item(array, row, scalar.bytes()));
                let before = e.mul(self.unsigned(integer, rank), fan_out);
                let keys = e.load(scalar.by(fan_out), e.item(level, before, scalar.bytes()));
                e.store(rank, e.convert(e.add(before, e.count(e.gt(e.load(scalar, x), keys))), integer));
            });
        });
        ranks
    }

    /// Mask `n` from `first` gets the rows of rank `n` or more, and those of the mask at `also`, for `n` from 1 to
    /// `thresholds`. Each row is put in the mask of its rank, and then each mask takes in the next.
    fn masks_of_ranks(&self, ranks: Value, also: Value, first: Value, thresholds: Value) {
        let (e, mask, lanes) = (self.e, self.mask_type(), self.format.slab_bytes());
        let (integer, mask_bytes) = (Scalar::int(self.format.scalar.bytes()), self.format.mask_bytes());
        e.for_step(0, thresholds, 1, |rank, _| e.store(e.item(first, e.add(rank, 1), mask_bytes), e.int(mask, 0)));
        e.for_step(0, self.rows, lanes, |start, _| {
            let bit = e.convert(e.shl(e.index(1), e.urem(e.udiv(start, lanes), 8)), Scalar::I8);
            let (slab, ranks) = (e.item(first, e.udiv(start, 8 * lanes), lanes), e.item(ranks, start, integer.bytes()));
            let rest = e.sub(self.rows, start);
            e.for_step(0, e.select(e.lt(rest, lanes), rest, lanes), 1, |lane, _| {
                let rank = self.unsigned(integer, e.item(ranks, lane, integer.bytes()));
                let byte = e.item(e.offset(slab, lane), rank, mask_bytes);
                e.store(byte, e.or(e.load(Scalar::I8, byte), bit));
            });
        });
        let above = e.var(e.load(mask, e.offset(self.masks, also)));
        e.for_step(0, thresholds, 1, |done, _| {
            let address = e.item(first, e.sub(thresholds, done), mask_bytes);
            e.update(above, |above| e.or(above, e.load(mask, address)));
            e.store(address, e.get(above));
        });
    }
}
