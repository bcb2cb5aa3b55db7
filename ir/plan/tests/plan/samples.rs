//! Small plans whose text is kept at every level of the IR.

use arrow::array::StringViewArray;
use arrow::datatypes::DataType;
use tenrel_plan::tensor::{Binary, Data, Element, Function, Graph, Output, Parameter, TensorId, TensorType};
use tenrel_plan::*;

pub fn all() -> Result<Vec<(&'static str, Plan)>> {
    Ok(vec![("scoring", scoring()?), ("dot", dot()?), ("top", top()?), ("joins", joins()?)])
}

/// `trips(carrier, distance, temp, name)`, with the first two encoded as a stored table has them.
fn trips(plan: &mut Plan) -> (RelId, [ExprId; 4]) {
    let carriers = Encoding::Dictionary { codes: DataType::UInt8, values: StringViewArray::from(vec!["AA", "UA"]) };
    let columns = vec![
        SourceColumn { encoding: carriers, ..SourceColumn::plain("carrier", DataType::Utf8View, false) },
        SourceColumn {
            encoding: Encoding::Narrow(DataType::Int16),
            range: Some(Range { min: 17, max: 4983 }),
            ..SourceColumn::plain("distance", DataType::Int64, false)
        },
        SourceColumn::plain("temp", DataType::Float64, true),
        SourceColumn::plain("name", DataType::Utf8View, true),
    ];
    let (scan, columns) =
        plan.scan(SourceInfo { name: "trips".into(), columns, estimated_rows: Some(1000), sample: None });
    (scan, [0, 1, 2, 3].map(|position| plan.read(columns[position])))
}

fn long_trips(plan: &mut Plan, input: RelId, distance: ExprId) -> Result<RelId> {
    let least = plan.literal(Literal::Int(300), DataType::Int64)?;
    let predicate = plan.condition(Expr::Compare(Comparison::Greater, distance, least))?;
    plan.rel(Rel::Filter { input, predicate })
}

fn function(
    name: &str,
    element: Element,
    body: impl FnOnce(&mut Graph, TensorId) -> Result<TensorId>,
) -> Result<Function> {
    let (mut graph, ty) = (Graph::default(), TensorType::new(element, [2]));
    let input = graph.input(0, ty.clone())?;
    let outputs = vec![Output { name: "y".into(), value: body(&mut graph, input)?, labels: None }];
    let parameters = vec![Parameter::new("x", ty)];
    Ok(Function { name: name.into(), parameters, graph, outputs })
}

/// `relu(x @ w)`, from 2 numbers to 33.
fn layer() -> Result<Function> {
    function("layer", Element::F32, |graph, x| {
        let weights = graph.constant(Data::from_f64(Element::F32, (0..66).map(f64::from)), &[2, 33])?;
        let (product, zero) = (graph.matmul(x, weights)?, graph.scalar(Element::F32, 0.0)?);
        graph.binary(Binary::Max, product, zero)
    })
}

fn first_of_layer(plan: &mut Plan, features: Vec<ExprId>) -> Result<ExprId> {
    let list = plan.apply(&layer()?, vec![Argument::Scalars(features)])?[0];
    plan.expr(Expr::Item(list, 1), DataType::Float32)
}

/// `SELECT carrier, avg(layer(distance, temp)[1]) FROM trips WHERE distance > 300 GROUP BY carrier`
fn scoring() -> Result<Plan> {
    let mut plan = Plan::default();
    let (scan, [carrier, distance, temp, _]) = trips(&mut plan);
    let input = long_trips(&mut plan, scan, distance)?;
    let score = first_of_layer(&mut plan, vec![distance, temp])?;
    let average = Aggregate {
        function: AggregateFunction::Average,
        argument: plan.cast(score, DataType::Float64)?,
        distinct: false,
    };
    let (key, mean) = (plan.column_for("carrier", carrier), plan.column("mean", DataType::Float64));
    let root = plan.rel(Rel::Aggregate { input, keys: vec![(key, carrier)], aggregates: vec![(mean, average)] })?;
    plan.set_result(root, vec![key, mean]);
    Ok(plan)
}

