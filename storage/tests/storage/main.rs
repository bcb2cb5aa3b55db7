//! Tests of `tenrel-storage`.
