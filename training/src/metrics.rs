//! How well a model predicts the labels of some rows. The definitions are scikit-learn's.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanArray, Float64Array, RecordBatch};
use arrow::buffer::NullBuffer;
use arrow::compute::filter;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use itertools::Itertools;
use tenrel_plan::tensor::{Element, Function, TensorType, read_lists};
use tenrel_plan::{Batches, Error, Result, sql_type};

use crate::examples::{Sort, Spread, each_key, numbers_of};
use crate::networks::{ClassType, Classes};

/// Keeps the loss of a confident mistake finite.
const LEAST_PROBABILITY: f64 = 1e-15;

#[derive(Clone, Debug)]
pub(crate) enum Judged {
    Numbers,
    Classes(Classes),
    Distances,
}

#[derive(Clone, Debug)]
pub struct Metrics {
    /// It takes what the model does, and its one output is what is judged.
    pub scorer: Arc<Function>,
    pub label: Option<String>,
    judged: Judged,
}

/// The rows in which no column is NULL.
fn complete(batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
    let nulls = batch
        .columns()
        .iter()
        .fold(None, |all, column| NullBuffer::union(all.as_ref(), column.logical_nulls().as_ref()));
    let Some(nulls) = nulls else { return Ok(batch.columns().to_vec()) };
    let keep = BooleanArray::new(nulls.into_inner(), None);
    Ok(batch.columns().iter().map(|column| filter(column, &keep)).try_collect()?)
}

/// The share of pairs of a positive and a negative row in which the positive scores higher, where a tie is half.
fn area_under_curve(mut scores: Vec<(f64, bool)>) -> Option<f64> {
    scores.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let (mut wins, mut positives, mut negatives) = (0.0, 0.0, 0.0);
    for ties in scores.chunk_by(|a, b| a.0 == b.0) {
        let positive = ties.iter().filter(|(_, is_positive)| *is_positive).count() as f64;
        let negative = ties.len() as f64 - positive;
        wins += positive * (negatives + negative / 2.0);
        (positives, negatives) = (positives + positive, negatives + negative);
    }
    (positives * negatives > 0.0).then(|| wins / (positives * negatives))
}

fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (count, sum) = values.fold((0.0, 0.0), |(count, sum), value| (count + 1.0, sum + value));
    (count > 0.0).then(|| sum / count)
}

impl Metrics {
    pub(crate) fn new(scorer: Function, label: Option<String>, judged: Judged) -> Self {
        Self { scorer: Arc::new(scorer), label, judged }
    }

    pub fn schema(&self) -> SchemaRef {
        let names: &[&str] = match self.judged {
            Judged::Numbers => &["rmse", "mae", "r2"],
            Judged::Classes(_) => &["accuracy", "log_loss", "auc"],
            Judged::Distances => &["mean_squared_distance"],
        };
        Arc::new(Schema::new(names.iter().map(|&name| Field::new(name, DataType::Float64, true)).collect_vec()))
    }

    /// One row, from rows of the scorer's output and the label. A metric that they leave undefined is NULL.
    pub fn compute(&self, rows: Batches) -> Result<Vec<ArrayRef>> {
        let rows = rows.map(|batch| complete(&batch?));
        let metrics = match &self.judged {
            Judged::Numbers => self.of_numbers(rows)?,
            Judged::Classes(classes) => self.of_classes(rows, classes)?,
            Judged::Distances => {
                let distances =
                    rows.map(|columns| numbers_of(&columns?[0]).map(|numbers| numbers.to_vec())).flatten_ok();
                vec![distances.process_results(|distances| mean(distances))?]
            }
        };
        Ok(metrics.into_iter().map(|metric| Arc::new(Float64Array::from(vec![metric])) as ArrayRef).collect())
    }

    fn ty(&self) -> TensorType {
        TensorType::new(Element::F64, self.scorer.graph.shape(self.scorer.values()[0]))
    }

