//! `name(parameter TYPE, ...) RETURNS TYPE LANGUAGE tensor AS $$ body $$`, with its clauses in any order.

use tenrel_plan::tensor::TensorType;
use tenrel_plan::{Error, Result};

use super::ast::Name;
use super::cursor::Cursor;
use super::lexer::{Quoted, Token, syntax_error};

pub struct Definition<'a> {
    pub name: Name,
    pub parameters: Vec<(Name, TensorType)>,
    pub returns: TensorType,
    pub body: Quoted<'a>,
}

pub fn definition(statement: &str) -> Result<Definition<'_>> {
    let mut cursor = Cursor::new(statement)?;
    let name = cursor.identifier("the name of the function")?;
    cursor.expect("(")?;
    let (mut parameters, mut closed) = (vec![], cursor.take(")"));
    while !closed {
        parameters.push((cursor.name("the name of a parameter")?, cursor.tensor_type()?));
        closed = cursor.closes(")")?;
    }
    let (mut returns, mut body, mut has_language) = (None, None, false);
    while cursor.peek() != Token::End {
        if returns.is_none() && cursor.take("RETURNS") {
            returns = Some(cursor.tensor_type()?);
        } else if body.is_none() && cursor.take("AS") {
            body = Some(quoted_body(&mut cursor)?);
        } else if !has_language && cursor.take("LANGUAGE") {
            language(&mut cursor)?;
            has_language = true;
        // Every tensor function is both of these.
        } else if !(cursor.take("IMMUTABLE") || cursor.take("STRICT")) {
            return Err(cursor.expected("RETURNS, LANGUAGE or AS, once each"));
        }
    }
    let lacks = |clause: &str| syntax_error(format!("the function needs `{clause}`"), name.span.clone());
    if !has_language {
        return Err(lacks("LANGUAGE tensor"));
    }
    let (returns, body) = (returns.ok_or_else(|| lacks("RETURNS type"))?, body.ok_or_else(|| lacks("AS $$ body $$"))?);
    Ok(Definition { name, parameters, returns, body })
}

fn quoted_body<'a>(cursor: &mut Cursor<'a>) -> Result<Quoted<'a>> {
    match cursor.peek() {
        Token::Quoted(body) if body.quote != "\"" => {
            cursor.advance();
            Ok(body)
        }
        _ => Err(cursor.expected("a body between `$$` and `$$`")),
    }
}

fn language(cursor: &mut Cursor) -> Result<()> {
    let name = match cursor.peek() {
        Token::Word(word) => word.into(),
        Token::Quoted(quoted) => quoted.text(),
        _ => return Err(cursor.expected("`tensor`")),
    };
    let span = cursor.advance();
    if name.eq_ignore_ascii_case("tensor") {
        return Ok(());
    }
    Err(Error::unsupported(format!("the language `{name}` is not supported")).at(span).with_help("use LANGUAGE tensor"))
}
