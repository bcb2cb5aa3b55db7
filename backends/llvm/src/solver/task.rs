//! One way to evaluate a rule on what is new, and the order that it runs in for now.
//!
//! When a size has drifted, the order is chosen again. A better one must then earn its keep: what the old one is
//! thought to lose is added up, run by run, until that passes the cost of compiling and of the new indexes. So a rule
//! never pays much more than twice the best choice in hindsight, and does not flip to and fro.

use std::mem::take;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Instant;

use arrow::array::RecordBatch;
use tenrel_plan::fixpoint::{Action, Body, Fixpoint, IndexKey, Order, Reduction, Rule, Scanned, Variant};
use tenrel_plan::{Error, ErrorKind, Result, Version, rewrite};

use super::store::Stores;
use super::{JoinOrders, Prepared, reduce};
use crate::Level;
use crate::engine::MULTIWAY_JOINS;
use crate::run::{Bindings, Job, Kept, Outcome};

/// The factor by which a relation must have grown or shrunk, beyond a few rows.
const DRIFT: f64 = 2.0;
const FEW_ROWS: f64 = 8.0;
const FEW_ADDED_ROWS: f64 = 10_000.0;
/// Estimates are too rough for a smaller gain to count.
const LEAST_GAIN: f64 = 1.25;
/// In the nanoseconds of an order's cost: what a switch takes, and the loss in one run that makes waiting quicker.
const SWITCH_COST: f64 = 2e6;
const WAITING_COST: f64 = 5e6;
/// LLVM runs there.
const STACK_BYTES: usize = 64 << 20;

pub(super) struct Task {
    body: Arc<Body>,
    versions: Vec<Version>,
    /// In the profile.
    line: usize,
    current: Option<Current>,
    /// Of each atom, when the order was last chosen.
    sizes: Vec<f64>,
    rival: Option<Order>,
    regret: f64,
    compiling: Option<(Order, JoinHandle<Result<Prepared>>)>,
    pub has_switched: bool,
}

struct Current {
    order: Order,
    prepared: Prepared,
    kept: Kept,
    /// Among the orders of the rule's line in the profile.
    entry: usize,
}

fn no_order() -> Error {
    Error::internal("the clauses of a rule cannot be put in order")
}

impl Task {
    pub fn new(body: Arc<Body>, versions: Vec<Version>, line: usize) -> Self {
        Self {
            body,
            versions,
            line,
            current: None,
            sizes: vec![],
            rival: None,
            regret: 0.0,
            compiling: None,
            has_switched: false,
        }
    }

    pub fn rule(&self) -> &Rule {
        &self.body.rule
    }

    /// Whether the rows that it returns have passed their relation's own index.
    pub fn enters(&self) -> bool {
        self.current.as_ref().is_some_and(|current| current.prepared.enters())
    }

    pub fn indexes(&self) -> impl Iterator<Item = &IndexKey> {
        self.current.iter().flat_map(|current| &current.prepared.indexes)
    }

    fn current_sizes<'a>(&'a self, stores: &'a Stores) -> impl Iterator<Item = usize> + 'a {
        self.rule().present().map(|(clause, atom)| stores[atom.relation].rows.span(self.versions[clause]).len())
    }

    /// Those of its atoms, and of what is new to their indexes.
    fn watched_sizes<'a>(&'a self, stores: &'a Stores) -> impl Iterator<Item = f64> + 'a {
        let added = self.rule().present().map(|(_, atom)| stores[atom.relation].rows.span(Version::New).len() as f64);
        self.current_sizes(stores).map(|rows| rows as f64 + FEW_ROWS).chain(added.map(|rows| rows + FEW_ADDED_ROWS))
    }

    pub fn is_due(&self, stores: &Stores, round: usize) -> bool {
        let rule = self.rule();
        let atoms_needed = match &rule.action {
            Action::Query(sources) if sources.contains(&rule.head) => {
                return !stores[rule.head].rows.span(Version::New).is_empty();
            }
            Action::Aggregate(_) => usize::from(rule.values.len() > 1),
            _ => usize::MAX,
        };
        (round == 1 || self.versions.contains(&Version::New))
            && self.current_sizes(stores).take(atoms_needed).all(|rows| rows > 0)
    }

