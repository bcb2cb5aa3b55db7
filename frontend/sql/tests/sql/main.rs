//! Tests of `tenrel-sql`.
