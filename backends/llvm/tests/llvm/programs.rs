//! Random tensor programs. Values are small multiples of a quarter, and only the last operation of an output may
//! round, so that the order of a sum cannot flip a later comparison.

use fastrand::Rng;
use itertools::Itertools;
use tenrel_plan::Result;
use tenrel_plan::tensor::*;

use crate::support::function;

/// The significant bits that any value may need, which a FLOAT must hold exactly.
const EXACT_BITS: u32 = 22;

struct Generator<'a> {
    rng: &'a mut Rng,
    graph: Graph,
    /// Each with a bound on its significant bits.
    nodes: Vec<(TensorId, u32)>,
}

pub fn value(rng: &mut Rng, element: Element) -> f64 {
    if element.is_float() { f64::from(rng.i8(-7..8)) / 4.0 } else { rng.i8(-2..3).into() }
}

fn bits(length: usize) -> u32 {
    length.next_power_of_two().ilog2()
}

pub fn random_function(rng: &mut Rng) -> Function {
    let mut generator = Generator { rng, graph: Graph::default(), nodes: vec![] };
    let inputs = (0..generator.rng.usize(1..3)).map(|_| generator.random_type()).collect_vec();
    for (number, ty) in inputs.iter().enumerate() {
        generator.nodes.push((generator.graph.input(number, ty.clone()).unwrap(), 3));
    }
    let wanted = inputs.len() + generator.rng.usize(1..14);
    while generator.nodes.len() < wanted {
        // An operation that does not apply to the operands drawn is skipped.
        if let Ok((node, bits @ ..=EXACT_BITS)) = generator.operation()
            && generator.graph.ty(node).size() <= 300
        {
            generator.nodes.push((node, bits));
        }
    }
    let outputs = [generator.nodes[wanted - 1].0, generator.operand().0].map(|node| generator.finish(node));
    function(generator.graph, &inputs, &outputs[..generator.rng.usize(1..3)])
}

