//! Tables as versions of immutable, encoded segments.
