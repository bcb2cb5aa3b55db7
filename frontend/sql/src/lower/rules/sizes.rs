//! Whether joining a cycle two inputs at a time would make far more rows than go in or come out.

use std::collections::{BTreeSet, HashMap};

use arrow::array::{ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use itertools::Itertools;
use tenrel_plan::{ColumnId, Estimator, Plan, Rel};

/// Indexing a row for a multi-way join costs about as much as this many rows between two binary joins.
const COST_OF_AN_INPUT_ROW: f64 = 8.0;
/// And keeping a row of its result, this many.
const COST_OF_A_RESULT_ROW: f64 = 4.0;
/// Fewer equal pairs in two samples may be chance.
const TELLING_PAIRS: usize = 16;

struct Key {
    input: usize,
    distinct: f64,
    sample: Option<ArrayRef>,
}

#[derive(Default)]
pub(super) struct Sizes {
    /// The rows and the classes of each input.
    inputs: Vec<(f64, BTreeSet<usize>)>,
    classes: HashMap<usize, Vec<Key>>,
}

impl Sizes {
    /// The first columns of the result of `plan` are keys of these classes.
    pub(super) fn add_input(&mut self, mut plan: Plan, classes: &[usize]) -> Option<()> {
        let (root, columns) = plan.result().ok()?;
        let (columns, mut estimator) = (columns.to_vec(), Estimator::default());
        let rows = estimator.rows(&plan, root);
        for (&class, column) in classes.iter().zip(columns) {
            let value = plan.read(column);
            // A column of which nothing is known is taken to be unique.
            let distinct = estimator.distinct(&plan, value).unwrap_or(rows);
            let key = Key { input: self.inputs.len(), distinct, sample: sample_of(&plan, column) };
            self.classes.entry(class).or_default().push(key);
        }
        self.inputs.push((rows, classes.iter().copied().collect()));
        Some(())
    }

    /// The most rows between two joins of the best binary plan, if a multi-way join does better.
    pub(super) fn avoidable_rows(&self, cyclic: &BTreeSet<usize>) -> Option<f64> {
        let plans: Vec<_> = (0..self.inputs.len()).map(|first| self.greedy_plan(first)).collect::<Option<_>>()?;
        let (peak, result) = plans.into_iter().min_by(|a, b| a.0.total_cmp(&b.0))?;
        let peak = peak * cyclic.iter().map(|&class| self.skew(class, cyclic)).reduce(f64::min)?;
        let inputs: f64 = self.inputs.iter().map(|input| input.0).sum();
        (peak > inputs * COST_OF_AN_INPUT_ROW + result * COST_OF_A_RESULT_ROW).then_some(peak)
    }

    fn domain(&self, class: usize) -> f64 {
        self.classes[&class].iter().map(|key| key.distinct).fold(1.0, f64::max)
    }

    /// The most rows before the last join, and those after it. `None` if it takes a cross product.
    fn greedy_plan(&self, first: usize) -> Option<(f64, f64)> {
        let mut waiting = self.inputs.iter().collect_vec();
        let ((mut rows, mut joined), mut peak) = (waiting.swap_remove(first).clone(), 0f64);
        while !waiting.is_empty() {
            let linked = waiting.iter().enumerate().filter(|(_, input)| !input.1.is_disjoint(&joined));
            let growths = linked.map(|(position, (rows, classes))| {
                (position, classes.intersection(&joined).fold(*rows, |rows, &class| rows / self.domain(class)))
            });
            let (next, growth) = growths.min_by(|a, b| a.1.total_cmp(&b.1))?;
            joined.extend(&waiting.swap_remove(next).1);
            (peak, rows) = (peak.max(rows), rows * growth);
        }
        Some((peak, rows))
    }

    /// How many times more pairs of rows on a cycle agree in a class than if its values were equally frequent.
    fn skew(&self, class: usize, cyclic: &BTreeSet<usize>) -> f64 {
        let keys = self.classes[&class].iter().filter(|key| self.inputs[key.input].1.intersection(cyclic).count() > 1);
        let shares = keys.tuple_windows().map(|(a, b)| agreeing_share(a, b).unwrap_or(0.0));
        (shares.fold(1.0, f64::min) * self.domain(class)).max(1.0)
    }
}

fn sample_of(plan: &Plan, column: ColumnId) -> Option<ArrayRef> {
    plan.operators().ok()?.into_iter().find_map(|rel| match &plan[rel] {
        Rel::Scan { source, columns } => {
            plan[*source].sample.as_ref()?.columns().get(columns.iter().position(|&own| own == column)?).cloned()
        }
        Rel::Map { columns, .. } => sample_of(plan, plan.plain_column(columns.iter().find(|own| own.0 == column)?.1)?),
        _ => None,
    })
}

/// Rows at one position are not paired, since both samples may be of one table.
fn agreeing_share(a: &Key, b: &Key) -> Option<f64> {
    let [a, b] = [a, b].map(|key| cast(key.sample.as_ref()?, &DataType::Utf8View).ok());
    let (a, b) = (a?, b?);
    let (a, b) = (a.as_string_view(), b.as_string_view());
    let counts = a.iter().flatten().counts();
    let pairs: usize = b.iter().flatten().filter_map(|value| counts.get(value)).sum();
    let pairs = pairs - a.iter().zip(b).filter(|(a, b)| a.is_some() && a == b).count();
    (pairs >= TELLING_PAIRS).then(|| pairs as f64 / (a.iter().len() * b.iter().len()) as f64)
}
