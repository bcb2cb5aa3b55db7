//! The grammar of a body and of its statements.
//!
//! ```text
//! program   = { statement } [ "return" ] expr [ ";" ]
//! statement = "let" name [ ":" type ] "=" expr ";" | "param" name ":" type "=" expr ";" | name "=" expr ";"
//!           | "for" name "in" expr block | if
//! if        = "if" expr block [ "else" ( block | if ) ]
//! block     = "{" { statement } [ expr ] "}"
//! ```

use tenrel_plan::Result;

use super::ast::*;
use super::lexer::{Token, syntax_error};
use super::parser::Parser;

pub fn program(text: &str) -> Result<Program> {
    let mut parser = Parser::new(text)?;
    let (statements, result) = parser.statements()?;
    let result = result.map_or_else(|| parser.returned(), Ok)?;
    parser.cursor.take(";");
    if parser.cursor.peek() != Token::End {
        return Err(parser.cursor.expected("an operator or the end of the body"));
    }
    Ok(Program { statements, result, differentiated: parser.differentiated })
}

impl Parser<'_> {
    fn returned(&mut self) -> Result<Expr> {
        self.cursor.take("return");
        self.expr()
    }

    /// Also returns the result, if that starts with `if`: only its blocks tell it from a statement.
    fn statements(&mut self) -> Result<(Vec<Statement>, Option<Expr>)> {
        let mut statements = vec![];
        loop {
            statements.push(if self.cursor.take("let") {
                let name = self.cursor.name("a name")?;
                let ty = self.cursor.take(":").then(|| self.cursor.tensor_type()).transpose()?;
                Statement::Let { name, ty, value: self.assigned()? }
            } else if self.cursor.take("param") {
                let name = self.cursor.name("a name")?;
                self.cursor.expect(":").map_err(|error| error.with_help("write `param w: FLOAT[3, 2] = glorot();`"))?;
                Statement::Param { name, ty: self.cursor.tensor_type()?, start: self.assigned()? }
            } else if self.cursor.take("for") {
                self.for_loop()?
            } else if self.cursor.sees("if") {
                let conditional = self.expr()?;
                if !conditional.is_statement() {
                    return Ok((statements, Some(conditional)));
                }
                self.cursor.take(";");
                Statement::If(conditional)
            } else if matches!((self.cursor.peek(), self.cursor.peek_second()), (Token::Word(_), Token::Symbol("="))) {
                let name = self.cursor.name("a name")?;
                let value = self.assigned().map_err(|error| match self.cursor.peek() {
                    Token::End => error.with_help("compare with `==`, and name a value with `let`"),
                    _ => error,
                });
                Statement::Assign { name, value: value? }
            } else {
                return Ok((statements, None));
            });
        }
    }

    /// `= expr;`. The last `;` of a block may be left out.
    fn assigned(&mut self) -> Result<Expr> {
        self.cursor.expect("=")?;
        let value = self.expr()?;
        if self.cursor.sees("}") { Ok(value) } else { self.cursor.expect(";").map(|()| value) }
    }

    fn for_loop(&mut self) -> Result<Statement> {
        let name = self.cursor.name("a name")?;
        let items = self.cursor.expect("in").and_then(|()| self.expr());
        let items =
            items.and_then(|items| if self.cursor.sees("{") { Ok(items) } else { Err(self.cursor.expected("`{`")) });
        let items = items.map_err(|error| error.with_help("a loop is written `for i in range(10) { ... }`"))?;
        let body = self.nested(Self::block)?;
        if let Some(result) = &body.result {
            let error = syntax_error("a loop has no value", result.span.clone());
            return Err(error.with_help("assign to a name from before the loop, as in `total = total + x;`"));
        }
        self.cursor.take(";");
        Ok(Statement::For { name, items, body })
    }

    fn block(&mut self) -> Result<Block> {
        let start = self.cursor.span().start;
        self.cursor.expect("{")?;
        let (statements, mut result) = self.statements()?;
        if result.is_none() && !self.cursor.sees("}") {
            result = Some(self.expr()?);
        }
        self.cursor.take(";");
        self.cursor.expect("}")?;
        Ok(Block { statements, result, span: start..self.cursor.end() })
    }

    /// What follows `if`.
    pub fn conditional(&mut self) -> Result<Conditional> {
        let condition = self.expr()?;
        if !self.cursor.sees("{") {
            return Err(self.cursor.expected("`{`").with_help("a choice is written `if x > 0 { x } else { 0 }`"));
        }
        let then = self.block()?;
        let otherwise = match self.cursor.take("else") {
            true if self.cursor.sees("if") => self.nested(Self::else_if)?,
            true => self.block()?,
            false if then.result.is_some() => return Err(self.cursor.expected("`else`, since the block has a value")),
            false => Block::default(),
        };
        if then.result.is_some() != otherwise.result.is_some() {
            return Err(syntax_error("either both blocks of an `if` end with a value, or neither", otherwise.span));
        }
        Ok(Conditional { condition, blocks: [then, otherwise] })
    }

    fn else_if(&mut self) -> Result<Block> {
        let start = self.cursor.advance().start;
        let kind = Kind::If(Box::new(self.conditional()?));
        let (inner, span) = (Expr { kind, span: start..self.cursor.end() }, start..self.cursor.end());
        Ok(match inner.is_statement() {
            true => Block { statements: vec![Statement::If(inner)], result: None, span },
            false => Block { statements: vec![], result: Some(inner), span },
        })
    }
}
