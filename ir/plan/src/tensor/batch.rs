//! Writing out an axis that a graph leaves implicit: that of the rows of a batch, or of the items of a sequence.
//!
//! A copy has the axis if its rank is one more than its original's. What is the same all along it stays without.

use std::collections::HashMap;

use itertools::Itertools;

use super::*;
use crate::Result;

/// Far enough below any score that its exponential is 0, and finite, so that its gradient is no NaN.
const IGNORED_SCORE: f64 = -1e30;

/// Tensors of a graph in which no axis is implicit but, until it is [`Self::repeated`], that of the rows.
pub struct Batch {
    pub graph: Graph,
    /// The types of its inputs.
    pub fields: Vec<TensorType>,
    pub values: Vec<TensorId>,
}

impl Batch {
    /// Each of `inputs` is the number of one, its type, and whether it is a sequence. That becomes two fields: `items` of
    /// it, and how many of those are no padding.
    pub fn padded(
        from: &Graph,
        roots: &[TensorId],
        inputs: impl Iterator<Item = (usize, TensorType, bool)>,
        items: usize,
    ) -> Result<Self> {
        let (mut graph, mut fields, mut copies, mut length) = (Graph::of_step(), vec![], HashMap::new(), None);
        let mut field = |ty: TensorType| {
            fields.push(ty.clone());
            graph.input(fields.len() - 1, ty)
        };
        for (number, ty, is_sequence) in inputs {
            copies.insert(number, field(if is_sequence { ty.repeated(items) } else { ty })?);
            if is_sequence {
                length = Some(field(TensorType::new(Element::I64, []))?);
            }
        }
        let input = |_: &mut Graph, number: usize| Ok(copies[&number]);
        let values = match length {
            Some(length) => graph.import_padded(from, roots, (items, length), input)?,
            None => graph.import(from, roots, input)?,
        };
        Ok(Self { graph, fields, values })
    }

    /// Likewise, for tensors of a function.
    pub fn of_function(function: &Function, roots: &[TensorId], items: usize) -> Result<Self> {
        let inputs = function.parameters.iter().enumerate().map(|(number, p)| (number, p.ty.clone(), p.is_sequence()));
        Self::padded(&function.graph, roots, inputs, items)
    }

    pub fn repeated(&self, rows: usize) -> Result<Self> {
        let (mut graph, fields) =
            (Graph::of_step(), self.fields.iter().map(|field| field.repeated(rows)).collect_vec());
        let values = graph.import_rows(&self.graph, &self.values, rows, |graph, node| match self.graph[node] {
            Op::Input(number) => graph.input(number, fields[number].clone()).map(Some),
            _ => Ok(None),
        })?;
        Ok(Self { graph, fields, values })
    }
}

impl Graph {
    /// The elements of the largest tensor under `roots` that differs from row to row.
    pub fn largest_of_row(&self, roots: &[TensorId]) -> usize {
        let of_row = self.reachable(roots).into_iter().filter(|&node| self.level(node) != Level::Shared);
        of_row.map(|node| self.ty(node).size()).max().unwrap_or(1)
    }

    /// Copies `roots` with a first axis of `rows`. `given` has the first say about each node, and must give the inputs.
    pub fn import_rows(
        &mut self,
        from: &Graph,
        roots: &[TensorId],
        rows: usize,
        mut given: impl FnMut(&mut Graph, TensorId) -> Result<Option<TensorId>>,
    ) -> Result<Vec<TensorId>> {
        let copies = self.translate(from, roots, |graph, node, op| match given(graph, node)? {
            Some(copy) => Ok(copy),
            None => graph.add_along(rows, from, node, op),
        })?;
        roots.iter().zip(copies).map(|(&root, copy)| self.along(rows, copy, from.shape(root))).collect()
    }

    /// Copies `roots` for sequences that are padded to `items`. `input` gives each input, with that axis in front if it
    /// is a sequence, and `length` is the number of items that are no padding.
    pub fn import_padded(
        &mut self,
        from: &Graph,
        roots: &[TensorId],
        (items, length): (usize, TensorId),
        mut input: impl FnMut(&mut Graph, usize) -> Result<TensorId>,
    ) -> Result<Vec<TensorId>> {
        let positions = self.constant(Data::I64((0..items as i64).collect()), &[items])?;
        let is_real = self.binary(Binary::Less, positions, length)?;
        self.translate(from, roots, |graph, node, op| {
            let mut whole = |copy| graph.along(items, copy, from.shape(node));
            match op {
                Op::Input(number) => input(graph, number),
                // Padding may reach past the positions that the model has a table for.
                Op::Position(_) => graph.or_number(is_real, positions, 0.0),
                Op::Attention { query, key, value, bias } => {
                    let operands = [whole(query)?, whole(key)?, whole(value)?];
                    graph.padded_attention(operands, bias, is_real)
                }
                Op::Pool(pooling, x) => whole(x).and_then(|x| graph.padded_pool(pooling, x, is_real)),
                op => graph.add_along(items, from, node, op),
            }
        })
    }

    fn padded_attention(
        &mut self,
        operands: [TensorId; 3],
        bias: Option<TensorId>,
        is_real: TensorId,
    ) -> Result<TensorId> {
        let [query, key, value] = operands;
        let (query, key) = (self.transpose(query, &[1, 0, 2])?, self.transpose(key, &[1, 2, 0])?);
        let bias = bias.map_or_else(|| self.scalar(self.element(query), 0.0), Ok)?;
        let (scores, bias) = (self.matmul(query, key)?, self.or_number(is_real, bias, IGNORED_SCORE)?);
        let scores = self.binary(Binary::Add, scores, bias)?;
        let (weights, value) = (self.softmax(scores, &[2])?, self.transpose(value, &[1, 0, 2])?);
        let means = self.matmul(weights, value)?;
        self.transpose(means, &[1, 0, 2])
    }

