//! Files of boosted trees that are damaged or hostile.

use std::fs;

use itertools::Itertools;
use tenrel_plan::ErrorKind;

use super::{content, edited, predict, recorded, text};
use crate::{load_bytes, load_from, refusal};

/// For each edit of the model `name`, what it was and why the result is refused.
fn refusals(name: &str, edits: &[(&str, &str)]) -> String {
    let mut lines = edits.iter().map(|(from, to)| {
        let error = refusal(load_bytes(edited(name, &[(from, to)]).as_bytes()));
        format!(
            "{:.50}\n    {}",
            to.escape_default().to_string(),
            error.replace("cannot load a model from 'model.onnx': ", "")
        )
    });
    lines.join("\n")
}

#[test]
fn damage_to_xgboost_is_named() {
    let nested = format!("\"attributes\":{}", "[".repeat(100_000));
    let numerical = [
        ("\"left_children\":[1,3", "\"left_children\":[1,0"),
        ("\"left_children\":[1,", "\"left_children\":[2,"),
        ("\"left_children\":[1,", "\"left_children\":[70,"),
        ("\"right_children\":[2,", "\"right_children\":[-1,"),
        ("\"right_children\":[2,", "\"right_children\":[2.5,"),
        ("\"right_children\":[2,", "\"right_children\":["),
        ("\"split_indices\":[", "\"split_indices\":[9,0,0,0,0,0,0],\"old\":["),
        ("\"split_conditions\":[", "\"split_conditions\":[NaN,0,0,0,0,0,0],\"old\":["),
        ("\"split_conditions\":[", "\"conditions\":["),
        ("\"split_type\":[0,", "\"split_type\":[1,"),
        ("\"split_type\":[0,", "\"split_type\":["),
        ("\"num_nodes\":\"7\"", "\"num_nodes\":\"4000000000\""),
        ("\"size_leaf_vector\":\"1\"", "\"size_leaf_vector\":\"4000000000\""),
        ("\"num_trees\":\"2\"", "\"num_trees\":\"4000000000\""),
        ("\"num_class\":\"0\"", "\"num_class\":\"4000000000\""),
        ("\"num_class\":\"0\"", "\"num_class\":\"-1\""),
        ("\"num_feature\":\"3\",\"num_target\"", "\"num_feature\":\"4000000000\",\"num_target\""),
        ("\"tree_info\":[0,0]", "\"tree_info\":[0,1]"),
        ("\"id\":1", "\"id\":0"),
        ("[\"a\",\"b\",", "[\"a\",\"a\","),
        ("\"[2E-1]\"", "\"[2E0]\""),
        ("\"[2E-1]\"", "\"[2E-1,2E-1]\""),
        ("binary:logistic", "binary:novel"),
        ("\"name\":\"gbtree\"", "\"name\":\"gbnovel\""),
        ("\"attributes\":{}", "\"attributes\":{} {}"),
        ("\"attributes\":{}", "\"learner_train_param\":{}"),
        ("\"attributes\":", &nested),
        ("[3,2,0]}", "[3,2,0]}}"),
    ];
    let categorical = [
        ("\"categories\":[", "\"categories\":[16777216,"),
        ("\"categories_sizes\":[", "\"categories_sizes\":[9,"),
        ("\"categories_segments\":[0", "\"categories_segments\":[1"),
        ("\"offsets\":[0,", "\"offsets\":[99,"),
    ];
    insta::assert_snapshot!(
        [
            refusals("xgboost-3.2.0-logistic.json", &numerical),
            refusals("xgboost-3.2.0-accents.json", &categorical),
            refusals("xgboost-3.2.0-linear.json", &[("\"weights\":[", "\"weights\":[0,")]),
            refusals("xgboost-3.2.0-dart.json", &[("\"weight_drop\":[", "\"weight_drop\":[1,")]),
            refusals("xgboost-3.2.0-vector-leaves.json", &[("\"leaf_weights\":[", "\"leaf_weights\":[1,2],\"old\":[")]),
        ]
        .join("\n")
    );
}

#[test]
fn damage_to_lightgbm_is_named() {
    // Of two lines with one key, the later counts.
    let lines = [
        "left_child=0 -1 -2",
        "left_child=3 -1 -2",
        "left_child=-5 -1 -2",
        "left_child=-1 -3 -4\nright_child=-2 2 1",
        "leaf_value=1 2 3",
        "leaf_value=1 2 3,5 4",
        "split_feature=0 3 0",
        "threshold=0 nan 0",
        "decision_type=1 1 1",
        "num_leaves=4000000000",
        "num_leaves=0\nleaf_value=",
        "num_cat=4000000000\ncat_boundaries=0 1",
        "num_cat=1\ncat_boundaries=0 4000000000\ncat_threshold=1",
    ];
    let lines = lines.map(|line| format!("{line}\nshrinkage="));
    let mut plain = lines.iter().map(|line| ("shrinkage=", line.as_str())).collect_vec();
    plain.extend([
        ("max_feature_idx=2", "max_feature_idx=4000000000"),
        ("num_class=1\nnum_tree_per_iteration=1", "num_class=0"),
        ("num_class=1\nnum_tree_per_iteration=1", "num_class=3"),
        ("sigmoid:0.7", "sigmoid:-1"),
        ("objective=binary", "objective=novel"),
        ("Tree=1", "Tref=1"),
        ("end of parameters", ""),
        ("pandas_categorical:[]", "pandas_categorical:[[\"a\""),
        ("pandas_categorical:[]", "pandas_categorical:[[\"a\"]]"),
    ]);
    let linear = [
        ("shrinkage=", "num_features=1 0 0 0\nleaf_features=4\nleaf_coeff=1\nshrinkage="),
        ("shrinkage=", "num_features=4000000000 0 0 0\nshrinkage="),
    ];
    let all = [refusals("lightgbm-4.7.0-binary.txt", &plain), refusals("lightgbm-4.7.0-linear.txt", &linear)];
    insta::assert_snapshot!(all.join("\n"));
}

