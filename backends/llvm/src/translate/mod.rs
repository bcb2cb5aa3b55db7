//! `loops` as LLVM IR: functions and control flow. Variables are stack slots, which the first pass promotes.

mod compress;
mod device;
mod operations;
mod shuffles;

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::AtomicUsize;

use inkwell::attributes::{Attribute, AttributeLoc};
use inkwell::basic_block::BasicBlock;
use inkwell::builder::{Builder, BuilderError};
use inkwell::context::Context;
use inkwell::types::{BasicType, BasicTypeEnum, VectorType};
use inkwell::values::{BasicValue, BasicValueEnum, FunctionValue, InstructionValue, PointerValue};
use inkwell::{AddressSpace, IntPredicate};
use itertools::Itertools;
use tenrel_loops::{Block, Function, FunctionId, LoopId, Module, Op, Scalar, Statement, Type, Value, Var};
use tenrel_plan::Error;

use crate::Machine;

type Built<T> = Result<T, BuilderError>;

pub(crate) struct Translation<'ctx> {
    pub module: inkwell::module::Module<'ctx>,
    /// The address of each function that the module declares and does not define.
    pub kernels: BTreeMap<&'static str, usize>,
}

/// Some functions of a module, to be compiled apart from the rest.
pub(crate) struct Share<'a> {
    pub functions: Vec<FunctionId>,
    /// Where the address of each function will be, once all are compiled.
    pub addresses: &'a [AtomicUsize],
}

impl Share<'_> {
    pub fn whole(module: &Module) -> Self {
        Self { functions: module.functions.keys().collect(), addresses: &[] }
    }
}

pub(crate) fn translate<'ctx>(
    context: &'ctx Context,
    source: &Module,
    share: &Share,
    machine: &Machine,
) -> tenrel_plan::Result<Translation<'ctx>> {
    let mut translation = Translation { module: context.create_module("pipeline"), kernels: BTreeMap::new() };
    for function in share.functions.iter().sorted().map(|&id| &source.functions[id]) {
        let parameters =
            function.parameters.iter().map(|&p| llvm_type(context, function.type_of(p)).into()).collect_vec();
        let signature = match machine.is_gpu() {
            true => context.void_type().fn_type(&parameters, false),
            false => context.i64_type().fn_type(&parameters, false),
        };
        let target = translation.module.add_function(&function.name, signature, None);
        let width = machine.vectors.bits.to_string();
        let attributes = [
            ("target-cpu", &machine.cpu),
            ("target-features", &machine.features),
            ("prefer-vector-width", &width),
            ("min-legal-vector-width", &width),
        ];
        for (key, value) in attributes {
            target.add_attribute(AttributeLoc::Function, context.create_string_attribute(key, value));
        }
        let flags: &[&str] = match function.cold {
            true => &["nounwind", "noinline", "optnone"],
            false if machine.is_gpu() => &["nounwind", "convergent"],
            false => &["nounwind"],
        };
        for flag in flags {
            target.add_attribute(
                AttributeLoc::Function,
                context.create_enum_attribute(Attribute::get_named_enum_kind_id(flag), 0),
            );
        }
        let (values, vars, loops, shuffles) = Default::default();
        let (builder, entry) = (context.create_builder(), context.create_builder());
        let out = &mut translation;
        let translator = Translator {
            context,
            machine,
            source,
            share,
            function,
            target,
            out,
            builder,
            entry,
            values,
            vars,
            loops,
            shuffles,
        };
        translator.run().map_err(Error::internal)?;
    }
    Ok(translation)
}

fn llvm_type(context: &Context, ty: Type) -> BasicTypeEnum<'_> {
    let lanes = ty.lanes as u32;
    let int = match ty.scalar {
        Scalar::Ptr => return context.ptr_type(AddressSpace::default()).into(),
        Scalar::F32 | Scalar::F64 => {
            let float = if ty.scalar == Scalar::F32 { context.f32_type() } else { context.f64_type() };
            return if lanes > 1 { float.vec_type(lanes).into() } else { float.into() };
        }
        Scalar::Bool => context.bool_type(),
        Scalar::I8 => context.i8_type(),
        Scalar::I16 => context.i16_type(),
        Scalar::I32 => context.i32_type(),
        Scalar::I64 => context.i64_type(),
        Scalar::I128 => context.i128_type(),
    };
    if lanes > 1 { int.vec_type(lanes).into() } else { int.into() }
}

