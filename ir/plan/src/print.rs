//! The text of a plan, as `EXPLAIN (LEVEL plan)` shows it.

use std::fmt::{self, Display, Formatter, Write};

use arrow::array::temporal_conversions::date32_to_datetime;
use arrow::datatypes::{DataType, Decimal128Type, DecimalType};
use itertools::Itertools;

use crate::*;

/// Shared subexpressions are written out at each use, so the text must stop somewhere.
const LONGEST_EXPRESSION: usize = 4000;

pub(crate) fn operation_name(expr: &Expr) -> &'static str {
    match expr {
        Expr::Column(_) => "column",
        Expr::Literal(_) => "literal",
        Expr::Arithmetic(op, ..) => op.symbol(),
        Expr::Compare(Comparison::Equal, ..) => "=",
        Expr::Compare(Comparison::NotEqual, ..) => "<>",
        Expr::Compare(Comparison::Less, ..) => "<",
        Expr::Compare(Comparison::LessOrEqual, ..) => "<=",
        Expr::Compare(Comparison::Greater, ..) => ">",
        Expr::Compare(Comparison::GreaterOrEqual, ..) => ">=",
        Expr::Compare(Comparison::NotDistinct, ..) => "is not distinct from",
        Expr::And(..) => "and",
        Expr::Or(..) => "or",
        Expr::Not(_) => "not",
        Expr::IsNull(_) => "is_null",
        Expr::Case { .. } => "case",
        Expr::Cast(_) => "cast",
        Expr::Builtin(Builtin::Negate, _) => "negate",
        Expr::Builtin(Builtin::Abs, _) => "abs",
        Expr::Builtin(Builtin::Sqrt, _) => "sqrt",
        Expr::Builtin(Builtin::Like, _) => "like",
        Expr::Builtin(Builtin::Substring, _) => "substring",
        Expr::Builtin(Builtin::Length, _) => "length",
        Expr::Builtin(Builtin::DatePart(DatePart::Year), _) => "year",
        Expr::Builtin(Builtin::DatePart(DatePart::Quarter), _) => "quarter",
        Expr::Builtin(Builtin::DatePart(DatePart::Month), _) => "month",
        Expr::Builtin(Builtin::DatePart(DatePart::Day), _) => "day",
        Expr::Builtin(Builtin::Category(_), _) => "category",
        Expr::Builtin(Builtin::Wrapping(op), _) => match op {
            Wrapping::Add => "wrapping_add",
            Wrapping::Subtract => "wrapping_subtract",
            Wrapping::Multiply => "wrapping_multiply",
            Wrapping::And => "bit_and",
            Wrapping::Or => "bit_or",
            Wrapping::Xor => "bit_xor",
            Wrapping::ShiftLeft => "shift_left",
            Wrapping::ShiftRight => "shift_right",
            Wrapping::Convert => "wrap",
        },
        Expr::Library(..) => "library",
        Expr::Item(..) => "item",
        Expr::Tensor { .. } => "tensor",
    }
}

impl Arithmetic {
    pub fn symbol(self) -> &'static str {
        match self {
            Self::Add => "+",
            Self::Subtract => "-",
            Self::Multiply => "*",
            Self::Divide => "/",
            Self::Remainder => "%",
        }
    }
}

impl Display for AggregateFunction {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Count => "count",
            Self::Sum => "sum",
            Self::Average => "average",
            Self::Min => "min",
            Self::Max => "max",
            Self::Variance(Population::Whole) => "var_pop",
            Self::Variance(Population::Sample) => "var_samp",
            Self::StandardDeviation(Population::Whole) => "stddev_pop",
            Self::StandardDeviation(Population::Sample) => "stddev_samp",
        })
    }
}

