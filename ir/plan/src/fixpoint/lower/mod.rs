//! The plans that a fixpoint is solved with. Each returns the rows that are new to a relation.

mod aggregate;
mod moves;

use std::collections::HashSet;

use arrow::datatypes::Fields;
use itertools::Itertools;

use super::{Atom, Fixpoint, IndexKey, Relation, RelationId, Rule};
use crate::*;

/// Where a source of a plan gets its rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scanned {
    /// One row, of no columns.
    Unit,
    Relation(RelationId, Version),
}

/// A plan, and what is to be bound to its sources and indexes.
pub struct Lowered {
    pub plan: Plan,
    pub sources: Vec<Scanned>,
    /// If the plan has an entry, the last is the one for that.
    pub indexes: Vec<IndexKey>,
}

struct Lowering<'a> {
    fixpoint: &'a Fixpoint,
    lowered: Lowered,
    /// The top of the plan so far.
    rel: RelId,
    bound: HashSet<ColumnId>,
    nullable: HashSet<ColumnId>,
}

impl Plan {
    fn scan_relation(&mut self, relation: &Relation, version: Version, rows: f64) -> (RelId, Vec<ColumnId>) {
        self.scan_fields(&format!("{}{}", version.prefix(), relation.name), relation.schema.fields(), rows)
    }

    fn scan_fields(&mut self, name: &str, fields: &Fields, rows: f64) -> (RelId, Vec<ColumnId>) {
        let columns = fields
            .iter()
            .map(|field| SourceColumn::plain(field.name(), field.data_type().clone(), field.is_nullable()));
        self.scan(SourceInfo {
            name: name.into(),
            columns: columns.collect(),
            estimated_rows: Some(rows as usize),
            sample: None,
        })
    }
}

impl<'a> Lowering<'a> {
    /// With the columns of the scan.
    fn new(fixpoint: &'a Fixpoint, mut plan: Plan, scanned: Scanned, rows: f64) -> (Self, Vec<ColumnId>) {
        let (rel, columns) = match scanned {
            Scanned::Unit => plan.scan_fields("one row", &Fields::empty(), 1.0),
            Scanned::Relation(relation, version) => plan.scan_relation(&fixpoint.relations[relation], version, rows),
        };
        (Self::above(fixpoint, plan, rel, vec![scanned]), columns)
    }

    fn above(fixpoint: &'a Fixpoint, plan: Plan, rel: RelId, sources: Vec<Scanned>) -> Self {
        let lowered = Lowered { plan, sources, indexes: vec![] };
        Self { fixpoint, lowered, rel, bound: HashSet::new(), nullable: HashSet::new() }
    }

    fn add(&mut self, rel: impl FnOnce(RelId) -> Rel) -> Result<()> {
        self.rel = self.lowered.plan.rel(rel(self.rel))?;
        Ok(())
    }

    fn filter(&mut self, predicate: ExprId) -> Result<()> {
        self.add(|input| Rel::Filter { input, predicate })
    }

    fn access(&mut self, access: Access) -> Result<()> {
        self.add(|input| Rel::Access { input, access })
    }

    fn drop_nulls(&mut self, column: ColumnId) -> Result<()> {
        let plan = &mut self.lowered.plan;
        let value = plan.read(column);
        let is_null = plan.condition(Expr::IsNull(value))?;
        let is_present = plan.condition(Expr::Not(is_null))?;
        self.filter(is_present)
    }

    fn may_be_null(&self, expr: ExprId) -> bool {
        let plan = &self.lowered.plan;
        plan.subexpressions([expr]).into_iter().any(|part| match &plan[part] {
            Expr::Column(column) => self.nullable.contains(column),
            other => other.is_call() || *other == Expr::Literal(Literal::Null),
        })
    }

    /// Binds a variable, or compares it if it is bound.
    fn unify(&mut self, variable: ColumnId, value: ExprId, comparison: Comparison) -> Result<()> {
        if !self.bound.insert(variable) {
            let own = self.lowered.plan.read(variable);
            let agrees = self.lowered.plan.condition(Expr::Compare(comparison, own, value))?;
            return self.filter(agrees);
        }
        self.add(|input| Rel::Map { input, columns: vec![(variable, value)] })?;
        match (self.may_be_null(value), comparison) {
            (true, Comparison::Equal) => self.drop_nulls(variable)?,
            (true, _) => _ = self.nullable.insert(variable),
            (false, _) => {}
        }
        Ok(())
    }

    /// `columns` hold the columns of an atom at `positions`. Some may be its variables themselves.
    fn unify_atom(&mut self, atom: &Atom, positions: &[usize], columns: &[ColumnId]) -> Result<()> {
        let fields = self.fixpoint.relations[atom.relation].schema.fields();
        for (&position, &column) in positions.iter().zip(columns) {
            self.nullable.extend(fields[position].is_nullable().then_some(column));
            if let Some(variable) = atom.arguments[position].filter(|&variable| variable != column) {
                let value = self.lowered.plan.read(column);
                self.unify(variable, value, Comparison::NotDistinct)?;
            }
        }
        Ok(())
    }

