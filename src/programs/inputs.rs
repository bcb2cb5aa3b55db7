//! Where the rows of an `.input` come from, and which columns they are.

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Schema};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use itertools::Itertools;
use tenrel_datalog::Port;
use tenrel_plan::{Error, Result, plural};
use tenrel_sql::{Catalog as _, Command, Query, Script, sql_type, translate};

use crate::catalog::Namespace;
use crate::statement::{Context, schema_of};

/// Rows whose first columns are the attributes of an input.
pub(crate) enum Feed {
    Plan(Box<LogicalPlan>),
    Batches(Vec<RecordBatch>),
}

/// Whether values keep their meaning in an attribute of this type. One that is out of range fails when it is read.
fn converts(given: &DataType, wanted: &DataType) -> bool {
    match (given, wanted) {
        (DataType::Null, _) => true,
        (DataType::Dictionary(_, values), _) => converts(values, wanted),
        (_, DataType::Utf8View) => given.is_string(),
        (_, DataType::Float64) => given.is_numeric(),
        (DataType::Boolean | DataType::Decimal128(_, 0), _) => true,
        _ => given.is_integer(),
    }
}

/// The column of `source` for each attribute: by name if all have one, and otherwise by position.
fn positions(input: &Port, source: &str, schema: &Schema) -> Result<Vec<usize>> {
    let (attributes, names) = (input.schema.fields(), || schema.fields().iter().map(|field| field.name()));
    let named = |name: &String| {
        names().position(|own| own == name).or_else(|| names().position(|own| own.eq_ignore_ascii_case(name)))
    };
    let positions = match attributes.iter().map(|attribute| named(attribute.name())).collect() {
        Some(positions) => positions,
        None if attributes.len() == schema.fields().len() => (0..attributes.len()).collect_vec(),
        None => {
            let (wanted, given) = (plural(attributes.len(), "attribute"), plural(schema.fields().len(), "column"));
            let error = Error::invalid(format!("the input `{}` has {wanted}, but {source} has {given}", input.name));
            return Err(error.with_help(format!("name each attribute as one of the columns: {}", names().join(", "))));
        }
    };
    for (attribute, column) in attributes.iter().zip(positions.iter().map(|&position| schema.field(position))) {
        if !converts(column.data_type(), attribute.data_type()) {
            let [given, wanted] = [column.data_type(), attribute.data_type()].map(sql_type);
            let (column, attribute) = (column.name(), attribute.name());
            let message =
                format!("the column `{column}` of {source} is {given}, but the attribute `{attribute}` is {wanted}");
            return Err(Error::invalid(message).with_help("change the attribute's type, or cast the column in a view"));
        }
    }
    Ok(positions)
}

impl Feed {
    pub(crate) fn of_batches(input: &Port, schema: &Schema, batches: &[RecordBatch]) -> Result<Self> {
        let positions = positions(input, "its table", schema).map_err(|error| error.at(input.span.clone()))?;
        Ok(Self::Batches(batches.iter().map(|batch| batch.project(&positions)).try_collect()?))
    }
}

impl Context<'_> {
    /// All of a table or a view. The name is never taken for a file's.
    pub(super) fn read_relation(&self, name: &str) -> Result<Query> {
        if self.snapshot.catalog.get(Namespace::Relations, name).is_none() {
            let error = Error::invalid(format!("unknown table or view `{name}`"));
            return Err(error.suggesting(name, self.snapshot.relation_names().iter().map(String::as_str)));
        }
        let text = format!("SELECT * FROM \"{}\"", name.replace('"', "\"\""));
        let script = Script::new(&text)?;
        match script.statements().next().map(|statement| self.session.frontend.bind(statement, &self.snapshot)) {
            Some(Ok(Command::Query(query))) => Ok(query),
            Some(Err(error)) => Err(Error { span: None, ..error }),
            _ => Err(Error::internal("a table is not read by a query")),
        }
    }

    /// An error has the place of the input's declaration.
    pub(crate) fn feed(&self, input: &Port, table: &str) -> Result<Feed> {
        let plan = self.read_relation(table).and_then(|query| {
            let positions = positions(input, &format!("`{table}`"), &schema_of(&query))?;
            // An input with no attributes still has to learn whether there is a row.
            let (columns, kept) = (query.plan.schema().columns(), positions.into_iter().pad_using(1, |_| 0));
            let kept =
                kept.enumerate().map(|(at, position)| Expr::Column(columns[position].clone()).alias(format!("§{at}")));
            let projected = LogicalPlanBuilder::from(query.plan).project(kept);
            projected.and_then(LogicalPlanBuilder::build).map_err(|error| translate(&error))
        });
        plan.map(|plan| Feed::Plan(plan.into())).map_err(|error| error.at(input.span.clone()))
    }
}
