//! Tests of `tenrel-tensor`.
