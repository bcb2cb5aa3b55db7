//! The arenas of a plan, and the checked way to add to them.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ops;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use cranelift_entity::{EntityRef, PrimaryMap};

use crate::tensor::{Graph, TensorId};
use crate::*;

/// A query, or the part of one that is compiled.
///
/// Equal expressions, feeds and tensors have equal ids, so whatever is written twice is computed once.
/// The methods that add to a plan fail with [`ErrorKind::Unsupported`] on types that generated code cannot
/// handle, and leave the plan usable: a front end can then call a library function instead.
#[derive(Clone, Debug, Default)]
pub struct Plan {
    pub tensors: Graph,
    pub(crate) sources: PrimaryMap<SourceId, SourceInfo>,
    pub(crate) rels: PrimaryMap<RelId, Rel>,
    pub(crate) feeds: PrimaryMap<FeedId, Feed>,
    pub(crate) exprs: PrimaryMap<ExprId, (Expr, DataType)>,
    pub(crate) screens: HashMap<ExprId, ExprId>,
    columns: PrimaryMap<ColumnId, Column>,
    indexes: PrimaryMap<IndexId, Index>,
    libraries: PrimaryMap<LibraryId, Arc<dyn BatchFunction>>,
    expr_ids: HashMap<(Expr, DataType), ExprId>,
    result: Option<(RelId, Vec<ColumnId>)>,
    entry: Option<Entry>,
}

impl Plan {
    pub fn column(&mut self, name: impl Into<String>, data_type: DataType) -> ColumnId {
        self.columns.push(Column { name: name.into(), data_type })
    }

    /// A new column to hold the value of `expr`.
    pub fn column_for(&mut self, name: impl Into<String>, expr: ExprId) -> ColumnId {
        self.column(name, self.type_of(expr).clone())
    }

    pub(crate) fn name_like(&mut self, column: ColumnId, model: ColumnId) {
        self.columns[column].name = self.columns[model].name.clone();
    }

    pub fn expr(&mut self, expr: Expr, data_type: DataType) -> Result<ExprId> {
        let typed = (expr, data_type);
        if let Some(&id) = self.expr_ids.get(&typed) {
            return Ok(id);
        }
        self.check_expr(&typed.0, &typed.1)?;
        let id = self.exprs.push(typed.clone());
        self.expr_ids.insert(typed, id);
        Ok(id)
    }

    pub fn read(&mut self, column: ColumnId) -> ExprId {
        self.expr(Expr::Column(column), self[column].data_type.clone()).expect("a column has its own type")
    }

    pub fn literal(&mut self, literal: Literal, data_type: DataType) -> Result<ExprId> {
        self.expr(Expr::Literal(literal), data_type)
    }

    pub fn condition(&mut self, expr: Expr) -> Result<ExprId> {
        self.expr(expr, DataType::Boolean)
    }

    pub fn cast(&mut self, value: ExprId, to: DataType) -> Result<ExprId> {
        if *self.type_of(value) == to { Ok(value) } else { self.expr(Expr::Cast(value), to) }
    }

    /// `CASE WHEN condition THEN value END`
    pub fn when(&mut self, condition: ExprId, value: ExprId) -> Result<ExprId> {
        let data_type = self.type_of(value).clone();
        let otherwise = self.literal(Literal::Null, data_type.clone())?;
        self.expr(Expr::Case { branches: vec![(condition, value)], otherwise }, data_type)
    }

    /// Calls that share an id and their operands are made once, so each volatile call needs an id of its own.
    pub fn library(&mut self, function: Arc<dyn BatchFunction>) -> LibraryId {
        let known = self.libraries.iter().find(|(_, known)| function.is_pure() && Arc::ptr_eq(known, &function));
        known.map(|(id, _)| id).unwrap_or_else(|| self.libraries.push(function))
    }

    /// Offers a test that cannot fail, and is true wherever `conjunct` is true or fails. It may go ahead of a model.
    pub fn offer_screen(&mut self, conjunct: ExprId, screen: ExprId) {
        self.screens.insert(conjunct, screen);
    }

