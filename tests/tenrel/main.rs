//! Tests of the library and the shell.

mod docs;
mod shell;
mod arithmetic;
mod support;
mod api;
mod errors;
mod files;
mod files_formats;
mod joins;
mod memory;
mod queries;
mod subqueries;
mod scoring;
mod tables;
mod properties;
