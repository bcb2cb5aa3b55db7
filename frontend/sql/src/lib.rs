//! Parses and binds SQL, and lowers it to plans.
