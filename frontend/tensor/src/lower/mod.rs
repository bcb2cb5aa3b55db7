//! From the syntax tree to a tensor graph. Shapes are checked as each operation is added.

mod arguments;
mod builtins;
mod calls;
mod control;
mod elements;
mod indexing;
mod learning;
mod literals;
mod operators;
mod scope;

use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;

use tenrel_plan::tensor::{Constant, Evaluator, Function, Graph, Output, Parameter, TensorId};
use tenrel_plan::{Error, Result};

use self::scope::Scope;
use crate::syntax::Definition;
use crate::syntax::ast::{Expr, Kind, Name, Program, Span, Step};

/// The models and functions that a body may call.
#[derive(Clone, Copy)]
pub struct Catalog<'a> {
    pub find: &'a dyn Fn(&str) -> Option<Arc<Function>>,
    pub names: &'a [String],
    pub evaluator: &'a dyn Evaluator,
}

#[derive(Clone, Copy, PartialEq)]
struct Value {
    id: TensorId,
    /// Made of literals alone, so that it takes the float type of whatever it meets, as a number of Python's does.
    is_loose: bool,
}

/// Whatever an expression can stand for.
#[derive(Clone, PartialEq)]
enum Item {
    Tensor(Value),
    /// Stacked only when it is used as a tensor, since the parts of a `concat` differ in shape.
    List(Rc<[Value]>),
    /// The outputs of a model that has several. Those that are text have no value.
    Outputs(Rc<[(String, Option<Value>)]>),
    Text(Rc<str>),
    None,
}

pub struct Lowering<'a> {
    graph: Graph,
    catalog: Catalog<'a>,
    name: String,
    parameters: Vec<Parameter>,
    scope: Scope,
    /// In lower case, the names that a `grad` is taken by.
    differentiated: HashSet<String>,
    /// How often each name has been declared a `param`.
    params: HashMap<String, usize>,
    /// The turns of all loops so far, and the bytes of their bodies at each turn.
    unrolled: (usize, usize),
    /// The FLOAT form of each constant that was written as decimal literals.
    singles: HashMap<Constant, Constant>,
    /// The elements of the constants that `arange` has made, and of those of `load` and `param`.
    generated: usize,
    loaded: usize,
}

impl<'a> Lowering<'a> {
    pub fn new(definition: &Definition, catalog: Catalog<'a>) -> Result<Self> {
        let (mut graph, mut parameters, mut inputs) = (Graph::default(), vec![], HashMap::new());
        for (number, (Name { text, span }, ty)) in definition.parameters.iter().enumerate() {
            let id = graph.input(number, ty.clone()).map_err(|error| error.at(span.clone()))?;
            if inputs.insert(text.to_lowercase(), Item::Tensor(Value { id, is_loose: false })).is_some() {
                return Err(Error::invalid(format!("there are two parameters named `{text}`")).at(span.clone()));
            }
            parameters.push(Parameter::new(text, ty.clone()));
        }
        let (name, scope) = (definition.name.text.clone(), Scope::new(inputs));
        let (differentiated, params, unrolled, singles, generated, loaded) = Default::default();
        Ok(Self {
            graph,
            catalog,
            name,
            parameters,
            scope,
            differentiated,
            params,
            unrolled,
            singles,
            generated,
            loaded,
        })
    }

    /// The spans of errors are those of `program`.
    pub fn function(mut self, definition: &Definition, program: &Program) -> Result<Function> {
        self.differentiated.clone_from(&program.differentiated);
        program.statements.iter().try_for_each(|statement| self.statement(statement))?;
        let result = self.declared(&program.result, &definition.returns, "the function returns")?;
        let outputs = vec![Output { name: self.name.clone(), value: result.id, labels: None }];
        Function { name: self.name, parameters: self.parameters, graph: self.graph, outputs }.compacted()
    }

    fn value(&mut self, expr: &Expr) -> Result<Value> {
        let item = self.item(expr)?;
        self.tensor(&item, &expr.span)
    }

    fn tensor(&mut self, item: &Item, span: &Span) -> Result<Value> {
        let value = match item {
            Item::Tensor(value) => Ok(*value),
            Item::List(values) => self.stack(values),
            Item::Outputs(outputs) => Err(Error::invalid("the model has several outputs")
                .with_help(format!("choose one, as in `.{}`", outputs[outputs.len() - 1].0))),
            Item::Text(_) => Err(Error::invalid("expected a tensor, found text")),
            Item::None => Err(Error::invalid("expected a tensor, found None")),
        };
        value.map_err(|error| error.at(span.clone()))
    }

    fn item(&mut self, expr: &Expr) -> Result<Item> {
        let item = match &expr.kind {
            Kind::Literal(_) | Kind::List(_) => self.literal_or_list(expr),
            Kind::Text(text) => Ok(Item::Text(text.as_str().into())),
            Kind::None => Ok(Item::None),
            Kind::Name(name) => self.variable(name),
            Kind::Prefix(prefix, operand) => {
                self.value(operand).and_then(|x| self.prefix(*prefix, x)).map(Item::Tensor)
            }
            Kind::Call(call) => self.call(call, None),
            Kind::Grad(arguments) => self.grad(arguments).map(Item::Tensor),
            Kind::If(conditional) => self.conditional(conditional)?.ok_or_else(|| {
                Error::invalid("the `if` has no value").with_help("end each of its blocks with an expression")
            }),
            Kind::Chain(first, steps) => self.chain(first, steps),
        };
        item.map_err(|error| error.at(expr.span.clone()))
    }

    fn chain(&mut self, first: &Expr, steps: &[(Step, usize)]) -> Result<Item> {
        let (mut item, mut span) = (self.item(first)?, first.span.clone());
        for (step, end) in steps {
            item = self.step(item, &span, step).map_err(|error| error.at(span.start..*end))?;
            span.end = *end;
        }
        Ok(item)
    }

    fn step(&mut self, item: Item, span: &Span, step: &Step) -> Result<Item> {
        let value = match (step, &item) {
            (Step::Method(call), _) => return self.call(call, Some((item, span.clone()))),
            (Step::Field(name), Item::Outputs(outputs)) => calls::output(outputs, &name.text, &name.span),
            (Step::Index(indices), Item::Outputs(outputs)) if let Some((name, span)) = indexing::key(indices) => {
                calls::output(outputs, name, span)
            }
            (Step::Field(name), _) => self.tensor(&item, span).and_then(|x| self.property(x, name)),
            (Step::Index(indices), _) => self.tensor(&item, span).and_then(|x| self.index(x, indices)),
            (Step::Cast(to), _) => self.tensor(&item, span).and_then(|x| self.cast(x, *to)),
            (Step::Infix(infix, right), _) => {
                let (a, b) = (self.tensor(&item, span)?, self.value(right)?);
                self.infix(*infix, a, b)
            }
        };
        value.map(Item::Tensor)
    }

    fn variable(&mut self, name: &str) -> Result<Item> {
        const CONSTANTS: [(&str, f64); 3] = [("pi", std::f64::consts::PI), ("inf", f64::INFINITY), ("nan", f64::NAN)];
        if let Some(item) = self.scope.get(name) {
            return Ok(item.clone());
        }
        if let Some(&(_, number)) = CONSTANTS.iter().find(|(constant, _)| constant.eq_ignore_ascii_case(name)) {
            return self.float(number).map(Item::Tensor);
        }
        let names = self.scope.variables().chain(self.parameters.iter().map(|parameter| &parameter.name));
        Err(Error::invalid(format!("unknown name `{name}`")).suggesting(name, names.map(String::as_str)))
    }
}
