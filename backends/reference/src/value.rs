//! The value of a node for a chunk of rows.

use ndarray::{ArrayD, ArrayView, ArrayViewD, CowArray, IxDyn};
use tenrel_plan::tensor::Data;
use tenrel_plan::{Error, Result};

/// The first axis has a position for each row, or a single one if all rows have the same value.
/// Weights are borrowed from the graph.
pub type Tensor<'a, T> = CowArray<'a, T, IxDyn>;

pub enum Value<'a> {
    Bool(Tensor<'a, bool>),
    I64(Tensor<'a, i64>),
    F32(Tensor<'a, f32>),
    F64(Tensor<'a, f64>),
}

/// The Rust type of an element.
pub trait Item: Copy + Default + 'static {
    fn wrap(tensor: Tensor<'_, Self>) -> Value<'_>;

    /// The graph's typing rules say which type an operand has, so a mismatch is a bug.
    fn of<'v, 'a>(value: &'v Value<'a>) -> &'v Tensor<'a, Self>;
}

macro_rules! items {
    ($($variant:ident: $item:ty),*) => {
        $(impl Item for $item {
            fn wrap(tensor: Tensor<'_, Self>) -> Value<'_> {
                Value::$variant(tensor)
            }

            fn of<'v, 'a>(value: &'v Value<'a>) -> &'v Tensor<'a, Self> {
                let Value::$variant(tensor) = value else { unreachable!("an operand of another element type") };
                tensor
            }
        })*

        impl<'a> Value<'a> {
            pub fn owning(data: Data, rows: usize, shape: &[usize]) -> Result<Self> {
                let shape = with_rows(rows, shape);
                match data {
                    $(Data::$variant(items) => ArrayD::from_shape_vec(shape, items).map(Self::from),)*
                }
                .map_err(Error::internal)
            }

            pub fn borrowing(data: &'a Data, shape: &[usize]) -> Result<Self> {
                let shape = with_rows(1, shape);
                match data {
                    $(Data::$variant(items) => ArrayView::from_shape(shape, items).map(|v| Self::$variant(v.into())),)*
                }
                .map_err(Error::internal)
            }

            pub fn rows(&self) -> usize {
                match self {
                    $(Self::$variant(tensor) => tensor.shape()[0],)*
                }
            }

            pub fn to_data(&self, rows: usize) -> Data {
                match self {
                    $(Self::$variant(tensor) => Data::$variant(for_rows(tensor, rows).iter().copied().collect()),)*
                }
            }
        }
    };
}

items!(Bool: bool, I64: i64, F32: f32, F64: f64);

impl<T: Item> From<ArrayD<T>> for Value<'_> {
    fn from(array: ArrayD<T>) -> Self {
        T::wrap(array.into())
    }
}

pub fn with_rows(rows: usize, shape: &[usize]) -> Vec<usize> {
    [&[rows], shape].concat()
}

/// A view with a position for each of `rows` rows, which copies nothing.
pub fn for_rows<'v, T>(tensor: &'v Tensor<'_, T>, rows: usize) -> ArrayViewD<'v, T> {
    tensor.broadcast(with_rows(rows, &tensor.shape()[1..])).expect("a tensor has one row or all of them")
}
