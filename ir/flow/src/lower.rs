//! From operators to pipelines. Each operator adds its work to the pipeline of its input, and one that needs
//! state ends that pipeline and opens another.

use std::collections::{BTreeSet, HashMap};

use cranelift_entity::PrimaryMap;
use itertools::Itertools;
use tenrel_plan::*;

use crate::calls::Hoisted;
use crate::schedule::Operation;
use crate::*;

impl Flow {
    pub fn new(plan: Plan, options: Options) -> Result<Self> {
        let (root, result) = plan.result().map(|(root, columns)| (root, columns.to_vec()))?;
        let mut lowering =
            Lowering { plan, options, facts: Analysis::default(), states: PrimaryMap::new(), pipelines: vec![] };
        let needed = result.iter().copied().collect();
        let pipe = lowering.produce(root, &needed)?;
        let (state, pipe) = lowering.buffered(pipe, &needed, |_| true)?;
        let columns = lowering.states[state].columns();
        let position = |column| columns.iter().position(|&held| held == pipe.names[column]);
        let positions = result.iter().map(position).collect::<Option<_>>();
        let result = (state, positions.ok_or_else(|| Error::internal("the result is not in its buffer"))?);

        let Lowering { plan, facts, states, pipelines, .. } = lowering;
        let flow = Self { plan, facts, options, states, pipelines, result };
        if cfg!(debug_assertions) {
            flow.verify()?;
        }
        Ok(flow)
    }
}

pub(crate) struct Lowering {
    pub plan: Plan,
    pub facts: Analysis,
    pub options: Options,
    pub states: PrimaryMap<StateId, State>,
    pub pipelines: Vec<Pipeline>,
}

/// A pipeline that has no sink yet.
pub(crate) struct Pipe {
    pub input: Input,
    pub columns: Vec<ColumnId>,
    pub operations: Vec<Operation>,
    /// The column of this pipeline that holds each column of the plan. A value that went through state has a
    /// new name, because it may have a new form.
    pub names: HashMap<ColumnId, ColumnId>,
    pub hoisted: Hoisted,
}

impl Pipe {
    pub fn new(input: Input, columns: Vec<ColumnId>, names: HashMap<ColumnId, ColumnId>) -> Self {
        Self { input, columns, operations: vec![], names, hoisted: Hoisted::default() }
    }
}

pub(crate) type Needed = BTreeSet<ColumnId>;

impl Lowering {
    /// A pipeline that yields the rows of `rel`, with at least the columns that are `needed`.
    pub fn produce(&mut self, rel: RelId, needed: &Needed) -> Result<Pipe> {
        let pipe = match self.plan[rel].clone() {
            Rel::Scan { source, columns } => return Ok(self.scan(source, columns)),
            Rel::Filter { input, predicate } => self.filter(input, predicate, needed)?,
            Rel::Map { input, columns } => self.map(input, columns, needed)?,
            Rel::Aggregate { input, keys, aggregates } => return self.aggregate(input, &keys, aggregates, needed),
            Rel::Sort { input, keys } => return self.sort(input, &keys, needed),
            Rel::Limit { input, skip, fetch } => return self.limit(input, skip, fetch, needed),
        };
        if self.options.fuse { Ok(pipe) } else { Ok(self.buffered(pipe, needed, |_| true)?.1) }
    }

    fn scan(&mut self, source: SourceId, columns: Vec<ColumnId>) -> Pipe {
        for (&column, declared) in columns.iter().zip(&self.plan[source].columns) {
            self.facts.define(column, Facts::of_source(declared));
        }
        let names = columns.iter().map(|&column| (column, column)).collect();
        Pipe::new(Input::Source(source), columns, names)
    }

    fn filter(&mut self, input: RelId, predicate: ExprId, needed: &Needed) -> Result<Pipe> {
        let mut pipe = self.produce(input, &(needed | &self.plan.columns_read([predicate])))?;
        for conjunct in self.plan.conjuncts(predicate) {
            let conjunct = self.expr(&mut pipe, conjunct)?;
            pipe.operations.push(Operation::Step(Step::Filter(conjunct)));
        }
        Ok(pipe)
    }

