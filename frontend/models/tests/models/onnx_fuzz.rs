//! Operators with arbitrary attributes and constants, and networks with bytes changed. Each loads or is refused.

use std::fs;

use fastrand::Rng;
use tenrel_models::Model;
use tenrel_plan::tensor::work;
use tenrel_plan::{ErrorKind, Result};

use crate::cases::read;
use crate::onnx_networks::run;
use crate::wire::{Message, floats, integers, model, node};
use crate::{fixture, load_bytes, load_from, score};

/// Each node with its attributes: `name` is one integer, `name*2` a list of two, and `name=a|b` one of those words.
/// The inputs are those of [`constants`].
const NODES: &[(&str, &str)] = &[
    ("y = Conv x kernel vector", "group strides*2 pads*4 dilations*2 auto_pad=VALID|SAME_UPPER|SAME_LOWER"),
    (
        "y = ConvTranspose x kernel",
        "group strides*2 pads*4 dilations*2 output_padding*2 output_shape*2 auto_pad=SAME_UPPER",
    ),
    ("y = MaxPool x", "kernel_shape*2 strides*2 pads*4 dilations*2 ceil_mode auto_pad=VALID|SAME_LOWER"),
    ("z y = MaxPool x", "kernel_shape*2 strides*2 pads*4 storage_order"),
    ("y = AveragePool x", "kernel_shape*2 strides*2 pads*4 dilations*2 ceil_mode count_include_pad"),
    ("y = LpPool x", "kernel_shape*2 p strides*2 pads*4"),
    ("y = GlobalLpPool x", "p"),
    ("y = LRN x", "size"),
    ("y = Pad x four  two", "mode=constant|edge|reflect|wrap"),
    ("y = Resize x  scales", "axes*2 mode=nearest|linear|cubic antialias exclude_outside"),
    ("y = Resize x   two", "axes*2 mode=nearest|linear keep_aspect_ratio_policy=not_larger|not_smaller"),
    ("y = Resize x region  two", "axes*2 mode=linear|cubic coordinate_transformation_mode=tf_crop_and_resize"),
    ("y = Attention x x x", "is_causal left_window_size right_window_size qk_matmul_output_mode"),
    ("y = Attention x x x matrix x x", "is_causal"),
    ("y = Attention cube cube cube    two", "q_num_heads kv_num_heads is_causal"),
    ("y = GroupNormalization x vector vector", "num_groups"),
    ("y = MeanVarianceNormalization x", "axes*2"),
    ("y = DepthToSpace x", "blocksize mode=DCR|CRD"),
    ("y = SpaceToDepth x", "blocksize"),
    ("y = CumSum x one", "exclusive reverse"),
    ("y = Trilu x one", "upper"),
    ("y = TopK x one", "axis largest"),
    ("y = Hardmax x", "axis"),
    ("y = GatherElements x indices", "axis"),
    ("y = GatherND x indices", "batch_dims"),
    ("y = Slice x two two two two", ""),
    ("y = Tile x four", ""),
    ("y = OneHot two one scales", "axis"),
];

pub fn rounds() -> usize {
    std::env::var("TENREL_FUZZ_ROUNDS").map_or(40, |rounds| rounds.parse().unwrap())
}

fn numbers(random: &mut Rng, count: usize) -> Vec<i64> {
    const ODD: [i64; 10] = [0, -1, -2, -7, 100, (1 << 24) + 1, 1 << 31, 1 << 62, i64::MAX, i64::MIN];
    (0..count).map(|_| if random.u8(..8) == 0 { ODD[random.usize(..ODD.len())] } else { random.i64(1..=3) }).collect()
}

