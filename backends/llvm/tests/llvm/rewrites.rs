//! The rewrites of models that must be exact to the last bit, and what they cost.

use arrow::array::{ArrayRef, AsArray, Float64Array, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type};
use fastrand::Rng;
use itertools::{Itertools, iproduct};
use tenrel_llvm::Options;
use tenrel_plan::tensor::forest::{Forest, Node, Test, Tree};
use tenrel_plan::tensor::{
    Binary, Data, Element, Evaluator, Function, Graph, MAX_NODES, Op, TensorId, TensorType, Unary,
};
use tenrel_plan::*;
use tenrel_reference::Reference;

use crate::support::{batch, compiled, function, run, scan};

const SPECIAL: [f64; 9] = [0.0, -0.0, 1e-30, 1e30, -1e30, f64::INFINITY, f64::NEG_INFINITY, f64::NAN, 16.635532];

fn without(rewrite: &str) -> Options {
    Options { disabled: vec![rewrite.into()], ..Options::default() }
}

fn column(element: Element, values: impl IntoIterator<Item = f64>) -> ArrayRef {
    let values: Float64Array = values.into_iter().map(Some).chain([None]).collect();
    cast(&values, &element.data_type()).unwrap()
}

/// `x`, and the floats on each side of it.
fn around(element: Element, x: f64) -> impl Iterator<Item = f64> {
    (-4..=4).map(move |step: i32| match element {
        Element::F32 => f32::from_bits((x as f32).to_bits().saturating_add_signed(step)).into(),
        _ => f64::from_bits(x.to_bits().saturating_add_signed(step.into())),
    })
}

/// A plan that calls `function` on the columns of `rows`, and returns what `finish` makes of its output.
fn calling(
    function: &Function,
    rows: &RecordBatch,
    finish: impl FnOnce(&mut Plan, ExprId) -> Result<Vec<ExprId>>,
) -> Result<Plan> {
    let mut plan = Plan::default();
    let (input, features) = scan(&mut plan, rows);
    let output = plan.apply(function, vec![Argument::Scalars(features)])?[0];
    let columns =
        finish(&mut plan, output)?.into_iter().map(|value| (plan.column_for("y", value), value)).collect_vec();
    let result = columns.iter().map(|column| column.0).collect();
    let root = plan.rel(Rel::Map { input, columns })?;
    plan.set_result(root, result);
    Ok(plan)
}

fn fired(mut plan: Plan) -> Vec<&'static str> {
    rewrite::optimize(&mut plan, |_| true).unwrap()
}

type Link = fn(&mut Graph, TensorId) -> Result<TensorId>;

/// Each makes two values from two scores.
const LINKS: [Link; 4] = [
    |graph, x| graph.unary(Unary::Sigmoid, x),
    |graph, x| graph.unary(Unary::Exp, x),
    |graph, x| graph.softmax(x, &[0]),
    |graph, x| {
        let yes = graph.unary(Unary::Sigmoid, x)?;
        graph.number_with(Binary::Subtract, 1.0, yes)
    },
];

