//! Lowers flow pipelines to loops.
