//! Arguments and results as Arrow columns.

use std::sync::Arc;

use arrow::array::*;
use arrow::datatypes::{Float32Type, Float64Type, Int32Type, Int64Type};
use tenrel_plan::Argument::{List, Scalars};
use tenrel_plan::ErrorKind;
use tenrel_plan::tensor::{Binary, Data, Element, Function, TensorType};

use crate::{evaluate, function};

fn identity(element: Element, shape: &[usize]) -> Function {
    function(&[TensorType::new(element, shape)], |_, x| Ok(x[0]))
}

#[test]
fn scalars_of_any_type_are_cast() {
    let decimals = Decimal128Array::from(vec![999, 125, -50]).with_precision_and_scale(5, 2).unwrap();
    let columns: Vec<ArrayRef> = vec![
        Arc::new(decimals.slice(1, 2)),
        Arc::new(UInt8Array::from(vec![200, 3])),
        Arc::new(BooleanArray::from(vec![true, false])),
        Arc::new(Float64Array::from(vec![0.1, 1e300])),
    ];
    let rows = [[1.25, 200.0, 1.0, 0.1], [-0.5, 3.0, 0.0, f32::INFINITY]].map(|row| Some(row.map(Some)));
    let found = evaluate(&identity(Element::F32, &[4]), &[Scalars(columns)]).unwrap();
    assert_eq!(found.as_ref(), &ListArray::from_iter_primitive::<Float32Type, _, _>(rows));

    let too_large = [Scalars(vec![Arc::new(UInt64Array::from(vec![u64::MAX])) as ArrayRef])];
    assert_eq!(evaluate(&identity(Element::I64, &[]), &too_large).unwrap_err().kind, ErrorKind::Overflow);
}

#[test]
fn a_null_is_a_null_row_or_a_missing_value() {
    let arguments = [Scalars(vec![Arc::new(NullArray::new(1)), Arc::new(Int32Array::from(vec![7])) as ArrayRef])];
    let mut function = identity(Element::F64, &[2]);
    assert!(evaluate(&function, &arguments).unwrap().is_null(0));
    function.parameters[0].null_is_nan = true;
    let row = evaluate(&function, &arguments).unwrap().as_list::<i32>().value(0);
    assert_eq!(format!("{:?}", row.as_primitive::<Float64Type>().values().to_vec()), "[NaN, 7.0]");
    assert!(evaluate(&function, &[List(Arc::new(NullArray::new(1)))]).unwrap().is_null(0));
}

#[test]
fn lists_must_have_the_length_of_the_parameter() {
    let rows = [Some(vec![Some(0)]), Some(vec![Some(1), Some(2)]), None, Some(vec![Some(3), None])];
    let lists = ListArray::from_iter_primitive::<Int32Type, _, _>(rows);
    let function = identity(Element::I64, &[2]);
    let expected = ListArray::from_iter_primitive::<Int64Type, _, _>([Some([Some(1), Some(2)]), None, None]);
    assert_eq!(evaluate(&function, &[List(Arc::new(lists.slice(1, 3)))]).unwrap().as_ref(), &expected);
    assert!(evaluate(&function, &[List(Arc::new(lists.slice(0, 0)))]).unwrap().is_empty());
    assert_eq!(evaluate(&function, &[List(Arc::new(lists))]).unwrap_err().kind, ErrorKind::Data);
}

#[test]
fn null_rows_raise_nothing() {
    let integer = TensorType::new(Element::I64, []);
    let divide = function(&[integer.clone(), integer.clone()], |graph, x| graph.binary(Binary::Divide, x[0], x[1]));
    let column = |values: &[Option<i64>]| Scalars(vec![Arc::new(Int64Array::from(values.to_vec())) as ArrayRef]);
    let found = evaluate(&divide, &[column(&[None, Some(7), Some(1)]), column(&[Some(0), Some(2), None])]).unwrap();
    assert_eq!(found.as_ref(), &Int64Array::from(vec![None, Some(3), None]));

    let always_fails = function(&[integer], |graph, _| {
        let zero = graph.scalar(Element::I64, 0.0)?;
        graph.binary(Binary::Divide, zero, zero)
    });
    assert!(evaluate(&always_fails, &[column(&[None])]).unwrap().is_null(0));
    assert_eq!(evaluate(&always_fails, &[column(&[Some(1)])]).unwrap_err().kind, ErrorKind::DivisionByZero);
}

#[test]
fn a_constant_result_fills_every_row() {
    let constant = function(&[TensorType::new(Element::I64, [])], |graph, _| graph.constant(Data::I64(vec![4]), &[]));
    let found =
        evaluate(&constant, &[Scalars(vec![Arc::new(Int64Array::from(vec![Some(0), None, Some(0)]))])]).unwrap();
    assert_eq!(found.as_ref(), &Int64Array::from(vec![Some(4), None, Some(4)]));
}

#[test]
fn classes_become_labels() {
    let mut function = identity(Element::I64, &[]);
    function.outputs[0].labels = Some(vec!["no".into(), "yes".into()]);
    let classes = Int64Array::from(vec![Some(1), None, Some(0), Some(2), Some(-1)]);
    let found = evaluate(&function, &[Scalars(vec![Arc::new(classes)])]).unwrap();
    assert_eq!(found.as_ref(), &StringViewArray::from(vec![Some("yes"), None, Some("no"), None, None]));
}

#[test]
fn rows_keep_their_order_across_chunks() {
    // Each row is so wide that a chunk holds only a few.
    let wide = function(&[TensorType::new(Element::I64, [])], |graph, x| {
        let spread = graph.broadcast(x[0], &[150_000])?;
        graph.pick(spread, 0, 77)
    });
    let column: ArrayRef = Arc::new((0..20).map(|row| (row % 4 != 1).then_some(row)).collect::<Int64Array>());
    assert_eq!(&evaluate(&wide, &[Scalars(vec![column.clone()])]).unwrap(), &column);
}
