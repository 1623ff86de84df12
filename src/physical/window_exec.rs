//! [`SkylineWindowExec`], the operator that gives every row its value of one of our window functions.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::compute::{SortColumn, concat_batches};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::utils::evaluate_partition_ranges;
use datafusion::common::{Result, internal_datafusion_err, internal_err};
use datafusion::config::ConfigOptions;
use datafusion::execution::{SendableRecordBatchStream, SessionStateBuilder, TaskContext};
use datafusion::physical_expr::{OrderingRequirements, PhysicalExpr};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::metrics::{MetricBuilder, MetricsSet};
use datafusion::physical_plan::windows::{
    StandardWindowExpr, WindowAggExec, WindowExpr, WindowUDFExpr,
};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, InputDistributionRequirements, PlanProperties,
};
use futures::{StreamExt, TryStreamExt};

use super::arguments::{self, Arguments};
use super::budget::{AnswerStream, OperatorTask};
use super::hypervolume_exec::HypervolumeExec;
use super::scope::{OperatorCounts, Scope};
use super::window_call::{WindowCall, joined};
use crate::logical::Function;
use skyline_core::dominance::{Budget, bytes};
use skyline_core::measures::PART_ROWS;

/// Takes the place of DataFusion's window operator where that has a skyline function.
///
/// DataFusion calls a window function on a worker of the runtime, and gives it neither the memory
/// pool nor a way to learn that its query was dropped. That does for a sum, but ranking may take
/// minutes. This operator has the same inputs and results, and computes them under a [`Budget`].
#[derive(Clone, Debug)]
pub(crate) struct SkylineWindowExec {
    /// The operator that this one replaces. It is never executed, but has the input, the functions
    /// and all that the optimizer asks about.
    pub replaced: WindowAggExec,
    counts: OperatorCounts,
}

impl SkylineWindowExec {
    /// Returns the operator that replaces `plan`, if that is a window with a skyline function.
    pub fn replacing(plan: &dyn ExecutionPlan) -> Option<Self> {
        let window = plan.downcast_ref::<WindowAggExec>()?;
        let mut functions = window.window_expr().iter();
        functions
            .any(|expr| skyline_function(expr.as_ref()).is_some())
            .then(|| Self {
                replaced: window.clone(),
                counts: OperatorCounts::default(),
            })
    }

    /// Returns the operator that replaces `window`, with `inputs` in the place of its own.
    pub fn over(
        window: Arc<dyn ExecutionPlan>,
        inputs: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (Some(window), [input]) = (window.downcast_ref::<WindowAggExec>(), &inputs[..]) else {
            return internal_err!("SkylineWindowExec takes a window and one input");
        };
        let repartitions = !window.partition_keys().is_empty();
        let functions = window.window_expr().to_vec();
        Ok(Arc::new(Self {
            replaced: WindowAggExec::try_new(functions, input.clone(), repartitions)?,
            counts: OperatorCounts::default(),
        }))
    }

    /// Consumes one partition of the input, and returns its rows with the functions' values.
    async fn answer(
        self,
        partition: usize,
        context: Arc<TaskContext>,
        scope: Arc<Scope>,
    ) -> Result<AnswerStream> {
        let calls = self.replaced.window_expr().iter();
        let calls = calls.map(|expr| self.checked(expr.as_ref()));
        let calls = calls.collect::<Result<Vec<_>>>()?;
        let budget = scope.budget.as_ref();

        let mut input = self.replaced.input().execute(partition, context.clone())?;
        let (schema, mut batches, mut held, mut rows) = (input.schema(), Vec::new(), 0, 0);
        while let Some(batch) = input.try_next().await? {
            (held, rows) = (held + bytes(&batch), rows + batch.num_rows());
            budget.resize(held)?;
            // The threads share the rows batch by batch, so a large batch is cut.
            let part = |start| batch.slice(start, PART_ROWS.min(batch.num_rows() - start));
            batches.extend((0..batch.num_rows()).step_by(PART_ROWS).map(part));
        }
        drop(input);

        let compute = MetricBuilder::new(&self.counts.metrics).elapsed_compute(partition);
        let _timer = compute.timer();
        let is_one_group = self.replaced.window_expr()[0].partition_by().is_empty();
        // Each value that is added takes about 8 bytes.
        let with_values = held + 8 * calls.len() * rows;
        let mut extend = || {
            let batches = std::mem::take(&mut batches);
            if batches.is_empty() {
                return Ok(batches);
            }
            let ours: Option<Vec<_>> = calls.iter().map(Option::as_ref).collect();
            if let Some(calls) = ours.filter(|_| is_one_group) {
                budget.resize(with_values)?;
                return self.extended_in_place(&batches, &calls, budget);
            }
            // Joining the batches copies them.
            budget.resize(2 * held)?;
            let rows = concat_batches(&schema, &batches)?;
            drop(batches);
            budget.resize(with_values)?;
            Ok(vec![self.extended(&rows, &calls, budget)?])
        };
        let mut answer = None;
        budget.run_long(&mut || answer = Some(extend()));
        let answer: Result<Vec<_>> =
            answer.ok_or_else(|| internal_datafusion_err!("no window was computed"))?;
        let answer = futures::stream::iter(answer?);
        scope.finish(self.properties().partitioning.partition_count(), &context);
        // The scope owns the memory reservation for these rows, so the stream keeps it alive.
        Ok(answer.inspect(move |_| _ = &scope).map(Ok).boxed())
    }

