//! Matching the arguments of a call to parameters, and reading those of a built-in function.

use itertools::Itertools;
use tenrel_plan::tensor::{Data, Graph, MAX_RANK, TensorId};
use tenrel_plan::{Error, ErrorKind, Result};

use super::elements::Least;
use super::{Item, Lowering, Value};
use crate::syntax::ast::{Name, Span};

pub(super) type Argument = (Item, Span);

/// The argument, if any, of each of `parameters`. The first `required` of them must have one.
pub(super) fn bind(
    function: &str,
    parameters: &[&str],
    required: usize,
    positional: Vec<Argument>,
    named: Vec<(&Name, Argument)>,
) -> Result<Vec<Option<Argument>>> {
    let usage = || format!("the parameters are {function}({})", parameters.join(", "));
    if let Some((_, span)) = positional.get(parameters.len()) {
        return Err(Error::invalid(format!("too many arguments for {function}")).at(span.clone()).with_help(usage()));
    }
    let mut slots = positional.into_iter().map(Some).pad_using(parameters.len(), |_| None).collect_vec();
    for (Name { text, span }, argument) in named {
        let Some(number) = parameters.iter().position(|name| name.to_lowercase() == text.to_lowercase()) else {
            let error = Error::invalid(format!("{function} has no parameter `{text}`")).at(span.clone());
            return Err(error.with_help(usage()).suggesting(text, parameters.iter().copied()));
        };
        if slots[number].replace(argument).is_some() {
            return Err(Error::invalid(format!("`{text}` is given twice")).at(span.clone()));
        }
    }
    match slots[..required].iter().position(Option::is_none) {
        Some(number) => Err(Error::invalid(format!("{function} needs `{}`", parameters[number])).with_help(usage())),
        None => Ok(slots),
    }
}

/// The arguments of a built-in function, by the names of its parameters.
pub(super) struct Arguments<'l, 'a> {
    pub lowering: &'l mut Lowering<'a>,
    slots: Vec<(&'static str, Argument)>,
    /// Whether every operand that has been promoted so far is loose. The result then is.
    pub is_loose: bool,
    /// Whether several arguments were gathered into the list of a `*name` parameter.
    pub is_spread: bool,
}

impl<'l, 'a> Arguments<'l, 'a> {
    /// In `parameters`, `name?` is optional, and `*name` takes the remaining arguments as a list if they are several.
    pub fn new(
        lowering: &'l mut Lowering<'a>,
        function: &str,
        parameters: &'static str,
        mut positional: Vec<Argument>,
        named: Vec<(&Name, Argument)>,
    ) -> Result<Self> {
        let declared = parameters.split(' ').collect_vec();
        let mut is_spread = false;
        if let Some(first) = declared.iter().position(|parameter| parameter.starts_with('*')) {
            // In `concat([a, b], 1)` and `concat(a, b, 1)`, the number is the parameter after the list.
            let rank =
                |(item, _): &Argument| if let Item::Tensor(x) = item { lowering.graph.ty(x.id).rank() } else { 1 };
            let ends_in_option =
                first + 1 < declared.len() && positional.len() > first + 1 && rank(&positional[first]) > 0;
            let option = positional.pop_if(|last| ends_in_option && rank(last) == 0);
            is_spread = positional.len() > first + 1;
            if is_spread {
                let rest = positional.split_off(first);
                let values: Vec<_> = rest.iter().map(|(item, span)| lowering.tensor(item, span)).try_collect()?;
                positional.push((Item::List(values.into()), rest[0].1.start..rest[rest.len() - 1].1.end));
            }
            positional.extend(option);
        }
        let names = declared.iter().map(|parameter| parameter.trim_matches(['*', '?'])).collect_vec();
        let required = declared.iter().filter(|parameter| !parameter.ends_with('?')).count();
        let slots = bind(function, &names, required, positional, named)?.into_iter().zip(names).enumerate();
        let slots = slots.filter_map(|(number, (argument, name))| {
            argument
                .filter(|(item, _)| number < required || !matches!(item, Item::None))
                .map(|argument| (name, argument))
        });
        Ok(Self { lowering, slots: slots.collect(), is_loose: true, is_spread })
    }

    pub fn graph(&mut self) -> &mut Graph {
        &mut self.lowering.graph
    }

    pub fn has(&self, name: &str) -> bool {
        self.slots.iter().any(|(other, _)| *other == name)
    }

    fn argument(&self, name: &str) -> Result<Argument> {
        let slot = self.slots.iter().find(|(other, _)| *other == name);
        slot.map(|(_, argument)| argument.clone()).ok_or_else(|| Error::internal(format!("no argument `{name}`")))
    }

    /// Places an error at the argument that is its cause.
    pub fn blame<T>(&self, name: &str, result: Result<T>) -> Result<T> {
        result.map_err(|error| if let Ok((_, span)) = self.argument(name) { error.at(span) } else { error })
    }

    pub fn must_be<T>(&self, name: &str, what: &str) -> Result<T> {
        self.blame(name, Err(Error::invalid(format!("`{name}` must be {what}"))))
    }

    pub fn value(&mut self, name: &str) -> Result<Value> {
        let (item, span) = self.argument(name)?;
        self.lowering.tensor(&item, &span)
    }

    /// The items of a list, or the one tensor that stands in its place.
    pub fn list(&mut self, name: &str) -> Result<Vec<Value>> {
        if let (Item::List(values), _) = self.argument(name)? {
            Ok(values.to_vec())
        } else {
            Ok(vec![self.value(name)?])
        }
    }

