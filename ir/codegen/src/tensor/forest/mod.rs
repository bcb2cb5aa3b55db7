//! Ensembles of decision trees. The nodes are data, so the size of the code does not depend on the model.
//!
//! Rows go through a forest in strips of up to 1,024. A *mask* has a bit for each row of a strip, so one vector
//! operation on masks takes hundreds of rows through a split, whatever the shape of the tree.
//!
//! ```text
//! for each batch of trees:
//!     a mask for each distinct test in the crowns of the batch            conditions.rs, masks.rs
//!     for each pass, of one tree or of several with the same outputs:
//!         for each tree:
//!             the exit of its crown (its top 255 splits), for each row    crown.rs
//!             if there are splits below the crown, walk on from there     walk.rs
//!         add the leaves to the sums                                      planes.rs, sums.rs
//! ```

mod conditions;
mod crown;
mod data;
mod masks;
mod planes;
mod sums;
mod tables;
mod walk;

use tenrel_kernels::Pinned;
use tenrel_loops::{Scalar, Value};
use tenrel_plan::tensor::forest::Forest;
use tenrel_plan::tensor::{Graph, Op, TensorId};

use self::tables::Tables;
use super::element::Place;
use super::loops::{Nest, Shape};
use super::schedule::{Schedule, behind_reshapes};
use super::{MOST_SCRATCH_BYTES, scalar_of};
use crate::emitter::{Context, Emitter};

const STRIP_ROWS: usize = 1024;
/// A shorter strip has no masks, and walks its trees from their roots.
const FEWEST_MASKED_ROWS: usize = 128;

/// How many groups of `shape` the forests of a program want in a block.
pub(super) fn groups(cx: &Context, graph: &Graph, schedule: &Schedule, shape: Shape) -> usize {
    let mut per_row = schedule.tasks.iter().filter(|task| !schedule.is_shared(task.node));
    if !per_row.any(|task| matches!(graph[task.node], Op::Forest(..))) {
        return 1;
    }
    let affordable = (MOST_SCRATCH_BYTES / 2 / schedule.row_bytes).max(1);
    let rows = cx.pipeline().tile_rows.next_power_of_two().min(1 << affordable.ilog2()).min(STRIP_ROWS);
    rows.div_ceil(shape.lanes * shape.vectors)
}

/// All that the tables of a forest depend on.
#[derive(Clone, Copy, PartialEq)]
struct Format {
    scalar: Scalar,
    /// In a strip. A power of two.
    rows: usize,
    vector_bytes: usize,
}

impl Format {
    fn has_masks(self) -> bool {
        self.rows >= FEWEST_MASKED_ROWS
    }

    fn mask_bytes(self) -> usize {
        self.rows / 8
    }

    /// The numbers that a vector holds.
    fn lanes(self) -> usize {
        (self.vector_bytes / self.scalar.bytes()).min(self.rows)
    }

    /// A *slab* is the part of a mask that one vector holds. Bit `j` of its byte `i` is row `j * slab_bytes + i`,
    /// so that a vector of bytes for adjacent rows is one bit of every byte.
    fn slab_bytes(self) -> usize {
        self.vector_bytes.min(self.mask_bytes())
    }
}

/// Emits the code for one strip of rows.
struct Strip<'a> {
    e: &'a Emitter<'a>,
    format: Format,
    tables: &'a Tables,
    /// The address of the tables.
    data: Value,
    features: Place,
    sums: Place,
    /// The rows that matter. The features of the others can be read, and hold anything.
    rows: Value,
    /// The masks of the batch's conditions.
    masks: Value,
}

impl Strip<'_> {
    fn scratch(&self, bytes: usize) -> Value {
        self.e.at(self.e.cx.reserve(bytes))
    }

    fn each_row(&self, body: impl FnOnce(Value)) {
        self.e.for_step(0, self.rows, 1, |row, _| body(row));
    }

    /// Calls `body` with the offset in a mask, and the first row, of each slab that has rows.
    fn each_slab(&self, body: impl FnOnce(Value, Value)) {
        self.e.for_step(0, self.rows, 8 * self.format.slab_bytes(), |row, _| body(self.e.ushr(row, 3), row));
    }
}

impl Nest<'_> {
    pub fn forest(&self, forest: &Forest, input: TensorId, node: TensorId) {
        let (e, scalar, block) = (self.e, scalar_of(self.graph.element(node)), self.shape.rows());
        let format = Format { scalar, rows: STRIP_ROWS.min(1 << block.ilog2()), vector_bytes: e.cx.vectors.bits / 8 };
        let tables = forest.derived(format, || Tables::new(forest, format));
        let data = e.pin(Pinned::new(tables.clone(), |tables| tables.data.bytes()));
        let masks = e.at(e.cx.reserve(tables.most_masks * format.mask_bytes()));
        let needed = self.needed_rows();
        e.for_step(0, needed, format.rows, |start, _| {
            // The last strip may overlap the one before it.
            let start = e.select(e.lt(start, block - format.rows), start, block - format.rows);
            let [features, sums] = [behind_reshapes(self.graph, input), node].map(|node| {
                let place = self.places[&node];
                Place { address: place.of(e, e.index(0), start, scalar), ..place }
            });
            let rest = e.sub(needed, start);
            let rows = e.select(e.lt(rest, format.rows), rest, format.rows);
            Strip { e, format, tables: &tables, data, features, sums, rows, masks }.run();
        });
    }

    /// The rows of the block, up to the last one that is complete.
    fn needed_rows(&self) -> Value {
        let (e, all) = (self.e, self.e.index(self.shape.rows()));
        let Some(complete) = self.complete else { return all };
        let needed = e.var(all);
        e.for_step(0, all, 1, |_, search| {
            let last = e.sub(e.get(needed), 1);
            e.if_rarely(e.load(Scalar::Bool, e.offset(complete, last)), || e.break_loop(search));
            e.set(needed, last);
        });
        e.get(needed)
    }
}