fn constants(random: &mut Rng) -> Vec<Message> {
    const REAL: [f32; 12] = [0.5, 0.5, 1.0, 1.5, 2.0, 2.0, 0.0, -1.0, 1e-30, 1e30, f32::INFINITY, f32::NAN];
    let mut weights = vec![];
    for (name, shape) in [("one", &[][..]), ("two", &[2]), ("four", &[4]), ("indices", &[1, 2, 1, 2])] {
        weights.push(integers(name, shape, &numbers(random, shape.iter().product::<i64>() as usize)));
    }
    let kernel = [4, [4, 4, 2][random.usize(..3)], random.i64(1..4), random.i64(1..4)];
    let shapes = [
        ("kernel", &kernel[..]),
        ("vector", &[4]),
        ("scales", &[2]),
        ("region", &[4]),
        ("matrix", &[6, 3]),
        ("cube", &[2, 3, 6]),
    ];
    for (name, shape) in shapes {
        let values = (0..shape.iter().product()).map(|_: i64| REAL[random.usize(..REAL.len())]);
        weights.push(floats(name, shape, &values.collect::<Vec<_>>()));
    }
    weights
}

fn with_attribute(random: &mut Rng, node: Message, attribute: &str) -> Message {
    match (attribute.split_once('*'), attribute.split_once('=')) {
        (Some((name, count)), _) => {
            let count = if random.u8(..20) == 0 { random.usize(..6) } else { count.parse().unwrap() };
            node.with_list(name, &numbers(random, count))
        }
        (_, Some((name, words))) => node.with_text(name, random.choice(words.split('|').collect::<Vec<_>>()).unwrap()),
        _ => node.with(attribute, numbers(random, 1)[0]),
    }
}

/// Whether the model is accepted. It is also run, if that is quick.
pub fn is_accepted(loaded: Result<Model>, what: &str, run: impl FnOnce(&Model) -> Result<()>) -> bool {
    let outcome = loaded.and_then(|model| {
        let function = &model.function;
        function.graph.verify()?;
        let sizes = function.graph.reachable(&function.values()).into_iter().map(|id| function.graph.ty(id).size());
        let is_quick = sizes.sum::<usize>() < 100_000 && work(&function.graph, &function.values()) < 1_000_000;
        if is_quick { run(&model) } else { Ok(()) }
    });
    outcome.inspect_err(|error| assert_ne!(error.kind, ErrorKind::Internal, "{what}: {error}")).is_ok()
}

#[test]
fn any_attributes_load_or_are_refused() {
    let mut accepted = 0;
    for (seed, (text, attributes)) in (0..).zip(NODES.iter().cycle().take(NODES.len() * rounds())) {
        let random = &mut Rng::with_seed(seed);
        let chosen: Vec<_> = attributes.split_terminator(' ').filter(|_| random.u8(..4) > 0).collect();
        let node = chosen.into_iter().fold(node(text), |node, attribute| with_attribute(random, node, attribute));
        let loaded = load_bytes(&model(&[[-1, 1][random.usize(..2)], 4, 6, 6], &[node], &constants(random)));
        let run = |model: &Model| score(&model.function, &[vec![Some(1.0); 144]], 1).map(drop);
        accepted += usize::from(is_accepted(loaded, &format!("{text}, seed {seed}"), run));
    }
    assert!((NODES.len() * rounds() / 8..NODES.len() * rounds()).contains(&accepted), "{accepted} are accepted");
}

#[test]
fn damaged_networks_load_or_are_refused() {
    let (mut random, folder, mut accepted) = (Rng::with_seed(1), tempfile::tempdir().unwrap(), 0);
    let cases = read(&fixture("networks"));
    for case in &cases {
        let (original, data) = (fs::read(&case.path).unwrap(), case.path.with_extension("onnx.data"));
        if data.exists() {
            fs::copy(&data, folder.path().join(data.file_name().unwrap())).unwrap();
        }
        for round in 0..rounds() / 4 {
            let (mut bytes, at) = (original.clone(), random.usize(..original.len()));
            bytes[at] = [bytes[at].wrapping_add_signed(random.i8(-2..=2)), random.u8(..5), 0x7f][random.usize(..3)];
            fs::write(folder.path().join("m.onnx"), bytes).unwrap();
            let first_row = |model: &Model| run(case, &model.function, 1).map(drop);
            let what = format!("{}, round {round}", case.name());
            accepted += usize::from(is_accepted(load_from(folder.path(), "m.onnx"), &what, first_row));
        }
    }
    assert!((1..cases.len() * (rounds() / 4)).contains(&accepted), "{accepted} are accepted");
}
