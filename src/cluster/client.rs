//! The client's side of a cluster: connects a session to a scheduler, and decides which of the
//! session's queries go there.

use std::sync::Arc;

use async_trait::async_trait;
use ballista_core::config::BallistaConfig;
use ballista_core::extension::{SessionConfigExt, SessionStateExt};
use ballista_core::planner::BallistaQueryPlanner;
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::source_as_provider;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::SessionContext;
use datafusion_proto::protobuf::LogicalPlanNode;

use super::portable::portable;
use super::remote_exec::RemoteExec;
use super::{LogicalCodec, MOST_PLAN_BYTES};
use crate::WithSkyline;

/// Makes the session send its queries to `scheduler`, which is `HOST:PORT` or a URL, and collect
/// their reports. No connection is made until a query runs.
///
/// The session must have the plugin installed. A statement that writes, or that reads anything but
/// files, still runs in this process.
pub fn connect(context: &SessionContext, scheduler: &str) -> Result<()> {
    let address = scheduler.strip_prefix("df://").unwrap_or(scheduler);
    let url = if address.contains("://") {
        address.to_owned()
    } else {
        format!("http://{address}")
    };
    let mut state = context.state();
    let mut config = state.config().clone().upgrade_for_ballista();
    // The limit on messages is raised only if the user has left it at Ballista's default.
    let usual = BallistaConfig::default().grpc_client_max_message_size();
    if config.ballista_grpc_client_max_message_size() == usual {
        config = config.with_ballista_grpc_client_max_message_size(MOST_PLAN_BYTES as usize);
    }
    let codec = Arc::new(LogicalCodec::new(config.ballista_logical_extension_codec()));
    let planner = DispatchingPlanner {
        local: state.query_planner().clone(),
        remote: BallistaQueryPlanner::with_extension(url.clone(), config.ballista_config(), codec),
        url: url.clone(),
    };
    *state.config_mut() = config.with_ballista_query_planner(Arc::new(planner));
    // Ballista's upgrade drops the session's own functions, and puts an optimizer rule ahead of
    // ours. So the functions are added back, and the plugin is installed again. That replaces the
    // query planner, which must then be restored too.
    let upgraded = state.clone().upgrade_for_ballista(url)?;
    let planner = upgraded.query_planner().clone();
    let mut builder = SessionStateBuilder::new_from_existing(upgraded);
    let scalars = builder.scalar_functions().get_or_insert_default();
    scalars.extend(state.scalar_functions().values().cloned());
    let aggregates = builder.aggregate_functions().get_or_insert_default();
    aggregates.extend(state.aggregate_functions().values().cloned());
    let windows = builder.window_functions().get_or_insert_default();
    windows.extend(state.window_functions().values().cloned());
    *context.state_ref().write() = builder
        .with_session_id(state.session_id().to_owned())
        .with_skyline()
        .with_query_planner(planner)
        .build();
    Ok(())
}

/// A query planner that sends a plan to the cluster if it only reads files, and otherwise hands it
/// to the planner that the session had before.
#[derive(Debug)]
struct DispatchingPlanner {
    local: Arc<dyn QueryPlanner + Send + Sync>,
    remote: BallistaQueryPlanner<LogicalPlanNode>,
    url: String,
}

#[async_trait]
impl QueryPlanner for DispatchingPlanner {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if !only_reads_files(plan)? {
            return self.local.create_physical_plan(plan, session).await;
        }
        let plan = &super::manifests::pinned(plan, session).await?;
        let plan = portable(plan.clone())?;
        let remote = self.remote.create_physical_plan(&plan, session).await?;
        Ok(Arc::new(RemoteExec::new(remote, self.url.clone())))
    }
}

/// Returns whether `plan` reads at least one table of files that the cluster can reach, and needs
/// nothing of this process: no other table, no writing, and no node with local state.
fn only_reads_files(plan: &LogicalPlan) -> Result<bool> {
    let (mut files, mut other) = (false, false);
    plan.apply_with_subqueries(|plan| {
        match plan {
            LogicalPlan::TableScan(scan)
                if source_as_provider(&scan.source)?.is::<ListingTable>() =>
            {
                files = true
            }
            LogicalPlan::TableScan(scan)
                if (source_as_provider(&scan.source)?
                    .downcast_ref::<skyline_tables::ManifestTable>())
                .is_some_and(|table| !table.source.is_private()) =>
            {
                files = true
            }
            LogicalPlan::TableScan(_) | LogicalPlan::Copy(_) | LogicalPlan::Dml(_) => other = true,
            LogicalPlan::Extension(node) => other |= crate::compat::is_local(node),
            _ => {}
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(files && !other)
}
