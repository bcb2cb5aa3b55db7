//! From operators to pipelines. Each operator adds its work to the pipeline of its input, and one that needs
//! state ends that pipeline and opens another.

use std::collections::{BTreeSet, HashMap};

use arrow::datatypes::DataType;
use cranelift_entity::PrimaryMap;
use itertools::Itertools;
use tenrel_plan::*;

use crate::calls::Hoisted;
use crate::join::Sieve;
use crate::schedule::Operation;
use crate::*;

/// A limit of up to this many rows is found within one morsel, and then bounds the rest of the sort's input.
const MOST_BOUNDED_ROWS: usize = 4096;

impl Flow {
    pub fn new(plan: Plan, options: Options) -> Result<Self> {
        let (root, result) = plan.result().map(|(root, columns)| (root, columns.to_vec()))?;
        let mut lowering = Lowering { plan, options, ..Lowering::default() };
        let demand = Demand::of(result.iter().copied());
        let (state, pipe) = if let Some(entry) = lowering.plan.entry().cloned() {
            let mut pipe = lowering.produce(root, &demand.with(entry.columns.iter().copied()))?;
            let enter = lowering.enter(&mut pipe, &entry);
            lowering.append(pipe, &demand.columns, Some(enter))
        } else {
            let pipe = lowering.produce(root, &demand)?;
            lowering.buffered(pipe, &demand.columns, |_| true)?
        };
        let columns = lowering.states[state].columns();
        let position = |column| columns.iter().position(|&held| held == pipe.names[column]);
        let positions = result.iter().map(position).collect::<Option<_>>();
        let result = (state, positions.ok_or_else(|| Error::internal("the result is not in its buffer"))?);

        let Lowering { plan, facts, options, states, junctions, pipelines, rewrites, .. } = lowering;
        let flow = Self { plan, facts, options, states, junctions, pipelines, result, rewrites };
        if cfg!(debug_assertions) {
            flow.verify()?;
        }
        Ok(flow)
    }
}

#[derive(Default)]
pub(crate) struct Lowering {
    pub plan: Plan,
    pub facts: Analysis,
    pub options: Options,
    pub states: PrimaryMap<StateId, State>,
    pub junctions: PrimaryMap<JunctionId, Vec<ColumnId>>,
    pub pipelines: Vec<Pipeline>,
    pub estimator: Estimator,
    pub rewrites: Vec<&'static str>,
    /// The share of rows that a filter is expected to keep, by its predicate; and a sieve, by its locator.
    pub filter_shares: HashMap<ExprId, f64>,
    pub sieve_shares: HashMap<ColumnId, f64>,
    /// While the input of a limit is lowered: about how many rows are read before it is met.
    pub rows_until_limit: Option<f64>,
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
    /// The last operator that has added its work.
    pub rel: Option<RelId>,
    /// The legs that lead to the input, if that is a junction.
    pub feeders: Vec<Leg>,
}

impl Pipe {
    pub fn new(input: Input, columns: Vec<ColumnId>, names: HashMap<ColumnId, ColumnId>) -> Self {
        Self { input, columns, operations: vec![], names, hoisted: Hoisted::default(), rel: None, feeders: vec![] }
    }
}

pub(crate) type Needed = BTreeSet<ColumnId>;

/// What an operator wants of its input.
#[derive(Clone, Default)]
pub(crate) struct Demand {
    pub columns: Needed,
    /// Rows that these would drop are of no use above. A scan applies those whose keys it has.
    pub sieves: Vec<Sieve>,
}

impl Demand {
    pub fn of(columns: impl IntoIterator<Item = ColumnId>) -> Self {
        Self { columns: columns.into_iter().collect(), sieves: vec![] }
    }

    pub fn with(&self, more: impl IntoIterator<Item = ColumnId>) -> Self {
        Self { columns: self.columns.iter().copied().chain(more).collect(), sieves: self.sieves.clone() }
    }

