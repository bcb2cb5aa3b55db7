//! `param` and `grad`.

use tenrel_plan::tensor::{Constant, Function, Level, Op, Output, Start, TensorId, TensorType, read_lists};
use tenrel_plan::{Error, Result};

use super::arguments::Arguments;
use super::elements::Least;
use super::{Item, Lowering, Value};
use crate::syntax::ast::{Call, Expr, Kind, Name};
use crate::weights;

impl Lowering<'_> {
    /// In a loop, each turn has a parameter of its own.
    pub(super) fn param(&mut self, name: &Name, ty: &TensorType, start: &Expr) -> Result<TensorId> {
        if !ty.element.is_float() {
            return Err(Error::invalid(format!("a param is FLOAT or DOUBLE, not {}", ty.element)));
        }
        weights::count_elements(&name.text, ty.size(), &mut self.loaded)?;
        let count = self.params.entry(name.text.clone()).and_modify(|count| *count += 1).or_insert(0);
        let number = if *count > 0 { format!(".{count}") } else { String::new() };
        let name = format!("{}.{}{number}", self.name, name.text);
        let id = match &start.kind {
            Kind::Call(call) if let Some(start) = self.drawn(call, ty)? => self.graph.param(name, start, ty),
            _ => self.given(start, ty).and_then(|values| self.graph.given_param(name, &values, &ty.shape)),
        };
        id.map_err(|error| error.at(start.span.clone()))
    }

    /// `None` unless the call is one of the starts that take their shape from the parameter.
    fn drawn(&mut self, call: &Call, ty: &TensorType) -> Result<Option<Start>> {
        let name = call.name.text.to_lowercase();
        let (parameter, start): (_, fn(f64) -> Start) = match (name.as_str(), &call.arguments[..]) {
            ("zeros", []) => return Ok(Some(Start::Given)),
            ("glorot", []) => return Ok(Some(Start::glorot(&ty.shape))),
            ("he", []) => return Ok(Some(Start::he(&ty.shape))),
            ("glorot" | "he", [(_, extra), ..]) => {
                return Err(Error::invalid(format!("{name}() takes no arguments")).at(extra.span.clone()));
            }
            ("normal", _) => ("std?", Start::Normal),
            ("uniform", _) => ("bound?", Start::Uniform),
            _ => return Ok(None),
        };
        let (positional, named) = self.arguments(call, None)?;
        let mut arguments = Arguments::new(self, &name, parameter, positional, named)?;
        match arguments.number(parameter.trim_end_matches('?'), 1.0)? {
            spread if spread.is_finite() && spread >= 0.0 => Ok(Some(start(spread))),
            _ => arguments.must_be(parameter.trim_end_matches('?'), "positive"),
        }
    }

    fn given(&mut self, start: &Expr, ty: &TensorType) -> Result<Constant> {
        let is_ones = |call: &Call| call.name.text.eq_ignore_ascii_case("ones") && call.arguments.is_empty();
        let value = match &start.kind {
            Kind::Call(call) if is_ones(call) => self.float(1.0)?,
            _ => self.value(start).map_err(|error| match &start.kind {
                Kind::Call(call) if error.span == Some(call.name.span.clone()) => {
                    let starts = ["glorot", "he", "normal", "uniform", "zeros", "ones"];
                    let error =
                        error.with_help(format!("a param starts from a constant, or {}()", starts.join("(), ")));
                    error.suggesting(&call.name.text, starts)
                }
                _ => error,
            })?,
        };
        let found = self.graph.ty(value.id);
        if found.shape != ty.shape && found.rank() > 0 {
            return Err(Error::invalid(format!("the param is {ty}, but the expression is {found}")));
        }
        if self.graph.level(value.id) != Level::Shared || !self.graph.params(&[value.id]).is_empty() {
            return Err(Error::invalid("a param cannot start from an argument, or from another param"));
        }
        let converted = self.convert(value, ty.element)?;
        let whole = self.graph.broadcast(converted, &ty.shape)?;
        let value = self.graph.reshape(whole, &[ty.size()])?;
        if let Op::Constant(values) = &self.graph[value] {
            return Ok(values.clone());
        }
        let mut function =
            Function { name: self.name.clone(), parameters: vec![], graph: Default::default(), outputs: vec![] };
        let value =
            function.graph.import(&self.graph, &[value], |_, _| Err(Error::internal("a constant has an input")))?[0];
        function.outputs.push(Output { name: self.name.clone(), value, labels: None });
        let lists = self.catalog.evaluator.evaluate(&function, &[], 1)?;
        Ok(Constant::new(read_lists(&lists[0], function.graph.ty(value), false, &self.name)?.data))
    }

    /// What a name stands for. One that a gradient is taken by gets a node of its own, since a graph would merge it
    /// with any equal tensor.
    pub(super) fn named(&mut self, name: &Name, item: Item) -> Result<Item> {
        if !self.differentiated.contains(&name.text.to_lowercase()) || !matches!(item, Item::Tensor(_) | Item::List(_))
        {
            return Ok(item);
        }
        match self.tensor(&item, &name.span)? {
            value if self.graph.element(value.id).is_float() => self.distinct(value).map(Item::Tensor),
            _ => Ok(item),
        }
    }

    fn distinct(&mut self, value: Value) -> Result<Value> {
        Ok(Value { id: self.graph.distinguish(value.id)?, is_loose: false })
    }

    /// `grad(expression, name)`, or `grad(function, x, other arguments...)`.
    pub(super) fn grad(&mut self, arguments: &[Expr]) -> Result<Value> {
        let [f, x, others @ ..] = arguments else {
            return Err(Error::invalid("grad needs what to differentiate, and by what").with_help("write grad(f, x)"));
        };
        let (mut by, x_span) = (self.value(x)?, x.span.clone());
        let result = match (&f.kind, &x.kind, others) {
            (Kind::Name(text), ..) if self.scope.get(text).is_none() => {
                let id = self.promote(&[by], Least::Float)?.0[0];
                by = self.distinct(Value { id, ..by })?;
                let mut positional = vec![(Item::Tensor(by), x_span.clone())];
                for other in others {
                    positional.push((self.item(other)?, other.span.clone()));
                }
                let item = self.apply(&Name { text: text.clone(), span: f.span.clone() }, positional, vec![])?;
                self.tensor(&item, &f.span)?
            }
            (_, _, [extra, ..]) => return Err(Error::invalid("too many arguments for grad").at(extra.span.clone())),
            (_, Kind::Name(_), _) => self.value(f)?,
            _ => {
                let error = Error::invalid("an expression is differentiated by a name").at(x_span);
                return Err(error.with_help("name this with `let`, and use that name in the expression"));
            }
        };
        let (ty, by_type) = (self.graph.ty(result.id), self.graph.ty(by.id));
        if !by_type.element.is_float() {
            return Err(Error::invalid(format!("a gradient is taken by floats, not by a {by_type}")).at(x_span));
        }
        if ty.size() > 1 || !ty.element.is_float() {
            let error = Error::invalid(format!("a gradient is taken of one float, not of a {ty}")).at(f.span.clone());
            return Err(error.with_help("sum it, or choose an element"));
        }
        Ok(Value { id: self.graph.gradients(result.id, &[by.id])?[0], is_loose: false })
    }
}
