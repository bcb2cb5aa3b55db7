//! Compiles loops to native code and runs it on morsels.
