//! Steps of training, one operation at a time and on one thread.

use std::collections::HashMap;
use std::sync::Arc;

use tenrel_plan::tensor::{Data, Graph, Op, RATES, Runner, Step, Stepper, TensorId};
use tenrel_plan::{Control, Error, Result};

use crate::operations;
use crate::value::Value;

/// Runs steps for the statement that has this control.
pub struct ReferenceRunner(pub Arc<Control>);

impl Runner for ReferenceRunner {
    fn prepare(&self, step: Arc<Step>) -> Result<Box<dyn Stepper>> {
        let zeros = Data::from_f64(step.element, std::iter::repeat_n(0.0, step.weight_count()));
        let state = vec![zeros; step.update.as_ref().map_or(1, |update| update.state.len())];
        Ok(Box::new(Plain { step, control: self.0.clone(), state }))
    }
}

struct Plain {
    step: Arc<Step>,
    control: Arc<Control>,
    /// The weights come first.
    state: Vec<Data>,
}

/// The elements of `roots` for so many `rows`. An input has a tensor for each of them, or one for all.
fn evaluate(graph: &Graph, roots: &[TensorId], inputs: &[Data], rows: usize) -> Result<Vec<Data>> {
    let (nodes, mut values) = (graph.reachable(roots), HashMap::new());
    let uses = nodes.iter().flat_map(|&node| graph[node].operands().into_iter().map(move |operand| (operand, node)));
    let last_use: HashMap<_, _> = uses.collect();
    for node in nodes {
        let value = match graph[node] {
            Op::Input(number) => {
                Value::owning(inputs[number].clone(), inputs[number].size() / graph.ty(node).size(), graph.shape(node))?
            }
            _ => operations::apply(graph, node, &values)?,
        };
        values.insert(node, value);
        for spent in graph[node].operands().iter().filter(|used| last_use[used] == node && !roots.contains(used)) {
            values.remove(spent);
        }
    }
    Ok(roots.iter().map(|root| values[root].to_data(rows)).collect())
}

impl Plain {
    fn inputs(&self, examples: &[&[u8]], share: f64) -> Vec<Data> {
        let (step, mut inputs, mut start) = (&self.step, vec![], 0);
        for field in &step.fields {
            let filled = examples.iter().cycle().take(step.rows);
            let bytes: Vec<_> = filled.flat_map(|example| &example[start..start + field.bytes()]).copied().collect();
            inputs.push(Data::from_bytes(field.element, &bytes));
            start += field.bytes();
        }
        let shares = (0..step.rows).map(|row| if row < examples.len() { share } else { 0.0 });
        inputs.push(Data::from_f64(step.element, shares));
        let mut start = 0;
        for &size in &step.weights {
            inputs.push(self.state[0].take(start..start + size));
            start += size;
        }
        inputs
    }

    fn sums(&self, examples: &[&[u8]], share: f64) -> Result<Vec<f64>> {
        let mut totals = vec![0.0; self.step.sum_count()];
        for examples in examples.chunks(self.step.rows) {
            self.control.check()?;
            let sums = evaluate(&self.step.graph, &self.step.sums, &self.inputs(examples, share), 1)?;
            totals.iter_mut().zip(sums.iter().flat_map(Data::numbers)).for_each(|(total, sum)| *total += sum);
        }
        Ok(totals)
    }
}

impl Stepper for Plain {
    fn weights(&self) -> Result<Data> {
        Ok(self.state[0].clone())
    }

    fn set_weights(&mut self, weights: &Data) -> Result<()> {
        self.state[0] = weights.clone();
        Ok(())
    }

    fn sum(&mut self, examples: &[&[u8]]) -> Result<Vec<f64>> {
        self.sums(examples, 1.0)
    }

    fn descend(&mut self, examples: &[&[u8]], batch: usize, rates: &[[f64; RATES]]) -> Result<Vec<f64>> {
        let (step, mut losses) = (self.step.clone(), vec![]);
        let update = step.update.as_ref().ok_or_else(|| Error::internal("the step has no update"))?;
        for (examples, rates) in examples.chunks(batch).zip(rates) {
            let mut gradient = self.sums(examples, 1.0 / examples.len() as f64)?;
            losses.extend(gradient.pop());
            // Each element of the weights is a row of the update.
            let given = rates.iter().map(|&rate| vec![rate]).chain([gradient]);
            let inputs = given.map(|numbers| Data::from_f64(step.element, numbers)).chain(self.state.iter().cloned());
            self.state = evaluate(&update.graph, &update.state, &inputs.collect::<Vec<_>>(), step.weight_count())?;
        }
        Ok(losses)
    }
}