fn literal_text(literal: &Literal, data_type: &DataType) -> String {
    match (literal, data_type) {
        (Literal::Null, _) => "null".into(),
        (Literal::Bool(value), _) => value.to_string(),
        (Literal::Int(value), &DataType::Decimal128(precision, scale)) => {
            Decimal128Type::format_decimal(*value, precision, scale)
        }
        (Literal::Int(days), DataType::Date32) => {
            date32_to_datetime(*days as i32).map_or_else(|| days.to_string(), |midnight| midnight.date().to_string())
        }
        (Literal::Int(value), _) => value.to_string(),
        (Literal::Float(bits), _) => format!("{:?}", f64::from_bits(*bits)),
        (Literal::String(text), _) => format!("{text:?}"),
    }
}

impl Plan {
    pub fn column_text(&self, column: ColumnId) -> String {
        format!("{}{column}", self[column].name)
    }

    pub fn columns_text(&self, columns: impl IntoIterator<Item = ColumnId>) -> String {
        columns.into_iter().map(|column| self.column_text(column)).join(", ")
    }

    pub fn sort_keys_text(&self, keys: &[SortKey]) -> String {
        let key_text = |key: &SortKey| {
            let direction = if key.descending { " desc" } else { "" };
            let nulls = if key.nulls_first { " nulls first" } else { "" };
            format!("{}{direction}{nulls}", self.column_text(key.column))
        };
        keys.iter().map(key_text).join(", ")
    }

    pub fn feed_text(&self, feed: &Feed) -> String {
        let values = feed.values.exprs().iter().map(|&value| self.expr_text(value)).join(", ");
        let missing = if feed.null_is_nan { " with null as NaN" } else { "" };
        match feed.values {
            FeedValues::Scalars(_) => format!("[{values}]{missing}"),
            FeedValues::Sequence(_) => format!("each of {values}"),
            FeedValues::List(_) => format!("{values}{missing}"),
        }
    }

    pub fn expr_text(&self, expr: ExprId) -> String {
        let mut text = String::new();
        if self.write_expr(&mut text, expr).is_err() {
            text.push_str("...");
        }
        text
    }

    /// A short text of an expression for a message: no ids and no casts.
    pub fn source_text(&self, expr: ExprId) -> String {
        self.sketch(expr, 3)
    }

    fn sketch(&self, id: ExprId, depth: usize) -> String {
        let part = |operand| self.sketch(operand, depth - 1);
        match &self[id] {
            Expr::Column(column) => self[*column].name.clone(),
            Expr::Literal(literal) => literal_text(literal, self.type_of(id)),
            Expr::Cast(operand) => self.sketch(*operand, depth),
            _ if depth == 0 => "...".into(),
            Expr::Arithmetic(op, a, b) => format!("({} {} {})", part(*a), op.symbol(), part(*b)),
            Expr::Builtin(_, operands) => format!("{}({})", operation_name(&self[id]), part(operands[0])),
            other => format!("{}(...)", operation_name(other)),
        }
    }

    fn write_expr(&self, out: &mut String, id: ExprId) -> fmt::Result {
        if out.len() > LONGEST_EXPRESSION {
            return Err(fmt::Error);
        }
        let expr = &self[id];
        let name = operation_name(expr);
        let (open, separator, close) = match expr {
            Expr::Column(column) => return out.write_str(&self.column_text(*column)),
            Expr::Literal(literal) => return out.write_str(&literal_text(literal, self.type_of(id))),
            Expr::Tensor { value, feeds, model } => return write!(out, "{model}:{value}({})", feeds.iter().join(", ")),
            Expr::Arithmetic(..) | Expr::Compare(..) | Expr::And(..) | Expr::Or(..) => {
                ("(".into(), format!(" {name} "), ")".into())
            }
            Expr::Cast(_) => (format!("{}(", self.type_of(id)), String::new(), ")".into()),
            Expr::Item(_, position) => (String::new(), String::new(), format!("[{position}]")),
            Expr::Library(function, _) => (format!("library {}(", self[*function].name()), ", ".into(), ")".into()),
            _ => (format!("{name}("), ", ".into(), ")".into()),
        };
        out.write_str(&open)?;
        for (position, operand) in self.operands(id).into_iter().enumerate() {
            out.write_str(if position > 0 { &separator } else { "" })?;
            self.write_expr(out, operand)?;
        }
        out.write_str(&close)
    }

