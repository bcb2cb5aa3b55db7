//! Named rewrites of a plan. `EXPLAIN` lists those that fired, and each can be turned off.

mod attempt;
mod calls;
mod joins;
mod maps;
mod models;
mod placement;
mod sums;
mod tensor_fusion;

use crate::{Plan, Result};

pub struct Rewrite {
    pub name: &'static str,
    /// Returns whether the plan changed.
    apply: fn(&mut Plan) -> Result<bool>,
}

/// These go on when the plan is cut into pipelines.
pub const SCORE_ONCE: &str = "score_once";
pub const SCORE_AFTER_FILTERS: &str = "score_after_filters";
pub const SCORE_AFTER_LIMIT: &str = "score_after_limit";

/// It runs only for training.
pub const SUM_BEFORE_JOIN: &str = "sum_before_join";

/// About the numbers that the memo of a model holds.
pub const MEMO_ELEMENTS: f64 = 5e6;

/// In the order in which they run.
pub const REWRITES: &[Rewrite] = &[
    Rewrite { name: "compose_tensors", apply: tensor_fusion::compose },
    Rewrite { name: SCORE_ONCE, apply: placement::score_once },
    Rewrite { name: "simplify_outer_joins", apply: joins::simplify_outer },
    Rewrite { name: "order_joins", apply: joins::order },
    Rewrite { name: SUM_BEFORE_JOIN, apply: sums::sum_before_join },
    Rewrite { name: SCORE_AFTER_FILTERS, apply: placement::score_after_filters },
    Rewrite { name: SCORE_AFTER_LIMIT, apply: placement::score_after_limit },
    // Above the filters, more is known of a call's features. Without the ignored ones, it may go below more joins.
    Rewrite { name: "compare_margin", apply: models::compare_margin },
    Rewrite { name: "drop_outputs", apply: models::drop_outputs },
    Rewrite { name: "prune_trees", apply: models::prune_trees },
    Rewrite { name: "fold_constants", apply: models::fold_constants },
    Rewrite { name: "fold_scalers", apply: models::fold_scalers },
    Rewrite { name: "fold_one_hot", apply: models::fold_one_hot },
    Rewrite { name: "drop_features", apply: models::drop_features },
    Rewrite { name: "score_before_join", apply: placement::score_before_join },
    Rewrite { name: "split_first_layer", apply: placement::split_first_layer },
];

/// Runs the rewrites that are `enabled`, and returns the names of those that changed the plan.
pub fn optimize(plan: &mut Plan, enabled: impl Fn(&str) -> bool) -> Result<Vec<&'static str>> {
    let verify = |plan: &Plan| if cfg!(debug_assertions) { plan.verify() } else { Ok(()) };
    verify(plan)?;
    let mut fired = vec![];
    for rewrite in REWRITES.iter().filter(|rewrite| enabled(rewrite.name)) {
        if (rewrite.apply)(plan)? {
            fired.push(rewrite.name);
            verify(plan)?;
        }
    }
    Ok(fired)
}
