//! [`SkylineScanExec`], the operator that reads its table by itself.
//!
//! A run opens a [`Scan`], lets the chosen algorithm read early columns from it into a [`Skyline`],
//! and then has an [`AnswerAssembler`] add the late columns to the rows of the answer.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, resources_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::execution_plan::apply_expression_roots;
use datafusion::physical_plan::metrics::{
    Count, ExecutionPlanMetricsSet, MetricBuilder, MetricsSet,
};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;

use super::budget::{AnswerStream, OperatorTask};
use super::fallback::{Fallback, most_held_rows};
use super::findings::Findings;
use super::report::Report;
use super::spec::SkylineSpec;
use super::{clock, numeric_text};
use crate::output;
use skyline_core::dominance::{Budget, Skyline, bytes, concat};
use skyline_core::sampling::{Algorithm, Batches, Method, Outcome, picking, positions};
use skyline_scan::{Inputs, OutputColumn, Progress, Scan, ScanQuery};

/// The bytes of late columns at which a part of the answer is returned, however few its rows.
const MOST_GATHERED_BYTES: usize = 4 << 20;

/// Samples or scans a table, and returns the skyline of the rows that it read.
///
/// An ordinary scan cannot be told, while it runs, which pages to read next. So this operator
/// takes the place of the scan and of the filters and projections on it:
///
/// ```text
/// > EXPLAIN SELECT name FROM hotels WHERE stars > 2 APPROX SKYLINE 0.01 0.05 OF price, rating MAX;
/// ProjectionExec: expr=[name@0 as name]
///   SkylineScanExec: method=blocks, epsilon=0.01, delta=0.05, of=[price MIN, rating MAX], files=9,
///                    read=[price, rating, stars], read_for_answer=[name], filter=stars@2 > 2
/// ```
///
/// It has one output partition, and reads on as many tasks as the session has target partitions.
/// Each task makes the partial skyline of what it read, and one final skyline merges those.
#[derive(Clone, Debug)]
pub(crate) struct SkylineScanExec {
    pub spec: Arc<SkylineSpec>,
    /// The plan that this operator takes the place of. That plan never runs, but unlike `query` it
    /// can be serialized for a cluster.
    #[cfg_attr(not(feature = "cluster"), expect(dead_code))]
    pub replaced: Arc<dyn ExecutionPlan>,
    query: Arc<ScanQuery>,
    /// The query's inputs, such as the other sides of its joins. They are the operator's children,
    /// so that DataFusion optimizes them.
    inputs: Vec<Arc<dyn ExecutionPlan>>,
    fallback: Option<Arc<Fallback>>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
    /// The report of the latest run, for `EXPLAIN ANALYZE`.
    pub(super) report: Arc<Mutex<Option<Report>>>,
}

impl SkylineScanExec {
    /// Creates the operator. `query` must have been made from `replaced`.
    pub fn new(spec: SkylineSpec, query: ScanQuery, replaced: Arc<dyn ExecutionPlan>) -> Self {
        Self {
            properties: output::properties(spec.output_schema(&replaced.schema()), 1),
            spec: Arc::new(spec),
            inputs: query.inputs.clone(),
            fallback: None,
            query: Arc::new(query),
            replaced,
            metrics: ExecutionPlanMetricsSet::new(),
            report: Arc::default(),
        }
    }

    /// Gives the operator other plans for the query's inputs, and a plan to run if those do not fit
    /// in memory.
    pub(super) fn with_inputs(
        self,
        inputs: Vec<Arc<dyn ExecutionPlan>>,
        fallback: Option<Fallback>,
    ) -> Self {
        Self {
            inputs,
            fallback: fallback.map(Arc::new),
            ..self
        }
    }

