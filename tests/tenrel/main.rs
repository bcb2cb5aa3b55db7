//! Tests of the library and the shell.

mod api;
mod arithmetic;
mod docs;
mod errors;
mod files;
mod files_formats;
mod joins;
mod memory;
mod properties;
mod queries;
mod scoring;
mod shell;
mod subqueries;
mod support;
mod tables;
