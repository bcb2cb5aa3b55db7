//! The state of each relation, and running plans on it.

use std::collections::HashMap;
use std::mem::take;
use std::ops;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::compute::{concat_batches, sort_to_indices, take_record_batch};
use arrow::datatypes::Schema;
use tenrel_kernels::{Index, Merger};
use tenrel_plan::fixpoint::{Fixpoint, IndexKey, Merge, Relation, RelationId, Scanned};
use tenrel_plan::{IndexKind, Reservation, Result, Source, Version};

use super::rows::{Given, Rows};
use super::statistics::Samples;
use super::{CompiledSolver, Prepared};
use crate::run::{Bindings, Job};

pub(super) struct Store {
    pub rows: Rows,
    pub samples: Samples,
    /// From 1, so that 0 can stand for any earlier one.
    pub round: usize,
    /// While its stratum is being solved.
    growth: Option<Growth>,
    indexes: HashMap<IndexKey, Shared>,
    memory: Reservation,
}

struct Growth {
    own: Option<Arc<Index>>,
    merger: Option<Merger>,
    /// In place of that, for a lattice with no tombstones: finds the rows that have the best values.
    keeping_best: Option<Prepared>,
    /// What this round has derived so far.
    derived: Vec<RecordBatch>,
}

/// An index that rules read. It catches up with its relation only when one is about to.
struct Shared {
    index: Arc<Index>,
    entered: usize,
    entering: Option<Prepared>,
}

impl Store {
    fn new(solver: &CompiledSolver, relation: &Relation) -> Self {
        let (rows, memory) = (Rows::new(relation.schema.clone()), Reservation::new(&solver.control, "a fixpoint"));
        Self { rows, samples: Samples::default(), round: 1, growth: None, indexes: HashMap::new(), memory }
    }

    pub fn grows(&self) -> bool {
        self.growth.is_some()
    }

    pub fn entered(&self, index: &IndexKey) -> usize {
        self.indexes.get(index).map_or(0, |shared| shared.entered)
    }

    /// Sets aside rows that have passed the relation's own index.
    pub fn derive(&mut self, batches: Vec<RecordBatch>) -> Result<()> {
        self.memory.grow(batches.iter().map(RecordBatch::get_array_memory_size).sum())?;
        if let Some(growth) = &mut self.growth {
            growth.derived.extend(batches);
        }
        Ok(())
    }

    fn add_round(&mut self, mut added: Vec<RecordBatch>) -> Result<Vec<RecordBatch>> {
        let (merger, mut retired) = (self.growth.as_mut().and_then(|growth| growth.merger.as_mut()), vec![]);
        if let Some(merger) = merger.filter(|_| !added.is_empty()) {
            let merged = merger.merge(&added)?;
            (added, retired) = (merged.added, merged.retired);
        }
        self.round += 1;
        self.rows.add_round(added)?;
        self.memory.resize(self.rows.bytes).map(|()| retired)
    }

    pub fn keep_indexes(&mut self, is_wanted: impl Fn(&IndexKey) -> bool) {
        self.indexes.retain(|key, _| is_wanted(key));
    }
}

pub(super) struct Stores {
    pub solver: CompiledSolver,
    stores: Vec<Store>,
}

impl ops::Index<RelationId> for Stores {
    type Output = Store;

    fn index(&self, relation: RelationId) -> &Store {
        &self.stores[relation.as_u32() as usize]
    }
}

impl ops::IndexMut<RelationId> for Stores {
    fn index_mut(&mut self, relation: RelationId) -> &mut Store {
        &mut self.stores[relation.as_u32() as usize]
    }
}

impl Stores {
    pub fn new(solver: &CompiledSolver, fixpoint: &Fixpoint) -> Self {
        Self {
            solver: solver.clone(),
            stores: fixpoint.relations.values().map(|relation| Store::new(solver, relation)).collect(),
        }
    }

    fn new_index(&self) -> Arc<Index> {
        Arc::new(Index::new(self.solver.options.threads, &self.solver.control))
    }

    pub fn begin(&mut self, fixpoint: &Fixpoint, relations: impl IntoIterator<Item = RelationId>) {
        for relation in relations {
            let own = fixpoint.own_index(relation).map(|_| self.new_index());
            let merger = Merger::new(&fixpoint.relations[relation], &self.solver.control);
            self[relation].growth = Some(Growth { own, merger, keeping_best: None, derived: vec![] });
        }
    }

    /// The relation is a lattice with no tombstones.
    pub fn keep_only_best(&mut self, fixpoint: &Fixpoint, relation: RelationId) -> Result<()> {
        let prepared = fixpoint.own_index(relation).map(|own| self.solver.prepare(fixpoint.keeping_best(own)?));
        if let Some(growth) = &mut self[relation].growth {
            (growth.merger, growth.keeping_best) = (None, prepared.transpose()?);
        }
        Ok(())
    }

    /// Those of `batches` that a lattice with no tombstones keeps; and all of them for any other relation.
    pub fn best_of(&self, relation: RelationId, batches: Vec<RecordBatch>) -> Result<Vec<RecordBatch>> {
        match &self[relation].growth {
            Some(Growth { own: Some(own), keeping_best: Some(prepared), .. }) if !batches.is_empty() => {
                self.pass(prepared, own.clone(), batches, false)
            }
            _ => Ok(batches),
        }
    }

    /// Ends a round. Returns the rows that it has replaced.
    pub fn commit(&mut self, relation: RelationId) -> Result<Vec<RecordBatch>> {
        let derived = self[relation].growth.as_mut().map(|growth| take(&mut growth.derived)).unwrap_or_default();
        let added = self.best_of(relation, derived)?;
        self[relation].add_round(added)
    }

