//! [`SkylineExec`], the operator that computes the skyline of any input as the input streams by.
//!
//! This file fits the operator into DataFusion's plans and makes its report. [`Reduction`] does the
//! work on the rows.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, internal_err, plan_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{
    LexOrdering, OrderingRequirements, PhysicalExpr, PhysicalSortExpr,
};
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder, MetricsSet};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, Distribution, ExecutionPlan, ExecutionPlanProperties,
    InputDistributionRequirements, PlanProperties,
};
use futures::TryStreamExt;
use parking_lot::Mutex;

use super::budget::{AnswerStream, OperatorTask};
use super::findings::Findings;
use super::messages::Message;
use super::reduction::{Reduced, Reduction, Stage};
use super::report::Report;
use super::spec::SkylineSpec;
use super::{handover, numeric_text};
use crate::output;
use skyline_core::dominance::{Budget, Direction};
use skyline_core::sampling::Outcome;
use skyline_scan::Progress;

/// The name of the metric that counts the rows that an operator took in.
pub(super) const INPUT_ROWS: &str = "input_rows";
/// The name of the metric that holds the number, from 1, of a criterion that
/// [`numeric_text::numbers_as_text`] found. The final stage reads it from the partial one.
const TEXT_CRITERION: &str = "numbers_as_text";

/// One stage of a streaming skyline.
///
/// The skyline of a union of sets is the skyline of their skylines. So each partition is reduced
/// where it is, and only the rows that remain of it move:
///
/// ```text
/// > EXPLAIN SELECT * FROM 'hotels.csv' SKYLINE OF price, rating MAX, city DIFF;
/// SkylineExec: stage=Final, method=exact, of=[price MIN, rating MAX, city DIFF]
///   RepartitionExec: partitioning=Hash([city@0], 4)
///     SkylineExec: stage=Partial, method=exact, of=[price MIN, rating MAX, city DIFF]
///       DataSourceExec: ...
/// ```
///
/// Without `DIFF`, or with `PICK`, the final stage has one partition. Both stages hold memory in
/// proportion to the skyline.
#[derive(Clone, Debug)]
pub(crate) struct SkylineExec {
    pub spec: Arc<SkylineSpec>,
    pub stage: Stage,
    input: Arc<dyn ExecutionPlan>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
    /// The report, once one of the partitions has made it.
    pub(super) report: Arc<Mutex<Option<Report>>>,
    parts: Arc<Mutex<ReportParts>>,
}

/// What the partitions that have finished have given towards the report.
#[derive(Debug, Default)]
struct ReportParts {
    /// The first partition's report, without any findings.
    first: Option<Report>,
    /// The findings of each partition that has any.
    findings: BTreeMap<usize, Findings>,
}

impl SkylineExec {
    /// Creates one stage over `input`. Fails if the input is unbounded.
    pub fn try_new(
        spec: Arc<SkylineSpec>,
        stage: Stage,
        input: Arc<dyn ExecutionPlan>,
    ) -> Result<Self> {
        if input.boundedness().is_unbounded() {
            return plan_err!("a skyline needs all of its input, and this one never ends");
        }
        let schema = match stage {
            Stage::Partial if spec.pick.is_some() => handover::schema(&input.schema()),
            Stage::Partial => input.schema(),
            Stage::Final | Stage::Sample(_) => spec.output_schema(&input.schema()),
        };
        Ok(Self {
            properties: output::properties(schema, input.output_partitioning().partition_count()),
            spec,
            stage,
            input,
            metrics: ExecutionPlanMetricsSet::new(),
            report: Arc::default(),
            parts: Arc::default(),
        })
    }

    /// Returns an expression for the input's column with this index.
    fn column(&self, index: usize) -> Arc<dyn PhysicalExpr> {
        Arc::new(Column::new(self.input.schema().field(index).name(), index))
    }

    /// Returns whether this stage samples the rows as they come, for `SAMPLE` or for the witnesses
    /// of `PICK`.
    fn takes_sample(&self) -> bool {
        match self.stage {
            Stage::Partial => self.spec.pick.is_some(),
            Stage::Final => false,
            Stage::Sample(_) => true,
        }
    }

    /// Returns whether the input must be sorted, in one partition. Rows arrive in an order that
    /// depends on timing, so a seed fixes a sample of them only once they are sorted by their
    /// values.
    fn needs_order(&self) -> bool {
        self.takes_sample() && self.spec.seed.is_some()
    }

