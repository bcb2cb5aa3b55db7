//! Tests of `tenrel-reference`.
