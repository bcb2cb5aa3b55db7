//! A few values of each type, so that rows often agree, and relations that hold them.

use std::sync::Arc;

use arrow::array::*;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, Schema};
use fastrand::Rng;
use itertools::Itertools;
use tenrel_plan::fixpoint::{Merge, Relation, RelationId};
use tenrel_plan::{Literal, Repr};

use super::Program;

/// Those that every kind of relation can hold.
pub const NUMBERS: [DataType; 6] =
    [DataType::Int32, DataType::UInt32, DataType::Int64, DataType::UInt64, DataType::Float32, DataType::Float64];

pub const OTHER_TYPES: [DataType; 7] = [
    DataType::Boolean,
    DataType::Utf8View,
    DataType::Int8,
    DataType::UInt16,
    DataType::Date32,
    DataType::Decimal128(9, 2),
    DataType::Decimal128(30, 2),
];

pub fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

pub fn one_in(rng: &mut Rng, cases: usize) -> bool {
    rng.usize(..cases) == 0
}

#[derive(Clone, Copy)]
pub struct Domain {
    pub size: usize,
    /// Whether it has the ends of each type, and values that lie far apart.
    pub is_wild: bool,
}

impl Domain {
    pub fn value(self, data_type: &DataType, number: usize) -> Literal {
        let whole = number as i128;
        match (Repr::of(data_type), self.is_wild) {
            (Repr::Bool, _) => Literal::Bool(number % 2 == 1),
            (Repr::String, _) => Literal::String(format!("{}{number}", "a long beginning ".repeat(number % 3)).into()),
            (Repr::Int(range), true) if *data_type != DataType::Date32 => {
                let special = [0, range.max, range.min, range.min.max(-1), 2];
                Literal::Int(special.get(number).copied().unwrap_or(range.max / self.size as i128 * whole))
            }
            (Repr::Int(range), _) => Literal::Int(whole - i128::from(range.min < 0)),
            (_, true) if number < 5 => Literal::float([0.0, f64::NAN, -0.0, f64::NEG_INFINITY, -f64::NAN][number]),
            _ => Literal::float(number as f64 / 2.0 - 1.0),
        }
    }

    pub fn random(self, rng: &mut Rng, data_type: &DataType) -> Literal {
        self.value(data_type, rng.usize(..self.size))
    }
}

fn array<'a>(values: impl Iterator<Item = &'a Literal>, data_type: &DataType) -> ArrayRef {
    macro_rules! all {
        ($array:ty, $pattern:pat => $value:expr) => {
            Arc::new(values.map(|value| if let $pattern = value { Some($value) } else { None }).collect::<$array>())
        };
    }
    let array: ArrayRef = match Repr::of(data_type) {
        Repr::Bool => all!(BooleanArray, Literal::Bool(value) => *value),
        Repr::String => all!(StringViewArray, Literal::String(text) => text),
        Repr::Int(_) if *data_type == DataType::UInt64 => all!(UInt64Array, Literal::Int(value) => *value as u64),
        Repr::Int(_) if matches!(data_type, DataType::Decimal128(..)) => {
            let unscaled: Arc<Decimal128Array> = all!(Decimal128Array, Literal::Int(value) => *value);
            Arc::new(Arc::unwrap_or_clone(unscaled).with_data_type(data_type.clone()))
        }
        Repr::Int(_) => all!(Int64Array, Literal::Int(value) => *value as i64),
        _ => all!(Float64Array, Literal::Float(bits) => f64::from_bits(*bits)),
    };
    cast(&array, data_type).unwrap()
}

impl Program {
    pub fn declare(&mut self, columns: &[(DataType, bool)], merge: Merge) -> RelationId {
        let fields =
            columns.iter().enumerate().map(|(n, (ty, nullable))| Field::new(format!("c{n}"), ty.clone(), *nullable));
        let (name, schema) = (format!("r{}", self.fixpoint.relations.len()), Schema::new(fields.collect_vec()));
        self.fixpoint.relations.push(Relation { name, schema: schema.into(), merge, limit: None, is_result: true })
    }

    pub fn types(&self, relation: RelationId) -> Vec<DataType> {
        self.fixpoint.relations[relation].schema.fields().iter().map(|field| field.data_type().clone()).collect()
    }

    /// In two batches, of which one starts inside its buffers.
    pub fn add_facts(&mut self, relation: RelationId, rows: &[Vec<Literal>]) {
        let types = self.types(relation).into_iter().enumerate();
        let columns = types.map(|(column, ty)| array(rows.iter().map(|row| &row[column]), &ty)).collect();
        let schema = self.fixpoint.relations[relation].schema.clone();
        let options = RecordBatchOptions::new().with_row_count(Some(rows.len()));
        let (batch, split) = (RecordBatch::try_new_with_options(schema, columns, &options).unwrap(), rows.len() / 3);
        self.facts[relation].extend([batch.slice(0, split), batch.slice(split, rows.len() - split)]);
    }
}