    /// Returns the checked call of `expr`, or `None` if it is not one of our functions.
    fn checked(&self, expr: &dyn WindowExpr) -> Result<Option<WindowCall>> {
        let Some(function) = skyline_function(expr) else {
            return Ok(None);
        };
        let exprs = expr.expressions();
        let fields = arguments::fields(&exprs, &self.replaced.input().schema())?;
        WindowCall::try_new(function, &fields, &Arguments::of_literals(&exprs, &fields)).map(Some)
    }

    /// Returns `batches`, which are one group, with a column for each of the window's `calls`. No
    /// row is copied.
    fn extended_in_place(
        &self,
        batches: &[RecordBatch],
        calls: &[&WindowCall],
        budget: &dyn Budget,
    ) -> Result<Vec<RecordBatch>> {
        let mut columns = Vec::from_iter(batches.iter().map(|batch| batch.columns().to_vec()));
        for (expr, call) in self.replaced.window_expr().iter().zip(calls) {
            let exprs = expr.expressions();
            let parts = batches.iter().map(|rows| Arguments::evaluate(&exprs, rows));
            let values = call.of_parts(&parts.collect::<Result<Vec<_>>>()?, budget)?;
            (columns.iter_mut().zip(values)).for_each(|(columns, values)| columns.push(values));
        }
        let batch = |columns| Ok(RecordBatch::try_new(self.schema(), columns)?);
        columns.into_iter().map(batch).collect()
    }

    /// Returns `rows`, which are sorted by the keys of `PARTITION BY`, with a column for each
    /// function. `calls` has the checked call of each function that is ours.
    fn extended(
        &self,
        rows: &RecordBatch,
        calls: &[Option<WindowCall>],
        budget: &dyn Budget,
    ) -> Result<RecordBatch> {
        let functions = self.replaced.window_expr();
        let key = |key: &Arc<dyn PhysicalExpr>| {
            let values = key.evaluate(rows)?.into_array(rows.num_rows())?;
            let options = None;
            Ok(SortColumn { values, options })
        };
        let keys = functions[0].partition_by().iter().map(key);
        let keys = keys.collect::<Result<Vec<_>>>()?;
        let groups = evaluate_partition_ranges(rows.num_rows(), &keys)?;

        let mut columns = rows.columns().to_vec();
        for (expr, call) in functions.iter().zip(calls) {
            columns.push(match call {
                Some(call) => {
                    let arguments = Arguments::evaluate(&expr.expressions(), rows)?;
                    call.of_groups(&arguments, &groups, budget)?
                }
                None => {
                    let mut parts: Vec<ArrayRef> = Vec::new();
                    for group in &groups {
                        budget.check_wanted()?;
                        parts.push(expr.evaluate(&rows.slice(group.start, group.len()))?);
                    }
                    joined(&parts)?
                }
            });
        }
        Ok(RecordBatch::try_new(self.schema(), columns)?)
    }
}

/// Returns which of the skyline window functions `expr` calls, if any.
fn skyline_function(expr: &dyn WindowExpr) -> Option<Function> {
    let call = expr.as_any().downcast_ref::<StandardWindowExpr>()?;
    let call = call.get_standard_func_expr().as_any();
    Function::window_named(call.downcast_ref::<WindowUDFExpr>()?.fun().name())
}

impl DisplayAs for SkylineWindowExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if format != DisplayFormatType::TreeRender {
            write!(f, "{}: ", self.name())?;
        }
        let functions = self.replaced.window_expr().iter();
        let names: Vec<_> = functions.map(|expr| expr.name()).collect();
        write!(f, "functions=[{}]", names.join(", "))
    }
}

impl ExecutionPlan for SkylineWindowExec {
    fn name(&self) -> &str {
        "SkylineWindowExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.replaced.properties()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.replaced.children()
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        self.replaced.input_distribution_requirements()
    }

    fn required_input_ordering(&self) -> Vec<Option<OrderingRequirements>> {
        self.replaced.required_input_ordering()
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        self.replaced.maintains_input_order()
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.replaced.apply_expressions(f)
    }

    fn with_new_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Self::over(Arc::new(self.replaced.clone()), children)
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let task = OperatorTask::of_partition(self, partition, &self.counts.metrics, &context);
        Ok(task.run(|budget| {
            let scope = Scope::new(budget, &self.counts, partition);
            let answer = self
                .clone()
                .answer(partition, context.clone(), scope.clone());
            scope.around(answer)
        }))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.counts.metrics.clone_inner())
    }
}

/// The physical optimizer rule that puts in [`SkylineWindowExec`] and [`HypervolumeExec`]. It comes
/// after DataFusion's rules, which know only their own operators.
#[derive(Debug)]
pub(crate) struct WindowRule;

impl WindowRule {
    /// Puts the rule last among the builder's physical optimizer rules, and removes any earlier
    /// copy.
    pub fn install(builder: &mut SessionStateBuilder) {
        let rules = &mut builder.physical_optimizers().get_or_insert_default().rules;
        rules.retain(|other| other.name() != Self.name());
        rules.push(Arc::new(Self));
    }
}

impl PhysicalOptimizerRule for WindowRule {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let replace = |plan: Arc<dyn ExecutionPlan>| {
            Ok(match SkylineWindowExec::replacing(plan.as_ref()) {
                Some(window) => Transformed::yes(Arc::new(window) as _),
                None if HypervolumeExec::is_needed_over(plan.as_ref()) => {
                    Transformed::yes(Arc::new(HypervolumeExec::new(plan)) as _)
                }
                None => Transformed::no(plan),
            })
        };
        plan.transform_up(replace).data()
    }

    fn name(&self) -> &str {
        "skyline_windows"
    }

    fn schema_check(&self) -> bool {
        true
    }
}
