//! Tests of `tenrel-plan`.
