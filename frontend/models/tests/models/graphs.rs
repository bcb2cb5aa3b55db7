//! Small graphs written by hand: the corners of operators, and mistakes.

use arrow::array::AsArray;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type};

use crate::wire::{Message, floats, graph, header, integers, model, node};
use crate::{load_bytes, refusal, score};

/// The output for the one row `[3, -1, 3, 2]`.
fn output(nodes: &[Message], weights: &[Message]) -> Vec<f64> {
    let function = load_bytes(&model(&[-1, 4], nodes, weights)).unwrap().function;
    let column = score(&function, &[[3.0, -1.0, 3.0, 2.0].map(Some).into()], 1).unwrap().remove(0);
    cast(&column, &DataType::Float64).unwrap().as_primitive::<Float64Type>().values().to_vec()
}

#[test]
fn operators_follow_the_specification() {
    let two = [floats("two", &[], &[2.0])];
    assert_eq!(output(&[node("y = ArgMax x").with("axis", 1)], &[]), [0.0]);
    assert_eq!(output(&[node("y = ArgMax x").with("axis", -1).with("select_last_index", 1)], &[]), [2.0]);
    assert_eq!(output(&[node("y = Mod x two").with("fmod", 1)], &two), [1.0, -1.0, 1.0, 0.0]);
    assert_eq!(output(&[node("y = Clip x  two")], &two), [2.0, -1.0, 2.0, 2.0]);
    assert_eq!(output(&[node("y = Mean x two")], &two), [2.5, 0.5, 2.5, 2.0]);
    assert_eq!(output(&[node("y = Sign x")], &[]), [1.0, -1.0, 1.0, 1.0]);
    assert_eq!(output(&[node("y = Pow x n")], &[integers("n", &[], &[5])]), [243.0, -1.0, 243.0, 32.0]);
    assert_eq!(output(&[node("y = ReduceL1 x a")], &[integers("a", &[1], &[1])]), [9.0]);
    assert_eq!(output(&[node("y = ReduceProd x").with_list("axes", &[-1]).with("keepdims", 0)], &[]), [-18.0]);
    assert_eq!(output(&[node("y = ReduceSum x").with("noop_with_empty_axes", 1)], &[]), [3.0, -1.0, 3.0, 2.0]);
    let pool = node("y = MaxPool r").with_list("kernel_shape", &[3]).with_list("strides", &[3]).with("ceil_mode", 1);
    let valid = [node("r = Unsqueeze x a"), pool.with_text("auto_pad", "VALID")];
    assert_eq!(output(&valid, &[integers("a", &[1], &[1])]), [3.0, 2.0]);
    let chunks = [
        node("s = Expand two two"),
        node("z = Concat s zero").with("axis", 0),
        node("p = SplitToSequence x z").with("axis", 1),
    ];
    let sizes = [integers("two", &[1], &[2]), integers("zero", &[1], &[0]), integers("one", &[], &[1])];
    assert_eq!(output(&[&chunks[..], &[node("y = SequenceAt p one")]].concat(), &sizes), [3.0, 2.0]);
    let i = [integers("i", &[3], &[-1, 1, 2])];
    assert_eq!(output(&[node("y = Gather x i").with("axis", 1)], &i), [2.0, -1.0, 3.0]);
    let cut = [("s", -1), ("e", i64::MIN), ("a", 1), ("t", -2)].map(|(name, value)| integers(name, &[1], &[value]));
    assert_eq!(output(&[node("y = Slice x s e a t")], &cut), [2.0, -1.0]);
}

#[test]
fn constants_may_pass_through_floats() {
    let cast = |text, to| node(text).with("to", to);
    let width =
        [node("s = Shape x").with("start", 1), cast("f = Cast s", 1), node("r = Sqrt f"), cast("n = Cast r", 7)];
    let rows = [node("b = Shape x").with("end", 1), node("t = Concat b n n").with("axis", 0)];
    let transposed = [node("q = Reshape x t"), node("y = Transpose q").with_list("perm", &[0, 2, 1])];
    assert_eq!(output(&[&width[..], &rows, &transposed].concat(), &[]), [3.0, 3.0, -1.0, 2.0]);

    let buckets = [node("l = Log d"), cast("n = Cast l", 7), cast("c = Cast d", 9), node("i = Where c n one")];
    let weights = [floats("d", &[3], &[0.0, 1.0, 21.0]), integers("one", &[], &[1])];
    assert_eq!(output(&[&buckets[..], &[node("y = Gather x i").with("axis", 1)]].concat(), &weights), [-1.0, 3.0, 2.0]);
}

#[test]
fn rows_are_followed_onto_other_axes() {
    let w = [floats("w", &[2, 4], &[1.0, 1.0, 0.0, 0.0, 0.0, 0.0, 1.0, 1.0]), floats("v", &[2], &[10.0, 1.0])];
    assert_eq!(output(&[node("y = Gemm w x").with("transB", 1)], &w), [2.0, 5.0]);
    assert_eq!(output(&[node("t = Transpose x"), node("p = MatMul w t"), node("y = MatMul v p")], &w), [25.0]);
}

