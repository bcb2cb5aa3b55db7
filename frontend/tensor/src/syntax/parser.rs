//! The grammar of expressions, with Python's order of operators but for `&` and `|`, which rank as `and` and `or`.
//!
//! ```text
//! expr    = prefix expr | expr infix expr | expr suffix | literal | name | call | list | if | "(" expr ")"
//! suffix  = "[" index, ... "]" | "." name | "." call | "::" element
//! ```

use std::collections::HashSet;

use tenrel_plan::{Error, ErrorKind, Result};

use super::ast::*;
use super::cursor::{Cursor, element_named};
use super::lexer::{Token, syntax_error};

/// The deepest nesting of brackets, blocks, calls and right-hand operands.
const MAX_DEPTH: usize = 64;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Level {
    Lowest,
    Or,
    And,
    Not,
    Comparison,
    Sum,
    Product,
    Sign,
    Power,
}

const INFIXES: &[(&[&str], Infix, Level)] = &[
    (&["or", "|", "||"], Infix::Or, Level::Or),
    (&["and", "&", "&&"], Infix::And, Level::And),
    (&["=="], Infix::Equal, Level::Comparison),
    (&["!=", "<>"], Infix::NotEqual, Level::Comparison),
    (&["<"], Infix::Less, Level::Comparison),
    (&["<="], Infix::LessOrEqual, Level::Comparison),
    (&[">"], Infix::Greater, Level::Comparison),
    (&[">="], Infix::GreaterOrEqual, Level::Comparison),
    (&["+"], Infix::Add, Level::Sum),
    (&["-"], Infix::Subtract, Level::Sum),
    (&["*"], Infix::Multiply, Level::Product),
    (&["/"], Infix::Divide, Level::Product),
    (&["//"], Infix::FloorDivide, Level::Product),
    (&["%"], Infix::Modulo, Level::Product),
    (&["@"], Infix::MatMul, Level::Product),
    (&["**"], Infix::Power, Level::Power),
];

const PREFIXES: &[(&str, Prefix, Level)] = &[
    ("not", Prefix::Not, Level::Not),
    ("~", Prefix::Not, Level::Sign),
    ("!", Prefix::Not, Level::Sign),
    ("-", Prefix::Minus, Level::Sign),
    ("+", Prefix::Plus, Level::Sign),
];

pub(super) struct Parser<'a> {
    pub cursor: Cursor<'a>,
    depth: usize,
    open_indices: usize,
    pub differentiated: HashSet<String>,
}

impl<'a> Parser<'a> {
    pub fn new(text: &'a str) -> Result<Self> {
        Ok(Self { cursor: Cursor::new(text)?, depth: 0, open_indices: 0, differentiated: HashSet::new() })
    }

    pub fn expr(&mut self) -> Result<Expr> {
        self.operand(Level::Lowest)
    }

