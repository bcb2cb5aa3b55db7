//! From text to a syntax tree.

pub mod ast;
mod cursor;
mod lexer;
mod parser;
mod signature;
mod statements;

pub use signature::{Definition, definition};
pub use statements::program;
