//! Building values. A scalar that meets a vector is repeated across its lanes.

use crate::*;

/// A value, or a Rust number that takes the type of the other operand.
pub trait Operand {
    fn like(self, code: &Code, scalar: Scalar) -> Value;
}

impl Operand for Value {
    fn like(self, _: &Code, _: Scalar) -> Value {
        self
    }
}

impl Operand for f64 {
    fn like(self, code: &Code, scalar: Scalar) -> Value {
        code.float(scalar, self)
    }
}

macro_rules! integer_operands {
    ($($integer:ty),*) => {$(
        impl Operand for $integer {
            fn like(self, code: &Code, scalar: Scalar) -> Value {
                code.int(scalar, self as i128)
            }
        }
    )*};
}

integer_operands!(i32, u32, i64, u64, i128, usize);

macro_rules! methods {
    ($build:ident: $($name:ident = $op:expr),*) => {$(
        pub fn $name(&self, a: Value, b: impl Operand) -> Value {
            self.$build($op, a, b)
        }
    )*};
}

impl Code {
    /// Wraps `value` into an integer type. For the other types it is only converted.
    pub fn int(&self, ty: impl Into<Type>, value: i128) -> Value {
        let ty: Type = ty.into();
        let spare = 128 - ty.scalar.bits();
        match ty.scalar {
            Scalar::Bool => self.constant(value & 1, ty),
            Scalar::F32 | Scalar::F64 => self.float(ty, value as f64),
            _ => self.constant(value << spare >> spare, ty),
        }
    }

    pub fn float(&self, ty: impl Into<Type>, value: f64) -> Value {
        let ty: Type = ty.into();
        let rounded = if ty.scalar == Scalar::F32 { f64::from(value as f32) } else { value };
        self.constant(rounded.to_bits().into(), ty)
    }

    pub fn bool(&self, value: bool) -> Value {
        self.int(Scalar::Bool, value.into())
    }

    /// An `i64`.
    pub fn index(&self, value: usize) -> Value {
        self.int(Scalar::I64, value as i128)
    }

    pub fn as_int(&self, value: Value) -> Option<i128> {
        self.bits_of(value).filter(|_| !self.scalar_of(value).is_float())
    }

    pub fn as_float(&self, value: Value) -> Option<f64> {
        self.bits_of(value).filter(|_| self.scalar_of(value).is_float()).map(|bits| f64::from_bits(bits as u64))
    }

    /// `first, first + 1, ...` across the lanes.
    pub fn count_from(&self, first: Value, lanes: usize) -> Value {
        if lanes == 1 { first } else { self.add(first, self.define(Op::Iota, self.scalar_of(first).by(lanes))) }
    }

    pub fn splat(&self, value: Value, lanes: usize) -> Value {
        let ty = self.type_of(value);
        if ty.lanes == lanes { value } else { self.define(Op::Splat(value), ty.scalar.by(lanes)) }
    }

    fn widen<const N: usize>(&self, values: [Value; N]) -> [Value; N] {
        let lanes = values.iter().map(|&value| self.type_of(value).lanes).max().unwrap_or(1);
        values.map(|value| self.splat(value, lanes))
    }

    fn pair(&self, a: Value, b: impl Operand) -> [Value; 2] {
        self.widen([a, b.like(self, self.scalar_of(a))])
    }

    pub fn unary(&self, op: Unary, a: Value) -> Value {
        self.define(Op::Unary(op, a), self.type_of(a))
    }

    pub fn binary(&self, op: Binary, a: Value, b: impl Operand) -> Value {
        let [a, b] = self.pair(a, b);
        self.define(Op::Binary(op, a, b), self.type_of(a))
    }

    pub fn overflows(&self, op: Binary, a: Value, b: impl Operand) -> Value {
        let [a, b] = self.pair(a, b);
        self.define(Op::Overflows(op, a, b), Scalar::Bool.by(self.type_of(a).lanes))
    }

