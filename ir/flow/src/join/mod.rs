//! Joins. One side fills a table, and the other's pipeline probes it.
//!
//! | Wanted of the rows that | probe | were built |
//! |---|---|---|
//! | Each match | A loop over the chain | |
//! | Whether there is one | A search that stops at the first | Probes mark them, and the table is then read |
//! | Those with none too | One turn of the loop, with NULLs | The unmarked ones are read after the probes |
//!
//! Where probing rows with no match are of no use, the table also sieves them at their scan.

mod inputs;
mod range;
mod sieve;
mod table;

use std::collections::BTreeSet;

use arrow::datatypes::DataType;
use itertools::Itertools;
use tenrel_plan::*;

use self::range::RangeJoin;
pub(crate) use self::sieve::Sieve;
use self::table::{Built, Wishes};
use crate::lower::{Demand, Lowering, Pipe};
use crate::schedule::Operation;
use crate::*;

/// A table of more rows than this is unlikely to be in the cache.
const CACHED_ROWS: f64 = 30_000.0;

/// One input of a join, with a column for each key.
struct JoinInput {
    rel: RelId,
    keys: Vec<ColumnId>,
    columns: BTreeSet<ColumnId>,
    rows: f64,
    demand: Demand,
}

impl Lowering {
    pub fn join(
        &mut self,
        kind: JoinKind,
        inputs: [RelId; 2],
        condition: ExprId,
        build: Side,
        demand: &Demand,
    ) -> Result<Pipe> {
        let left_columns = self.plan.columns_of(inputs[0]).into_iter().collect();
        let (mut keys, rest) = self.plan.split_condition(condition, &left_columns);
        // Conjuncts that guard one another come as one `... IS TRUE`. From here on they keep their order anyway.
        let opened = |conjunct| match self.plan[conjunct] {
            Expr::Compare(Comparison::NotDistinct, all, yes)
                if self.plan[yes] == Expr::Literal(Literal::Bool(true)) =>
            {
                self.plan.conjuncts(all)
            }
            _ => vec![conjunct],
        };
        let mut rest = rest.into_iter().flat_map(opened).collect_vec();
        let mut has_wildcard = keys.iter().any(|key| key.nulls == KeyNulls::Everything);
        // A table can tell whether a NULL has any match, but cannot list them all.
        if has_wildcard && kind.keeps_right_columns() {
            (keys, rest, has_wildcard) = (vec![], vec![condition], false);
        }
        // A search can stop at its first match, where marking would have to visit them all.
        let sorted_side = if kind.keeps_right_columns() { build } else { Side::Right };
        let range = RangeJoin::find(&self.plan, &rest, &left_columns, sorted_side).filter(|_| keys.is_empty());
        let build = range.as_ref().map_or(if has_wildcard { Side::Right } else { build }, |range| range.build);
        let sorted = range.map(|range| {
            keys = range.keys;
            TableIndex::Sorted { descending: range.descending }
        });
        let afterwards = if kind == JoinKind::Inner { std::mem::take(&mut rest) } else { vec![] };
        let above = demand.with(self.plan.columns_read(afterwards.iter().copied()));
        let [left, right] = self.join_inputs(kind, inputs, &keys, &mut rest, &above)?;
        let (built_side, mut probing) = if build == Side::Left { (left, right) } else { (right, left) };
        let keeps_unmatched =
            |side| kind == JoinKind::Full || side == Side::Left && !matches!(kind, JoinKind::Inner | JoinKind::Semi);
        let other = if build == Side::Left { Side::Right } else { Side::Left };
        let marks = kind == JoinKind::Full || build == Side::Left && kind != JoinKind::Inner;

        let residual_columns = self.plan.columns_read(rest.iter().copied());
        let payload =
            built_side.columns.iter().filter(|c| above.columns.contains(c) || residual_columns.contains(c)).copied();
        let keeps_all = keeps_unmatched(build) || has_wildcard;
        let wishes = Wishes { payload: payload.collect(), marks, keeps_all, index: sorted, probing_rows: probing.rows };
        let built = self.build(&built_side, &keys, wishes)?;
        if !keeps_unmatched(other) && !has_wildcard {
            let sieve = self.sieve_for(&built, &keys, &built_side, &probing);
            probing.demand.sieves.extend(sieve);
        }

        let mut pipe = self.produce(probing.rel, &probing.demand)?;
        let wildcard = has_wildcard.then(|| pipe.names[&probing.keys[0]]);
        let mode = match (kind.keeps_right_columns(), marks) {
            (true, _) => ProbeMode::Matches { outer: keeps_unmatched(other), marks },
            (false, true) => ProbeMode::Mark { only_keys: rest.is_empty() },
            (false, false) => {
                ProbeMode::Exists { result: self.new_column("matched", DataType::Boolean, |facts| facts), wildcard }
            }
        };
        self.probe(&mut pipe, &built, [&built_side, &probing], &keys, &rest, mode)?;
        match mode {
            ProbeMode::Matches { marks: false, .. } => self.filter(&mut pipe, &afterwards)?,
            ProbeMode::Matches { marks: true, .. } => {
                let (mut unmatched, mark) = self.read_table(&built);
                self.decide(&mut unmatched, JoinKind::Anti, mark)?;
                pipe = self.meet(vec![pipe, unmatched], &demand.columns.iter().copied().collect_vec());
            }
            ProbeMode::Exists { result, .. } => self.decide(&mut pipe, kind, result)?,
            ProbeMode::Mark { .. } => {
                self.close(pipe, Exit::Discard);
                let mark;
                (pipe, mark) = self.read_table(&built);
                self.decide(&mut pipe, kind, mark)?;
            }
        }
        Ok(pipe)
    }

