//! What every generator works with: the function being built, its frame, kernels and errors.

use std::cell::RefCell;
use std::mem::offset_of;
use std::ops::Deref;

use tenrel_flow::{Facts, Flow, Pipeline};
use tenrel_kernels::{Header, Kernel, Layout, Pinned};
use tenrel_loops::{Callee, Code, Function, FunctionId, Module, Operand, Scalar, Value};
use tenrel_plan::{ColumnId, Error, ErrorKind};

use crate::Vectors;

const CACHE_LINE: usize = 64;

/// Shared by the functions of one pipeline.
pub(crate) struct Context<'a> {
    pub flow: &'a Flow,
    pub pipeline: &'a Pipeline,
    pub vectors: Vectors,
    pub layout: RefCell<Layout>,
    pub module: RefCell<Module>,
}

impl<'a> Context<'a> {
    /// A place in the frame. It starts as zeros.
    pub fn reserve(&self, bytes: usize) -> usize {
        let end = &mut self.layout.borrow_mut().frame_bytes;
        let place = end.next_multiple_of(if bytes < CACHE_LINE { 16 } else { CACHE_LINE });
        *end = place + bytes;
        place
    }

    pub fn facts(&self, column: ColumnId) -> &'a Facts {
        self.flow.facts.column(column)
    }

    /// Adds `fn name(frame, rows) -> status`.
    pub fn function(&self, name: &str, body: impl FnOnce(&Emitter, Value)) -> FunctionId {
        let function = self.build(name, body);
        self.module.borrow_mut().functions.push(function)
    }

    /// Like [`Self::function`], but finds an equal one if there is one. A number is added to the name.
    pub fn shared_function(&self, name: &str, body: impl FnOnce(&Emitter, Value)) -> FunctionId {
        let new = self.build(name, body);
        let functions = &mut self.module.borrow_mut().functions;
        let is_equal =
            |known: &Function| (&known.body, &known.values, &known.vars) == (&new.body, &new.values, &new.vars);
        let known = functions.iter().find(|(_, known)| is_equal(known)).map(|(id, _)| id);
        known.unwrap_or_else(|| functions.push(Function { name: format!("{name}{}", functions.len()), ..new }))
    }

    fn build(&self, name: &str, body: impl FnOnce(&Emitter, Value)) -> Function {
        let (code, [frame, rows]) = Code::new(name, [Scalar::Ptr, Scalar::I64]);
        let emitter = Emitter { cx: self, code, frame };
        body(&emitter, rows);
        emitter.finish(emitter.index(0))
    }
}

/// A [`Code`] that knows its pipeline.
pub(crate) struct Emitter<'a> {
    pub cx: &'a Context<'a>,
    code: Code,
    pub frame: Value,
}

impl Deref for Emitter<'_> {
    type Target = Code;

    fn deref(&self) -> &Code {
        &self.code
    }
}

impl Emitter<'_> {
    pub fn at(&self, place: usize) -> Value {
        self.offset(self.frame, place)
    }

    /// Loads, once, a word of the frame that stays the same while the function runs.
    pub fn fixed(&self, scalar: Scalar, place: usize) -> Value {
        self.hoist(|| self.load(scalar, self.at(place)))
    }

    /// The address of some memory. It is an argument, so the code does not depend on what is there.
    pub fn pin(&self, memory: Pinned) -> Value {
        let place = self.cx.reserve(size_of::<usize>());
        self.cx.layout.borrow_mut().constants.push((place, memory));
        self.fixed(Scalar::Ptr, place)
    }

    pub fn worker(&self) -> Value {
        self.load(Scalar::Ptr, self.at(offset_of!(Header, worker)))
    }

    pub fn kernel(&self, kernel: Kernel, arguments: &[Value]) -> Value {
        assert_eq!(arguments.len(), kernel.arity, "the arguments of {}", kernel.name);
        self.call(Callee::Host { name: kernel.name, address: (kernel.address)() }, arguments)
    }

    /// Returns `status` unless it is success.
    pub fn check(&self, status: Value) {
        self.if_rarely(self.ne(status, 0), || self.ret(status));
    }

    /// Raises an error if `condition` holds in any lane.
    pub fn fail_if(&self, condition: Value, kind: ErrorKind, message: impl FnOnce() -> String) {
        self.if_rarely(self.any(condition), || {
            let faults = &mut self.cx.layout.borrow_mut().faults;
            faults.push(Error::new(kind, message()));
            self.ret(self.index(faults.len()));
        });
    }

    /// Adds to a number in memory.
    pub fn increase(&self, scalar: Scalar, address: Value, amount: impl Operand) {
        self.store(address, self.add(self.load(scalar, address), amount));
    }
}
