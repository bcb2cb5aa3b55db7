//! Forests against the reference evaluator.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array};
use arrow::compute::cast;
use fastrand::Rng;
use itertools::{Itertools, iproduct};
use tenrel_codegen::generate;
use tenrel_flow::Flow;
use tenrel_llvm::{Machine, Options};
use tenrel_plan::tensor::forest::{Forest, Node, Set, Test, Tree};
use tenrel_plan::tensor::{Binary, Data, Element, Evaluator, Graph, Rows, TensorType, write_lists};
use tenrel_plan::{Argument, Plan, Rel, Result};
use tenrel_reference::Reference;

use crate::support::{batch, compiled, function, options, scan};

const EDGES: [f64; 14] = [
    0.0,
    -0.0,
    f64::INFINITY,
    f64::NEG_INFINITY,
    f64::MAX,
    f64::MIN,
    1e-320,
    -1e-320,
    1e-45,
    -0.5,
    3e9,
    1e19,
    4e38,
    -4e38,
];

/// The kind of a random forest.
#[derive(Clone, Copy, Debug)]
pub struct Kind {
    pub trees: usize,
    pub most_leaves: usize,
    pub features: usize,
    pub outputs: usize,
    /// How many different thresholds there are, about.
    pub thresholds: usize,
    /// The share of splits that test a set, and the most words in one.
    pub sets: (f64, usize),
    /// The share of splits that have a leaf on one side, which makes a tree deep.
    pub lopsided: f64,
}

impl Kind {
    pub const PLAIN: Self =
        Self { trees: 9, most_leaves: 40, features: 5, outputs: 1, thresholds: 60, sets: (0.0, 0), lopsided: 0.0 };

    pub fn random(rng: &mut Rng) -> Self {
        Self {
            trees: pick(rng, &[0, 1, 2, 7, 20, 45]),
            most_leaves: pick(rng, &[1, 2, 5, 17, 64, 64, 130, 300, 1200]),
            features: pick(rng, &[1, 2, 5, 13, 70]),
            outputs: pick(rng, &[1, 1, 2, 3, 11]),
            thresholds: pick(rng, &[3, 40, 300, 5000]),
            sets: (pick(rng, &[0.0, 0.0, 0.02, 0.4, 1.0]), pick(rng, &[1, 2, 4, 9, 40])),
            lopsided: pick(rng, &[0.0, 0.0, 0.5, 0.97]),
        }
    }

    /// Not all of these are exact as an `f32`.
    fn threshold(&self, rng: &mut Rng) -> f64 {
        if rng.u8(..30) == 0 { pick(rng, &EDGES) } else { (rng.usize(..self.thresholds) as f64 - 11.0) / 5.0 }
    }

    pub fn feature(&self, rng: &mut Rng) -> f64 {
        match rng.u8(..12) {
            0 => f64::NAN.copysign(rng.f64() - 0.5),
            1 => self.threshold(rng).next_up(),
            2 => self.threshold(rng).next_down(),
            3 => (self.threshold(rng) as f32).next_up().into(),
            4 => (self.threshold(rng) as f32).next_down().into(),
            5..=7 if self.sets.0 > 0.0 => rng.usize(..32 * self.sets.1 + 3) as f64,
            _ => self.threshold(rng),
        }
    }

    /// Leaves are small multiples of a quarter, so that their sum is exact in any order.
    fn tree(&self, rng: &mut Rng) -> Result<Tree> {
        let set = |rng: &mut Rng| Set((0..rng.usize(..=self.sets.1)).map(|_| rng.u32(..)).collect());
        let sets = (0..5).map(|_| set(rng)).collect();
        let first = rng.usize(..self.outputs);
        let outputs = pick(rng, &[first..first + 1, first..first + 1, first..self.outputs, 0..self.outputs]);
        // The leaves under each node.
        let mut sizes = vec![if rng.bool() { self.most_leaves } else { rng.usize(1..=self.most_leaves) }];
        Tree::read(0, 2 * sizes[0] - 1, outputs.clone(), sets, |node, values| {
            let size = sizes[node];
            if size == 1 {
                values.extend(outputs.clone().map(|_| f64::from(rng.i16(..)) / 4.0));
                return Ok(Node::Leaf);
            }
            let left = if rng.f64() < self.lopsided { pick(rng, &[1, size - 1]) } else { rng.usize(1..size) };
            sizes.extend([left, size - left]);
            Ok(Node::Split {
                feature: rng.u32(..self.features as u32),
                test: if rng.f64() < self.sets.0 { Test::In(rng.u32(..5)) } else { Test::AtMost(self.threshold(rng)) },
                missing_goes_left: rng.bool(),
                left: sizes.len() - 2,
                right: sizes.len() - 1,
            })
        })
    }

