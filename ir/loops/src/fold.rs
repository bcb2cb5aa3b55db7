//! Constant folding and identities, applied as operations are built.

use crate::*;

impl Code {
    pub(crate) fn fold(&self, op: &Op, ty: Type) -> Option<Value> {
        match *op {
            Op::Splat(a) => Some(self.constant(self.bits_of(a)?, ty)),
            Op::Compress { value, .. } => self.bits_of(value).map(|_| value),
            Op::Offset(address, bytes) => (self.as_int(bytes)? == 0).then_some(address),
            Op::Select([_, a, b]) if a == b => Some(a),
            Op::Select([condition, a, b]) => Some(if self.as_int(condition)? != 0 { a } else { b }),
            Op::Binary(op, a, b) if !ty.scalar.is_float() => self.fold_binary(op, a, b, ty),
            Op::Compare(op, a, b) => Some(self.int(ty, self.fold_comparison(op, a, b)?.into())),
            Op::Convert(Convert::Signed, a) if ty.scalar.is_int() => Some(self.int(ty, self.as_int(a)?)),
            Op::Convert(Convert::Unsigned, a) => self.as_int(a).filter(|&a| a >= 0).map(|a| self.int(ty, a)),
            _ => None,
        }
    }

    fn fold_binary(&self, op: Binary, a: Value, b: Value, ty: Type) -> Option<Value> {
        use Binary::*;
        let all_ones = if ty.scalar == Scalar::Bool { 1 } else { -1 };
        let exact = match (op, self.as_int(a), self.as_int(b)) {
            (Add, Some(a), Some(b)) => a.wrapping_add(b),
            (Subtract, Some(a), Some(b)) => a.wrapping_sub(b),
            (Multiply, Some(a), Some(b)) => a.wrapping_mul(b),
            (Xor, Some(a), Some(b)) => a ^ b,
            (And, Some(a), Some(b)) => a & b,
            (UnsignedDivide, Some(a @ 0..), Some(b @ 1..)) => a / b,
            (UnsignedRemainder, Some(a @ 0..), Some(b @ 1..)) => a % b,
            (Multiply | And, Some(0), _) | (Multiply | And, _, Some(0)) | (UnsignedRemainder, _, Some(1)) => 0,
            (Or, Some(ones), _) | (Or, _, Some(ones)) if ones == all_ones => ones,
            (Add | Subtract | Or | Xor | ShiftLeft | ShiftRight | UnsignedShiftRight, _, Some(0))
            | (Multiply | Divide | UnsignedDivide, _, Some(1)) => return Some(a),
            (Add | Or | Xor, Some(0), _) | (Multiply, Some(1), _) => return Some(b),
            (And, _, Some(ones)) if ones == all_ones => return Some(a),
            (And, Some(ones), _) if ones == all_ones => return Some(b),
            (And | Or, ..) if a == b => return Some(a),
            _ => return None,
        };
        Some(self.int(ty, exact))
    }

    fn fold_comparison(&self, op: Compare, a: Value, b: Value) -> Option<bool> {
        let order = match (self.as_float(a), self.as_float(b)) {
            (Some(a), Some(b)) => a.partial_cmp(&b),
            _ if op == Compare::UnsignedLess => Some((self.as_int(a)? as u128).cmp(&(self.as_int(b)? as u128))),
            _ => Some(self.as_int(a)?.cmp(&self.as_int(b)?)),
        };
        Some(op.holds(order))
    }
}
