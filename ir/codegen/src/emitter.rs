//! What every generator works with: the function being built, its frame, kernels and errors.

use std::cell::RefCell;
use std::mem::offset_of;
use std::ops::Deref;

use tenrel_flow::{Facts, Flow, Pipeline};
use tenrel_kernels::{Header, Kernel, Layout, Pinned};
use tenrel_loops::{Callee, Code, Function, FunctionId, Module, Operand, Scalar, Value};
use tenrel_plan::tensor::Graph;
use tenrel_plan::{ColumnId, Error, ErrorKind, Result};

use crate::Vectors;

pub(crate) const CACHE_LINE: usize = 64;

/// Shared by the functions of one pipeline, or of one step of training.
pub(crate) struct Context<'a> {
    query: Option<(&'a Flow, &'a Pipeline)>,
    pub tensors: &'a Graph,
    pub vectors: Vectors,
    pub vectorize: bool,
    /// Its functions are kernels of a GPU, and their frame is only a status.
    pub is_of_device: bool,
    pub layout: RefCell<Layout>,
    pub module: RefCell<Module>,
    /// The functions that take tiles back from an accelerator.
    pub receivers: RefCell<Vec<FunctionId>>,
    /// The size and the place of each.
    temporaries: RefCell<Vec<(usize, usize)>>,
}

impl<'a> Context<'a> {
    pub fn of_pipeline(flow: &'a Flow, pipeline: &'a Pipeline, vectors: Vectors) -> Self {
        let tensors = Self::of_tensors(&flow.plan.tensors, vectors, flow.options.vectorize, size_of::<Header>());
        Self { query: Some((flow, pipeline)), ..tensors }
    }

    pub fn of_tensors(tensors: &'a Graph, vectors: Vectors, vectorize: bool, header_bytes: usize) -> Self {
        let layout = RefCell::new(Layout { frame_bytes: header_bytes, ..Layout::default() });
        let (module, receivers, temporaries) = Default::default();
        Self { query: None, tensors, vectors, vectorize, is_of_device: false, layout, module, receivers, temporaries }
    }

    pub fn of_device(tensors: &'a Graph) -> Self {
        Self { is_of_device: true, ..Self::of_tensors(tensors, Vectors { bits: 64, registers: 0 }, false, 0) }
    }

    pub fn flow(&self) -> &'a Flow {
        self.query.expect("only a pipeline has relations").0
    }

    pub fn pipeline(&self) -> &'a Pipeline {
        self.query.expect("only a pipeline has relations").1
    }

    pub fn finish(self) -> Result<(Module, Layout)> {
        let module = self.module.into_inner();
        if cfg!(debug_assertions) {
            module.verify().map_err(Error::internal)?;
        }
        Ok((module, self.layout.into_inner()))
    }

    /// A place that is free again when the next is asked for.
    pub fn temporary(&self, bytes: usize) -> usize {
        let known = self.temporaries.borrow().iter().find(|known| known.0 >= bytes).map(|known| known.1);
        known.unwrap_or_else(|| {
            let place = self.reserve(bytes);
            self.temporaries.borrow_mut().push((bytes, place));
            place
        })
    }

    /// The place that will hold the address of some memory.
    pub fn pin(&self, memory: Pinned) -> usize {
        let place = self.reserve(size_of::<usize>());
        self.layout.borrow_mut().constants.push((place, memory));
        place
    }

    /// A place in the frame. It starts as zeros.
    pub fn reserve(&self, bytes: usize) -> usize {
        let end = &mut self.layout.borrow_mut().frame_bytes;
        let place = end.next_multiple_of(if bytes < CACHE_LINE { 16 } else { CACHE_LINE });
        *end = place + bytes;
        place
    }

    pub fn facts(&self, column: ColumnId) -> &'a Facts {
        self.flow().facts.column(column)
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
        self.fixed(Scalar::Ptr, self.cx.pin(memory))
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
            let fault = Error::new(kind, message());
            // Equal faults have one number, so that functions which differ in nothing else are shared.
            let known = faults.iter().position(|known| (known.kind, &known.message) == (kind, &fault.message));
            faults.extend(known.is_none().then_some(fault));
            let status = self.index(known.map_or(faults.len(), |position| position + 1));
            // A thread of a GPU goes on, as a masked lane does, since others may wait for it at a barrier.
            if self.cx.is_of_device { self.store(self.frame, status) } else { self.ret(status) }
        });
    }

    /// The last piece overlaps the one before it, so that all are of one size.
    pub fn copy(&self, from: Value, to: Value, bytes: usize) {
        let size = (self.cx.vectors.bits / 8).min(1 << bytes.ilog2());
        let ty = if size > 8 { Scalar::I64.by(size / 8) } else { Scalar::int(size).into() };
        let piece = |at: Value| self.store(self.offset(to, at), self.load(ty, self.offset(from, at)));
        let (pieces, last) = (bytes.div_ceil(size), self.index(bytes - size));
        self.times(pieces - 1, |number| piece(self.mul(number, size)));
        piece(last);
    }

    /// Adds to a number in memory.
    pub fn increase(&self, scalar: Scalar, address: Value, amount: impl Operand) {
        self.store(address, self.add(self.load(scalar, address), amount));
    }
}
