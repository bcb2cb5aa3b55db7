//! Operators that make a value out of attributes and shapes.

use tenrel_plan::tensor::{Data, Element};
use tenrel_plan::{Error, ErrorKind, Result};

use super::Family;
use super::layout::row_shape;
use crate::damaged;
use crate::onnx::batch::{mixes_rows, numbers_rows};
use crate::onnx::node::{Node, Outputs, one};
use crate::onnx::value::{Known, Length, Tensor, Value};

/// The most consecutive numbers that one node may ask for.
pub const MAX_RANGE: u32 = 1 << 16;

pub const OPERATORS: Family = &[
    ("Constant", constant),
    ("ConstantOfShape", constant_of_shape),
    ("Range", range),
    ("Shape", shape),
    ("Size", size),
];

fn constant(node: &mut Node) -> Outputs {
    let attribute = node.proto.attributes.first().ok_or_else(|| damaged("the value is missing"))?;
    let value = match (attribute.name.as_str(), &attribute.tensor) {
        ("value", Some(tensor)) => node.weights.read(node.graph, tensor),
        ("value_float", _) => Value::constant(node.graph, Data::F32(vec![attribute.float]), &[]),
        ("value_int", _) => Value::constant(node.graph, Data::I64(vec![attribute.integer]), &[]),
        ("value_floats", _) => vector(node, Data::F32(attribute.floats.clone())),
        ("value_ints", _) => vector(node, Data::I64(attribute.integers.clone())),
        ("value_strings", _) => Value::text(node.graph, &attribute.strings, &[attribute.strings.len()]),
        (other, _) => Err(Error::unsupported(format!("the attribute `{other}` is not supported"))),
    };
    Ok(vec![value?])
}

fn vector(node: &mut Node, data: Data) -> Result<Value> {
    let length = data.size();
    Value::constant(node.graph, data, &[length])
}

fn constant_of_shape(node: &mut Node) -> Outputs {
    let lengths = node.lengths(0)?;
    let fill = match node.attribute("value").and_then(|attribute| attribute.tensor.as_ref()) {
        Some(tensor) => node.weights.read(node.graph, tensor)?,
        None => Value::Tensor(Tensor::unbatched(node.graph.scalar(Element::F32, 0.0)?)),
    };
    if let (Value::Known(Known { element, items, .. }), &[Length::Fixed(count)]) = (&fill, &lengths[..])
        && items.len() == 1
        && (0..=Known::MAX_ITEMS as i64).contains(&count)
    {
        return Ok(vec![Value::Known(Known {
            element: *element,
            is_scalar: false,
            items: items.repeat(count as usize),
        })]);
    }
    let (shape, batch) = row_shape(&lengths)?;
    let fill = fill.to_tensor(node.graph)?;
    let fill = node.graph.reshape(fill.id, &[])?;
    one(Tensor { id: node.graph.broadcast(fill, &shape)?, batch })
}

fn range(node: &mut Node) -> Outputs {
    let too_long = || Error::new(ErrorKind::Limit, format!("a range passes the limit of {MAX_RANGE} numbers"));
    if let Ok(Value::Tensor(first)) = node.value(0)
        && let element @ (Element::F32 | Element::F64) = node.graph.element(first.id)
    {
        let bounds = [node.stored_floats(0)?, node.stored_floats(1)?, node.stored_floats(2)?].concat();
        let [start, limit, step] = bounds[..] else { return Err(damaged("a bound is not one number")) };
        let count = ((limit - start) / step).ceil() as u32;
        let numbers = (0..count).map(|position| start + f64::from(position) * step);
        return if count > MAX_RANGE {
            Err(too_long())
        } else {
            Ok(vec![vector(node, Data::from_f64(element, numbers))?])
        };
    }
    if node.items.is_none() && node.lengths(1)? == [Length::PerRow(1)] {
        return Err(numbers_rows());
    }
    let bound = |number| node.single_integer(number).map(i128::from);
    let (start, limit, step) = (bound(0)?, bound(1)?, bound(2)?);
    let count = (limit - start + step - step.signum()).checked_div(step).ok_or_else(|| damaged("the step is zero"))?;
    if count > i128::from(MAX_RANGE) {
        return Err(too_long());
    }
    Ok(vec![vector(node, Data::I64((0..count).map(|position| (start + position * step) as i64).collect()))?])
}

fn size(node: &mut Node) -> Outputs {
    let size = lengths_of_input(node)?.into_iter().try_fold(Length::Fixed(1), super::folding::multiply);
    let size = size.ok_or_else(mixes_rows)?;
    Ok(vec![Value::Known(Known { is_scalar: true, ..Known::list(vec![size]) })])
}

fn lengths_of_input(node: &mut Node) -> Result<Vec<Length>> {
    Ok(match node.value(0)? {
        Value::Text(positions, _) => node.full_shape(positions),
        Value::Pairs(pairs) => pairs.full_shape(node),
        Value::Known(known) if known.is_scalar => vec![],
        Value::Known(known) => vec![Length::Fixed(known.items.len() as i64)],
        other => other.to_tensor(node.graph).map(|tensor| node.full_shape(tensor))?,
    })
}

fn shape(node: &mut Node) -> Outputs {
    let lengths = lengths_of_input(node)?;
    let part = super::folding::cut(&lengths, node.integer("start", 0), node.integer("end", i64::MAX));
    Ok(vec![Value::Known(Known::list(part.to_vec()))])
}