    pub fn compare(&self, op: Compare, a: Value, b: impl Operand) -> Value {
        let [a, b] = self.pair(a, b);
        self.define(Op::Compare(op, a, b), Scalar::Bool.by(self.type_of(a).lanes))
    }

    fn compare_reversed(&self, op: Compare, a: Value, b: impl Operand) -> Value {
        self.compare(op, b.like(self, self.scalar_of(a)), a)
    }

    methods!(binary: add = Binary::Add, sub = Binary::Subtract, mul = Binary::Multiply, div = Binary::Divide);
    methods!(binary: udiv = Binary::UnsignedDivide, urem = Binary::UnsignedRemainder);
    methods!(binary: and = Binary::And, or = Binary::Or, xor = Binary::Xor);
    methods!(binary: shl = Binary::ShiftLeft, shr = Binary::ShiftRight, ushr = Binary::UnsignedShiftRight);
    methods!(compare: eq = Compare::Equal, ne = Compare::NotEqual, lt = Compare::Less, le = Compare::LessOrEqual);
    methods!(compare: ult = Compare::UnsignedLess);
    methods!(compare_reversed: gt = Compare::Less, ge = Compare::LessOrEqual);

    pub fn not(&self, a: Value) -> Value {
        self.xor(a, -1)
    }

    /// `a & !b`
    pub fn and_not(&self, a: Value, b: Value) -> Value {
        self.and(a, self.not(b))
    }

    pub fn is_nan(&self, a: Value) -> Value {
        self.ne(a, a)
    }

    pub fn mul_add(&self, a: Value, b: impl Operand, c: impl Operand) -> Value {
        let scalar = self.scalar_of(a);
        let operands = self.widen([a, b.like(self, scalar), c.like(self, scalar)]);
        self.define(Op::MultiplyAdd(operands), self.type_of(operands[0]))
    }

    pub fn select(&self, condition: Value, a: Value, b: impl Operand) -> Value {
        let operands = self.widen([condition, a, b.like(self, self.scalar_of(a))]);
        self.define(Op::Select(operands), self.type_of(operands[1]))
    }

    fn convert_lanes(&self, how: Convert, a: Value, to: Scalar) -> Value {
        let from = self.type_of(a);
        if from.scalar == to { a } else { self.define(Op::Convert(how, a), to.by(from.lanes)) }
    }

    /// The same number in another type, where true is 1.
    pub fn convert(&self, a: Value, to: Scalar) -> Value {
        match (self.scalar_of(a), to) {
            (Scalar::Bool, Scalar::Bool) => a,
            (Scalar::Bool, _) if to.is_float() => self.select(a, self.float(to, 1.0), 0.0),
            (Scalar::Bool, _) => self.convert_lanes(Convert::Unsigned, a, to),
            (_, Scalar::Bool) => self.ne(a, 0),
            _ => self.convert_lanes(Convert::Signed, a, to),
        }
    }

    /// Resizes an integer that is read as unsigned.
    pub fn convert_unsigned(&self, a: Value, to: Scalar) -> Value {
        let how = if to.bits() > self.scalar_of(a).bits() { Convert::Unsigned } else { Convert::Signed };
        self.convert_lanes(how, a, to)
    }

    pub fn bitcast(&self, a: Value, to: impl Into<Type>) -> Value {
        let to = to.into();
        if self.type_of(a) == to { a } else { self.define(Op::Convert(Convert::Bits, a), to) }
    }

    /// Reads each lane as another type of the same width.
    pub fn bitcast_lanes(&self, a: Value, to: Scalar) -> Value {
        self.bitcast(a, to.by(self.type_of(a).lanes))
    }

    pub fn any(&self, mask: Value) -> Value {
        match self.bits_of(mask) {
            Some(bit) => self.bool(bit != 0),
            None if self.type_of(mask).lanes == 1 => mask,
            None => self.define(Op::Any(mask), Scalar::Bool.into()),
        }
    }

