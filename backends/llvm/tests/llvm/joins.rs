//! Every kind of join, built on either side and with every kind of index, against nested loops.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int64Type};
use fastrand::Rng;
use itertools::{Itertools, iproduct};
use tenrel_llvm::Engine;
use tenrel_plan::*;

use crate::support::{Partitions, batch, options};

type Row = Vec<Option<i64>>;

#[derive(Clone, Copy, Debug)]
enum Condition {
    None,
    Equal,
    NotDistinct,
    EqualOrNull,
    BothEqual,
    EqualAndLess,
    Less,
    LeftBetween,
    RightBetween,
}

impl Condition {
    fn holds(self, left: &Row, right: &Row) -> bool {
        let test = |column: usize, op: fn(&i64, &i64) -> bool| left[column].zip(right[column]).map(|(a, b)| op(&a, &b));
        let (equal, less) = (test(0, i64::eq), test(1, i64::lt) == Some(true));
        let between = |point: &Row, ends: &Row| {
            point[0].zip(ends[0].zip(ends[1])).is_some_and(|(x, (low, high))| (low..=high).contains(&x))
        };
        match self {
            Self::None => true,
            Self::Equal => equal == Some(true),
            Self::NotDistinct => left[0] == right[0],
            Self::EqualOrNull => equal != Some(false),
            Self::BothEqual => equal == Some(true) && test(1, i64::eq) == Some(true),
            Self::EqualAndLess => equal == Some(true) && less,
            Self::Less => less,
            Self::LeftBetween => between(left, right),
            Self::RightBetween => between(right, left),
        }
    }

    fn build(self, plan: &mut Plan, left: &[ColumnId], right: &[ColumnId]) -> Result<ExprId> {
        let mut compare = |a, op, b| {
            let test = Expr::Compare(op, plan.read(a), plan.read(b));
            plan.condition(test)
        };
        let mut test = |column: usize, op| compare(left[column], op, right[column]);
        let terms = match self {
            Self::None => vec![],
            Self::Equal => vec![test(0, Comparison::Equal)?],
            Self::NotDistinct => vec![test(0, Comparison::NotDistinct)?],
            Self::BothEqual => vec![test(0, Comparison::Equal)?, test(1, Comparison::Equal)?],
            Self::EqualAndLess => vec![test(0, Comparison::Equal)?, test(1, Comparison::Less)?],
            Self::Less => vec![test(1, Comparison::Less)?],
            Self::LeftBetween | Self::RightBetween => {
                let (point, ends) = if matches!(self, Self::LeftBetween) { (left[0], right) } else { (right[0], left) };
                vec![
                    compare(point, Comparison::GreaterOrEqual, ends[0])?,
                    compare(point, Comparison::LessOrEqual, ends[1])?,
                ]
            }
            Self::EqualOrNull => {
                let (equal, no) = (test(0, Comparison::Equal)?, plan.literal(Literal::Bool(false), DataType::Boolean)?);
                let is_false = plan.condition(Expr::Compare(Comparison::NotDistinct, equal, no))?;
                vec![plan.condition(Expr::Not(is_false))?]
            }
        };
        plan.conjunction(&terms)
    }
}

fn nested_loops(kind: JoinKind, condition: Condition, left: &[Row], right: &[Row]) -> Vec<Row> {
    let mut rows = vec![];
    for row in left {
        let matches = right.iter().filter(|other| condition.holds(row, other)).collect_vec();
        match kind {
            JoinKind::Semi | JoinKind::Anti => {
                rows.extend((matches.is_empty() == (kind == JoinKind::Anti)).then(|| row.clone()))
            }
            JoinKind::Mark(_) => rows.push([&row[..], &[Some((!matches.is_empty()).into())]].concat()),
            JoinKind::Left | JoinKind::Full if matches.is_empty() => rows.push([&row[..], &[None; 2]].concat()),
            _ => rows.extend(matches.into_iter().map(|other| [&row[..], other].concat())),
        }
    }
    let unmatched =
        right.iter().filter(|other| kind == JoinKind::Full && !left.iter().any(|row| condition.holds(row, other)));
    rows.extend(unmatched.map(|other| [&[None; 2], &other[..]].concat()));
    rows.sort();
    rows
}

fn scan(plan: &mut Plan, rows: &[Row], declares_ranges: bool) -> (RelId, Vec<ColumnId>, Arc<dyn Source>) {
    let values = |column: usize| rows.iter().map(move |row| row[column]);
    let describe = |column| SourceColumn {
        range: values(column)
            .flatten()
            .map(|value| Range::point(value.into()))
            .reduce(Range::union)
            .filter(|_| declares_ranges),
        ..SourceColumn::plain("c", DataType::Int64, values(column).contains(&None))
    };
    let info = SourceInfo {
        name: "t".into(),
        columns: vec![describe(0), describe(1)],
        estimated_rows: Some(rows.len()),
        sample: None,
    };
    let (rel, columns) = plan.scan(info);
    (
        rel,
        columns,
        Arc::new(Partitions(vec![vec![batch(
            [0, 1].map(|column| Arc::new(values(column).collect::<Int64Array>()) as ArrayRef),
        )]])),
    )
}

