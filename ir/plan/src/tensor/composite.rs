//! Operations that are built from the primitive ones, for every front end.
//!
//! Like the primitives, they broadcast shapes and never convert elements. An axis that is given as a `usize`
//! must exist: [`Graph::axis`](super::Graph::axis) checks one that a user wrote.

mod activations;
mod arithmetic;
mod compact;
mod einsum;
mod layout;
mod statistics;
