//! The limits on the size of a statement: first on its tokens, then on its syntax tree.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{self, Expr, Visit, Visitor};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::Token;
use tenrel_plan::{Error, ErrorKind, Result};

use crate::Statement;
use crate::script::{is_blank, parser};

/// Brackets, subqueries, calls and `CASE`s inside one another.
pub(crate) const MAX_NESTING: usize = 256;
/// Calls inside one another, which DataFusion types in time that grows with the cube of their depth, or faster.
const MAX_CALL_DEPTH: usize = 128;
/// Subqueries of expressions inside one another, which DataFusion checks in time exponential in their depth.
const MAX_SUBQUERY_DEPTH: usize = 12;
/// Terms in one chain of operators, such as `a + b + c`.
const MAX_TERMS: usize = 4096;
/// `UNION`, `INTERSECT` and `EXCEPT` in a statement.
const MAX_SET_OPERATIONS: usize = 2048;
/// The parser builds a chain as a tree as deep as the chain is long, so a long one must not reach it.
const MAX_CHAIN_TOKENS: usize = 64 * MAX_TERMS;

pub(crate) fn past_limit(limit: usize, of: &str) -> Error {
    Error::new(ErrorKind::Limit, format!("the statement passes the limit of {limit} {of}"))
}

pub(crate) fn too_deep() -> Error {
    past_limit(MAX_NESTING, "levels of nesting")
}

fn too_long() -> Error {
    past_limit(MAX_TERMS, "terms in a chain of operators")
}

impl Statement<'_> {
    /// Refuses, before it is parsed, a statement whose tree would be too deep to walk or to drop.
    pub(crate) fn check_limits(&self) -> Result<()> {
        #[derive(Default)]
        struct Level {
            /// Tokens since the last separator, and the longest chain inside brackets among them.
            run: usize,
            inner: usize,
            longest: usize,
        }
        let (mut level, mut outer, mut set_operations) = (Level::default(), vec![], 0);
        // At its own limit the parser would take these words for names, and report some other mistake.
        let (mut open_cases, mut negations) = (0usize, 0);
        for token in self.tokens.iter().filter(|token| !is_blank(token)) {
            let keyword = if let Token::Word(word) = &token.token { word.keyword } else { Keyword::NoKeyword };
            match (&token.token, keyword) {
                (Token::LParen | Token::LBracket | Token::LBrace, _) => outer.push(std::mem::take(&mut level)),
                (Token::RParen | Token::RBracket | Token::RBrace, _) => {
                    let closed = std::mem::replace(&mut level, outer.pop().unwrap_or_default());
                    (level.run, level.inner) = (level.run + 1, level.inner.max(closed.longest));
                }
                (Token::Comma, _) => (level.run, level.inner) = (0, 0),
                (_, Keyword::UNION | Keyword::INTERSECT | Keyword::EXCEPT | Keyword::MINUS) => set_operations += 1,
                _ => level.run += 1,
            }
            negations = if keyword == Keyword::NOT { negations + 1 } else { 0 };
            open_cases = (open_cases + usize::from(keyword == Keyword::CASE))
                .saturating_sub(usize::from(keyword == Keyword::END));
            level.longest = level.longest.max(level.run + level.inner);
            let error = match () {
                _ if outer.len() + open_cases + negations > MAX_NESTING => too_deep(),
                _ if level.longest > MAX_CHAIN_TOKENS => too_long(),
                _ if set_operations > MAX_SET_OPERATIONS => past_limit(MAX_SET_OPERATIONS, "set operations"),
                _ => continue,
            };
            return Err(self.place(error, token.span));
        }
        self.check_special_calls()
    }

    /// The parser tries `CAST(...)` and its like again as a plain call if it fails, and so does each one around it.
    /// Parsing the deep ones first, from the inside out, finds a mistake before the tries have doubled too often.
    fn check_special_calls(&self) -> Result<()> {
        use Keyword::*;
        const HARMLESS_DEPTH: usize = 6;
        let (mut open, mut depth, mut call_start) = (vec![], 0, None);
        let check = |tokens: &[_]| parser(tokens.to_vec()).parse_expr().map(drop).map_err(|e| self.syntax_error(e));
        for (index, token) in self.tokens.iter().enumerate().filter(|(_, token)| !is_blank(token)) {
            if token.token == Token::LParen {
                depth += usize::from(call_start.is_some());
                open.push(call_start);
            } else if token.token == Token::RParen
                && let Some(Some(start)) = open.pop()
            {
                depth -= 1;
                if depth >= HARMLESS_DEPTH {
                    check(&self.tokens[start..=index])?;
                }
            }
            let is_special = matches!(&token.token, Token::Word(word) if matches!(word.keyword,
                CAST | TRY_CAST | SAFE_CAST | CONVERT | TRY_CONVERT | EXTRACT | CEIL | FLOOR | POSITION | SUBSTR
                | SUBSTRING | OVERLAY | TRIM | ARRAY | NOT));
            call_start = is_special.then_some(index);
        }
        match open.into_iter().flatten().last() {
            Some(unclosed) if depth > HARMLESS_DEPTH => check(&self.tokens[unclosed..]),
            _ => Ok(()),
        }
    }
}

pub(crate) fn check_tree(statement: &ast::Statement) -> Result<()> {
    statement.visit(&mut Depths::default()).break_value().map_or(Ok(()), Err)
}

/// How many expressions of each kind are open.
#[derive(Default)]
struct Depths {
    links: usize,
    calls: usize,
    subqueries: usize,
    others: usize,
}

impl Depths {
    fn of(&mut self, expr: &Expr) -> &mut usize {
        match expr {
            Expr::BinaryOp { .. } | Expr::Nested(_) => &mut self.links,
            Expr::Function(_) | Expr::Cast { .. } => &mut self.calls,
            Expr::Subquery(_) | Expr::Exists { .. } | Expr::InSubquery { .. } => &mut self.subqueries,
            _ => &mut self.others,
        }
    }
}

impl Visitor for Depths {
    type Break = Error;

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<Error> {
        *self.of(expr) += 1;
        ControlFlow::Break(match *self {
            Self { links: MAX_TERMS.., .. } => too_long(),
            Self { calls, .. } if calls > MAX_CALL_DEPTH => past_limit(MAX_CALL_DEPTH, "calls inside one another"),
            Self { subqueries, .. } if subqueries > MAX_SUBQUERY_DEPTH => {
                past_limit(MAX_SUBQUERY_DEPTH, "subqueries of expressions inside one another")
            }
            // The innermost value is one of the others.
            Self { calls, others, .. } if calls + others > MAX_NESTING + 1 => too_deep(),
            _ => return ControlFlow::Continue(()),
        })
    }

    fn post_visit_expr(&mut self, expr: &Expr) -> ControlFlow<Error> {
        *self.of(expr) -= 1;
        ControlFlow::Continue(())
    }
}