    fn probe(
        &mut self,
        pipe: &mut Pipe,
        built: &Built,
        [built_side, probing]: [&JoinInput; 2],
        keys: &[JoinKey],
        rest: &[ExprId],
        mode: ProbeMode,
    ) -> Result<()> {
        let State::Table(table) = self.states[built.table].clone() else { unreachable!("a table was built") };
        // In a table that is out of the cache, the head of a chain and then its first row are each asked for a
        // whole tile before they are read, so that the waits for memory overlap.
        let prefetch = matches!(table.index, TableIndex::Bitmap(_) | TableIndex::Hash) && built_side.rows > CACHED_ROWS;
        let end_stage = || prefetch.then(|| Operation::Exit(Exit::pack(None)));
        let locator = self.locate(pipe, built.table, built.locator_keys(probing, keys), prefetch);
        let chain = self.new_column("chain", DataType::Int64, |facts| facts);
        let lookup = Operation::Step(Step::Lookup { table: built.table, locator, chain, prefetch });
        pipe.operations.extend(end_stage().into_iter().chain([lookup]).chain(end_stage()));
        let mut columns = vec![];
        for (position, (&name, &held)) in built.stored.iter().zip(&table.columns).enumerate() {
            let facts = self.facts.column(held).clone();
            let nullable = facts.nullable || matches!(mode, ProbeMode::Matches { outer: true, .. });
            columns.push((position, self.renamed(held, Facts { nullable, ..facts })));
            pipe.names.insert(name, columns[position].1);
        }
        let mut conditions = vec![];
        for &key in &built.compared {
            let op = if keys[key].nulls == KeyNulls::Null { Comparison::NotDistinct } else { Comparison::Equal };
            let equal = Expr::Compare(op, self.plan.read(probing.keys[key]), self.plan.read(built_side.keys[key]));
            conditions.push(self.plan.condition(equal)?);
        }
        conditions.extend(rest);
        let conditions = conditions.into_iter().map(|condition| self.expr(pipe, condition)).collect::<Result<_>>()?;
        let mut end = None;
        if let Some(key) = built.ending {
            let (own, limit) = (self.plan.read(built_side.keys[key]), self.plan.read(probing.keys[key]));
            let is_past = self.plan.condition(Expr::Compare(Comparison::Greater, own, limit))?;
            end = Some(self.expr(pipe, is_past)?);
        }
        pipe.operations.push(Operation::Step(Step::Probe(Probe {
            end,
            table: built.table,
            chain,
            columns,
            conditions,
            mode,
        })));
        Ok(())
    }

    /// A pipeline over the rows of a table, and their mark.
    fn read_table(&self, built: &Built) -> (Pipe, ColumnId) {
        let columns = self.states[built.table].columns();
        let (names, mark) =
            (built.stored.iter().copied().zip(columns.iter().copied()).collect(), columns[built.stored.len()]);
        (Pipe::new(Input::State(built.table), columns, names), mark)
    }

    /// Acts on whether each row has a match.
    fn decide(&mut self, pipe: &mut Pipe, kind: JoinKind, matched: ColumnId) -> Result<()> {
        match kind {
            JoinKind::Mark(mark) => _ = pipe.names.insert(mark, matched),
            JoinKind::Semi => self.keep_where(pipe, Expr::Column(matched))?,
            _ => {
                let matched = self.plan.read(matched);
                self.keep_where(pipe, Expr::Not(matched))?;
            }
        }
        Ok(())
    }

    /// `predicate` is of the pipeline.
    fn keep_where(&mut self, pipe: &mut Pipe, predicate: Expr) -> Result<()> {
        let predicate = self.plan.condition(predicate)?;
        self.facts.analyze(&self.plan, predicate);
        pipe.operations.push(Operation::Step(Step::Filter(predicate)));
        Ok(())
    }
}