    /// The sieves whose keys all have an equal, with those in their place.
    pub fn sieves_through(&self, equal: impl Fn(ColumnId) -> Option<ColumnId>) -> Vec<Sieve> {
        let translate = |sieve: &Sieve| {
            Some(Sieve { keys: sieve.keys.iter().map(|&key| equal(key)).collect::<Option<_>>()?, ..*sieve })
        };
        self.sieves.iter().filter_map(translate).collect()
    }
}

impl Lowering {
    /// A pipeline that yields the rows of `rel`.
    pub fn produce(&mut self, rel: RelId, demand: &Demand) -> Result<Pipe> {
        let mut pipe = self.operator(rel, demand)?;
        if !self.options.share {
            pipe.hoisted.forget_models();
        }
        Ok(Pipe { rel: Some(rel), ..pipe })
    }

    pub fn note(&mut self, rewrite: &'static str) {
        self.rewrites.push(rewrite);
    }

    fn operator(&mut self, rel: RelId, demand: &Demand) -> Result<Pipe> {
        let pipe = match self.plan[rel].clone() {
            Rel::Scan { source, columns } => return Ok(self.scan(source, columns, &demand.sieves)),
            Rel::Filter { input, predicate } => {
                let mut pipe = self.produce(input, &demand.with(self.plan.columns_read([predicate])))?;
                self.estimator.rows(&self.plan, input);
                self.filter(&mut pipe, &self.plan.conjuncts(predicate))?;
                pipe
            }
            Rel::Map { input, columns } => self.map(input, columns, demand)?,
            Rel::Join { kind, left, right, condition, build } => {
                self.join(kind, [left, right], condition, build, demand)?
            }
            Rel::Access { input, access } => self.access(input, access, demand)?,
            Rel::Union { inputs, columns } => self.union(&inputs, &columns, demand)?,
            Rel::Aggregate { input, keys, aggregates } => return self.aggregate(input, &keys, aggregates, demand),
            Rel::Sort { input, keys } => return self.sort(input, &keys, demand, None),
            Rel::Limit { input, skip, fetch } => return self.limit(input, skip, fetch, &demand.columns),
        };
        if self.options.fuse { Ok(pipe) } else { Ok(self.buffered(pipe, &demand.columns, |_| true)?.1) }
    }

    fn scan(&mut self, source: SourceId, columns: Vec<ColumnId>, sieves: &[Sieve]) -> Pipe {
        for (&column, declared) in columns.iter().zip(&self.plan[source].columns) {
            self.facts.define(column, Facts::of_source(declared));
        }
        let names = columns.iter().map(|&column| (column, column)).collect();
        let mut pipe = Pipe::new(Input::Source(source), columns, names);
        self.sieve(&mut pipe, sieves);
        pipe
    }

    pub fn filter(&mut self, pipe: &mut Pipe, conjuncts: &[ExprId]) -> Result<()> {
        for &conjunct in conjuncts {
            let lowered = self.expr(pipe, conjunct)?;
            // Only the placing of sieves needs the share, and trying a sample takes time.
            if !self.sieve_shares.is_empty() {
                self.filter_shares.insert(lowered, self.estimator.selectivity(&self.plan, conjunct));
            }
            pipe.operations.push(Operation::Step(Step::Filter(lowered)));
        }
        Ok(())
    }

