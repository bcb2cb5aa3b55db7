//! Rewrites of what a model computes: from what the query knows of its features, and wants of its outputs.
//!
//! Each treats all the uses of a call alike, wherever they stand, so that it is still scored once.

mod calls;
mod cell;
mod constants;
mod curve;
mod domain;
mod facts;
mod layer;
mod margin;
mod narrow;
mod one_hot;
mod predicates;
mod prune;
mod replace;
mod scalers;
mod step;
mod trees;
mod values;
mod wanted;

pub(super) use constants::fold_constants;
pub(super) use margin::compare_margin;
pub(super) use narrow::{drop_features, drop_outputs};
pub(super) use one_hot::fold_one_hot;
pub(super) use prune::prune_trees;
pub(super) use scalers::fold_scalers;