    /// The number of true lanes, as an `i64`. A vector has 8 lanes or more.
    pub fn count(&self, mask: Value) -> Value {
        match self.type_of(mask).lanes {
            1 => self.convert(mask, Scalar::I64),
            lanes => {
                let bits = self.bitcast(mask, Scalar::int(lanes / 8));
                self.unary(Unary::CountOnes, self.convert_unsigned(bits, Scalar::I64))
            }
        }
    }

    pub fn compress(&self, value: Value, mask: Value) -> Value {
        let lanes = self.type_of(mask).lanes;
        if self.type_of(value).lanes == 1 {
            return self.splat(value, lanes);
        }
        self.define(Op::Compress { value, mask }, self.type_of(value))
    }

    pub fn shuffle(&self, vectors: [Value; 2], lanes: impl Iterator<Item = usize>) -> Value {
        let lanes: Vec<_> = lanes.collect();
        let ty = self.scalar_of(vectors[0]).by(lanes.len());
        self.define(Op::Shuffle(vectors, lanes), ty)
    }

    /// `count` lanes from `first` on. One lane is a scalar.
    pub fn lanes_of(&self, vector: Value, first: usize, count: usize) -> Value {
        if count > 1 {
            return self.shuffle([vector; 2], first..first + count);
        }
        let ty = self.type_of(vector);
        let slot = self.stack_slot(ty.lanes * ty.scalar.bytes());
        self.store(slot, vector);
        self.load(ty.scalar, self.offset(slot, first * ty.scalar.bytes()))
    }

    pub fn lookup(&self, table: Value, indices: Value) -> Value {
        self.define(Op::Lookup { table, indices }, self.type_of(indices))
    }

    pub fn stack_slot(&self, bytes: usize) -> Value {
        self.hoist(|| self.define(Op::StackSlot(bytes), Scalar::Ptr.into()))
    }

    pub fn shared_slot(&self, bytes: usize) -> Value {
        self.hoist(|| self.define(Op::SharedSlot(bytes), Scalar::Ptr.into()))
    }

    pub fn place_in(&self, grid: Grid) -> Value {
        self.define(Op::Place(grid), Scalar::I64.into())
    }

    pub fn barrier(&self) {
        self.emit(Statement::Barrier);
    }

    pub fn offset(&self, address: Value, bytes: impl Operand) -> Value {
        self.define(Op::Offset(address, bytes.like(self, Scalar::I64)), Scalar::Ptr.into())
    }

    /// The address of item `index`, where items lie `stride` bytes apart.
    pub fn item(&self, address: Value, index: Value, stride: usize) -> Value {
        self.offset(address, self.mul(index, stride))
    }

    /// A boolean is a byte in memory.
    pub fn load(&self, ty: impl Into<Type>, address: Value) -> Value {
        let ty: Type = ty.into();
        match ty.scalar {
            Scalar::Bool => self.ne(self.load(Scalar::I8.by(ty.lanes), address), 0),
            _ => self.define(Op::Load(address), ty),
        }
    }

    /// Loads each lane from `address` plus its own number of `bytes`.
    pub fn gather(&self, scalar: Scalar, address: Value, bytes: Value) -> Value {
        match (self.type_of(bytes).lanes, scalar) {
            (1, _) => self.load(scalar, self.offset(address, bytes)),
            (_, Scalar::Bool) => self.ne(self.gather(Scalar::I8, address, bytes), 0),
            (lanes, _) => self.define(Op::Gather(address, bytes), scalar.by(lanes)),
        }
    }

    pub fn store(&self, address: Value, value: Value) {
        let value = if self.scalar_of(value) == Scalar::Bool { self.convert(value, Scalar::I8) } else { value };
        self.emit(Statement::Store { address, value });
    }

    pub fn prefetch(&self, address: Value) {
        self.emit(Statement::Prefetch(address));
    }

    pub fn call(&self, callee: Callee, arguments: &[Value]) -> Value {
        self.define(Op::Call(callee, arguments.to_vec()), Scalar::I64.into())
    }
}
