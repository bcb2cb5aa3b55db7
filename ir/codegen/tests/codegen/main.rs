//! Tests of `tenrel-codegen`.
