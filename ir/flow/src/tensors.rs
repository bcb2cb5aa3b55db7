//! What placing a tensor program needs to know about it.

use tenrel_plan::tensor::accelerator::Call;
use tenrel_plan::tensor::{Graph, Op, can_fail, work};

use crate::{Score, ScoreInput};

/// A program of up to this many operations a row is unrolled into registers.
const UNROLLED_WORK: usize = 96;

impl ScoreInput {
    pub fn is_sequence(&self) -> bool {
        self.list.is_some_and(|list| list.is_sequence)
    }
}

impl Score {
    /// The model, and where it runs if that is not the CPU.
    pub fn title(&self) -> String {
        format!("{}{}", self.model, if self.is_accelerated { " on cuda" } else { "" })
    }

    pub fn call(&self, graph: &Graph) -> Call {
        let inputs = self.inputs.iter().map(|input| (input.number, input.ty.clone(), input.is_sequence())).collect();
        Call { model: self.model.clone(), graph: graph.clone(), inputs, values: self.values() }
    }

    pub fn has_sequences(&self) -> bool {
        self.inputs.iter().any(ScoreInput::is_sequence)
    }

    pub(crate) fn can_fail(&self, graph: &Graph) -> bool {
        self.inputs.iter().any(|input| input.list.is_some())
            || graph.reachable(&self.values()).into_iter().any(|node| can_fail(graph, node))
    }

    pub(crate) fn fits_registers(&self, graph: &Graph) -> bool {
        let values = self.values();
        !self.can_fail(graph)
            && values.iter().all(|&value| graph.ty(value).rank() == 0)
            && work(graph, &values) <= UNROLLED_WORK
            && !graph
                .reachable(&values)
                .into_iter()
                .any(|node| matches!(graph[node], Op::Forest(..) | Op::Gather { .. }))
    }

    /// The elements that a tile holds for each row.
    pub(crate) fn width(&self, graph: &Graph) -> usize {
        let outputs = self.outputs.iter().map(|output| graph.ty(output.0).size());
        self.inputs.iter().map(|input| input.ty.size()).chain(outputs).sum()
    }
}
