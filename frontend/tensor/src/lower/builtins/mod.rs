//! The table of built-in functions. Each family has a file, which lists its members.

mod creation;
mod elementwise;
mod networks;
mod products;
mod reductions;
mod shapes;

use tenrel_plan::Result;
use tenrel_plan::tensor::{Graph, TensorId};

pub(super) use self::creation::EMPTY_RANGE;
use super::arguments::Arguments;
use super::elements::Least;

/// A name, the parameters as [`Arguments::new`] reads them, and how a call is lowered.
type Builtin = (&'static str, &'static str, fn(&mut Arguments) -> Result<TensorId>);

pub(super) fn all() -> impl Iterator<Item = &'static Builtin> {
    [creation::ALL, elementwise::ALL, networks::ALL, products::ALL, reductions::ALL, shapes::ALL].into_iter().flatten()
}

/// A function of `x` alone.
fn map(
    call: &mut Arguments,
    least: Least,
    function: impl FnOnce(&mut Graph, TensorId) -> Result<TensorId>,
) -> Result<TensorId> {
    let x = call.x(least)?;
    function(call.graph(), x)
}
