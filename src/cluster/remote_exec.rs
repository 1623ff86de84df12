//! Runs a query on the cluster, and fetches the reports of its skylines.

use std::fmt;
use std::sync::Arc;

use ballista_core::execution_plans::DistributedQueryExec;
use ballista_core::extension::SessionConfigExt;
use ballista_core::serde::protobuf::operator_metric::Metric;
use ballista_core::serde::protobuf::scheduler_grpc_client::SchedulerGrpcClient;
use ballista_core::serde::protobuf::{GetJobMetricsParams, OperatorWithMetrics};
use ballista_core::utils::{GrpcClientConfig, create_grpc_client_endpoint};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use datafusion_proto::protobuf::LogicalPlanNode;
use futures::{StreamExt, TryStreamExt};

use super::external;
use crate::Report;
use crate::physical::{INPUT_ROWS, REPORT_METRIC};

#[derive(Clone, Debug)]
pub(super) struct RemoteExec {
    query: Arc<dyn ExecutionPlan>,
    scheduler: String,
}

impl RemoteExec {
    pub fn new(query: Arc<dyn ExecutionPlan>, scheduler: String) -> Self {
        Self { query, scheduler }
    }

    /// The job has ended by the time its first rows come.
    async fn publish_reports(&self, context: &TaskContext) -> Result<()> {
        // Under `EXPLAIN ANALYZE` the query is the child.
        let query = self
            .query
            .children()
            .first()
            .map_or(&self.query, |child| *child);
        let query = query.downcast_ref::<DistributedQueryExec<LogicalPlanNode>>();
        let Some(job_id) = query
            .and_then(|query| query.job_id())
            .map(|job| job.to_string())
        else {
            return Ok(());
        };
        let config = context.session_config();
        let settings = GrpcClientConfig::from(&config.ballista_config());
        let mut endpoint = create_grpc_client_endpoint(self.scheduler.clone(), Some(&settings))
            .map_err(external)?;
        if let Some(custom) = config.ballista_override_create_grpc_client_endpoint() {
            endpoint = custom
                .configure_endpoint(endpoint)
                .map_err(DataFusionError::External)?;
        }
        let channel = endpoint.connect().await.map_err(external)?;
        let interceptor = config.ballista_grpc_interceptor().as_ref().clone();
        let mut client = SchedulerGrpcClient::with_interceptor(channel, interceptor)
            .max_decoding_message_size(config.ballista_grpc_client_max_message_size());
        let job = client
            .get_job_metrics(GetJobMetricsParams { job_id })
            .await
            .map_err(external)?;
        for operator in job
            .get_ref()
            .stages
            .iter()
            .flat_map(|stage| &stage.operators)
        {
            report(operator)?
                .iter()
                .for_each(|report| report.publish(context));
        }
        Ok(())
    }
}

fn report(operator: &OperatorWithMetrics) -> Result<Option<Report>> {
    let counts = || {
        operator
            .metrics
            .iter()
            .filter_map(|metric| match &metric.metric {
                Some(Metric::Count(count)) => Some(count),
                _ => None,
            })
    };
    // The reports of partial skylines differ only in that some may have a warning.
    let reports = counts().filter_map(|count| count.name.strip_prefix(REPORT_METRIC));
    let Some(json) = reports.max_by_key(|json| json.len()) else {
        return Ok(None);
    };
    let mut report: Report = serde_json::from_str(json).map_err(external)?;
    if report.rows_read == 0 {
        report.rows_read = counts()
            .filter(|count| count.name == INPUT_ROWS)
            .map(|count| count.value)
            .sum();
        report.sample_rows = report.rows_read;
        // A partial skyline gives a total of 0 to say that no filter lies below it.
        if report.rows_total == Some(0) {
            report.rows_total = Some(report.rows_read);
        }
    }
    Ok(Some(report))
}

impl DisplayAs for RemoteExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.query.fmt_as(format, f)
    }
}

impl ExecutionPlan for RemoteExec {
    fn name(&self) -> &str {
        "SkylineRemoteExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.query.properties()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        _: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let mut batches = self.query.execute(partition, context.clone())?;
        let (exec, place) = (
            self.clone(),
            format!("On the cluster at {}", self.scheduler),
        );
        let started = futures::stream::once(async move {
            let first = batches.try_next().await?;
            exec.publish_reports(&context).await?;
            Ok::<_, DataFusionError>(futures::stream::iter(first.map(Ok)).chain(batches.fuse()))
        });
        let batches = started
            .try_flatten()
            .map_err(move |error| error.context(&place));
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            batches,
        )))
    }
}
