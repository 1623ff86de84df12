//! The skyline of a table that it reads by itself.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::execution_plan::apply_expression_roots;
use datafusion::physical_plan::metrics::{
    Count, ExecutionPlanMetricsSet, MetricBuilder, MetricsSet,
};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;

use super::budget::{Answer, Task};
use super::report::Report;
use super::spec::SkylineSpec;
use super::{clock, text};
use crate::output;
use skyline_core::dominance::{Budget, RankedRows, Skyline, concat};
use skyline_core::sampling::{Algorithm, Batches, Method, Outcome, picking, positions};
use skyline_scan::{Output, Progress, Scan, ScanQuery};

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
    /// The plan that this one takes the place of. It never runs, but it can be serialized.
    #[cfg_attr(not(feature = "cluster"), expect(dead_code))]
    pub replaced: Arc<dyn ExecutionPlan>,
    query: Arc<ScanQuery>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
    report: Arc<Mutex<Option<Report>>>,
}

impl SkylineScanExec {
    /// `query` is what `replaced` boils down to.
    pub fn new(spec: SkylineSpec, query: ScanQuery, replaced: Arc<dyn ExecutionPlan>) -> Self {
        Self {
            properties: output::properties(spec.output_schema(&replaced.schema()), 1),
            spec: Arc::new(spec),
            query: Arc::new(query),
            replaced,
            metrics: ExecutionPlanMetricsSet::new(),
            report: Arc::default(),
        }
    }

    fn counter(&self, name: &'static str) -> Count {
        MetricBuilder::new(&self.metrics).counter(name, 0)
    }

    fn publish(&self, report: Report, context: &TaskContext) {
        self.spec.publish(&report, &self.metrics, context);
        *self.report.lock() = Some(report);
    }

    async fn answer(self, context: Arc<TaskContext>, budget: Box<dyn Budget>) -> Result<Answer> {
        let (rows_read, bytes_read) = (self.counter("rows_read"), self.counter("bytes_read"));
        Progress::of(context.session_config()).follow(&rows_read);
        let counts = (rows_read.clone(), bytes_read.clone());
        let deadline = clock::deadline(&self.spec);
        let open = Scan::open(self.query.clone(), &context, budget.fork(), counts);
        let Some(scan) = deadline.race(open).await.transpose()?.map(Arc::new) else {
            self.publish(self.spec.report(Outcome::unstarted(), None), &context);
            return Ok(futures::stream::empty().boxed());
        };

        let (algorithm, seed) = (self.spec.algorithm, self.spec.draw_seed());
        let mut skyline = Skyline::new(self.query.order.clone(), budget);
        let (outcome, mut settled, picked) = match self.spec.pick {
            None => {
                let outcome = algorithm.run(&scan, &mut skyline, seed, &deadline).await?;
                (outcome, skyline.finish()?, None)
            }
            Some(rows) => {
                let run = picking::run(algorithm, &scan, &mut skyline, rows, seed, &deadline);
                let (outcome, answer) = run.await?;
                let (settled, picked) = answer.unzip();
                (outcome, settled, picked)
            }
        };
        self.counter("rounds").add(outcome.rounds as usize);
        self.counter("sample_rows")
            .add(outcome.sample_rows as usize);

        let text = settled
            .as_ref()
            .and_then(|s| text::numbers_as_text(&self.query.order, &s.rows));
        let is_sampled = !matches!(algorithm, Algorithm::Exact);
        let mut report = Report {
            seed: (is_sampled || picked.is_some()).then_some(seed),
            rows_total: scan.rows_total(),
            rows_read: rows_read.value() as u64,
            note: (self.spec).note(is_sampled.then(|| remarks(outcome.method, scan.advice()))),
            ..self.spec.report(outcome, text)
        };
        if let (Some(settled), Some(picked)) = (&mut settled, picked) {
            report.picked(&picked, settled.rows.num_rows());
            settled.keep(picked.rows)?;
        }
        let finale = OnDrop(Some(Box::new({
            let (exec, context) = (self.clone(), context.clone());
            move || {
                report.bytes_read = (!exec.query.is_in_memory()).then(|| bytes_read.value() as u64);
                exec.publish(report, &context);
            }
        })));
        let Some(settled) = settled else {
            return Ok(futures::stream::empty().boxed());
        };
        let rows = Rows::new(&self, &scan, settled, &context, finale);
        let next = |mut rows: Rows| async {
            rows.next()
                .await
                .map(|next| next.map(|batches| (batches, rows)))
        };
        let batches = futures::stream::try_unfold(rows, next).try_flatten();
        // The skyline holds the reservation.
        Ok(batches.inspect(move |_| _ = &skyline).boxed())
    }
}