    /// Reads the inputs, and opens the tables that are read block by block.
    async fn open(
        &self,
        context: &Arc<TaskContext>,
        budget: &dyn Budget,
        counts: (Count, Count),
    ) -> Result<Scan> {
        // A sample over blocks takes all rows of a held arm, and so does not depend on their order.
        let takes_all = matches!(
            self.spec.algorithm,
            Algorithm::Blocks(_) | Algorithm::PerGroup(_)
        );
        let needs_order = !takes_all || self.spec.pick.is_some() || self.spec.order.distinct;
        let most_rows = most_held_rows(self.spec.algorithm, &self.query);
        let inputs = Inputs::read(
            &self.query,
            &self.inputs,
            context,
            budget,
            most_rows,
            needs_order,
        )
        .await?;
        Scan::open(self.query.clone(), inputs, context, budget.fork(), counts).await
    }

    fn counter(&self, name: &'static str) -> Count {
        MetricBuilder::new(&self.metrics).counter(name, 0)
    }

    /// Sends a run's report to the session, and keeps it for `EXPLAIN ANALYZE`.
    fn publish(&self, report: Report, context: &TaskContext) {
        self.spec.publish(&report, &self.metrics, context);
        *self.report.lock() = Some(report);
    }

    /// Computes the skyline, and returns a stream that reads the late columns as it is polled.
    async fn answer(
        self,
        context: Arc<TaskContext>,
        budget: Box<dyn Budget>,
    ) -> Result<AnswerStream> {
        let (rows_read, bytes_read) = (self.counter("rows_read"), self.counter("bytes_read"));
        Progress::of(context.session_config()).follow(&rows_read);
        let counts = (rows_read.clone(), bytes_read.clone());
        let (clock, deadline) = (clock::WallClock::start(), clock::deadline(&self.spec));
        let opened = deadline
            .race(self.open(&context, budget.as_ref(), counts))
            .await;
        let opened = match (opened.transpose(), &self.fallback) {
            (Err(error), Some(fallback)) if Fallback::may_avoid(&error) => {
                return Ok(fallback.execute(context)?.boxed());
            }
            (Err(error), None) if Fallback::may_avoid(&error) && !self.inputs.is_empty() => {
                return resources_err!(
                    "the other side of a join, or an arm of a union, is too large to hold. Raise \
                     the memory limit, select fewer of its columns, or leave WITHIN out"
                );
            }
            (opened, _) => opened?,
        };
        // The time of `WITHIN` may run out while the table is still being opened. The answer is
        // then empty, and certifies nothing.
        let Some(scan) = opened.map(Arc::new) else {
            let mut report = self
                .spec
                .report(&self, Outcome::unstarted(), None, Vec::new());
            report.seconds = clock.reported_seconds();
            self.publish(report, &context);
            return Ok(futures::stream::empty().boxed());
        };

        let (algorithm, seed) = (self.spec.algorithm, self.spec.draw_seed());
        let mut skyline = Skyline::new(self.query.order.clone(), budget);
        let (outcome, mut ranked, picked) = match self.spec.pick {
            None => {
                let outcome = algorithm.run(&scan, &mut skyline, seed, &deadline).await?;
                (outcome, skyline.finish()?, None)
            }
            Some(rows) => {
                let run = picking::run(algorithm, &scan, &mut skyline, rows, seed, &deadline);
                let (outcome, answer) = run.await?;
                let (ranked, picked) = answer.unzip();
                (outcome, ranked, picked)
            }
        };
        self.counter("rounds").add(outcome.rounds as usize);
        self.counter("sample_rows")
            .add(outcome.sample_rows as usize);

        let text_criterion = ranked
            .as_ref()
            .and_then(|ranked| numeric_text::numbers_as_text(&self.query.order, &ranked.rows));
        let is_sampled = !matches!(algorithm, Algorithm::Exact);
        let notes = is_sampled.then(|| self.sampling_notes(outcome, &scan));
        let mut report = Report {
            seed: (is_sampled || picked.is_some()).then_some(seed),
            rows_total: scan.rows_total(),
            rows_read: rows_read.value() as u64,
            ..(self.spec).report(&self, outcome, text_criterion, notes.unwrap_or_default())
        };
        if let (Some(ranked), Some(picked)) = (&mut ranked, picked) {
            report.picked(&picked, ranked.rows.num_rows());
            ranked.keep(picked.rows)?;
        }
        let mut report = PendingReport {
            report,
            findings: Findings::default(),
            bytes_read,
            clock,
            exec: self.clone(),
            context: context.clone(),
        };
        let Some(ranked) = ranked else {
            return Ok(futures::stream::empty().boxed());
        };
        (report.findings).examine_criteria(&self.query.order, &self.spec.sql, &ranked.rows)?;
        // The rows of a large answer may be written to a file before its report is published.
        super::RowsReport::offer(&report.so_far(), &context);
        let batch_size = context.session_config().batch_size();
        let rows = AnswerAssembler {
            ranks: (self.spec.rank.as_ref()).map(|_| output::rank_column(&ranked.ranks)),
            report: Some(report),
            ..AnswerAssembler::new(
                &scan,
                self.query.clone(),
                ranked.rows,
                self.schema(),
                batch_size,
            )
        };
        let batches = rows.into_batches();
        // The skyline owns the memory reservation for the answer's rows, so the stream keeps it
        // alive.
        Ok(batches.inspect(move |_| _ = &skyline).boxed())
    }

