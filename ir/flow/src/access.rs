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
            Access::Enter { index, keys, values } => return self.enter(pipe, *index, keys, values),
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
        pipe.operations.push(Operation::Step(Step::Access(access)));
        Ok(pipe)
    }

    /// Rows are hashed and their places prefetched as they come, and then entered a tile at a time.
    fn enter(&mut self, mut pipe: Pipe, index: IndexId, keys: &[ColumnId], values: &[ColumnId]) -> Result<Pipe> {
        // The tile holds these anyway, so that what follows need not go back to the input for them.
        let [keys, values] = [keys, values].map(|columns| {
            let copy = |column: &ColumnId| {
                let value = self.plan.read(pipe.names[column]);
                let copy = self.compute(&mut pipe, &self.plan[*column].name.clone(), value);
                pipe.names.insert(*column, copy);
                copy
            };
            columns.iter().map(copy).collect::<Vec<_>>()
        });
        let hash = self.new_column("hash", DataType::Int64, |facts| facts);
        let is_new = self.new_column("is_new", DataType::Boolean, |facts| facts);
        pipe.operations.push(Operation::Step(Step::Hash { index, keys: keys.clone(), hash }));
        let enter = Enter { index, hash, keys, values, is_new };
        pipe.operations.push(Operation::Exit(Exit::pack(Some(TileOp::Enter(enter)))));
        self.keep_where(&mut pipe, Expr::Column(is_new))?;
        Ok(pipe)
    }
}
