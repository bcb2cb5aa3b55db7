//! Tests of `tenrel-kernels`.
