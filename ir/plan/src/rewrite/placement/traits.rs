//! What decides whether an expression may move.

use std::collections::HashMap;

use arrow::datatypes::DataType;

use crate::*;

#[derive(Clone, Copy)]
pub(super) struct Traits {
    /// It raises no error, whatever row of its tables it is given.
    pub is_total: bool,
    /// Equal rows give equal values.
    pub is_pure: bool,
    /// Where all the columns that it reads are NULL, it is NULL and raises no error.
    pub is_strict: bool,
    /// Of whole numbers.
    range: Option<Range>,
}

pub(super) struct Judge {
    /// What sources declare.
    ranges: HashMap<ColumnId, Range>,
    known: HashMap<ExprId, Traits>,
}

impl Judge {
    pub fn new(plan: &Plan) -> Result<Self> {
        let mut ranges = HashMap::new();
        for rel in plan.operators()? {
            if let Rel::Scan { source, columns } = &plan[rel] {
                let declared = columns.iter().zip(&plan[*source].columns);
                ranges.extend(declared.filter_map(|(&column, declared)| Some((column, declared.range?))));
            }
        }
        Ok(Self { ranges, known: HashMap::new() })
    }

    pub fn traits(&mut self, plan: &Plan, expr: ExprId) -> Traits {
        if let Some(&known) = self.known.get(&expr) {
            return known;
        }
        let operands: Vec<_> = plan.operands(expr).into_iter().map(|operand| self.traits(plan, operand)).collect();
        let (range, fits) = match plan.repr_of(expr) {
            Repr::Int(bounds) => match self.exact_range(plan, expr, bounds).filter(|&range| bounds.contains(range)) {
                Some(range) => (Some(range), true),
                None => (Some(bounds), false),
            },
            _ => (None, true),
        };
        let (is_total, is_pure) = match &plan[expr] {
            Expr::Library(function, arguments) => {
                (plan[*function].assurance(arguments.len()) != Assurance::None, plan[*function].is_pure())
            }
            Expr::Tensor { value, feeds, .. } => {
                let is_total = || feeds.iter().all(|&feed| is_read_safely(plan, &plan[feed]));
                (is_text(plan, feeds) || is_total() && plan.tensors.hazards(&[*value]).is_empty(), true)
            }
            _ => (fits, true),
        };
        let traits = Traits {
            is_total: is_total && operands.iter().all(|operand| operand.is_total),
            is_pure: is_pure && operands.iter().all(|operand| operand.is_pure),
            is_strict: self.passes_null(plan, expr, &operands)
                && operands.iter().all(|operand| operand.is_strict || operand.is_total),
            range,
        };
        self.known.insert(expr, traits);
        traits
    }

    fn passes_null(&self, plan: &Plan, expr: ExprId, operands: &[Traits]) -> bool {
        let is_strict = |operand: &ExprId| self.known[operand].is_strict;
        match &plan[expr] {
            Expr::Column(_) | Expr::Literal(Literal::Null) => true,
            Expr::Literal(_) | Expr::IsNull(_) | Expr::Compare(Comparison::NotDistinct, ..) => false,
            Expr::And(..) | Expr::Or(..) => operands.iter().all(|operand| operand.is_strict),
            Expr::Library(function, _) if plan[*function].assurance(operands.len()) != Assurance::WithModel => false,
            Expr::Case { branches, otherwise } => {
                is_strict(otherwise) && branches.iter().all(|(when, then)| is_strict(when) || is_strict(then))
            }
            Expr::Tensor { feeds, .. } => {
                feeds.iter().any(|&feed| !plan[feed].null_is_nan && plan[feed].values.exprs().iter().any(is_strict))
            }
            _ => operands.iter().any(|operand| operand.is_strict),
        }
    }

    /// The results of an operation on whole numbers before they are checked, or `None` if it may fail otherwise.
    fn exact_range(&self, plan: &Plan, expr: ExprId, bounds: Range) -> Option<Range> {
        let scale = |expr| Repr::scale(plan.type_of(expr)).unwrap_or(0);
        let range = |operand| self.known[&operand].range;
        let rescaled = |operand| {
            let factor = 10i128.checked_pow(scale(expr).checked_sub(scale(operand))?)?;
            range(operand)?.combine(Range::point(factor), i128::checked_mul)
        };
        let up_to = |magnitude: i128| Range { min: -magnitude, max: magnitude };
        match plan[expr] {
            Expr::Column(column) => Some(self.ranges.get(&column).map_or(bounds, |range| range.clamp(bounds))),
            Expr::Literal(Literal::Int(value)) => Some(Range::point(value)),
            Expr::Cast(from) if plan.repr_of(from) == Repr::Bool => Some(Range::unsigned(1)),
            Expr::Cast(from) if is_position(plan, from) => Some(up_to(u32::MAX.into())),
            Expr::Cast(from) => rescaled(from),
            Expr::Arithmetic(Arithmetic::Add, a, b) => rescaled(a)?.combine(rescaled(b)?, i128::checked_add),
            Expr::Arithmetic(Arithmetic::Subtract, a, b) => rescaled(a)?.combine(rescaled(b)?, i128::checked_sub),
            Expr::Arithmetic(Arithmetic::Multiply, a, b) => range(a)?.combine(range(b)?, i128::checked_mul),
            Expr::Arithmetic(op, a, b) => {
                let divisor = range(b).filter(|divisor| divisor.min > 0 && plan.type_of(expr).is_integer())?;
                let remainders = up_to(divisor.max - 1).clamp(bounds);
                Some(if op == Arithmetic::Divide { range(a)?.union(Range::point(0)) } else { remainders })
            }
            Expr::Builtin(Builtin::Negate | Builtin::Abs, ref operands) => Some(up_to(range(operands[0])?.magnitude())),
            _ => Some(bounds),
        }
    }
}

/// Whether a float is the position of a category, and never NaN.
fn is_position(plan: &Plan, expr: ExprId) -> bool {
    let Expr::Library(function, _) = plan[expr] else { return false };
    plan[function].as_categories().is_some_and(|categories| !categories.may_give_nan())
}

/// Whether the only input of a model comes from a tokenizer that vouches for it.
fn is_text(plan: &Plan, feeds: &[FeedId]) -> bool {
    let &[feed] = feeds else { return false };
    let FeedValues::Sequence(tokens) = plan[feed].values else { return false };
    matches!(&plan[tokens], Expr::Library(function, texts) if plan[*function].assurance(texts.len()) == Assurance::WithModel)
}

/// A list may have the wrong length, or numbers that do not fit.
fn is_read_safely(plan: &Plan, feed: &Feed) -> bool {
    match feed.values {
        FeedValues::Scalars(_) => true,
        FeedValues::List(list) => matches!(plan.type_of(list), DataType::FixedSizeList(item, length)
            if *length as usize == feed.ty.size() && item.data_type().is_floating() && feed.ty.element.is_float()),
        FeedValues::Sequence(_) => false,
    }
}
