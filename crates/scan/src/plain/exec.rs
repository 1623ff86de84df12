//! [`ManifestExec`], the execution plan that reads all the live rows of a manifest.

use std::fmt;
use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array};
use datafusion::arrow::datatypes::{SchemaRef, UInt32Type};
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DataFusionError, Result, Statistics, internal_err};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, Partitioning, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{
    Boundedness, EmissionType, apply_expression_roots,
};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder, MetricsSet};
use datafusion::physical_plan::stream::{RecordBatchReceiverStream, RecordBatchStreamAdapter};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, StatisticsArgs,
};
use futures::future::{BoxFuture, Shared};
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, TryStreamExt};
use tokio::sync::OnceCell;

use super::stock::StockScan;
use crate::columns::counted_batch;
use crate::files::ParquetFiles;
use crate::flat::{FlatPlan, StoredTable};
use crate::inputs::Inputs;
use crate::join::Step;
use crate::manifest::Manifest;
use crate::query::TableQuery;
use crate::read_budget::{ReadBudget, most_in_flight};
use crate::reader::TableReader;
use crate::table::Columns;
use skyline_core::sampling::{Piece, cut};

/// The number of segments that one partition reads at once on object storage.
const REMOTE_SEGMENTS: usize = 16;

/// The manifest of one table as one query sees it. The query's plans keep the snapshot alive, so
/// that all of its scans of the table find the same manifest.
pub type Snapshot = OnceCell<Arc<Manifest>>;

/// The opening of the table, which all partitions share. Any partition can drive the future to its
/// end, so none waits for a partition that began the opening and is no longer polled.
type OpenFuture = Shared<BoxFuture<'static, Result<Arc<TableReader>, Arc<DataFusionError>>>>;