    pub fn forest(&self, rng: &mut Rng) -> Result<Forest> {
        Forest::new((0..self.trees).map(|_| self.tree(rng)).try_collect()?, self.features, self.outputs)
    }

    fn columns(&self, rng: &mut Rng, element: Element, rows: usize) -> Argument<ArrayRef> {
        let null_share = pick(rng, &[0.0, 0.0, 0.3]) / self.features as f64;
        let column = |_| {
            let values: Float64Array =
                (0..rows).map(|_| (rng.f64() >= null_share).then(|| self.feature(rng))).collect();
            cast(&(Arc::new(values) as ArrayRef), &element.data_type()).unwrap()
        };
        Argument::Scalars((0..self.features).map(column).collect())
    }

    /// Many features come as a list.
    fn argument(&self, rng: &mut Rng, element: Element, rows: usize) -> Result<Argument<ArrayRef>> {
        if self.features < 50 {
            return Ok(self.columns(rng, element, rows));
        }
        let data = Data::from_f64(element, (0..rows * self.features).map(|_| self.feature(rng)));
        Ok(Argument::List(write_lists(Rows { data, nulls: None }, &[self.features])?))
    }

    fn check(&self, seed: u64, element: Element, rows: usize, options: &Options) -> Result<()> {
        let (mut rng, mut graph) = (Rng::with_seed(seed), Graph::default());
        let ty = TensorType::new(element, [self.features]);
        let x = graph.input(0, ty.clone())?;
        let sums = graph.forest(self.forest(&mut rng)?, x)?;
        let (function, arguments) = (function(graph, &[ty], &[sums]), [self.argument(&mut rng, element, rows)?]);
        let (got, want) = (compiled(&function, &arguments, options)?, Reference.evaluate(&function, &arguments, rows)?);
        for row in 0..rows {
            let [got, want] = [&got, &want].map(|outputs| outputs[0].slice(row, 1));
            assert_eq!(&got, &want, "row {row} of {rows}, seed {seed}, {element:?}, {self:?}, {options:?}");
        }
        Ok(())
    }
}

fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

#[test]
fn random_forests() -> Result<()> {
    for seed in 0..std::env::var("TENREL_TEST_SEEDS").map_or(40, |seeds| seeds.parse().unwrap()) {
        let rng = &mut Rng::with_seed(seed);
        let disabled = pick::<&[&str]>(rng, &[&[], &[], &["quick_tier"], &["quick_tier"], &["vectorize"]]);
        let options = options(pick(rng, &[128, 256, 512]), disabled);
        let (element, rows) = (pick(rng, &[Element::F32, Element::F64]), pick(rng, &[1, 33, 193, 400, 1100]));
        Kind::random(rng).check(seed, element, rows, &options)?;
    }
    Ok(())
}

/// Trees of every size, so that each way to test a feature and to add a leaf is in one forest.
#[test]
fn every_strategy_at_every_width() -> Result<()> {
    let mixed = Kind { trees: 60, most_leaves: 400, outputs: 2, thresholds: 2000, sets: (0.05, 20), ..Kind::PLAIN };
    let small = Kind { trees: 150, most_leaves: 140, features: 9, outputs: 2, thresholds: 14, ..Kind::PLAIN };
    for (seed, (bits, element, kind)) in
        (0..).zip(iproduct!([128, 256, 512], [Element::F32, Element::F64], [mixed, small]))
    {
        kind.check(seed, element, 1000, &options(bits, &["quick_tier"]))?;
    }
    Ok(())
}

