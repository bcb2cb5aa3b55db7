//! The middle level of the IR: pipelines over explicit state.
