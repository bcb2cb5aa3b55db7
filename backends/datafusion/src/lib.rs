//! Runs compiled regions inside DataFusion plans.
