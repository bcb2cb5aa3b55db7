//! Tests of `tenrel-datafusion`.
