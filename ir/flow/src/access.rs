//! Reading and filling the indexes that outlive a run.

use arrow::datatypes::DataType;
use tenrel_plan::*;

use crate::lower::{Demand, Lowering, Pipe};
use crate::schedule::Operation;
use crate::*;

impl Lowering {
    pub fn access(&mut self, input: RelId, mut access: Access, demand: &Demand) -> Result<Pipe> {
        let mut below = Demand::of(demand.columns.iter().copied().chain(self.plan.columns_accessed(&access)));
        access.defines().iter().for_each(|column| _ = below.columns.remove(column));
        let mut pipe = self.produce(input, &below)?;
        let held = match &access {
            Access::Seek { lookup, .. } => self.plan[lookup.index].values.clone(),
            Access::Intersect { branches, .. } => self.plan[branches[0].run.index].values.clone(),
            Access::Check { .. } | Access::Series { .. } => Default::default(),
        };
        for (position, column) in access.defines().into_iter().enumerate() {
            let nullable = held.get(position).is_some_and(|field| field.is_nullable());
            self.facts.define(column, Facts::of_type(&self.plan[column].data_type, nullable));
            pipe.names.insert(column, column);
        }
        access.columns_mut().into_iter().for_each(|column| *column = pipe.names[column]);
        for expr in access.exprs_mut() {
            *expr = self.expr(&mut pipe, *expr)?;
        }
        if let Access::Check { lookup, .. } | Access::Seek { lookup, .. } = &access
            && lookup.prefetches
        {
            self.prefetch(&mut pipe, lookup);
        }
        pipe.operations.push(Operation::Step(Step::Access(access)));
        Ok(pipe)
    }

    /// A key's bucket and then its run are each asked for a whole tile before they are read, so that the waits overlap.
    fn prefetch(&mut self, pipe: &mut Pipe, lookup: &Lookup) {
        let hash = self.new_column("hash", DataType::Int64, |facts| facts);
        let locate = Step::Hash { index: lookup.index, keys: lookup.keys.clone(), hash };
        let Index { values, kind, .. } = &self.plan[lookup.index];
        let has_runs = !values.is_empty() && matches!(kind, IndexKind::Runs | IndexKind::Rounds);
        let check = has_runs.then(|| Step::Access(Access::Check { lookup: lookup.clone(), is_wanted: true }));
        for step in [locate].into_iter().chain(check) {
            pipe.operations.extend([Operation::Step(step), Operation::Exit(Exit::pack(None))]);
        }
    }

    /// Rows are hashed and their places prefetched as they come, and then entered a tile at a time.
    pub fn enter(&mut self, pipe: &mut Pipe, Entry { index, columns }: &Entry) -> Enter {
        let Index { keys, values, .. } = self.plan[*index].clone();
        // The index has one form for each column, whatever is known of it here.
        let copies = columns.iter().zip(keys.iter().chain(&values)).map(|(column, field)| {
            let facts = |facts| Facts { nullable: field.is_nullable(), ..facts };
            let copy = self.new_column(field.name(), field.data_type().clone(), facts);
            let value = self.plan.read(pipe.names[column]);
            self.facts.analyze(&self.plan, value);
            pipe.operations.push(Operation::Step(Step::Compute(copy, value)));
            pipe.names.insert(*column, copy);
            copy
        });
        let (columns, hash): (Vec<_>, _) = (copies.collect(), self.new_column("hash", DataType::Int64, |facts| facts));
        pipe.operations.push(Operation::Step(Step::Hash { index: *index, keys: columns[..keys.len()].to_vec(), hash }));
        Enter { index: *index, hash, columns }
    }
}
