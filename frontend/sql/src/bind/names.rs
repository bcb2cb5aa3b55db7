//! Names that match in any letter case, and come out as they were spelt.
//!
//! Inside plans every name is in lower case. The exception is a name that two columns of one table or select list
//! share in all but case: throughout that statement, it is matched exactly.

use std::collections::{HashMap, HashSet};

use datafusion::common::DFSchema;
use datafusion::sql::sqlparser::ast::{Expr, Query, Select, SelectItem, SetExpr};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Location, Token, TokenWithSpan};

#[derive(Default)]
pub(super) struct Spellings {
    /// The names that are matched exactly, in lower case.
    exact: HashSet<String>,
    /// Each of their spellings.
    variants: HashSet<String>,
    /// The spelling of each column of a table, by the table's alias and the column's name, both in lower case.
    columns: HashMap<(String, String), String>,
    /// By the name alone: the spellings that the statement gives, and those that tables do.
    aliases: HashMap<String, String>,
    any_table: HashMap<String, String>,
    /// For each select, by its place, the alias or the text of each item that has one.
    labels: HashMap<Location, Vec<Option<String>>>,
    /// What the aliases that we made up stand for.
    invented: HashMap<String, String>,
}

/// The select that names the columns of a query.
pub(super) fn first_select(query: &Query) -> Option<&Select> {
    let mut body = &*query.body;
    loop {
        body = match body {
            SetExpr::Select(select) => return Some(select),
            SetExpr::Query(query) => &query.body,
            SetExpr::SetOperation { left, .. } => left,
            _ => return None,
        };
    }
}

pub(super) fn unnested(mut expr: &Expr) -> &Expr {
    while let Expr::Nested(inner) = expr {
        expr = inner;
    }
    expr
}

/// Makes the names distinct by numbering those that repeat an earlier one.
pub(super) fn distinct(names: impl IntoIterator<Item = String>) -> Vec<String> {
    let mut taken = HashSet::new();
    let number = |name: String| {
        let mut candidates = std::iter::once(name.clone()).chain((1..).map(|number| format!("{name}_{number}")));
        candidates.find(|candidate| taken.insert(candidate.clone())).unwrap_or_default()
    };
    names.into_iter().map(number).collect()
}

