//! Files that are missing, foreign or damaged.

use std::fs;

use tenrel_plan::ErrorKind;

use crate::exported::recorded;
use crate::wire::{Message, header, model, node};
use crate::{fixture, load_bytes, load_from, refusal, score};

#[test]
fn foreign_files_are_named() {
    let contents: [&[u8]; _] = [
        b"",
        b"PAR1\x15\x04",
        b"\x80\x04\x95\x10",
        b"PK\x03\x04\x00",
        b"\x89HDF\r\n",
        b"\x08\0\0\0\0\0\0\0{\"a\":{}}",
        b"month,day\n1,2\n",
        b"\xff\xd8\xff\xe0",
        b"version https://git-lfs.github.com/spec/v1\n",
        b"\xff\xfet\0r\0e\0e\0",
        b"\x80\x05\x95\x10\0\0\0\0\0\0\0\x8c\x0fxgboost.sklearn\x94",
        b"ccopy_reg\n_reconstructor\np0\n(clightgbm.basic\nBooster\n",
        b"\x80\x02csklearn.pipeline\nPipeline\nq\0cxgboost.core\n",
        b"(dp0\nVmodel\n",
        b"\x78\x5e\x6b\x60",
        b"\xfd7zXZ\0",
        b"binf\0\0\0\x3f",
        &[&[8; 136][..], b"\x0a\0\0\0\0\0\0\0reg:linear\x06\0\0\0\0\0\0\0gbtree"].concat(),
        b"[\n  { \"nodeid\": 0, \"depth\": 0",
        b"booster[0]:\n0:[f0<1] yes=1,no=2",
        b"{\"name\": \"tree\", \"version\": \"v4\", \"max_feature_idx\": 2",
    ];
    let mut errors = contents.map(|bytes| refusal(load_bytes(bytes))).to_vec();
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("bert")).unwrap();
    errors.extend(["absent.onnx", "bert"].map(|file| refusal(load_from(folder.path(), file))));
    fs::write(folder.path().join("bert/config.json"), "{}").unwrap();
    fs::write(folder.path().join("bert/model.safetensors"), contents[5]).unwrap();
    errors.extend(["bert/config.json", "bert/model.safetensors"].map(|file| refusal(load_from(folder.path(), file))));
    insta::assert_snapshot!(errors.join("\n").replace(&format!("{}/", folder.path().display()), ""));
}

#[test]
fn the_name_of_a_file_does_not_matter() {
    let folder = tempfile::tempdir().unwrap();
    fs::copy(fixture("sklearn_linear.onnx"), folder.path().join("model.txt")).unwrap();
    assert_eq!(load_from(folder.path(), "model.txt").unwrap().format, "onnx");
}

#[test]
fn a_file_cut_anywhere_is_refused() {
    let bytes = fs::read(fixture("script_double.onnx")).unwrap();
    for length in 1..bytes.len() {
        assert!(
            refusal(load_bytes(&bytes[..length])).contains("'model.onnx': the file is truncated"),
            "{length} bytes"
        );
    }
}

#[test]
fn a_flood_of_empty_nodes_is_refused() {
    for (count, limit) in [(100_001, "100000"), (5 << 20, "4194304")] {
        let nodes = Message::default().field(1, "").0.repeat(count);
        let error = refusal(load_bytes(&Message::default().number(1, 8).field(7, nodes).field(8, "").0));
        assert!(error.contains(&format!("the limit of {limit} nodes")), "{error}");
    }
}

#[test]
fn data_files_stay_inside_the_folder() {
    let root = tempfile::tempdir().unwrap();
    let (folder, outside) = (root.path().join("model"), root.path().join("outside.bin"));
    fs::create_dir(&folder).unwrap();
    let weights = [0.0f32, 5.0, 7.0].map(f32::to_le_bytes).concat();
    fs::write(folder.join("weights.bin"), &weights).unwrap();
    fs::write(&outside, &weights).unwrap();
    std::os::unix::fs::symlink(&outside, folder.join("link.bin")).unwrap();
    let load = |location: &str, offset: &str| {
        let entries =
            [("location", location), ("offset", offset)].map(|(k, v)| Message::default().field(1, k).field(2, v));
        let weights = header("w", &[2]).fields(13, entries).number(14, 1);
        fs::write(folder.join("m.onnx"), model(&[-1, 2], &[node("y = Add x w")], &[weights])).unwrap();
        load_from(&folder, "m.onnx")
    };
    let sums = score(&load("weights.bin", "4").unwrap().function, &[vec![Some(1.0); 2]], 1).unwrap();
    assert_eq!(sums[0].as_ref(), &arrow::array::Float32Array::from(vec![6.0, 8.0]));
    for location in ["../outside.bin", outside.to_str().unwrap(), "link.bin"] {
        assert!(refusal(load(location, "4")).ends_with("it is outside the model's folder"));
    }
    assert!(refusal(load("weights.bin", "8")).ends_with("data file 'weights.bin': the file is truncated"));
    assert!(refusal(load("gone.bin", "0")).ends_with("data file 'gone.bin': the file does not exist"));
}

#[test]
fn damage_never_panics() {
    let rounds = std::env::var("TENREL_FUZZ_ROUNDS").map_or(40, |rounds| rounds.parse().unwrap());
    let (mut random, folder) = (fastrand::Rng::with_seed(1), tempfile::tempdir().unwrap());
    let (mut accepted, mut refused) = (0, 0);
    for name in recorded() {
        let (original, data) = (fs::read(fixture(&format!("{name}.onnx"))).unwrap(), format!("{name}.onnx.data"));
        if fixture(&data).exists() {
            fs::copy(fixture(&data), folder.path().join(&data)).unwrap();
        }
        for _ in 0..rounds {
            let mut bytes = original.clone();
            for _ in 0..random.usize(1..4) {
                let at = random.usize(..bytes.len());
                let nearby = bytes[at].wrapping_add_signed(random.i8(-2..=2));
                bytes[at] = [nearby, nearby, random.u8(..5), random.u8(..), 0x7f][random.usize(..5)];
            }
            fs::write(folder.path().join("m.onnx"), bytes).unwrap();
            let outcome = load_from(folder.path(), "m.onnx").and_then(|model| {
                model.function.graph.verify()?;
                let inputs: Vec<_> = model.function.parameters.iter().map(|p| vec![Some(1.0); p.ty.size()]).collect();
                score(&model.function, &inputs, 1)
            });
            match outcome {
                Ok(_) => accepted += 1,
                Err(error) if error.kind == ErrorKind::Internal => panic!("{name}: {error}"),
                Err(_) => refused += 1,
            }
        }
    }
    assert!(accepted > 0 && refused > 0);
}
