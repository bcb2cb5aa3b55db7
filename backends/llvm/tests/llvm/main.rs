//! Tests of `tenrel-llvm`.
