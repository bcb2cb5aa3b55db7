//! Running a module of `loops` without compiling it, for code that would be done before LLVM is.
//!
//! It works on the same frames and calls the same kernels as native code, so the two can take turns.

mod lanes;

use std::sync::Arc;

use cranelift_entity::SecondaryMap;
use tenrel_kernels::Routine;
use tenrel_loops::{Block, Callee, Convert, Function, FunctionId, LoopId, Module, Op, Scalar, Statement, Value, Var};

use self::lanes::Lane;

pub(crate) struct Interpreter {
    module: Arc<Module>,
    registers: Vec<Registers>,
}

/// Where the lanes of each value and variable of a function are, and what they start as.
struct Registers {
    values: SecondaryMap<Value, usize>,
    vars: SecondaryMap<Var, usize>,
    initial: Vec<Lane>,
}

pub(crate) struct Interpreted(pub Arc<Interpreter>, pub FunctionId);

impl Routine for Interpreted {
    unsafe fn call(&self, frame: *mut u8, rows: usize) -> i64 {
        // SAFETY: the caller's promise.
        unsafe { self.0.call(self.1, &[frame as usize, rows]) }
    }
}

/// The most arguments of a kernel.
const MOST_ARGUMENTS: usize = 6;

fn is_supported(function: &Function) -> bool {
    function.values.values().all(|(op, ty)| match *op {
        Op::SharedSlot(_) | Op::Place(_) | Op::MultiplyAdd(_) | Op::Shuffle(..) | Op::Lookup { .. } => false,
        Op::Convert(Convert::Bits, from) => {
            let from = function.type_of(from);
            from.lanes == ty.lanes
                || from.scalar == Scalar::Bool && ty.lanes == 1
                || ty.scalar == Scalar::Bool && from.lanes == 1
        }
        Op::Call(_, ref arguments) => arguments.len() <= MOST_ARGUMENTS,
        _ => true,
    })
}

impl Registers {
    fn new(function: &Function) -> Self {
        let mut initial = vec![];
        let mut place = |lanes: usize, content: Lane| {
            initial.resize(initial.len() + lanes, content);
            initial.len() - lanes
        };
        let values = function.values.iter().map(|(value, (op, ty))| match *op {
            Op::Constant(bits) => (value, place(ty.lanes, bits)),
            // Its memory follows its address.
            Op::StackSlot(bytes) => (value, place(1 + bytes.div_ceil(size_of::<Lane>()), 0)),
            _ => (value, place(ty.lanes, 0)),
        });
        let values = values.collect();
        Self { values, vars: function.vars.iter().map(|(var, ty)| (var, place(ty.lanes, 0))).collect(), initial }
    }
}

impl Interpreter {
    /// `None` if the module has operations that only models use.
    pub fn new(module: &Arc<Module>) -> Option<Self> {
        let registers =
            module.functions.values().map(|function| is_supported(function).then(|| Registers::new(function)));
        Some(Self { module: module.clone(), registers: registers.collect::<Option<_>>()? })
    }

    /// # Safety
    /// As for calling the function's native code.
    unsafe fn call(&self, id: FunctionId, arguments: &[usize]) -> i64 {
        let (function, places) = (&self.module.functions[id], &self.registers[id.as_u32() as usize]);
        let mut lanes = places.initial.clone();
        function
            .parameters
            .iter()
            .zip(arguments)
            .for_each(|(&own, &word)| lanes[places.values[own]] = word as i64 as Lane);
        match (Call { interpreter: self, function, places, lanes: lanes.as_mut_ptr() }).run(&function.body) {
            Err(Jump::Return(status)) => status,
            _ => unreachable!("a function ends with a return"),
        }
    }
}

enum Jump {
    Break(LoopId),
    Continue(LoopId),
    Return(i64),
}

/// It exists only inside [`Interpreter::call`], whose caller vouches for what the function does with memory.
struct Call<'a> {
    interpreter: &'a Interpreter,
    function: &'a Function,
    places: &'a Registers,
    /// Not a slice, since stack slots are in there, and kernels write to those.
    lanes: *mut Lane,
}

