//! From text to a syntax tree.

pub mod ast;
mod cursor;
mod lexer;
mod parser;
mod signature;

pub use parser::program;
pub use signature::{Definition, definition};
