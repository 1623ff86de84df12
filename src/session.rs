//! Installs the plugin in a DataFusion session, and runs SQL that has the skyline clause.
//!
//! [`WithSkyline`] is the one place that lists all the hooks through which the plugin extends
//! DataFusion.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use datafusion::prelude::{DataFrame, SessionContext};

use crate::logical::RepairScope;
use crate::physical::{
    HypervolumeExec, ReportLog, SkylineExec, SkylineScanExec, SkylineWindowExec, WindowRule,
    with_nan_traces,
};
use crate::{Report, SkylineOptions, SkylinePlanner, compat, sql};

/// Installs the plugin in a [`SessionContext`] or a [`SessionStateBuilder`].
pub trait WithSkyline {
    /// Adds the plugin's functions, its settings, [`SkylineRule`](crate::SkylineRule), its other
    /// rules and a query planner.
    ///
    /// On a builder, call this after `with_config`, `with_optimizer_rules`,
    /// `with_physical_optimizer_rules`, `with_table_functions`, `with_aggregate_functions` and
    /// `with_window_functions`, which replace what it adds. If the session needs a query planner of
    /// its own, set that afterwards, and give it a [`SkylinePlanner`] as an extension planner.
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
        self.aggregate_functions()
            .get_or_insert_default()
            .extend(sql::aggregate_functions());
        // The check goes first, since a planner that handles a call hides it from those after it.
        self.expr_planners()
            .get_or_insert_default()
            .insert(0, Arc::new(sql::ConstantCheck));
        let report = sql::report_function();
        self.table_functions()
            .get_or_insert_default()
            .insert(report.name().into(), report);
        RepairScope::install_rules(&mut self);
        compat::CheckedScansRule { is_skyline }.install(&mut self);
        WindowRule::install(&mut self);
        self.with_query_planner(Arc::new(SkylineQueryPlanner(SkylinePlanner::default())))
    }
}

/// Returns whether an operator of a plan that is not optimized yet computes a skyline.
fn is_skyline(plan: &dyn ExecutionPlan) -> bool {
    plan.is::<SkylineExec>()
        || plan.is::<SkylineScanExec>()
        || SkylineWindowExec::replacing(plan).is_some()
        || HypervolumeExec::is_needed_over(plan)
}

impl WithSkyline for SessionContext {
    fn with_skyline(self) -> Self {
        // The state is replaced in place, so that clones of this context get the plugin too.
        let builder = SessionStateBuilder::new_from_existing(self.state());
        *self.state_ref().write() = builder
            .with_session_id(self.session_id())
            .with_skyline()
            .build();
        self
    }
}

/// Runs SQL with the skyline clause in a session that has the plugin, and gives the reports.
pub trait SkylineContextExt {
    /// Does what [`SessionContext::sql`] does, for one statement that may have the skyline clause.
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

/// The query planner that the plugin installs: DataFusion's own, with a [`SkylinePlanner`] as its
/// one extension, and with a last check of each `DELETE` and `UPDATE`.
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
        let plan = with_nan_traces(safe.as_ref().unwrap_or(plan))?;
        let plan = crate::physical::with_dominance_joins(&plan, session)?;
        let physical = planner.create_physical_plan(&plan, session).await?;
        crate::physical::with_reports_in_files(&plan, physical)
    }
}
