//! Tables as versions of immutable, encoded segments.
//!
//! A [`Table`] is a manifest: a list of sealed segments, a short tail of small ones, and one format a column.
//! A change makes a new manifest that shares every segment it did not touch, so old versions stay readable.
//!
//! Generated code is specialised to a column's format, so all segments of a version are read in it. Rows that do
//! not fit the format widen it, and that column alone is encoded again: at once in memory, and on reading if saved.

mod dictionary;
mod disk;
mod format;
mod ipc;
mod keys;
mod real;
mod saved;
mod scan;
mod segment;
mod statistics;
mod table;
mod whole;

pub use disk::{Commit, Folder, Identity, Record, Records, Store};
pub use scan::EncodedScan;
pub use segment::SEGMENT_ROWS;
pub use table::Table;
