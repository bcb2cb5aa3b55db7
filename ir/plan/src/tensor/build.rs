//! Adding primitive operations under NumPy's rules for shapes. Elements are never converted implicitly.

use itertools::{EitherOrBoth, Itertools};

use super::forest::Forest;
use super::*;
use crate::{Error, Result};

/// The shape that two shapes broadcast to.
fn common_shape(a: &[usize], b: &[usize]) -> Option<Vec<usize>> {
    let lengths = a.iter().rev().zip_longest(b.iter().rev()).map(|pair| match pair {
        EitherOrBoth::Both(&a, &b) => (a == b || a == 1 || b == 1).then_some(a.max(b)),
        EitherOrBoth::Left(&length) | EitherOrBoth::Right(&length) => Some(length),
    });
    let mut shape = lengths.collect::<Option<Vec<_>>>()?;
    shape.reverse();
    Some(shape)
}

impl Graph {
    pub fn input(&mut self, number: usize, ty: TensorType) -> Result<TensorId> {
        self.add(Op::Input(number), ty)
    }

    pub fn constant(&mut self, data: Data, shape: &[usize]) -> Result<TensorId> {
        let ty = TensorType::new(data.element(), shape);
        if data.size() != ty.size() {
            return Err(Error::invalid(format!("{} values do not make a {ty}", data.size())));
        }
        self.add(Op::Constant(Constant::new(data)), ty)
    }

    pub fn scalar(&mut self, element: Element, value: f64) -> Result<TensorId> {
        self.constant(Data::from_f64(element, [value]), &[])
    }

    pub fn unary(&mut self, unary: Unary, input: TensorId) -> Result<TensorId> {
        self.add(Op::Unary(unary, input), self.ty(input).clone())
    }

    pub fn binary(&mut self, binary: Binary, a: TensorId, b: TensorId) -> Result<TensorId> {
        let [a, b] = self.broadcast_together([a, b])?;
        let element = binary.result(self.element(a)).unwrap_or(self.element(a));
        self.add(Op::Binary(binary, a, b), TensorType::new(element, self.shape(a)))
    }

    pub fn select(&mut self, condition: TensorId, a: TensorId, b: TensorId) -> Result<TensorId> {
        let operands = self.broadcast_together([condition, a, b])?;
        self.add(Op::Select(operands), self.ty(operands[1]).clone())
    }

    pub fn cast(&mut self, input: TensorId, to: Element) -> Result<TensorId> {
        if self.element(input) == to {
            Ok(input)
        } else {
            self.add(Op::Cast(input), TensorType::new(to, self.shape(input)))
        }
    }

    pub fn reshape(&mut self, input: TensorId, shape: &[usize]) -> Result<TensorId> {
        let ty = TensorType::new(self.element(input), shape);
        if ty.size() != self.ty(input).size() {
            return Err(Error::invalid(format!("cannot reshape {} to {ty}", self.ty(input))));
        }
        match &self[input] {
            _ if ty == *self.ty(input) => Ok(input),
            Op::Reshape(original) => self.reshape(*original, shape),
            Op::Constant(_) => self.add(self[input].clone(), ty),
            _ => self.add(Op::Reshape(input), ty),
        }
    }

    pub fn broadcast(&mut self, input: TensorId, shape: &[usize]) -> Result<TensorId> {
        let ty = TensorType::new(self.element(input), shape);
        if common_shape(self.shape(input), shape).as_deref() != Some(shape) {
            return Err(Error::invalid(format!("cannot broadcast {} to {ty}", self.ty(input))));
        }
        let padded = [&vec![1; shape.len() - self.shape(input).len()], self.shape(input)].concat();
        let input = self.reshape(input, &padded)?;
        if padded == shape { Ok(input) } else { self.add(Op::Broadcast(input), ty) }
    }

