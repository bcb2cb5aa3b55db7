//! Moving lanes: by fixed positions, and by looking bytes up in a table that a register holds.

use inkwell::IntPredicate;
use inkwell::types::VectorType;
use inkwell::values::BasicValueEnum;
use inkwell::values::InstructionOpcode::And;
use itertools::Itertools;
use tenrel_loops::{LOOKUP_LANES, Scalar};

use super::{Built, Translator};

type Llvm<'ctx> = BasicValueEnum<'ctx>;

impl<'ctx> Translator<'_, 'ctx> {
    pub(super) fn shuffle(&self, [a, b]: [Llvm<'ctx>; 2], lanes: impl Iterator<Item = usize>) -> Built<Llvm<'ctx>> {
        let lanes = VectorType::const_vector(&lanes.map(|lane| self.constant(Scalar::I32, lane as i128)).collect_vec());
        Ok(self.builder.build_shuffle_vector(a.into_vector_value(), b.into_vector_value(), lanes, "")?.into())
    }

    pub(super) fn lookup(&self, table: Llvm<'ctx>, indices: Llvm<'ctx>) -> Built<Llvm<'ctx>> {
        let (bytes, lanes) = (indices.get_type(), indices.get_type().into_vector_type().get_size() as usize);
        let native = |name| {
            let repeated = self.shuffle([table; 2], (0..lanes).map(|lane| lane % LOOKUP_LANES))?;
            self.intrinsic(name, &[], &[repeated, indices])
        };
        let keep = |bits| self.builder.build_binop(And, indices, self.constant(Scalar::I8.by(lanes), bits), "");
        match lanes {
            64 if self.machine.has("avx512f") && self.machine.has("avx512bw") => native("llvm.x86.avx512.pshuf.b.512"),
            32 if self.machine.has("avx2") => native("llvm.x86.avx2.pshuf.b"),
            16 if self.machine.has("ssse3") => native("llvm.x86.ssse3.pshuf.b.128"),
            16 if self.machine.has("neon") => self.intrinsic("llvm.aarch64.neon.tbl1", &[bytes], &[table, keep(0x8f)?]),
            16 => {
                let (positions, zeros) = (keep(0x0f)?.into_vector_value(), bytes.const_zero().into_vector_value());
                let mut found = zeros;
                for lane in (0..lanes as u64).map(|lane| self.context.i32_type().const_int(lane, false)) {
                    let position = self.builder.build_extract_element(positions, lane, "")?.into_int_value();
                    let byte = self.builder.build_extract_element(table.into_vector_value(), position, "")?;
                    found = self.builder.build_insert_element(found, byte, lane, "")?;
                }
                let negative =
                    self.builder.build_int_compare(IntPredicate::SLT, indices.into_vector_value(), zeros, "")?;
                self.builder.build_select(negative, zeros, found, "")
            }
            _ => {
                let half = |first| self.lookup(table, self.shuffle([indices; 2], first..first + lanes / 2)?);
                self.shuffle([half(0)?, half(lanes / 2)?], 0..lanes)
            }
        }
    }
}
