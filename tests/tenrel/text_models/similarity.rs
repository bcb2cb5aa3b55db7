//! `cosine_similarity`.

use itertools::Itertools;
use tenrel::ErrorKind::{Data, Invalid};

use super::check_close;
use crate::support::{check, fails, session};

#[test]
fn edge_cases_have_their_values() {
    let cases = [
        ("[3, 4]", "[4, 3]", "0.96"),
        ("[1, 0]", "[0, 7]", "0.0"),
        ("[0.1, 0.2, 0.3]", "[-0.1, -0.2, -0.3]", "-1.0"),
        ("[3e300, 4e300]", "[4e-300, 3e-300]", "0.96"),
        ("[0, 0]", "[1, 2]", "NULL"),
        ("[]", "[]", "NULL"),
        ("NULL", "[1, 2]", "NULL"),
        ("[1, 2]", "[1, NULL]", "NULL"),
        ("[1, 'NaN'::DOUBLE]", "[1, 2]", "NaN"),
    ];
    for (a, b, expected) in cases {
        let session = &session(&format!("CREATE TABLE t (a DOUBLE[], b DOUBLE[]); INSERT INTO t VALUES ({a}, {b})"));
        for arguments in ["a, b".into(), format!("{a}, b"), format!("{b}, a"), format!("{a}, {b}")] {
            check(session, &format!("SELECT round(cosine_similarity({arguments}), 12) FROM t"), &[expected]);
        }
    }
}

#[test]
fn lists_of_any_length_and_type_follow_the_definition() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut vector = |length| (0..length).map(|_| random.i32(1..50) * [1, -1][random.usize(..2)]).collect_vec();
    let pairs = (1..40).map(|length| (vector(length), vector(length))).collect_vec();
    let dot = |a: &[i32], b: &[i32]| a.iter().zip(b).map(|(x, y)| f64::from(x * y)).sum::<f64>();
    let expected = pairs.iter().map(|(a, b)| (dot(a, b) / dot(a, a).sqrt() / dot(b, b).sqrt()).to_string());
    let expected = expected.collect_vec();
    let values = pairs.iter().map(|(a, b)| format!("({a:?}, {b:?})")).join(", ");
    for (a, b) in [("FLOAT", "FLOAT"), ("FLOAT", "DOUBLE"), ("INT", "FLOAT"), ("DECIMAL(5, 2)", "BIGINT")] {
        let session = &session(&format!("CREATE TABLE t (a {a}[], b {b}[]); INSERT INTO t VALUES {values}"));
        check_close(session, "SELECT cosine_similarity(a, b) FROM t", &expected);
        check_close(session, "SELECT cosine_similarity(a, b) FROM (SELECT * FROM t OFFSET 5)", &expected[5..]);
    }
}

#[test]
fn wrong_lists_are_errors() {
    let session = &session("CREATE TABLE t (n INT, a FLOAT[]); INSERT INTO t VALUES (2, [1, 0]), (3, [1, 2, 3])");
    fails(session, "SELECT cosine_similarity(a, [1, 0]) FROM t", Data, "one length, but is given 3 and 2 items");
    check(session, "SELECT cosine_similarity(a, [1, 0]) FROM t WHERE n = 2", &["1.0"]);
    check(session, "SELECT CASE WHEN n = 2 THEN cosine_similarity(a, [1, 0]) END FROM t", &["1.0", "NULL"]);
    for wrong in ["n", "'text'", "['a']", "[[1, 2]]"] {
        fails(session, &format!("SELECT cosine_similarity(a, {wrong}) FROM t"), Invalid, "takes two lists of numbers");
    }
}
