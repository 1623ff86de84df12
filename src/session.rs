//! Installs the plugin in a session.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::OptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use datafusion::prelude::{DataFrame, SessionContext};

use crate::physical::ReportLog;
use crate::{Report, SkylineOptions, SkylinePlanner, SkylineRule, compat, sql};

/// Installs the plugin.
pub trait WithSkyline {
    /// Adds the functions, the settings, [`SkylineRule`] and a query planner.
    ///
    /// On a builder, call it after `with_config`, `with_optimizer_rules`,
    /// `with_table_functions` and `with_window_functions`, which replace what it adds. A session
    /// that needs its own query planner sets that afterwards, and gives it a [`SkylinePlanner`].
    #[must_use]
    fn with_skyline(self) -> Self;
}

impl WithSkyline for SessionStateBuilder {
    fn with_skyline(mut self) -> Self {
        let config = self.config().get_or_insert_default();
        if config
            .options()
            .extensions
            .get::<SkylineOptions>()
            .is_none()
        {
            config
                .options_mut()
                .extensions
                .insert(SkylineOptions::default());
        }
        config.set_extension(Arc::new(ReportLog::default()));
        self.window_functions()
            .get_or_insert_default()
            .extend(sql::window_functions());
        self.expr_planners()
            .get_or_insert_default()
            .insert(0, Arc::new(sql::ConstantCheck));
        let report = sql::report_function();
        self.table_functions()
            .get_or_insert_default()
            .insert(report.name().into(), report);
        let (rule, rules) = (
            SkylineRule::default(),
            &mut self.optimizer().get_or_insert_default().rules,
        );
        rules.retain(|other| other.name() != rule.name());
        rules.insert(0, Arc::new(rule));
        self.with_query_planner(Arc::new(SkylineQueryPlanner(SkylinePlanner::default())))
    }
}

impl WithSkyline for SessionContext {
    fn with_skyline(self) -> Self {
        let builder = SessionStateBuilder::new_from_existing(self.state());
        *self.state_ref().write() = builder
            .with_session_id(self.session_id())
            .with_skyline()
            .build();
        self
    }
}

/// SQL with the skyline clause, and its reports.
pub trait SkylineContextExt {
    /// Like [`SessionContext::sql`], for a statement that may have the clause.
    fn sql_with_skyline(&self, sql: &str) -> impl Future<Output = Result<DataFrame>> + Send;

    /// Removes and returns the reports of the skylines computed in this session, oldest first.
    /// The session keeps the latest 10,000.
    fn take_skyline_reports(&self) -> Vec<Report>;
}

impl SkylineContextExt for SessionContext {
    async fn sql_with_skyline(&self, sql: &str) -> Result<DataFrame> {
        let state = self.state();
        let statement = sql::parse_one(sql, &state.config_options().sql_parser)?;
        compat::execute(self, sql::plan(&state, statement).await?).await
    }

    fn take_skyline_reports(&self) -> Vec<Report> {
        let log = self
            .state_ref()
            .read()
            .config()
            .get_extension::<ReportLog>();
        log.map(|log| log.take()).unwrap_or_default()
    }
}

/// DataFusion's planner with ours as its one extension.
#[derive(Debug)]
pub(crate) struct SkylineQueryPlanner(pub SkylinePlanner);

#[async_trait]
impl QueryPlanner for SkylineQueryPlanner {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let planner =
            DefaultPhysicalPlanner::with_extension_planners(vec![Arc::new(self.0.clone())]);
        let safe = compat::safeguard_change(plan)?;
        planner
            .create_physical_plan(safe.as_ref().unwrap_or(plan), session)
            .await
    }
}
