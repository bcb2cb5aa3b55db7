//! The bottom level of the IR: typed SSA with vectors and structured loops.
