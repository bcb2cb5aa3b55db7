//! Random trees as LightGBM writes them, functions around them, and rows that lie on and beside their thresholds.

use std::fmt::Write;
use std::path::Path;

use fastrand::Rng;
use itertools::Itertools;
use tenrel::Session;

use crate::support::session;

pub const NUMBERS: [&str; 9] = ["-2", "-1", "-0.5", "0", "0.1", "0.5", "1", "1.5", "3"];
pub const CARRIERS: [&str; 5] = ["'AA'", "'DL'", "'UA'", "'WN'", "'new'"];

pub fn pick<T: Copy>(rng: &mut Rng, options: &[T]) -> T {
    options[rng.usize(..options.len())]
}

/// Trees of depth 3 on `numbers` features, of which the last is ignored, and then perhaps on a carrier.
fn trees(rng: &mut Rng, objective: &str, classes: usize, numbers: usize, has_carrier: bool) -> String {
    let features = numbers + usize::from(has_carrier);
    let names = (0..features).map(|feature| format!("f{feature}")).join(" ");
    let infos = (0..features).map(|feature| if feature < numbers { "[-2.5:3]" } else { "-1:0:1:2:3" }).join(" ");
    let mut text = format!(
        "tree\nversion=v4\nnum_class={classes}\nnum_tree_per_iteration={classes}\nlabel_index=0\nmax_feature_idx={}\n\
         objective={objective}\nfeature_names={names}\nfeature_infos={infos}\n\n",
        features - 1
    );
    for tree in 0..6 * classes {
        let mut split = |node: usize| match rng.usize(..features) {
            feature if feature == numbers => (feature, node.to_string(), 1),
            feature => (feature % (numbers - 1), pick(rng, &NUMBERS).into(), pick(rng, &[0, 2, 4, 6, 8, 8, 10, 10])),
        };
        let (features, thresholds, decisions): (Vec<_>, Vec<_>, Vec<_>) = (0..7).map(&mut split).multiunzip();
        let (features, thresholds, decisions) =
            (features.iter().join(" "), thresholds.join(" "), decisions.iter().join(" "));
        let leaves = (0..8).map(|_| f64::from(rng.i8(..)) / 128.0).join(" ");
        let sets = (0..7).map(|_| rng.u8(1..15)).join(" ");
        let _ = write!(
            text,
            "Tree={tree}\nnum_leaves=8\nnum_cat=7\nsplit_feature={features}\nthreshold={thresholds}\n\
             decision_type={decisions}\nleft_child=1 3 5 -1 -3 -5 -7\nright_child=2 4 6 -2 -4 -6 -8\nleaf_value={leaves}\n\
             cat_boundaries=0 1 2 3 4 5 6 7\ncat_threshold={sets}\n\n"
        );
    }
    let categories = if has_carrier { r#"[["AA", "DL", "UA", "WN"]]"# } else { "null" };
    format!("{text}end of trees\n\npandas_categorical:{categories}\n")
}

/// Its first `zeros` rows are zero.
fn matrix(rng: &mut Rng, rows: usize, columns: usize, zeros: usize) -> String {
    let mut row = |row: usize| {
        (0..columns)
            .map(|_| if row < zeros { 0.0 } else { f64::from(rng.i8(1..)) / 64.0 - 0.99 })
            .map(|w| format!("{w:?}"))
            .join(", ")
    };
    format!("[{}]", (0..rows).map(|number| format!("[{}]", row(number))).join(", "))
}

fn row(rng: &mut Rng, id: usize) -> String {
    let mut or_null = |value: String| if rng.u8(..8) == 0 { "NULL".into() } else { value };
    let (i, s) = (or_null((id % 7).to_string()), or_null(CARRIERS[id % 5].into()));
    let odd = ["NULL", "'NaN'", "'inf'", "'-inf'", "'-0.0'"];
    let [x, y] = [(); 2].map(|_| if rng.u8(..4) == 0 { pick(rng, &odd) } else { pick(rng, &NUMBERS) });
    format!(
        "({id}, {i}, {}, ({x})::DOUBLE, ({y})::FLOAT, {}, {}, {s})",
        rng.i8(-2..14),
        pick(rng, &NUMBERS[2..7]),
        pick(rng, &NUMBERS)
    )
}

/// `t` and the file `t.parquet` have NULL in `i`, `x`, `y` and `s`, and NaN and infinities in `x` and `y`.
pub fn setting(seed: u64, folder: &Path) -> Session {
    let (rng, mut setup) = (&mut Rng::with_seed(seed), String::new());
    for (name, objective, classes, numbers, has_carrier) in [
        ("delay", "regression", 1, 3, true),
        ("late", "binary sigmoid:1", 1, 3, false),
        ("class", "multiclass num_class:3", 3, 3, false),
        ("ova", "multiclassova num_class:3 sigmoid:1", 3, 3, false),
        ("wide", "regression", 1, 8, false),
    ] {
        let file = folder.join(name);
        std::fs::write(&file, trees(rng, objective, classes, numbers, has_carrier)).unwrap();
        let _ = write!(setup, "CREATE MODEL {name} FROM '{}';", file.display());
    }
    let (first, second, coded) = (matrix(rng, 3, 4, 1), matrix(rng, 4, 3, 0), matrix(rng, 14, 1, 0));
    let pair = matrix(rng, 3, 2, 0);
    for (signature, body) in [
        (
            "net(v FLOAT[3]) RETURNS FLOAT[3]",
            format!("relu(((v - [1, 2, -1]) * [0.5, 2, 3]) @ {first} + 0.25) @ {second}"),
        ),
        ("odds(v DOUBLE[3]) RETURNS DOUBLE[2]", format!("softmax(v @ {pair} + [0.5, 0.0])")),
        ("fare(v DOUBLE[3]) RETURNS DOUBLE", format!("(concat(v[:2], double(v[2] == arange(12))) @ {coded})[0]")),
        ("piped(v DOUBLE[3]) RETURNS DOUBLE", "wide(concat((v[:2] - 0.3) / 0.7, double(v[2] == arange(6))))".into()),
        ("filled(v DOUBLE[3]) RETURNS DOUBLE", "late(where(isnan(v), 0.75, v))".into()),
    ] {
        let _ = write!(setup, "CREATE FUNCTION {signature} LANGUAGE tensor AS $$ {body} $$;");
    }
    let (rows, file) = ((0..120).map(|id| row(rng, id)).join(", "), folder.join("t.parquet"));
    session(&format!(
        "{setup}
         CREATE TABLE t (id BIGINT, i INTEGER, n BIGINT, x DOUBLE, y FLOAT, z DOUBLE, d DECIMAL(4, 1), s VARCHAR);
         INSERT INTO t VALUES {rows};
         COPY t TO '{0}';
         CREATE VIEW file AS SELECT * FROM '{0}'",
        file.display()
    ))
}
