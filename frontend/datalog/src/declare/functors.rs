//! What `@name` stands for: something of the environment, with the types that the program gives it.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::DataType;
use tenrel_plan::tensor::{Function, Intake};
use tenrel_plan::{Result, plural, sql_type};

use super::{Placed, TypeId, Types};
use crate::dialect::Kind;
use crate::syntax::ast::{Item, Name};
use crate::{Environment, Functor};

#[derive(Debug)]
pub struct Callee {
    pub name: String,
    pub functor: Functor,
    /// Of a model.
    pub output: usize,
    pub parameters: Vec<Parameter>,
    pub result: TypeId,
}

#[derive(Clone, Copy, Debug)]
pub enum Parameter {
    Typed(TypeId),
    /// A number of any kind.
    Numeric,
}

pub struct Functors<'a> {
    environment: &'a dyn Environment,
    types: &'a Types,
    declared: HashMap<&'a str, (Vec<TypeId>, TypeId)>,
    found: HashMap<String, Option<Functor>>,
}

impl<'a> Functors<'a> {
    pub fn declare(items: &'a [Placed], types: &'a Types, environment: &'a dyn Environment) -> Result<Self> {
        let mut declared = HashMap::new();
        for (item, scope) in items {
            let Item::Functor(functor) = item else { continue };
            let parameters = functor.parameters.iter().map(|ty| types.named(ty, scope)).collect::<Result<_>>()?;
            let (signature, Name { text, span }) = ((parameters, types.named(&functor.result, scope)?), &functor.name);
            if *declared.entry(text.as_str()).or_insert_with(|| signature.clone()) != signature {
                return Err(span.invalid(format!("the functor `{text}` is declared twice")));
            }
        }
        Ok(Self { environment, types, declared, found: HashMap::new() })
    }

    /// For a call with `count` arguments. The one argument of a function that `reduces` is a list.
    pub fn callee(&mut self, name: &Name, count: usize, reduces: bool) -> Result<Arc<Callee>> {
        let Name { text, span } = name;
        let (own, output) = text.split_once('.').map_or((text.as_str(), None), |(own, output)| (own, Some(output)));
        if !self.found.contains_key(own) {
            self.found.insert(own.into(), self.environment.functor(own).map_err(|error| error.at(span.range()))?);
        }
        let Some(functor) = self.found[own].clone() else {
            let error = span.invalid(format!("there is no function or model for `@{own}`"));
            return Err(tenrel_plan::Error { help: self.environment.help(), ..error });
        };
        let (taken, given, output) = match (&functor, output) {
            (Functor::Batch { parameters, result, .. }, None) => match (&parameters[..], reduces) {
                ([DataType::List(item)], true) => (vec![item.data_type().clone()], result.clone(), 0),
                (_, true) => return Err(span.invalid(format!("with no first value, `@@{own}` must take one list"))),
                _ => (parameters.clone(), result.clone(), 0),
            },
            (Functor::Batch { .. }, Some(_)) => return Err(span.invalid(format!("`@{own}` has only one output"))),
            (Functor::Model(model), _) => {
                let names = model.outputs.iter().map(|output| output.name.as_str());
                let position = names.clone().position(|name| output.is_none_or(|output| name == output));
                let missing =
                    || span.invalid(format!("the outputs of `@{own}` are {}", names.collect::<Vec<_>>().join(", ")));
                let position = position.ok_or_else(missing)?;
                (scalar_types(model, count), result_type(model, position), position)
            }
        };
        let (parameters, result) = match self.declared.get(own) {
            Some((parameters, result)) => (parameters.iter().copied().map(Parameter::Typed).collect(), *result),
            None => {
                let natural = |data_type: &DataType| {
                    let unfit =
                        || span.invalid(format!("`@{own}` has a {}, which rules cannot hold", sql_type(data_type)));
                    kind_of(data_type).ok_or_else(unfit)
                };
                let parameter = |data_type| match natural(data_type)? {
                    Kind::Symbol => Ok(Parameter::Typed(self.types.primitive(Kind::Symbol))),
                    _ => Ok(Parameter::Numeric),
                };
                (taken.iter().map(parameter).collect::<Result<Vec<_>>>()?, self.types.primitive(natural(&given)?))
            }
        };
        if let Some(wanted) = [parameters.len(), taken.len()].into_iter().find(|&wanted| wanted != count) {
            return Err(span.invalid(format!("`@{own}` takes {}, not {count}", plural(wanted, "argument"))));
        }
        Ok(Arc::new(Callee { name: text.clone(), functor, output, parameters, result }))
    }
}

fn kind_of(data_type: &DataType) -> Option<Kind> {
    Some(match data_type {
        DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View => Kind::Symbol,
        DataType::UInt64 => Kind::Unsigned,
        other if other.is_integer() || *other == DataType::Boolean => Kind::Number,
        other if other.is_numeric() => Kind::Float,
        _ => return None,
    })
}

/// The type of each argument. A text is one string or a pair, as `count` suggests.
fn scalar_types(model: &Function, count: usize) -> Vec<DataType> {
    let types = model.parameters.iter().flat_map(|parameter| match parameter.intake {
        Intake::Text(_) => vec![DataType::Utf8View; count.clamp(1, 2)],
        Intake::Sequence => vec![DataType::new_list(parameter.ty.data_type(), true)],
        _ => (0..parameter.ty.size()).map(|position| parameter.scalar_type(position)).collect(),
    });
    types.collect()
}

/// A list of one value stands for that value.
fn result_type(model: &Function, output: usize) -> DataType {
    let output = &model.outputs[output];
    let ty = model.graph.ty(output.value);
    if output.labels.is_none() && ty.size() == 1 { ty.element.data_type() } else { output.data_type(&model.graph) }
}