    /// A set's own index holds just its rows, so later rules can read it.
    pub fn complete(&mut self, fixpoint: &Fixpoint, relation: RelationId) {
        let store = &mut self[relation];
        store.keep_indexes(|key| key.kind != IndexKind::Rounds);
        let own = store.growth.take().and_then(|growth| growth.own).zip(fixpoint.own_index(relation));
        if let Some((index, key)) = own.filter(|_| matches!(fixpoint.relations[relation].merge, Merge::Set)) {
            store.indexes.insert(key, Shared { index, entered: store.rows.count(), entering: None });
        }
    }

    pub fn replace(&mut self, fixpoint: &Fixpoint, relation: RelationId, batches: Vec<RecordBatch>) -> Result<()> {
        self[relation] = Store::new(&self.solver, &fixpoint.relations[relation]);
        let store = &mut self[relation];
        store.rows.add_round(batches)?;
        store.memory.resize(store.rows.bytes)
    }

    /// No rule reads the relation any more.
    pub fn release(&mut self, relation: RelationId, keeps_rows: bool) {
        let store = &mut self[relation];
        (store.growth, store.indexes) = Default::default();
        if !keeps_rows {
            store.rows = Rows::new(store.rows.schema.clone());
            _ = store.memory.resize(0);
        }
    }

    /// Takes rows that no rule has entered in the relation's own index.
    pub fn give(&mut self, fixpoint: &Fixpoint, relation: RelationId, mut batches: Vec<RecordBatch>) -> Result<()> {
        let own = self[relation].growth.as_ref().and_then(|growth| growth.own.clone());
        if let Some((index, key)) = own.zip(fixpoint.own_index(relation)).filter(|_| !batches.is_empty()) {
            batches = self.pass(&self.solver.prepare(fixpoint.entering(key, true)?)?, index, batches, false)?;
        }
        self[relation].derive(batches)
    }

    /// Runs a plan of one source and one index.
    fn pass(
        &self,
        prepared: &Prepared,
        index: Arc<Index>,
        batches: Vec<RecordBatch>,
        is_serial: bool,
    ) -> Result<Vec<RecordBatch>> {
        let bindings = Bindings { indexes: [index].into(), is_serial, most_fan_out: Some(1), ..Bindings::default() };
        let job = Job { query: prepared.query.clone(), sources: vec![Arc::new(Given(batches))], bindings };
        let outcome = job.run(&self.solver.control)?;
        self.solver.profile.lock().compile_time += outcome.compile_time;
        Ok(outcome.batches)
    }

    fn current_index(&mut self, fixpoint: &Fixpoint, key: &IndexKey) -> Result<Arc<Index>> {
        let store = &self[key.relation];
        let (round, [old, all]) =
            (store.round, [Version::Old, Version::All].map(|version| store.rows.span(version).end));
        if let Some(shared) = store.indexes.get(key).filter(|shared| shared.entered == all) {
            shared.index.set_round(round);
            return Ok(shared.index.clone());
        }
        let (key, known) = self[key.relation]
            .indexes
            .remove_entry(key)
            .map_or_else(|| (key.clone(), None), |(key, known)| (key, Some(known)));
        let Shared { index, entered, entering } =
            known.unwrap_or_else(|| Shared { index: self.new_index(), entered: 0, entering: None });
        let entering = entering.map_or_else(|| self.solver.prepare(fixpoint.entering(key.clone(), false)?), Ok)?;
        let first_new = if key.kind == IndexKind::Rounds { old.max(entered) } else { entered };
        for (round, span) in [(0, entered..first_new), (round, first_new..all)] {
            index.set_round(round);
            let mut batches = self[key.relation].rows.slice(span);
            if batches.is_empty() {
                continue;
            }
            if key.is_sorted {
                let whole = concat_batches(&self[key.relation].rows.schema, &batches)?;
                batches = vec![take_record_batch(&whole, &sort_to_indices(whole.column(key.values[0]), None, None)?)?];
            }
            self.pass(&entering, index.clone(), batches, key.is_sorted)?;
        }
        let relation = key.relation;
        self[relation].indexes.insert(key, Shared { index: index.clone(), entered: all, entering: Some(entering) });
        Ok(index)
    }

    /// Brings the indexes that a plan reads up to date. Their runs multiply the most fan-out.
    pub fn bind(&mut self, fixpoint: &Fixpoint, prepared: &Prepared, bindings: Bindings) -> Result<Job> {
        let (read, entered) = prepared.indexes.split_at(prepared.indexes.len() - usize::from(prepared.enters()));
        let mut indexes = read.iter().map(|key| self.current_index(fixpoint, key)).collect::<Result<Vec<_>>>()?;
        let longest = |most: usize| indexes.iter().map(|index| index.longest_run()).fold(most, usize::saturating_mul);
        let most_fan_out = bindings.most_fan_out.map(longest);
        indexes.extend(entered.iter().filter_map(|key| self[key.relation].growth.as_ref()?.own.clone()));
        let source = |scanned: &Scanned| {
            let batches = match *scanned {
                Scanned::Relation(relation, version) => self[relation].rows.slice(self[relation].rows.span(version)),
                Scanned::Unit => {
                    let options = RecordBatchOptions::new().with_row_count(Some(1));
                    vec![RecordBatch::try_new_with_options(Schema::empty().into(), vec![], &options)?]
                }
            };
            Ok(Arc::new(Given(batches)) as Arc<dyn Source>)
        };
        let sources = prepared.sources.iter().map(source).collect::<Result<_>>()?;
        let bindings = Bindings { indexes: indexes.into(), most_fan_out, ..bindings };
        Ok(Job { query: prepared.query.clone(), sources, bindings })
    }
}
