//! Terms: the arguments of atoms, and the sides of comparisons.

use std::ops::RangeInclusive;

use tenrel_plan::{Result, plural};

use super::ast::*;
use super::cursor::Parser;
use super::lexer::{self, Class};

/// How tightly a prefix operator binds: less than `^`, and more than all others.
const PREFIX: u8 = 10;

pub fn infix(text: &str) -> Option<(Intrinsic, u8)> {
    Some(match text {
        "lor" => (Intrinsic::Or, 1),
        "lxor" => (Intrinsic::Xor, 2),
        "land" => (Intrinsic::And, 3),
        "bor" => (Intrinsic::BitOr, 4),
        "bxor" => (Intrinsic::BitXor, 5),
        "band" => (Intrinsic::BitAnd, 6),
        "bshl" => (Intrinsic::ShiftLeft, 7),
        "bshr" => (Intrinsic::ShiftRight, 7),
        "bshru" => (Intrinsic::ShiftRightUnsigned, 7),
        "+" => (Intrinsic::Add, 8),
        "-" => (Intrinsic::Subtract, 8),
        "*" => (Intrinsic::Multiply, 9),
        "/" => (Intrinsic::Divide, 9),
        "%" => (Intrinsic::Remainder, 9),
        "^" => (Intrinsic::Power, 11),
        _ => return None,
    })
}

/// With the numbers of arguments that it takes.
fn function(name: &str) -> Option<(Intrinsic, RangeInclusive<usize>)> {
    Some(match name {
        "autoinc" => (Intrinsic::Counter, 0..=0),
        "cat" => (Intrinsic::Concatenate, 1..=usize::MAX),
        "max" => (Intrinsic::Max, 2..=usize::MAX),
        "min" => (Intrinsic::Min, 2..=usize::MAX),
        "ord" => (Intrinsic::Ordinal, 1..=1),
        "range" => (Intrinsic::Range, 2..=3),
        "strlen" => (Intrinsic::Length, 1..=1),
        "substr" => (Intrinsic::Substring, 3..=3),
        "to_float" => (Intrinsic::ToFloat, 1..=1),
        "to_number" => (Intrinsic::ToNumber, 1..=1),
        "to_string" => (Intrinsic::ToString, 1..=1),
        "to_unsigned" => (Intrinsic::ToUnsigned, 1..=1),
        _ => return None,
    })
}

fn reducer(name: &str) -> Option<Reducer<Name>> {
    Some(match name {
        "count" => Reducer::Count,
        "sum" => Reducer::Sum,
        "mean" => Reducer::Mean,
        "min" => Reducer::Min,
        "max" => Reducer::Max,
        _ => return None,
    })
}

pub fn is_reserved(word: &str) -> bool {
    matches!(word, "as" | "nil" | "bnot" | "lnot" | "true" | "false" | "match" | "contains" | "recursive_iteration_cnt")
        || infix(word).is_some()
        || function(word).is_some()
        || reducer(word).is_some()
}

