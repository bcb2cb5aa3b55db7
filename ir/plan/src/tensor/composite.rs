//! Operations that are built from the primitive ones, for every front end.
