//! What generated code calls, and the memory that it works in.