impl Parser<'_> {
    pub fn arguments(&mut self) -> Result<Vec<Term>> {
        self.enclosed(["(", ")"], Self::term)
    }

    pub fn term(&mut self) -> Result<Term> {
        self.tighter_than(0)
    }

    fn tighter_than(&mut self, level: u8) -> Result<Term> {
        self.nested(|parser| {
            let start = parser.peek().span;
            let mut left = Term { form: parser.primary()?, span: parser.since(start) };
            while let Some((operator, own)) = infix(parser.text()).filter(|&(_, own)| own > level) {
                parser.descend()?;
                parser.advance();
                let right = parser.tighter_than(if operator == Intrinsic::Power { PREFIX } else { own })?;
                left = Term { form: Form::Apply(operator, vec![left, right]), span: parser.since(start) };
            }
            Ok(left)
        })
    }

    fn primary(&mut self) -> Result<Form> {
        let (class, text) = (self.peek().class, self.text());
        match (class, text) {
            (Class::String, _) => return Ok(Form::Constant(Constant::Symbol(self.string()?))),
            (Class::Number, _) => return self.number().map(Form::Constant),
            (_, "[") => return self.enclosed(["[", "]"], Self::term).map(Form::Record),
            (Class::Word, _) | (_, "(" | "-" | "$" | "@") => {}
            _ => return Err(self.expected("a value")),
        }
        let span = self.advance();
        let is_call = self.text() == "(";
        if let Some(reducer) = reducer(text).filter(|_| !(is_call && self.bracket(0).1)) {
            if self.text() != "-" && (infix(self.text()).is_some() || matches!(self.text(), "," | ")" | "." | "=")) {
                return Err(span.syntax(format!("`{text}` is a reserved word, and cannot name a variable")));
            }
            return self.aggregate(reducer);
        }
        if let Some((intrinsic, counts)) = function(text).filter(|_| is_call) {
            let arguments = self.arguments()?;
            if !counts.contains(&arguments.len()) {
                let message = format!("`{text}` cannot take {}", plural(arguments.len(), "argument"));
                return Err(self.since(span).invalid(message));
            }
            return Ok(Form::Apply(intrinsic, arguments));
        }
        Ok(match text {
            "(" => {
                let inner = self.term()?;
                self.expect(")")?;
                inner.form
            }
            "_" => Form::Wildcard,
            "nil" => Form::Constant(Constant::Nil),
            "-" => negated(self.tighter_than(PREFIX)?),
            "bnot" => Form::Apply(Intrinsic::BitNot, vec![self.tighter_than(PREFIX)?]),
            "lnot" => Form::Apply(Intrinsic::Not, vec![self.tighter_than(PREFIX)?]),
            "$" if self.peek().class != Class::Word || infix(self.text()).is_some() => {
                Form::Apply(Intrinsic::Counter, vec![])
            }
            "$" => self.branch()?,
            "@" if self.eat("@") => {
                let name = self.word("the name of a functor")?;
                self.aggregate(Reducer::Functor(name))?
            }
            "@" => Form::Call(self.qualified("the name of a functor")?, self.arguments()?),
            "as" if is_call => {
                self.advance();
                let value = self.term()?;
                self.expect(",")?;
                let ty = self.qualified("a type")?;
                self.expect(")")?;
                Form::Cast(Box::new(value), ty)
            }
            "recursive_iteration_cnt" => return Err(span.unsupported(format!("`{text}` is not supported"))),
            _ if is_reserved(text) => {
                return Err(span.syntax(format!("`{text}` is a reserved word, and cannot stand here")));
            }
            _ if is_call => {
                let help = format!("a functor that is not built in is called as `@{text}(...)`");
                return Err(span.syntax(format!("unknown function `{text}`")).with_help(help));
            }
            _ => Form::Variable(text.into()),
        })
    }

    fn branch(&mut self) -> Result<Form> {
        // With no parentheses, a dot after the name may be the end of the rule.
        let is_qualified = self.text_ahead(1) == "." && !self.ahead(2).follows_space;
        let name = if is_qualified { self.qualified("a branch")? } else { self.word("a branch")? };
        Ok(Form::Branch(name, if self.text() == "(" { self.arguments()? } else { vec![] }))
    }

    fn number(&mut self) -> Result<Constant> {
        let (text, span) = (self.text(), self.advance());
        let wrong = || span.syntax("this number is malformed or too large");
        let parts: Vec<_> = text.split('.').collect();
        Ok(match (text.strip_suffix('u'), parts.len()) {
            (Some(digits), _) => Constant::Unsigned(lexer::integer(digits).ok_or_else(wrong)?),
            (_, 1) if text.contains(['x', 'b']) => Constant::Bits(lexer::integer(text).ok_or_else(wrong)?),
            (_, 1) => Constant::Integer(lexer::integer(text).ok_or_else(wrong)?),
            (_, 2) if !text.contains(['x', 'b']) => Constant::Float(text.into()),
            // An IPv4 address.
            (_, 4) => {
                let bytes = parts.iter().map(|part| part.parse::<u8>().map_err(|_| wrong()));
                Constant::Bits(
                    bytes.into_iter().try_fold(0, |high, byte| byte.map(|byte| high << 8 | i128::from(byte)))?,
                )
            }
            _ => return Err(wrong()),
        })
    }

    fn aggregate(&mut self, reducer: Reducer<Name>) -> Result<Form> {
        let target = if matches!(reducer, Reducer::Count) { None } else { Some(self.term()?) };
        self.expect(":")?;
        let mut initial = None;
        if matches!(reducer, Reducer::Functor(_)) && self.text() != "{" {
            initial = Some(self.term()?);
            self.expect(",")?;
        }
        let body = if self.eat("{") {
            let body = self.disjunction()?;
            if !self.eat("}") {
                return Err(self.missing("`,` or `}`"));
            }
            body
        } else {
            Literal::Simple(Simple::Atom(self.atom()?))
        };
        Ok(Form::Aggregate(Box::new(Aggregate { reducer, target, initial, body })))
    }
}

fn negated(term: Term) -> Form {
    match &term.form {
        Form::Constant(Constant::Integer(value) | Constant::Bits(value)) if *value > 0 => {
            Form::Constant(Constant::Integer(-value))
        }
        Form::Constant(Constant::Float(text)) if !text.starts_with('-') => {
            Form::Constant(Constant::Float(format!("-{text}")))
        }
        _ => Form::Apply(Intrinsic::Negate, vec![term]),
    }
}
