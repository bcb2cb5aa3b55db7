//! From text to a tree.

pub mod ast;
mod condition;
mod cursor;
mod items;
mod lexer;
mod macros;
mod preprocess;
mod rules;
mod terms;

use tenrel_plan::Result;

use crate::{Options, Sources};

pub fn parse(sources: &mut Sources, options: &Options) -> Result<Vec<ast::Item>> {
    let tokens = preprocess::preprocess(sources, options)?;
    cursor::Parser::new(sources, &tokens).program()
}