struct Translator<'a, 'ctx> {
    context: &'ctx Context,
    machine: &'a Machine,
    source: &'a Module,
    share: &'a Share<'a>,
    function: &'a Function,
    target: FunctionValue<'ctx>,
    out: &'a mut Translation<'ctx>,
    builder: Builder<'ctx>,
    /// Adds to the block of stack slots.
    entry: Builder<'ctx>,
    values: HashMap<Value, BasicValueEnum<'ctx>>,
    vars: HashMap<Var, PointerValue<'ctx>>,
    /// Where `continue` and `break` go.
    loops: HashMap<LoopId, [BasicBlock<'ctx>; 2]>,
    /// The permutation that compresses by a mask, in the block that loaded it.
    shuffles: HashMap<(Value, BasicBlock<'ctx>), BasicValueEnum<'ctx>>,
}

impl<'ctx> Translator<'_, 'ctx> {
    fn run(mut self) -> Built<()> {
        let (slots, body) = (self.new_block("slots"), self.new_block("body"));
        if self.machine.is_gpu() {
            self.declare_kernel();
        }
        self.entry.position_at_end(slots);
        self.builder.position_at_end(body);
        self.values.extend(self.function.parameters.iter().copied().zip(self.target.get_params()));
        for (var, &ty) in &self.function.vars {
            self.vars.insert(var, self.entry.build_alloca(self.ty(ty), "")?);
        }
        self.block(&self.function.body)?;
        self.builder.build_unreachable()?;
        self.entry.build_unconditional_branch(body)?;
        Ok(())
    }

    fn ty(&self, ty: impl Into<Type>) -> BasicTypeEnum<'ctx> {
        llvm_type(self.context, ty.into())
    }