    fn padded_pool(&mut self, pooling: Pooling, x: TensorId, is_real: TensorId) -> Result<TensorId> {
        let (reduction, padding) = match pooling {
            Pooling::First => return self.pick(x, 0, 0),
            Pooling::Sum => (Reduction::Sum, 0.0),
            Pooling::Max => (Reduction::Max, f64::NEG_INFINITY),
        };
        let is_real = self.in_front(is_real, self.ty(x).rank())?;
        let x = self.or_number(is_real, x, padding)?;
        self.reduce(reduction, x, 0, false)
    }

    /// A vector along the first of `rank` axes.
    pub fn in_front(&mut self, vector: TensorId, rank: usize) -> Result<TensorId> {
        self.reshape(vector, &[self.shape(vector), &vec![1; rank - 1]].concat())
    }

    /// The copy of a tensor of `shape`, repeated along the new axis if it lacks that.
    fn along(&mut self, count: usize, copy: TensorId, shape: &[usize]) -> Result<TensorId> {
        match self[copy] {
            _ if self.ty(copy).rank() > shape.len() => Ok(copy),
            Op::Broadcast(input) => self.broadcast(input, &[&[count], shape].concat()),
            _ => self.broadcast(copy, &[&[count], shape].concat()),
        }
    }

    /// Adds the operation of `node`, on copies of its operands.
    fn add_along(&mut self, count: usize, from: &Graph, node: TensorId, mut op: Op) -> Result<TensorId> {
        let originals = from[node].operands();
        let has_axis = |(copy, original): (TensorId, &TensorId)| self.ty(copy).rank() > from.ty(*original).rank();
        let have_axis = op.operands().into_iter().zip(&originals).map(has_axis).collect_vec();
        let ty = from.ty(node).repeated(count);
        match (&op, &have_axis[..]) {
            _ if !have_axis.contains(&true) => return self.add(op, from.ty(node).clone()),
            (&Op::Reshape(input), _) => return self.reshape(input, &ty.shape),
            (&Op::Gather { table, indices }, [false, _]) => return self.gather(table, indices),
            (&Op::MatMul(a, b), [true, false]) if ty.rank() == 3 => return self.rows_by_matrix(a, b),
            (&Op::MatMul(a, b), [false, true]) if ty.rank() == 3 => {
                let (a, b) = (self.transpose_matrices(a)?, self.transpose_matrices(b)?);
                let product = self.rows_by_matrix(b, a)?;
                return self.transpose_matrices(product);
            }
            _ => {}
        }
        for (operand, &original) in op.operands_mut().into_iter().zip(&originals) {
            *operand = self.along(count, *operand, from.shape(original))?;
        }
        match &mut op {
            Op::Transpose(input, order) => {
                return self.transpose(*input, &[0].into_iter().chain(order.iter().map(|axis| axis + 1)).collect_vec());
            }
            Op::Slice { axis, .. } | Op::Windows { axis, .. } | Op::Concat { axis, .. } | Op::Reduce { axis, .. } => {
                *axis += 1;
            }
            &mut Op::MatMul(a, b) if ty.shape[ty.rank() - 1] == 1 => return self.by_columns(a, b),
            &mut Op::Gather { table, indices } => {
                let (shape, indices) = (self.shape(table).to_vec(), self.end_to_end(indices, self.shape(table)[1])?);
                let table = self.reshape(table, &[&[count * shape[1]], &shape[2..]].concat())?;
                return self.gather(table, indices);
            }
            &mut Op::Scatter { values, indices } => {
                let indices = self.end_to_end(indices, ty.shape[1])?;
                let sums = self.scatter(values, indices, count * ty.shape[1])?;
                return self.reshape(sums, &ty.shape);
            }
            _ => {}
        }
        self.add(op, ty)
    }

    /// `[count, m, k] @ [k, n]`, as one tall product.
    fn rows_by_matrix(&mut self, a: TensorId, b: TensorId) -> Result<TensorId> {
        if self.shape(b)[1] == 1 { self.by_columns(a, b) } else { self.matmul(a, b) }
    }

    /// `[.., m, k] @ [.., k, 1]`. One column would leave the lanes of a product empty, and those of its gradients.
    fn by_columns(&mut self, a: TensorId, b: TensorId) -> Result<TensorId> {
        let b = self.transpose_matrices(b)?;
        let terms = self.binary(Binary::Multiply, a, b)?;
        self.reduce(Reduction::Sum, terms, self.ty(terms).rank() - 1, true)
    }

    /// Indices into tables of `length`, one for each position of the first axis, as indices into all those tables
    /// joined. One that was out of range stays so.
    fn end_to_end(&mut self, indices: TensorId, length: usize) -> Result<TensorId> {
        let count = self.shape(indices)[0];
        let starts = self.constant(Data::I64((0..count).map(|table| (table * length) as i64).collect()), &[count])?;
        let starts = self.in_front(starts, self.ty(indices).rank())?;
        let raised = self.with_number(Binary::Max, indices, -(length as f64))?;
        let clipped = self.with_number(Binary::Min, raised, length as f64 - 1.0)?;
        let (fits, divisor) =
            (self.binary(Binary::Equal, clipped, indices)?, self.scalar(Element::I64, length as f64)?);
        let within = self.modulo(clipped, divisor)?;
        let joined = self.binary(Binary::Add, within, starts)?;
        self.or_number(fits, joined, (count * length) as f64)
    }
}
