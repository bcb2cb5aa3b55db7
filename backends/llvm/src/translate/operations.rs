//! The operations of `loops` as LLVM instructions.

use inkwell::intrinsics::Intrinsic;
use inkwell::types::{BasicTypeEnum, FunctionType, VectorType};
use inkwell::values::{BasicValueEnum, CallSiteValue, FunctionValue, InstructionOpcode, VectorValue};
use inkwell::{FloatPredicate, IntPredicate};
use itertools::Itertools;
use tenrel_loops::{Binary, Callee, Compare, Convert, Op, Scalar, Type, Unary, Value};

use super::{Built, Translator};

type Llvm<'ctx> = BasicValueEnum<'ctx>;

impl<'ctx> Translator<'_, 'ctx> {
    pub(super) fn operation(&mut self, value: Value) -> Built<Llvm<'ctx>> {
        let (op, ty) = &self.function.values[value];
        let (ty, result) = (*ty, self.ty(*ty));
        let operands = op.operands().into_iter().map(|operand| self.value(operand)).collect_vec();
        let builder = &self.builder;
        Ok(match *op {
            Op::Bound | Op::Constant(_) => self.value(value),
            Op::Iota => VectorType::const_vector(
                &(0..ty.lanes as i128).map(|lane| self.constant(ty.scalar, lane)).collect_vec(),
            )
            .into(),
            Op::StackSlot(bytes) => {
                self.entry.build_alloca(self.context.i128_type().array_type(bytes.div_ceil(16) as u32), "")?.into()
            }
            Op::SharedSlot(bytes) => self.shared_slot(bytes)?,
            Op::Place(grid) => self.place_in(grid)?,
            Op::Get(var) => builder.build_load(result, self.vars[&var], "")?,
            Op::Unary(op, _) => self.unary(op, operands[0])?,
            Op::Binary(op, ..) => {
                builder.build_binop(opcode(op, ty.scalar.is_float()), operands[0], operands[1], "")?
            }
            Op::Overflows(op, ..) => {
                let name = match op {
                    Binary::Add => "llvm.sadd.with.overflow",
                    Binary::Subtract => "llvm.ssub.with.overflow",
                    _ => "llvm.smul.with.overflow",
                };
                let pair = self.intrinsic(name, &[operands[0].get_type()], &operands)?;
                builder.build_extract_value(pair.into_struct_value(), 1, "")?
            }
            Op::Compare(op, a, _) => self.compare(op, self.function.type_of(a), operands[0], operands[1])?,
            Op::MultiplyAdd(_) => self.intrinsic("llvm.fmuladd", &[result], &operands)?,
            Op::Select(_) if ty.lanes > 1 => {
                builder.build_select(operands[0].into_vector_value(), operands[1], operands[2], "")?
            }
            Op::Select(_) => builder.build_select(operands[0].into_int_value(), operands[1], operands[2], "")?,
            Op::Convert(how, a) => {
                builder.build_cast(cast(how, self.function.type_of(a).scalar, ty.scalar), operands[0], result, "")?
            }
            Op::Splat(_) => {
                let empty = result.into_vector_type().get_poison();
                let first =
                    builder.build_insert_element(empty, operands[0], self.context.i32_type().const_zero(), "")?;
                builder
                    .build_shuffle_vector(
                        first,
                        empty,
                        self.constant(Scalar::I32.by(ty.lanes), 0).into_vector_value(),
                        "",
                    )?
                    .into()
            }
            Op::Any(_) => self.intrinsic("llvm.vector.reduce.or", &[operands[0].get_type()], &operands)?,
            Op::Compress { mask, .. } => self.compress(operands[0], ty, mask)?,
            Op::Shuffle(_, ref lanes) => self.shuffle([operands[0], operands[1]], lanes.iter().copied())?,
            Op::Lookup { .. } => self.lookup(operands[0], operands[1])?,
            Op::Offset(..) => self.offset(operands[0], operands[1])?,
            Op::Load(_) => self.load(result, operands[0].into_pointer_value())?,
            Op::Gather(..) => self.gather(operands[0], operands[1].into_vector_value(), ty)?,
            Op::Call(Callee::Local(id), _) if !self.share.functions.contains(&id) => {
                let (pointer, place) = (self.ty(Scalar::Ptr), self.share.addresses[id.as_u32() as usize].as_ptr());
                let place = self
                    .constant(Scalar::I64, place as i128)
                    .into_int_value()
                    .const_to_pointer(pointer.into_pointer_type());
                let (callee, arguments) =
                    (self.load(pointer, place)?, operands.iter().map(|&operand| operand.into()).collect_vec());
                let call = builder.build_indirect_call(
                    self.signature(&operands),
                    callee.into_pointer_value(),
                    &arguments,
                    "",
                )?;
                call.try_as_basic_value().unwrap_basic()
            }
            Op::Call(callee, _) => {
                let callee = self.declare(callee, &operands);
                self.call(callee, &operands)?.try_as_basic_value().unwrap_basic()
            }
        })
    }

    pub(super) fn offset(&self, address: Llvm<'ctx>, bytes: Llvm<'ctx>) -> Built<Llvm<'ctx>> {
        // SAFETY: one index into an array of bytes is well formed, whatever its value.
        Ok(unsafe {
            self.builder.build_gep(
                self.context.i8_type(),
                address.into_pointer_value(),
                &[bytes.into_int_value()],
                "",
            )?
        }
        .into())
    }

    /// Lane by lane, which on most processors is as fast as their gather instruction.
    fn gather(&self, address: Llvm<'ctx>, bytes: VectorValue<'ctx>, ty: Type) -> Built<Llvm<'ctx>> {
        let mut result = self.ty(ty).into_vector_type().get_poison();
        for lane in 0..ty.lanes as u64 {
            let lane = self.context.i32_type().const_int(lane, false);
            let item = self.offset(address, self.builder.build_extract_element(bytes, lane, "")?)?;
            result = self.builder.build_insert_element(
                result,
                self.load(self.ty(ty.scalar), item.into_pointer_value())?,
                lane,
                "",
            )?;
        }
        Ok(result.into())
    }

    fn declare(&mut self, callee: Callee, arguments: &[Llvm<'ctx>]) -> FunctionValue<'ctx> {
        let name = match callee {
            Callee::Local(id) => &self.source.functions[id].name,
            Callee::Host { name, address } => {
                self.out.kernels.insert(name, address);
                name
            }
        };
        self.out
            .module
            .get_function(name)
            .unwrap_or_else(|| self.out.module.add_function(name, self.signature(arguments), None))
    }

    fn signature(&self, arguments: &[Llvm<'ctx>]) -> FunctionType<'ctx> {
        self.context
            .i64_type()
            .fn_type(&arguments.iter().map(|argument| argument.get_type().into()).collect_vec(), false)
    }

    fn call(&self, callee: FunctionValue<'ctx>, arguments: &[Llvm<'ctx>]) -> Built<CallSiteValue<'ctx>> {
        self.builder.build_call(callee, &arguments.iter().map(|&argument| argument.into()).collect_vec(), "")
    }

    /// `overloads` are the types that complete the intrinsic's name.
    pub(super) fn call_intrinsic(
        &self,
        name: &str,
        overloads: &[BasicTypeEnum],
        arguments: &[Llvm<'ctx>],
    ) -> Built<CallSiteValue<'ctx>> {
        let declaration =
            Intrinsic::find(name).and_then(|intrinsic| intrinsic.get_declaration(&self.out.module, overloads));
        self.call(declaration.unwrap_or_else(|| panic!("LLVM has no {name}")), arguments)
    }

    pub(super) fn intrinsic(
        &self,
        name: &str,
        overloads: &[BasicTypeEnum],
        arguments: &[Llvm<'ctx>],
    ) -> Built<Llvm<'ctx>> {
        Ok(self.call_intrinsic(name, overloads, arguments)?.try_as_basic_value().unwrap_basic())
    }

    fn unary(&self, op: Unary, a: Llvm<'ctx>) -> Built<Llvm<'ctx>> {
        let name = match op {
            Unary::Negate if a.is_vector_value() => {
                return Ok(self.builder.build_float_neg(a.into_vector_value(), "")?.into());
            }
            Unary::Negate => return Ok(self.builder.build_float_neg(a.into_float_value(), "")?.into()),
            Unary::Abs => "llvm.fabs",
            Unary::Sqrt => "llvm.sqrt",
            Unary::Floor => "llvm.floor",
            Unary::Ceil => "llvm.ceil",
            Unary::Truncate => "llvm.trunc",
            Unary::RoundHalfEven => "llvm.nearbyint",
            Unary::RoundHalfAway => "llvm.round",
            Unary::CountOnes => "llvm.ctpop",
            Unary::TrailingZeros => {
                let zero_is_undefined = self.context.bool_type().const_all_ones();
                return self.intrinsic("llvm.cttz", &[a.get_type()], &[a, zero_is_undefined.into()]);
            }
        };
        self.intrinsic(name, &[a.get_type()], &[a])
    }

    fn compare(&self, op: Compare, ty: Type, a: Llvm<'ctx>, b: Llvm<'ctx>) -> Built<Llvm<'ctx>> {
        let (int, float) = match op {
            Compare::Equal => (IntPredicate::EQ, FloatPredicate::OEQ),
            Compare::NotEqual => (IntPredicate::NE, FloatPredicate::UNE),
            Compare::Less => (IntPredicate::SLT, FloatPredicate::OLT),
            Compare::LessOrEqual => (IntPredicate::SLE, FloatPredicate::OLE),
            Compare::UnsignedLess => (IntPredicate::ULT, FloatPredicate::OLT),
        };
        let builder = &self.builder;
        Ok(match (ty.scalar.is_float(), ty.lanes > 1) {
            (true, true) => {
                builder.build_float_compare(float, a.into_vector_value(), b.into_vector_value(), "")?.into()
            }
            (true, false) => builder.build_float_compare(float, a.into_float_value(), b.into_float_value(), "")?.into(),
            (false, true) => builder.build_int_compare(int, a.into_vector_value(), b.into_vector_value(), "")?.into(),
            (false, false) => builder.build_int_compare(int, a.into_int_value(), b.into_int_value(), "")?.into(),
        })
    }
}

fn opcode(op: Binary, is_float: bool) -> InstructionOpcode {
    use InstructionOpcode::*;
    let either = |float, int| if is_float { float } else { int };
    match op {
        Binary::Add => either(FAdd, Add),
        Binary::Subtract => either(FSub, Sub),
        Binary::Multiply => either(FMul, Mul),
        Binary::Divide => either(FDiv, SDiv),
        Binary::Remainder => either(FRem, SRem),
        Binary::UnsignedDivide => UDiv,
        Binary::UnsignedRemainder => URem,
        Binary::And => And,
        Binary::Or => Or,
        Binary::Xor => Xor,
        Binary::ShiftLeft => Shl,
        Binary::ShiftRight => AShr,
        Binary::UnsignedShiftRight => LShr,
    }
}

fn cast(how: Convert, from: Scalar, to: Scalar) -> InstructionOpcode {
    use InstructionOpcode::*;
    let widens = to.bits() > from.bits();
    match (how, from.is_float(), to.is_float()) {
        (Convert::Bits, ..) if from == Scalar::Ptr => PtrToInt,
        (Convert::Bits, ..) if to == Scalar::Ptr => IntToPtr,
        (Convert::Bits, ..) => BitCast,
        (Convert::Unsigned, ..) => ZExt,
        (Convert::Signed, true, true) if widens => FPExt,
        (Convert::Signed, true, true) => FPTrunc,
        (Convert::Signed, true, false) => FPToSI,
        (Convert::Signed, false, true) => SIToFP,
        (Convert::Signed, false, false) if widens => SExt,
        (Convert::Signed, false, false) => Trunc,
    }
}
