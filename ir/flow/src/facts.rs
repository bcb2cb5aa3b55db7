//! What is known of each column and expression: its range, whether it can be NULL, whether it can fail.
//!
//! Facts start from what sources declare. They shape the code, and the code is the key of its cache, so
//! code that rests on a fact is never found again once that fact stops holding.

use std::collections::HashMap;

use arrow::array::{Array, StringViewArray};
use arrow::datatypes::DataType;
use tenrel_plan::*;

use crate::ranges::{self, Exact, Rescale, WIDEST};

/// How a value is held in registers, tiles and state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Bool,
    I32,
    I64,
    I128,
    F32,
    F64,
    /// Two words: the length and first four bytes, then the next eight or the address of all.
    String,
    /// A position in [`Facts::dictionary`].
    Code,
    /// The address of an Arrow array that is held alive, and a row of it.
    Handle,
}

impl Form {
    /// The narrowest form for whole numbers in `range`.
    pub fn holding(range: Range) -> Self {
        match range {
            _ if Range::signed(32).contains(range) => Self::I32,
            _ if Range::signed(64).contains(range) => Self::I64,
            _ => Self::I128,
        }
    }

    pub fn fits_lanes(self) -> bool {
        !matches!(self, Self::I128 | Self::String)
    }
}

#[derive(Clone, Debug)]
pub struct Facts {
    pub form: Form,
    pub nullable: bool,
    /// Of whole numbers, booleans and codes that are not NULL.
    pub range: Range,
    pub dictionary: Option<StringViewArray>,
    /// Computing the value may raise an error.
    pub can_fail: bool,
    /// The value can be computed for many rows at once, in SIMD lanes.
    pub vectorizable: bool,
}

impl Facts {
    /// A stored value of which only the type is known.
    pub fn of_type(data_type: &DataType, nullable: bool) -> Self {
        let (form, range) = match Repr::of(data_type) {
            Repr::Bool => (Form::Bool, Range::unsigned(1)),
            Repr::Int(range) => (Form::holding(range), range),
            Repr::F32 => (Form::F32, WIDEST),
            Repr::F64 => (Form::F64, WIDEST),
            Repr::String => (Form::String, WIDEST),
            Repr::Foreign => (Form::Handle, WIDEST),
        };
        Self { form, nullable, range, dictionary: None, can_fail: false, vectorizable: form.fits_lanes() }
    }

    pub(crate) fn of_source(column: &SourceColumn) -> Self {
        let facts = Self::of_type(&column.data_type, column.nullable);
        match (&column.encoding, column.range) {
            (Encoding::Dictionary { values, .. }, _) if !values.is_empty() => {
                let range = Range { min: 0, max: values.len() as i128 - 1 };
                Self { form: Form::Code, range, dictionary: Some(values.clone()), ..facts }.stored()
            }
            (_, Some(range)) if facts.is_whole() => facts.with_range(range).stored(),
            _ => facts,
        }
    }

    pub fn is_whole(&self) -> bool {
        matches!(self.form, Form::I32 | Form::I64 | Form::I128)
    }

    pub(crate) fn with_range(self, range: Range) -> Self {
        Self { form: Form::holding(range), range, ..self }
    }

    /// Of this value once it is computed and kept.
    pub(crate) fn stored(self) -> Self {
        Self { can_fail: false, vectorizable: self.form.fits_lanes(), ..self }
    }

    /// Of this value once it is kept, with a string in place of a code.
    pub fn decoded(self) -> Self {
        match self.form {
            Form::Code => Self::of_type(&DataType::Utf8View, self.nullable),
            _ => self.stored(),
        }
    }

    /// Of a value that is one of several, or else NULL if there is a `None`.
    pub(crate) fn of_any<'a>(data_type: &DataType, options: impl Iterator<Item = Option<&'a Facts>> + Clone) -> Self {
        let facts = Self::of_type(data_type, options.clone().any(|option| option.is_none_or(|facts| facts.nullable)));
        let mut present = options.flatten();
        let Some(first) = present.clone().next() else { return facts };
        if facts.is_whole() {
            return facts.with_range(present.fold(first.range, |range, facts| range.union(facts.range))).stored();
        }
        let shares_dictionary = |other: &Facts| {
            first.dictionary.as_ref().zip(other.dictionary.as_ref()).is_some_and(|(a, b)| a.views().ptr_eq(b.views()))
        };
        if present.all(shares_dictionary) { Self { nullable: facts.nullable, ..first.clone() } } else { facts }
    }

    /// Narrows to the results of an operation that is checked against this range.
    fn checked(self, exact: Exact) -> Self {
        Self { can_fail: self.can_fail || !exact.fits(self.range), ..self.clone() }.with_range(exact.within(self.range))
    }
}

#[derive(Debug, Default)]
pub struct Analysis {
    columns: HashMap<ColumnId, Facts>,
    exprs: HashMap<ExprId, Facts>,
}

impl Analysis {
    pub fn column(&self, column: ColumnId) -> &Facts {
        &self.columns[&column]
    }

