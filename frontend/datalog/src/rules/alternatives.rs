//! A body as a disjunction of conjunctions, and the limits on how far rules may multiply.

use itertools::Itertools;
use tenrel_plan::Result;

use crate::source::Span;
use crate::syntax::ast::{Literal, Simple};

const MAX_ALTERNATIVES: usize = 4096;
const MAX_GOALS: usize = 10_000;
const MAX_PROGRAM_GOALS: usize = 5_000_000;

/// Each literal, with whether it must hold or fail.
pub type Conjunction<'a> = Vec<(&'a Simple, bool)>;

pub fn of(body: &Literal, span: Span) -> Result<Vec<Conjunction<'_>>> {
    signed(body, true, span)
}

fn signed(literal: &Literal, holds: bool, span: Span) -> Result<Vec<Conjunction<'_>>> {
    match (literal, holds) {
        (Literal::Simple(simple), _) => Ok(vec![vec![(simple, holds)]]),
        (Literal::Not(inner), _) => signed(inner, !holds, span),
        (Literal::All(parts), true) | (Literal::Any(parts), false) => {
            parts.iter().try_fold(vec![vec![]], |left, part| product(left, &signed(part, holds, span)?, span))
        }
        (Literal::All(parts) | Literal::Any(parts), _) => parts.iter().try_fold(vec![], |mut all, part| {
            all.extend(signed(part, holds, span)?);
            check_count(all.len(), span).map(|()| all)
        }),
    }
}

/// Each of `left`, followed by each of `right`.
pub fn product<T: Clone>(mut left: Vec<Vec<T>>, right: &[Vec<T>], span: Span) -> Result<Vec<Vec<T>>> {
    let longest = |side: &[Vec<T>]| side.iter().map(Vec::len).max().unwrap_or(0);
    let (count, length) = (left.len() * right.len(), longest(&left) + longest(right));
    check_count(count, span)?;
    check_length(length, span)?;
    check_total(count * length, span)?;
    if let [only] = right {
        left.iter_mut().for_each(|first| first.extend_from_slice(only));
        return Ok(left);
    }
    Ok(left.iter().cartesian_product(right).map(|(first, second)| [&first[..], second].concat()).collect())
}

pub fn check_count(alternatives: usize, span: Span) -> Result<()> {
    if alternatives > MAX_ALTERNATIVES {
        let error = span.limit(format!("this rule passes the limit of {MAX_ALTERNATIVES} alternatives"));
        return Err(error.with_help("give some of its disjunctions a relation of their own, which is not `inline`"));
    }
    Ok(())
}

pub fn check_length(goals: usize, span: Span) -> Result<()> {
    if goals > MAX_GOALS { Err(span.limit(format!("this rule passes the limit of {MAX_GOALS} terms"))) } else { Ok(()) }
}

pub fn check_total(count: usize, span: Span) -> Result<()> {
    if count > MAX_PROGRAM_GOALS {
        return Err(span.limit(format!("the program grows past the limit of {MAX_PROGRAM_GOALS} terms")));
    }
    Ok(())
}
