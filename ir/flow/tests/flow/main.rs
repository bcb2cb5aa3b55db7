//! Tests of `tenrel-flow`.
