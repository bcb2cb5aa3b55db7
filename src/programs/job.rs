//! One run of one program. Its errors have places in the program's text.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::logical_expr::LogicalPlan;
use itertools::Itertools;
use tenrel_datalog::{Dialect, Environment, Options, Port, Program, Sources};
use tenrel_llvm::{CompiledSolver, Level};
use tenrel_plan::fixpoint::{Contents, Fixpoint, RelationId, Solver};
use tenrel_plan::{Batches, Control, Error, Reservation, Result};
use tenrel_reference::Naive;

use super::{Feed, Solved};
use crate::settings::Engine;
use crate::statement::Context;

pub(crate) struct Job {
    program: Program,
    /// Its results are the outputs that are wanted.
    fixpoint: Fixpoint,
    budget: Arc<Control>,
    feeds: Vec<(Port, Feed)>,
}

impl Job {
    pub(crate) fn new(text: &str, environment: &dyn Environment, budget: Arc<Control>) -> Result<Self> {
        let options = Options { environment, ..Options::new(Dialect::Sql, budget.clone()) };
        let program = Program::compile(&mut Sources::from_text(text)?, &options)?;
        if let Some(span) = program.file_option() {
            let error = Error::unsupported("a program reaches no file, so `.input` and `.output` take no options");
            return Err(error
                .with_help("an input is the table or view of its name, and a view can read a file")
                .at(span));
        }
        let mut fixpoint = program.fixpoint().clone();
        fixpoint.relations.values_mut().for_each(|relation| relation.is_result = false);
        Ok(Self { program, fixpoint, budget, feeds: vec![] })
    }

    pub(crate) fn inputs(&self) -> Vec<Port> {
        self.program.inputs()
    }

    pub(crate) fn outputs(&self) -> Vec<Port> {
        self.program.outputs()
    }

    /// Returns the inputs that only now are needed.
    pub(crate) fn want(&mut self, outputs: impl IntoIterator<Item = RelationId>) -> Vec<Port> {
        let needed = |fixpoint: &Fixpoint| -> HashSet<_> {
            fixpoint.strata().into_iter().flat_map(|stratum| stratum.relations).collect()
        };
        let before = needed(&self.fixpoint);
        outputs.into_iter().for_each(|output| self.fixpoint.relations[output].is_result = true);
        let added = &needed(&self.fixpoint) - &before;
        self.inputs().into_iter().filter(|input| added.contains(&input.relation)).collect()
    }

    pub(crate) fn wanted(&self) -> Vec<Port> {
        self.outputs().into_iter().filter(|output| self.fixpoint.relations[output.relation].is_result).collect()
    }

    pub(crate) fn add(&mut self, input: Port, feed: Feed) {
        self.feeds.push((input, feed));
    }

    pub(crate) fn plans(&self) -> impl Iterator<Item = &LogicalPlan> {
        self.feeds.iter().filter_map(|(_, feed)| if let Feed::Plan(plan) = feed { Some(&**plan) } else { None })
    }

    fn solver(&self, context: &Context) -> CompiledSolver {
        context.session.compiler.solver(&context.configuration.settings.compiler, self.budget.clone())
    }

    /// The rules that would run, or their code.
    pub(crate) fn explain(&self, context: &Context, level: Option<Level>) -> Result<String> {
        let rules = self.fixpoint.strata().into_iter().flat_map(|stratum| stratum.rules);
        match level {
            Some(level) => self.solver(context).explain(&self.fixpoint, level),
            None => Ok(rules.map(|rule| format!("rule: {}", self.fixpoint.rules[rule].name)).join("\n")),
        }
    }

    /// With a profile. `solved` has the outputs of other programs that the inputs read.
    pub(crate) fn solve(&self, context: &Context, solved: &Solved) -> Result<(Contents, String)> {
        let facts = self.facts(context, solved)?;
        if context.configuration.settings.engine == Engine::Interpreted {
            let results = Naive { control: self.budget.clone() }.solve(&self.fixpoint, facts)?;
            return Ok((results, self.explain(context, None)?));
        }
        let solver = self.solver(context);
        Ok((solver.solve(&self.fixpoint, facts)?, solver.profile()))
    }

    /// The solver counts what it keeps of them, so they are counted here only while they are gathered.
    fn facts(&self, context: &Context, solved: &Solved) -> Result<Contents> {
        let (mut facts, mut memory) = (self.program.facts(), Reservation::new(&self.budget, "a table of facts"));
        for (input, feed) in &self.feeds {
            let attributes = (0..input.schema.fields().len()).collect_vec();
            let mut read = || {
                let rows: Batches = match feed {
                    Feed::Plan(plan) => context.rows(context.resolve_with(LogicalPlan::clone(plan), solved)?)?,
                    Feed::Batches(batches) => Box::new(batches.clone().into_iter().map(Ok)),
                };
                for batch in rows {
                    self.budget.check()?;
                    let batch = self.program.encode(input.relation, &batch?.project(&attributes)?)?;
                    let widths = batch.columns().iter().filter_map(|column| column.data_type().primitive_width());
                    memory.grow(widths.sum::<usize>() * batch.num_rows())?;
                    facts[input.relation].extend((batch.num_rows() > 0).then_some(batch));
                }
                Ok(())
            };
            read().map_err(|error| Error { span: Some(input.span.clone()), ..error })?;
        }
        Ok(facts)
    }

    /// Takes the rows of an output from what [`Self::solve`] gave.
    pub(crate) fn rows(
        &self,
        results: &mut Contents,
        output: RelationId,
    ) -> impl Iterator<Item = Result<RecordBatch>> + Send + use<'_> {
        let decode = move |batch| self.budget.check().and_then(|()| self.program.decode(output, &batch));
        std::mem::take(&mut results[output]).into_iter().map(decode)
    }
}