    fn index(&mut self, key: IndexKey) -> IndexId {
        let index = self.lowered.plan.add_index(self.fixpoint.describe(&key));
        self.lowered.indexes.push(key);
        index
    }

    fn lookup(&mut self, atom: &Atom, key: IndexKey, version: Version, prefetches: bool) -> Lookup {
        let keys = key.keys.iter().filter_map(|&position| atom.arguments[position]).collect();
        Lookup { index: self.index(key), keys, version, prefetches }
    }

    fn enter(&mut self, key: IndexKey, columns: &[ColumnId]) -> Result<()> {
        let columns = key.keys.iter().chain(&key.values).map(|&position| columns[position]).collect();
        let index = self.index(key);
        self.lowered.plan.set_entry(Entry { index, columns })
    }

    /// A new column for each value.
    fn project(&mut self, fields: &Fields, values: &[ExprId]) -> Result<Vec<ColumnId>> {
        let plan = &mut self.lowered.plan;
        let columns = fields
            .iter()
            .zip(values)
            .map(|(field, &value)| (plan.column_for(field.name(), value), value))
            .collect_vec();
        self.add(|input| Rel::Map { input, columns: columns.clone() })?;
        Ok(columns.into_iter().map(|(column, _)| column).collect())
    }

    fn derive(mut self, head: RelationId, values: &[ExprId]) -> Result<Lowered> {
        let fields = self.fixpoint.relations[head].schema.fields();
        let columns = self.project(fields, values)?;
        for ((field, &value), &column) in fields.iter().zip(values).zip(&columns) {
            if !field.is_nullable() && self.may_be_null(value) {
                self.drop_nulls(column)?;
            }
        }
        self.fixpoint.own_index(head).map_or(Ok(()), |own| self.enter(own, &columns))?;
        self.finish(columns)
    }

    fn finish(mut self, columns: Vec<ColumnId>) -> Result<Lowered> {
        self.lowered.plan.set_result(self.rel, columns);
        if cfg!(debug_assertions) {
            self.lowered.plan.verify()?;
        }
        Ok(self.lowered)
    }

    fn reads(&mut self, columns: &[ColumnId]) -> Vec<ExprId> {
        columns.iter().map(|&column| self.lowered.plan.read(column)).collect()
    }
}

impl Fixpoint {
    /// Enters the rows of its one source in an index. It returns those that are new, with their columns if `returns`.
    pub fn entering(&self, index: IndexKey, returns: bool) -> Result<Lowered> {
        let scanned = Scanned::Relation(index.relation, Version::All);
        let (mut lowering, columns) = Lowering::new(self, Plan::default(), scanned, 0.0);
        lowering.enter(index, &columns)?;
        lowering.finish(if returns { columns } else { vec![] })
    }

    /// Returns the rows of its one source that hold the value which an index of the least or the greatest has.
    pub fn keeping_best(&self, index: IndexKey) -> Result<Lowered> {
        let scanned = Scanned::Relation(index.relation, Version::All);
        let (mut lowering, columns) = Lowering::new(self, Plan::default(), scanned, 0.0);
        let (offered, atom) = (
            columns[index.values[0]],
            Atom { relation: index.relation, arguments: columns.iter().copied().map(Some).collect() },
        );
        let (lookup, plan) = (lowering.lookup(&atom, index, Version::All, true), &mut lowering.lowered.plan);
        let best = plan.column("best", plan[offered].data_type.clone());
        let value = plan.read(best);
        lowering.access(Access::Seek { lookup, values: vec![best], from: None, until: None, entries: Entries::All })?;
        lowering.bound.insert(offered);
        lowering.unify(offered, value, Comparison::Equal)?;
        lowering.finish(columns)
    }

    /// Of a rule of [`Action::Query`]. `optimize` is given its plan once that knows the `rows` of its sources.
    pub fn lower_query(
        &self,
        rule: &Rule,
        rows: impl Fn(RelationId) -> usize,
        optimize: impl FnOnce(&mut Plan) -> Result<()>,
    ) -> Result<Lowered> {
        let (mut plan, mut sources) = (rule.plan.clone(), vec![]);
        // What is new passes for the largest input, so that it probes, and the tables of the others can be kept.
        let new_rows = rule.reads().map(&rows).max().unwrap_or(0).saturating_mul(4).max(1 << 10);
        for (relation, source) in rule.reads().zip_eq(plan.sources.values_mut()) {
            let is_head = relation == rule.head;
            source.estimated_rows = Some(if is_head { new_rows } else { rows(relation) });
            sources.push(Scanned::Relation(relation, if is_head { Version::New } else { Version::All }));
        }
        optimize(&mut plan)?;
        let (rel, columns) = plan.result().map(|(rel, columns)| (rel, columns.to_vec()))?;
        let mut lowering = Lowering::above(self, plan, rel, sources);
        let values = lowering.reads(&columns);
        lowering.derive(rule.head, &values)
    }
}
