//! The text of a module, as `EXPLAIN (LEVEL loops)` shows it.

use std::fmt::{self, Debug, Display, Formatter};

use itertools::Itertools;

use crate::*;

fn snake_case(name: impl Debug) -> String {
    let mut text = String::new();
    for letter in format!("{name:?}").chars() {
        if letter.is_uppercase() && !text.is_empty() {
            text.push('_');
        }
        text.push(letter.to_ascii_lowercase());
    }
    text
}

impl Function {
    fn operand(&self, value: Value) -> String {
        match self.values[value] {
            (Op::Constant(bits), ty) => match ty.scalar {
                Scalar::Bool => (bits != 0).to_string(),
                Scalar::F32 => format!("{:?}", f64::from_bits(bits as u64) as f32),
                Scalar::F64 => format!("{:?}", f64::from_bits(bits as u64)),
                _ => bits.to_string(),
            },
            _ => value.to_string(),
        }
    }

    pub(crate) fn definition(&self, module: &Module, value: Value) -> String {
        let (op, ty) = &self.values[value];
        let name = match op {
            Op::Bound | Op::Constant(_) => self.operand(value),
            Op::Iota => "iota".into(),
            Op::StackSlot(bytes) => format!("stack_slot {bytes}"),
            Op::SharedSlot(bytes) => format!("shared_slot {bytes}"),
            Op::Place(grid) => snake_case(grid),
            Op::Get(var) => var.to_string(),
            Op::Unary(op, _) => snake_case(op),
            Op::Binary(op, ..) => snake_case(op),
            Op::Overflows(op, ..) => format!("{}_overflows", snake_case(op)),
            Op::Compare(op, ..) => snake_case(op),
            Op::MultiplyAdd(_) => "multiply_add".into(),
            Op::Select(_) => "select".into(),
            Op::Convert(how, _) => format!("convert_{}", snake_case(how)),
            Op::Splat(_) => "splat".into(),
            Op::Any(_) => "any".into(),
            Op::Compress { .. } => "compress".into(),
            Op::Shuffle(_, lanes) => format!("shuffle {lanes:?}"),
            Op::Lookup { .. } => "lookup".into(),
            Op::Offset(..) => "offset".into(),
            Op::Load(_) => "load".into(),
            Op::Gather(..) => "gather".into(),
            Op::Call(Callee::Local(id), _) => format!("call {}", module.functions[*id].name),
            Op::Call(Callee::Host { name, .. }, _) => format!("call host {name}"),
        };
        let operands = op.operands().into_iter().map(|operand| self.operand(operand)).join(", ");
        format!("{value}: {ty} = {name} {operands}").trim_end().into()
    }

    fn write_block(&self, f: &mut Formatter<'_>, module: &Module, block: &Block, depth: usize) -> fmt::Result {
        let indent = "  ".repeat(depth);
        for statement in block {
            let line = match statement {
                Statement::Let(value) => self.definition(module, *value),
                Statement::Set(var, value) => format!("{var} = {}", self.operand(*value)),
                Statement::Store { address, value } => format!("store {address}, {}", self.operand(*value)),
                Statement::Prefetch(address) => format!("prefetch {address}"),
                Statement::Barrier => "barrier".into(),
                Statement::If { condition, rare, .. } => {
                    format!("if {}{condition}", if *rare { "rarely " } else { "" })
                }
                Statement::For { id, index, start, end, step, .. } => {
                    format!("{id}: for {index} in {}..{} step {step}", self.operand(*start), self.operand(*end))
                }
                Statement::Loop { id, .. } => format!("{id}: repeat"),
                Statement::Break(id) => format!("break {id}"),
                Statement::Continue(id) => format!("continue {id}"),
                Statement::Return(value) => format!("return {}", self.operand(*value)),
            };
            writeln!(f, "{indent}{line}")?;
            if let Statement::If { then: body, .. } | Statement::For { body, .. } | Statement::Loop { body, .. } =
                statement
            {
                self.write_block(f, module, body, depth + 1)?;
            }
        }
        Ok(())
    }
}

impl Display for Module {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        for function in self.functions.values() {
            let parameters = function.parameters.iter().map(|&p| format!("{p}: {}", function.type_of(p)));
            writeln!(
                f,
                "{}function {}({})",
                if function.cold { "cold " } else { "" },
                function.name,
                parameters.format(", ")
            )?;
            function.write_block(f, self, &function.body, 1)?;
        }
        Ok(())
    }
}
