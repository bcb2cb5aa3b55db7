//! Building a function: its blocks, variables and control flow.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;

use cranelift_entity::EntityRef;

use crate::*;

/// Builds one function. Methods take `&self`, so that calls nest as the expressions that they emit do.
///
/// Constants are folded on the way in. A generator can therefore treat "always valid" or "index 3" as any
/// other value, and what is known when the code is generated costs nothing when it runs.
pub struct Code {
    function: RefCell<Function>,
    /// The open blocks, innermost last.
    blocks: RefCell<Vec<Block>>,
    /// Runs before the body.
    prelude: RefCell<Block>,
    constants: RefCell<HashMap<(i128, Type), Value>>,
    loops: Cell<usize>,
}

impl Code {
    pub fn new<const N: usize>(name: impl Into<String>, parameters: [Scalar; N]) -> (Self, [Value; N]) {
        let mut function = Function { name: name.into(), ..Function::default() };
        let parameters = parameters.map(|scalar| function.values.push((Op::Bound, scalar.into())));
        function.parameters = parameters.to_vec();
        let code = Self {
            function: function.into(),
            blocks: vec![vec![]].into(),
            prelude: RefCell::default(),
            constants: RefCell::default(),
            loops: Cell::new(0),
        };
        (code, parameters)
    }

    /// One more, after those that the function has.
    pub fn parameter(&self, scalar: Scalar) -> Value {
        let function = &mut *self.function.borrow_mut();
        *function.parameters.push_mut(function.values.push((Op::Bound, scalar.into())))
    }

    /// Ends the function with `return result`.
    pub fn finish(&self, result: Value) -> Function {
        self.ret(result);
        let body = self.prelude.take().into_iter().chain(self.blocks.take().into_iter().flatten()).collect();
        Function { body, ..self.function.take() }
    }

    pub fn type_of(&self, value: Value) -> Type {
        self.function.borrow().type_of(value)
    }

    pub fn scalar_of(&self, value: Value) -> Scalar {
        self.type_of(value).scalar
    }

    pub(crate) fn emit(&self, statement: Statement) {
        self.blocks.borrow_mut().last_mut().expect("a block is open").push(statement);
    }

    pub(crate) fn define(&self, op: Op, ty: Type) -> Value {
        if let Some(folded) = self.fold(&op, ty) {
            return folded;
        }
        let value = self.function.borrow_mut().values.push((op, ty));
        self.emit(Statement::Let(value));
        value
    }

    pub(crate) fn constant(&self, bits: i128, ty: Type) -> Value {
        let define = || self.function.borrow_mut().values.push((Op::Constant(bits), ty));
        *self.constants.borrow_mut().entry((bits, ty)).or_insert_with(define)
    }

    pub(crate) fn bits_of(&self, value: Value) -> Option<i128> {
        if let Op::Constant(bits) = self.function.borrow().values[value].0 { Some(bits) } else { None }
    }

    fn block(&self, fill: impl FnOnce()) -> Block {
        self.blocks.borrow_mut().push(vec![]);
        fill();
        self.blocks.borrow_mut().pop().expect("the block is still open")
    }

    /// Emits `fill` at the start of the function, outside every loop. It may use parameters and what is hoisted.
    pub fn hoist<T>(&self, fill: impl FnOnce() -> T) -> T {
        let mut result = None;
        let block = self.block(|| result = Some(fill()));
        self.prelude.borrow_mut().extend(block);
        result.expect("the block was filled")
    }

    pub fn var(&self, initial: Value) -> Var {
        let ty = self.type_of(initial);
        let var = self.function.borrow_mut().vars.push(ty);
        self.set(var, initial);
        var
    }

    pub fn get(&self, var: Var) -> Value {
        let ty = self.function.borrow().vars[var];
        self.define(Op::Get(var), ty)
    }

    pub fn set(&self, var: Var, value: Value) {
        let lanes = self.function.borrow().vars[var].lanes;
        self.emit(Statement::Set(var, self.splat(value, lanes)));
    }

    pub fn update(&self, var: Var, change: impl FnOnce(Value) -> Value) {
        self.set(var, change(self.get(var)));
    }

    pub fn if_then(&self, condition: Value, then: impl FnOnce()) {
        self.branch(condition, false, then);
    }

    pub fn if_rarely(&self, condition: Value, then: impl FnOnce()) {
        self.branch(condition, true, then);
    }

    fn branch(&self, condition: Value, rare: bool, then: impl FnOnce()) {
        match self.bits_of(condition) {
            Some(0) => {}
            Some(_) => then(),
            None => self.emit(Statement::If { condition, rare, then: self.block(then) }),
        }
    }

    /// `if condition { compute() } else { otherwise }`
    pub fn replace_if(&self, condition: Value, otherwise: Value, compute: impl FnOnce() -> Value) -> Value {
        match self.bits_of(condition) {
            Some(0) => otherwise,
            Some(_) => compute(),
            None => {
                let result = self.var(otherwise);
                self.if_then(condition, || self.set(result, compute()));
                self.get(result)
            }
        }
    }

    fn new_loop(&self) -> LoopId {
        LoopId::new(self.loops.replace(self.loops.get() + 1))
    }

    /// `for index in (start..end).step_by(step)`, over `i64`.
    pub fn for_step(&self, start: impl Operand, end: impl Operand, step: usize, body: impl FnOnce(Value, LoopId)) {
        let (start, end) = (start.like(self, Scalar::I64), end.like(self, Scalar::I64));
        let (id, index) = (self.new_loop(), self.function.borrow_mut().values.push((Op::Bound, Scalar::I64.into())));
        self.emit(Statement::For { id, index, start, end, step, body: self.block(|| body(index, id)) });
    }

    /// `for index in 0..count`. A single iteration is no loop, and has a constant index.
    pub fn times(&self, count: usize, body: impl FnOnce(Value)) {
        match count {
            0 => {}
            1 => body(self.index(0)),
            _ => self.for_step(0, count, 1, |index, _| body(index)),
        }
    }

    pub fn repeat(&self, body: impl FnOnce(LoopId)) {
        let id = self.new_loop();
        self.emit(Statement::Loop { id, body: self.block(|| body(id)) });
    }

    pub fn break_loop(&self, id: LoopId) {
        self.emit(Statement::Break(id));
    }

    pub fn continue_loop(&self, id: LoopId) {
        self.emit(Statement::Continue(id));
    }

    pub fn ret(&self, result: Value) {
        self.emit(Statement::Return(result));
    }
}
