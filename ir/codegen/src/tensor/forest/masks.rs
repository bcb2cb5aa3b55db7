//! Computing the masks of a batch's conditions.

use itertools::Itertools;
use tenrel_loops::{Scalar, Type, Value};

use super::Strip;
use super::conditions::FAN_OUT;

impl Strip<'_> {
    pub fn mask_type(&self) -> Type {
        Scalar::I64.by(self.format.mask_bytes() / 8)
    }

    /// `lists` are those of [`Written`](super::conditions::Written).
    pub fn compute_masks(&self, [missing, compared, searched, combined]: [Value; 4]) {
        let (e, mask) = (self.e, self.mask_type());
        e.store(self.masks, e.int(mask, -1));
        self.each_record(missing, |[feature, offset]| self.test(feature, offset, |x| e.is_nan(x)));
        self.each_record(compared, |[feature, offset, threshold]| {
            let threshold = e.convert(e.bitcast(threshold, Scalar::F64), self.format.scalar);
            self.test(feature, offset, |x| e.gt(x, threshold));
        });
        self.each_record(searched, |[feature, offset, thresholds, levels]| {
            self.search(feature, e.offset(self.masks, offset), thresholds, levels);
        });
        self.each_record(combined, |[offset, terms]| {
            let result = e.var(e.int(mask, 0));
            self.each_record(terms, |[term]| {
                e.update(result, |result| e.xor(result, e.load(mask, e.offset(self.masks, term))));
            });
            e.store(e.offset(self.masks, offset), e.get(result));
        });
    }

    fn test(&self, feature: Value, offset: Value, test: impl Fn(Value) -> Value) {
        let (e, scalar, lanes) = (self.e, self.format.scalar, self.format.slab_bytes());
        self.each_slab(|slab, first| {
            let bits = (0..8).map(|bit| {
                let x = e.load(scalar.by(lanes), self.features.of(e, feature, e.add(first, bit * lanes), scalar));
                e.select(test(x), e.int(Scalar::I8, 1 << bit), 0)
            });
            let bytes = bits.fold(e.int(Scalar::I8, 0), |bytes, bit| e.or(bytes, bit));
            e.store(e.offset(self.masks, e.add(offset, slab)), bytes);
        });
    }

    /// Mask `n` from `first` gets the rows that are above at least `n` thresholds, for `n` from 1 to `thresholds`.
    /// Each row is put in the mask of its rank, and then each mask takes in the next.
    fn search(&self, feature: Value, first: Value, thresholds: Value, levels: Value) {
        let (e, mask) = (self.e, self.mask_type());
        let of_rank = |rank| e.item(first, rank, self.format.mask_bytes());
        e.for_step(0, thresholds, 1, |rank, _| e.store(of_rank(e.add(rank, 1)), e.int(mask, 0)));
        for depth in 2..=self.tables.most_levels {
            e.if_then(e.eq(self.count_records(levels), depth), || {
                let levels = (0..depth).map(|level| self.record(levels, e.index(level)));
                self.mark_ranks(feature, first, &levels.map(|[keys]| self.at(keys)).collect_vec());
            });
        }
        let above = e.var(e.int(mask, 0));
        e.for_step(0, thresholds, 1, |done, _| {
            let address = of_rank(e.sub(thresholds, done));
            e.update(above, |above| e.or(above, e.load(mask, address)));
            e.store(address, e.get(above));
        });
    }

    fn mark_ranks(&self, feature: Value, masks: Value, levels: &[Value]) {
        let (e, scalar, lanes) = (self.e, self.format.scalar, self.format.slab_bytes());
        e.for_step(0, self.rows, lanes, |first, _| {
            let bit = e.convert(e.shl(e.index(1), e.urem(e.udiv(first, lanes), 8)), Scalar::I8);
            let slab = e.item(masks, e.udiv(first, 8 * lanes), lanes);
            let features = self.features.of(e, feature, first, scalar);
            e.times(lanes, |lane| {
                let x = e.load(scalar, e.item(features, lane, scalar.bytes()));
                let rank = levels.iter().fold(e.index(0), |node, &keys| {
                    let start = e.mul(node, FAN_OUT);
                    let keys = e.load(scalar.by(FAN_OUT), e.item(keys, start, scalar.bytes()));
                    e.add(start, e.count(e.gt(x, keys)))
                });
                let byte = e.offset(e.item(slab, rank, self.format.mask_bytes()), lane);
                e.store(byte, e.or(e.load(Scalar::I8, byte), bit));
            });
        });
    }
}