    fn new_block(&self, name: &str) -> BasicBlock<'ctx> {
        self.context.append_basic_block(self.target, name)
    }

    fn constant(&self, ty: impl Into<Type>, bits: i128) -> BasicValueEnum<'ctx> {
        let ty: Type = ty.into();
        let scalar: BasicValueEnum = match self.ty(ty.scalar) {
            BasicTypeEnum::FloatType(float) => float.const_float(f64::from_bits(bits as u64)).into(),
            int => int.into_int_type().const_int_arbitrary_precision(&[bits as u64, (bits >> 64) as u64]).into(),
        };
        if ty.lanes > 1 { VectorType::const_vector(&vec![scalar; ty.lanes]).into() } else { scalar }
    }

    fn value(&self, value: Value) -> BasicValueEnum<'ctx> {
        match self.function.values[value] {
            (Op::Constant(bits), ty) => self.constant(ty, bits),
            _ => self.values[&value],
        }
    }

    fn block(&mut self, block: &Block) -> Built<()> {
        block.iter().try_for_each(|statement| self.statement(statement))
    }

    /// Ends the current block with a jump to `to`, and goes on in `next`.
    fn jump(&self, to: BasicBlock<'ctx>, next: BasicBlock<'ctx>) -> Built<()> {
        let current = self.builder.build_unconditional_branch(to)?.get_parent();
        // Blocks are kept in the order of the source, which is the layout that the quick tier gets.
        current.into_iter().for_each(|current| _ = next.move_after(current));
        self.builder.position_at_end(next);
        Ok(())
    }

    /// A GPU keeps the alignment of the type, since without one it would move single bytes.
    fn unalign(&self, access: InstructionValue<'ctx>) {
        if !self.machine.is_gpu() {
            access.set_alignment(1).expect("an access has an alignment");
        }
    }

    fn store(&self, address: PointerValue<'ctx>, value: impl BasicValue<'ctx>) -> Built<()> {
        self.builder.build_store(address, value).map(|store| self.unalign(store))
    }

    fn load(&self, ty: impl BasicType<'ctx>, address: PointerValue<'ctx>) -> Built<BasicValueEnum<'ctx>> {
        let loaded = self.builder.build_load(ty, address, "")?;
        self.unalign(loaded.as_instruction_value().expect("a load is an instruction"));
        Ok(loaded)
    }

    fn statement(&mut self, statement: &Statement) -> Built<()> {
        match statement {
            Statement::Let(value) => {
                let result = self.operation(*value)?;
                self.values.insert(*value, result);
            }
            Statement::Set(var, value) => _ = self.builder.build_store(self.vars[var], self.value(*value))?,
            Statement::Store { address, value } => {
                self.store(self.value(*address).into_pointer_value(), self.value(*value))?
            }
            Statement::Prefetch(address) => {
                let [read, second_level, data] = [0, 2, 1].map(|flag| self.constant(Scalar::I32, flag));
                self.call_intrinsic(
                    "llvm.prefetch",
                    &[self.ty(Scalar::Ptr)],
                    &[self.value(*address), read, second_level, data],
                )?;
            }
            Statement::Barrier => _ = self.call_intrinsic("llvm.nvvm.barrier0", &[], &[])?,
            Statement::If { condition, rare, then } => {
                let (taken, after) = (self.new_block("then"), self.new_block("endif"));
                let branch =
                    self.builder.build_conditional_branch(self.value(*condition).into_int_value(), taken, after)?;
                if *rare {
                    let [taken, not_taken] = [1, 1000].map(|weight| self.constant(Scalar::I32, weight).into());
                    let weights = self.context.metadata_node(&[
                        self.context.metadata_string("branch_weights").into(),
                        taken,
                        not_taken,
                    ]);
                    _ = branch.set_metadata(weights, self.context.get_kind_id("prof"));
                }
                self.builder.position_at_end(taken);
                self.block(then)?;
                self.jump(after, after)?;
            }
            Statement::For { id, index, start, end, step, body } => {
                self.counted_loop(*id, *index, [*start, *end], *step, body)?
            }
            Statement::Loop { id, body } => {
                let (top, after) = (self.new_block("repeat"), self.new_block("endrepeat"));
                self.loops.insert(*id, [top, after]);
                self.jump(top, top)?;
                self.block(body)?;
                self.jump(top, after)?;
            }
            Statement::Continue(id) => self.jump(self.loops[id][0], self.new_block("dead"))?,
            Statement::Break(id) => self.jump(self.loops[id][1], self.new_block("dead"))?,
            Statement::Return(value) => {
                let result = self.value(*value);
                self.builder.build_return((!self.machine.is_gpu()).then_some(&result as _))?;
                self.builder.position_at_end(self.new_block("dead"));
            }
        }
        Ok(())
    }

    /// Tests before the first iteration and at the bottom, since no pass will rotate the loop.
    fn counted_loop(&mut self, id: LoopId, index: Value, bounds: [Value; 2], step: usize, body: &Block) -> Built<()> {
        let [top, bottom, after] = ["for", "next", "endfor"].map(|name| self.new_block(name));
        let [start, end] = bounds.map(|bound| self.value(bound).into_int_value());
        let go_on = |builder: &Builder<'ctx>, index| {
            let branch = builder.build_conditional_branch(
                builder.build_int_compare(IntPredicate::SLT, index, end, "")?,
                top,
                after,
            )?;
            Built::Ok(branch.get_parent().expect("the branch is in a block"))
        };
        let before = go_on(&self.builder, start)?;
        self.builder.position_at_end(top);
        let counter = self.builder.build_phi(self.context.i64_type(), "")?;
        self.values.insert(index, counter.as_basic_value());
        self.loops.insert(id, [bottom, after]);
        self.block(body)?;
        self.jump(bottom, bottom)?;
        let step = self.context.i64_type().const_int(step as u64, false);
        let next = self.builder.build_int_nsw_add(counter.as_basic_value().into_int_value(), step, "")?;
        counter.add_incoming(&[(&start, before), (&next, go_on(&self.builder, next)?)]);
        _ = after.move_after(bottom);
        self.builder.position_at_end(after);
        Ok(())
    }
}
