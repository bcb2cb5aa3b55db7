//! Packing the chosen lanes of a vector. LLVM's own intrinsic branches on each lane unless there is AVX-512.

use inkwell::module::Linkage;
use inkwell::values::BasicValueEnum;
use inkwell::values::InstructionOpcode::{self, Add, BitCast, LShr, Mul, Or, Shl, Trunc, ZExt};
use tenrel_loops::{Scalar, Type, Value};

use super::{Built, Translator};

type Llvm<'ctx> = BasicValueEnum<'ctx>;

const TABLE: &str = "compress_lanes";

impl<'ctx> Translator<'_, 'ctx> {
    fn cast(&self, opcode: InstructionOpcode, value: Llvm<'ctx>, to: impl Into<Type>) -> Built<Llvm<'ctx>> {
        self.builder.build_cast(opcode, value, self.ty(to), "")
    }

    /// Every type goes as one or two vectors of 32-bit words.
    pub(super) fn compress(&mut self, value: Llvm<'ctx>, ty: Type, mask: Value) -> Built<Llvm<'ctx>> {
        let (words, wide) = (Scalar::I32.by(ty.lanes), Scalar::I64.by(ty.lanes));
        if ty.scalar.bits() <= 32 {
            let [widen, narrow] = if ty.scalar.bits() == 32 { [BitCast; 2] } else { [ZExt, Trunc] };
            let packed = self.compress_words(self.cast(widen, value, words)?, mask)?;
            return self.cast(narrow, packed, ty);
        }
        let (bits, half) = (self.cast(BitCast, value, wide)?, self.constant(wide, 32));
        let mut halves = [bits, self.builder.build_binop(LShr, bits, half, "")?];
        for part in &mut halves {
            let packed = self.compress_words(self.cast(Trunc, *part, words)?, mask)?;
            *part = self.cast(ZExt, packed, wide)?;
        }
        let high = self.builder.build_binop(Shl, halves[1], half, "")?;
        self.cast(BitCast, self.builder.build_binop(Or, halves[0], high, "")?, ty)
    }

    fn compress_words(&mut self, words: Llvm<'ctx>, mask: Value) -> Built<Llvm<'ctx>> {
        match self.function.type_of(mask).lanes {
            16 if self.machine.has("avx512f") => {
                self.intrinsic("llvm.x86.avx512.mask.compress", &[words.get_type()], &[words, words, self.value(mask)])
            }
            8 if self.machine.has("avx2") => {
                let permutation = self.permutation(mask)?;
                self.intrinsic("llvm.x86.avx2.permd", &[], &[words, permutation])
            }
            lanes => self.compress_through_memory(words, mask, lanes),
        }
    }

    /// The positions of the true lanes, from a table of all 256 masks.
    fn permutation(&mut self, mask: Value) -> Built<Llvm<'ctx>> {
        let key = (mask, self.builder.get_insert_block().expect("a block is open"));
        if let Some(&known) = self.shuffles.get(&key) {
            return Ok(known);
        }
        let table = self.out.module.get_global(TABLE).unwrap_or_else(|| {
            let positions = |mask: u8| (0..8).filter(move |lane| mask >> lane & 1 == 1).chain([0; 8]).take(8);
            let bytes = self.context.const_string(&(0..=u8::MAX).flat_map(positions).collect::<Vec<u8>>(), false);
            let table = self.out.module.add_global(bytes.get_type(), None, TABLE);
            table.set_initializer(&bytes);
            table.set_constant(true);
            table.set_linkage(Linkage::Private);
            table
        });
        let number = self.cast(ZExt, self.cast(BitCast, self.value(mask), Scalar::I8)?, Scalar::I64)?;
        let bytes = self.builder.build_binop(Mul, number, self.constant(Scalar::I64, 8), "")?;
        let entry = self.offset(table.as_pointer_value().into(), bytes)?.into_pointer_value();
        let permutation = self.cast(ZExt, self.load(self.ty(Scalar::I8.by(8)), entry)?, Scalar::I32.by(8))?;
        self.shuffles.insert(key, permutation);
        Ok(permutation)
    }

    /// Writes every lane, and moves on only past those that are kept.
    fn compress_through_memory(&self, words: Llvm<'ctx>, mask: Value, lanes: usize) -> Built<Llvm<'ctx>> {
        let slot = self.entry.build_alloca(words.get_type(), "")?;
        let mut filled = self.constant(Scalar::I64, 0);
        for lane in 0..lanes as u64 {
            let lane = self.context.i32_type().const_int(lane, false);
            let [word, kept] =
                [words, self.value(mask)].map(|v| self.builder.build_extract_element(v.into_vector_value(), lane, ""));
            self.store(self.offset(slot.into(), filled)?.into_pointer_value(), word?)?;
            let step = self.builder.build_binop(
                Mul,
                self.cast(ZExt, kept?, Scalar::I64)?,
                self.constant(Scalar::I64, 4),
                "",
            )?;
            filled = self.builder.build_binop(Add, filled, step, "")?;
        }
        self.load(words.get_type(), slot)
    }
}
