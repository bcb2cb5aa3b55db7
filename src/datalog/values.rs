//! The Rust types that relations hold, and their columns.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Float64Array, Int64Array, StringViewArray};
use arrow::datatypes::{DataType, Float64Type, Int64Type};

use super::Term;
use super::code::Code;

/// `i64`, `f64` or `String`.
pub trait Value: sealed::Value {}

/// `i64` or `f64`.
pub trait Number: Value {}

/// A [`Value`], or a tuple of up to twelve.
pub trait Row: sealed::Row {
    type Last: Value;
}

/// For each value of the row `R`, a variable, a term or a constant of its type.
pub trait Arguments<R>: sealed::Arguments<R> {}

impl<R, A: sealed::Arguments<R>> Arguments<R> for A {}

pub(super) mod sealed {
    use super::{ArrayRef, Code, DataType};

    pub trait Value: Sized + 'static {
        /// In a declaration.
        const NAME: &str;
        const TYPE: DataType;

        fn column(values: impl IntoIterator<Item = Option<Self>>) -> ArrayRef;

        fn at(column: &ArrayRef, row: usize) -> Self;
    }

    pub trait Row: Sized + 'static {
        fn types() -> Vec<(&'static str, DataType)>;

        fn columns(rows: impl IntoIterator<Item = Self>) -> Vec<ArrayRef>;

        fn read(columns: &[ArrayRef], row: usize) -> Self;
    }

    pub trait Arguments<R> {
        fn code(self) -> Code;
    }
}

macro_rules! value {
    ($value:ty, $name:literal, $data_type:ident, $array:ty, |$column:ident| $typed:expr) => {
        impl Value for $value {}

        impl sealed::Value for $value {
            const NAME: &str = $name;
            const TYPE: DataType = DataType::$data_type;

            fn column(values: impl IntoIterator<Item = Option<Self>>) -> ArrayRef {
                Arc::new(values.into_iter().collect::<$array>())
            }

            fn at($column: &ArrayRef, row: usize) -> Self {
                $typed.value(row).to_owned()
            }
        }
    };
}

value!(i64, "number", Int64, Int64Array, |column| column.as_primitive::<Int64Type>());
value!(f64, "float", Float64, Float64Array, |column| column.as_primitive::<Float64Type>());
value!(String, "symbol", Utf8View, StringViewArray, |column| column.as_string_view());

impl Number for i64 {}
impl Number for f64 {}

impl<T: Value> Row for T {
    type Last = T;
}

impl<T: Value> sealed::Row for T {
    fn types() -> Vec<(&'static str, DataType)> {
        vec![(T::NAME, T::TYPE)]
    }

    fn columns(rows: impl IntoIterator<Item = Self>) -> Vec<ArrayRef> {
        vec![T::column(rows.into_iter().map(Some))]
    }

    fn read(columns: &[ArrayRef], row: usize) -> Self {
        T::at(&columns[0], row)
    }
}

impl<T: Value, A: Into<Term<T>>> sealed::Arguments<T> for A {
    fn code(self) -> Code {
        self.into().code
    }
}

/// Each element has a type, the type of its argument and a position. Those in brackets have had their turn as the last.
macro_rules! tuples {
    ([$($done:tt)*]) => {};
    ([$($done:tt)*] $last:ident $argument:ident $at:tt $($rest:tt)*) => {
        tuples!(@one $last: $($done)* $last $argument $at);
        tuples!([$($done)* $last $argument $at] $($rest)*);
    };
    (@one $last:ident: $($value:ident $argument:ident $at:tt)*) => {
        impl<$($value: Value),*> Row for ($($value,)*) {
            type Last = $last;
        }

        impl<$($value: Value),*> sealed::Row for ($($value,)*) {
            fn types() -> Vec<(&'static str, DataType)> {
                vec![$(($value::NAME, $value::TYPE)),*]
            }

            fn columns(rows: impl IntoIterator<Item = Self>) -> Vec<ArrayRef> {
                let mut columns = ($(Vec::<$value>::new(),)*);
                for row in rows {
                    $(columns.$at.push(row.$at);)*
                }
                vec![$($value::column(columns.$at.into_iter().map(Some))),*]
            }

            fn read(columns: &[ArrayRef], row: usize) -> Self {
                ($($value::at(&columns[$at], row),)*)
            }
        }

        impl<$($value: Value, $argument: Into<Term<$value>>),*> sealed::Arguments<($($value,)*)> for ($($argument,)*) {
            fn code(self) -> Code {
                Code::list([$(self.$at.into().code),*])
            }
        }
    };
}

tuples!([T0 A0 0] T1 A1 1 T2 A2 2 T3 A3 3 T4 A4 4 T5 A5 5 T6 A6 6 T7 A7 7 T8 A8 8 T9 A9 9 T10 A10 10 T11 A11 11);
