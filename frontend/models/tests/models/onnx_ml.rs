//! Damaged models of `ai.onnx.ml`. The answers of sound ones are tested through SQL.

use std::fs;

use fastrand::Rng;
use itertools::Itertools;
use tenrel_models::Model;
use tenrel_plan::Result;

use crate::onnx_fuzz::{is_accepted, rounds};
use crate::wire::{Message, model, node};
use crate::{fixture, load_bytes, refusal, score};

/// An operator and its attributes, where `a=1,2` is a list and `a:1` a single value.
const REGRESSOR: &str = "TreeEnsembleRegressor n_targets:2 aggregate_function:SUM base_values=0.5,1.5
    nodes_treeids=0,0,0,0,0,1 nodes_nodeids=0,1,2,3,4,0 nodes_featureids=0,1,0,0,0,0 nodes_values=0.5,2.0,0.0,0.0,0.0,0.0
    nodes_modes=BRANCH_LEQ,BRANCH_EQ,LEAF,LEAF,LEAF,LEAF nodes_truenodeids=1,3,0,0,0,0 nodes_falsenodeids=2,4,0,0,0,0
    target_treeids=0,0,0,1 target_nodeids=2,3,4,0 target_ids=0,1,0,1 target_weights=1.0,2.0,3.0,4.0";
const CLASSIFIER: &str = "TreeEnsembleClassifier classlabels_int64s=0,1 post_transform:LOGISTIC base_values=0.5
    nodes_treeids=0,0,0 nodes_nodeids=0,1,2 nodes_featureids=1,0,0 nodes_values=0.5,0.0,0.0 nodes_truenodeids=1,0,0
    nodes_modes=BRANCH_LT,LEAF,LEAF nodes_falsenodeids=2,0,0 nodes_missing_value_tracks_true=1,0,0
    class_treeids=0,0 class_nodeids=1,2 class_ids=0,0 class_weights=-1.0,1.0";
const ENSEMBLE: &str = "TreeEnsemble n_targets:1 aggregate_function:3 post_transform:0 tree_roots=0 nodes_modes=0,6
    nodes_featureids=0,1 nodes_splits=0.5,0.0 membership_values=1.0,5000.5,NaN nodes_truenodeids=1,0 nodes_trueleafs=0,1
    nodes_falsenodeids=2,1 nodes_falseleafs=1,1 leaf_targetids=0,0,0 leaf_weights=1.0,2.0,3.0";
const SVC: &str = "SVMClassifier classlabels_strings=no,yes kernel_type:RBF kernel_params=0.5,0.0,3.0 rho=0.1
    vectors_per_class=1,1 support_vectors=0.0,1.0,2.0,3.0 coefficients=1.0,-1.0 prob_a=-1.0 prob_b=0.1";
const SVR: &str = "SVMRegressor kernel_type:POLY kernel_params=0.5,1.0,3.0 n_supports:2 rho=0.1
    support_vectors=0.0,1.0,2.0,3.0 coefficients=1.0,-1.0";
const LINEAR: &str = "LinearClassifier classlabels_ints=1,2 coefficients=1.0,2.0,3.0,4.0 intercepts=0.5,1.5";
const TARGETS: &str = "LinearRegressor targets:2 coefficients=1.0,2.0,3.0,4.0 intercepts=0.5,1.5";
const LABELS: &str = "LabelEncoder keys_int64s=1,5,9 values_floats=1.0,2.0,3.0 default_float:0.5";
const SCALER: &str = "Scaler offset=1.0,2.0 scale=3.0,4.0";
const IMPUTER: &str = "Imputer imputed_value_floats=1.0,2.0 replaced_value_float:NaN";
const ONE_HOT: &str = "OneHotEncoder cats_int64s=1,2,7 zeros:0";
const VECTORIZER: &str = "FeatureVectorizer inputdimensions=3";
const SOUND: [&str; 12] =
    [REGRESSOR, CLASSIFIER, ENSEMBLE, SVC, SVR, LINEAR, TARGETS, LABELS, SCALER, IMPUTER, ONE_HOT, VECTORIZER];

fn attribute(text: &str) -> Message {
    let (name, values) = text.split_once(['=', ':']).unwrap();
    let [float, integer, string] = if text.contains('=') { [7, 8, 9] } else { [2, 3, 4] };
    values.split_terminator(',').fold(Message::default().field(1, name), |mut message, value| {
        match (value.parse::<i64>(), value.parse::<f32>()) {
            (Ok(value), _) => message.number(integer, value),
            (_, Ok(value)) => {
                prost::encoding::float::encode(float, &value, &mut message.0);
                message
            }
            _ => message.field(string, value),
        }
    })
}

/// The operator on two features, with `changes` in the place of its attributes of the same names.
fn load(text: &str, changes: &str) -> Result<Model> {
    let (operator, attributes) = text.split_once(' ').unwrap();
    let attributes = changes.split_whitespace().chain(attributes.split_whitespace());
    let attributes = attributes.unique_by(|text| text.split(['=', ':']).next()).map(attribute);
    let node = node(&format!("y = {operator} x")).field(7, "ai.onnx.ml").fields(5, attributes);
    load_bytes(&model(&[-1, 2], &[node], &[]))
}