#[test]
fn forests_of_extreme_shapes() -> Result<()> {
    let kinds = [
        Kind { trees: 2, most_leaves: 4000, lopsided: 1.0, ..Kind::PLAIN },
        Kind { trees: 3, most_leaves: 70_000, features: 1, thresholds: 1 << 20, ..Kind::PLAIN },
        Kind { trees: 40, features: 3000, ..Kind::PLAIN },
        Kind { features: 20_000, ..Kind::PLAIN },
        // Several batches, with small crowns and then with full ones.
        Kind { trees: 700, most_leaves: 100, features: 90, thresholds: 1 << 20, ..Kind::PLAIN },
        Kind { trees: 200, most_leaves: 300, features: 2, thresholds: 1 << 20, ..Kind::PLAIN },
        Kind { outputs: 300, ..Kind::PLAIN },
        Kind { sets: (0.5, 3000), ..Kind::PLAIN },
    ];
    for (seed, kind) in (0..).zip(kinds) {
        kind.check(seed, [Element::F32, Element::F64][seed as usize % 2], 250, &options(256, &[]))?;
    }
    Ok(())
}

#[test]
fn each_processor_looks_leaves_up_in_its_own_way() -> Result<()> {
    let (rng, mut graph, mut plan) = (&mut Rng::with_seed(0), Graph::default(), Plan::default());
    let (kind, ty) = (Kind { most_leaves: 30, ..Kind::PLAIN }, TensorType::new(Element::F32, [5]));
    let x = graph.input(0, ty.clone())?;
    let sums = graph.forest(kind.forest(rng)?, x)?;
    let Argument::Scalars(arrays) = kind.columns(rng, Element::F32, 1) else { panic!("columns are scalars") };
    let (input, columns) = scan(&mut plan, &batch(arrays));
    let output = plan.apply(&function(graph, &[ty], &[sums]), vec![Argument::Scalars(columns)])?[0];
    let column = plan.column_for("y", output);
    let root = plan.rel(Rel::Map { input, columns: vec![(column, output)] })?;
    plan.set_result(root, vec![column]);
    let flow = Flow::new(plan, tenrel_flow::Options::default())?;
    for (triple, cpu, features, wanted) in [
        ("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx2,+avx512f,+avx512bw", ["vpshufb", "zmm"]),
        ("x86_64-unknown-linux-gnu", "x86-64", "", ["punpcklbw", "xmm"]),
        ("aarch64-apple-darwin", "apple-m1", "+neon", ["tbl", ".16b"]),
    ] {
        let machine = Machine::new(triple, cpu, features);
        let assembly = machine.assembly(&generate(&flow, &flow.pipelines[0], machine.vectors)?.0)?;
        let is_there = assembly.lines().any(|line| wanted.iter().all(|text| line.contains(text)));
        assert!(is_there, "the code for {cpu} has no {wanted:?}");
    }
    Ok(())
}

/// One forest reads a constant, one a computed tensor, and a third what those two give.
#[test]
fn forests_among_other_operations() -> Result<()> {
    let (rng, mut graph) = (&mut Rng::with_seed(0), Graph::default());
    let (kind, ty) = (Kind { outputs: 5, ..Kind::PLAIN }, TensorType::new(Element::F32, [5]));
    let x = graph.input(0, ty.clone())?;
    let constant = graph.constant(Data::from_f64(Element::F32, [1.0, 3.0, -0.5, 7.0, 2.0]), &[5])?;
    let shifted = graph.binary(Binary::Add, x, constant)?;
    let (fixed, varying) = (graph.forest(kind.forest(rng)?, constant)?, graph.forest(kind.forest(rng)?, shifted)?);
    let both = graph.binary(Binary::Subtract, fixed, varying)?;
    let stacked = graph.forest(kind.forest(rng)?, both)?;
    let (function, arguments) = (function(graph, &[ty], &[both, stacked]), [kind.columns(rng, Element::F32, 500)]);
    assert_eq!(compiled(&function, &arguments, &options(256, &[]))?, Reference.evaluate(&function, &arguments, 500)?);
    Ok(())
}
