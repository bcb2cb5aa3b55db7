//! A query compiler for tables and machine learning together.