    /// Returns the report's sentences about a run that was asked to sample: what the user should
    /// know of the method that was used, and what would have made it cheaper.
    fn sampling_notes(&self, outcome: Outcome, scan: &Scan) -> Vec<String> {
        let mut notes = Vec::new();
        if outcome.method == Method::Exact {
            let instead = self.spec.without_sample().to_lowercase();
            let cause = match outcome.too_many_groups {
                true => "The groups were too many to keep track of, or to fit the memory limit",
                false => "A sample would have taken much of the table",
            };
            notes.push(format!("{cause}, so {instead}"));
            notes.extend(scan.costly_joins());
        } else if outcome.method == Method::Shuffled {
            notes.push(
                "The guarantee rests on your promise that the order of rows is random.".into(),
            );
        }
        let is_overall = !matches!(self.spec.algorithm, Algorithm::PerGroup(_));
        if is_overall && !outcome.exact && self.spec.order.has_groups() {
            notes.push("Small DIFF groups may be absent or poorly covered. PER GROUP, after epsilon and delta, gives each group the guarantee.".into());
        }
        notes.extend(scan.advice().map(String::from));
        notes
    }
}

/// A report that is published when it is dropped. It waits for the late columns, since it counts
/// their bytes, and since a trace of NaN may be one of them.
struct PendingReport {
    report: Report,
    findings: Findings,
    bytes_read: Count,
    clock: clock::WallClock,
    exec: SkylineScanExec,
    context: Arc<TaskContext>,
}

impl PendingReport {
    /// Returns the report with the bytes, the time and the findings that are known by now.
    fn so_far(&self) -> Report {
        let mut report = self.report.clone();
        let is_stored = !self.exec.query.is_in_memory();
        report.bytes_read = is_stored.then(|| self.bytes_read.value() as u64);
        report.seconds = self.clock.reported_seconds();
        self.findings.warn(&mut report);
        report
    }
}

impl Drop for PendingReport {
    fn drop(&mut self) {
        self.exec.publish(self.so_far(), &self.context);
    }
}

/// Returns the answer in the table's order, and joins it with its late columns as those arrive.
///
/// The late columns are read in the order of the rows' positions, so the nth late row belongs to
/// row `order[n]` of `carried`.
pub(super) struct AnswerAssembler {
    /// The skyline's rows, in no particular order: the carried columns, and then the position.
    carried: RecordBatch,
    /// The layer of each row of `carried`, if the answer has a column for it.
    ranks: Option<ArrayRef>,
    /// The indices of the rows of `carried`, sorted by position.
    order: UInt32Array,
    /// The late columns of the rows that are still to be returned, or `None` if the answer has
    /// none.
    late: Option<Batches>,
    query: Arc<ScanQuery>,
    schema: SchemaRef,
    batch_size: usize,
    /// The number of rows that have been returned.
    done: usize,
    /// The report, which is published after the last read or when the consumer drops the stream.
    report: Option<PendingReport>,
}