/// It fails if `exp` in the code generator and its copy in the rewrite have come apart.
#[test]
fn a_test_on_the_margin_passes_the_same_rows() -> Result<()> {
    use Comparison::*;
    let mut rng = Rng::with_seed(3);
    let (mut rewritten, mut tried) = (0, 0);
    for (element, (number, link)) in iproduct!([Element::F32, Element::F64], LINKS.iter().enumerate()) {
        let (mut graph, ty) = (Graph::default(), TensorType::new(element, [2]));
        let scores = graph.input(0, ty.clone())?;
        let both = link(&mut graph, scores)?;
        let value = graph.pick(both, 0, 0)?;
        let model = function(graph, &[ty], &[value]);

        let seen = [0.01, 1.0, 4.0, 4.0, 40.0, 200.0].map(|size| size * (rng.f64() - 0.5));
        let saturating =
            [17.32868, -87.33655, -88.72284, -103.97208, 36.7368005696771, -709.782712893384, -745.13321910194];
        let near = seen.iter().chain(&SPECIAL).chain(&saturating).flat_map(|&x| around(element, x));
        let margins = seen.into_iter().chain(near).chain((0..80).map(|power| 1.5 * 0.5f64.powi(power))).collect_vec();
        let pairs = margins.iter().map(|&x| (x, 0.0)).chain(iproduct!(SPECIAL, SPECIAL)).collect_vec();
        let rows = batch([column(element, pairs.iter().map(|p| p.0)), column(element, pairs.iter().map(|p| p.1))]);
        let values = compiled(&model, &[Argument::Scalars(rows.columns().to_vec())], &Options::default())?;
        let values = cast(&values[0], &DataType::Float64)?;
        let constants =
            [&values.as_primitive::<Float64Type>().values()[..seen.len()], &[0.0, 0.5, 1.0, -1.0, 0.3]].concat();

        let compare = |constants: &[f64]| {
            calling(&model, &rows, |plan, value| {
                let (value, mut tests) = (plan.cast(value, DataType::Float64)?, vec![]);
                for (&constant, op) in
                    iproduct!(constants, [Less, LessOrEqual, Equal, NotEqual, GreaterOrEqual, Greater])
                {
                    let constant = plan.literal(Literal::float(constant), DataType::Float64)?;
                    let (a, b) = if tests.len() % 5 == 0 { (constant, value) } else { (value, constant) };
                    tests.push(plan.condition(Expr::Compare(op, a, b))?);
                }
                Ok(tests)
            })
        };
        // Where rounding makes a curve cross a value twice, the probability is computed.
        let clean = constants
            .iter()
            .copied()
            .filter(|&c| fired(compare(&[c]).unwrap()).contains(&"compare_margin"))
            .collect_vec();
        (rewritten, tried) = (rewritten + clean.len(), tried + constants.len());
        let [on, off] = [Options::default(), without("compare_margin")]
            .map(|options| run(compare(&clean).unwrap(), vec![vec![rows.clone()]], &options).unwrap());
        for (at, (on, off)) in on.columns().iter().zip(off.columns()).enumerate() {
            let differs = on.as_boolean().iter().zip(off.as_boolean()).position(|(on, off)| on != off);
            assert_eq!(
                differs.map(|row| pairs[row]),
                None,
                "{element}, link {number}, test {} of {}",
                at % 6,
                clean[at / 6]
            );
        }
    }
    assert!(10 * rewritten >= 9 * tried, "only {rewritten} of {tried} constants were rewritten");
    Ok(())
}

/// Whole trees, whose leaves are whole numbers so that their sums do not round.
fn forest(trees: usize, depth: u32, features: usize, mut split: impl FnMut() -> (u32, f64, bool)) -> Result<Forest> {
    let (splits, mut leaves) = ((1 << depth) - 1, 0..);
    let mut node = |node: usize, values: &mut Vec<f64>| {
        if node >= splits {
            values.extend(leaves.next().map(|leaf| f64::from((leaf % 1009) * (leaf % 1009) % 1009)));
            return Ok(Node::Leaf);
        }
        let (feature, threshold, missing_goes_left) = split();
        Ok(Node::Split {
            feature,
            test: Test::AtMost(threshold),
            missing_goes_left,
            left: 2 * node + 1,
            right: 2 * node + 2,
        })
    };
    Forest::new((0..trees).map(|_| Tree::read(0, 2 * splits + 1, 0..1, vec![], &mut node)).try_collect()?, features, 1)
}