    fn map(&mut self, input: RelId, mut columns: Vec<(ColumnId, ExprId)>, needed: &Needed) -> Result<Pipe> {
        let mut below = needed.clone();
        columns.retain(|(column, _)| below.remove(column));
        below.extend(self.plan.columns_read(columns.iter().map(|column| column.1)));
        let mut pipe = self.produce(input, &below)?;
        for (column, expr) in columns {
            let expr = self.expr(&mut pipe, expr)?;
            self.define(&mut pipe, column, expr);
        }
        Ok(pipe)
    }

    /// Gives a column of the plan the value of an expression of the pipeline.
    pub fn define(&mut self, pipe: &mut Pipe, column: ColumnId, expr: ExprId) {
        let holder = match self.plan[expr] {
            Expr::Column(holder) => holder,
            _ => self.compute(pipe, &self.plan[column].name.clone(), expr),
        };
        pipe.names.insert(column, holder);
    }

    /// A new column that holds an expression of the pipeline.
    pub fn compute(&mut self, pipe: &mut Pipe, name: &str, expr: ExprId) -> ColumnId {
        let column = self.plan.column_for(name, expr);
        let facts = self.facts.analyze(&self.plan, expr).clone();
        self.facts.define(column, facts.stored());
        pipe.operations.push(Operation::Step(Step::Compute(column, expr)));
        column
    }

    fn sort(&mut self, input: RelId, keys: &[SortKey], needed: &Needed) -> Result<Pipe> {
        let needed = needed.iter().copied().chain(keys.iter().map(|key| key.column)).collect();
        let pipe = self.produce(input, &needed)?;
        let (state, pipe) = self.buffered(pipe, &needed, |buffer| buffer.is_uncut() && buffer.order.is_empty())?;
        self.buffer(state).order = keys.iter().map(|key| SortKey { column: pipe.names[&key.column], ..*key }).collect();
        Ok(pipe)
    }

    fn limit(&mut self, input: RelId, skip: usize, fetch: Option<usize>, needed: &Needed) -> Result<Pipe> {
        let pipe = self.produce(input, needed)?;
        let (state, pipe) = self.buffered(pipe, needed, Buffer::is_uncut)?;
        let buffer = self.buffer(state);
        (buffer.skip, buffer.fetch) = (skip, fetch);
        Ok(pipe)
    }

    fn buffer(&mut self, state: StateId) -> &mut Buffer {
        match &mut self.states[state] {
            State::Buffer(buffer) => buffer,
            _ => unreachable!("{state} was made as a buffer"),
        }
    }

    /// Ends `pipe` in a buffer, and opens a pipeline on that. One that only reads a `reusable` buffer is left as it is.
    fn buffered(&mut self, pipe: Pipe, needed: &Needed, reusable: fn(&Buffer) -> bool) -> Result<(StateId, Pipe)> {
        if let Input::State(state) = pipe.input
            && matches!(&self.states[state], State::Buffer(buffer) if reusable(buffer))
            && pipe.operations.is_empty()
        {
            return Ok((state, pipe));
        }
        let written = needed.iter().map(|column| pipe.names[column]).unique().collect_vec();
        let columns = written
            .iter()
            .map(|&column| self.renamed(column, self.facts.column(column).clone().decoded()))
            .collect_vec();
        let renames: HashMap<_, _> = written.iter().zip(&columns).collect();
        let names = needed.iter().map(|column| (*column, *renames[&pipe.names[column]])).collect();
        let state = self.states.push(State::Buffer(Buffer { columns: columns.clone(), ..Buffer::default() }));
        self.close(pipe, Operation::Tile(TileOp::Append { state, columns: written }));
        Ok((state, Pipe::new(Input::State(state), columns, names)))
    }

    /// A new column of the same name and type.
    pub fn renamed(&mut self, column: ColumnId, facts: Facts) -> ColumnId {
        let Column { name, data_type } = self.plan[column].clone();
        let renamed = self.plan.column(name, data_type);
        self.facts.define(renamed, facts);
        renamed
    }

    pub fn close(&mut self, mut pipe: Pipe, sink: Operation) {
        pipe.operations.push(sink);
        let operations = self.schedule(pipe.operations);
        let pipeline = self.tile(pipe.input, &pipe.columns, operations);
        self.pipelines.push(pipeline);
    }
}

impl Buffer {
    fn is_uncut(&self) -> bool {
        self.skip == 0 && self.fetch.is_none()
    }
}
