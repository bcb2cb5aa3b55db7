//! The arena of tensor operations, with their typing rules and their text.

use std::collections::{BTreeSet, HashMap};
use std::ops::Index;

use arrow::datatypes::DataType;
use cranelift_entity::PrimaryMap;
use itertools::Itertools;

use super::*;
use crate::{Error, ErrorKind, Result};

pub const MAX_RANK: usize = 16;
/// The most elements in a tensor that is computed, for one row.
pub const MAX_ROW_ELEMENTS: usize = 1 << 24;
/// The most elements in a constant, or in a rearrangement of one.
pub const MAX_CONSTANT_ELEMENTS: usize = 1 << 29;
/// The most operations in a graph, once calls are expanded.
pub const MAX_NODES: usize = 20_000;

/// How many operations one of a model may become, with a batch axis and a gradient.
const STEP_GROWTH: usize = 12;

/// Operands come before their uses, and equal operations share an id.
#[derive(Clone, Debug, Default)]
pub struct Graph {
    nodes: PrimaryMap<TensorId, (Op, TensorType)>,
    levels: PrimaryMap<TensorId, Level>,
    ids: HashMap<(Op, TensorType), TensorId>,
    /// It holds a batch of rows and their gradients, so its limits are wider.
    is_of_step: bool,
}

impl Index<TensorId> for Graph {
    type Output = Op;

    fn index(&self, id: TensorId) -> &Op {
        &self.nodes[id].0
    }
}

impl Graph {
    /// An empty graph for a [`Step`].
    pub fn of_step() -> Self {
        Self { is_of_step: true, ..Self::default() }
    }

    pub fn ty(&self, id: TensorId) -> &TensorType {
        &self.nodes[id].1
    }

    pub fn shape(&self, id: TensorId) -> &[usize] {
        &self.ty(id).shape
    }

    pub fn element(&self, id: TensorId) -> Element {
        self.ty(id).element
    }

    pub fn level(&self, id: TensorId) -> Level {
        self.levels[id]
    }

    /// The SQL type of a tensor's value for a row. A sequence is a list of its items.
    pub fn data_type(&self, id: TensorId) -> DataType {
        let data_type = self.ty(id).data_type();
        if self.level(id) == Level::Item { DataType::new_list(data_type, true) } else { data_type }
    }

    /// An input that has any number of items in a row, each of type `item`.
    pub fn sequence(&mut self, number: usize, item: TensorType) -> Result<TensorId> {
        let id = self.input(number, item)?;
        self.levels[id] = Level::Item;
        Ok(id)
    }

    /// Adds a primitive operation as it is. The other methods broadcast, infer types and word their errors for users.
    pub fn add(&mut self, op: Op, ty: TensorType) -> Result<TensorId> {
        let node = (op, ty);
        if let Some(&id) = self.ids.get(&node) {
            return Ok(id);
        }
        self.check_limits(&node.0, &node.1)?;
        self.check_types(&node.0, &node.1)?;
        self.levels.push(self.level_of(&node.0)?);
        let id = self.nodes.push(node.clone());
        self.ids.insert(node, id);
        Ok(id)
    }

    /// `roots` and all that they depend on, operands first.
    pub fn reachable(&self, roots: &[TensorId]) -> Vec<TensorId> {
        let (mut pending, mut found) = (roots.to_vec(), BTreeSet::new());
        while let Some(id) = pending.pop() {
            if found.insert(id) {
                pending.extend(self[id].operands());
            }
        }
        found.into_iter().collect()
    }

    /// Copies `roots` from another graph, with what `input` returns in place of each of its inputs.
    pub fn import(
        &mut self,
        from: &Graph,
        roots: &[TensorId],
        mut input: impl FnMut(&mut Graph, usize) -> Result<TensorId>,
    ) -> Result<Vec<TensorId>> {
        self.translate(from, roots, |graph, id, op| match op {
            Op::Input(number) => input(graph, number),
            op => graph.add(op, from.ty(id).clone()),
        })
    }