    pub fn is_list(&self, name: &str) -> bool {
        matches!(self.argument(name), Ok((Item::List(_), _)))
    }

    pub fn promote(&mut self, values: &[Value], least: Least) -> Result<Vec<TensorId>> {
        let (ids, is_loose) = self.lowering.promote(values, least)?;
        self.is_loose &= is_loose;
        Ok(ids)
    }

    /// `x` and those of the optional tensors that are given, in one element type.
    pub fn x_with<const N: usize>(
        &mut self,
        names: [&str; N],
        least: Least,
    ) -> Result<(TensorId, [Option<TensorId>; N])> {
        let given = ["x"].into_iter().chain(names).filter(|name| self.has(name)).collect_vec();
        let values: Vec<_> = given.iter().map(|name| self.value(name)).try_collect()?;
        let ids = self.promote(&values, least)?;
        Ok((ids[0], names.map(|name| given.iter().position(|other| *other == name).map(|number| ids[number]))))
    }

    /// The parameters `a` and `b`, in one element type.
    pub fn pair(&mut self, least: Least) -> Result<(TensorId, TensorId)> {
        let values = [self.value("a")?, self.value("b")?];
        self.promote(&values, least).map(|ids| (ids[0], ids[1]))
    }

    /// The parameter `x`, which most functions have.
    pub fn x(&mut self, least: Least) -> Result<TensorId> {
        let x = self.value("x")?;
        Ok(self.promote(&[x], least)?[0])
    }

    pub fn text(&self, name: &str) -> Result<String> {
        if let (Item::Text(text), _) = self.argument(name)? { Ok(text.to_string()) } else { self.must_be(name, "text") }
    }

    /// The elements of an argument, if it is a constant of at most this rank.
    fn constant(&mut self, name: &str, rank: usize) -> Result<Option<&Data>> {
        let (id, graph) = (self.value(name)?.id, &self.lowering.graph);
        Ok(graph.constant_data(id).filter(|_| graph.ty(id).rank() <= rank))
    }

    pub fn integer(&mut self, name: &str, default: i64) -> Result<i64> {
        match self.has(name).then(|| self.constant(name, 0)).transpose()? {
            None => Ok(default),
            Some(Some(Data::I64(values))) => Ok(values[0]),
            _ => self.must_be(name, "a constant integer"),
        }
    }

    pub fn number(&mut self, name: &str, default: f64) -> Result<f64> {
        match self.has(name).then(|| self.constant(name, 0)).transpose()? {
            None => Ok(default),
            Some(Some(Data::I64(values))) => Ok(values[0] as f64),
            Some(Some(Data::F32(values))) => Ok(values[0].into()),
            Some(Some(Data::F64(values))) => Ok(values[0]),
            _ => self.must_be(name, "a number, written out"),
        }
    }

    pub fn flag(&mut self, name: &str) -> Result<bool> {
        match self.has(name).then(|| self.constant(name, 0)).transpose()? {
            None => Ok(false),
            Some(Some(Data::Bool(values))) => Ok(values[0]),
            _ => self.must_be(name, "true or false"),
        }
    }

    /// One integer or a list of them, no longer than a shape can be.
    pub fn integers(&mut self, name: &str) -> Result<Vec<i64>> {
        if self.is_list(name) && self.list(name)?.is_empty() {
            return Ok(vec![]);
        }
        match self.constant(name, 1)? {
            Some(Data::I64(values)) if values.len() <= MAX_RANK => Ok(values.clone()),
            Some(Data::I64(_)) => self.blame(
                name,
                Err(Error::new(ErrorKind::Limit, format!("`{name}` passes the limit of {MAX_RANK} axes"))),
            ),
            _ => self.must_be(name, "constant integers"),
        }
    }

    pub fn lengths(&mut self, name: &str) -> Result<Vec<usize>> {
        let lengths = self.integers(name)?.into_iter().map(|length| usize::try_from(length).ok().filter(|&n| n > 0));
        lengths.collect::<Option<_>>().map_or_else(|| self.must_be(name, "positive"), Ok)
    }

    pub fn length(&mut self, name: &str) -> Result<usize> {
        self.integer(name, 0).and(self.lengths(name)).map(|lengths| lengths[0])
    }

    pub fn axis(&mut self, name: &str, x: TensorId, default: i64) -> Result<usize> {
        let axis = self.integer(name, default)?;
        self.blame(name, self.lowering.graph.axis(x, axis))
    }

    /// The axes of `x` that the argument names, or all of them if it is absent.
    pub fn axes(&mut self, name: &str, x: TensorId) -> Result<Vec<usize>> {
        if !self.has(name) {
            return Ok((0..self.graph().ty(x).rank()).collect());
        }
        let axes = self.integers(name)?.into_iter().map(|axis| self.lowering.graph.axis(x, axis)).try_collect();
        let axes: Vec<_> = self.blame(name, axes)?;
        if axes.iter().all_unique() { Ok(axes) } else { self.must_be(name, "different axes") }
    }

    /// The axes that the argument `axis` names, or the last if it is absent.
    pub fn axes_or_last(&mut self, x: TensorId) -> Result<Vec<usize>> {
        if self.has("axis") { self.axes("axis", x) } else { Ok(vec![self.graph().axis(x, -1)?]) }
    }
}
