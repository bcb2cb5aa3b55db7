//! The kernels around a step of training. An input that is said to be a number is passed in place of an address.

use itertools::Itertools;
use tenrel_loops::{Scalar, Value};
use tenrel_plan::Result;
use tenrel_plan::tensor::{Constant, Data, Element, Graph, RATES, Recoding, Step, Update};

use super::{Buffer, Launch, Program, THREADS, each_thread, finish, generate};
use crate::emitter::{Context, Emitter};
use crate::tensor::scalar_of;
use crate::tensor::step::next_state;

/// The fields of a run of examples lie in one buffer, each at a multiple of this.
const FIELD_ALIGNMENT: usize = 256;

pub struct StepPrograms {
    /// Gathers a run of examples. Its inputs are the buffer of the fields, the address of each example, and two numbers:
    /// how many there are, and the bits of the `f64` that is their share. The last example fills the other rows.
    pub fetch: Program,
    /// Where each field starts in that buffer, then the shares, and then where it ends.
    pub offsets: Vec<usize>,
    pub sums: Program,
    /// Its inputs are the totals, the sums, and a number that is 0 if the totals start anew. They are of one element.
    pub add: Program,
    /// Likewise, for totals that are `f64`.
    pub add_exactly: Program,
    pub update: Option<Program>,
}

impl StepPrograms {
    pub fn generate(step: &Step) -> Result<Self> {
        let mut offsets = vec![0];
        for bytes in step.fields.iter().map(|field| field.bytes()).chain([step.element.bytes()]) {
            offsets.push((offsets[offsets.len() - 1] + step.rows * bytes).next_multiple_of(FIELD_ALIGNMENT));
        }
        let update = |update| generate_update(update, step.element, step.weight_count());
        Ok(Self {
            fetch: fetch(step, &offsets)?,
            offsets,
            sums: generate(&step.graph, &step.sums)?,
            add: add(step, step.element)?,
            add_exactly: add(step, Element::F64)?,
            update: step.update.as_ref().map(update).transpose()?,
        })
    }
}

/// One kernel with a thread for each of `count` indices. It has `inputs`, and then the address of each constant.
fn single(
    graph: &Graph,
    (name, count): (&str, usize),
    inputs: &[Scalar],
    constants: Vec<Constant>,
    body: impl FnOnce(&Emitter, &[Value], Value),
) -> Result<Program> {
    let cx = Context::of_device(graph);
    let kernel = cx.shared_function(name, |e, _| {
        let scalars = inputs.iter().copied().chain(constants.iter().map(|_| Scalar::Ptr));
        let parameters = scalars.map(|scalar| e.parameter(scalar)).collect_vec();
        each_thread(e, count, |index| body(e, &parameters, index));
    });
    let buffers = (0..inputs.len()).map(Buffer::Input).chain((0..constants.len()).map(Buffer::Constant)).collect();
    finish(cx, vec![Launch { kernel, blocks: count.div_ceil(THREADS), first: 0, buffers }], constants, 0)
}

/// The inputs are the [`RATES`], the gradient, and then each vector of the state, which is changed in place.
pub fn generate_update(update: &Update, element: Element, weights: usize) -> Result<Program> {
    let (scalar, inputs) = (scalar_of(element), vec![Scalar::Ptr; 2 + update.state.len()]);
    single(&update.graph, ("update", weights), &inputs, vec![], |e, addresses, index| {
        let rates = (0..RATES).map(|rate| e.offset(addresses[0], rate * scalar.bytes()));
        let own = addresses[1..].iter().map(|&vector| e.item(vector, index, scalar.bytes())).collect_vec();
        let inputs = rates.chain(own.iter().copied()).map(|address| e.load(scalar, address)).collect_vec();
        own[1..].iter().zip(next_state(e, update, &inputs)).for_each(|(&slot, next)| e.store(slot, next));
    })
}

