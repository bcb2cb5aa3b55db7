//! Which programs a statement solves, for which outputs, and in which order. Each is solved once.

use std::collections::hash_map::{Entry, HashMap};
use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch};
use datafusion::catalog::TableProvider;
use datafusion::logical_expr::LogicalPlan;
use itertools::Itertools;
use tenrel_datafusion::StoredTable;
use tenrel_llvm::Level;
use tenrel_plan::{Error, Result};
use tenrel_sql::{Name, Object, ProgramOutput};
use tenrel_storage::Table;

use super::{Job, attribute, table_schema};
use crate::statement::Context;

/// The rows of the outputs that a statement reads.
#[derive(Default)]
pub(crate) struct Solved(HashMap<ProgramOutput, Arc<dyn TableProvider>>);

impl Solved {
    pub(crate) fn fill(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        if self.0.is_empty() { Ok(plan) } else { ProgramOutput::fill(plan, |output| self.0.get(output).cloned()) }
    }
}

pub(crate) struct Schedule<'a> {
    context: &'a Context<'a>,
    /// The name, the text and the job of each program, after those that it reads.
    jobs: Vec<(String, Arc<str>, Job)>,
}

fn unplaced(name: &str) -> Name {
    Name { text: name.into(), span: 0..0 }
}

fn programs_read<'a>(plans: impl IntoIterator<Item = &'a LogicalPlan>) -> Vec<String> {
    plans.into_iter().flat_map(ProgramOutput::read_by).map(|output| output.program).unique().collect()
}

/// These programs and all that they read, each after those that it reads.
fn in_order(programs: Vec<String>, reads: impl Fn(&str) -> Vec<String>) -> Result<Vec<String>> {
    let (mut order, mut path, mut pending) = (vec![], Vec::<String>::new(), vec![programs]);
    while let Some(next) = pending.last_mut() {
        match next.pop() {
            None => {
                pending.pop();
                order.extend(path.pop());
            }
            Some(program) if order.contains(&program) => {}
            Some(program) if let Some(start) = path.iter().position(|known| *known == program) => {
                let cycle = path[start..].iter().chain([&program]).join(" -> ");
                let error = Error::invalid(format!("program `{program}` would read its own output: {cycle}"));
                return Err(error.with_help("put rules that depend on each other in one program"));
            }
            Some(program) => {
                pending.push(reads(&program));
                path.push(program);
            }
        }
    }
    Ok(order)
}

impl<'a> Schedule<'a> {
    /// All that is wanted of a program is found before any is solved, since a later reader may want more.
    pub(crate) fn of<'p>(context: &'a Context, plans: impl IntoIterator<Item = &'p LogicalPlan>) -> Result<Self> {
        let mut wanted = plans.into_iter().flat_map(ProgramOutput::read_by).collect_vec();
        let (first, mut jobs) = (wanted.iter().map(|output| output.program.clone()).collect(), HashMap::new());
        while let Some(ProgramOutput { program: name, relation, .. }) = wanted.pop() {
            let text = &context.snapshot.program(&unplaced(&name))?.1.text;
            let own = |error| attribute(error, &name, text);
            let (_, job) = match jobs.entry(name.clone()) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => {
                    let job = Job::new(text, &context.snapshot.catalog, context.call.budget(context.working_limit()));
                    new.insert((text.clone(), job.map_err(own)?))
                }
            };
            let outputs = job.outputs().into_iter().filter(|output| output.name == relation);
            let known = job.plans().count();
            for input in job.want(outputs.map(|output| output.relation)) {
                let feed = context.feed(&input, &input.name).map_err(own)?;
                job.add(input, feed);
            }
            wanted.extend(job.plans().skip(known).flat_map(ProgramOutput::read_by));
        }
        let order = in_order(first, |name| programs_read(jobs[name].1.plans()))?;
        let jobs = order.into_iter().filter_map(|name| jobs.remove(&name).map(|(text, job)| (name, text, job)));
        Ok(Self { context, jobs: jobs.collect() })
    }

    /// Lines for `EXPLAIN`.
    pub(crate) fn explain(&self, level: Option<Level>) -> Result<Vec<String>> {
        let lines =
            |(name, _, job): &(String, _, Job)| job.explain(self.context, level).map(|text| section(name, &text));
        self.jobs.iter().map(lines).flatten_ok().collect()
    }

    /// With lines for `EXPLAIN ANALYZE`.
    pub(crate) fn solve(self) -> Result<(Solved, Vec<String>)> {
        let (context, mut solved, mut lines) = (self.context, Solved::default(), vec![]);
        for (name, text, job) in self.jobs {
            let own = |error| attribute(error, &name, &text);
            let (mut results, profile) = job.solve(context, &solved).map_err(own)?;
            lines.extend(section(&name, &profile));
            for output in job.wanted() {
                let schema = table_schema(&output);
                let rows = job.rows(&mut results, output.relation).map(|batch| {
                    let (_, mut columns, rows) = batch?.into_parts();
                    if columns.is_empty() {
                        columns.push(Arc::new(BooleanArray::from(vec![true; rows])));
                    }
                    Ok(RecordBatch::try_new(schema.clone(), columns)?)
                });
                let what = format!("the output `{}`", output.name);
                let table = context.append(&Table::new(schema.clone()), rows, context.working_limit(), &what);
                let full_name = format!("{name}.{}", output.name);
                let table = StoredTable::new(&full_name, table.map_err(own)?, context.snapshot.control.clone());
                solved
                    .0
                    .insert(ProgramOutput { program: name.clone(), relation: output.name, schema }, Arc::new(table));
            }
        }
        Ok((solved, lines))
    }
}

fn section(program: &str, text: &str) -> Vec<String> {
    [format!("first, program {program}:")].into_iter().chain(text.lines().map(|line| format!("  {line}"))).collect()
}

impl Context<'_> {
    /// For a catalog to which this view or program has just been added. Whatever else is broken there is passed over.
    pub(crate) fn refuse_cycles(&self, object: Object, name: &Name) -> Result<()> {
        let read_through =
            |relation: &str| programs_read(self.read_relation(relation).ok().as_ref().map(|query| &query.plan));
        let reads = |name: &str| {
            let job =
                self.snapshot.program(&unplaced(name)).and_then(|(name, program)| self.snapshot.compile(name, program));
            job.iter().flat_map(Job::inputs).flat_map(|input| read_through(&input.name)).collect()
        };
        let first = match object {
            Object::Program => vec![name.text.clone()],
            Object::View if self.snapshot.catalog.of_kind(Object::Program).next().is_some() => read_through(&name.text),
            _ => vec![],
        };
        in_order(first, reads).map(drop).map_err(|error| error.at(name.span.clone()))
    }
}
