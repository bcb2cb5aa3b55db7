//! What only a GPU has: kernels, their place in the grid, shared memory and barriers.

use inkwell::AddressSpace;
use inkwell::module::Linkage;
use inkwell::values::BasicValueEnum;
use tenrel_codegen::device::THREADS;
use tenrel_loops::{Grid, Scalar};

use super::{Built, Translator};

const SHARED: u16 = 3;

impl<'ctx> Translator<'_, 'ctx> {
    /// Knowing the size of its blocks lets the assembler give each thread all the registers that there is room for.
    pub(super) fn declare_kernel(&self) {
        for (key, number) in [("kernel", 1), ("maxntidx", THREADS)] {
            let annotation = self.context.metadata_node(&[
                self.target.as_global_value().as_pointer_value().into(),
                self.context.metadata_string(key).into(),
                self.constant(Scalar::I32, number as i128).into(),
            ]);
            self.out.module.add_global_metadata("nvvm.annotations", &annotation).expect("an annotation is a node");
        }
    }

    pub(super) fn place_in(&self, grid: Grid) -> Built<BasicValueEnum<'ctx>> {
        let register = if grid == Grid::Thread { "tid" } else { "ctaid" };
        let number = self.intrinsic(&format!("llvm.nvvm.read.ptx.sreg.{register}.x"), &[], &[])?;
        Ok(self.builder.build_int_z_extend(number.into_int_value(), self.context.i64_type(), "")?.into())
    }

    pub(super) fn shared_slot(&self, bytes: usize) -> Built<BasicValueEnum<'ctx>> {
        let ty = self.context.i8_type().array_type(bytes as u32);
        let name = format!("{}_shared{}", self.function.name, self.values.len());
        let slot = self.out.module.add_global(ty, Some(AddressSpace::from(SHARED)), &name);
        slot.set_linkage(Linkage::Internal);
        slot.set_initializer(&ty.get_undef());
        slot.set_alignment(8);
        let generic = self.ty(Scalar::Ptr).into_pointer_type();
        Ok(self.builder.build_address_space_cast(slot.as_pointer_value(), generic, "")?.into())
    }
}
