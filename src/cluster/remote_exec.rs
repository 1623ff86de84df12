//! Runs a query on the cluster, and fetches the reports of its skylines.
//!
//! An executor cannot reach the client's session. So a skyline there stores its report as JSON in
//! the name of a metric. The scheduler collects the metrics of all tasks, and the client asks for
//! them when the job has ended.

use std::fmt;
use std::sync::Arc;

use ballista_core::execution_plans::DistributedQueryExec;
use ballista_core::extension::SessionConfigExt;
use ballista_core::serde::protobuf::operator_metric::Metric;
use ballista_core::serde::protobuf::scheduler_grpc_client::SchedulerGrpcClient;
use ballista_core::serde::protobuf::{CancelJobParams, GetJobMetricsParams, OperatorWithMetrics};
use ballista_core::utils::{GrpcClientConfig, create_grpc_client_endpoint};
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DataFusionError, Result, exec_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use datafusion_proto::protobuf::LogicalPlanNode;
use futures::{StreamExt, TryStreamExt};

use super::{executors, external};
use crate::physical::gather_reports;

/// Connects a gRPC client to the scheduler, as the session has configured it. This is a macro
/// because a function would have to name the client's type, which is made of tonic's types.
macro_rules! scheduler_client {
    ($url:expr, $context:expr) => {{
        let config = $context.session_config();
        let settings = GrpcClientConfig::from(&config.ballista_config());
        let mut endpoint =
            create_grpc_client_endpoint($url.clone(), Some(&settings)).map_err(external)?;
        if let Some(custom) = config.ballista_override_create_grpc_client_endpoint() {
            endpoint = custom
                .configure_endpoint(endpoint)
                .map_err(DataFusionError::External)?;
        }
        let channel = endpoint.connect().await.map_err(external)?;
        let interceptor = config.ballista_grpc_interceptor().as_ref().clone();
        SchedulerGrpcClient::with_interceptor(channel, interceptor)
            .max_decoding_message_size(config.ballista_grpc_client_max_message_size())
    }};
}

/// The client's plan for a query on the cluster.
///
/// It wraps Ballista's plan, and adds three things: it gives up on a scheduler that has no
/// executor, it publishes the job's reports in the session, and it restores dictionary types.
#[derive(Clone, Debug)]
pub(super) struct RemoteExec {
    /// Ballista's plan, which submits the job and fetches its rows.
    query: Arc<dyn ExecutionPlan>,
    /// The scheduler's URL.
    scheduler: String,
}

impl RemoteExec {
    pub fn new(query: Arc<dyn ExecutionPlan>, scheduler: String) -> Self {
        Self { query, scheduler }
    }

    /// Returns the id of the query's job, or `None` until the scheduler has taken the job.
    fn job_id(&self) -> Option<String> {
        // Under `EXPLAIN ANALYZE` the query is the child.
        let query = self
            .query
            .children()
            .first()
            .map_or(&self.query, |child| *child);
        let query = query.downcast_ref::<DistributedQueryExec<LogicalPlanNode>>()?;
        query.job_id().map(|job| job.to_string())
    }

    /// Waits for the first of `batches`, or fails once the scheduler has had no executor for too
    /// long. Ballista would let a job wait for its first executor for ever.
    async fn first_batch(
        &self,
        batches: &mut SendableRecordBatchStream,
        context: &TaskContext,
    ) -> Result<Option<RecordBatch>> {
        tokio::select! {
            biased;
            first = batches.try_next() => return first,
            () = executors::until_none_for_too_long(&self.scheduler) => {}
        }
        if let Some(job_id) = self.job_id() {
            // The job is cancelled, or the next executor would run it for nobody. A failure to
            // cancel is ignored, since the missing executor is the error that matters.
            let cancel = async {
                let mut client = scheduler_client!(self.scheduler, context);
                let cancelled = client.cancel_job(CancelJobParams { job_id }).await;
                cancelled.map_err(external)
            };
            let _ = tokio::time::timeout(executors::MOST_WAIT, cancel).await;
        }
        exec_err!(
            "the scheduler has had no executor for {:?}: start one with `skyline executor`",
            executors::MOST_WAIT
        )
    }

    /// Fetches the job's metrics, and publishes the reports among them in the session. The job has
    /// ended by the time that its first rows come, so the metrics are complete by then.
    /// No task sees all of a skyline's run, so each report gets the `seconds` of the whole job.
    async fn publish_reports(&self, seconds: f64, context: &TaskContext) -> Result<()> {
        let Some(job_id) = self.job_id() else {
            return Ok(());
        };
        let job = scheduler_client!(self.scheduler, context)
            .get_job_metrics(GetJobMetricsParams { job_id })
            .await
            .map_err(external)?;
        // A stage lists its operators from the top down, and an inner skyline must report first.
        let stages = job.get_ref().stages.iter();
        let operators = stages.flat_map(|stage| stage.operators.iter().rev());
        for mut report in gather_reports(operators.map(counters)).map_err(external)? {
            report.seconds = seconds;
            report.publish(context);
        }
        Ok(())
    }
}

/// Casts the columns of `batch` to their `planned` types, since executors send a dictionary as its
/// plain values.
fn with_dictionaries(batch: RecordBatch, planned: &SchemaRef) -> Result<RecordBatch> {
    let pairs = || batch.columns().iter().zip(planned.fields());
    if pairs().all(|(column, field)| column.data_type() == field.data_type()) {
        return Ok(batch);
    }
    let columns = pairs().map(|(column, field)| cast(column, field.data_type()));
    let columns = columns.collect::<Result<_, _>>()?;
    Ok(RecordBatch::try_new(planned.clone(), columns)?)
}

/// Returns the names and values of one operator's counters, over all its tasks.
fn counters(operator: &OperatorWithMetrics) -> Vec<(&str, u64)> {
    let metrics = operator.metrics.iter();
    let counters = metrics.filter_map(|metric| match &metric.metric {
        Some(Metric::Count(count)) => Some((count.name.as_str(), count.value)),
        _ => None,
    });
    counters.collect()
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
            let start = std::time::Instant::now();
            let first = exec.first_batch(&mut batches, &context).await?;
            let seconds = start.elapsed().as_secs_f64();
            exec.publish_reports(seconds, &context).await?;
            Ok::<_, DataFusionError>(futures::stream::iter(first.map(Ok)).chain(batches.fuse()))
        });
        let schema = self.schema();
        let batches = started
            .try_flatten()
            .map(move |batch| with_dictionaries(batch?, &schema))
            .map_err(move |error| error.context(&place));
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            batches,
        )))
    }
}
