//! [`ReportingCopyExec`], which has `COPY` write a skyline's report into each Parquet file.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, UInt64Array};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::parquet::{ParquetFormat, ParquetSink};
use datafusion::datasource::physical_plan::FileSink;
use datafusion::datasource::sink::DataSinkExec;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, SessionStateBuilder, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, execute_stream,
};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;

use super::reduction::Stage;
use super::rows_report::{REPORT_KEY, RowsReport};
use super::{Report, SkylineExec, SkylineScanExec};
use skyline_core::dominance::bytes;

type PhysicalPlan = Arc<dyn ExecutionPlan>;

/// The bytes of rows that are held back at most, while their report is not final.
const MOST_HELD_BYTES: usize = 32 << 20;

/// Puts a [`ReportingCopyExec`] into `plan`, the optimized plan of `statement`, if that copies the
/// result of a skyline to Parquet. Rows whose schema has an old report get one too, to remove that.
pub(crate) fn with_reports_in_files(
    statement: &LogicalPlan,
    plan: PhysicalPlan,
) -> Result<PhysicalPlan> {
    if !statement.exists(|step| Ok(matches!(step, LogicalPlan::Copy(_))))? {
        return Ok(plan);
    }
    let replace = |plan: PhysicalPlan| {
        let Ok((stock, sink)) = parquet_copy(&plan) else {
            return Ok(Transformed::no(plan));
        };
        let (mut skylines, mut is_distributed) = (0, false);
        stock.input().apply(|step| {
            let stream = step.downcast_ref::<SkylineExec>();
            let stream = stream.filter(|exec| exec.stage != Stage::Partial);
            let scan = step.downcast_ref::<SkylineScanExec>();
            if let Some(spec) = (stream.map(|exec| &exec.spec)).or(scan.map(|exec| &exec.spec)) {
                (skylines, is_distributed) = (skylines + 1, spec.distributed);
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
        let has_old_report = (sink.config().output_schema.metadata()).contains_key(REPORT_KEY);
        // The tasks of a cluster write their files before anybody has the report.
        if is_distributed || (skylines == 0 && !has_old_report) {
            return Ok(Transformed::no(plan));
        }
        Ok(Transformed::yes(Arc::new(ReportingCopyExec {
            replaced: plan,
            skylines,
            metrics: Arc::default(),
        }) as _))
    };
    plan.transform_down(replace).data()
}

/// Returns the parts of `plan`, or fails unless it is DataFusion's operator that writes Parquet.
fn parquet_copy(plan: &PhysicalPlan) -> Result<(&DataSinkExec, &ParquetSink)> {
    let exec = plan.downcast_ref::<DataSinkExec>();
    exec.and_then(|exec| Some((exec, exec.sink().downcast_ref()?)))
        .ok_or_else(|| internal_datafusion_err!("{} writes no Parquet", plan.name()))
}

/// Takes the place of DataFusion's operator that writes Parquet files.
///
/// DataFusion's writer takes the footers' metadata when it is made, which is before any skyline has
/// run. So this operator first reads the rows, to their end or to [`MOST_HELD_BYTES`], and only
/// then makes that writer. A larger answer is streamed, with the report as it stood by then.
#[derive(Clone, Debug)]
struct ReportingCopyExec {
    /// The operator that this one replaces. It is never executed, but has the input and the
    /// options.
    replaced: PhysicalPlan,
    /// The number of skylines in the input.
    skylines: usize,
    /// The metrics of the writer, once it has finished.
    metrics: Arc<Mutex<Option<MetricsSet>>>,
}

impl ReportingCopyExec {
    /// Writes the files, and returns the count of their rows.
    async fn write(self, context: Arc<TaskContext>) -> Result<RecordBatch> {
        let (context, report) = watched(&context);
        let input = parquet_copy(&self.replaced)?.0.input();
        let mut rest = execute_stream(input.clone(), context.clone())?.fuse();

        let reservation = MemoryConsumer::new(self.name()).register(context.memory_pool());
        let (mut held, mut held_bytes) = (Vec::new(), 0);
        while let Some(batch) = rest.try_next().await? {
            held_bytes += bytes(&batch);
            held.push(Ok(batch));
            if held_bytes > MOST_HELD_BYTES || reservation.try_resize(held_bytes).is_err() {
                break;
            }
        }
        // The writer reserves the rows as it takes them over.
        drop(reservation);

        // One exact skyline does not speak for others that may still be running.
        let is_settled = rest.is_done() || self.skylines == 1;
        let report = (report.get()).filter(|report| is_settled || report.is_approximate());
        let writer = self.writer(report.as_ref()).await?;
        let rows = futures::stream::iter(held).chain(rest);
        let rows = Box::pin(RecordBatchStreamAdapter::new(input.schema(), rows));
        let count = (parquet_copy(&writer)?.0.sink()).write_all(rows, &context);
        let count = UInt64Array::from(vec![count.await?]);
        *self.metrics.lock() = writer.metrics();
        Ok(RecordBatch::try_new(self.schema(), vec![Arc::new(count)])?)
    }

    /// Returns a copy of the replaced operator whose files have `report`.
    async fn writer(&self, report: Option<&Report>) -> Result<PhysicalPlan> {
        let (stock, sink) = parquet_copy(&self.replaced)?;
        let (mut config, mut options) = (sink.config().clone(), sink.parquet_options().clone());
        // pyarrow shows only the metadata of the Arrow schema that a footer holds, and most other
        // readers only the footer's own. So the report goes into both.
        config.output_schema = RowsReport::in_schema(report, &config.output_schema);
        let entry = report.map(|report| (REPORT_KEY.into(), Some(report.to_json())));
        options.key_value_metadata.extend(entry);

        // The format asks for a session, but takes nothing from it.
        let session = SessionStateBuilder::new().build();
        let (input, order) = (stock.input().clone(), stock.sort_order().clone());
        let format = ParquetFormat::new().with_options(options);
        (format.create_writer_physical_plan(input, &session, config, order)).await
    }
}

/// Returns a copy of `context`, and the holder of the report of what runs in that copy.
fn watched(context: &TaskContext) -> (Arc<TaskContext>, Arc<RowsReport>) {
    let mut config = context.session_config().clone();
    let report = RowsReport::watch(&mut config);
    let context = TaskContext::new(
        context.task_id(),
        context.session_id(),
        config,
        context.scalar_functions().clone(),
        context.higher_order_functions().clone(),
        context.aggregate_functions().clone(),
        context.window_functions().clone(),
        context.runtime_env(),
    );
    (Arc::new(context), report)
}

impl DisplayAs for ReportingCopyExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.replaced.fmt_as(format, f)
    }
}

impl ExecutionPlan for ReportingCopyExec {
    fn name(&self) -> &str {
        "ReportingCopyExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.replaced.properties()
    }

    fn children(&self) -> Vec<&PhysicalPlan> {
        self.replaced.children()
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.replaced.apply_expressions(f)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<PhysicalPlan>) -> Result<PhysicalPlan> {
        let mut children = children.into_iter();
        let replace = |old| Ok(Transformed::yes(children.next().unwrap_or(old)));
        Ok(Arc::new(Self {
            replaced: self.replaced.clone().map_children(replace)?.data,
            skylines: self.skylines,
            metrics: Arc::default(),
        }))
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let count = futures::stream::once(self.clone().write(context));
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            count,
        )))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        self.metrics.lock().clone()
    }
}
