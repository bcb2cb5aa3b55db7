//! `cosine_similarity(a, b)` of two lists of numbers.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Float64Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float32Type, Float64Type};
use datafusion::common::Result as DfResult;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility};
use tenrel_plan::{Error, ErrorKind, Result};

use crate::errors::{Misuse, raise};
use crate::sql_type;
use crate::types::unwrap_lists;

const NAME: &str = "cosine_similarity";
/// Independent sums, so that they can share vector registers.
const LANES: usize = 8;

#[derive(Debug, PartialEq, Eq, Hash)]
struct CosineSimilarity(Signature);

pub(crate) fn cosine_similarity() -> Arc<ScalarUDF> {
    Arc::new(CosineSimilarity(Signature::any(2, Volatility::Immutable)).into())
}

impl ScalarUDFImpl for CosineSimilarity {
    fn name(&self) -> &str {
        NAME
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, types: &[DataType]) -> DfResult<DataType> {
        let is_vector = |ty: &DataType| match unwrap_lists(ty) {
            (depth, DataType::Null) => depth <= 1,
            (depth, item) => depth == 1 && item.is_numeric(),
        };
        let Some(wrong) = types.iter().find(|ty| !is_vector(ty)) else { return Ok(DataType::Float64) };
        let message = format!("`{NAME}` takes two lists of numbers, not a {}", sql_type(wrong));
        Err(Misuse::raise(NAME, types.len(), Error::invalid(message)))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> DfResult<ColumnarValue> {
        let (a, b) = (Vectors::new(&call.args[0])?, Vectors::new(&call.args[1])?);
        let scores = (0..call.number_rows).map(|row| similarity(&a, &b, row));
        Ok(ColumnarValue::Array(Arc::new(scores.collect::<Result<Float64Array>>().map_err(raise)?)))
    }
}

/// A column of lists, or one list for every row.
struct Vectors {
    /// Floats or doubles.
    items: ArrayRef,
    /// Where each list that is not NULL lies in `items`.
    lists: Vec<Option<Range<usize>>>,
    is_constant: bool,
}

impl Vectors {
    fn new(argument: &ColumnarValue) -> DfResult<Self> {
        let column = argument.to_array(1)?;
        // Only the offsets are copied.
        let column = match column.data_type() {
            DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
                cast(&column, &DataType::LargeList(item.clone()))?
            }
            _ => cast(&column, &DataType::new_large_list(DataType::Float32, true))?,
        };
        let lists = column.as_list::<i64>();
        let start = |row: usize| (lists.value_offsets()[row] - lists.value_offsets()[0]) as usize;
        let items = lists.values().slice(lists.value_offsets()[0] as usize, start(lists.len()));
        Ok(Self {
            items: if *items.data_type() == DataType::Float32 { items } else { cast(&items, &DataType::Float64)? },
            lists: (0..lists.len()).map(|row| lists.is_valid(row).then(|| start(row)..start(row + 1))).collect(),
            is_constant: matches!(argument, ColumnarValue::Scalar(_)),
        })
    }

    fn list(&self, row: usize) -> Option<Range<usize>> {
        self.lists[if self.is_constant { 0 } else { row }].clone()
    }

    /// `None` if an item is NULL.
    fn vector(&self, list: Range<usize>) -> Option<Vector<'_>> {
        if self.items.nulls().is_some_and(|nulls| nulls.slice(list.start, list.len()).null_count() > 0) {
            return None;
        }
        Some(match self.items.as_primitive_opt::<Float32Type>() {
            Some(floats) => Vector::Floats(&floats.values()[list]),
            None => Vector::Doubles(&self.items.as_primitive::<Float64Type>().values()[list]),
        })
    }
}

enum Vector<'a> {
    Floats(&'a [f32]),
    Doubles(&'a [f64]),
}

fn similarity(a: &Vectors, b: &Vectors, row: usize) -> Result<Option<f64>> {
    let (Some(left), Some(right)) = (a.list(row), b.list(row)) else { return Ok(None) };
    if left.len() != right.len() {
        let message =
            format!("{NAME} takes lists of one length, but is given {} and {} items", left.len(), right.len());
        return Err(Error::new(ErrorKind::Data, message));
    }
    Ok(a.vector(left).zip(b.vector(right)).and_then(|pair| match pair {
        (Vector::Floats(a), Vector::Floats(b)) => cosine(a, b),
        (Vector::Doubles(a), Vector::Doubles(b)) => cosine(a, b),
        (Vector::Floats(a), Vector::Doubles(b)) | (Vector::Doubles(b), Vector::Floats(a)) => cosine(a, b),
    }))
}

/// `None` if either vector is zero.
fn cosine<A: Copy + Into<f64>, B: Copy + Into<f64>>(a: &[A], b: &[B]) -> Option<f64> {
    let mut sums = products(a, b);
    // Squares that overflow or vanish need the vectors scaled first.
    if sums[1..].iter().any(|squares| !squares.is_nan() && !(1e-150..1e150).contains(squares)) {
        sums = products(&scaled(a)?, &scaled(b)?);
    }
    let [dot, a_squared, b_squared] = sums;
    Some((dot / (a_squared * b_squared).sqrt()).clamp(-1.0, 1.0))
}

fn scaled<T: Copy + Into<f64>>(vector: &[T]) -> Option<Vec<f64>> {
    let peak = vector.iter().map(|&x| x.into().abs()).max_by(f64::total_cmp).filter(|&peak| peak != 0.0)?;
    Some(vector.iter().map(|&x| x.into() / peak).collect())
}

/// `a · b`, `a · a` and `b · b`
fn products<A: Copy + Into<f64>, B: Copy + Into<f64>>(a: &[A], b: &[B]) -> [f64; 3] {
    let mut sums = [[0.0; LANES]; 3];
    let mut add = |a: &[A], b: &[B]| {
        for (lane, (&x, &y)) in a.iter().zip(b).enumerate() {
            let (x, y): (f64, f64) = (x.into(), y.into());
            sums[0][lane] += x * y;
            sums[1][lane] += x * x;
            sums[2][lane] += y * y;
        }
    };
    let ((a_chunks, a_rest), (b_chunks, b_rest)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());
    a_chunks.iter().zip(b_chunks).for_each(|(a, b)| add(a, b));
    add(a_rest, b_rest);
    sums.map(|lanes| lanes.iter().sum())
}
