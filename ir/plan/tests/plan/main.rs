//! The text of plans, their rewrites, and what the builder and the verifier refuse.

mod samples;

use arrow::datatypes::DataType;
use tenrel_plan::tensor::{Binary, Element, Graph, TensorType};
use tenrel_plan::*;

#[test]
fn plans_before_and_after_rewrites() -> Result<()> {
    for (name, mut plan) in samples::all()? {
        let before = plan.to_string();
        let fired = rewrite::optimize(&mut plan, |_| true)?;
        insta::assert_snapshot!(name, format!("{before}\n{fired:?}\n\n{plan}"));
    }
    Ok(())
}

#[test]
fn a_disabled_rewrite_changes_nothing() -> Result<()> {
    for (_, mut plan) in samples::all()? {
        let before = plan.to_string();
        assert!(rewrite::optimize(&mut plan, |_| false)?.is_empty());
        assert_eq!(plan.to_string(), before);
    }
    Ok(())
}

fn scan(plan: &mut Plan, data_type: DataType) -> (RelId, ColumnId) {
    let columns = vec![SourceColumn::plain("x", data_type, true)];
    let (scan, columns) = plan.scan(SourceInfo { name: "t".into(), columns, estimated_rows: None, sample: None });
    (scan, columns[0])
}

#[test]
fn the_builder_refuses_what_cannot_be_compiled() {
    let mut plan = Plan::default();
    let (input, list) = scan(&mut plan, DataType::new_list(DataType::Int32, true));
    let value = plan.read(list);
    assert_eq!(plan.condition(Expr::Compare(Comparison::Less, value, value)).unwrap_err().kind, ErrorKind::Unsupported);
    assert_eq!(plan.literal(Literal::Int(128), DataType::Int8).unwrap_err().kind, ErrorKind::Unsupported);
    let keys = vec![SortKey { column: list, descending: false, nulls_first: false }];
    assert!(plan.rel(Rel::Sort { input, keys }).unwrap_err().message.ends_with("by a value of type INTEGER[]"));
}

#[test]
fn the_verifier_finds_a_column_out_of_scope() -> Result<()> {
    let mut plan = Plan::default();
    let ((input, _), (_, stranger)) = (scan(&mut plan, DataType::Boolean), scan(&mut plan, DataType::Boolean));
    let predicate = plan.read(stranger);
    let root = plan.rel(Rel::Filter { input, predicate })?;
    plan.set_result(root, vec![]);
    assert_eq!(plan.verify().unwrap_err().message, "internal error: r2 reads #1, which its input lacks");
    Ok(())
}

#[test]
fn the_verifier_finds_a_column_defined_twice() -> Result<()> {
    let mut plan = Plan::default();
    let (input, column) = scan(&mut plan, DataType::Boolean);
    let columns = vec![(column, plan.read(column))];
    let root = plan.rel(Rel::Map { input, columns })?;
    plan.set_result(root, vec![column]);
    assert_eq!(plan.verify().unwrap_err().message, "internal error: #0 is defined twice");
    Ok(())
}

#[test]
fn shape_errors_show_both_shapes() -> Result<()> {
    let mut graph = Graph::default();
    let a = graph.input(0, TensorType::new(Element::F32, [2, 3]))?;
    let b = graph.input(1, TensorType::new(Element::F32, [2]))?;
    assert_eq!(graph.matmul(a, b).unwrap_err().message, "cannot multiply FLOAT[2, 3] by FLOAT[2]");
    let sum = graph.binary(Binary::Add, a, b);
    assert_eq!(sum.unwrap_err().message, "the shapes of FLOAT[2, 3] and FLOAT[2] do not broadcast together");
    assert_eq!(graph.broadcast(b, &[1 << 30, 2]).unwrap_err().kind, ErrorKind::Limit);
    Ok(())
}

#[test]
fn not_in_is_a_key_whichever_way_it_is_written() -> Result<()> {
    let mut plan = Plan::default();
    let [left, right] = [0, 1].map(|_| scan(&mut plan, DataType::Int64).1);
    let equal = Expr::Compare(Comparison::Equal, plan.read(left), plan.read(right));
    let (equal, no) = (plan.condition(equal)?, plan.literal(Literal::Bool(false), DataType::Boolean)?);
    for (a, b) in [(equal, no), (no, equal)] {
        let is_false = plan.condition(Expr::Compare(Comparison::NotDistinct, a, b))?;
        let condition = plan.condition(Expr::Not(is_false))?;
        let (keys, rest) = plan.split_condition(condition, &[left].into());
        assert!(matches!((&keys[..], &rest[..]), ([JoinKey { nulls: KeyNulls::Everything, .. }], [])));
    }
    Ok(())
}