#[test]
fn a_branch_on_a_shape_is_taken() {
    let nodes = |width| {
        let (then, otherwise) = (graph(&[node("y = Neg x")], &[]), graph(&[node("y = Abs x")], &[]));
        let branch = node("y = If c").with_graph("then_branch", then).with_graph("else_branch", otherwise);
        output(&[node("s = Shape x").with("start", 1), node("c = Equal s n"), branch], &[integers("n", &[1], &[width])])
    };
    assert_eq!(nodes(4), [-3.0, 1.0, -3.0, -2.0]);
    assert_eq!(nodes(5), [3.0, 1.0, 3.0, 2.0]);
}

#[test]
fn whatever_mixes_rows_is_refused() {
    let weights = [
        integers("zero", &[1], &[0]),
        integers("one", &[1], &[1]),
        integers("wide", &[2], &[1, -1]),
        integers("twice", &[2], &[2, 1]),
        floats("each", &[2, 1], &[1.0, 2.0]),
    ];
    let cases = [
        vec![node("y = Softmax x").with("axis", 0)],
        vec![node("y = ReduceSum x")],
        vec![node("y = ArgMax x")],
        vec![node("y = Concat x x").with("axis", 0)],
        vec![node("y = Gather x zero")],
        vec![node("y = Slice x zero one")],
        vec![node("y z = Split x")],
        vec![node("y = Squeeze x zero")],
        vec![node("t = Reshape x wide"), node("y = Softmax t")],
        vec![node("y = Tile x twice")],
        vec![node("y = Add x each")],
        vec![node("y = Pad x").with_list("pads", &[1, 0, 0, 0])],
        vec![node("y = Einsum x x").with_text("equation", "ai,bi->ab")],
        vec![node("y = Einsum x").with_text("equation", "ai->i")],
        vec![node("y = Gemm x x").with("transA", 1)],
        vec![node("y = LayerNormalization x each").with("axis", 0)],
        vec![node("t = Transpose x"), node("y = Flatten t").with("axis", 0)],
        vec![node("c = ReduceSum x one"), node("t = Transpose c"), node("y = Add c t")],
    ];
    for rows in [-1, 2] {
        for (number, nodes) in cases.iter().enumerate() {
            let error = refusal(load_bytes(&model(&[rows, 4], nodes, &weights)));
            assert!(error.contains("mixes the rows"), "case {number}, {rows} rows: {error}");
        }
    }
}

#[test]
fn mistakes_are_named() {
    let add = [node("y = Add x w")];
    let nested =
        (0..200).fold(node("y = Relu x"), |inner, _| node("y = If x").with_graph("then_branch", graph(&[inner], &[])));
    let models = [
        model(&[-1, 2], &[node("a = GRU x"), node("b = LSTM a"), node("y = Fused b").field(7, "com.example")], &[]),
        model(&[-1, 2], &[node("a = Relu y"), node("y = Relu a")], &[]),
        model(&[-1, 2], &[node("z = Relu x")], &[]),
        model(&[-1, 2], &[node("y = Add x")], &[]),
        model(&[-1, 2], &add, &[floats("w", &[2], &[1.0])]),
        model(&[-1, 2], &add, &[header("w", &[2])]),
        model(&[-1, 2], &add, &[header("w", &[-2])]),
        model(&[-1, 2], &add, &[header("w", &[1 << 40, 1 << 40])]),
        model(&[-1, 2], &add, &[header("w", &[2]).number(2, 14)]),
        model(&[-1, 2], &add, &[floats("w", &[3], &[1.0; 3])]),
        model(&[-1, 2], &[node("y = MatMul x w")], &[floats("w", &[3, 1], &[1.0; 3])]),
        model(&[-1, 2], &[node("y = Expand x s")], &[integers("s", &[3], &[1 << 40, 1, 1])]),
        model(&[-1, 2], &[node("y = Reshape x x")], &[]),
        model(&[-1, 2], &[node("y = If x")], &[]),
        model(&[-1, 2], &[nested], &[]),
        model(&[-1, 2], &[node("z y = Relu x")], &[]),
        model(&[-1, 3, -1], &[node("y = Relu x")], &[]),
        model(&[-1, -1], &[node("y = Softmax x")], &[]),
        model(&[-1, 1 << 40], &[node("y = Relu x")], &[]),
    ];
    insta::assert_snapshot!(models.map(|bytes| refusal(load_bytes(&bytes))).join("\n"));
}

#[test]
fn a_small_file_cannot_ask_for_any_amount_of_memory() {
    let load = |kept: usize| {
        let forward = (0..20).map(|at| node(&format!("t{} = Softmax t{at}", at + 1)));
        let back = (0..kept).map(|at| node(&format!("t{} = Add t{} t{}", at + 21, at + 20, 19 - at)));
        let last = node(&format!("y = ReduceMax t{} a", kept + 20));
        let nodes: Vec<_> = [node("t0 = Expand x s")].into_iter().chain(forward).chain(back).chain([last]).collect();
        load_bytes(&model(&[-1, 1], &nodes, &[integers("s", &[2], &[1, 1 << 24]), integers("a", &[1], &[1])]))
    };
    assert!(load(2).is_ok());
    assert!(refusal(load(20)).contains("one row needs at once"));
}