    pub fn has_models(&self) -> bool {
        !self.feeds.is_empty()
    }

    pub fn feed(&mut self, feed: Feed) -> FeedId {
        let known = self.feeds.iter().find(|(_, known)| **known == feed).map(|(id, _)| id);
        known.unwrap_or_else(|| self.feeds.push(feed))
    }

    /// The tensor that a feed gives.
    pub fn input(&mut self, id: FeedId) -> Result<TensorId> {
        let Feed { ty, values, .. } = &self.feeds[id];
        match values {
            FeedValues::Sequence(_) => self.tensors.sequence(id.index(), ty.clone()),
            _ => self.tensors.input(id.index(), ty.clone()),
        }
    }

    /// Adds a source and its scan. When the plan runs, sources are bound in the order of these calls.
    pub fn scan(&mut self, info: SourceInfo) -> (RelId, Vec<ColumnId>) {
        let columns: Vec<_> = info.columns.iter().map(|c| self.column(&c.name, c.data_type.clone())).collect();
        let source = self.sources.push(info);
        (self.rels.push(Rel::Scan { source, columns: columns.clone() }), columns)
    }

    /// When the plan runs, indexes are bound in the order of these calls.
    pub fn add_index(&mut self, index: Index) -> IndexId {
        self.indexes.push(index)
    }

    pub fn rel(&mut self, rel: Rel) -> Result<RelId> {
        self.check_rel(&rel)?;
        Ok(self.rels.push(rel))
    }

    /// Names what the plan returns. A column may be named more than once, and there may be none.
    pub fn set_result(&mut self, root: RelId, columns: Vec<ColumnId>) {
        self.result = Some((root, columns));
    }

    /// It is set after the rewrites have run.
    pub fn set_entry(&mut self, entry: Entry) -> Result<()> {
        self.check_indexed(&entry.columns, entry.index)?;
        self.entry = Some(entry);
        Ok(())
    }

    pub fn entry(&self) -> Option<&Entry> {
        self.entry.as_ref()
    }

    pub fn result(&self) -> Result<(RelId, &[ColumnId])> {
        let (root, columns) = self.result.as_ref().ok_or_else(|| Error::internal("the plan has no result"))?;
        Ok((*root, columns))
    }

    /// The schema of batches that hold these columns. Every field is nullable.
    pub fn schema(&self, columns: &[ColumnId]) -> SchemaRef {
        let fields = columns.iter().map(|&c| Field::new(&self[c].name, self[c].data_type.clone(), true));
        Arc::new(Schema::new(fields.collect::<Vec<_>>()))
    }

    pub fn source_count(&self) -> usize {
        self.sources.len()
    }

    pub fn type_of(&self, expr: ExprId) -> &DataType {
        &self.exprs[expr].1
    }

    pub fn repr_of(&self, expr: ExprId) -> Repr {
        Repr::of(self.type_of(expr))
    }

    /// The operands of an expression, with those that a tensor reads through its feeds.
    pub fn operands(&self, expr: ExprId) -> Vec<ExprId> {
        match &self[expr] {
            Expr::Tensor { feeds, .. } => feeds.iter().flat_map(|&feed| self[feed].values.exprs()).copied().collect(),
            other => other.clone().operands_mut().into_iter().map(|operand| *operand).collect(),
        }
    }

    /// `roots` and everything below them, each once.
    pub fn subexpressions(&self, roots: impl IntoIterator<Item = ExprId>) -> Vec<ExprId> {
        let mut seen = HashSet::new();
        let mut found: Vec<_> = roots.into_iter().filter(|&root| seen.insert(root)).collect();
        let mut next = 0;
        while let Some(&expr) = found.get(next) {
            found.extend(self.operands(expr).into_iter().filter(|&operand| seen.insert(operand)));
            next += 1;
        }
        found
    }

    pub fn columns_read(&self, roots: impl IntoIterator<Item = ExprId>) -> BTreeSet<ColumnId> {
        let column = |expr| if let Expr::Column(column) = self[expr] { Some(column) } else { None };
        self.subexpressions(roots).into_iter().filter_map(column).collect()
    }