    /// `column = expr`
    pub fn definition_text(&self, column: ColumnId, expr: ExprId) -> String {
        format!("{} = {}", self.column_text(column), self.expr_text(expr))
    }

    fn rel_text(&self, rel: &Rel) -> String {
        let definitions = |all: &[(ColumnId, ExprId)]| all.iter().map(|d| self.definition_text(d.0, d.1)).join(", ");
        match rel {
            Rel::Scan { source, columns } => {
                let typed = columns.iter().map(|&c| format!("{}: {}", self.column_text(c), self[c].data_type));
                format!("scan {} [{}]", self[*source].name, typed.format(", "))
            }
            Rel::Filter { predicate, .. } => format!("filter {}", self.expr_text(*predicate)),
            Rel::Map { columns, .. } => format!("map {}", definitions(columns)),
            Rel::Aggregate { keys, aggregates, .. } => {
                let aggregates = aggregates.iter().map(|(column, Aggregate { function, argument, distinct })| {
                    let distinct = if *distinct { "distinct " } else { "" };
                    format!("{} = {function}({distinct}{})", self.column_text(*column), self.expr_text(*argument))
                });
                format!("aggregate by [{}] {}", definitions(keys), aggregates.format(", "))
            }
            Rel::Join { kind, condition, build, .. } => {
                let kind = match kind {
                    JoinKind::Mark(mark) => format!("mark {}", self.column_text(*mark)),
                    other => format!("{other:?}").to_lowercase(),
                };
                let build = if *build == Side::Left { "left" } else { "right" };
                format!("{kind} join on {}, building the {build}", self.expr_text(*condition))
            }
            Rel::Union { inputs, columns } => {
                let list = |columns: &[ColumnId]| format!("[{}]", self.columns_text(columns.iter().copied()));
                format!("union {} of {}", list(columns), inputs.iter().map(|(_, own)| list(own)).format(", "))
            }
            Rel::Access { access, .. } => self.access_text(access),
            Rel::Sort { keys, .. } => format!("sort {}", self.sort_keys_text(keys)),
            Rel::Limit { skip, fetch: Some(fetch), .. } => format!("limit {fetch} skip {skip}"),
            Rel::Limit { skip, fetch: None, .. } => format!("skip {skip}"),
        }
    }

    fn write_rel(&self, f: &mut Formatter<'_>, rel: RelId, depth: usize) -> fmt::Result {
        writeln!(f, "{:indent$}{}", "", self.rel_text(&self[rel]).trim_end(), indent = 2 * depth)?;
        self[rel].inputs().into_iter().try_for_each(|input| self.write_rel(f, input, depth + 1))
    }
}

impl Display for Plan {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (Ok((root, columns)), Ok(operators)) = (self.result(), self.operators()) else {
            return writeln!(f, "no result");
        };
        writeln!(f, "result {}", self.columns_text(columns.iter().copied()))?;
        if let Some(Entry { index, columns }) = self.entry() {
            writeln!(f, "  if [{}] is new to {}", self.columns_text(columns.iter().copied()), self[*index].name)?;
        }
        self.write_rel(f, root, 1)?;

        let (mut tensors, mut all_feeds) = (vec![], vec![]);
        for expr in self.subexpressions(operators.into_iter().flat_map(|rel| self[rel].exprs())) {
            if let Expr::Tensor { value, feeds, .. } = &self[expr] {
                tensors.push(*value);
                all_feeds.extend(feeds.iter().copied());
            }
        }
        if !tensors.is_empty() {
            writeln!(f, "tensors")?;
        }
        for feed in all_feeds.into_iter().sorted().dedup() {
            writeln!(f, "  {feed} = {}", self.feed_text(&self[feed]))?;
        }
        self.tensors
            .reachable(&tensors)
            .into_iter()
            .try_for_each(|node| writeln!(f, "  {}", self.tensors.node_text(node)))
    }
}