impl Spellings {
    /// Notes the names that differ from a neighbour only by case.
    pub(super) fn add_neighbours<'n>(&mut self, names: impl IntoIterator<Item = &'n String>) {
        let mut seen = HashMap::new();
        for name in names {
            if let Some(other) = seen.insert(name.to_ascii_lowercase(), name)
                && other != name
            {
                self.exact.insert(name.to_ascii_lowercase());
                self.variants.extend([name.clone(), other.clone()]);
            }
        }
    }

    pub(super) fn add_table(&mut self, alias: &str, columns: &[String]) {
        self.add_neighbours(columns);
        for column in columns {
            self.columns.insert((alias.to_ascii_lowercase(), column.to_ascii_lowercase()), column.clone());
            self.any_table.entry(column.to_ascii_lowercase()).or_insert_with(|| column.clone());
        }
    }

    pub(super) fn add_aliases(&mut self, aliases: Vec<String>) {
        self.add_neighbours(&aliases);
        for alias in aliases {
            self.aliases.entry(alias.to_ascii_lowercase()).or_insert(alias);
        }
    }

    pub(super) fn add_select(&mut self, select: &Select) {
        let alias = |item: &SelectItem| match item {
            SelectItem::ExprWithAlias { alias, .. } => Some(alias.value.clone()),
            _ => None,
        };
        let label = |item: &SelectItem| match item {
            SelectItem::UnnamedExpr(expr)
                if !matches!(unnested(expr), Expr::Identifier(_) | Expr::CompoundIdentifier(_)) =>
            {
                // Arrow's C interface cannot carry a NUL in a name.
                Some(expr.to_string().replace('\0', "\\0"))
            }
            _ => alias(item),
        };
        self.add_aliases(select.projection.iter().filter_map(alias).collect());
        self.labels.insert(select.select_token.0.span.start, select.projection.iter().map(label).collect());
    }

    pub(super) fn label(&self, select: Location, item: usize) -> Option<&String> {
        self.labels.get(&select)?.get(item)?.as_ref()
    }

    pub(super) fn invent(&mut self, alias: String, label: String) {
        self.invented.entry(alias).or_insert(label);
    }

    pub(super) fn has_column(&self, name: &str) -> bool {
        let name = name.to_ascii_lowercase();
        self.any_table.contains_key(&name) || self.aliases.contains_key(&name)
    }

    /// The column for a feature of a model.
    pub(super) fn column_for<'n>(&'n self, feature: &'n str) -> &'n str {
        if self.has_column(feature) {
            return feature;
        }
        let columns = self.any_table.values().chain(self.aliases.values());
        columns.filter(|column| is_exported_as(column, feature)).min().map_or(feature, |c| c)
    }

    /// What `name` is called inside plans.
    pub(super) fn inner(&self, name: &str) -> String {
        let lower = name.to_ascii_lowercase();
        if self.exact.contains(&lower) { name.into() } else { lower }
    }

    /// The tokens with their names as plans have them, or `None` if the planner's own folding does that already.
    pub(super) fn fold(&self, tokens: &[TokenWithSpan]) -> Option<Vec<TokenWithSpan>> {
        // The planner does not fold the names that follow these words after a `*`.
        let edits_star = |token: &TokenWithSpan| matches!(&token.token, Token::Word(w) if matches!(w.keyword, Keyword::EXCLUDE | Keyword::EXCEPT | Keyword::REPLACE));
        let (mut folded, folds_all) = (None, tokens.iter().any(edits_star));
        for (index, token) in tokens.iter().enumerate() {
            let Token::Word(word) = &token.token else { continue };
            let changes = word.value.contains(|c: char| c.is_ascii_uppercase())
                && match word.quote_style {
                    Some(_) => self.inner(&word.value) != word.value,
                    None => folds_all || self.variants.contains(&word.value),
                };
            if changes && let Token::Word(new) = &mut folded.get_or_insert_with(|| tokens.to_vec())[index].token {
                if self.variants.contains(&word.value) {
                    (new.quote_style, new.keyword) = (Some('"'), Keyword::NoKeyword);
                } else {
                    new.value.make_ascii_lowercase();
                }
            }
        }
        folded
    }

    /// The spelling of an inner name, wherever it came from.
    pub(super) fn outer<'n>(&'n self, name: &'n str) -> &'n str {
        match self.exact.contains(&name.to_ascii_lowercase()) {
            true => name,
            false => self.aliases.get(name).or_else(|| self.any_table.get(name)).map_or(name, String::as_str),
        }
    }

    /// The names that users see for the columns of a query, whose first select is at `top`.
    pub(super) fn of_columns(&self, schema: &DFSchema, top: Option<Location>) -> Vec<String> {
        let labels = top.and_then(|top| self.labels.get(&top)).into_iter().flatten().flatten();
        let labels: HashMap<_, _> = labels.rev().map(|label| (self.inner(label), label)).collect();
        let spell = |table: Option<&str>, name: &str| {
            let of_table = || self.columns.get(&(table?.into(), name.into())).filter(|known| self.inner(known) == name);
            let known = labels.get(name).copied().or_else(of_table).or_else(|| self.invented.get(name));
            // The planner calls a field of a struct `table.column[field]`.
            let field =
                name.strip_suffix(']').and_then(|name| name.rsplit_once('[')).filter(|_| !self.has_column(name));
            known.map_or_else(|| field.map_or_else(|| self.outer(name), |(_, field)| field), String::as_str).into()
        };
        schema.iter().map(|(table, field)| spell(table.map(|table| table.table()), field.name())).collect()
    }
}

/// LightGBM writes the spaces of a name as underscores. skl2onnx does so with most marks, and puts one before a digit.
pub(super) fn is_exported_as(column: &str, feature: &str) -> bool {
    let plain = column.replace(|c: char| !c.is_alphanumeric() && c != '+', "_");
    let start = if column.starts_with(|c: char| c.is_ascii_digit()) { "_" } else { "" };
    [column.replace(' ', "_"), format!("{start}{plain}")].iter().any(|name| name.eq_ignore_ascii_case(feature))
}
