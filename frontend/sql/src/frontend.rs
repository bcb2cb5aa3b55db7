//! What is built once a session: DataFusion's functions, planners and rules.

use std::sync::Arc;

use chrono::{DateTime, Utc};
use datafusion::common::alias::AliasGenerator;
use datafusion::config::ConfigOptions;
use datafusion::execution::{FunctionRegistry, SessionState, SessionStateBuilder, SessionStateDefaults};
use datafusion::logical_expr::LogicalPlan;
use datafusion::logical_expr::planner::ExprPlanner;
use datafusion::optimizer::OptimizerConfig;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::prelude::SessionConfig;
use tenrel_plan::tensor::Evaluator;
use tenrel_plan::{Error, Result};

use crate::bind::{Binder, FieldPlanner};
use crate::optimize::Rules;
use crate::similarity::cosine_similarity;
use crate::{Catalog, Command, Statement, reads_work_table, semantics, translate};

pub struct Frontend {
    pub(crate) state: SessionState,
    pub(crate) planners: Vec<Arc<dyn ExprPlanner>>,
    pub(crate) evaluator: Arc<dyn Evaluator>,
    rules: Rules,
}

impl Frontend {
    /// `evaluator` runs the models that are not compiled.
    pub fn new(evaluator: Arc<dyn Evaluator>) -> Self {
        let mut config = SessionConfig::new();
        let options = config.options_mut();
        options.sql_parser.parse_float_as_decimal = true;
        options.sql_parser.collect_spans = true;
        // Scans bring their own partitions, and dealing batches out would lose the order of a compiled sort.
        options.optimizer.enable_round_robin_repartition = false;
        options.execution.enable_file_stream_work_stealing = false;
        // These filters, like the physical rule below, prune by statistics that leave NaN out.
        options.optimizer.enable_dynamic_filter_pushdown = false;
        options.optimizer.enable_join_dynamic_filter_pushdown = false;
        options.optimizer.enable_topk_dynamic_filter_pushdown = false;
        options.optimizer.enable_aggregate_dynamic_filter_pushdown = false;
        // It objects to harmless differences in nullability.
        options.execution.skip_physical_aggregate_schema_check = true;

        // These merge filters and move projections below them, to fail on rows that a filter would have dropped.
        let mut physical_rules = PhysicalOptimizer::new().rules;
        physical_rules.retain(|rule| !rule.name().starts_with("FilterPushdown") && rule.name() != "ProjectionPushdown");

        let aggregates = SessionStateDefaults::default_aggregate_functions().into_iter().map(semantics::exact_sums);
        let aggregates = aggregates.map(semantics::with_usual_names);
        let scalars = SessionStateDefaults::default_scalar_functions().into_iter().chain([cosine_similarity()]);
        let state = SessionStateBuilder::new_with_default_features()
            .with_config(config)
            .with_scalar_functions(scalars.collect())
            .with_aggregate_functions(aggregates.collect())
            .with_physical_optimizer_rules(physical_rules)
            .build();
        let ours: [Arc<dyn ExprPlanner>; 2] = [Arc::new(semantics::ArithmeticPlanner), Arc::new(FieldPlanner)];
        let planners = ours.into_iter().chain(state.expr_planners().iter().cloned()).collect();
        Self { state, planners, evaluator, rules: Rules::new() }
    }

    /// The state that physical planning must start from.
    pub fn state(&self) -> &SessionState {
        &self.state
    }

    /// Reads the schemas of the files that the statement names, and changes nothing.
    ///
    /// The trees that the stated limits allow need a stack of many megabytes, here and in all that follows.
    pub fn bind(&self, statement: Statement<'_>, catalog: &dyn Catalog) -> Result<Command> {
        Binder::new(self, catalog, statement).command()
    }

    /// `plan` is one that [`crate::resolve`] gave.
    pub fn optimize(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        // DataFusion's planner does not look into subqueries, and takes such a query for a plain union.
        if reads_work_table(&plan) {
            let error = Error::unsupported("a recursive query cannot read itself in a subquery");
            return Err(error.with_help("join it in the FROM of its recursive term"));
        }
        let run = OptimizerRun { state: &self.state, start: Utc::now(), aliases: Arc::default() };
        self.rules.apply(plan, &run).map_err(|error| translate(&error))
    }

    pub fn check_function_name(&self, name: &str) -> Result<()> {
        match self.function_names().any(|builtin| builtin.eq_ignore_ascii_case(name)) {
            true => Err(Error::invalid(format!("`{name}` is the name of a built-in function"))),
            false => Ok(()),
        }
    }

    /// The names of the built-in functions.
    pub fn function_names(&self) -> impl Iterator<Item = &str> {
        let scalar = self.state.scalar_functions().keys().chain(self.state.higher_order_functions().keys());
        scalar.chain(self.state.aggregate_functions().keys()).chain(self.state.window_functions().keys()).map(|n| &**n)
    }
}

struct OptimizerRun<'a> {
    state: &'a SessionState,
    start: DateTime<Utc>,
    aliases: Arc<AliasGenerator>,
}

impl OptimizerConfig for OptimizerRun<'_> {
    fn query_execution_start_time(&self) -> Option<DateTime<Utc>> {
        Some(self.start)
    }

    fn alias_generator(&self) -> &Arc<AliasGenerator> {
        &self.aliases
    }

    fn options(&self) -> Arc<ConfigOptions> {
        self.state.config_options().clone()
    }

    fn function_registry(&self) -> Option<&dyn FunctionRegistry> {
        Some(self.state)
    }
}
