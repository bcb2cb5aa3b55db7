//! Imports model files as tensor graphs.