impl Generator<'_> {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn element(&mut self) -> Element {
        self.pick(&[Element::F32, Element::F32, Element::F32, Element::F64, Element::F64, Element::I64, Element::Bool])
    }

    fn random_type(&mut self) -> TensorType {
        let shape = (0..self.pick(&[0, 1, 1, 1, 2, 2, 3])).map(|_| self.rng.usize(1..5)).collect_vec();
        TensorType::new(self.element(), shape)
    }

    /// Mostly the latest node, so that programs are deep.
    fn operand(&mut self) -> (TensorId, u32) {
        self.nodes[if self.rng.bool() { self.nodes.len() - 1 } else { self.rng.usize(..self.nodes.len()) }]
    }

    fn constant(&mut self, element: Element, shape: &[usize]) -> Result<(TensorId, u32)> {
        let values = (0..shape.iter().product()).map(|_| value(self.rng, element));
        let node = self.graph.constant(Data::from_f64(element, values), shape)?;
        match self.rng.u8(..6) {
            0 => Ok((self.graph.binary(Binary::Add, node, node)?, 4)),
            _ => Ok((node, 3)),
        }
    }

    /// Another operand of the same element: an earlier node, or a constant of this shape.
    fn partner(&mut self, like: TensorId, shape: &[usize]) -> Result<(TensorId, u32)> {
        let (other, bits) = self.operand();
        let element = self.graph.element(like);
        if self.rng.bool() { Ok((self.graph.cast(other, element)?, bits)) } else { self.constant(element, shape) }
    }

    fn operation(&mut self) -> Result<(TensorId, u32)> {
        use Binary::*;
        let (a, size) = self.operand();
        let shape = self.graph.shape(a).to_vec();
        let axis = self.rng.usize(..shape.len().max(1));
        let length = shape.get(axis).copied().unwrap_or(1);
        Ok(match self.rng.u8(..17) {
            0 => {
                let op = self.pick(&[Unary::Not, Unary::Negate, Unary::Abs, Unary::Floor, Unary::Ceil, Unary::Round]);
                (self.graph.unary(op, a)?, size)
            }
            1..=3 => {
                let op =
                    self.pick(&[Add, Add, Subtract, Multiply, Min, Max, Equal, Less, LessOrEqual, And, Or, Remainder]);
                let (b, other) = self.partner(a, &shape[axis..])?;
                (self.graph.binary(op, a, b)?, size + other)
            }
            4 => {
                let ((condition, _), (b, other)) = (self.operand(), self.partner(a, &[])?);
                let condition = self.graph.cast(condition, Element::Bool)?;
                (self.graph.select(condition, a, b)?, size + other)
            }
            5 => {
                let to = self.element();
                (self.graph.cast(a, to)?, size)
            }
            6 => (self.graph.reshape(a, &[self.graph.ty(a).size() / length, length])?, size),
            7 => {
                let mut order = (0..shape.len()).collect_vec();
                self.rng.shuffle(&mut order);
                (self.graph.transpose(a, &order)?, size)
            }
            8 => {
                let (start, step, count) =
                    (self.rng.usize(..length), self.pick(&[1, 1, 2, -1]), self.rng.usize(1..=length));
                (self.graph.slice(a, axis, start, step, count)?, size)
            }
            9 => {
                let (b, other) = self.partner(a, &shape)?;
                (self.graph.concat(&[b, a], axis)?, size + other)
            }
            10 => {
                let (table, other) = self.partner(a, &[5, 3])?;
                let indices = self.graph.cast(a, Element::I64)?;
                (self.graph.gather(table, indices)?, other)
            }
            11 | 12 => {
                use Reduction::*;
                let reduction = self.pick(&[Sum, Sum, Product, Min, Max, ArgMin, ArgMax]);
                let size = if reduction == Product { size * length as u32 } else { size + bits(length) };
                (self.graph.reduce(reduction, a, axis, self.rng.bool())?, size)
            }
            13 => {
                let [positions, step, dilation] = [4, 3, 3].map(|end| self.rng.usize(1..end));
                (self.graph.windows(a, axis, positions, step, dilation)?, size)
            }
            _ => self.product(a, size)?,
        })
    }

    fn product(&mut self, a: TensorId, size: u32) -> Result<(TensorId, u32)> {
        let shape = self.graph.shape(a).to_vec();
        let (inner, outer) = (shape.last().copied().unwrap_or(1), self.rng.usize(1..11));
        let (product, other) = match self.rng.u8(..4) {
            0 => {
                let (weights, other) =
                    self.partner(a, &[outer, shape.iter().rev().nth(1).copied().unwrap_or(inner)])?;
                (self.graph.matmul(weights, a)?, other)
            }
            1 => {
                let (weights, other) = if self.rng.bool() { (a, size) } else { self.partner(a, &[outer, inner])? };
                let mut order = (0..self.graph.ty(weights).rank()).collect_vec();
                order.rchunks_exact_mut(2).take(1).for_each(<[usize]>::reverse);
                let weights = self.graph.transpose(weights, &order)?;
                (self.graph.matmul(a, weights)?, other)
            }
            _ => {
                let (weights, other) = self.partner(a, &[inner, outer])?;
                (self.graph.matmul(a, weights)?, other)
            }
        };
        Ok((product, size + other + bits(self.graph.ty(a).size())))
    }

    /// Sometimes rounds, and sometimes takes a single element, which lets a small program be unrolled.
    fn finish(&mut self, mut node: TensorId) -> TensorId {
        use Unary::*;
        let op = self.pick(&[Sqrt, Exp, Log, Log1p, Tanh, Sigmoid, Erf, Sin, Cos]);
        let binary = self.pick(&[Binary::Divide, Binary::Power]);
        let rounded = match self.rng.u8(..4) {
            0 => self.graph.unary(op, node),
            1 => self.partner(node, &[]).and_then(|(b, _)| self.graph.binary(binary, node, b)),
            _ => Ok(node),
        };
        node = rounded.unwrap_or(node);
        let single = self.rng.bool();
        while let (true, Some(&length)) = (single, self.graph.shape(node).first()) {
            node = self.graph.pick(node, 0, self.rng.usize(..length)).unwrap();
        }
        node
    }
}
