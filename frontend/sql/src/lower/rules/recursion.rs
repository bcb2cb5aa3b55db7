//! `WITH RECURSIVE`: one relation, with the static term as its facts and the recursive term as its rule.

use arrow::datatypes::Field;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result as DfResult};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, RecursiveQuery};
use tenrel_plan::fixpoint::{Action, Fixpoint, Merge, Relation, Rule};
use tenrel_plan::{Error, Plan, Rel, Repr, Result, SourceColumn, SourceInfo, sql_type};

use super::{Rules, held_type, is_join_tree, name_of, relation};
use crate::lower::{Lowered, Scanned, lower, lower_above};
use crate::plans::{columns, owned, project};
use crate::{estimated_rows, translate};

/// The recursive query whose latest rows `operator` scans.
fn work_table(operator: &LogicalPlan) -> Option<&str> {
    let LogicalPlan::TableScan(scan) = operator else { return None };
    source_as_provider(&scan.source).ok()?.is::<CteWorkTable>().then(|| scan.table_name.table())
}

/// The name in each scan of a work table whose query lies outside `plan`.
fn open_work_tables(plan: &LogicalPlan) -> Vec<&str> {
    let mut names: Vec<_> = plan.inputs().into_iter().flat_map(open_work_tables).chain(work_table(plan)).collect();
    if let LogicalPlan::RecursiveQuery(query) = plan {
        names.retain(|name| *name != query.name);
    }
    names
}

/// Whether the rows of `plan` differ from round to round of a recursive query around it.
pub fn reads_work_table(plan: &LogicalPlan) -> bool {
    !open_work_tables(plan).is_empty()
}

fn fields(schema: &DFSchema) -> impl Iterator<Item = Field> {
    schema.fields().iter().map(|field| Field::new(field.name(), held_type(field.data_type()), true))
}

/// At least `limit` rows are derived, if there are so many. An error of the kind `Unsupported` names what keeps the
/// query from being compiled.
pub fn lower_recursion(query: &RecursiveQuery, limit: Option<usize>) -> Result<Rules> {
    let term = &*query.recursive_term;
    let is_empty = matches!(term, LogicalPlan::EmptyRelation(empty) if !empty.produce_one_row);
    if !is_empty && open_work_tables(term) != [&query.name] {
        return Err(Error::unsupported("a recursive term that does not read its own query just once"));
    }
    let head = relation(&query.name, fields(&query.schema), if query.is_distinct { Merge::Set } else { Merge::Bag });
    let foreign = head.schema.fields().iter().find(|field| Repr::of(field.data_type()) == Repr::Foreign);
    if let Some(field) = foreign.filter(|_| query.is_distinct) {
        return Err(Error::unsupported(format!("a recursive UNION of type {}", sql_type(field.data_type()))));
    }

    let term = with_whole_work_table(term).map_err(|error| translate(&error))?;
    let Lowered { mut plan, inputs: sources } = lower_above(&term, &scanned, invariants(&term))?;
    convert_result(&mut plan, &head)?;

    let (mut fixpoint, mut inputs, mut reads) = (Fixpoint::default(), vec![owned(&query.static_term)], vec![]);
    let head = fixpoint.relations.push(Relation { limit, is_result: true, ..head });
    for source in sources {
        if work_table(source).is_some() {
            reads.push(head);
        } else if reads_work_table(source) {
            return Err(lower(source, &scanned).err().unwrap_or_else(|| Error::unsupported("this recursive query")));
        } else {
            reads.push(fixpoint.relations.push(relation(name_of(source), fields(source.schema()), Merge::Bag)));
            inputs.push(source.clone());
        }
    }
    let (name, action) = (format!("the recursive term of {}", query.name), Action::Query(reads));
    fixpoint.rules.push(Rule { name, span: None, plan, head, values: vec![], body: vec![], action });
    Ok(Rules { fixpoint, inputs, schema: query.schema.clone() })
}

/// A source has all the columns of its relation, and the root of a region cannot be a source.
fn with_whole_work_table(term: &LogicalPlan) -> DfResult<LogicalPlan> {
    let widened = term.clone().transform_up(|operator| match &operator {
        LogicalPlan::TableScan(scan) if work_table(&operator).is_some() => {
            let whole = LogicalPlanBuilder::scan(scan.table_name.clone(), scan.source.clone(), None)?.build()?;
            project(whole, columns(&operator)).map(Transformed::yes)
        }
        _ => Ok(Transformed::no(operator)),
    });
    project(widened?.data, term.schema().columns().into_iter().map(Expr::Column))
}

/// The largest parts below `operator` that are the same in every round. Inner joins are left to the rule, which can
/// start them from the few rows of a round.
fn invariants(operator: &LogicalPlan) -> Vec<&LogicalPlan> {
    let parts = operator.inputs().into_iter().map(|input| {
        let stays = reads_work_table(input) || is_join_tree(operator) && is_join_tree(input);
        if stays { invariants(input) } else { vec![input] }
    });
    parts.flatten().collect()
}

fn scanned(input: &LogicalPlan) -> Scanned {
    let columns =
        fields(input.schema()).map(|field| SourceColumn::plain(field.name(), field.data_type().clone(), true));
    let (name, estimated_rows) = (name_of(input).into(), estimated_rows(input));
    Scanned { info: SourceInfo { name, columns: columns.collect(), estimated_rows, sample: None }, live: None }
}

/// Gives the result of `plan` the types of `head`.
fn convert_result(plan: &mut Plan, head: &Relation) -> Result<()> {
    let (input, result) = plan.result()?;
    let (mut result, mut columns) = (result.to_vec(), vec![]);
    for (column, field) in result.iter_mut().zip(head.schema.fields()) {
        if plan[*column].data_type != *field.data_type() {
            let value = plan.read(*column);
            let value = plan.cast(value, field.data_type().clone())?;
            *column = plan.column_for(field.name(), value);
            columns.push((*column, value));
        }
    }
    let root = if columns.is_empty() { input } else { plan.rel(Rel::Map { input, columns })? };
    plan.set_result(root, result);
    Ok(())
}
