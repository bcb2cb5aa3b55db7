//! Calls. The graph of a model or function is copied into its caller, which then no longer depends on it.

use std::sync::Arc;

use itertools::Itertools;
use tenrel_plan::tensor::{Element, Function, Parameter, TensorId};
use tenrel_plan::{Error, Result};

use super::arguments::{Argument, Arguments, bind};
use super::{Item, Lowering, Value, builtins};
use crate::syntax::ast::{Call, Name, Span};

/// The arguments without a name, and those with one.
type Given<'c> = (Vec<Argument>, Vec<(&'c Name, Argument)>);

impl Lowering<'_> {
    pub(super) fn call(&mut self, call: &Call, receiver: Option<Argument>) -> Result<Item> {
        let (positional, named) = self.arguments(call, receiver)?;
        self.apply(&call.name, positional, named)
    }

    pub(super) fn arguments<'c>(&mut self, call: &'c Call, receiver: Option<Argument>) -> Result<Given<'c>> {
        let (mut positional, mut named) = (Vec::from_iter(receiver), vec![]);
        for (name, expr) in &call.arguments {
            let argument = (self.item(expr)?, expr.span.clone());
            match name {
                Some(name) => named.push((name, argument)),
                None if named.is_empty() => positional.push(argument),
                None => return Err(Error::invalid("an argument without a name follows a named one").at(argument.1)),
            }
        }
        Ok((positional, named))
    }

    /// The user's functions come before the built-in ones, so that a new built-in changes nothing that works.
    pub(super) fn apply(
        &mut self,
        name: &Name,
        positional: Vec<Argument>,
        named: Vec<(&Name, Argument)>,
    ) -> Result<Item> {
        let lower_case = name.text.to_lowercase();
        let is_own = lower_case == self.name.to_lowercase();
        if !is_own && let Some(function) = self.find(&name.text) {
            return self.inline(&function, positional, named);
        }
        if let Some(&(name, parameters, builtin)) = builtins::all().find(|(name, ..)| *name == lower_case) {
            let mut arguments = Arguments::new(self, name, parameters, positional, named)?;
            return Ok(Item::Tensor(Value { id: builtin(&mut arguments)?, is_loose: arguments.is_loose }));
        }
        let error = if is_own {
            Error::invalid("a tensor function cannot call itself")
        } else {
            let names = builtins::all().map(|&(name, ..)| name).chain(self.catalog.names.iter().map(String::as_str));
            Error::invalid(format!("unknown function `{}`", name.text)).suggesting(&name.text, names)
        };
        Err(error.at(name.span.clone()))
    }

    fn find(&self, name: &str) -> Option<Arc<Function>> {
        let lower_case = name.to_lowercase();
        let others = self.catalog.names.iter().map(String::as_str).filter(|known| known.to_lowercase() == lower_case);
        [name, &lower_case].into_iter().chain(others).find_map(self.catalog.find)
    }

    fn inline(
        &mut self,
        function: &Function,
        positional: Vec<Argument>,
        named: Vec<(&Name, Argument)>,
    ) -> Result<Item> {
        let parameters = &function.parameters;
        let features: usize = parameters.iter().map(|parameter| parameter.ty.size()).sum();
        let arguments = if named.is_empty() && positional.len() == features && features > parameters.len() {
            self.pack(function, positional)?
        } else {
            let names = parameters.iter().map(|parameter| parameter.name.as_str()).collect_vec();
            bind(&function.name, &names, names.len(), positional, named)?.into_iter().flatten().collect()
        };
        let inputs = parameters.iter().zip(arguments).map(|(parameter, (item, span))| {
            let value = self.tensor(&item, &span)?;
            self.pass(function, parameter, value).map_err(|error| error.at(span))
        });
        let inputs: Vec<_> = inputs.try_collect()?;
        let values = self.graph.call(function, &inputs)?;
        let outputs = function.outputs.iter().zip(values);
        let outputs =
            outputs.map(|(o, id)| (o.name.clone(), o.labels.is_none().then_some(Value { id, is_loose: false })));
        match &outputs.collect_vec()[..] {
            [(name, value)] => value.map(Item::Tensor).ok_or_else(|| text_output(name)),
            several => Ok(Item::Outputs(several.into())),
        }
    }

    /// As in SQL, a number for each element may stand for the tensors.
    fn pack(&mut self, function: &Function, numbers: Vec<Argument>) -> Result<Vec<Argument>> {
        let mut numbers = &numbers[..];
        let packed = function.parameters.iter().map(|parameter| {
            let own;
            (own, numbers) = numbers.split_at(parameter.ty.size());
            let values: Vec<_> = own.iter().map(|(item, span)| self.tensor(item, span)).try_collect()?;
            Ok((Item::List(values.into()), own[0].1.start..own[own.len() - 1].1.end))
        });
        packed.collect()
    }

    fn pass(&mut self, function: &Function, Parameter { name, ty, .. }: &Parameter, value: Value) -> Result<TensorId> {
        let found = self.graph.ty(value.id);
        let mismatch = Error::invalid(format!("`{name}` of {} is {ty}, but the argument is {found}", function.name));
        if found.shape != ty.shape && (found.rank() > 1 || found.size() != ty.size()) {
            return Err(mismatch);
        }
        if !ty.element.is_float() && ![Element::Bool, ty.element].contains(&found.element) {
            return Err(mismatch.with_help(format!("convert it with `::{}`", ty.element)));
        }
        let converted = self.convert(value, ty.element)?;
        self.graph.reshape(converted, &ty.shape)
    }
}

/// One output of a model that has several.
pub(super) fn output(outputs: &[(String, Option<Value>)], name: &str, span: &Span) -> Result<Value> {
    let exact = outputs.iter().find(|(other, _)| other == name);
    let value = match exact.or_else(|| outputs.iter().find(|(other, _)| other.to_lowercase() == name.to_lowercase())) {
        Some((name, value)) => value.ok_or_else(|| text_output(name)),
        None => {
            let names = outputs.iter().map(|(name, _)| name.as_str());
            let error = Error::invalid(format!("the model has no output `{name}`"));
            Err(error.with_help(format!("its outputs are {}", names.clone().join(", "))).suggesting(name, names))
        }
    };
    value.map_err(|error| error.at(span.clone()))
}

fn text_output(name: &str) -> Error {
    Error::invalid(format!("the output `{name}` is text, which a tensor function cannot use"))
}