    /// Row after row, with NaN for NULL.
    fn numbers(&self, column: &ArrayRef) -> Result<Vec<f64>> {
        match Sort::of(column.data_type()) {
            Some(Sort::List(_)) => Ok(read_lists(column, &self.ty(), true, "evaluate")?.data.numbers().collect()),
            Some(Sort::Number | Sort::Boolean) if self.ty().size() == 1 => Ok(numbers_of(column)?.to_vec()),
            _ => Err(self.wrong_label(column)),
        }
    }

    fn wrong_label(&self, column: &ArrayRef) -> Error {
        let (label, ty) = (self.label.as_deref().unwrap_or_default(), sql_type(column.data_type()));
        Error::invalid(format!(
            "the label `{label}` is a {ty}, unlike the one that `{}` was trained on",
            self.scorer.name
        ))
    }

    fn of_numbers(&self, rows: impl Iterator<Item = Result<Vec<ArrayRef>>>) -> Result<Vec<Option<f64>>> {
        // For each output: the count, the squared errors, the absolute errors, and the spread of the labels.
        let mut totals = vec![(0.0, 0.0, 0.0, Spread::default()); self.ty().size()];
        for columns in rows {
            let (columns, width) = (columns?, totals.len());
            let (predictions, labels) = (self.numbers(&columns[0])?, self.numbers(&columns[1])?);
            for (output, (count, squared, absolute, spread)) in totals.iter_mut().enumerate() {
                let pairs =
                    predictions.iter().zip(&labels).skip(output).step_by(width).filter(|(_, label)| !label.is_nan());
                spread.merge(Spread::of(&pairs.clone().map(|(_, &label)| label).collect_vec()));
                for error in pairs.map(|(prediction, label)| prediction - label) {
                    (*count, *squared, *absolute) = (*count + 1.0, *squared + error * error, *absolute + error.abs());
                }
            }
        }
        let known = || totals.iter().filter(|total| total.0 > 0.0);
        let r2 = mean(known().filter(|total| total.3.squares() > 0.0).map(|total| 1.0 - total.1 / total.3.squares()));
        Ok(vec![
            mean(known().map(|total| total.1 / total.0)).map(f64::sqrt),
            mean(known().map(|total| total.2 / total.0)),
            r2,
        ])
    }

    /// A label that is none of the classes is a mistake of the model's. With over two classes, the AUC is the mean of
    /// each against the rest.
    fn of_classes(
        &self,
        rows: impl Iterator<Item = Result<Vec<ArrayRef>>>,
        classes: &Classes,
    ) -> Result<Vec<Option<f64>>> {
        let codes: HashMap<_, _> = classes.keys.iter().map(|key| &key[..]).zip(0usize..).collect();
        let (count, mut probabilities, mut labels) = (classes.keys.len(), vec![], vec![]);
        for columns in rows {
            let columns = columns?;
            let sort = Sort::of(columns[1].data_type()).filter(|sort| !matches!(sort, Sort::List(_)));
            if !columns[1].is_empty() && sort.is_none_or(|sort| (sort == Sort::Text) != (classes.ty == ClassType::Text))
            {
                return Err(self.wrong_label(&columns[1]));
            }
            let numbers = self.numbers(&columns[0])?;
            let mut rows = numbers.chunks(count);
            each_key(self.label.as_deref().unwrap_or_default(), &columns[1], |key| {
                if let Some((row, key)) = rows.next().zip(key) {
                    probabilities.extend(row);
                    labels.push(codes.get(key).copied());
                }
                Ok(())
            })?;
        }
        let rows = || probabilities.chunks(count).zip(&labels);
        let best = |row: &[f64]| (0..count).rev().max_by(|&a, &b| row[a].total_cmp(&row[b]));
        let accuracy = mean(rows().map(|(row, &label)| f64::from(best(row) == label)));
        let log_loss =
            mean(rows().map(|(row, label)| -label.map_or(0.0, |label| row[label]).max(LEAST_PROBABILITY).ln()));
        let against_rest =
            |class: usize| area_under_curve(rows().map(|(row, &label)| (row[class], label == Some(class))).collect());
        Ok(vec![accuracy, log_loss, mean((usize::from(count == 2)..count).filter_map(against_rest))])
    }
}
