//! Tests of `tenrel-loops`.
