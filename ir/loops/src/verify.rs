//! Checks that a module is well typed, and that values and loops are used only where they are visible.

use std::collections::HashSet;

use crate::*;

impl Module {
    /// Says what is wrong, and where.
    pub fn verify(&self) -> Result<(), String> {
        for (id, function) in &self.functions {
            let visible = function.parameters.iter().copied().collect();
            let mut verifier = Verifier { module: self, id, function, visible, loops: vec![] };
            verifier.block(&function.body).map_err(|fault| format!("in {}: {fault}", function.name))?;
            if !matches!(function.body.last(), Some(Statement::Return(_))) {
                return Err(format!("{} does not end with a return", function.name));
            }
        }
        Ok(())
    }
}

struct Verifier<'a> {
    module: &'a Module,
    id: FunctionId,
    function: &'a Function,
    visible: HashSet<Value>,
    loops: Vec<LoopId>,
}

impl Verifier<'_> {
    fn use_value(&self, value: Value) -> Result<Type, String> {
        match self.function.values[value] {
            (Op::Constant(_), ty) => Ok(ty),
            (_, ty) if self.visible.contains(&value) => Ok(ty),
            _ => Err(format!("{value} is used outside its block, or before its definition")),
        }
    }

    fn expect(&self, value: Value, expected: impl Into<Type>) -> Result<(), String> {
        let (found, expected) = (self.use_value(value)?, expected.into());
        if found == expected { Ok(()) } else { Err(format!("{value} is {found}, where {expected} is needed")) }
    }

    fn block(&mut self, block: &Block) -> Result<(), String> {
        block.iter().try_for_each(|statement| self.statement(statement))?;
        for statement in block {
            if let Statement::Let(value) = statement {
                self.visible.remove(value);
            }
        }
        Ok(())
    }

    fn loop_body(&mut self, id: LoopId, body: &Block) -> Result<(), String> {
        self.loops.push(id);
        self.block(body)?;
        self.loops.pop();
        Ok(())
    }

    fn statement(&mut self, statement: &Statement) -> Result<(), String> {
        match statement {
            Statement::Let(value) => {
                let (op, ty) = &self.function.values[*value];
                let operands = op.operands().into_iter().map(|operand| self.use_value(operand));
                if !self.fits(op, &operands.collect::<Result<Vec<_>, _>>()?, *ty) {
                    return Err(format!("types do not fit in `{}`", self.function.definition(self.module, *value)));
                }
                if self.visible.insert(*value) { Ok(()) } else { Err(format!("{value} is defined twice")) }
            }
            Statement::Set(var, value) => self.expect(*value, self.function.vars[*var]),
            Statement::Store { address, value } => self.use_value(*value).and(self.expect(*address, Scalar::Ptr)),
            Statement::Prefetch(address) => self.expect(*address, Scalar::Ptr),
            Statement::Barrier => Ok(()),
            Statement::If { condition, then, .. } => {
                self.expect(*condition, Scalar::Bool)?;
                self.block(then)
            }
            Statement::For { id, index, start, end, body, .. } => {
                self.expect(*start, Scalar::I64).and(self.expect(*end, Scalar::I64))?;
                self.visible.insert(*index);
                self.loop_body(*id, body)?;
                self.visible.remove(index);
                Ok(())
            }
            Statement::Loop { id, body } => self.loop_body(*id, body),
            Statement::Break(id) | Statement::Continue(id) if self.loops.contains(id) => Ok(()),
            Statement::Break(id) | Statement::Continue(id) => Err(format!("{id} is left from outside it")),
            Statement::Return(value) => self.expect(*value, Scalar::I64),
        }
    }

    fn fits(&self, op: &Op, operands: &[Type], ty: Type) -> bool {
        use Binary::*;
        let Type { scalar, lanes } = ty;
        let (mask, pointer, word) = (Scalar::Bool.by(lanes), Scalar::Ptr.by(1), Scalar::I64.by(1));
        let is_number = scalar.is_int() || scalar.is_float();
        match (op, operands) {
            (Op::Iota, []) => scalar.is_int() && lanes > 1,
            (Op::StackSlot(_) | Op::SharedSlot(_), []) => ty == pointer,
            (Op::Place(_), []) => ty == word,
            (Op::Get(var), []) => ty == self.function.vars[*var],
            (Op::Unary(Unary::CountOnes | Unary::TrailingZeros, _), &[a]) => a == ty && scalar.is_int(),
            (Op::Unary(..), &[a]) => a == ty && scalar.is_float(),
            (Op::Binary(op, ..), &[a, b]) if a == ty && b == ty => match op {
                Add | Subtract | Multiply | Divide | Remainder => is_number,
                And | Or | Xor => scalar.is_int() || scalar == Scalar::Bool,
                _ => scalar.is_int(),
            },
            (Op::Overflows(Add | Subtract | Multiply, ..), &[a, b]) => ty == mask && a == b && a.scalar.is_int(),
            (Op::Compare(..), &[a, b]) => ty == mask && a == b && a.lanes == lanes && a.scalar != Scalar::Ptr,
            (Op::MultiplyAdd(_), _) => scalar.is_float() && operands == [ty; 3],
            (Op::Select(_), _) => operands == [mask, ty, ty],
            (Op::Convert(Convert::Bits, _), &[a]) => a.bits() == ty.bits(),
            (Op::Convert(Convert::Unsigned, _), &[a]) => a.lanes == lanes && scalar.is_int() && a.scalar < scalar,
            (Op::Convert(Convert::Signed, _), &[a]) => {
                a.lanes == lanes && is_number && (a.scalar.is_int() || a.scalar.is_float())
            }
            (Op::Splat(_), &[a]) => a == scalar.by(1) && scalar != Scalar::Ptr,
            (Op::Any(_), &[a]) => a.scalar == Scalar::Bool && ty == Scalar::Bool.by(1),
            (Op::Compress { .. }, _) => operands == [ty, mask] && scalar.bits() <= 64 && matches!(lanes, 8 | 16),
            (Op::Shuffle(_, picked), &[a, b]) => {
                a == b && a.scalar == scalar && a.lanes.min(lanes) > 1 && picked.iter().all(|&lane| lane < 2 * a.lanes)
            }
            (Op::Lookup { .. }, _) => {
                operands == [Scalar::I8.by(LOOKUP_LANES), Scalar::I8.by(lanes)] && matches!(lanes, 16 | 32 | 64)
            }
            (Op::Offset(..), _) => ty == pointer && operands == [pointer, word],
            (Op::Load(_), _) => operands == [pointer] && scalar != Scalar::Bool,
            (Op::Gather(..), _) => operands == [pointer, Scalar::I64.by(lanes)] && is_number,
            (Op::Call(Callee::Host { .. }, _), _) => ty == word && operands.iter().all(|&a| a == word || a == pointer),
            (Op::Call(Callee::Local(id), _), _) if *id < self.id => {
                let callee = &self.module.functions[*id];
                ty == word && callee.parameters.iter().map(|&p| callee.type_of(p)).eq(operands.iter().copied())
            }
            _ => false,
        }
    }
}