    fn broadcast_together<const N: usize>(&mut self, mut inputs: [TensorId; N]) -> Result<[TensorId; N]> {
        let Some(shape) = inputs.iter().try_fold(vec![], |shape, &input| common_shape(&shape, self.shape(input)))
        else {
            let types = inputs.iter().map(|&input| self.ty(input)).format(" and ");
            return Err(Error::invalid(format!("the shapes of {types} do not broadcast together")));
        };
        for input in &mut inputs {
            *input = self.broadcast(*input, &shape)?;
        }
        Ok(inputs)
    }

    pub fn transpose(&mut self, input: TensorId, permutation: &[usize]) -> Result<TensorId> {
        let from = self.ty(input);
        if !permutation.iter().copied().sorted().eq(0..from.rank()) {
            return Err(Error::invalid(format!("{permutation:?} is not an order of the axes of {from}")));
        }
        if let Op::Transpose(inner, first) = self[input].clone() {
            return self.transpose(inner, &permutation.iter().map(|&axis| first[axis]).collect_vec());
        }
        let shape = permutation.iter().map(|&axis| from.shape[axis]).collect_vec();
        if permutation.iter().filter(|&&axis| from.shape[axis] > 1).is_sorted() {
            return self.reshape(input, &shape);
        }
        self.add(Op::Transpose(input, permutation.to_vec()), TensorType::new(from.element, shape))
    }

    /// The type of `input` with another length on `axis`.
    fn with_length(&self, input: TensorId, axis: usize, length: usize) -> Result<TensorType> {
        let mut ty = self.ty(input).clone();
        *ty.shape.get_mut(axis).ok_or_else(|| Error::invalid(format!("{} has no axis {axis}", self.ty(input))))? =
            length;
        Ok(ty)
    }

    /// `length` positions of `axis`: `start`, `start + step`, ...
    pub fn slice(
        &mut self,
        input: TensorId,
        axis: usize,
        start: usize,
        step: isize,
        length: usize,
    ) -> Result<TensorId> {
        let ty = self.with_length(input, axis, length)?;
        if ty == *self.ty(input) && (start, step) == (0, 1) {
            return Ok(input);
        }
        self.add(Op::Slice { input, axis, start, step: if length == 1 { 1 } else { step } }, ty)
    }

    /// One position of `axis`, which is removed.
    pub fn pick(&mut self, input: TensorId, axis: usize, position: usize) -> Result<TensorId> {
        let slice = self.slice(input, axis, position, 1, 1)?;
        let mut shape = self.shape(slice).to_vec();
        shape.remove(axis);
        self.reshape(slice, &shape)
    }

    /// Every window of `size` positions that fits in `axis`. See [`Op::Windows`].
    pub fn windows(
        &mut self,
        input: TensorId,
        axis: usize,
        size: usize,
        step: usize,
        dilation: usize,
    ) -> Result<TensorId> {
        let mut ty = self.with_length(input, axis, size)?;
        let reach = size.checked_sub(1).and_then(|gaps| gaps.checked_mul(dilation));
        let room = reach.and_then(|reach| (self.shape(input)[axis] - 1).checked_sub(reach)?.checked_div(step));
        let misfit = || Error::invalid(format!("no window of {size} fits axis {axis} of {}", self.ty(input)));
        ty.shape.insert(axis, room.ok_or_else(misfit)? + 1);
        // A distance that is never taken may be of any size.
        let (step, dilation) = (if ty.shape[axis] > 1 { step } else { 1 }, if size > 1 { dilation } else { 1 });
        self.add(Op::Windows { input, axis, step, dilation }, ty)
    }

    /// The sums of the leaves that a vector of `features` reaches.
    pub fn forest(&mut self, forest: Forest, features: TensorId) -> Result<TensorId> {
        let ty = TensorType::new(self.element(features), [forest.outputs]);
        self.add(Op::Forest(forest, features), ty)
    }

    pub fn concat(&mut self, inputs: &[TensorId], axis: usize) -> Result<TensorId> {
        let &first = inputs.first().ok_or_else(|| Error::invalid("there is nothing to concatenate"))?;
        let length = inputs.iter().filter_map(|&input| self.shape(input).get(axis)).sum();
        let ty = self.with_length(first, axis, length)?;
        if inputs.len() == 1 { Ok(first) } else { self.add(Op::Concat { inputs: inputs.to_vec(), axis }, ty) }
    }

