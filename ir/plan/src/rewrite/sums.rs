//! Takes sums of products below a join: `sum(a * b)` over the pairs of a key is `sum(a) * sum(b)`.
//!
//! Each side is grouped by the columns that the join and the aggregate tell its rows apart by, so that the join has a
//! row for each pair of groups, and not for each pair of rows. Floats are then added in another order, and an infinity
//! may become NaN, so only training asks for this.

use std::collections::BTreeSet;

use arrow::datatypes::DataType;

use super::calls::Substitution;
use crate::*;

/// How many sums in registers take as long as one in a table of groups.
const GROUPED_COST: f64 = 2.0;
/// The most sums that the groups of one side may hold together.
const MOST_CELLS: f64 = 16e6;

/// One input of the join, on its way to being grouped.
struct Half {
    input: RelId,
    columns: BTreeSet<ColumnId>,
    keys: Vec<(ColumnId, ExprId)>,
    sums: Vec<(ColumnId, ExprId)>,
}

pub(super) fn sum_before_join(plan: &mut Plan) -> Result<bool> {
    let (mut pending, mut changed) = (plan.operators()?, false);
    while let Some(rel) = pending.pop() {
        if let Some(halves) = push_down(plan, rel)? {
            pending.extend(halves);
            changed = true;
        }
    }
    Ok(changed)
}

/// Returns the aggregates that are new.
fn push_down(plan: &mut Plan, rel: RelId) -> Result<Option<[RelId; 2]>> {
    let Rel::Aggregate { input: mut join, mut keys, mut aggregates } = plan[rel].clone() else { return Ok(None) };
    let mut definitions = vec![];
    while let Rel::Map { input, columns } = &plan[join] {
        definitions.extend(columns.iter().rev().copied());
        join = *input;
    }
    let Rel::Join { kind: JoinKind::Inner, left, right, condition, .. } = plan[join] else { return Ok(None) };
    let is_sum = |(_, sum): &(ColumnId, Aggregate)| {
        sum.function == AggregateFunction::Sum && !sum.distinct && *plan.type_of(sum.argument) == DataType::Float64
    };
    let operands = plan[rel].exprs().into_iter().chain([condition]).chain(definitions.iter().map(|defined| defined.1));
    if aggregates.is_empty() || !aggregates.iter().all(is_sum) || operands.into_iter().any(|expr| plan.may_fail(expr)) {
        return Ok(None);
    }

    let half =
        |input| Half { input, columns: plan.columns_of(input).into_iter().collect(), keys: vec![], sums: vec![] };
    let (mut halves, mut inlined) = ([left, right].map(half), Substitution::default());
    // From the join upwards, since a definition reads those below it.
    for (column, definition) in definitions.into_iter().rev() {
        let whole = inlined.apply(plan, definition)?;
        inlined.set(plan.read(column), whole);
    }
    for (_, key) in &mut keys {
        let whole = inlined.apply(plan, *key)?;
        let Some(side) = side_of(plan, whole, &halves) else { return Ok(None) };
        *key = column_of(plan, &mut halves[side].keys, whole);
    }
    let mut grouped = Substitution::default();
    for column in plan.columns_read([condition]) {
        let (read, side) = (plan.read(column), usize::from(halves[1].columns.contains(&column)));
        if plan.repr_of(read) == Repr::Foreign {
            return Ok(None);
        }
        grouped.set(read, column_of(plan, &mut halves[side].keys, read));
    }
    for (_, sum) in &mut aggregates {
        let product = inlined.apply(plan, sum.argument)?;
        let Some([a, b]) = factors(plan, product, &halves)? else { return Ok(None) };
        let (a, b) = (column_of(plan, &mut halves[0].sums, a), column_of(plan, &mut halves[1].sums, b));
        sum.argument = plan.expr(Expr::Arithmetic(Arithmetic::Multiply, a, b), DataType::Float64)?;
    }
    let Some(build) = build_side_if_cheaper(plan, join, &halves, aggregates.len()) else { return Ok(None) };

    let [left, right] = halves.map(|Half { input, keys, sums, .. }| {
        let sum =
            |(column, argument)| (column, Aggregate { function: AggregateFunction::Sum, argument, distinct: false });
        plan.rel(Rel::Aggregate { input, keys, aggregates: sums.into_iter().map(sum).collect() })
    });
    let (left, right, condition) = (left?, right?, grouped.apply(plan, condition)?);
    let input = plan.rel(Rel::Join { kind: JoinKind::Inner, left, right, condition, build })?;
    plan.rels[rel] = Rel::Aggregate { input, keys, aggregates };
    Ok(Some([left, right]))
}

fn side_of(plan: &Plan, expr: ExprId, halves: &[Half; 2]) -> Option<usize> {
    let read = plan.columns_read([expr]);
    halves.iter().position(|half| read.is_subset(&half.columns))
}

/// A factor from each side, whose product is `product`.
fn factors(plan: &mut Plan, product: ExprId, halves: &[Half; 2]) -> Result<Option<[ExprId; 2]>> {
    let one = plan.literal(Literal::float(1.0), DataType::Float64)?;
    let pairs = match plan[product] {
        Expr::Arithmetic(Arithmetic::Multiply, a, b) => vec![[product, one], [one, product], [a, b], [b, a]],
        _ => vec![[product, one], [one, product]],
    };
    let fits = |expr: ExprId, half: &Half| plan.columns_read([expr]).is_subset(&half.columns);
    Ok(pairs.into_iter().find(|&[a, b]| fits(a, &halves[0]) && fits(b, &halves[1])))
}

/// Reads the one of `columns` that is made of `expr`, which is added if need be.
fn column_of(plan: &mut Plan, columns: &mut Vec<(ColumnId, ExprId)>, expr: ExprId) -> ExprId {
    let known = columns.iter().find(|known| known.1 == expr).map(|known| known.0);
    let column = known.unwrap_or_else(|| {
        let new = plan.column_for("partial", expr);
        columns.push((new, expr));
        new
    });
    plan.read(column)
}

fn build_side_if_cheaper(plan: &Plan, join: RelId, halves: &[Half; 2], sums: usize) -> Option<Side> {
    let mut estimator = Estimator::default();
    let pairs = estimator.rows(plan, join);
    let (mut cost, mut pairs_of_groups, mut counts) = (0.0, pairs, vec![]);
    for half in halves {
        let (rows, width) = (estimator.rows(plan, half.input), (half.sums.len() + half.keys.len()) as f64);
        let keys: Vec<_> = half.keys.iter().map(|key| key.1).collect();
        let groups = estimator.combinations(plan, &keys).map_or(rows, |groups| groups.min(rows));
        cost += if groups * width > MOST_CELLS { f64::INFINITY } else { rows * width * GROUPED_COST };
        pairs_of_groups *= groups / rows;
        counts.push(groups);
    }
    let is_cheaper = cost + pairs_of_groups * (sums as f64) < pairs * sums as f64;
    is_cheaper.then_some(if counts[0] < counts[1] { Side::Left } else { Side::Right })
}
