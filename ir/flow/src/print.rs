//! The text of a flow, as `EXPLAIN (LEVEL flow)` shows it, and its outline.

use std::fmt::{self, Display, Formatter};

use itertools::Itertools;
use tenrel_plan::{Access, ColumnId, ExprId};

use crate::*;

impl Flow {
    /// One line: `scan trips -> filter -> score delay -> aggregate`
    pub fn outline(&self, pipeline: &Pipeline) -> String {
        pipeline.legs.iter().map(|leg| self.leg_outline(leg)).join("; ")
    }

    fn leg_outline(&self, leg: &Leg) -> String {
        let mut parts = vec![match leg.input {
            Input::Source(source) => format!("scan {}", self.plan[source].name),
            Input::Junction(junction) => junction.to_string(),
            Input::State(state) => match self.states[state] {
                State::Groups(_) => "read groups".into(),
                State::Buffer(_) => "read rows".into(),
                State::Table(_) => format!("read {state}"),
            },
        }];
        for stage in &leg.stages {
            parts.extend(stage.steps.iter().filter_map(|step| match step {
                Step::Filter(_) => Some("filter".into()),
                Step::Score(score) => Some(format!("score {}", score.model)),
                Step::Sieve { table, .. } => Some(format!("sieve by {table}")),
                Step::Probe(probe) => Some(format!("probe {}", probe.table)),
                Step::Access(Access::Check { lookup, .. } | Access::Seek { lookup, .. }) => {
                    Some(format!("seek {}", self.plan[lookup.index].name))
                }
                Step::Access(Access::Intersect { branches, .. }) => Some(format!(
                    "intersect {}",
                    branches.iter().map(|own| &self.plan[own.run.index].name).format(" & ")
                )),
                Step::Compute(..)
                | Step::Locate(_)
                | Step::Lookup { .. }
                | Step::Bound { .. }
                | Step::Hash { .. }
                | Step::Access(_) => None,
            }));
            match &stage.exit {
                Exit::Update(_) => parts.push("aggregate".into()),
                Exit::Insert { table, .. } => parts.push(format!("build {table}")),
                Exit::Meet { junction, .. } => parts.push(junction.to_string()),
                Exit::Pack { then: None, .. } | Exit::Discard => {}
                Exit::Pack { then: Some(TileOp::Score(score)), .. } => parts.push(format!("score {}", score.title())),
                Exit::Pack { then: Some(TileOp::Call { function, .. }), .. } => {
                    parts.push(format!("call {}", self.plan[*function].name()));
                }
                Exit::Pack { then: Some(TileOp::Append { state, enter, .. }), .. } => {
                    parts.extend(enter.iter().map(|enter| format!("enter {}", self.plan[enter.index].name)));
                    let State::Buffer(buffer) = &self.states[*state] else { continue };
                    parts.push(if buffer.order.is_empty() { "rows" } else { "sort" }.into());
                    parts.extend(buffer.fetch.map(|fetch| format!("limit {fetch}")));
                }
            }
        }
        parts.into_iter().dedup_by(|a, b| a == b && a == "filter").join(" -> ")
    }

    fn typed(&self, column: ColumnId) -> String {
        let facts = self.facts.column(column);
        let form = format!("{:?}", facts.form).to_lowercase();
        format!("{}: {form}{}", self.plan.column_text(column), if facts.nullable { "?" } else { "" })
    }

    fn typed_list(&self, columns: impl IntoIterator<Item = ColumnId>) -> String {
        columns.into_iter().map(|column| self.typed(column)).join(", ")
    }

    fn state_text(&self, state: &State) -> String {
        let columns = self.typed_list(state.columns());
        match state {
            State::Groups(Groups { index: GroupIndex::Single, .. }) => format!("single row [{columns}]"),
            State::Groups(Groups { index: GroupIndex::Array(rows), .. }) => format!("array of {rows} [{columns}]"),
            State::Groups(_) => format!("hash table [{columns}]"),
            State::Table(Table { index: TableIndex::Chain, .. }) => format!("chain [{columns}]"),
            State::Table(Table { index: TableIndex::Sorted { .. }, .. }) => format!("sorted chain [{columns}]"),
            State::Table(Table { index: TableIndex::Hash, .. }) => format!("chains by hash [{columns}]"),
            State::Table(Table { index: TableIndex::Bitmap(range), .. }) => {
                format!("chains by bitmap of {}..={} [{columns}]", range.min, range.max)
            }
            State::Buffer(Buffer { order, skip, fetch, .. }) => {
                let order = (!order.is_empty()).then(|| format!("sorted by {}", self.plan.sort_keys_text(order)));
                let cuts = [order, (*skip > 0).then(|| format!("skip {skip}")), fetch.map(|n| format!("fetch {n}"))];
                [format!("buffer [{columns}]")].into_iter().chain(cuts.into_iter().flatten()).join(" ")
            }
        }
    }

    fn score_text(&self, score: &Score) -> String {
        let outputs =
            score.outputs.iter().map(|&(value, column)| format!("{} = {value}", self.plan.column_text(column)));
        let inputs =
            score.inputs.iter().map(|input| format!("[{}]", self.plan.columns_text(input.columns.iter().copied())));
        let selection = match &score.selection {
            None if score.is_accelerated => ", on cuda",
            None => "",
            Some(Selection { memo: None, .. }) => ", packed",
            Some(_) => ", once for each distinct input",
        };
        let tokenizer = score.tokenizer().map(|Tokenizer { function, texts, tokens }| {
            let (name, texts) = (self.plan[*function].name(), self.plan.columns_text(texts.iter().copied()));
            format!(", with {} = {name}({texts})", self.plan.column_text(*tokens))
        });
        format!(
            "score {} of {} if {}{selection}{}",
            outputs.format(", "),
            inputs.format(", "),
            self.plan.column_text(score.complete),
            tokenizer.unwrap_or_default()
        )
    }