    fn map(&mut self, input: RelId, mut columns: Vec<(ColumnId, ExprId)>, demand: &Demand) -> Result<Pipe> {
        let original =
            |key| columns.iter().find(|own| own.0 == key).map_or(Some(key), |own| self.plan.plain_column(own.1));
        let mut below = Demand { columns: demand.columns.clone(), sieves: demand.sieves_through(original) };
        columns.retain(|(column, _)| below.columns.remove(column));
        below.columns.extend(self.plan.columns_read(columns.iter().map(|column| column.1)));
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

    /// Only the first `top` rows are wanted, if it is given.
    fn sort(&mut self, input: RelId, keys: &[SortKey], demand: &Demand, top: Option<usize>) -> Result<Pipe> {
        let demand = demand.with(keys.iter().map(|key| key.column));
        let (mut pipe, needed) = (self.produce(input, &demand)?, demand.columns);
        if let Some((top, first)) = top.zip(keys.first())
            && top <= MOST_BOUNDED_ROWS
            && self.options.fuse
            && self.estimator.rows(&self.plan, input) > (8 * MOST_BOUNDED_ROWS) as f64
        {
            pipe.operations
                .push(Operation::Step(Step::Bound { key: pipe.names[&first.column], descending: first.descending }));
        }
        let (state, pipe) = self.buffered(pipe, &needed, |buffer| buffer.is_uncut() && buffer.order.is_empty())?;
        self.buffer(state).order = keys.iter().map(|key| SortKey { column: pipe.names[&key.column], ..*key }).collect();
        Ok(pipe)
    }

    fn limit(&mut self, input: RelId, skip: usize, fetch: Option<usize>, needed: &Needed) -> Result<Pipe> {
        let demand = Demand::of(needed.iter().copied());
        let pipe = match self.plan[input].clone() {
            Rel::Sort { input, keys } => {
                self.sort(input, &keys, &demand, fetch.map(|fetch| fetch.saturating_add(skip)))?
            }
            _ => {
                self.rows_until_limit = fetch.and_then(|fetch| self.rows_to_find(input, fetch.saturating_add(skip)));
                let pipe = self.produce(input, &demand)?;
                self.rows_until_limit = None;
                pipe
            }
        };
        let (state, pipe) = self.buffered(pipe, needed, Buffer::is_uncut)?;
        let buffer = self.buffer(state);
        (buffer.skip, buffer.fetch) = (skip, fetch);
        if let Some(fetch) = fetch.filter(|_| buffer.order.is_empty()) {
            self.stop_early(state, fetch.saturating_add(skip));
        }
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
        Ok(self.append(pipe, needed, None))
    }

    fn append(&mut self, pipe: Pipe, needed: &Needed, enter: Option<Enter>) -> (StateId, Pipe) {
        let written = needed.iter().map(|column| pipe.names[column]).unique().collect_vec();
        let columns = written
            .iter()
            .map(|&column| self.renamed(column, self.facts.column(column).clone().decoded()))
            .collect_vec();
        let renames: HashMap<_, _> = written.iter().zip(&columns).collect();
        let names = needed.iter().map(|column| (*column, *renames[&pipe.names[column]])).collect();
        let state = self.states.push(State::Buffer(Buffer { columns: columns.clone(), ..Buffer::default() }));
        self.close(pipe, Exit::pack(Some(TileOp::Append { state, columns: written, enter })));
        (state, Pipe::new(Input::State(state), columns, names))
    }

    /// A new column of the same name and type.
    pub fn renamed(&mut self, column: ColumnId, facts: Facts) -> ColumnId {
        let Column { name, data_type } = self.plan[column].clone();
        let renamed = self.plan.column(name, data_type);
        self.facts.define(renamed, facts);
        renamed
    }

    /// A new column that is not in the plan.
    pub fn new_column(&mut self, name: &str, data_type: DataType, facts: impl FnOnce(Facts) -> Facts) -> ColumnId {
        let facts = facts(Facts::of_type(&data_type, false)).stored();
        let column = self.plan.column(name, data_type);
        self.facts.define(column, facts);
        column
    }

    pub fn legs(&mut self, mut pipe: Pipe, exit: Exit) -> Vec<Leg> {
        pipe.operations.push(Operation::Exit(exit));
        let operations = self.schedule(pipe.operations);
        pipe.feeders.push(self.tile(pipe.input, &pipe.columns, operations));
        pipe.feeders
    }

    pub fn close(&mut self, pipe: Pipe, sink: Exit) {
        let legs = self.legs(pipe, sink);
        self.pipelines.push(self.pipeline(legs));
    }
}

impl Buffer {
    fn is_uncut(&self) -> bool {
        self.skip == 0 && self.fetch.is_none()
    }
}
