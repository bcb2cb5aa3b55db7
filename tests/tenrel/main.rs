//! Tests of the library and the shell.

mod docs;
mod shell;
mod arithmetic;
mod support;
