//! The plans that a fixpoint is solved with. Each returns the rows that are new to a relation.

use std::collections::HashSet;

use arrow::datatypes::{DataType, Fields};
use itertools::Itertools;

use super::{Action, Atom, Clause, Fixpoint, IndexKey, Move, Order, Reduction, Relation, RelationId, Rule, Variant};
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

    fn seek(&mut self, variant: &Variant, clause: usize, range: Option<super::Range>, prefetches: bool) -> Result<()> {
        let atom = variant.atom(clause)?;
        let key = variant.run_index(atom, |variable| self.bound.contains(&variable), range);
        let (positions, fields) = (key.values.clone(), self.fixpoint.relations[atom.relation].schema.fields());
        let lookup = self.lookup(atom, key, variant.versions[clause], prefetches);
        let column = |&position: &usize| match atom.arguments[position] {
            Some(variable) if self.bound.insert(variable) => variable,
            _ => self.lowered.plan.column(fields[position].name(), fields[position].data_type().clone()),
        };
        let values = positions.iter().map(column).collect_vec();
        let (from, until) = range.map_or((None, None), |range| (range.from, range.until));
        self.access(Access::Seek { lookup, values: values.clone(), from, until })?;
        self.unify_atom(atom, &positions, &values)
    }

    fn check(&mut self, variant: &Variant, clause: usize, is_wanted: bool, prefetches: bool) -> Result<()> {
        let atom = variant.atom(clause)?;
        let lookup =
            self.lookup(atom, variant.member_index(clause, atom, |_| true), variant.versions[clause], prefetches);
        self.access(Access::Check { lookup, is_wanted })
    }

    fn intersect(&mut self, variant: &Variant, value: ColumnId, clauses: &[usize]) -> Result<()> {
        let mut branches = vec![];
        for &clause in clauses {
            let (atom, version) = (variant.atom(clause)?, variant.versions[clause]);
            let run = self.lookup(atom, variant.run_index(atom, |variable| variable != value, None), version, false);
            branches.push(Branch {
                run,
                member: self.lookup(atom, variant.member_index(clause, atom, |_| true), version, false),
            });
        }
        self.bound.insert(value);
        self.access(Access::Intersect { value, branches })
    }

    fn apply(&mut self, variant: &Variant, order: &Order, step: &Move, scanned: &[ColumnId]) -> Result<()> {
        match *step {
            Move::Scan { clause } => self.unify_atom(variant.atom(clause)?, &(0..scanned.len()).collect_vec(), scanned),
            Move::Check { clause } => self.check(variant, clause, true, order.prefetched.contains(&clause)),
            Move::Seek { clause, range } => self.seek(variant, clause, range, order.prefetched.contains(&clause)),
            Move::Intersect { value, ref clauses } => self.intersect(variant, value, clauses),
            Move::Series { clause } => {
                let Clause::Series { variable, count } = variant.body.rule.body[clause] else { return Ok(()) };
                self.bound.insert(variable);
                self.access(Access::Series { number: variable, count })
            }
            Move::Apply { clause, way } => {
                variant.body.parts[clause].ways[way].steps.iter().try_for_each(|step| match *step {
                    Clause::Test(predicate) => self.filter(predicate),
                    Clause::Equal(variable, value) => self.unify(variable, value, Comparison::Equal),
                    _ => self.check(variant, clause, false, false),
                })
            }
        }
    }

    /// Adds a row with no argument for each row of the domain, so that each has a group.
    fn add_domain(&mut self, variant: &Variant, columns: Vec<ColumnId>) -> Result<Vec<ColumnId>> {
        let (domain, version) = (variant.atom(0)?.relation, variant.versions[0]);
        let (mut input, mut own) = self.lowered.plan.scan_relation(
            &self.fixpoint.relations[domain],
            version,
            variant.statistics.rows(domain, version),
        );
        self.lowered.sources.push(Scanned::Relation(domain, version));
        // The only absent atom that can be of this stratum is that of the domain's tombstones.
        for (clause, written) in variant.body.rule.body.iter().enumerate() {
            if let Clause::Absent(atom) = written
                && variant.statistics.grows(atom.relation)
            {
                let lookup = self.lookup(atom, variant.member_index(clause, atom, |_| true), Version::All, false);
                let access = Access::Check { lookup: Lookup { keys: own.clone(), ..lookup }, is_wanted: false };
                input = self.lowered.plan.rel(Rel::Access { input, access })?;
            }
        }
        let plan = &mut self.lowered.plan;
        let null = plan.literal(Literal::Null, plan[columns[own.len()]].data_type.clone())?;
        let argument = *own.push_mut(plan.column_for("argument", null));
        let padded = plan.rel(Rel::Map { input, columns: vec![(argument, null)] })?;
        let joined = columns
            .iter()
            .map(|&column| plan.column(plan[column].name.clone(), plan[column].data_type.clone()))
            .collect_vec();
        self.add(|input| Rel::Union { inputs: vec![(input, columns), (padded, own)], columns: joined.clone() })?;
        Ok(joined)
    }

    /// With a function of the user's, the plan returns each key and argument.
    fn aggregate(mut self, variant: &Variant, reduction: &Reduction) -> Result<Lowered> {
        use AggregateFunction::{Count, Sum};
        let rule = &variant.body.rule;
        let fields = self.fixpoint.relations[rule.head].schema.fields();
        let mut columns = self.project(fields, &rule.values)?;
        if columns.len() > 1 && matches!(reduction, Reduction::Function(_) | Reduction::Builtin(Count | Sum)) {
            columns = self.add_domain(variant, columns)?;
        }
        let &Reduction::Builtin(function) = reduction else { return self.finish(columns) };
        let mut values = self.reads(&columns);
        let (argument, result) =
            values.pop().zip(fields.last()).ok_or_else(|| Error::internal("an aggregate has no argument"))?;
        let (plan, data_type) = (&mut self.lowered.plan, result.data_type());
        let argument = if data_type.is_floating() { plan.cast(argument, data_type.clone())? } else { argument };
        let keys = values.iter().map(|&key| (plan.column_for("key", key), key)).collect_vec();
        let folded = plan.column(result.name(), data_type.clone());
        let mut values = keys.iter().map(|key| key.0).chain([folded]).map(|column| plan.read(column)).collect_vec();
        if function == Sum {
            let zero = if data_type.is_floating() { Literal::float(0.0) } else { Literal::Int(0) };
            let (sum, zero) = (values[keys.len()], plan.literal(zero, data_type.clone())?);
            let branches = vec![(plan.expr(Expr::IsNull(sum), DataType::Boolean)?, zero)];
            values[keys.len()] = plan.expr(Expr::Case { branches, otherwise: sum }, data_type.clone())?;
        }
        self.nullable.insert(folded);
        let aggregates = vec![(folded, Aggregate { function, argument, distinct: false })];
        self.add(|input| Rel::Aggregate { input, keys, aggregates })?;
        self.derive(rule.head, &values)
    }
}

impl Variant<'_> {
    fn atom(&self, clause: usize) -> Result<&Atom> {
        self.body.rule.body[clause].atom().ok_or_else(|| Error::internal("a move has no atom"))
    }

    pub fn lower(&self, order: &Order) -> Result<Lowered> {
        let rule = &self.body.rule;
        let scanned = match order.moves.iter().find(|step| matches!(step, Move::Scan { .. })) {
            Some(&Move::Scan { clause }) => Scanned::Relation(self.atom(clause)?.relation, self.versions[clause]),
            _ => Scanned::Unit,
        };
        let (mut lowering, columns) = Lowering::new(self.fixpoint, rule.plan.clone(), scanned, order.scanned);
        order.moves.iter().try_for_each(|step| lowering.apply(self, order, step, &columns))?;
        match &rule.action {
            Action::Aggregate(reduction) => lowering.aggregate(self, reduction),
            _ => lowering.derive(rule.head, &rule.values),
        }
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
        lowering.access(Access::Seek { lookup, values: vec![best], from: None, until: None })?;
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
