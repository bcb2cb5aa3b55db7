//! The ONNX operators for each tensor operation.

use itertools::{Itertools, iproduct};
use tenrel_plan::tensor::{Binary, Data, Element, Op, Reduction, TensorId, Unary};
use tenrel_plan::{Error, Result};

use super::{Value, Writer, signed};

fn unary_operator(op: Unary) -> &'static str {
    match op {
        Unary::Not => "Not",
        Unary::Negate => "Neg",
        Unary::Abs => "Abs",
        Unary::Sqrt => "Sqrt",
        Unary::Floor => "Floor",
        Unary::Ceil => "Ceil",
        Unary::Round => "Round",
        Unary::Exp => "Exp",
        Unary::Log | Unary::Log1p => "Log",
        Unary::Tanh => "Tanh",
        Unary::Sigmoid => "Sigmoid",
        Unary::Erf => "Erf",
        Unary::Sin => "Sin",
        Unary::Cos => "Cos",
    }
}

fn binary_operator(op: Binary) -> &'static str {
    match op {
        Binary::Add => "Add",
        Binary::Subtract => "Sub",
        Binary::Multiply => "Mul",
        Binary::Divide => "Div",
        Binary::Remainder => "Mod",
        Binary::Power => "Pow",
        Binary::Min => "Min",
        Binary::Max => "Max",
        Binary::Equal => "Equal",
        Binary::Less => "Less",
        Binary::LessOrEqual => "LessOrEqual",
        Binary::And => "And",
        Binary::Or => "Or",
    }
}

impl Writer<'_> {
    /// Adds what computes `node`, and returns the name of the result.
    pub(super) fn operation(&mut self, node: TensorId) -> Result<String> {
        let (graph, has_rows) = (self.graph, self.has_rows(node));
        let (shape, element) = (graph.shape(node), graph.element(node));
        let names = graph[node].operands().iter().map(|operand| self.names[operand].clone()).collect_vec();
        let names = names.iter().map(String::as_str).collect_vec();
        let axis_of = |axis: usize| (axis + usize::from(has_rows)) as i64;
        Ok(match graph[node] {
            Op::Constant(ref constant) => self.constant(constant.data(), shape),
            Op::Unary(Unary::Log1p, _) => {
                let one = self.constant(&Data::from_f64(element, [1.0]), &[]);
                let sum = self.node("Add", &[names[0], &one], vec![]);
                self.node("Log", &[&sum], vec![])
            }
            // ONNX Runtime has it only for single precision.
            Op::Unary(Unary::Erf, _) if element == Element::F64 => {
                let single = self.cast(names[0], Element::F32);
                let result = self.node("Erf", &[&single], vec![]);
                self.cast(&result, element)
            }
            Op::Unary(op, _) => self.node(unary_operator(op), &names, vec![]),
            Op::Binary(op, ..) => {
                let attributes = (op == Binary::Remainder).then_some(("fmod", Value::Integer(1)));
                self.node(binary_operator(op), &names, attributes.into_iter().collect())
            }
            // Nor has it `Where` for booleans.
            Op::Select(_) if element == Element::Bool => {
                let otherwise = self.node("Not", &names[..1], vec![]);
                let sides = [self.node("And", &names[..2], vec![]), self.node("And", &[&otherwise, names[2]], vec![])];
                self.node("Or", &[&sides[0], &sides[1]], vec![])
            }
            Op::Select(_) => self.node("Where", &names, vec![]),
            Op::Cast(_) => self.cast(names[0], element),
            Op::Reshape(_) => self.reshape(names[0], has_rows, shape),
            Op::Broadcast(_) => {
                let shape = self.integers(has_rows.then_some(1).into_iter().chain(signed(shape)));
                self.node("Expand", &[names[0], &shape], vec![])
            }
            Op::Transpose(_, ref order) => {
                let order = has_rows.then_some(0).into_iter().chain(order.iter().map(|&axis| axis_of(axis)));
                self.node("Transpose", &names, vec![("perm", Value::Integers(order.collect()))])
            }
            Op::Slice { axis, start, step, .. } => {
                let end = start as i64 + (shape[axis] as i64 - 1) * step as i64 + step.signum() as i64;
                let bounds = [start as i64, if end < 0 { i64::MIN } else { end }, axis_of(axis), step as i64];
                let [start, end, axis, step] = bounds.map(|bound| self.integers([bound]));
                self.node("Slice", &[names[0], &start, &end, &axis, &step], vec![])
            }
            Op::Windows { axis, step, dilation, .. } => {
                let positions =
                    iproduct!(0..shape[axis], 0..shape[axis + 1]).map(|(i, j)| (i * step + j * dilation) as i64);
                let positions = self.constant(&Data::I64(positions.collect()), &shape[axis..axis + 2]);
                self.node("Gather", &[names[0], &positions], vec![("axis", Value::Integer(axis_of(axis)))])
            }
            Op::Concat { ref inputs, axis } => {
                let part =
                    |&input: &TensorId| if has_rows { self.for_each_row(input) } else { self.names[&input].clone() };
                let parts = inputs.iter().map(part).collect_vec();
                self.node(
                    "Concat",
                    &parts.iter().map(String::as_str).collect_vec(),
                    vec![("axis", Value::Integer(axis_of(axis)))],
                )
            }
            Op::Gather { table, indices } if self.has_rows(table) && self.has_rows(indices) => {
                let indices = self.reshape(names[1], true, &[graph.shape(indices), &[1]].concat());
                self.node("GatherND", &[names[0], &indices], vec![("batch_dims", Value::Integer(1))])
            }
            Op::Gather { table, .. } => {
                self.node("Gather", &names, vec![("axis", Value::Integer(self.has_rows(table).into()))])
            }
            Op::Reduce { reduction, axis, .. } => self.reduction(reduction, names[0], axis_of(axis)),
            Op::MatMul(..) => self.node("MatMul", &names, vec![]),
            Op::Forest(..) => return Err(Error::unsupported("a model of trees cannot be exported")),
            Op::Scatter { .. } => return Err(Error::unsupported("a gradient through an index cannot be exported")),
            Op::Input(_) | Op::Position(_) | Op::Attention { .. } | Op::Pool(..) => {
                return Err(Error::internal("an input or a sequence is exported as an operation"));
            }
        })
    }

    fn reduction(&mut self, reduction: Reduction, input: &str, axis: i64) -> String {
        let operator = match reduction {
            Reduction::Sum => "ReduceSum",
            Reduction::Product => "ReduceProd",
            Reduction::Min => "ReduceMin",
            Reduction::Max => "ReduceMax",
            Reduction::ArgMin | Reduction::ArgMax => {
                let attributes = vec![("axis", Value::Integer(axis)), ("keepdims", Value::Integer(0))];
                return self.node(
                    if reduction == Reduction::ArgMin { "ArgMin" } else { "ArgMax" },
                    &[input],
                    attributes,
                );
            }
        };
        let axes = self.integers([axis]);
        self.node(operator, &[input, &axes], vec![("keepdims", Value::Integer(0))])
    }
}
