//! [`SkylineWindowExec`], the operator that gives every row its value of a skyline window function.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::compute::{SortColumn, concat, concat_batches};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::utils::evaluate_partition_ranges;
use datafusion::common::{Result, internal_datafusion_err, internal_err};
use datafusion::config::ConfigOptions;
use datafusion::execution::{SendableRecordBatchStream, SessionStateBuilder, TaskContext};
use datafusion::physical_expr::{OrderingRequirements, PhysicalExpr};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder, MetricsSet};
use datafusion::physical_plan::windows::{
    StandardWindowExpr, WindowAggExec, WindowExpr, WindowUDFExpr,
};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, InputDistributionRequirements, PlanProperties,
};
use futures::{StreamExt, TryStreamExt};

use super::budget::{AnswerStream, OperatorTask};
use super::window_ranking::WindowRanking;
use crate::logical::Function;
use skyline_core::dominance::{Budget, bytes};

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
    metrics: ExecutionPlanMetricsSet,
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
                metrics: ExecutionPlanMetricsSet::new(),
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
            metrics: ExecutionPlanMetricsSet::new(),
        }))
    }

    /// Consumes one partition of the input, and returns its rows with the functions' values.
    async fn answer(
        self,
        partition: usize,
        context: Arc<TaskContext>,
        budget: Box<dyn Budget>,
    ) -> Result<AnswerStream> {
        let mut input = self.replaced.input().execute(partition, context)?;
        let (schema, mut batches, mut held) = (input.schema(), Vec::new(), 0);
        while let Some(batch) = input.try_next().await? {
            held += bytes(&batch);
            budget.resize(held)?;
            batches.push(batch);
        }
        drop(input);
        if batches.iter().all(|batch| batch.num_rows() == 0) {
            return Ok(futures::stream::empty().boxed());
        }

        let compute = MetricBuilder::new(&self.metrics).elapsed_compute(partition);
        let _timer = compute.timer();
        let mut extend = || {
            // Joining the batches copies them.
            budget.resize(2 * held)?;
            let rows = concat_batches(&schema, &std::mem::take(&mut batches))?;
            self.extended(&rows, budget.as_ref())
        };
        let mut answer = None;
        budget.run_long(&mut || answer = Some(extend()));
        let answer = answer.ok_or_else(|| internal_datafusion_err!("no window was computed"))?;
        Ok(futures::stream::iter([answer]).boxed())
    }

    /// Returns `rows`, which are sorted by the keys of `PARTITION BY`, with a column for each
    /// function.
    fn extended(&self, rows: &RecordBatch, budget: &dyn Budget) -> Result<RecordBatch> {
        let functions = self.replaced.window_expr();
        // Each value that is added takes about 8 bytes.
        budget.resize(bytes(rows) + 8 * functions.len() * rows.num_rows())?;
        let key = |key: &Arc<dyn PhysicalExpr>| {
            let values = key.evaluate(rows)?.into_array(rows.num_rows())?;
            let options = None;
            Ok(SortColumn { values, options })
        };
        let keys = functions[0].partition_by().iter().map(key);
        let keys = keys.collect::<Result<Vec<_>>>()?;
        let groups = evaluate_partition_ranges(rows.num_rows(), &keys)?;

        let mut columns = rows.columns().to_vec();
        for expr in functions {
            columns.push(match skyline_function(expr.as_ref()) {
                Some(function) => {
                    let arguments = expr.evaluate_args(rows)?;
                    let types: Vec<_> = arguments.iter().map(|a| a.data_type()).collect();
                    let ranking = WindowRanking::try_new(function, &expr.expressions(), &types)?;
                    ranking.values(&arguments, &groups, budget)?
                }
                None => {
                    let mut parts: Vec<ArrayRef> = Vec::new();
                    for group in &groups {
                        budget.check_wanted()?;
                        parts.push(expr.evaluate(&rows.slice(group.start, group.len()))?);
                    }
                    concat(&parts.iter().map(AsRef::as_ref).collect::<Vec<_>>())?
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
    Function::named(call.downcast_ref::<WindowUDFExpr>()?.fun().name())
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
        let task = OperatorTask::of_partition(self, partition, &self.metrics, &context);
        Ok(task.run(|budget| self.clone().answer(partition, context.clone(), budget)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}

/// The physical optimizer rule that puts in [`SkylineWindowExec`]. It comes after DataFusion's
/// rules, which know only their own window operator.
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