    fn tile_op_text(&self, op: &TileOp) -> String {
        let list = |columns: &[ColumnId]| self.plan.columns_text(columns.iter().copied());
        match op {
            TileOp::Score(score) => self.score_text(score),
            TileOp::Call { function, guard, arguments, result } => {
                let guard = guard.map(|guard| format!(" if {}", self.plan.column_text(guard))).unwrap_or_default();
                format!("call {} = {}({}){guard}", list(&[*result]), self.plan[*function].name(), list(arguments))
            }
            TileOp::Append { state, columns, enter } => {
                let entered =
                    |enter: &Enter| format!(" if [{}] is new to {}", list(&enter.columns), self.plan[enter.index].name);
                format!("append to {state} [{}]{}", list(columns), enter.as_ref().map(entered).unwrap_or_default())
            }
        }
    }

    fn exprs_text(&self, exprs: &[ExprId]) -> String {
        exprs.iter().map(|&expr| self.plan.expr_text(expr)).join(", ")
    }

    fn step_text(&self, step: &Step) -> String {
        let name = |column: &ColumnId| self.plan.column_text(*column);
        let prefetching = |prefetch: bool| if prefetch { ", and prefetch" } else { "" };
        match step {
            Step::Filter(predicate) => format!("filter {}", self.plan.expr_text(*predicate)),
            Step::Compute(column, expr) => self.plan.definition_text(*column, *expr),
            Step::Score(score) => self.score_text(score),
            Step::Locate(Locate { table, keys, locator, prefetch }) => {
                let keys = self.plan.columns_text(keys.iter().map(|key| key.0));
                format!("{} = locate [{keys}] in {table}{}", name(locator), prefetching(*prefetch))
            }
            Step::Lookup { table, locator, chain, prefetch } => {
                format!(
                    "{} = look up [{}] in {table}{}",
                    name(chain),
                    self.plan.columns_text(*locator),
                    prefetching(*prefetch)
                )
            }
            Step::Sieve { table, locator } => format!("sieve {} by {table}", name(locator)),
            Step::Bound { key, .. } => format!("bound {} by the limit", name(key)),
            Step::Access(access) => self.plan.access_text(access),
            Step::Hash { index, keys, hash } => {
                let keys = self.plan.columns_text(keys.iter().copied());
                format!("{} = locate [{keys}] in {}{}", name(hash), self.plan[*index].name, prefetching(true))
            }
            Step::Probe(Probe { table, chain, columns, conditions, end, mode }) => {
                let action = match mode {
                    ProbeMode::Matches { outer, marks } => {
                        format!(
                            "for each {}match{}",
                            if *marks { "marked " } else { "" },
                            if *outer { ", or none" } else { "" }
                        )
                    }
                    ProbeMode::Exists { result, .. } => format!("{} = any match", name(result)),
                    ProbeMode::Mark { .. } => "mark each match".into(),
                };
                let (at, columns) = (name(chain), self.typed_list(columns.iter().map(|column| column.1)));
                let until = end.map(|end| format!(" until {}", self.plan.expr_text(end))).unwrap_or_default();
                format!("{action} [{columns}] in {table} from {at}{until} where [{}]", self.exprs_text(conditions))
            }
        }
    }

    fn write_stage(&self, f: &mut Formatter<'_>, stage: &Stage, tile_rows: usize) -> fmt::Result {
        writeln!(f, "  for each {}", if stage.vectorized { "vector" } else { "row" })?;
        stage.steps.iter().try_for_each(|step| writeln!(f, "    {}", self.step_text(step)))?;
        match &stage.exit {
            Exit::Discard => Ok(()),
            Exit::Update(Update { state, keys, arguments }) => {
                writeln!(f, "    update {state} at [{}] with [{}]", self.exprs_text(keys), self.exprs_text(arguments))
            }
            Exit::Insert { table, locator, columns } => {
                let [at, columns] =
                    [locator.as_slice(), columns].map(|list| self.plan.columns_text(list.iter().copied()));
                writeln!(f, "    insert in {table} at [{at}] [{columns}]")
            }
            Exit::Meet { junction, columns } => {
                let columns =
                    columns.iter().map(|column| column.map_or("null".into(), |column| self.plan.column_text(column)));
                writeln!(f, "    pack [{}] into {junction}", columns.format(", "))
            }
            Exit::Pack { columns, keeps_position, then } => {
                let position = keeps_position.then(|| "position".to_owned());
                let held = position.into_iter().chain(columns.iter().map(|&column| self.plan.column_text(column)));
                writeln!(f, "    pack [{}] into tiles of {tile_rows}", held.format(", "))?;
                then.iter().try_for_each(|op| writeln!(f, "  for each tile\n    {}", self.tile_op_text(op)))
            }
        }
    }
}

impl Display for Flow {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        for (id, state) in &self.states {
            writeln!(f, "{id} = {}", self.state_text(state))?;
        }
        for (number, pipeline) in self.pipelines.iter().enumerate() {
            for leg in &pipeline.legs {
                let input = match leg.input {
                    Input::Source(source) => self.plan[source].name.clone(),
                    Input::State(state) => state.to_string(),
                    Input::Junction(junction) => junction.to_string(),
                };
                writeln!(f, "pipeline {number} over {input} [{}]", self.typed_list(leg.columns.iter().map(|c| c.1)))?;
                leg.stages.iter().try_for_each(|stage| self.write_stage(f, stage, pipeline.tile_rows))?;
            }
        }
        writeln!(f, "result {} {:?}", self.result.0, self.result.1)
    }
}