impl Call<'_> {
    fn read(&self, place: usize) -> Lane {
        assert!(place < self.places.initial.len());
        // SAFETY: the lanes are as many as the initial ones.
        unsafe { self.lanes.add(place).read() }
    }

    fn write(&self, place: usize, content: Lane) {
        assert!(place < self.places.initial.len());
        // SAFETY: as for `read`.
        unsafe { self.lanes.add(place).write(content) }
    }

    fn lane(&self, value: Value, lane: usize) -> Lane {
        self.read(self.places.values[value] + lane)
    }

    fn run(&self, block: &Block) -> Result<(), Jump> {
        for statement in block {
            match *statement {
                Statement::Let(value) => self.define(value),
                Statement::Set(var, value) => {
                    (0..self.function.vars[var].lanes)
                        .for_each(|lane| self.write(self.places.vars[var] + lane, self.lane(value, lane)));
                }
                Statement::Store { address, value } => {
                    let (ty, address) = (self.function.type_of(value), self.lane(address, 0) as usize);
                    for lane in 0..ty.lanes {
                        // SAFETY: see `Call`.
                        unsafe { lanes::store(address + lane * ty.scalar.bytes(), ty.scalar, self.lane(value, lane)) };
                    }
                }
                Statement::Prefetch(_) | Statement::Barrier => {}
                Statement::If { condition, ref then, .. } if self.lane(condition, 0) != 0 => self.run(then)?,
                Statement::If { .. } => {}
                Statement::For { id, index, start, end, step, ref body } => {
                    for turn in (self.lane(start, 0) as i64..self.lane(end, 0) as i64).step_by(step) {
                        self.write(self.places.values[index], turn.into());
                        if !self.turn(id, body)? {
                            break;
                        }
                    }
                }
                Statement::Loop { id, ref body } => while self.turn(id, body)? {},
                Statement::Break(id) => return Err(Jump::Break(id)),
                Statement::Continue(id) => return Err(Jump::Continue(id)),
                Statement::Return(status) => return Err(Jump::Return(self.lane(status, 0) as i64)),
            }
        }
        Ok(())
    }

    /// Whether the loop goes on.
    fn turn(&self, id: LoopId, body: &Block) -> Result<bool, Jump> {
        match self.run(body) {
            Err(Jump::Break(own)) if own == id => Ok(false),
            Err(Jump::Continue(own)) if own == id => Ok(true),
            other => other.map(|()| true),
        }
    }

    fn define(&self, value: Value) {
        let ((op, ty), place) = (&self.function.values[value], self.places.values[value]);
        let (scalar, type_of) = (ty.scalar, |operand| self.function.type_of(operand));
        let true_lanes = |mask| (0..type_of(mask).lanes).filter(move |&lane| self.lane(mask, lane) != 0);
        // SAFETY: see `Call`.
        let load = |address: Lane| unsafe { lanes::load(address as usize, scalar) };
        macro_rules! each {
            ($lane:ident => $content:expr) => {
                (0..ty.lanes).for_each(|$lane| self.write(place + $lane, $content))
            };
        }
        match *op {
            Op::Bound | Op::Constant(_) => {}
            Op::Iota => each!(at => at as Lane),
            Op::StackSlot(_) => self.write(place, self.lanes.wrapping_add(place + 1) as usize as Lane),
            Op::Get(var) => each!(at => self.read(self.places.vars[var] + at)),
            Op::Unary(op, a) => each!(at => lanes::unary(op, scalar, self.lane(a, at))),
            Op::Binary(op, a, b) => each!(at => lanes::binary(op, scalar, self.lane(a, at), self.lane(b, at))),
            Op::Overflows(op, a, b) => {
                each!(at => lanes::overflows(op, type_of(a).scalar, self.lane(a, at), self.lane(b, at)).into())
            }
            Op::Compare(op, a, b) => {
                each!(at => lanes::compare(op, type_of(a).scalar, self.lane(a, at), self.lane(b, at)).into())
            }
            Op::Select([condition, a, b]) => {
                each!(at => self.lane(if self.lane(condition, at) != 0 { a } else { b }, at))
            }
            Op::Convert(how, a) if type_of(a).lanes == ty.lanes => {
                each!(at => lanes::convert(how, type_of(a).scalar, scalar, self.lane(a, at)))
            }
            Op::Convert(_, mask) if ty.lanes == 1 => {
                self.write(place, lanes::wrap(scalar, true_lanes(mask).map(|lane| 1 << lane).sum()))
            }
            Op::Convert(_, bits) => each!(at => self.lane(bits, 0) >> at & 1),
            Op::Splat(a) => each!(at => self.lane(a, 0)),
            Op::Any(mask) => self.write(place, true_lanes(mask).next().is_some().into()),
            Op::Compress { value, mask } => {
                true_lanes(mask).enumerate().for_each(|(to, from)| self.write(place + to, self.lane(value, from)))
            }
            Op::Offset(address, bytes) => {
                self.write(place, lanes::wrap(scalar, self.lane(address, 0) + self.lane(bytes, 0)))
            }
            Op::Load(address) => each!(at => load(self.lane(address, 0) + (at * scalar.bytes()) as Lane)),
            Op::Gather(address, bytes) => each!(at => load(self.lane(address, 0) + self.lane(bytes, at))),
            Op::Call(callee, ref arguments) => self.write(place, self.invoke(callee, arguments).into()),
            Op::SharedSlot(_) | Op::Place(_) | Op::MultiplyAdd(_) | Op::Shuffle(..) | Op::Lookup { .. } => {
                unreachable!("a module with these is compiled")
            }
        }
    }

    fn invoke(&self, callee: Callee, arguments: &[Value]) -> i64 {
        let mut words = [0; MOST_ARGUMENTS];
        words.iter_mut().zip(arguments).for_each(|(word, &argument)| *word = self.lane(argument, 0) as usize);
        let [a, b, c, d, e, f] = words;
        macro_rules! host {
            ($address:ident($($word:ident: $ty:ty),*)) => {
                std::mem::transmute::<usize, extern "C" fn($($ty),*) -> i64>($address)($($word),*)
            };
        }
        // SAFETY: see `Call`. A kernel takes as many words as it is given, and returns one.
        unsafe {
            match (callee, arguments.len()) {
                (Callee::Local(id), count) => self.interpreter.call(id, &words[..count]),
                (Callee::Host { address, .. }, 0) => host!(address()),
                (Callee::Host { address, .. }, 1) => host!(address(a: usize)),
                (Callee::Host { address, .. }, 2) => host!(address(a: usize, b: usize)),
                (Callee::Host { address, .. }, 3) => host!(address(a: usize, b: usize, c: usize)),
                (Callee::Host { address, .. }, 4) => host!(address(a: usize, b: usize, c: usize, d: usize)),
                (Callee::Host { address, .. }, 5) => host!(address(a: usize, b: usize, c: usize, d: usize, e: usize)),
                (Callee::Host { address, .. }, _) => {
                    host!(address(a: usize, b: usize, c: usize, d: usize, e: usize, f: usize))
                }
            }
        }
    }
}