fn remarks(method: Method, advice: Option<&str>) -> Vec<&str> {
    let remark = match method {
        Method::Exact => {
            Some("A sample would have taken much of the table, so the answer is exact.")
        }
        Method::Shuffled => {
            Some("The guarantee rests on your promise that the order of rows is random.")
        }
        _ => None,
    };
    remark.into_iter().chain(advice).collect()
}

struct OnDrop(Option<Box<dyn FnOnce() + Send>>);

impl Drop for OnDrop {
    fn drop(&mut self) {
        if let Some(action) = self.0.take() {
            action();
        }
    }
}

/// The answer in the table's order, joined with its late columns as those arrive.
struct Rows {
    /// These two are in no order, and `order` has their rows in that of the table.
    carried: RecordBatch,
    ranks: Option<ArrayRef>,
    order: UInt32Array,
    late: Option<Batches>,
    query: Arc<ScanQuery>,
    schema: SchemaRef,
    batch_size: usize,
    done: usize,
    /// Makes the report, after the last read or when the reader loses interest.
    finale: Option<OnDrop>,
}

impl Rows {
    fn new(
        exec: &SkylineScanExec,
        scan: &Arc<Scan>,
        settled: RankedRows,
        context: &TaskContext,
        finale: OnDrop,
    ) -> Self {
        let RankedRows { rows, ranks } = settled;
        let order = in_order(positions(&rows));
        let all = positions(&rows);
        let late = scan.read_late(order.values().iter().map(|&row| all[row as usize]));
        Self {
            late,
            carried: rows,
            order,
            ranks: exec.spec.rank.as_ref().map(|_| output::rank_column(&ranks)),
            query: exec.query.clone(),
            schema: exec.schema(),
            batch_size: context.session_config().batch_size(),
            done: 0,
            finale: Some(finale),
        }
    }

    async fn next(&mut self) -> Result<Option<Answer>> {
        let mut len = self.carried.num_rows() - self.done;
        let mut late = Vec::new();
        if let Some(batches) = &mut self.late {
            len = 0;
            while len < self.batch_size
                && let Some(batch) = batches.try_next().await?
            {
                len += batch.num_rows();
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
        let column = |output: &Output| match *output {
            Output::Carried(column) => take(self.carried.column(column), &rows, None),
            Output::Late(column) => Ok(late[column].clone()),
        };
        let ranks = self.ranks.iter().map(|ranks| take(ranks, &rows, None));
        let columns = self.query.outputs.iter().map(column).chain(ranks);
        let columns = columns.collect::<Result<_, _>>()?;
        self.done += len;
        self.finale
            .take_if(|_| self.done == self.carried.num_rows());
        let batches = output::batches(self.schema.clone(), columns, len, self.batch_size);
        Ok(Some(futures::stream::iter(batches).boxed()))
    }
}

/// The indices that sort distinct positions. Those of a large answer come in long runs.
fn in_order(positions: &[u64]) -> UInt32Array {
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
        let mut parts = vec![self.spec.to_string(), self.query.describe()];
        parts.extend(
            self.query
                .filters
                .iter()
                .map(|filter| format!("filter={filter}")),
        );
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
        Vec::new()
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        apply_expression_roots(self.query.expressions(), f)
    }

    fn with_new_children(
        self: Arc<Self>,
        _: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn execute(
        &self,
        _partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let task = Task {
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
