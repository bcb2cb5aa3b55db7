//! Finishing a function that a front end has built.

use crate::Result;
use crate::tensor::{Function, Graph};

impl Function {
    /// Drops the operations and weights that no output needs.
    pub fn compacted(mut self) -> Result<Self> {
        let mut graph = Graph::default();
        let input = |graph: &mut Graph, number: usize| self.parameters[number].input(graph, number);
        let values = graph.import(&self.graph, &self.values(), input)?;
        self.outputs.iter_mut().zip(values).for_each(|(output, value)| output.value = value);
        Ok(Self { graph, ..self })
    }
}