/// Examples are packed, so a thread moves the largest unit that all fields are aligned to. A table says where each unit
/// of the first example goes, and how far that is from the same unit of the next.
fn fetch(step: &Step, offsets: &[usize]) -> Result<Program> {
    let unit = 1 << step.fields.iter().map(|field| field.bytes().trailing_zeros()).fold(3, u32::min);
    let places = step.fields.iter().zip(offsets).flat_map(|(field, &offset)| {
        (0..field.bytes()).step_by(unit).flat_map(move |at| [(offset + at) as i64, field.bytes() as i64])
    });
    let (table, units) = (Constant::new(Data::I64(places.collect())), step.example_bytes() / unit);
    let inputs = [Scalar::Ptr, Scalar::Ptr, Scalar::I64, Scalar::I64];
    single(&step.graph, ("fetch", step.rows * units), &inputs, vec![table], |e, parameters, index| {
        let [fields, examples, count, share, table] = [0, 1, 2, 3, 4].map(|at| parameters[at]);
        let (row, part) = (e.udiv(index, units), e.urem(index, units));
        let is_real = e.lt(row, count);
        let example = e.load(Scalar::Ptr, e.item(examples, e.select(is_real, row, e.sub(count, 1)), 8));
        let [first, stride] = [0, 8].map(|word| e.load(Scalar::I64, e.offset(e.item(table, part, 16), word)));
        let value = e.load(Scalar::int(unit), e.item(example, part, unit));
        e.store(e.offset(fields, e.add(first, e.mul(row, stride))), value);
        e.if_then(e.eq(part, 0), || {
            let (shares, scalar) = (e.offset(fields, offsets[step.fields.len()]), scalar_of(step.element));
            let share = e.select(is_real, e.bitcast(share, Scalar::F64), 0.0);
            e.store(e.item(shares, row, scalar.bytes()), e.convert(share, scalar));
        });
    })
}

fn add(step: &Step, element: Element) -> Result<Program> {
    let (from, to, inputs) = (scalar_of(step.element), scalar_of(element), [Scalar::Ptr, Scalar::Ptr, Scalar::I64]);
    single(&step.graph, ("add", step.sum_count()), &inputs, vec![], |e, parameters, index| {
        let total = e.item(parameters[0], index, to.bytes());
        let sum = e.convert(e.load(from, e.item(parameters[1], index, from.bytes())), to);
        e.store(total, e.replace_if(e.ne(parameters[2], 0), sum, || e.add(e.load(to, total), sum)));
    })
}

/// The inputs are a page of up to `most` examples, and their number. A code need not be aligned.
pub fn generate_recode(recoding: &Recoding, example_bytes: usize, most: usize) -> Result<Program> {
    let (scalar, table) = (scalar_of(recoding.element), Constant::new(Data::F64(recoding.table.clone())));
    let (bytes, word) = (scalar.bytes(), Scalar::int(scalar.bytes()));
    single(&Graph::default(), ("recode", most), &[Scalar::Ptr, Scalar::I64], vec![table], |e, parameters, row| {
        e.if_then(e.lt(row, parameters[1]), || {
            let place = |byte: usize| e.offset(e.item(parameters[0], row, example_bytes), recoding.offset + byte);
            let read = |byte: usize| e.shl(e.and(e.convert(e.load(Scalar::I8, place(byte)), word), 0xff), 8 * byte);
            let code = e.bitcast((1..bytes).map(read).fold(read(0), |bits, byte| e.or(bits, byte)), scalar);
            e.if_then(e.not(e.is_nan(code)), || {
                let new = e.load(Scalar::F64, e.item(parameters[2], e.convert(code, Scalar::I64), 8));
                let bits = e.bitcast(e.convert(new, scalar), word);
                (0..bytes).for_each(|byte| e.store(place(byte), e.convert(e.ushr(bits, 8 * byte), Scalar::I8)));
            });
        });
    })
}