    /// Returns the `DIFF` columns by which the final stage may be hash-partitioned. Floats are left
    /// out, since equal ones such as −0.0 and 0.0 need not hash alike.
    fn group_keys(&self) -> Vec<Arc<dyn PhysicalExpr>> {
        let schema = self.input.schema();
        let hashes_well = |&column: &usize| {
            !skyline_scan::value_type(schema.field(column).data_type()).is_floating()
        };
        let groups = self
            .spec
            .order
            .criteria
            .iter()
            .filter(|c| c.direction == Direction::Diff);
        groups
            .map(|c| c.column)
            .filter(hashes_well)
            .map(|column| self.column(column))
            .collect()
    }

    /// Consumes one partition of the input, and returns what this stage makes of it.
    async fn answer(
        self,
        partition: usize,
        context: Arc<TaskContext>,
        budget: Box<dyn Budget>,
    ) -> Result<AnswerStream> {
        let clock = super::clock::WallClock::start();
        let metric = || MetricBuilder::new(&self.metrics);
        let (input_rows, compute) = (
            metric().counter(INPUT_ROWS, partition),
            metric().elapsed_compute(partition),
        );
        if self.stage != Stage::Final {
            Progress::of(context.session_config()).follow(&input_rows);
        }
        let mut reduction = Reduction::new(self.spec.clone(), self.stage, partition, budget);
        let mut input = self.input.execute(partition, context.clone())?;
        while let Some(batch) = input.try_next().await? {
            let _timer = compute.timer();
            // Only a partition's first rows are checked for numbers that are stored as text.
            if input_rows.value() == 0
                && self.stage != Stage::Final
                && let Some(criterion) = numeric_text::numbers_as_text(&self.spec.order, &batch)
            {
                metric().gauge(TEXT_CRITERION, partition).set(criterion + 1);
            }
            input_rows.add(batch.num_rows());
            reduction.push(&batch)?;
        }
        drop(input);

        let _timer = compute.timer();
        let mut reduced = reduction.finish()?;
        // One of the two stages reports, and that is normally the final one. On a cluster the final
        // stage cannot see the partial stage's metrics, so the partial stage reports instead,
        // unless it hands its count of rows over, as it does under `PICK`.
        let silent = match self.spec.distributed && self.spec.pick.is_none() {
            true => Stage::Final,
            false => Stage::Partial,
        };
        let report = (self.stage != silent).then(|| self.report(&reduced));
        reduced.keep_picked()?;
        let findings = self.findings(&reduced)?;
        match report {
            Some(report) => {
                let seconds = clock.reported_seconds();
                self.publish(Report { seconds, ..report? }, findings, partition, &context)
            }
            None if findings.is_empty() => {}
            None => Message::Findings(self.spec.id, findings).send(&self.metrics),
        }
        let batch_size = context.session_config().batch_size();
        reduction.into_batches(reduced, self.schema(), batch_size)
    }

    /// Examines one partition of the answer. The rows of the partial stage are no answer yet.
    fn findings(&self, reduced: &Reduced) -> Result<Findings> {
        let mut findings = Findings::default();
        if let Some(ranked) = (reduced.ranked.as_ref()).filter(|_| self.stage != Stage::Partial) {
            findings.examine_criteria(&self.spec.order, &self.spec.sql, &ranked.rows)?;
            findings.examine_traces(&self.schema(), ranked.rows.columns())?;
        }
        Ok(findings)
    }

    /// Publishes the run's report, or adds this partition's findings to the one that another
    /// partition has published.
    ///
    /// The report does not wait for the last partition, which a `LIMIT` may never let finish.
    fn publish(&self, report: Report, findings: Findings, partition: usize, context: &TaskContext) {
        let mut parts = self.parts.lock();
        if !findings.is_empty() {
            parts.findings.insert(partition, findings);
        } else if parts.first.is_some() {
            return;
        }
        let (mut report, mut all) = (
            parts.first.get_or_insert(report).clone(),
            Findings::default(),
        );
        parts.findings.values().for_each(|part| all.add(part));
        all.warn(&mut report);
        match self.report.lock().replace(report.clone()) {
            Some(earlier) => report.replace(&earlier, context),
            None => self.spec.publish(&report, &self.metrics, context),
        }
    }

