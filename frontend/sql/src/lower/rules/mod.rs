//! The operators that lower to a fixpoint of rules: recursive queries, and joins whose conditions form a cycle.

mod cycles;
mod join_graph;
mod recursion;
mod sizes;

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::DFSchemaRef;
use datafusion::logical_expr::LogicalPlan;
use tenrel_plan::Repr;
use tenrel_plan::fixpoint::{Fixpoint, Merge, Relation};

pub use self::cycles::CyclicJoin;
pub use self::join_graph::is_join_tree;
pub use self::recursion::{lower_recursion, reads_work_table};

/// The fixpoint has one result, which is empty if the first input is.
pub struct Rules {
    pub fixpoint: Fixpoint,
    /// The facts of the first relations, in their order.
    pub inputs: Vec<LogicalPlan>,
    /// What the rest of the query knows the result by.
    pub schema: DFSchemaRef,
}

/// Relations hold one kind of string.
fn held_type(data_type: &DataType) -> DataType {
    if Repr::of(data_type) == Repr::String { DataType::Utf8View } else { data_type.clone() }
}

fn relation(name: impl Into<String>, fields: impl IntoIterator<Item = Field>, merge: Merge) -> Relation {
    let schema = Arc::new(Schema::new(fields.into_iter().collect::<Vec<_>>()));
    Relation { name: name.into(), schema, merge, limit: None, is_result: false }
}

/// The name of the one table that a plan reads.
fn name_of(plan: &LogicalPlan) -> &str {
    match (plan, &plan.inputs()[..]) {
        (LogicalPlan::TableScan(scan), _) => scan.table_name.table(),
        (LogicalPlan::SubqueryAlias(alias), _) => alias.alias.table(),
        (_, [input]) => name_of(input),
        _ => "stream",
    }
}