    pub fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.depth == MAX_DEPTH {
            let message = format!("the expression passes the limit of {MAX_DEPTH} levels of nesting");
            return Err(Error::new(ErrorKind::Limit, message)
                .at(self.cursor.span())
                .with_help("name its parts with `let`"));
        }
        self.depth += 1;
        parse(self).inspect(|_| self.depth -= 1)
    }

    /// An expression whose operators all bind more tightly than `floor`.
    fn operand(&mut self, floor: Level) -> Result<Expr> {
        self.nested(|parser| parser.chain(floor))
    }

    fn chain(&mut self, floor: Level) -> Result<Expr> {
        let first = self.primary()?;
        if first.is_statement() {
            return Ok(first);
        }
        let (mut steps, mut compared) = (vec![], false);
        while let Some(step) = self.suffix()? {
            steps.push((step, self.cursor.end()));
        }
        while let Some((infix, level)) = self.infix().filter(|&(_, level)| level > floor) {
            let span = self.cursor.advance();
            if level == Level::Comparison && std::mem::replace(&mut compared, true) {
                return Err(syntax_error("comparisons do not chain", span).with_help("join them with `and`"));
            }
            // Only a power groups from the right.
            let right = self.operand(if level == Level::Power { Level::Sign } else { level })?;
            steps.push((Step::Infix(infix, right), self.cursor.end()));
        }
        let span = first.span.start..self.cursor.end();
        Ok(if steps.is_empty() { first } else { Expr { kind: Kind::Chain(Box::new(first), steps), span } })
    }

    fn infix(&self) -> Option<(Infix, Level)> {
        let seen = INFIXES.iter().find(|(spellings, ..)| spellings.iter().any(|text| self.cursor.sees(text)));
        seen.map(|&(_, infix, level)| (infix, level))
    }

    fn primary(&mut self) -> Result<Expr> {
        let start = self.cursor.span().start;
        let kind = if let Some(&(_, prefix, level)) = PREFIXES.iter().find(|(text, ..)| self.cursor.take(text)) {
            prefixed(prefix, self.operand(level)?)
        } else if self.cursor.take("[") {
            Kind::List(self.items("]")?)
        } else if self.cursor.take("(") {
            self.parenthesised()?
        } else if self.cursor.take("if") {
            Kind::If(Box::new(self.conditional()?))
        } else if self.cursor.take("grad") {
            self.grad()?
        } else if let Some(kind) = self.atom() {
            self.cursor.advance();
            kind
        } else {
            let name = self.cursor.name("an expression")?;
            match self.cursor.take("(") {
                true if name.text.eq_ignore_ascii_case("cast") => self.cast()?,
                true => Kind::Call(self.call(name)?),
                false => Kind::Name(name.text),
            }
        };
        Ok(Expr { kind, span: start..self.cursor.end() })
    }

    fn atom(&self) -> Option<Kind> {
        match self.cursor.peek() {
            Token::Number(literal) => Some(Kind::Literal(literal)),
            Token::Quoted(quoted) => Some(Kind::Text(quoted.text())),
            _ if self.cursor.sees("true") => Some(Kind::Literal(Literal::Bool(true))),
            _ if self.cursor.sees("false") => Some(Kind::Literal(Literal::Bool(false))),
            _ if self.cursor.sees("none") => Some(Kind::None),
            _ => None,
        }
    }

    fn parenthesised(&mut self) -> Result<Kind> {
        if self.cursor.take(")") {
            return Ok(Kind::List(vec![]));
        }
        let first = self.expr()?;
        if self.cursor.take(",") {
            return Ok(Kind::List([first].into_iter().chain(self.items(")")?).collect()));
        }
        self.cursor.expect(")")?;
        Ok(first.kind)
    }

    fn items(&mut self, close: &str) -> Result<Vec<Expr>> {
        self.separated(close, Self::expr)
    }

    fn separated<T>(&mut self, close: &str, item: fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let (mut items, mut closed) = (vec![], self.cursor.take(close));
        while !closed {
            items.push(item(self)?);
            closed = self.cursor.closes(close)?;
        }
        Ok(items)
    }

    /// The rest of `cast(x AS FLOAT)`.
    fn cast(&mut self) -> Result<Kind> {
        let value = self.expr()?;
        if !self.cursor.take(",") {
            self.cursor.expect("AS")?;
        }
        let step = Step::Cast(self.cursor.element()?);
        self.cursor.expect(")")?;
        Ok(Kind::Chain(Box::new(value), vec![(step, self.cursor.end())]))
    }

    fn grad(&mut self) -> Result<Kind> {
        self.cursor.expect("(")?;
        let arguments = self.items(")")?;
        if let Some(Expr { kind: Kind::Name(name), .. }) = arguments.get(1) {
            self.differentiated.insert(name.to_lowercase());
        }
        Ok(Kind::Grad(arguments))
    }

    fn call(&mut self, name: Name) -> Result<Call> {
        Ok(Call { name, arguments: self.separated(")", Self::argument)? })
    }

    fn argument(&mut self) -> Result<(Option<Name>, Expr)> {
        let is_named =
            matches!((self.cursor.peek(), self.cursor.peek_second()), (Token::Word(_), Token::Symbol("=" | "=>")));
        let name = is_named.then(|| self.cursor.identifier("a name")).transpose()?;
        if is_named {
            self.cursor.advance();
        }
        Ok((name, self.expr()?))
    }

    fn suffix(&mut self) -> Result<Option<Step>> {
        Ok(Some(if self.cursor.take("[") {
            if self.cursor.sees("]") {
                return Err(self.cursor.expected("an index"));
            }
            self.open_indices += 1;
            let indices = self.separated("]", Self::index)?;
            self.open_indices -= 1;
            Step::Index(indices)
        } else if self.sees_cast() && self.cursor.take("::") {
            Step::Cast(self.cursor.element()?)
        } else if self.cursor.take(".") {
            let name = self.cursor.identifier("a name")?;
            if self.cursor.take("(") { Step::Method(self.call(name)?) } else { Step::Field(name) }
        } else {
            return Ok(None);
        }))
    }

    /// Between the brackets of an index, `::` is a cast only before a type: `x[1::2]` is a slice.
    fn sees_cast(&self) -> bool {
        self.open_indices == 0
            || matches!(self.cursor.peek_second(), Token::Word(word) if element_named(word).is_some())
    }

    fn index(&mut self) -> Result<Index> {
        if self.cursor.take("...") {
            return Ok(Index::Ellipsis);
        }
        let from = self.cursor.span().start;
        let start = self.bound()?;
        let bounds = if self.cursor.take("::") {
            [start, None, self.bound()?]
        } else if self.cursor.take(":") {
            [start, self.bound()?, if self.cursor.take(":") { self.bound()? } else { None }]
        } else {
            return start.map(Index::At).ok_or_else(|| self.cursor.expected("an index"));
        };
        Ok(Index::Slice { bounds: Box::new(bounds), span: from..self.cursor.end() })
    }

    fn bound(&mut self) -> Result<Option<Expr>> {
        let is_absent = matches!(self.cursor.peek(), Token::Symbol(":" | "::" | "," | "]"));
        (!is_absent).then(|| self.expr()).transpose()
    }
}

/// A minus sign is part of the literal after it, so that a list of numbers is a list of literals.
fn prefixed(prefix: Prefix, operand: Expr) -> Kind {
    match (prefix, &operand.kind) {
        (Prefix::Minus, Kind::Literal(Literal::Integer(value))) => Kind::Literal(Literal::Integer(-value)),
        (Prefix::Minus, Kind::Literal(Literal::Float { double, single })) => {
            Kind::Literal(Literal::Float { double: -double, single: -single })
        }
        _ => Kind::Prefix(prefix, Box::new(operand)),
    }
}
