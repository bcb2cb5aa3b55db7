//! Running one rule: a nested loop for each clause.

use std::collections::HashMap;
use std::sync::Arc;

use tenrel_plan::fixpoint::{Action, Atom, Clause, Reduction, Rule};
use tenrel_plan::{Control, Reservation, Result};

use super::Tables;
use super::evaluate::Frame;
use super::order::{self, Step};
use super::reduce::reduce;
use super::scalar::Scalar;
use super::table::{Entry, Pending, Row};

pub struct Search<'a> {
    pub rule: &'a Rule,
    control: &'a Arc<Control>,
    steps: Vec<Step<'a>>,
    frame: Frame<'a>,
    /// How often the relations that it reads had changed when it last ran.
    seen_changes: Option<usize>,
}

/// A step, and for an atom the rows of its relation by their values where the variables are bound.
struct Loop<'a> {
    step: &'a Step<'a>,
    index: HashMap<Vec<Scalar>, Vec<&'a Entry>>,
}

impl<'a> Search<'a> {
    pub fn new(rule: &'a Rule, control: &'a Arc<Control>) -> Result<Self> {
        let frame = Frame::new(&rule.plan, control);
        Ok(Self { rule, control, steps: order::steps(rule)?, frame, seen_changes: None })
    }

    /// Adds the rows for the head to `found`, unless the rule has run on just these relations before.
    pub fn run(&mut self, tables: &Tables, found: &mut Pending) -> Result<()> {
        let (rule, control) = (self.rule, self.control);
        let changes = rule.reads().map(|read| tables[&read].changes()).sum();
        if self.seen_changes.replace(changes) == Some(changes) {
            return Ok(());
        }
        let mut memory = Reservation::new(control, "a rule");
        let loops = self.steps.iter().map(|step| Loop::new(step, tables, &mut memory)).collect::<Result<Vec<_>>>()?;
        match &rule.action {
            Action::Aggregate(reduction) => {
                let (domain, body) = loops.split_at(order::has_domain(rule).into());
                nest(domain, &mut self.frame, control, &mut |frame| {
                    aggregate(rule, reduction, body, frame, control, tables)?.map_or(Ok(()), |row| found.add(row))
                })
            }
            _ => nest(&loops, &mut self.frame, control, &mut |frame| found.add(frame.values(&rule.values)?.into())),
        }
    }
}

/// The row of the group whose key is bound.
fn aggregate(
    rule: &Rule,
    reduction: &Reduction,
    body: &[Loop],
    frame: &mut Frame,
    control: &Arc<Control>,
    tables: &Tables,
) -> Result<Option<Row>> {
    let (&argument, key) = rule.values.split_last().expect("an aggregate has an argument");
    let (mut arguments, mut memory) = (vec![], Reservation::new(control, "an aggregate"));
    nest(body, frame, control, &mut |frame| {
        let value = frame.value(argument)?;
        memory.grow(value.bytes())?;
        arguments.extend((!value.is_null()).then_some(value));
        Ok(())
    })?;
    let (key, head) = (frame.values(key)?, &tables[&rule.head].relation.schema);
    let value = reduce(reduction, &key, arguments, rule.plan.type_of(argument), head)?;
    Ok((!value.is_null()).then(|| key.into_iter().chain([value]).collect()))
}

/// Calls `visit` once for each way to pass all the loops.
fn nest(
    loops: &[Loop],
    frame: &mut Frame,
    control: &Control,
    visit: &mut dyn FnMut(&mut Frame) -> Result<()>,
) -> Result<()> {
    control.check()?;
    let Some((outer, inner)) = loops.split_first() else { return visit(frame) };
    let mut descend = |frame: &mut Frame, choice: usize| {
        frame.trail.push(choice);
        let outcome = nest(inner, frame, control, visit);
        frame.trail.pop();
        outcome
    };
    let passes = match *outer.step.clause {
        Clause::Present(ref atom) => {
            for entry in outer.agreeing(atom, frame) {
                let pairs = || atom.arguments.iter().zip(entry.row.iter()).filter_map(|(&v, value)| Some((v?, value)));
                let free = pairs().filter(|(variable, _)| !outer.step.bound.contains(variable));
                frame.variables.extend(free.map(|(variable, value)| (variable, value.clone())));
                // A variable may stand in several places.
                if pairs().all(|(variable, value)| frame.variables[&variable] == *value) {
                    descend(frame, entry.id)?;
                }
            }
            return Ok(());
        }
        Clause::Series { variable, count } => {
            for number in 0..frame.value(count)?.as_int().unwrap_or(0) {
                frame.variables.insert(variable, Scalar::Int(number));
                descend(frame, number as usize)?;
            }
            return Ok(());
        }
        Clause::Absent(ref atom) => outer.agreeing(atom, frame).is_empty(),
        Clause::Test(condition) => frame.holds(condition)?,
        Clause::Equal(variable, expr) => match frame.value(expr)? {
            Scalar::Null => false,
            value if outer.step.bound.contains(&variable) => frame.variables[&variable] == value,
            value => {
                frame.variables.insert(variable, value);
                true
            }
        },
        Clause::Either(_) => unreachable!("one of its ways stands for it"),
    };
    if passes { nest(inner, frame, control, visit) } else { Ok(()) }
}

impl<'a> Loop<'a> {
    fn new(step: &'a Step<'a>, tables: &'a Tables, memory: &mut Reservation) -> Result<Self> {
        let mut index = HashMap::<_, Vec<_>>::new();
        if let Some(atom) = step.clause.atom() {
            let is_bound = |column: usize| atom.arguments[column].is_some_and(|v| step.bound.contains(&v));
            let columns: Vec<_> = (0..atom.arguments.len()).filter(|&column| is_bound(column)).collect();
            for entry in tables[&atom.relation].entries() {
                let key: Vec<_> = columns.iter().map(|&column| entry.row[column].clone()).collect();
                memory.grow(size_of_val(&key[..]) + size_of::<&Entry>())?;
                index.entry(key).or_default().push(entry);
            }
        }
        Ok(Self { step, index })
    }

    fn agreeing(&self, atom: &Atom, frame: &Frame) -> &[&'a Entry] {
        let bound = atom.arguments.iter().flatten().filter(|variable| self.step.bound.contains(variable));
        let key: Vec<_> = bound.map(|variable| frame.variables[variable].clone()).collect();
        self.index.get(&key).map_or(&[], Vec::as_slice)
    }
}
