//! Rows from several pipelines go on as one: each becomes a leg that ends in a shared tile. Nothing is
//! materialised, and what follows is generated once.

use std::collections::HashMap;

use itertools::Itertools;
use tenrel_plan::{ColumnId, RelId, Result};

use crate::lower::{Demand, Lowering, Pipe};
use crate::*;

impl Lowering {
    pub fn union(&mut self, inputs: &[(RelId, Vec<ColumnId>)], columns: &[ColumnId], demand: &Demand) -> Result<Pipe> {
        let needed = columns.iter().copied().filter(|column| demand.columns.contains(column)).collect_vec();
        let mut pipes = vec![];
        for (input, own) in inputs {
            let own: HashMap<_, _> = columns.iter().copied().zip(own.iter().copied()).collect();
            let sieves = demand.sieves_through(|key| own.get(&key).copied());
            let mut pipe =
                self.produce(*input, &Demand { sieves, ..Demand::of(needed.iter().map(|column| own[column])) })?;
            pipe.names = needed.iter().map(|column| (*column, pipe.names[&own[column]])).collect();
            pipes.push(pipe);
        }
        Ok(self.meet(pipes, &needed))
    }

    /// A column is NULL in the rows of a pipe that has no name for it.
    pub fn meet(&mut self, pipes: Vec<Pipe>, needed: &[ColumnId]) -> Pipe {
        let mut columns = vec![];
        for column in needed {
            let options = pipes.iter().map(|pipe| pipe.names.get(column).map(|&name| self.facts.column(name)));
            columns.push(self.renamed(*column, Facts::of_any(&self.plan[*column].data_type, options)));
        }
        let junction = self.junctions.push(columns.clone());
        let names = needed.iter().copied().zip(columns.iter().copied()).collect();
        let mut joined = Pipe::new(Input::Junction(junction), columns, names);
        for pipe in pipes {
            let columns = needed.iter().map(|column| pipe.names.get(column).copied()).collect();
            joined.feeders.extend(self.legs(pipe, Exit::Meet { junction, columns }));
        }
        joined
    }
}
