//! Closures as functors, aggregates and the joins of lattices.
//!
//! Equal arguments must give equal results. Several threads may call one at once.

use std::marker::PhantomData;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::DataType;
use itertools::Itertools;

use super::code::{Code, Piece, identity};
use super::terms::reduce;
use super::text::Function;
use super::{Arguments, Condition, Row, Term, Value};
use crate::Result;
use crate::attach::Failure;

/// `each` gives the result of one row of the arguments.
fn function<T: Value>(
    name: &str,
    parameters: Vec<DataType>,
    each: impl Fn(&[ArrayRef], usize) -> Result<Option<T>, Failure> + Send + Sync + 'static,
) -> Code {
    let body = move |arguments: &[ArrayRef]| {
        (0..arguments[0].len()).map(|row| each(arguments, row)).process_results(|results| T::column(results))
    };
    Code::of(Piece::Function(identity(), Arc::new(Function::new(name, parameters, T::TYPE, body))))
}

/// A function from the row `R` to a value. Equal arguments must give equal results.
#[derive(Clone, Debug)]
pub struct Functor<R, T>(Code, PhantomData<fn(R) -> T>);

impl<R: Row, T: Value> Functor<R, T> {
    /// Errors call it `name`. Several threads may call `closure` at once.
    pub fn new(name: &str, closure: impl Fn(R) -> Result<T, Failure> + Send + Sync + 'static) -> Self {
        let parameters = R::types().into_iter().map(|(_, data_type)| data_type).collect();
        Self(function(name, parameters, move |arguments, row| closure(R::read(arguments, row)).map(Some)), PhantomData)
    }

    pub fn of(&self, arguments: impl Arguments<R>) -> Term<T> {
        Term::new(Code::fill("@#(#)", [self.0.clone(), arguments.code()]))
    }
}

/// A function from all the values of a group to one.
#[derive(Clone, Debug)]
pub struct Aggregate<T, U>(Code, PhantomData<fn(T) -> U>);

impl<T: Value, U: Value> Aggregate<T, U> {
    /// `closure` gets the values in no stated order, and perhaps none. Where it gives `None`, the rule does not hold.
    pub fn new(name: &str, closure: impl Fn(Vec<T>) -> Result<Option<U>, Failure> + Send + Sync + 'static) -> Self {
        let each = move |arguments: &[ArrayRef], row| {
            let group = arguments[0].as_list::<i32>().value(row);
            closure((0..group.len()).map(|at| T::at(&group, at)).collect())
        };
        Self(function(name, vec![DataType::new_list(T::TYPE, true)], each), PhantomData)
    }

    /// Of `value` for each combination of rows for which `body` holds.
    pub fn of(&self, value: impl Into<Term<T>>, body: impl Into<Condition>) -> Term<U> {
        reduce::<T, U>(Code::fill("@@#", [self.0.clone()]), value, body)
    }
}

/// How a lattice makes one value of two.
#[derive(Clone, Debug)]
pub struct Join<T>(pub(super) Code, PhantomData<fn(T) -> T>);

impl<T: Value> Join<T> {
    pub fn min() -> Self {
        Self(Code::text("min"), PhantomData)
    }

    pub fn max() -> Self {
        Self(Code::text("max"), PhantomData)
    }

    /// `closure` must be associative, commutative and idempotent.
    pub fn new(name: &str, closure: impl Fn(T, T) -> Result<T, Failure> + Send + Sync + 'static) -> Self {
        let each = move |pair: &[ArrayRef], row| closure(T::at(&pair[0], row), T::at(&pair[1], row)).map(Some);
        Self(Code::fill("@#", [function(name, vec![T::TYPE; 2], each)]), PhantomData)
    }
}
