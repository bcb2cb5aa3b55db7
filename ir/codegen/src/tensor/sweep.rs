//! The tensors of a single row, such as the layers of an image. The lanes then hold neighbouring elements.
//!
//! There is a loop for each axis, so views of a tensor are strides, and no index is taken apart by division:
//!
//! ```text
//! for each position of the outer axes:
//!     for each vector of the last axis, and then for each element that is left:
//!         (in a reduction) for each position of the reduced axis:
//!             load each stored operand at its own strides, and compute
//! ```
//!
//! Where the elements that are reduced are the neighbours, the lanes hold those, and are folded together at the end.

use itertools::Itertools;
use tenrel_loops::Value;
use tenrel_plan::tensor::{Op, Reduction, TensorId, can_fail};

use super::element::{Elements, strides, view_strides};
use super::loops::Nest;
use super::scalar_of;

/// The vectors that a reduction takes at a time, so that it does not wait for each addition.
const CHAINS: usize = 4;

/// Where the elements of a tensor are, for the positions of the loops.
#[derive(Clone)]
struct Walk {
    first: isize,
    strides: Vec<isize>,
}

impl Walk {
    fn in_order(shape: &[usize]) -> Self {
        Self { first: 0, strides: strides(shape) }
    }

    /// The same elements in the tensor that a view of `shape` shows. `None` if a loop runs over several of its axes.
    fn behind(&self, lengths: &[usize], shape: &[usize], (first, targets): (usize, Vec<isize>)) -> Option<Self> {
        let own = strides(shape);
        let start = own.iter().zip(shape).map(|(stride, &length)| self.first / stride % length as isize).collect_vec();
        let (mut lowest, mut highest) = (start.clone(), start.clone());
        let follow = |(&stride, &length): (&isize, &usize)| {
            if stride == 0 || length == 1 {
                return Some(0);
            }
            let axis = (0..shape.len()).find(|&axis| shape[axis] > 1 && stride % own[axis] == 0)?;
            let step = stride / own[axis];
            (if step < 0 { &mut lowest } else { &mut highest })[axis] += step * (length as isize - 1);
            Some(step * targets[axis])
        };
        let strides = self.strides.iter().zip(lengths).map(follow).collect::<Option<_>>()?;
        let stays_inside = (0..shape.len()).all(|axis| lowest[axis] >= 0 && highest[axis] < shape[axis] as isize);
        let first = first as isize + start.iter().zip(&targets).map(|(at, stride)| at * stride).sum::<isize>();
        stays_inside.then_some(Self { first, strides })
    }
}

enum Term {
    /// From a stored tensor, along one of the sweep's walks.
    Load(TensorId, usize),
    /// A product that is still in registers.
    Sums,
    /// An element-wise operation, with a term for each distinct operand.
    Apply(TensorId, Vec<(TensorId, Term)>),
}

/// The loops that compute a stored tensor, or a part of one.
pub(super) struct Sweep<'a> {
    nest: &'a Nest<'a>,
    target: TensorId,
    /// A product that waits in the place of the target.
    in_place: Option<TensorId>,
    /// Or else in registers.
    in_registers: Option<TensorId>,
    lengths: Vec<usize>,
    /// The first is the target's.
    walks: Vec<Walk>,
    /// Along the last of the loops.
    reduction: Option<Reduction>,
}

/// A loop, and its counter.
type Position = (usize, Value);

impl<'a> Sweep<'a> {
    /// `None` for a block of several rows.
    pub fn new(nest: &'a Nest<'a>, target: TensorId) -> Option<Self> {
        let lengths = nest.graph.shape(target).to_vec();
        let applies = nest.shape.rows() == 1 && !can_fail(nest.graph, target);
        let walks = vec![Walk::in_order(&lengths)];
        applies.then_some(Self { nest, target, in_place: None, in_registers: None, lengths, walks, reduction: None })
    }

    /// Like the two that follow, this emits nothing and gives `None` if the operands are not at regular strides.
    pub fn compute(mut self, in_place: Option<TensorId>) -> Option<()> {
        self.in_place = in_place;
        let term = self.fused(self.target, Walk::in_order(&self.lengths))?;
        self.emit(&term);
        Some(())
    }

    pub fn reduce(mut self, reduction: Reduction, input: TensorId, axis: usize) -> Option<()> {
        let shape = self.nest.graph.shape(input);
        let mut walk = Walk::in_order(shape);
        walk.strides[axis..].rotate_left(1);
        self.lengths.push(shape[axis]);
        self.walks[0].strides.push(0);
        self.reduction = Some(reduction);
        let term = self.term(input, walk)?;
        self.emit(&term);
        Some(())
    }

    /// Copies `input` into the target, from its element `first` on.
    pub fn insert(mut self, input: TensorId, first: usize) -> Option<()> {
        self.lengths = self.nest.graph.shape(input).to_vec();
        self.walks[0].first = first as isize;
        let term = self.term(input, Walk::in_order(&self.lengths))?;
        self.emit(&term);
        Some(())
    }

