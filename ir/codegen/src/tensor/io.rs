//! Where a program's inputs and outputs are in its tile. Lists pass through kernels on their way in and out.

use tenrel_flow::{Score, ScoreInput};
use tenrel_kernels::{Kernel, ListTile, worker};
use tenrel_loops::Value;
use tenrel_plan::ColumnId;
use tenrel_plan::tensor::{Graph, Level, TensorId, TensorType};

use super::element::Place;
use super::loops::Nest;
use super::{input_nodes, scalar_of};
use crate::emitter::Emitter;
use crate::tile::Tile;

/// Sequences are not here: they are dealt out batch by batch.
pub(super) struct TileIo<'a> {
    pub e: &'a Emitter<'a>,
    pub score: &'a Score,
    pub tile: &'a Tile,
    pub rows: Value,
    /// Each with the place of its elements.
    inputs: Vec<(TensorId, usize)>,
    outputs: Vec<(TensorId, ColumnId, usize)>,
}

impl<'a> TileIo<'a> {
    /// Reads the inputs that are lists.
    pub fn open(e: &'a Emitter<'a>, score: &'a Score, tile: &'a Tile, rows: Value) -> Self {
        let mut io = Self { e, score, tile, rows, inputs: vec![], outputs: vec![] };
        let graph = io.graph();
        for input in score.inputs.iter().filter(|input| !input.is_sequence()) {
            let place = io.read(input);
            let node = input_nodes(graph, score).find(|(_, read)| read.number == input.number);
            io.inputs.extend(node.map(|(node, _)| (node, place)));
        }
        for &(value, column) in score.outputs.iter().filter(|output| graph.level(output.0) != Level::Item) {
            let ty = graph.ty(value);
            io.outputs.push((value, column, if ty.rank() == 0 { tile.slots[&column].value } else { io.reserve(ty) }));
        }
        io
    }

    pub fn graph(&self) -> &'a Graph {
        self.e.cx.tensors
    }

    pub fn complete(&self) -> usize {
        self.tile.slots[&self.score.complete].value
    }

    /// The inputs of the rows from `first` on.
    pub fn inputs_from(&self, first: Value) -> impl Iterator<Item = (TensorId, Place)> {
        self.inputs.iter().map(move |&(node, place)| (node, self.place_from(first, node, place)))
    }

    /// Copies the outputs of a block to the rows from `first` on.
    pub fn write_block(&self, nest: &Nest, first: Value) {
        self.outputs.iter().for_each(|&(value, _, place)| nest.copy(value, self.place_from(first, value, place)));
    }

    /// Writes the outputs that are lists.
    pub fn close(self) {
        for &(value, column, place) in self.outputs.iter().filter(|output| self.graph().ty(output.0).rank() > 0) {
            self.convert_lists(worker::WRITE_LISTS, column, self.graph().ty(value), false, place);
        }
    }

    fn place_from(&self, first: Value, node: TensorId, place: usize) -> Place {
        let bytes = scalar_of(self.graph().element(node)).bytes();
        Place {
            address: self.e.item(self.e.at(place), first, bytes),
            stride: self.tile.capacity * bytes,
            shared: false,
        }
    }

    fn reserve(&self, ty: &TensorType) -> usize {
        self.e.cx.reserve(ty.size() * self.tile.capacity * scalar_of(ty.element).bytes())
    }

    fn read(&self, input: &ScoreInput) -> usize {
        let Some(list) = input.list else { return self.tile.slots[&input.columns[0]].value };
        let place = self.reserve(&input.ty);
        self.convert_lists(worker::READ_LISTS, input.columns[0], &input.ty, list.null_is_nan, place);
        place
    }

    fn convert_lists(&self, kernel: Kernel, column: ColumnId, ty: &TensorType, null_is_nan: bool, elements: usize) {
        let Self { e, score, tile, rows, .. } = *self;
        let (model, lists) = (score.model.clone(), tile.column(e.cx, column));
        let (ty, stride, complete) = (ty.clone(), tile.capacity, self.complete());
        let number = e.cx.layout.borrow().lists.len();
        e.cx.layout.borrow_mut().lists.push(ListTile { model, lists, ty, null_is_nan, elements, stride, complete });
        e.check(e.kernel(kernel, &[e.worker(), e.index(number), rows]));
    }
}