    /// Has `make` add each node under `roots` in another graph. It gets the operation on what it made of the operands.
    pub fn translate(
        &mut self,
        from: &Graph,
        roots: &[TensorId],
        mut make: impl FnMut(&mut Graph, TensorId, Op) -> Result<TensorId>,
    ) -> Result<Vec<TensorId>> {
        let mut copies = HashMap::new();
        for id in from.reachable(roots) {
            let mut op = from[id].clone();
            op.operands_mut().into_iter().for_each(|operand| *operand = copies[operand]);
            copies.insert(id, make(self, id, op)?);
        }
        Ok(roots.iter().map(|root| copies[root]).collect())
    }

    /// The outputs of `function`, on arguments of exactly its parameters' types.
    pub fn call(&mut self, function: &Function, arguments: &[TensorId]) -> Result<Vec<TensorId>> {
        let expected = function.parameters.iter().map(|parameter| &parameter.ty);
        if !expected.clone().eq(arguments.iter().map(|&argument| self.ty(argument))) {
            let (expected, given) = (expected.format(", "), arguments.iter().map(|&a| self.ty(a)).format(", "));
            return Err(Error::invalid(format!("{} takes ({expected}), not ({given})", function.name)));
        }
        if function.parameters.iter().any(Parameter::is_sequence) {
            return Err(Error::invalid(format!("{} takes text or a sequence, so only SQL can call it", function.name)));
        }
        self.import(&function.graph, &function.values(), |graph, number| {
            let demands = function.parameters[number].demands.as_ref();
            demands.map_or(Ok(arguments[number]), |demands| graph.meet(demands, arguments[number]))
        })
    }

    /// A copy of `input` that no other node equals, and that no builder looks through.
    pub fn distinguish(&mut self, mut input: TensorId) -> Result<TensorId> {
        let known = self.nodes.len();
        while (input.as_u32() as usize) < known {
            input = self.add(Op::Cast(input), self.ty(input).clone())?;
        }
        Ok(input)
    }

    pub fn verify(&self) -> Result<()> {
        for (id, (op, ty)) in &self.nodes {
            if op.operands().iter().any(|&operand| operand >= id) {
                return Err(Error::internal(format!("{id} comes before its operand")));
            }
            self.check_types(op, ty).map_err(Error::internal)?;
        }
        Ok(())
    }

    fn level_of(&self, op: &Op) -> Result<Level> {
        let levels = op.operands().into_iter().map(|operand| self.level(operand)).collect_vec();
        let all_are_items = levels.iter().all(|&level| level == Level::Item);
        match op {
            Op::Input(_) => Ok(Level::Row),
            Op::Position(_) | Op::Attention { .. } | Op::Pool(..) if !all_are_items => {
                Err(Error::invalid(format!("{} applies only to sequences", operation_name(op))))
            }
            Op::Pool(..) => Ok(Level::Row),
            _ if levels.contains(&Level::Row) && levels.contains(&Level::Item) => Err(Error::unsupported(
                "combining the items of a sequence with other values of the row is not supported",
            )),
            _ => Ok(levels.into_iter().max().unwrap_or(Level::Shared)),
        }
    }

    fn rearranges_constant(&self, op: &Op) -> bool {
        match op {
            Op::Constant(_) => true,
            Op::Reshape(input) | Op::Transpose(input, _) | Op::Slice { input, .. } => {
                self.rearranges_constant(&self[*input])
            }
            _ => false,
        }
    }