    fn term(&mut self, node: TensorId, walk: Walk) -> Option<Term> {
        if self.in_registers == Some(node) {
            return Some(Term::Sums);
        }
        let stored = if self.in_place == Some(node) { self.target } else { node };
        if !self.nest.places.contains_key(&stored) {
            return self.fused(node, walk);
        }
        self.walks.push(walk);
        Some(Term::Load(stored, self.walks.len() - 1))
    }

    fn fused(&mut self, node: TensorId, walk: Walk) -> Option<Term> {
        let graph = self.nest.graph;
        let operands = graph[node].operands();
        match graph[node] {
            _ if can_fail(graph, node) => None,
            Op::Reshape(input) => self.term(input, walk),
            Op::Unary(..) | Op::Binary(..) | Op::Select(_) | Op::Cast(_) => {
                let terms = operands.into_iter().unique().map(|id| Some((id, self.term(id, walk.clone())?)));
                Some(Term::Apply(node, terms.collect::<Option<_>>()?))
            }
            _ => {
                let walk = walk.behind(&self.lengths, graph.shape(node), view_strides(graph, node)?)?;
                self.term(operands[0], walk)
            }
        }
    }

    /// Joins the loops that every tensor lies along as one, so that the innermost is as long as it can be.
    fn merge_loops(&mut self) {
        let kept = self.lengths.len() - usize::from(self.reduction.is_some());
        let mut inner = None;
        for axis in (0..kept).rev() {
            let continues = |inner: &usize| {
                self.walks.iter().all(|walk| walk.strides[axis] == walk.strides[*inner] * self.lengths[*inner] as isize)
            };
            match inner.filter(continues) {
                Some(inner) => self.lengths[inner] *= std::mem::replace(&mut self.lengths[axis], 1),
                None if self.lengths[axis] > 1 => inner = Some(axis),
                None => {}
            }
        }
    }

    fn emit(mut self, term: &Term) {
        self.merge_loops();
        let kept = self.lengths.len() - usize::from(self.reduction.is_some());
        self.loops(term, &(0..kept).filter(|&axis| self.lengths[axis] > 1).collect_vec(), &[]);
    }

    fn loops(&self, term: &Term, axes: &[usize], at: &[Position]) {
        let e = self.nest.e;
        let Some((&axis, inner)) = axes.split_first() else {
            return if self.folds_lanes() { self.fold_lanes(term, at) } else { self.store(term, at, 1) };
        };
        let (length, with) = (self.lengths[axis], |position| [at, &[(axis, position)]].concat());
        if !inner.is_empty() || self.folds_lanes() {
            return e.times(length, |position| self.loops(term, inner, &with(position)));
        }
        let in_lanes = e.cx.vectorize && self.nest.is_contiguous(self.target, self.walks[0].strides[axis]);
        let lanes = if in_lanes { self.lanes_for(length) } else { 1 };
        // A last vector may overlap the one before it, unless it would read what that one has written.
        if self.in_place.is_none() && !length.is_multiple_of(lanes) {
            return e.times(length.div_ceil(lanes), |vector| {
                let first = e.select(e.lt(vector, length / lanes), e.mul(vector, lanes), length - lanes);
                self.store(term, &with(first), lanes);
            });
        }
        e.times(length / lanes, |vector| self.store(term, &with(e.mul(vector, lanes)), lanes));
        e.times(length % lanes, |rest| self.store(term, &with(e.add(rest, length - length % lanes)), 1));
    }

    fn lanes_for(&self, length: usize) -> usize {
        let is_sum = self.reduction == Some(Reduction::Sum);
        (self.nest.e.cx.vectors.bits / 32 * if is_sum { CHAINS } else { 1 }).min(1 << length.ilog2())
    }

    fn folds_lanes(&self) -> bool {
        let along = self.walks[1..].iter().filter_map(|walk| walk.strides.last().copied()).collect_vec();
        matches!(self.reduction, Some(Reduction::Sum | Reduction::Min | Reduction::Max))
            && self.nest.e.cx.vectorize
            && self.lengths[self.lengths.len() - 1] >= 4
            && along.contains(&1)
            && along.iter().all(|stride| (0..=1).contains(stride))
    }

    fn fold_lanes(&self, term: &Term, at: &[Position]) {
        let (e, axis) = (self.nest.e, self.lengths.len() - 1);
        let (length, reduction) = (self.lengths[axis], self.reduction.expect("only a reduction folds"));
        let (mut lanes, unused) = (self.lanes_for(length), e.index(0));
        let combine = |a: Value, b: Value| self.elements(1).reduce(reduction, [a, unused], b, unused)[0];
        let load = |position: Value, lanes: usize| {
            e.splat(self.value(term, &[at, &[(axis, position)]].concat(), Some((axis, lanes))), lanes)
        };
        let (result, mut taken) = (e.var(load(e.index(0), lanes)), length - length % lanes);
        e.times(length / lanes - 1, |vector| {
            let next = load(e.mul(e.add(vector, 1), lanes), lanes);
            e.update(result, |result| combine(result, next));
        });
        let mut result = e.get(result);
        while lanes > 1 {
            lanes /= 2;
            result = combine(e.lanes_of(result, 0, lanes), e.lanes_of(result, lanes, lanes));
            if length - taken >= lanes {
                result = combine(result, load(e.index(taken), lanes));
                taken += lanes;
            }
        }
        self.elements(1).store(self.nest.places[&self.target], self.index(0, at), result);
    }

