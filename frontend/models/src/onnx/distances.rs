//! The one `Scan` that is supported: from each row, the distance to each of some points, as nearest neighbours need it.
//!
//! The loop has the batch as its state and goes through the points. For one row, the points can take the place of
//! the batch, so the body is imported once, on all of them.

use tenrel_plan::Error;

use super::batch::mixes_rows;
use super::node::Outputs;
use super::value::{Tensor, Value};
use super::{Importer, operators, proto};

const STEPS: &[&str] = &["Abs", "Identity", "Pow", "ReduceSum", "ReduceSumSquare", "Sub"];

/// The body of `node`, if it is such a loop.
pub fn body(node: &proto::Node) -> Option<&proto::Graph> {
    let body = node.attributes.iter().find(|attribute| attribute.name == "body")?.graph.as_deref()?;
    let is_plain = node.attributes.iter().all(|a| a.name == "body" || a.name == "num_scan_inputs" && a.integer == 1);
    let fits = [node.inputs.len(), body.inputs.len(), body.outputs.len()] == [2; 3]
        && body.nodes.iter().all(|step| STEPS.contains(&step.operator.as_str()));
    (node.operator == "Scan" && operators::is_standard(&node.domain) && is_plain && fits).then_some(body)
}

impl<'a> Importer<'a> {
    pub(super) fn distances(&mut self, body: &'a proto::Graph, inputs: &[Option<Value>]) -> Outputs {
        let other_loop = || Error::unsupported("a loop is supported only if it measures distances to stored points");
        let ([Some(rows), Some(points)], None) = (inputs, self.items) else { return Err(other_loop()) };
        let (x, points) = (rows.to_tensor(&mut self.graph)?, points.to_tensor(&mut self.graph)?);
        let (&[1, _], &[count, width]) = (self.graph.shape(x.id), self.graph.shape(points.id)) else {
            return Err(other_loop());
        };
        if x.batch == Some(1) || points.batch.is_some() {
            return Err(mixes_rows());
        }
        let repeated = self.graph.broadcast(x.id, &[count, width])?;
        for (input, id) in body.inputs.iter().zip([repeated, points.id]) {
            self.values.insert(&input.name, Some(Value::Tensor(Tensor { id, batch: Some(0) })));
        }
        // Another loop may have had weights of the same names.
        for tensor in &body.initializers {
            self.values.remove(tensor.name.as_str());
        }
        match self.run(body)?[..] {
            [Value::Tensor(state), Value::Tensor(Tensor { id, batch: Some(0) })]
                if state.id == repeated && self.graph.shape(id) == [count] =>
            {
                let distances = Tensor { id: self.graph.unsqueeze(id, 1)?, batch: x.batch.map(|_| 1) };
                Ok(vec![rows.clone(), Value::Tensor(distances)])
            }
            _ => Err(other_loop()),
        }
    }
}
