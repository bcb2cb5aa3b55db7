//! CSV and JSON files, as people save them, as streams of Arrow batches.
//!
//! A file is read twice. The *survey* cuts its text into chunks of whole records, checks their syntax, and gathers
//! evidence on every value, so that types and row counts are exact before a query is planned. A *scan* then converts
//! the chunks of the columns that it wants, in any order.

mod chunks;
mod compression;
mod csv;
mod encoding;
mod fault;
mod hive;
mod input;
mod json;
mod options;
mod search;
mod stream;
mod survey;
mod table;
mod values;

pub use chunks::Workers;
pub use compression::{Compression, Compressor};
pub use csv::CsvWriter;
pub use fault::file_error;
pub use hive::partition_values;
pub use options::{Options, Setting};
pub use stream::open_text;
pub use table::{Piece, TextTable};
