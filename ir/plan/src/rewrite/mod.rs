//! Named rewrites of a plan. `EXPLAIN` lists those that fired, and each can be turned off.

mod joins;
mod late_map;
mod tensor_fusion;

use crate::{Plan, Result};

pub struct Rewrite {
    pub name: &'static str,
    /// Returns whether the plan changed.
    apply: fn(&mut Plan) -> Result<bool>,
}

/// In the order in which they run.
pub const REWRITES: &[Rewrite] = &[
    Rewrite { name: "compose_tensors", apply: tensor_fusion::compose },
    Rewrite { name: "simplify_outer_joins", apply: joins::simplify_outer },
    Rewrite { name: "order_joins", apply: joins::order },
    Rewrite { name: "score_after_limit", apply: late_map::score_after_limit },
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
