//! Tests of `tenrel-storage`.

mod encodings;
mod properties;
mod reading;
mod statistics;