/// A plain scan of the Parquet files of a manifest, which returns all rows that are not deleted.
///
/// The table's rows are divided into equal *shares*, and each segment belongs to the share that
/// holds its first row. With segments of 40, 30, 20 and 10 rows and two shares, share 0 reads the
/// first two segments, which start at rows 0 and 40, and share 1 reads those at 70 and 90.
///
/// The plan is not a leaf. Its input is a small table in memory with the number of one share in
/// each partition, and each partition reads the shares that its input names. The reason is that
/// Ballista can give a task a subset of the partitions only for a kind of leaf that it knows.
#[derive(Clone)]
pub struct ManifestExec {
    /// The files to read. The plan returns the columns of their manifest.
    pub files: ParquetFiles,
    /// A filter that the plan above applies too. The scan uses it to skip pages, and drops the rows
    /// that fail it.
    pub hint: Option<Arc<dyn PhysicalExpr>>,
    /// The number of shares into which the rows are divided.
    pub shares: usize,
    /// The plan that gives each partition the numbers of its shares.
    input: Arc<dyn ExecutionPlan>,
    /// The means to plan DataFusion's own scan of the same files. If this is set,
    /// [`StockScanRule`](crate::StockScanRule) may put that scan in this plan's place.
    pub stock: Option<StockScan>,
    /// The query's snapshot of the table, which is held only to keep it alive.
    snapshot: Option<Arc<Snapshot>>,
    reader: Arc<OnceLock<OpenFuture>>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl ManifestExec {
    /// Creates a scan with one partition for each of `shares` shares, and at least one.
    pub fn try_new(
        files: ParquetFiles,
        hint: Option<Arc<dyn PhysicalExpr>>,
        shares: usize,
    ) -> Result<Self> {
        let share = |share| {
            let number: ArrayRef = Arc::new(UInt32Array::from(vec![share as u32]));
            Ok(vec![RecordBatch::try_from_iter([("share", number)])?])
        };
        let shares = shares.max(1);
        let numbers = (0..shares).map(share).collect::<Result<Vec<_>>>()?;
        let input = MemorySourceConfig::try_new_exec(&numbers, numbers[0][0].schema(), None)?;
        Ok(Self::with_input(files, hint, shares, input))
    }

    /// Creates a scan that reads the shares whose numbers `input` returns, in a `UInt32` column. A
    /// cluster uses this to rebuild the plan around the input that a task was given.
    pub fn with_input(
        files: ParquetFiles,
        hint: Option<Arc<dyn PhysicalExpr>>,
        shares: usize,
        input: Arc<dyn ExecutionPlan>,
    ) -> Self {
        let partitions = input.properties().partitioning.partition_count();
        let properties = PlanProperties::new(
            EquivalenceProperties::new(files.manifest.table_schema()),
            Partitioning::UnknownPartitioning(partitions),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        Self {
            files,
            hint,
            shares,
            input,
            stock: None,
            snapshot: None,
            reader: Arc::default(),
            properties: Arc::new(properties),
            metrics: ExecutionPlanMetricsSet::new(),
        }
    }

    /// Attaches the snapshot that the manifest came from, and sets [`Self::stock`].
    pub fn planned_with(self, snapshot: Arc<Snapshot>, stock: Option<StockScan>) -> Self {
        Self {
            snapshot: Some(snapshot),
            stock,
            ..self
        }
    }

    /// Returns the future that opens the table. It does no reading until it is polled.
    fn open(&self, context: Arc<TaskContext>) -> OpenFuture {
        let mut flat = FlatPlan::new(StoredTable::Parquet(self.files.clone()), self.schema());
        flat.steps.extend(self.hint.clone().map(Step::Filter));
        let counter = |name| MetricBuilder::new(&self.metrics).global_counter(name);
        let counts = (counter("rows_read"), counter("bytes_read"));
        crate::Progress::of(context.session_config()).follow(&counts.0);
        let open = async move {
            let query = Arc::new(TableQuery::plain(flat)?);
            Ok(Arc::new(
                TableReader::open(&query, &Inputs::default(), &context, counts).await?,
            ))
        };
        open.boxed().shared()
    }

    /// Reads the segments of the shares whose `numbers` the input gave to one partition.
    async fn read(self, numbers: RecordBatch, context: Arc<TaskContext>) -> Result<BatchStream> {
        let reader = self.reader.get_or_init(|| self.open(context.clone()));
        let reader = reader.clone().await.map_err(DataFusionError::Shared)?;
        let numbers = numbers.column(0).as_primitive::<UInt32Type>().values();
        let total: u128 = reader.table.segments().iter().map(|&n| n as u128).sum();
        let is_ours = |segment: &usize| {
            let share = u128::from(reader.starts[*segment]) * self.shares as u128 / total;
            numbers.contains(&(share as u32))
        };
        let segments: Vec<_> = (0..reader.starts.len()).filter(is_ours).collect();

        // A consumer may leave one partition alone until another has a batch, as a merge does. So
        // no partition may wait for what another holds: each has its own read budget, and its
        // remote reads go on in tasks of their own.
        let read_budget =
            ReadBudget::unreserved(most_in_flight(context.memory_pool().as_ref()) / self.shares);
        let (is_remote, schema) = (reader.table.is_remote(), self.schema());
        let start = move |segment| {
            let batches = read_segment(reader.clone(), segment, read_budget.clone());
            let (batches, names) = (futures::stream::once(batches), schema.clone());
            let batches = batches
                .try_flatten()
                .map(move |batch| without_positions(batch?, &names));
            match is_remote {
                true => prefetch_in_task(batches.boxed(), schema.clone()),
                false => batches.boxed(),
            }
        };
        let at_once = if is_remote { REMOTE_SEGMENTS } else { 1 };
        let batches = futures::stream::iter(segments).map(start);
        Ok(batches.flatten_unordered(at_once).boxed())
    }
}

type BatchStream = BoxStream<'static, Result<RecordBatch>>;

/// Polls `batches` in a task that keeps a batch ahead of the consumer, until the returned stream is
/// dropped.
fn prefetch_in_task(mut batches: BatchStream, schema: SchemaRef) -> BatchStream {
    let mut builder = RecordBatchReceiverStream::builder(schema, 1);
    let sender = builder.tx();
    builder.spawn(async move {
        while let Some(batch) = batches.try_next().await? {
            if sender.send(Ok(batch)).await.is_err() {
                break;
            }
        }
        Ok(())
    });
    builder.build().boxed()
}

/// Reads one segment, except for the pages whose statistics show that no row passes the hint.
async fn read_segment(
    reader: Arc<TableReader>,
    segment: usize,
    read_budget: Arc<ReadBudget>,
) -> Result<BatchStream> {
    let rows = 0..reader.table.segments()[segment];
    let mut runs = vec![rows.clone()];
    if let Some(pages) = reader.page_summary(Piece { segment, rows }).await? {
        for (page, _) in (pages.pieces.iter().zip(pages.may_match)).filter(|(_, may)| !may) {
            cut(&mut runs, &page.rows);
        }
    }
    reader
        .batches(segment, runs, Columns::Early, read_budget, None)
        .await
}

/// Drops the column of positions from a batch, and gives the other columns the names of `schema`.
fn without_positions(batch: RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let columns = batch.columns()[..schema.fields().len()].to_vec();
    counted_batch(schema.clone(), columns, batch.num_rows())
}

impl fmt::Debug for ManifestExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for ManifestExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let files = self.files.manifest.files.len();
        if format == DisplayFormatType::TreeRender {
            return write!(f, "files={files}");
        }
        let schema = self.schema();
        let names: Vec<_> = schema.fields().iter().map(|f| f.name().as_str()).collect();
        write!(
            f,
            "{}: files={files}, read=[{}]",
            self.name(),
            names.join(", ")
        )?;
        self.hint
            .iter()
            .try_for_each(|hint| write!(f, ", filter={hint}"))
    }
}

impl ExecutionPlan for ManifestExec {
    fn name(&self) -> &str {
        "ManifestExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        apply_expression_roots(self.hint.iter(), f)
    }

    fn with_new_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let Ok([input]) = <[_; 1]>::try_from(children) else {
            return internal_err!("{} takes one input", self.name());
        };
        Ok(Arc::new(Self {
            stock: self.stock.clone(),
            snapshot: self.snapshot.clone(),
            ..Self::with_input(self.files.clone(), self.hint.clone(), self.shares, input)
        }))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let output_rows = MetricBuilder::new(&self.metrics).output_rows(partition);
        let (exec, numbers) = (
            self.clone(),
            self.input.execute(partition, context.clone())?,
        );
        let batches = numbers.and_then(move |numbers| exec.clone().read(numbers, context.clone()));
        let batches = (batches.try_flatten()).inspect_ok(move |b| output_rows.add(b.num_rows()));
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            batches,
        )))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let manifest = &self.files.manifest;
        let stored: u64 = manifest.files.iter().filter_map(|file| file.rows).sum();
        // On a cluster, a task's copy of the plan may have only some of the shares.
        let is_whole = self.properties.partitioning.partition_count() == self.shares;
        let rows = match (manifest.live_rows(), args.partition()) {
            (Some(rows), None) if self.hint.is_none() && is_whole => {
                Precision::Exact(rows as usize)
            }
            (_, None) => Precision::Inexact(stored as usize),
            (_, Some(_)) => Precision::Inexact(stored as usize / self.shares),
        };
        Ok(Arc::new(
            Statistics::new_unknown(&self.schema()).with_num_rows(rows),
        ))
    }
}