    /// Of an expression of the flow, or any part of one.
    pub fn expr(&self, expr: ExprId) -> &Facts {
        &self.exprs[&expr]
    }

    pub(crate) fn define(&mut self, column: ColumnId, facts: Facts) {
        self.columns.insert(column, facts);
    }

    pub(crate) fn analyze(&mut self, plan: &Plan, expr: ExprId) -> &Facts {
        if !self.exprs.contains_key(&expr) {
            let operands = plan.operands(expr);
            for &operand in &operands {
                self.analyze(plan, operand);
            }
            let mut facts = self.derive(plan, expr, &operands);
            facts.vectorizable &= facts.form.fits_lanes();
            self.exprs.insert(expr, facts);
        }
        self.expr(expr)
    }

    /// For a test of a coded string against a literal, which is decided once for each entry: the string and the literal.
    pub fn dictionary_test<'a>(&self, plan: &'a Plan, expr: ExprId) -> Option<(ExprId, &'a str)> {
        let (a, b) = match &plan[expr] {
            Expr::Compare(_, a, b) => (*a, *b),
            Expr::Builtin(Builtin::Like, operands) => (operands[0], operands[1]),
            _ => return None,
        };
        [(a, b), (b, a)].into_iter().find_map(|(coded, other)| match &plan[other] {
            Expr::Literal(Literal::String(text)) if self.expr(coded).form == Form::Code => Some((coded, &**text)),
            _ => None,
        })
    }

    fn derive(&self, plan: &Plan, expr: ExprId, operands: &[ExprId]) -> Facts {
        let all = || operands.iter().map(|&operand| self.expr(operand));
        let base = Facts {
            can_fail: all().any(|facts| facts.can_fail),
            vectorizable: all().all(|facts| facts.vectorizable),
            ..Facts::of_type(plan.type_of(expr), all().any(|facts| facts.nullable))
        };
        let never_null = matches!(plan[expr], Expr::IsNull(_) | Expr::Compare(Comparison::NotDistinct, ..));
        let base = Facts { nullable: base.nullable && !never_null, ..base };
        if let Some((coded, _)) = self.dictionary_test(plan, expr) {
            return Facts { vectorizable: self.expr(coded).vectorizable, ..base };
        }
        let first = || self.expr(operands[0]);
        match &plan[expr] {
            Expr::Column(column) => self.column(*column).clone(),
            Expr::Literal(Literal::Null) if base.is_whole() => {
                Facts { nullable: true, ..base.with_range(Range::point(0)) }
            }
            Expr::Literal(Literal::Null) => Facts { nullable: true, ..base },
            Expr::Literal(Literal::Int(value)) => base.with_range(Range::point(*value)),
            &Expr::Arithmetic(op, a, b) if base.is_whole() => self.arithmetic(plan, op, [a, b], expr, base),
            Expr::Cast(_) if base.form == Form::String => first().clone(),
            &Expr::Cast(from) if base.is_whole() => match first().form {
                Form::F32 | Form::F64 => base.checked(Exact(None)),
                _ => base.checked(Rescale::of_cast(plan.type_of(from), plan.type_of(expr)).apply(first().range)),
            },
            Expr::Case { branches, otherwise } => {
                let values = || branches.iter().map(|branch| branch.1).chain([*otherwise]);
                let base = Facts { nullable: values().any(|value| self.expr(value).nullable), ..base };
                let present = values().filter(|&value| plan[value] != Expr::Literal(Literal::Null));
                let range = present.map(|value| self.expr(value).range).reduce(Range::union);
                if base.is_whole() { base.with_range(range.unwrap_or(Range::point(0))) } else { base }
            }
            Expr::Builtin(Builtin::Negate, _) if base.is_whole() => {
                base.checked(Exact::of(Arithmetic::Subtract, Range::point(0), first().range))
            }
            Expr::Builtin(Builtin::Abs, _) if base.is_whole() => base.checked(ranges::absolute(first().range)),
            Expr::Builtin(Builtin::DatePart(part), _) => base.with_range(ranges::date_part(*part, first().range)),
            Expr::Builtin(Builtin::Length, _) => Facts { vectorizable: false, ..base.with_range(Range::unsigned(31)) },
            Expr::Compare(..) if first().form == Form::Code => Facts { vectorizable: false, ..base },
            _ => base,
        }
    }

    fn arithmetic(&self, plan: &Plan, op: Arithmetic, [a, b]: [ExprId; 2], expr: ExprId, mut facts: Facts) -> Facts {
        let [left_factor, right_factor] = Rescale::of_operands(plan, op, a, b, expr);
        let [left, right] = [(a, left_factor), (b, right_factor)].map(|(operand, factor)| {
            let scaled = Rescale::Multiply(factor).apply(self.expr(operand).range);
            facts.can_fail |= !scaled.fits(WIDEST);
            facts.vectorizable &= scaled.fits(Range::signed(64));
            scaled.within(WIDEST)
        });
        facts.can_fail |= matches!(op, Arithmetic::Divide | Arithmetic::Remainder) && right.contains(Range::point(0));
        facts.checked(Exact::of(op, left, right))
    }
}
