//! Tests of `tenrel-models`.
