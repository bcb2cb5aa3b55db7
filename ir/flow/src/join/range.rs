//! Joins on inequalities alone. The table is sorted by one operand, and a probe starts at the first row that can
//! match. Under `BETWEEN`, it also stops after the last. The inequalities are still tested, so the order only saves work.

use std::collections::BTreeSet;

use itertools::Itertools;
use tenrel_plan::*;

/// `lesser < greater` or `lesser <= greater`, each computed from one input.
#[derive(Clone, Copy)]
struct Inequality {
    lesser: ExprId,
    greater: ExprId,
    greater_side: Side,
}

pub(super) struct RangeJoin {
    pub build: Side,
    /// The rows that match have lesser values than the probing row.
    pub descending: bool,
    /// The pair that gives the start of a probe, and then any that gives its end. No NULL rule of an equality
    /// holds for them, so nothing is inferred from them.
    pub keys: Vec<JoinKey>,
}

fn inequality(plan: &Plan, conjunct: ExprId, left: &BTreeSet<ColumnId>) -> Option<Inequality> {
    let (lesser, greater) = match plan[conjunct] {
        Expr::Compare(Comparison::Less | Comparison::LessOrEqual, a, b) => (a, b),
        Expr::Compare(Comparison::Greater | Comparison::GreaterOrEqual, a, b) => (b, a),
        _ => return None,
    };
    let greater_side = plan.side_of(greater, left)?;
    let is_number = matches!(plan.repr_of(lesser), Repr::Int(_) | Repr::F32 | Repr::F64);
    (is_number && plan.side_of(lesser, left)? != greater_side).then_some(Inequality { lesser, greater, greater_side })
}

impl Inequality {
    fn key(self) -> JoinKey {
        let (left, right) =
            if self.greater_side == Side::Left { (self.greater, self.lesser) } else { (self.lesser, self.greater) };
        JoinKey { left, right, nulls: KeyNulls::Everything }
    }
}

impl RangeJoin {
    /// `build` is the side to sort, unless a value of the other is bounded on both ends.
    pub fn find(plan: &Plan, conjuncts: &[ExprId], left: &BTreeSet<ColumnId>, build: Side) -> Option<Self> {
        // Operands are computed for every row, so one that can fail must not come after what may be its guard.
        let unguarded = conjuncts.iter().take_while(|&&conjunct| inequality(plan, conjunct, left).is_some()).count();
        let usable = conjuncts
            .iter()
            .enumerate()
            .filter(|&(position, &conjunct)| position < unguarded || !plan.may_fail(conjunct));
        let all = usable.filter_map(|(_, &conjunct)| inequality(plan, conjunct, left)).collect_vec();
        let is_same = |a, b| a == b || plan.plain_column(a).is_some_and(|column| plan.plain_column(b) == Some(column));
        if let Some((low, high)) =
            all.iter().cartesian_product(&all).find(|(low, high)| is_same(low.greater, high.lesser))
        {
            return Some(Self { build: low.greater_side, descending: false, keys: vec![low.key(), high.key()] });
        }
        all.first().map(|only| Self { build, descending: only.greater_side != build, keys: vec![only.key()] })
    }
}
