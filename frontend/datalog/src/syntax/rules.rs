//! Facts, rules and their bodies.

use tenrel_plan::{Comparison, Result};

use super::ast::*;
use super::cursor::Parser;
use super::lexer::Class;
use super::terms::{infix, is_reserved};

fn comparison(sign: &str) -> Option<Comparison> {
    Some(match sign {
        "=" => Comparison::Equal,
        "!=" => Comparison::NotEqual,
        "<" => Comparison::Less,
        "<=" => Comparison::LessOrEqual,
        ">" => Comparison::Greater,
        ">=" => Comparison::GreaterOrEqual,
        _ => return None,
    })
}

impl Parser<'_> {
    pub fn rule(&mut self) -> Result<Rule> {
        let start = self.peek().span;
        let heads = self.separated(",", Self::atom)?;
        let dominant = if heads.len() == 1 && self.eat("<=") { Some(self.atom()?) } else { None };
        let may_be_fact = heads.len() == 1 && dominant.is_none();
        let (body, continuations) = match self.eat(":-") {
            true => (self.disjunction()?, "`,`, `;` or `.`"),
            false if may_be_fact => (Literal::All(vec![]), "`:-` or `.`"),
            false => return Err(self.missing("`:-`")),
        };
        if !self.eat(".") {
            return Err(self.missing(continuations));
        }
        let span = self.since(start);
        if self.eat(".plan") {
            self.separated(",", Self::order)?;
        }
        Ok(Rule { heads, dominant, body, span })
    }

    /// One version of a `.plan`, which is only a hint.
    fn order(&mut self) -> Result<()> {
        let number = |parser: &mut Self| match parser.peek().class {
            Class::Number => Ok(parser.advance()),
            _ => Err(parser.expected("a number")),
        };
        number(self)?;
        self.expect(":")?;
        self.enclosed(["(", ")"], number).map(drop)
    }

    pub fn atom(&mut self) -> Result<Atom> {
        self.annotations()?;
        let relation = self.qualified("the name of a relation")?;
        let arguments = self.arguments()?;
        Ok(Atom { span: self.since(relation.span), relation, arguments })
    }

    pub fn disjunction(&mut self) -> Result<Literal> {
        let conjunction = |parser: &mut Self| parser.separated(",", |parser| parser.nested(Self::literal));
        Ok(Literal::Any(self.separated(";", |parser| conjunction(parser).map(Literal::All))?))
    }

    fn literal(&mut self) -> Result<Literal> {
        self.annotations()?;
        let continues_term = |text| comparison(text).is_some() || infix(text).is_some();
        let simple = match self.text() {
            "!" => {
                self.advance();
                return Ok(Literal::Not(Box::new(self.nested(Self::literal)?)));
            }
            "(" if !continues_term(self.text_ahead(self.bracket(0).0 + 1)) => {
                self.advance();
                let inner = self.disjunction()?;
                return if self.eat(")") { Ok(inner) } else { Err(self.missing("`,`, `;` or `)`")) };
            }
            truth @ ("true" | "false") => Simple::Truth(truth == "true", self.advance()),
            name @ ("match" | "contains") => {
                let span = self.advance();
                let wrong = |_| span.invalid(format!("`{name}` takes 2 arguments"));
                let [pattern, text] = self.arguments()?.try_into().map_err(wrong)?;
                if name == "match" { Simple::Match(pattern, text) } else { Simple::Contains(pattern, text) }
            }
            name if self.peek().class == Class::Word && !is_reserved(name) && self.starts_atom() => {
                Simple::Atom(self.atom()?)
            }
            _ if self.peek().class == Class::Directive || matches!(self.text(), "" | "." | "," | ";" | ")" | "}") => {
                return Err(self.missing("an atom or a constraint"));
            }
            _ => {
                let left = self.term()?;
                let comparison = comparison(self.text()).ok_or_else(|| self.missing("a comparison"))?;
                self.advance();
                Simple::Compare(comparison, left, self.term()?)
            }
        };
        Ok(Literal::Simple(simple))
    }

    fn starts_atom(&self) -> bool {
        let mut at = 1;
        while self.text_ahead(at) == "." && self.ahead(at + 1).class == Class::Word {
            at += 2;
        }
        self.text_ahead(at) == "("
    }
}