/// `SELECT sum(dot([distance, temp], [0.5, 2.0])) FROM trips WHERE distance > 300`
fn dot() -> Result<Plan> {
    let mut plan = Plan::default();
    let (scan, [_, distance, temp, _]) = trips(&mut plan);
    let input = long_trips(&mut plan, scan, distance)?;
    let dot = function("dot", Element::F64, |graph, x| {
        let weights = graph.constant(Data::F64(vec![0.5, 2.0]), &[2])?;
        graph.matmul(x, weights)
    })?;
    let argument = plan.apply(&dot, vec![Argument::Scalars(vec![distance, temp])])?[0];
    let total = plan.column("total", DataType::Float64);
    let aggregates = vec![(total, Aggregate { function: AggregateFunction::Sum, argument, distinct: false })];
    let root = plan.rel(Rel::Aggregate { input, keys: vec![], aggregates })?;
    plan.set_result(root, vec![total]);
    Ok(plan)
}

/// `SELECT layer(distance, temp)[1], distance * distance AS square FROM trips
///  WHERE name LIKE 'N%' AND distance > 300 ORDER BY square DESC LIMIT 3`
fn top() -> Result<Plan> {
    let mut plan = Plan::default();
    let (scan, [_, distance, temp, name]) = trips(&mut plan);
    let pattern = plan.literal(Literal::String("N%".into()), DataType::Utf8View)?;
    let predicate = plan.condition(Expr::Builtin(Builtin::Like, vec![name, pattern]))?;
    let named = plan.rel(Rel::Filter { input: scan, predicate })?;
    let input = long_trips(&mut plan, named, distance)?;
    let score = first_of_layer(&mut plan, vec![distance, temp])?;
    let square = plan.expr(Expr::Arithmetic(Arithmetic::Multiply, distance, distance), DataType::Int64)?;
    let columns = vec![(plan.column_for("score", score), score), (plan.column_for("square", square), square)];
    let result = vec![columns[0].0, columns[1].0];
    let input = plan.rel(Rel::Map { input, columns })?;
    let input =
        plan.rel(Rel::Sort { input, keys: vec![SortKey { column: result[1], descending: true, nulls_first: true }] })?;
    let root = plan.rel(Rel::Limit { input, skip: 0, fetch: Some(3) })?;
    plan.set_result(root, result);
    Ok(plan)
}

/// A table of `rows` whose columns are whole numbers from 1 to the given bounds.
fn keyed<const N: usize>(plan: &mut Plan, name: &str, rows: usize, columns: [(&str, i128); N]) -> (RelId, [ExprId; N]) {
    let column = |(name, max)| SourceColumn {
        range: Some(Range { min: 1, max }),
        ..SourceColumn::plain(name, DataType::Int64, false)
    };
    let info =
        SourceInfo { name: name.into(), columns: columns.map(column).into(), estimated_rows: Some(rows), sample: None };
    let (scan, columns) = plan.scan(info);
    (scan, std::array::from_fn(|position| plan.read(columns[position])))
}

/// `SELECT count(DISTINCT plane) FROM planes CROSS JOIN airports LEFT JOIN flights ON plane = planes.id
///  WHERE origin = airports.id AND zone = 7`
fn joins() -> Result<Plan> {
    let mut plan = Plan::default();
    let (planes, [plane_id]) = keyed(&mut plan, "planes", 3000, [("id", 3000)]);
    let (airports, [airport_id, zone]) = keyed(&mut plan, "airports", 1500, [("id", 1500), ("zone", 24)]);
    let (flights, [plane, origin]) = keyed(&mut plan, "flights", 300_000, [("plane", 3000), ("origin", 1500)]);
    let seven = plan.literal(Literal::Int(7), DataType::Int64)?;
    let [flown, leaves, in_zone] = [(plane, plane_id), (origin, airport_id), (zone, seven)]
        .map(|(a, b)| plan.condition(Expr::Compare(Comparison::Equal, a, b)));
    let (always, predicate) = (plan.conjunction(&[])?, plan.conjunction(&[leaves?, in_zone?])?);
    let left = plan.rel(Rel::Join {
        kind: JoinKind::Inner,
        left: planes,
        right: airports,
        condition: always,
        build: Side::Right,
    })?;
    let input =
        plan.rel(Rel::Join { kind: JoinKind::Left, left, right: flights, condition: flown?, build: Side::Right })?;
    let input = plan.rel(Rel::Filter { input, predicate })?;
    let count = plan.column("count", DataType::Int64);
    let aggregates = vec![(count, Aggregate { function: AggregateFunction::Count, argument: plane, distinct: true })];
    let root = plan.rel(Rel::Aggregate { input, keys: vec![], aggregates })?;
    plan.set_result(root, vec![count]);
    Ok(plan)
}