#[test]
fn splits_take_in_scalers_and_encoders_exactly() -> Result<()> {
    for (seed, element) in iproduct!(0..3, [Element::F32, Element::F64]) {
        let (mut rng, mut thresholds) = (Rng::with_seed(seed), vec![]);
        let (offset, scale) = ([0.3, 1e6, -7e-3][seed as usize], [3.7, 0.013, 1e4][seed as usize]);
        let trees = forest(30, 2, 5, || {
            let feature = rng.u32(..8).saturating_sub(3);
            let threshold =
                if feature == 0 { 4.0 * rng.f64() - 2.0 } else { [0.5, 0.5, 0.0, 1.0, -1.0][rng.usize(..5)] };
            thresholds.push(threshold);
            (feature, threshold, rng.bool())
        })?;
        let (mut graph, ty) = (Graph::default(), TensorType::new(element, [2]));
        let input = graph.input(0, ty.clone())?;
        let (number, code) = (graph.slice(input, 0, 0, 1, 1)?, graph.slice(input, 0, 1, 1, 1)?);
        let number = graph.with_number(Binary::Subtract, number, offset)?;
        let number = graph.with_number(if seed == 1 { Binary::Divide } else { Binary::Multiply }, number, scale)?;
        let categories = graph.constant(Data::from_f64(element, [0.0, 2.0, 3.0, 40.0]), &[4])?;
        let hits = graph.binary(Binary::Equal, code, categories)?;
        let hits = graph.cast(hits, element)?;
        let features = graph.concat(&[number, hits], 0)?;
        let sums = graph.forest(trees, features)?;
        let mut model = function(graph, &[ty], &[sums]);
        model.parameters[0].null_is_nan = true;

        let crossings = thresholds.iter().map(|t| offset + if seed == 1 { t * scale } else { t / scale });
        let numbers = crossings.flat_map(|x| around(element, x)).chain(SPECIAL).collect_vec();
        let codes = [0.0, 1.0, 2.0, 2.5, 3.0, 40.0, 41.0, -0.5, -2.0].into_iter().chain(SPECIAL).chain([2.0]).cycle();
        let columns = vec![column(element, numbers.iter().copied()), column(element, codes.take(numbers.len()))];
        let rewrites = fired(calling(&model, &batch(columns.clone()), |_, sums| Ok(vec![sums]))?);
        assert!(rewrites.contains(&"fold_scalers") && rewrites.contains(&"fold_one_hot"), "{rewrites:?}");
        let arguments = [Argument::Scalars(columns)];
        let expected = Reference.evaluate(&model, &arguments, numbers.len() + 1)?;
        assert!(compiled(&model, &arguments, &Options::default())? == expected, "seed {seed}, {element}");
    }
    Ok(())
}

/// The forest that scores the rows where the first feature is at most `bound`.
fn pruned(trees: &Forest, bound: f64) -> Result<Forest> {
    let (mut graph, ty) = (Graph::default(), TensorType::new(Element::F64, [trees.features]));
    let features = graph.input(0, ty.clone())?;
    let sums = graph.forest(trees.clone(), features)?;
    let mut plan = Plan::default();
    let (input, features) = scan(&mut plan, &batch(vec![column(Element::F64, []); trees.features]));
    let bound = plan.literal(Literal::float(bound), DataType::Float64)?;
    let predicate = plan.condition(Expr::Compare(Comparison::LessOrEqual, features[0], bound))?;
    let input = plan.rel(Rel::Filter { input, predicate })?;
    let sums = plan.apply(&function(graph, &[ty], &[sums]), vec![Argument::Scalars(features)])?[0];
    let column = plan.column_for("y", sums);
    let root = plan.rel(Rel::Map { input, columns: vec![(column, sums)] })?;
    plan.set_result(root, vec![column]);
    rewrite::optimize(&mut plan, |_| true)?;
    let Expr::Tensor { value, .. } = plan[plan[plan.result()?.0].exprs()[0]] else { panic!("no call in {plan}") };
    let Op::Forest(forest, _) = &plan.tensors[value] else { panic!("no forest in {plan}") };
    Ok(forest.clone())
}

#[test]
fn a_forest_is_copied_once_and_a_large_one_only_for_much_gain() -> Result<()> {
    let mut rng = Rng::with_seed(1);
    // The third feature is ignored.
    let mut split = || (rng.u32(..2), rng.f64(), true);
    let (small, large) = (forest(10, 4, 3, &mut split)?, forest(300, 10, 3, &mut split)?);
    assert!(pruned(&small, 0.9)? != small && pruned(&small, 0.9)? == pruned(&small, 0.9)?);
    assert!(pruned(&small, 0.9)? != pruned(&small, 0.1)?);
    assert!(pruned(&large, 0.99)? == large);
    assert!(pruned(&large, 0.5)? != large && pruned(&large, 0.5)? == pruned(&large, 0.5)?);
    Ok(())
}

#[test]
fn a_model_that_leaves_no_room_for_a_copy_stays_whole() -> Result<()> {
    for (steps, has_room) in [(10, true), (MAX_NODES * 2 / 3, false)] {
        let (mut graph, ty) = (Graph::default(), TensorType::new(Element::F64, [2]));
        let input = graph.input(0, ty.clone())?;
        let both = (0..steps).try_fold(input, |x, _| graph.unary(Unary::Sin, x))?;
        let first = graph.pick(both, 0, 0)?;
        let rows = batch(vec![column(Element::F64, []); 2]);
        let plan = calling(&function(graph, &[ty], &[first]), &rows, |_, first| Ok(vec![first]))?;
        assert_eq!(fired(plan).contains(&"drop_features"), has_room);
    }
    Ok(())
}