#[test]
fn lengths_in_ubjson_are_not_trusted() {
    let start = b"{i\x07learner";
    let (most, least) = (i64::MAX.to_be_bytes(), i64::MIN.to_be_bytes());
    for (kind, length, cause) in [("[$d#L", most, "truncated"), ("[#L", most, "truncated"), ("SL", least, "negative")] {
        let error = refusal(load_bytes(&[start, kind.as_bytes(), &length].concat()));
        assert!(error.contains(cause) && error.contains("at byte"), "{error}");
    }
    // A typed array of NULLs has no bytes at all.
    assert!(refusal(load_bytes(&[&start[..], b"[$Z#L", &most].concat())).contains("expected the type of a number"));
}

#[test]
fn a_small_file_cannot_ask_for_huge_sets() {
    let list = |item: fn(usize) -> usize| (0..300).map(item).join(",");
    let sets = format!(
        r#""categories":[{}],"categories_nodes":[{}],"categories_segments":[{1}],"categories_sizes":[{}],"tree_param""#,
        list(|_| (1 << 24) - 1),
        list(|node| node),
        list(|_| 1),
    );
    let error = refusal(load_bytes(edited("xgboost-3.2.0-accents.json", &[("\"tree_param\"", &sets)]).as_bytes()));
    assert!(error.contains("the sets of categories pass the limit"), "{error}");
}

#[test]
fn a_file_cut_short_is_refused() {
    let name = "lightgbm-4.7.0-binary.txt";
    let trees = text(name)[..text(name).find("\nfeature_importances").unwrap() - 1].to_owned().into_bytes();
    for bytes in [content("xgboost-3.2.0-logistic.json"), content("xgboost-3.2.0-softprob.ubj"), trees] {
        for length in (20..bytes.len()).rev().step_by(7) {
            let error = refusal(load_bytes(&bytes[..length]));
            assert!(error.contains("truncated") || error.contains("expected a value"), "{length} bytes: {error}");
        }
    }
}

/// Changes a byte, puts an awkward number in place of one, or drops or repeats a stretch.
fn mutate(bytes: &mut Vec<u8>, random: &mut fastrand::Rng) {
    const NUMBERS: [&str; 10] = ["0", "1", "2", "-1", "65536", "2147483647", "4294967295", "1e999", "nan", "-0.5"];
    let at = random.usize(..bytes.len());
    let end = bytes.len().min(at + random.usize(1..40));
    let digit = (at..bytes.len()).find(|&at| bytes[at].is_ascii_digit()).unwrap_or(at);
    match random.u8(..8) {
        0 => bytes[at] = random.u8(..),
        1 => bytes[at] = bytes[at].wrapping_add_signed(random.i8(-2..=2)),
        2 => drop(bytes.drain(at..end)),
        3 => drop(bytes.splice(at..at, bytes[at..end].to_vec())),
        4 | 5 => bytes[digit] = random.u8(b'0'..=b'9'),
        _ => drop(bytes.splice(digit..=digit, NUMBERS[random.usize(..NUMBERS.len())].bytes())),
    }
}

#[test]
fn damage_never_panics() {
    let rounds = std::env::var("TENREL_FUZZ_ROUNDS").map_or(40, |rounds| rounds.parse().unwrap());
    let (mut random, folder) = (fastrand::Rng::with_seed(1), tempfile::tempdir().unwrap());
    let (mut accepted, mut refused) = (0, 0);
    for name in recorded() {
        let original = content(&name);
        for _ in 0..rounds {
            let mut bytes = original.clone();
            (0..random.usize(1..4)).for_each(|_| mutate(&mut bytes, &mut random));
            fs::write(folder.path().join("m"), bytes).unwrap();
            match load_from(folder.path(), "m") {
                Ok(model) => {
                    let (function, features) = (&model.function, model.function.parameters[0].ty.size());
                    function.graph.verify().unwrap();
                    if features < 100 {
                        predict(function, &[vec![""; features]]).unwrap();
                    }
                    accepted += 1;
                }
                Err(error) if error.kind == ErrorKind::Internal => panic!("{name}: {error}"),
                Err(_) => refused += 1,
            }
        }
    }
    assert!(accepted > 0 && refused > 0);
}
