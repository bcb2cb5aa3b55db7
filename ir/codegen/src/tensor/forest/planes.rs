//! Adding the leaves of small trees for a vector of rows at a time.
//!
//! Each 16 leaves are stored as *planes*: their first bytes, then their second bytes, and so on. One instruction looks
//! a vector of exits up in a plane, and interleaving what the planes give makes numbers again.

use itertools::Itertools;
use tenrel_loops::{LOOKUP_LANES, Scalar, Value};
use tenrel_plan::tensor::forest::Tree;

use super::data::Data;
use super::{Format, Strip};

/// A lookup takes an exit past these for a negative number.
const MOST_LEAVES: usize = 128;

/// Whether looking the leaves of a tree up in planes is faster than loading them row by row.
pub(super) fn pay(tree: &Tree, format: Format) -> bool {
    let (leaves, outputs) = (tree.splits().len() + 1, tree.outputs().len());
    let groups = leaves.div_ceil(LOOKUP_LANES);
    outputs == 1 && leaves <= MOST_LEAVES && groups * format.scalar.bytes() <= format.slab_bytes()
}

/// An exit is looked up in its own group and in all before it, so each group holds its exclusive or with the last.
pub(super) fn write(data: &mut Data, tree: &Tree, format: Format) -> usize {
    let bits = |leaf| match tree.leaf(leaf)[0] {
        value if format.scalar == Scalar::F32 => (value as f32).to_bits().into(),
        value => value.to_bits(),
    };
    let (position, mut before) = (data.align(64), [0u64; LOOKUP_LANES]);
    for leaves in (0..=tree.splits().len() as u32).map(bits).collect_vec().chunks(LOOKUP_LANES) {
        let group: [_; LOOKUP_LANES] = std::array::from_fn(|lane| leaves.get(lane).copied().unwrap_or(0));
        for byte in 0..format.scalar.bytes() {
            group.iter().zip(before).for_each(|(now, before)| data.push((now ^ before).to_le_bytes()[byte]));
        }
        before = group;
    }
    position
}

impl Strip<'_> {
    /// Adds `trees` trees, whose planes follow each other from `planes` on.
    pub fn add_planes(
        &self,
        planes: Value,
        trees: Value,
        splits: impl Fn(Value) -> Value,
        exits: Value,
        output: Value,
    ) {
        let (e, scalar, lanes) = (self.e, self.format.scalar, self.format.slab_bytes());
        let (bytes, numbers) = (scalar.bytes(), scalar.by(lanes / scalar.bytes()));
        e.for_step(0, self.rows, lanes, |first, _| {
            let (parts, run) = (lanes / LOOKUP_LANES, LOOKUP_LANES / bytes);
            let address = |number: usize, part: usize| {
                self.sums.of(e, output, e.add(first, part * LOOKUP_LANES + number * run), scalar)
            };
            let so_far = |number| {
                let runs = (0..parts).map(|part| (e.load(scalar.by(run), address(number, part)), run));
                runs.tree_reduce(|(a, length), (b, _)| (e.shuffle([a, b], 0..2 * length), 2 * length))
            };
            let (sums, next) = ((0..bytes).filter_map(so_far).map(|(sum, _)| e.var(sum)).collect_vec(), e.var(planes));
            let look_up = |indices| {
                let group = e.get(next);
                e.set(next, e.offset(group, bytes * LOOKUP_LANES));
                let plane = move |byte| e.load(Scalar::I8.by(LOOKUP_LANES), e.offset(group, byte * LOOKUP_LANES));
                (0..bytes).map(move |byte| e.lookup(plane(byte), indices))
            };
            e.for_step(0, trees, 1, |tree, _| {
                let indices =
                    e.var(e.load(Scalar::I8.by(lanes), e.item(e.offset(exits, first), tree, self.format.rows)));
                let found = look_up(e.get(indices)).map(|plane| e.var(plane)).collect_vec();
                e.for_step(LOOKUP_LANES - 1, splits(tree), LOOKUP_LANES, |_, _| {
                    e.update(indices, |indices| e.sub(indices, LOOKUP_LANES));
                    look_up(e.get(indices))
                        .zip(&found)
                        .for_each(|(new, &plane)| e.update(plane, |old| e.xor(old, new)));
                });
                let values = self.interleave(found.into_iter().map(|plane| e.get(plane)).collect());
                for (&sum, value) in sums.iter().zip(values) {
                    e.update(sum, |sum| e.add(sum, e.bitcast(value, numbers)));
                }
            });
            for (number, sum) in sums.into_iter().enumerate() {
                for part in 0..parts {
                    e.store(address(number, part), e.shuffle([e.get(sum); 2], part * run..(part + 1) * run));
                }
            }
        });
    }

    /// Processors interleave within each 16 bytes. So of each 16 rows, vector `n` of the result has the `n`th run.
    fn interleave(&self, planes: Vec<Value>) -> Vec<Value> {
        let (e, count, lanes) = (self.e, planes.len(), self.format.slab_bytes());
        (0..count.ilog2()).fold(planes, |vectors, _| {
            let half = |pair: usize, start: usize| {
                let source = |lane: usize| {
                    let within = lane % LOOKUP_LANES;
                    lane % 2 * lanes + (lane - within) + start + within / 2
                };
                e.shuffle([vectors[pair], vectors[pair + count / 2]], (0..lanes).map(source))
            };
            (0..count / 2).flat_map(|pair| [0, LOOKUP_LANES / 2].map(|start| half(pair, start))).collect()
        })
    }
}