fn sorted_rows(batches: Vec<RecordBatch>) -> Vec<Row> {
    let rows = batches.iter().flat_map(|batch| {
        let columns = batch
            .columns()
            .iter()
            .map(|column| cast(column, &DataType::Int64).unwrap().as_primitive::<Int64Type>().iter().collect_vec());
        let columns = columns.collect_vec();
        (0..batch.num_rows()).map(move |row| columns.iter().map(|column| column[row]).collect())
    });
    rows.sorted().collect()
}

const KINDS: [fn(ColumnId) -> JoinKind; 6] = [
    |_| JoinKind::Inner,
    |_| JoinKind::Left,
    |_| JoinKind::Full,
    |_| JoinKind::Semi,
    |_| JoinKind::Anti,
    JoinKind::Mark,
];

fn join(
    kind: fn(ColumnId) -> JoinKind,
    condition: Condition,
    build: Side,
    tables: [&[Row]; 2],
    ranges: bool,
    control: Control,
) -> Result<(JoinKind, Vec<Row>)> {
    let mut plan = Plan::default();
    let [(left, left_columns, left_source), (right, right_columns, right_source)] =
        tables.map(|rows| scan(&mut plan, rows, ranges));
    let (kind, condition) =
        (kind(plan.column("mark", DataType::Boolean)), condition.build(&mut plan, &left_columns, &right_columns)?);
    let root = plan.rel(Rel::Join { kind, left, right, condition, build })?;
    plan.set_result(root, plan.columns_of(root));
    let query = Engine::new().prepare(plan, &options(256, &["order_joins"]))?;
    Ok((kind, sorted_rows(query.run(vec![left_source, right_source], control.into()).collect::<Result<_>>()?)))
}

#[test]
fn small_tables() -> Result<()> {
    use Condition::*;
    let mut rng = Rng::with_seed(1);
    let conditions = [None, Equal, NotDistinct, EqualOrNull, BothEqual, EqualAndLess, Less, LeftBetween, RightBetween];
    for (kind, condition, build, ranges) in iproduct!(KINDS, conditions, [Side::Left, Side::Right], [true, false]) {
        let [left, right] = [0, 1].map(|_| {
            let (null_share, least, count) =
                ([0.0, 0.2][rng.usize(..2)], rng.i64(-40..0), [0, 1, 9, 40, 70][rng.usize(..5)]);
            (0..count)
                .map(|_| {
                    [least..least + 60, 0..4].map(|range| (rng.f64() >= null_share).then(|| rng.i64(range))).to_vec()
                })
                .collect_vec()
        });
        let (kind, rows) = join(kind, condition, build, [&left, &right], ranges, Control::default())?;
        assert_eq!(
            rows,
            nested_loops(kind, condition, &left, &right),
            "{kind:?} {condition:?} {build:?} of {left:?} and {right:?}"
        );
    }
    Ok(())
}

/// Two rows for each even key, beside one for each multiple of three.
fn large_tables() -> [Vec<Row>; 2] {
    [
        (0..80_000).map(|n| vec![Some(n / 2 * 2), Some(n)]).collect(),
        (0..40_000).map(|n| vec![Some(n * 3), Some(n)]).collect(),
    ]
}

#[test]
fn tables_that_are_linked_in_parallel() -> Result<()> {
    let [left, right] = large_tables();
    let expected = left.iter().map(|row| match row[0].filter(|key| key % 3 == 0) {
        Some(key) => [&row[..], &[Some(key), Some(key / 3)]].concat(),
        None => [&row[..], &[None; 2]].concat(),
    });
    let expected = expected.sorted().collect_vec();
    for (build, ranges) in iproduct!([Side::Left, Side::Right], [true, false]) {
        assert!(join(KINDS[1], Condition::Equal, build, [&left, &right], ranges, Control::default())?.1 == expected);
    }
    Ok(())
}

#[test]
fn a_table_past_the_memory_limit_is_an_error() {
    let [left, right] = large_tables();
    let error =
        join(KINDS[0], Condition::Equal, Side::Left, [&left, &right], false, Control::with_memory_limit(1_000_000))
            .unwrap_err();
    assert_eq!(
        (error.kind, error.message.as_str()),
        (ErrorKind::Limit, "a join needs more than the memory limit of 1 MB")
    );
}
