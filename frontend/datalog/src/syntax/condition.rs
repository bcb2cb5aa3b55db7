//! The condition of an `#if`: integer arithmetic as in C, where an unknown name is 0.

use tenrel_plan::Result;

use super::cursor::Parser;
use super::lexer::{self, Class, Token};
use super::macros::Macros;
use super::preprocess::macro_name;
use crate::Sources;
use crate::source::Span;

/// Loosest first.
const LEVELS: [&[&str]; 10] = [
    &["||"],
    &["&&"],
    &["|"],
    &["^"],
    &["&"],
    &["==", "!="],
    &["<", "<=", ">", ">="],
    &["<<", ">>"],
    &["+", "-"],
    &["*", "/", "%"],
];

pub fn holds(sources: &mut Sources, macros: &mut Macros, mut line: &[Token], span: Span) -> Result<bool> {
    let mut decided = vec![];
    while let [first, rest @ ..] = line {
        line = rest;
        if sources.text(first.spelling) != "defined" {
            decided.push(*first);
            continue;
        }
        let opens = usize::from(rest.first().is_some_and(|open| sources.text(open.spelling) == "("));
        let answer = if macros.is_defined(macro_name(sources, &rest[opens..], span)?) { "1" } else { "0" };
        decided.push(Token { class: Class::Number, spelling: sources.append(answer)?, ..*first });
        line = rest.get(1 + 2 * opens..).ok_or_else(|| span.syntax("expected `)` after the name"))?;
    }
    let mut tokens = vec![];
    macros.expand(sources, &decided, &mut tokens)?;
    tokens.push(Token::new(Class::End, Span { start: span.end, end: span.end }));
    let mut parser = Parser::new(sources, &tokens);
    let value = parser.choice()?;
    if parser.peek().class != Class::End {
        return Err(parser.expected("an operator"));
    }
    Ok(value.ok_or_else(|| span.invalid("this condition divides by zero"))? != 0)
}

/// A value is `None` after a division by zero, which is no error in a branch that is not taken.
impl Parser<'_> {
    fn choice(&mut self) -> Result<Option<i64>> {
        let condition = self.operation(0)?;
        if !self.eat("?") {
            return Ok(condition);
        }
        let first = self.nested(Self::choice)?;
        self.expect(":")?;
        let second = self.nested(Self::choice)?;
        Ok(condition.and_then(|condition| if condition != 0 { first } else { second }))
    }

    fn operation(&mut self, level: usize) -> Result<Option<i64>> {
        let Some(signs) = LEVELS.get(level) else { return self.nested(Self::operand) };
        let mut left = self.operation(level + 1)?;
        while let Some(sign) = signs.iter().find(|sign| self.eat(sign)) {
            let right = self.operation(level + 1)?;
            left = left.and_then(|left| apply(sign, left, right));
        }
        Ok(left)
    }

    fn operand(&mut self) -> Result<Option<i64>> {
        let value = match (self.peek().class, self.text()) {
            (Class::Word, _) => Some(0),
            (Class::Number, digits) => {
                Some(lexer::integer(digits.trim_end_matches('u')).ok_or_else(|| self.expected("an integer"))? as i64)
            }
            (_, sign @ ("!" | "~" | "-" | "+")) => {
                self.advance();
                return Ok(self.nested(Self::operand)?.map(|value| match sign {
                    "!" => i64::from(value == 0),
                    "~" => !value,
                    "-" => value.wrapping_neg(),
                    _ => value,
                }));
            }
            (_, "(") => {
                self.advance();
                let value = self.choice()?;
                self.expect(")")?;
                return Ok(value);
            }
            _ => return Err(self.expected("an integer")),
        };
        self.advance();
        Ok(value)
    }
}

fn apply(sign: &str, a: i64, b: Option<i64>) -> Option<i64> {
    Some(match sign {
        "||" => i64::from(a != 0 || b? != 0),
        "&&" => i64::from(a != 0 && b? != 0),
        "|" => a | b?,
        "^" => a ^ b?,
        "&" => a & b?,
        "==" => i64::from(a == b?),
        "!=" => i64::from(a != b?),
        "<" => i64::from(a < b?),
        "<=" => i64::from(a <= b?),
        ">" => i64::from(a > b?),
        ">=" => i64::from(a >= b?),
        "<<" => a.wrapping_shl(b? as u32),
        ">>" => a.wrapping_shr(b? as u32),
        "+" => a.wrapping_add(b?),
        "-" => a.wrapping_sub(b?),
        "*" => a.wrapping_mul(b?),
        "/" => a.checked_div(b?)?,
        _ => a.checked_rem(b?)?,
    })
}
