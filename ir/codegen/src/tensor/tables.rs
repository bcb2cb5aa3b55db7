//! Whole items of a table, which are copied out by a gather or added to by a scatter.

use tenrel_loops::Value;
use tenrel_plan::tensor::TensorId;

use super::element::Elements;
use super::loops::Nest;
use super::scalar_of;
use super::schedule::behind_reshapes;

impl Nest<'_> {
    /// Emits nothing and gives `None` unless the block is one row, and the table and the result are contiguous.
    pub fn gather_items(&self, table: TensorId, indices: TensorId, node: TensorId) -> Option<()> {
        let (e, length, stored) = (self.e, self.graph.shape(table)[0], behind_reshapes(self.graph, table));
        let item = self.graph.ty(table).bytes() / length;
        let applies = self.shape.rows() == 1 && self.is_contiguous(stored, 1) && self.is_contiguous(node, 1);
        applies.then(|| {
            e.times(self.graph.ty(indices).size(), |index| {
                let position = self.elements(e.index(0)).position(indices, index, length);
                let from = e.item(self.places[&stored].address, position, item);
                e.copy(from, e.item(self.places[&node].address, index, item), item);
            });
        })
    }

    /// Rows go one by one, since each has positions of its own.
    pub fn scatter(&self, values: TensorId, indices: TensorId, node: TensorId) {
        let (e, graph, values) = (self.e, self.graph, behind_reshapes(self.graph, values));
        let (length, scalar) = (graph.shape(node)[0], scalar_of(graph.element(node)));
        let item = graph.ty(node).size() / length;
        let in_lanes = e.cx.vectorize && self.is_contiguous(values, 1) && self.is_contiguous(node, 1);
        let each = |count: usize, body: &dyn Fn(Value, usize)| {
            let lanes = if in_lanes { (e.cx.vectors.bits / scalar.bits() as usize).min(1 << count.ilog2()) } else { 1 };
            e.times(count / lanes, |vector| body(e.mul(vector, lanes), lanes));
            e.times(count % lanes, |rest| body(e.add(rest, count - count % lanes), 1));
        };
        e.times(self.shape.rows(), |row| {
            let at = |node: TensorId, index: Value| self.places[&node].of(e, index, row, scalar);
            each(length * item, &|index, lanes| e.store(at(node, index), e.float(scalar.by(lanes), 0.0)));
            e.times(graph.ty(indices).size(), |index| {
                let position = Elements::new(e, self.places, row, 1, self.complete).position(indices, index, length);
                each(item, &|element, lanes| {
                    let value = e.load(scalar.by(lanes), at(values, e.add(e.mul(index, item), element)));
                    let sum = at(node, e.add(e.mul(position, item), element));
                    e.store(sum, e.add(e.load(scalar.by(lanes), sum), value));
                });
            });
        });
    }
}