    fn index(&self, walk: usize, at: &[Position]) -> Value {
        let (e, Walk { first, strides }) = (self.nest.e, &self.walks[walk]);
        let moving = at.iter().filter(|(axis, _)| strides[*axis] != 0);
        let add = |index, &(axis, position): &Position| e.add(index, e.mul(position, strides[axis] as i64));
        moving.fold(e.index(*first as usize), add)
    }

    fn elements(&self, lanes: usize) -> Elements<'a> {
        Elements::new(self.nest.e, self.nest.places, self.nest.e.index(0), lanes, None)
    }

    /// The lanes run along the last loop of `at`.
    fn store(&self, term: &Term, at: &[Position], lanes: usize) {
        let (e, along) = (self.nest.e, at.last().filter(|_| lanes > 1).map(|&(axis, _)| (axis, lanes)));
        let mut value = self.value(term, at, along);
        if let Some(reduction) = self.reduction {
            let (axis, state) = (self.lengths.len() - 1, [value, e.index(0)].map(|start| e.var(e.splat(start, lanes))));
            e.for_step(1, self.lengths[axis], 1, |position, _| {
                let next = self.value(term, &[at, &[(axis, position)]].concat(), along);
                let reduced = self.elements(lanes).reduce(reduction, state.map(|var| e.get(var)), next, position);
                state.into_iter().zip(reduced).for_each(|(var, value)| e.set(var, value));
            });
            value = e.get(state[usize::from(matches!(reduction, Reduction::ArgMin | Reduction::ArgMax))]);
        }
        self.elements(lanes).store(self.nest.places[&self.target], self.index(0, at), value);
    }

    /// `along` is the loop that lies in the lanes, and their number.
    fn value(&self, term: &Term, at: &[Position], along: Option<(usize, usize)>) -> Value {
        self.value_with(None, term, at, along)
    }

    fn value_with(&self, sums: Option<Value>, term: &Term, at: &[Position], along: Option<(usize, usize)>) -> Value {
        match *term {
            Term::Apply(node, ref operands) => {
                let (e, mut elements) = (self.nest.e, self.elements(1));
                operands
                    .iter()
                    .for_each(|(id, term)| elements.define(*id, e.index(0), self.value_with(sums, term, at, along)));
                elements.compute(node, e.index(0))
            }
            Term::Sums => sums.expect("only an epilogue has sums"),
            Term::Load(node, walk) => {
                let (stride, lanes) = along.map_or((0, 1), |(axis, lanes)| (self.walks[walk].strides[axis], lanes));
                self.nest.load_lanes(node, self.index(walk, at), stride, lanes)
            }
        }
    }
}

/// The element-wise operations that follow a product, applied to its sums before they are stored.
pub(super) struct Epilogue<'a>(Sweep<'a>, Term);

impl<'a> Epilogue<'a> {
    /// `None` unless the other operands are at regular strides along the rows and the columns of the product.
    pub fn new(nest: &'a Nest<'a>, product: TensorId, root: TensorId) -> Option<Self> {
        let &[.., columns] = nest.graph.shape(product) else { return None };
        let lengths = vec![nest.graph.ty(product).size() / columns, columns];
        let walk = Walk::in_order(&lengths);
        let walks = vec![walk.clone()];
        let mut sweep = Sweep { in_registers: Some(product), lengths, walks, ..Sweep::new(nest, root)? };
        sweep.fused(root, walk).map(|term| Self(sweep, term))
    }

    /// `row` counts through all the matrices of a batch.
    pub fn apply(&self, sums: Value, row: Value, column: Value, lanes: usize) -> Value {
        self.0.value_with(Some(sums), &self.1, &[(0, row), (1, column)], Some((1, lanes)).filter(|_| lanes > 1))
    }
}

impl Nest<'_> {
    pub fn is_contiguous(&self, node: TensorId, stride: isize) -> bool {
        stride == 1 && self.places[&node].stride == scalar_of(self.graph.element(node)).bytes()
    }

    /// For a block of one row, the elements of a stored tensor from `index` on. A scalar if `stride` is 0.
    pub fn load_lanes(&self, node: TensorId, index: Value, stride: isize, lanes: usize) -> Value {
        let (e, place, scalar) = (self.e, self.places[&node], scalar_of(self.graph.element(node)));
        let address = || place.of(e, index, e.index(0), scalar);
        match stride {
            0 => self.elements(e.index(0)).get(node, index),
            _ if self.is_contiguous(node, stride) => e.load(scalar.by(lanes), address()),
            _ => {
                e.gather(scalar, address(), e.mul(e.count_from(e.index(0), lanes), stride as i64 * place.stride as i64))
            }
        }
    }
}