impl AnswerAssembler {
    /// Starts on `rows` that were read from `scan`, with neither ranks nor a report.
    pub fn new(
        scan: &Arc<Scan>,
        query: Arc<ScanQuery>,
        rows: RecordBatch,
        schema: SchemaRef,
        batch_size: usize,
    ) -> Self {
        let order = sort_indices(positions(&rows));
        let all = positions(&rows);
        let late = scan.read_late(order.values().iter().map(|&row| all[row as usize]));
        Self {
            late,
            carried: rows,
            order,
            ranks: None,
            query,
            schema,
            batch_size,
            done: 0,
            report: None,
        }
    }

    /// Returns the stream of the answer, which reads the late columns as it is polled.
    pub fn into_batches(self) -> AnswerStream {
        let next = |mut rows: Self| async {
            rows.next()
                .await
                .map(|next| next.map(|batches| (batches, rows)))
        };
        futures::stream::try_unfold(self, next)
            .try_flatten()
            .boxed()
    }

    /// Returns the next part of the answer, or `None` at its end. With late columns, a part has at
    /// least a batch of rows, unless it is the last or its rows are wide. Without any, one part is
    /// the whole answer.
    async fn next(&mut self) -> Result<Option<AnswerStream>> {
        let mut len = self.carried.num_rows() - self.done;
        let mut late = Vec::new();
        if let Some(batches) = &mut self.late {
            let mut size = 0;
            len = 0;
            while len < self.batch_size
                && size < MOST_GATHERED_BYTES
                && let Some(batch) = batches.try_next().await?
            {
                (len, size) = (len + batch.num_rows(), size + bytes(&batch));
                late.push(batch);
            }
        }
        if len == 0 {
            return Ok(None);
        }
        let late = if late.is_empty() {
            Vec::new()
        } else {
            concat(&late)?.columns().to_vec()
        };
        let rows = self.order.slice(self.done, len);
        let column = |output: &OutputColumn| match *output {
            OutputColumn::Carried(column) => take(self.carried.column(column), &rows, None),
            OutputColumn::Late(column) => Ok(late[column].clone()),
        };
        let ranks = self.ranks.iter().map(|ranks| take(ranks, &rows, None));
        let columns = self.query.outputs.iter().map(column).chain(ranks);
        let columns = columns.collect::<Result<Vec<_>, _>>()?;
        if let Some(report) = &mut self.report {
            report.findings.examine_traces(&self.schema, &columns)?;
        }
        self.done += len;
        self.report
            .take_if(|_| self.done == self.carried.num_rows());
        let batches = output::batches(self.schema.clone(), columns, len, self.batch_size);
        Ok(Some(futures::stream::iter(batches).boxed()))
    }
}

/// Returns the indices that sort distinct positions: `[3, 4, 0, 1, 2]` for `[7, 8, 9, 2, 3]`.
///
/// The positions of a large answer come in long runs of consecutive numbers, so this sorts the runs
/// rather than the rows.
fn sort_indices(positions: &[u64]) -> UInt32Array {
    let mut end = 0;
    let run = |run: &[u64]| {
        end += run.len() as u32;
        (run[0], end - run.len() as u32..end)
    };
    let mut runs: Vec<_> = positions.chunk_by(|a, b| a + 1 == *b).map(run).collect();
    runs.sort_unstable_by_key(|run| run.0);
    UInt32Array::from(runs.into_iter().flat_map(|run| run.1).collect::<Vec<_>>())
}

impl DisplayAs for SkylineScanExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = vec![self.spec.to_string(), self.query.describe()];
        super::report::explain(self.name(), parts, &self.report, format, f)
    }
}

impl ExecutionPlan for SkylineScanExec {
    fn name(&self) -> &str {
        "SkylineScanExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.inputs.iter().collect()
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        apply_expression_roots(self.query.expressions(), f)
    }

    fn with_new_children(
        self: Arc<Self>,
        inputs: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self {
            inputs,
            ..Self::clone(&self)
        }))
    }

    fn execute(
        &self,
        _partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let task = OperatorTask {
            name: self.name().into(),
            context: &context,
            threads: context.session_config().target_partitions(),
            schema: self.schema(),
            output_rows: MetricBuilder::new(&self.metrics).output_rows(0),
        };
        Ok(task.run(|budget| self.clone().answer(context.clone(), budget)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