    /// Returns the run's report, without any findings.
    ///
    /// The first final partition to finish can report for all. It has seen the end of its input, so
    /// every partial partition has ended, and their metrics are complete.
    fn report(&self, reduced: &Reduced) -> Result<Report> {
        let mut below = Vec::new();
        self.input.apply(|plan| {
            below.push(plan.clone());
            Ok(TreeNodeRecursion::Continue)
        })?;
        let partial = below.iter().find_map(|plan| plan.downcast_ref::<Self>());
        // The metrics of the input are those of the stage that read it.
        let first_stage = partial
            .filter(|_| self.stage == Stage::Final)
            .unwrap_or(self);
        let ranked = reduced.ranked.as_ref().map(|ranked| &ranked.rows);
        let answer_rows = ranked.map_or(0, RecordBatch::num_rows);
        // A final stage on a cluster has no partial stage below it, and knows only what was handed
        // over.
        let is_cluster_final = self.spec.distributed && self.stage == Stage::Final;
        let (rows, text_criterion) = match is_cluster_final {
            true => (
                reduced.input_rows,
                ranked.and_then(|rows| numeric_text::numbers_as_text(&self.spec.order, rows)),
            ),
            false => (
                metric_values(first_stage, INPUT_ROWS).sum::<usize>() as u64,
                metric_values(first_stage, TEXT_CRITERION)
                    .min()
                    .map(|n| n - 1),
            ),
        };
        let outcome = match self.stage {
            Stage::Sample(size) => {
                Outcome::baseline(rows as f64, rows.min(size as u64), answer_rows)
            }
            Stage::Partial | Stage::Final => Outcome::exact(rows),
        };
        let bytes = below
            .iter()
            .flat_map(|plan| metric_values(plan.as_ref(), "bytes_scanned"));
        let mut report = Report {
            seed: self
                .spec
                .seed
                .filter(|_| first_stage.takes_sample() || is_cluster_final),
            // Above a filter, the number of rows before `WHERE` is not known.
            rows_total: (!is_cluster_final && below.iter().all(|plan| !plan.is::<FilterExec>()))
                .then_some(rows),
            rows_read: rows,
            bytes_read: bytes.map(|bytes| bytes as u64).reduce(|a, b| a + b),
            ..self.spec.report(self, outcome, text_criterion, Vec::new())
        };
        if let Some(picked) = &reduced.picked {
            report.picked(picked, answer_rows);
        }
        if self.stage == Stage::Partial {
            // Each task of a cluster sees only its part of the input, so the client adds up the
            // counts of the tasks. A total of 0 tells the client that no filter lies below.
            (report.sample_rows, report.rows_read, report.bytes_read) = (0, 0, None);
            report.rows_total = report.rows_total.and(Some(0));
        }
        Ok(report)
    }
}

/// Returns the values of the plan's metric with this name, one for each partition that has it.
fn metric_values(plan: &dyn ExecutionPlan, name: &str) -> impl Iterator<Item = usize> + use<> {
    let metrics = plan.metrics().unwrap_or_default();
    let named = metrics
        .iter()
        .map(|metric| metric.value())
        .filter(|value| value.name() == name);
    named
        .map(|value| value.as_usize())
        .collect::<Vec<_>>()
        .into_iter()
}

impl DisplayAs for SkylineExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut parts = vec![format!("stage={:?}", self.stage), self.spec.to_string()];
        let note = self
            .spec
            .note
            .iter()
            .filter(|_| self.stage != Stage::Partial);
        parts.extend(note.map(|note| format!("note={note}")));
        super::report::explain(self.name(), parts, &self.report, format, f)
    }
}

impl ExecutionPlan for SkylineExec {
    fn name(&self) -> &str {
        "SkylineExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        let distribution = match (self.stage, self.group_keys()) {
            (Stage::Partial, _) if !self.needs_order() => Distribution::UnspecifiedDistribution,
            (Stage::Final, keys) if !keys.is_empty() && self.spec.pick.is_none() => {
                Distribution::KeyPartitioned(keys)
            }
            _ => Distribution::SinglePartition,
        };
        InputDistributionRequirements::new(vec![distribution])
    }

    fn required_input_ordering(&self) -> Vec<Option<OrderingRequirements>> {
        if !self.needs_order() {
            return vec![None];
        }
        let schema = self.input.schema();
        let is_sortable = |&column: &usize| {
            let data_type = schema.field(column).data_type();
            RowConverter::supports_fields(&[SortField::new(data_type.clone())])
        };
        let columns = (0..schema.fields().len()).filter(is_sortable);
        let ordering =
            LexOrdering::new(columns.map(|c| PhysicalSortExpr::new_default(self.column(c))));
        vec![ordering.map(OrderingRequirements::from)]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let Ok([input]) = <[_; 1]>::try_from(children) else {
            return internal_err!("SkylineExec takes one input");
        };
        Ok(Arc::new(Self::try_new(
            self.spec.clone(),
            self.stage,
            input,
        )?))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let task = OperatorTask::of_partition(self, partition, &self.metrics, &context);
        Ok(task.run(|budget| self.clone().answer(partition, context.clone(), budget)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
