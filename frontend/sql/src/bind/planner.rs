//! What DataFusion's planner asks of us: relations, functions, and the fields of structs.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, SchemaRef};
use datafusion::catalog::TableFunctionArgs;
use datafusion::common::{Column, DFSchema, Result, ScalarValue, TableReference};
use datafusion::config::ConfigOptions;
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::{ViewTable, provider_as_source};
use datafusion::functions::core::expr_fn::get_field;
use datafusion::logical_expr::planner::{ContextProvider, ExprPlanner, PlannerResult, RawFieldAccessExpr};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{
    AggregateUDF, Expr, ExprSchemable, GetFieldAccess, HigherOrderUDF, LogicalPlanBuilder, ScalarUDF, TableSource,
    WindowUDF,
};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use tenrel_plan::Error;

use super::Binder;
use super::names::distinct;
use super::reports::{EVALUATE, REPORTS};
use super::survey::{Opened, output_key};
use crate::errors::raise;
use crate::model::Model;
use crate::{Callee, semantics};

impl ContextProvider for Binder<'_> {
    fn get_table_source(&self, name: TableReference) -> Result<Arc<dyn TableSource>> {
        let key = name.to_vec().join(".");
        let own = if name.schema().is_some() { output_key(&key) } else { key.clone() };
        let opened = match self.relations.get(&own).or_else(|| self.relations.get(&own.to_ascii_lowercase())) {
            Some(opened) => opened.as_ref().map_err(|error| raise(error.clone()))?,
            None => return Err(raise(self.unknown_table(&key))),
        };
        let outer = opened.column_names();
        let inner = distinct(outer.iter().map(|name| self.spellings.inner(name)));
        let plan = match opened {
            Opened::Table(table) if inner == outer => return Ok(provider_as_source(table.clone())),
            Opened::Table(table) => LogicalPlanBuilder::scan(name, provider_as_source(table.clone()), None)?,
            Opened::View(query, _) => LogicalPlanBuilder::from(query.plan.clone()),
        };
        let columns =
            plan.schema().columns().into_iter().zip(inner).map(|(column, name)| Expr::Column(column).alias(name));
        Ok(provider_as_source(Arc::new(ViewTable::new(plan.project(columns)?.build()?, None))))
    }

    fn get_table_function_source(&self, name: &str, args: Vec<Expr>) -> Result<Arc<dyn TableSource>> {
        if let Some(evaluation) = self.evaluation(&args) {
            return evaluation;
        }
        let state = &self.frontend.state;
        let Some(function) = state.table_functions().get(&name.to_ascii_lowercase()) else {
            let ours =
                ["read_csv", "read_json", "read_parquet", EVALUATE].into_iter().chain(REPORTS.map(|(name, _)| name));
            let known = state.table_functions().keys().map(String::as_str).chain(ours);
            return Err(raise(Error::invalid(format!("unknown table function `{name}`")).suggesting(name, known)));
        };
        let row = LogicalPlanBuilder::empty(true)
            .project(args.into_iter().enumerate().map(|(i, arg)| arg.alias(i.to_string())))?;
        let row = semantics::analyze(row.build()?, self.options())?;
        let simplifier = ExprSimplifier::new(
            SimplifyContext::builder().with_query_execution_start_time(Some(chrono::Utc::now())).build(),
        );
        let args =
            row.expressions().into_iter().map(|arg| simplifier.simplify(arg.unalias())).collect::<Result<Vec<_>>>()?;
        Ok(provider_as_source(function.create_table_provider_with_args(TableFunctionArgs::new(&args, state))?))
    }

    fn create_cte_work_table(&self, name: &str, schema: SchemaRef) -> Result<Arc<dyn TableSource>> {
        Ok(provider_as_source(Arc::new(CteWorkTable::new(name, schema))))
    }

    fn get_expr_planners(&self) -> &[Arc<dyn ExprPlanner>] {
        &self.frontend.planners
    }

    fn get_function_meta(&self, name: &str) -> Option<Arc<ScalarUDF>> {
        // One that cannot be read has been reported when its call was prepared.
        match self.function(name).ok()? {
            Some(Callee::Tensor(function)) => {
                Some(Arc::new(Model::new(function, self.frontend.evaluator.clone()).into()))
            }
            Some(Callee::External(function)) => Some(Arc::new(function.into())),
            None => {
                self.frontend.state.scalar_functions().get(name).cloned().or_else(|| semantics::Label::function(name))
            }
        }
    }

    fn get_higher_order_meta(&self, name: &str) -> Option<Arc<HigherOrderUDF>> {
        self.frontend.state.higher_order_functions().get(name).cloned()
    }

    fn get_aggregate_meta(&self, name: &str) -> Option<Arc<AggregateUDF>> {
        self.frontend.state.aggregate_functions().get(name).cloned()
    }

    fn get_window_meta(&self, name: &str) -> Option<Arc<WindowUDF>> {
        self.frontend.state.window_functions().get(name).cloned()
    }

    fn get_variable_type(&self, _: &[String]) -> Option<DataType> {
        None
    }

    fn options(&self) -> &ConfigOptions {
        self.frontend.state.config_options()
    }

    fn udf_names(&self) -> Vec<String> {
        self.frontend.state.scalar_functions().keys().cloned().collect()
    }

    fn higher_order_function_names(&self) -> Vec<String> {
        self.frontend.state.higher_order_functions().keys().cloned().collect()
    }

    fn udaf_names(&self) -> Vec<String> {
        self.frontend.state.aggregate_functions().keys().cloned().collect()
    }

    fn udwf_names(&self) -> Vec<String> {
        self.frontend.state.window_functions().keys().cloned().collect()
    }
}

/// Finds the fields of structs in any letter case.
#[derive(Debug)]
pub(crate) struct FieldPlanner;

fn find_field<'a>(parent: &'a DataType, name: &str) -> Option<&'a Field> {
    let DataType::Struct(fields) = parent else { return None };
    let exact = fields.iter().find(|field| field.name() == name);
    exact.or_else(|| fields.iter().find(|field| field.name().eq_ignore_ascii_case(name))).map(|field| &**field)
}

impl ExprPlanner for FieldPlanner {
    fn plan_field_access(
        &self,
        mut raw: RawFieldAccessExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawFieldAccessExpr>> {
        if let GetFieldAccess::NamedStructField { name: literal } = &mut raw.field_access
            && let Some(Some(name)) = literal.try_as_str()
            && let Ok(parent @ DataType::Struct(fields)) = &raw.expr.get_type(schema)
        {
            let Some(field) = find_field(parent, name) else {
                let known = fields.iter().map(|field| field.name().as_str()).collect::<Vec<_>>();
                let error = Error::invalid(format!("unknown field `{name}`"));
                return Err(raise(
                    error.with_help(format!("the fields are {}", known.join(", "))).suggesting(name, known),
                ));
            };
            *literal = ScalarValue::from(field.name().as_str());
        }
        Ok(PlannerResult::Original(raw))
    }

    fn plan_compound_identifier(
        &self,
        column: &Field,
        table: Option<&TableReference>,
        path: &[String],
    ) -> Result<PlannerResult<Vec<Expr>>> {
        let (mut expr, mut field) = (Expr::Column(Column::from((table, column))), column);
        for name in path {
            let Some(inner) = find_field(field.data_type(), name) else { return Ok(PlannerResult::Original(vec![])) };
            (expr, field) = (get_field(expr, inner.name().as_str()), inner);
        }
        Ok(PlannerResult::Planned(expr))
    }
}
