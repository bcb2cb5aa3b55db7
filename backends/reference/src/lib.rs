//! The plain evaluator of tensor graphs, and the oracle of generated code.