    fn variant<'a>(&'a self, stores: &'a Stores, fixpoint: &'a Fixpoint) -> Variant<'a> {
        let (intersects, threads) = (stores.solver.options.enables(MULTIWAY_JOINS), stores.solver.options.threads);
        Variant { fixpoint, body: &self.body, versions: &self.versions, statistics: stores, intersects, threads }
    }

    fn first_code(&self, stores: &Stores, fixpoint: &Fixpoint) -> Result<(Order, Prepared)> {
        let (solver, variant) = (&stores.solver, self.variant(stores, fixpoint));
        if let Action::Query(_) = self.rule().action {
            let optimize = |plan: &mut _| rewrite::optimize(plan, |name| solver.options.enables(name)).map(drop);
            let lowered = fixpoint.lower_query(self.rule(), |relation| stores[relation].rows.count(), optimize)?;
            return Ok((Order::default(), solver.prepare(lowered)?));
        }
        let is_written = solver.options.join_orders == JoinOrders::Written;
        let order = if is_written { variant.written_order() } else { variant.best_order(1) }.ok_or_else(no_order)?;
        let prepared = solver.prepare(variant.lower(&order)?)?;
        Ok((order, prepared))
    }

    pub fn explain(&self, stores: &Stores, fixpoint: &Fixpoint, level: Level) -> Result<String> {
        Ok(format!("{}\n{}", self.rule().name, self.first_code(stores, fixpoint)?.1.query.explain(level)?))
    }

    fn adopt(&mut self, stores: &Stores, fixpoint: &Fixpoint, (order, prepared): (Order, Prepared), round: usize) {
        let text = match self.rule().action {
            Action::Query(_) => prepared.query.outline(),
            _ => self.variant(stores, fixpoint).order_text(&order),
        };
        let entry = stores.solver.profile.lock().add_order(self.line, text, round);
        let varies = |source: usize| matches!(prepared.sources[source], Scanned::Relation(relation, _) if stores[relation].grows());
        let kept = Kept::new(prepared.query.flow.reuse(varies));
        self.has_switched = self.current.replace(Current { order, prepared, kept, entry }).is_some();
        (self.rival, self.regret) = (None, 0.0);
    }

    /// Estimates the current order again, and looks for a better one, if some size has drifted.
    fn reconsider(&mut self, stores: &Stores, fixpoint: &Fixpoint, round: usize, may_switch: bool) -> Result<()> {
        let sizes = || self.watched_sizes(stores);
        let has_drifted = sizes().zip(&self.sizes).any(|(now, then)| now > then * DRIFT || now * DRIFT < *then);
        let Some(current) = self.current.as_ref().filter(|_| has_drifted) else { return Ok(()) };
        let (variant, sizes) = (self.variant(stores, fixpoint), sizes().collect());
        let own = variant.estimate(&current.order).ok_or_else(no_order)?;
        let best = (may_switch && own.choices.len() > 1).then(|| variant.best_order(round)).flatten();
        self.rival = best.filter(|best| !best.is_same(&own) && best.cost * LEAST_GAIN < own.cost);
        self.sizes = sizes;
        self.current.iter_mut().for_each(|current| current.order = own.clone());
        Ok(())
    }

    fn adapt(&mut self, stores: &Stores, fixpoint: &Fixpoint, round: usize) -> Result<()> {
        let (solver, policy) = (&stores.solver, stores.solver.options.join_orders);
        self.reconsider(stores, fixpoint, round, matches!(policy, JoinOrders::Background | JoinOrders::Blocking))?;
        let Some(Current { order: own, .. }) = &self.current else { return Ok(()) };
        let loss = self.rival.as_ref().map_or(0.0, |rival| own.cost - rival.cost);
        let (waits, setup_saved) = (policy == JoinOrders::Blocking || loss > WAITING_COST, own.setup_cost);
        self.regret += loss;

        if let Some((order, thread)) = self.compiling.take_if(|(_, thread)| waits || thread.is_finished()) {
            let prepared = thread.join().map_err(|_| Error::internal("compiling a rule has failed"))??;
            // Sizes may have drifted back meanwhile.
            if let Some(rival) = self.rival.take_if(|rival| rival.is_same(&order)) {
                self.adopt(stores, fixpoint, (rival, prepared), round);
            }
        }
        let has_paid =
            |rival: &&Order| self.compiling.is_none() && self.regret > SWITCH_COST + rival.setup_cost - setup_saved;
        let Some(order) = self.rival.as_ref().filter(has_paid).cloned() else { return Ok(()) };
        let lowered = self.variant(stores, fixpoint).lower(&order)?;
        if waits {
            self.adopt(stores, fixpoint, (order, solver.prepare(lowered)?), round);
            return Ok(());
        }
        let (engine, options) = (solver.engine.clone(), solver.options.clone());
        let compile = move || {
            let prepared = Prepared::new(&engine, &options, lowered)?;
            prepared.query.compile_ahead().map(|()| prepared)
        };
        let thread = thread::Builder::new().name("tenrel-compiler".into()).stack_size(STACK_BYTES).spawn(compile);
        self.compiling =
            Some((order, thread.map_err(|error| Error::invalid(format!("cannot start a thread: {error}")))?));
        Ok(())
    }

    pub fn place(&self, error: Error) -> Error {
        match self.rule().span.clone() {
            Some(span) if error.kind != ErrorKind::Cancelled => error.at(span),
            _ => error,
        }
    }

    /// Returns this round's work, and about how many rows that visits.
    pub fn begin(&mut self, stores: &mut Stores, fixpoint: &Fixpoint, round: usize) -> Result<(Job, f64)> {
        let start = Instant::now();
        if self.current.is_none() {
            self.sizes = self.watched_sizes(stores).collect();
            self.adopt(stores, fixpoint, self.first_code(stores, fixpoint)?, round);
        } else {
            self.adapt(stores, fixpoint, round)?;
        }
        let Current { order, prepared, kept, entry } = self.current.as_mut().ok_or_else(no_order)?;
        let fan_out = (order.visits / order.scanned.max(1.0)) as usize;
        let most_fan_out = (order.is_bounded() && !matches!(self.body.rule.action, Action::Query(_))).then_some(1);
        let recurs = self.versions.contains(&Version::New);
        let bindings = Bindings { fan_out, most_fan_out, recurs, kept: take(kept), ..Bindings::default() };
        let job = stores.bind(fixpoint, prepared, bindings)?;
        stores.solver.profile.lock().used(self.line, *entry).time += start.elapsed();
        Ok((job, order.visits))
    }

    pub fn finish(&mut self, stores: &Stores, fixpoint: &Fixpoint, outcome: Outcome) -> Result<Vec<RecordBatch>> {
        let Current { prepared, kept, entry, .. } = self.current.as_mut().ok_or_else(no_order)?;
        let (mut batches, rule) = (outcome.batches, &self.body.rule);
        *kept = outcome.kept;
        if let Action::Aggregate(Reduction::Function(function)) = &rule.action {
            let head = &fixpoint.relations[rule.head].schema;
            batches = reduce::groups(&batches, &prepared.query.schema(), &**function, head)?;
        }
        let mut profile = stores.solver.profile.lock();
        profile.compile_time += outcome.compile_time;
        let used = profile.used(self.line, *entry);
        used.runs += 1;
        used.rows += batches.iter().map(RecordBatch::num_rows).sum::<usize>();
        used.time += outcome.time;
        Ok(batches)
    }
}

impl Drop for Task {
    /// LLVM must not be at work when the process ends.
    fn drop(&mut self) {
        self.compiling.take().into_iter().for_each(|(_, thread)| _ = thread.join());
    }
}