    pub(super) fn check_limits(&self, op: &Op, ty: &TensorType) -> Result<()> {
        let limit = |message: String| Err(Error::new(ErrorKind::Limit, message));
        let most_nodes = if self.is_of_step { STEP_GROWTH * MAX_NODES } else { MAX_NODES };
        if self.nodes.len() >= most_nodes {
            return limit(format!("the program passes the limit of {most_nodes} tensor operations"));
        }
        if ty.rank() > MAX_RANK {
            return limit(format!("a tensor of rank {} passes the limit of {MAX_RANK} axes", ty.rank()));
        }
        if ty.size() > MAX_ROW_ELEMENTS {
            let is_for_all_rows = self.is_of_step || self.rearranges_constant(op);
            let most = if is_for_all_rows { MAX_CONSTANT_ELEMENTS } else { MAX_ROW_ELEMENTS };
            if ty.size() > most {
                return limit(format!("{ty} passes the limit of {most} elements"));
            }
        }
        if ty.size() == 0 { Err(Error::invalid(format!("{ty} has an empty axis"))) } else { Ok(()) }
    }

    fn check_types(&self, op: &Op, ty: &TensorType) -> Result<()> {
        if self.fits(op, ty) {
            return Ok(());
        }
        let operands = op.operands().into_iter().map(|operand| self.ty(operand)).join(" and ");
        Err(Error::invalid(format!("{} does not apply to {operands}", operation_name(op))))
    }

    fn fits(&self, op: &Op, result: &TensorType) -> bool {
        let TensorType { element, shape } = result;
        let keeps_element = |id: &TensorId| self.element(*id) == *element;
        let differs_only_on = |id: &TensorId, axis: usize| {
            let other = self.shape(*id);
            axis < shape.len()
                && other.len() == shape.len()
                && (0..shape.len()).all(|i| i == axis || other[i] == shape[i])
        };
        match op {
            Op::Input(_) => true,
            Op::Constant(constant) => constant.data().element() == *element && constant.data().size() == result.size(),
            Op::Unary(unary, input) => self.ty(*input) == result && unary.accepts(*element),
            Op::Binary(binary, a, b) => {
                self.ty(*a) == self.ty(*b)
                    && self.shape(*a) == shape
                    && binary.result(self.element(*a)) == Some(*element)
            }
            Op::Select([condition, a, b]) => {
                *self.ty(*condition) == TensorType::new(Element::Bool, &shape[..])
                    && [a, b].iter().all(|&&side| self.ty(side) == result)
            }
            Op::Cast(input) => self.shape(*input) == shape,
            Op::Reshape(input) => keeps_element(input) && self.ty(*input).size() == result.size(),
            Op::Broadcast(input) => {
                let from = self.shape(*input);
                keeps_element(input)
                    && from.len() == shape.len()
                    && from.iter().zip(shape).all(|(a, b)| *a == 1 || a == b)
            }
            Op::Transpose(input, permutation) => {
                let from = self.shape(*input);
                let is_permutation = permutation.iter().copied().sorted().eq(0..from.len());
                keeps_element(input) && is_permutation && permutation.iter().map(|&axis| &from[axis]).eq(shape)
            }
            Op::Slice { input, axis, start, step } => {
                keeps_element(input) && differs_only_on(input, *axis) && {
                    let last = *start as i128 + (shape[*axis] as i128 - 1) * *step as i128;
                    let length = self.shape(*input)[*axis];
                    *start < length && (0..length as i128).contains(&last)
                }
            }
            Op::Windows { input, axis, step, dilation } => {
                let from = self.shape(*input);
                keeps_element(input) && *axis < from.len() && shape.len() == from.len() + 1 && {
                    let last =
                        (shape[*axis] as u128 - 1) * *step as u128 + (shape[axis + 1] as u128 - 1) * *dilation as u128;
                    last < from[*axis] as u128
                        && shape[..*axis] == from[..*axis]
                        && shape[axis + 2..] == from[axis + 1..]
                }
            }
            Op::Concat { inputs, axis } => {
                !inputs.is_empty()
                    && inputs.iter().all(|input| keeps_element(input) && differs_only_on(input, *axis))
                    && inputs.iter().map(|&input| self.shape(input)[*axis]).sum::<usize>() == shape[*axis]
            }
            Op::Gather { table, indices } => {
                let Some((_, item)) = self.shape(*table).split_first() else { return false };
                keeps_element(table)
                    && self.element(*indices) == Element::I64
                    && *shape == [self.shape(*indices), item].concat()
            }
            Op::Scatter { values, indices } => {
                let Some((_, item)) = shape.split_first() else { return false };
                element.is_float()
                    && keeps_element(values)
                    && self.element(*indices) == Element::I64
                    && self.shape(*values) == [self.shape(*indices), item].concat()
            }
            Op::Reduce { reduction, input, axis } => {
                let from = self.shape(*input);
                *axis < from.len()
                    && reduction.result(self.element(*input)) == Some(*element)
                    && *shape == [&from[..*axis], &from[axis + 1..]].concat()
            }
            Op::MatMul(a, b) => match (self.shape(*a), self.shape(*b)) {
                ([batch @ .., m, k], [other @ .., inner, n]) => {
                    let elements_fit = element.is_float() && keeps_element(a) && keeps_element(b);
                    elements_fit && batch == other && k == inner && *shape == [batch, &[*m, *n]].concat()
                }
                _ => false,
            },
            Op::Forest(forest, input) => {
                element.is_float()
                    && keeps_element(input)
                    && matches!(self.shape(*input).split_last(), Some((&features, rows))
                        if features == forest.features
                            && (rows.is_empty() || self.is_of_step)
                            && *shape == [rows, &[forest.outputs]].concat())
            }
            Op::Position(_) => *result == TensorType::new(Element::I64, []),
            Op::Attention { query, key, value, bias } => {
                element.is_float()
                    && result.rank() == 2
                    && [query, key, value].iter().all(|&&operand| self.ty(operand) == result)
                    && bias.is_none_or(|bias| *self.ty(bias) == TensorType::new(*element, []))
            }
            Op::Pool(pooling, input) => self.ty(*input) == result && (element.is_float() || *pooling == Pooling::First),
        }
    }