#[test]
fn damage_is_named() {
    let damaged = [
        (REGRESSOR, "nodes_truenodeids=1,0,0,0,0,0"),
        (REGRESSOR, "nodes_truenodeids=0,3,0,0,0,0"),
        (REGRESSOR, "nodes_falsenodeids=1,4,0,0,0,0"),
        (REGRESSOR, "nodes_falsenodeids=2,1,0,0,0,0"),
        (REGRESSOR, "nodes_falsenodeids=2,5,0,0,0,0"),
        (REGRESSOR, "nodes_nodeids=0,1,2,3,3,0"),
        (REGRESSOR, "nodes_featureids=0,2,0,0,0,0"),
        (REGRESSOR, "nodes_featureids=-1,0,0,0,0,0"),
        (REGRESSOR, "nodes_values=0.5"),
        (REGRESSOR, "nodes_modes=BRANCH_LEQ,TWIG,LEAF,LEAF,LEAF,LEAF"),
        (REGRESSOR, "target_ids=0,2,0,1"),
        (REGRESSOR, "target_ids=0,-1,0,1"),
        (REGRESSOR, "target_treeids=0,0,0,9"),
        (REGRESSOR, "target_weights=1.0"),
        (REGRESSOR, "base_values=1.0,2.0,3.0"),
        (REGRESSOR, "n_targets:1099511627776"),
        (CLASSIFIER, "class_ids=0,2"),
        (CLASSIFIER, "classlabels_int64s="),
        (ENSEMBLE, "nodes_truenodeids=0,0"),
        (ENSEMBLE, "nodes_falsenodeids=3,1"),
        (ENSEMBLE, "tree_roots=0,0"),
        (ENSEMBLE, "tree_roots=2"),
        (ENSEMBLE, "tree_roots="),
        (ENSEMBLE, "nodes_modes=0,7"),
        (ENSEMBLE, "membership_values="),
        (ENSEMBLE, "leaf_targetids=0,0"),
        (SVC, "support_vectors=0.0,1.0,2.0"),
        (SVC, "vectors_per_class=1,4000000000"),
        (SVC, "vectors_per_class=1,-1"),
        (SVC, "prob_b="),
        (SVC, "kernel_params=0.5"),
        (SVR, "n_supports:1099511627776"),
        (SVR, "rho="),
        (LINEAR, "coefficients=1.0,2.0,3.0"),
        (LINEAR, "coefficients=1.0,2.0"),
        (LINEAR, "classlabels_ints=1,2,3"),
        (LINEAR, "intercepts=0.5,1.5,2.5"),
        (TARGETS, "coefficients=1.0,2.0"),
        (TARGETS, "targets:-1"),
        (LABELS, "values_floats=1.0"),
        (SCALER, "scale=1.0,2.0,3.0"),
        (IMPUTER, "imputed_value_floats=1.0,2.0,3.0"),
        (ONE_HOT, "cats_int64s="),
        (VECTORIZER, "inputdimensions=1099511627776"),
    ];
    let lines = damaged.map(|(text, changes)| {
        let outcome = load(text, changes);
        assert!(outcome.is_err(), "{changes} is accepted");
        format!("{changes}\n    {}", refusal(outcome).replace("cannot load a model from 'model.onnx': ", ""))
    });
    insta::assert_snapshot!(lines.join("\n"));
}

/// Whether the model loads and scores a row. Either may fail, but not for a fault of ours.
fn works(loaded: Result<Model>, what: &str) -> bool {
    is_accepted(loaded, what, |Model { function, .. }| {
        let inputs = function.parameters.iter().map(|parameter| vec![Some(1.0); parameter.ty.size()]);
        score(function, &inputs.collect_vec(), 1).map(drop)
    })
}

/// One attribute, with a value changed, added or taken away.
fn change(random: &mut Rng, text: &str) -> String {
    const INTEGERS: &str = "0 1 2 3 4 6 -1 70000 4294967296 9223372036854775807 -9223372036854775808";
    const FLOATS: &str = "0.0 -0.0 1.0 -2.5 1e-40 3e38 inf -inf NaN";
    const WORDS: &str = "LEAF BRANCH_EQ BRANCH_NEQ BRANCH_GT MIN AVERAGE SOFTMAX_ZERO PROBIT LINEAR SIGMOID";
    let attribute = random.choice(text.split_whitespace().skip(1).collect_vec()).unwrap();
    let (name, values) = attribute.split_at(attribute.find(['=', ':']).unwrap() + 1);
    let mut values = values.split(',').collect_vec();
    let at = random.usize(..values.len());
    let kind = match (values[at].parse::<i64>(), values[at].parse::<f32>()) {
        (Ok(_), _) => INTEGERS,
        (_, Ok(_)) => FLOATS,
        _ => WORDS,
    };
    let other = random.choice(kind.split(' ').collect_vec()).unwrap();
    match random.u8(..12) {
        0 => values.truncate(at),
        1 => values.push(other),
        _ => values[at] = other,
    }
    format!("{name}{}", values.join(","))
}

#[test]
fn any_attributes_work_or_are_refused() {
    let mut random = Rng::with_seed(1);
    for text in SOUND {
        assert!(works(load(text, ""), text), "{text}");
        for _ in 0..5 * rounds() {
            let changes = (0..random.usize(1..4)).map(|_| change(&mut random, text)).join(" ");
            works(load(text, &changes), &format!("{changes} in {text}"));
        }
    }
}

#[test]
fn changed_bytes_work_or_are_refused() {
    let paths = fixture("ml").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let (mut random, mut outcomes) = (Rng::with_seed(1), vec![]);
    for path in paths.filter(|path| path.extension().is_some_and(|extension| extension == "onnx")).sorted() {
        let original = fs::read(&path).unwrap();
        for round in 0..rounds() / 4 {
            let (mut bytes, at) = (original.clone(), random.usize(..original.len()));
            bytes[at] = [bytes[at].wrapping_add_signed(random.i8(-2..=2)), random.u8(..5), 0x7f][random.usize(..3)];
            outcomes.push(works(load_bytes(&bytes), &format!("{}, round {round}", path.display())));
        }
    }
    assert!(outcomes.contains(&true) && outcomes.contains(&false));
}
