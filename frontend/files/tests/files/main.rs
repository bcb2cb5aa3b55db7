//! Tests of the readers and the writer of text files.

mod bytes;
mod csv;
mod json;
mod properties;
mod several;
mod support;
mod values;