    /// The terms of a chain of `AND`, in the order of evaluation.
    pub fn conjuncts(&self, predicate: ExprId) -> Vec<ExprId> {
        let (mut pending, mut terms) = (vec![predicate], vec![]);
        while let Some(term) = pending.pop() {
            match self[term] {
                Expr::And(left, right) => pending.extend([right, left]),
                Expr::Literal(Literal::Bool(true)) => {}
                _ => terms.push(term),
            }
        }
        terms
    }

    /// The `AND` of `terms` in their order, as a balanced tree, so that thousands of them nest only a few levels deep.
    pub fn conjunction(&mut self, terms: &[ExprId]) -> Result<ExprId> {
        match terms {
            [] => self.literal(Literal::Bool(true), DataType::Boolean),
            [only] => Ok(*only),
            _ => {
                let (left, right) = terms.split_at(terms.len() / 2);
                let both = Expr::And(self.conjunction(left)?, self.conjunction(right)?);
                self.condition(both)
            }
        }
    }

    /// The column that has the value of `expr`, if that only reads one or widens it.
    pub fn plain_column(&self, expr: ExprId) -> Option<ColumnId> {
        match self[expr] {
            Expr::Column(column) => Some(column),
            Expr::Cast(inner) => {
                let same_scale = Repr::scale(self.type_of(inner)) == Repr::scale(self.type_of(expr));
                match (self.repr_of(inner), self.repr_of(expr)) {
                    (Repr::Int(from), Repr::Int(to)) if same_scale && to.contains(from) => self.plain_column(inner),
                    (Repr::String, Repr::String) => self.plain_column(inner),
                    _ => None,
                }
            }
            _ => None,
        }
    }

    /// Whether an expression makes a call, or has types that allow it to raise an error.
    pub fn may_fail(&self, expr: ExprId) -> bool {
        self.subexpressions([expr]).into_iter().any(|part| self.may_fail_itself(part))
    }

    /// As [`Self::may_fail`], whatever its operands do.
    pub(crate) fn may_fail_itself(&self, part: ExprId) -> bool {
        match self[part] {
            Expr::Cast(_) if self.plain_column(part).is_some() => false,
            Expr::Arithmetic(..) | Expr::Cast(_) | Expr::Builtin(Builtin::Negate | Builtin::Abs, _) => {
                matches!(self.repr_of(part), Repr::Int(_))
            }
            _ => self[part].is_call(),
        }
    }

    /// The columns that operators above `rel` may read.
    pub fn columns_of(&self, rel: RelId) -> Vec<ColumnId> {
        let passed = match self[rel] {
            Rel::Aggregate { .. } | Rel::Union { .. } => vec![],
            Rel::Join { kind, left, .. } if !kind.keeps_right_columns() => vec![left],
            ref other => other.inputs(),
        };
        passed.into_iter().flat_map(|input| self.columns_of(input)).chain(self[rel].defines()).collect()
    }

    /// The operators that the result depends on, each after its inputs.
    pub fn operators(&self) -> Result<Vec<RelId>> {
        let (mut pending, mut order) = (vec![self.result()?.0], vec![]);
        while let Some(rel) = pending.pop() {
            order.push(rel);
            pending.extend(self[rel].inputs());
        }
        order.reverse();
        Ok(order)
    }
}

macro_rules! index_by {
    ($($id:ty => $arena:ident: $item:ty),*) => {$(
        impl ops::Index<$id> for Plan {
            type Output = $item;

            fn index(&self, id: $id) -> &$item {
                &self.$arena[id]
            }
        }
    )*};
}

index_by!(
    RelId => rels: Rel,
    ColumnId => columns: Column,
    SourceId => sources: SourceInfo,
    FeedId => feeds: Feed,
    IndexId => indexes: Index,
    LibraryId => libraries: Arc<dyn BatchFunction>
);

impl ops::Index<ExprId> for Plan {
    type Output = Expr;

    fn index(&self, id: ExprId) -> &Expr {
        &self.exprs[id].0
    }
}