    /// `table[indices]`
    pub fn gather(&mut self, table: TensorId, indices: TensorId) -> Result<TensorId> {
        let shape = self.shape(indices).iter().chain(self.shape(table).iter().skip(1)).copied().collect_vec();
        self.add(Op::Gather { table, indices }, TensorType::new(self.element(table), shape))
    }

    /// The sums of `values` by their `indices`, on a first axis of `length`.
    pub fn scatter(&mut self, values: TensorId, indices: TensorId, length: usize) -> Result<TensorId> {
        let item = self.shape(values).iter().skip(self.ty(indices).rank());
        let ty = TensorType::new(self.element(values), [&length].into_iter().chain(item).copied().collect_vec());
        self.add(Op::Scatter { values, indices }, ty)
    }

    /// Reduces one axis, and leaves it with length 1 if `keep_axis`.
    pub fn reduce(&mut self, reduction: Reduction, input: TensorId, axis: usize, keep_axis: bool) -> Result<TensorId> {
        let kept = self.with_length(input, axis, 1)?;
        let mut ty = TensorType::new(reduction.result(kept.element).unwrap_or(kept.element), &kept.shape[..]);
        ty.shape.remove(axis);
        let reduced = self.add(Op::Reduce { reduction, input, axis }, ty)?;
        if keep_axis { self.reshape(reduced, &kept.shape) } else { Ok(reduced) }
    }

    /// NumPy's `a @ b`: a vector acts as a row on the left and a column on the right, and leading axes broadcast.
    pub fn matmul(&mut self, a: TensorId, b: TensorId) -> Result<TensorId> {
        let mismatch = Error::invalid(format!("cannot multiply {} by {}", self.ty(a), self.ty(b)));
        let (left, right) = (self.shape(a).to_vec(), self.shape(b).to_vec());
        let (left_batch, m, k) = match left[..] {
            [] => return Err(mismatch),
            [k] => (&[][..], None, k),
            [ref batch @ .., m, k] => (batch, Some(m), k),
        };
        let (right_batch, inner, n) = match right[..] {
            [] => return Err(mismatch),
            [inner] => (&[][..], inner, None),
            [ref batch @ .., inner, n] => (batch, inner, Some(n)),
        };
        if k != inner {
            return Err(mismatch.with_help(format!("the inner lengths, {k} and {inner}, must be equal")));
        }
        let batch = common_shape(left_batch, right_batch).filter(|_| self.element(a) == self.element(b));
        let batch = batch.ok_or(mismatch)?;
        let (rows, columns) = (m.unwrap_or(1), n.unwrap_or(1));
        let (a, b) = if right_batch.iter().all(|&length| length == 1) {
            // One matrix serves the whole batch, so that weights are not repeated.
            (self.reshape(a, &[self.ty(a).size() / k, k])?, self.reshape(b, &[k, columns])?)
        } else {
            (
                self.broadcast(a, &[&batch[..], &[rows, k]].concat())?,
                self.broadcast(b, &[&batch[..], &[k, columns]].concat())?,
            )
        };
        let product = self.product(a, b)?;
        self.reshape(product, &batch.into_iter().chain(m).chain(n).collect_vec())
    }

    /// `[.., m, k] @ [.., k, n]`. Integers take the slow way, on which overflow is checked.
    fn product(&mut self, a: TensorId, b: TensorId) -> Result<TensorId> {
        let last = self.ty(a).rank() - 1;
        if self.element(a).is_float() {
            return self.add(Op::MatMul(a, b), self.with_length(a, last, self.shape(b)[last])?);
        }
        let (mut left, mut right) = (self.shape(a).to_vec(), self.shape(b).to_vec());
        left.push(1);
        right.insert(last - 1, 1);
        let (a, b) = (self.reshape(a, &left)?, self.reshape(b, &right)?);
        let terms = self.binary(Binary::Multiply, a, b)?;
        self.reduce(Reduction::Sum, terms, last, false)
    }
}