    /// One line: `t3: FLOAT[1, 64] = matmul t1, t2`
    pub fn node_text(&self, id: TensorId) -> String {
        let op = &self[id];
        let detail = match op {
            Op::Input(number) => number.to_string(),
            Op::Constant(constant) => format!("{constant:?}"),
            Op::Transpose(_, permutation) => format!(" {permutation:?}"),
            Op::Slice { axis, start, step, .. } => format!(" axis {axis} from {start} step {step}"),
            Op::Concat { axis, .. } | Op::Reduce { axis, .. } => format!(" axis {axis}"),
            Op::Windows { axis, step, dilation, .. } => format!(" axis {axis} step {step} dilation {dilation}"),
            Op::Forest(forest, _) => format!(" with {forest:?}"),
            _ => String::new(),
        };
        let (each, operands) = (if self.level(id) == Level::Item { "each " } else { "" }, op.operands());
        format!("{id}: {each}{} = {} {}{detail}", self.ty(id), operation_name(op), operands.iter().format(", "))
    }
}

fn operation_name(op: &Op) -> String {
    match op {
        Op::Input(_) => "input".into(),
        Op::Constant(_) => "constant".into(),
        Op::Unary(unary, _) => format!("{unary:?}").to_lowercase(),
        Op::Binary(binary, ..) => format!("{binary:?}").to_lowercase(),
        Op::Select(_) => "where".into(),
        Op::Cast(_) => "cast".into(),
        Op::Reshape(_) => "reshape".into(),
        Op::Broadcast(_) => "broadcast".into(),
        Op::Transpose(..) => "transpose".into(),
        Op::Slice { .. } => "slice".into(),
        Op::Concat { .. } => "concat".into(),
        Op::Gather { .. } => "gather".into(),
        Op::Scatter { .. } => "scatter".into(),
        Op::Reduce { reduction, .. } => format!("reduce_{reduction:?}").to_lowercase(),
        Op::MatMul(..) => "matmul".into(),
        Op::Windows { .. } => "windows".into(),
        Op::Forest(..) => "forest".into(),
        Op::Position(_) => "position".into(),
        Op::Attention { .. } => "attention".into(),
        Op::Pool(pooling, _) => format!("pool_{pooling:?}").to_lowercase(),
    }
}
