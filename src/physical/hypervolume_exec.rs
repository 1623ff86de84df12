//! [`HypervolumeExec`], the operator under which DataFusion's own operators compute a hypervolume.

use std::fmt;
use std::sync::Arc;

use datafusion::common::runtime::SpawnedTask;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::windows::{
    BoundedWindowAggExec, PlainAggregateWindowExpr, WindowAggExec, WindowExpr,
};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
};
use futures::{StreamExt, TryStreamExt};
use skyline_scan::await_task;

use super::budget::OperatorTask;
use super::scope::{OperatorCounts, Scope};
use crate::logical::Function;

/// Passes on the rows of an aggregate or a window that calls `hypervolume`, and gives that function
/// a [`Scope`] while they are computed.
///
/// A hypervolume may take hours. With the scope it leaves the runtime's workers to other queries,
/// uses several threads, reserves its scratch memory, and stops when its query is dropped.
#[derive(Clone, Debug)]
pub(crate) struct HypervolumeExec {
    input: Arc<dyn ExecutionPlan>,
    counts: OperatorCounts,
}

impl HypervolumeExec {
    pub fn new(input: Arc<dyn ExecutionPlan>) -> Self {
        let counts = OperatorCounts::default();
        Self { input, counts }
    }

    /// Returns whether `plan` is one of DataFusion's operators, and calls `hypervolume`.
    pub fn is_needed_over(plan: &dyn ExecutionPlan) -> bool {
        let is_ours =
            |call: &AggregateFunctionExpr| call.fun().name() == Function::Hypervolume.name();
        if let Some(aggregate) = plan.downcast_ref::<AggregateExec>() {
            return aggregate.aggr_expr().iter().any(|call| is_ours(call));
        }
        let whole = plan.downcast_ref().map(WindowAggExec::window_expr);
        let running = plan.downcast_ref().map(BoundedWindowAggExec::window_expr);
        let calls_it = |expr: &Arc<dyn WindowExpr>| {
            let call = expr.as_any().downcast_ref::<PlainAggregateWindowExpr>();
            call.is_some_and(|call| is_ours(call.get_aggregate_expr()))
        };
        whole.or(running).unwrap_or_default().iter().any(calls_it)
    }
}

impl DisplayAs for HypervolumeExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match format {
            DisplayFormatType::TreeRender => Ok(()),
            _ => f.write_str(self.name()),
        }
    }
}

impl ExecutionPlan for HypervolumeExec {
    fn name(&self) -> &str {
        "HypervolumeExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.input.properties()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        vec![true]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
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
            return internal_err!("HypervolumeExec takes one input");
        };
        Ok(Arc::new(Self::new(input)))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let input = self.input.execute(partition, context.clone())?;
        let partitions = self.input.output_partitioning().partition_count();
        let task = OperatorTask::of_partition(self, partition, &self.counts.metrics, &context);
        Ok(task.run(|budget| {
            let (scope, context) = (Scope::new(budget, &self.counts, partition), context.clone());
            // Each batch is computed in a task of its own, so that the stream can be dropped while
            // a volume blocks that task.
            let next = move |mut input: SendableRecordBatchStream| {
                let (scope, context) = (scope.clone(), context.clone());
                let work = scope.clone().around(async move {
                    let batch = input.try_next().await?;
                    if batch.is_none() {
                        scope.finish(partitions, &context);
                    }
                    Result::<_>::Ok(batch.map(|batch| (batch, input)))
                });
                async move { await_task(SpawnedTask::spawn(work)).await? }
            };
            std::future::ready(Ok(futures::stream::try_unfold(input, next).boxed()))
        }))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.counts.metrics.clone_inner())
    }
}
