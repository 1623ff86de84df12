//! Runs one of several copies of a plan, and gives its rows to all of them.
//!
//! This file is the physical half of [`once`](super::once), and goes with it. That file has the
//! upstream fault and its tests: stock DataFusion's `create_default_relation` copies a CTE for each
//! use, so two uses of `WITH r AS (SELECT random())` differ.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DataFusionError, Result, internal_err, plan_err};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
    execute_stream,
};
use futures::{FutureExt, TryFutureExt, TryStreamExt};

use super::once::{MaterializedRows, ResultSlot};
use crate::output;

/// An execution plan that gives the rows in its slot, as one partition. It runs its own input only
/// if it is the first to use the slot.
#[derive(Debug)]
pub(crate) struct OnceExec {
    slot: ResultSlot,
    input: Arc<dyn ExecutionPlan>,
    properties: Arc<PlanProperties>,
}

impl OnceExec {
    /// Creates the plan. Fails for an unbounded input, whose rows could never all be kept.
    pub fn try_new(slot: ResultSlot, input: Arc<dyn ExecutionPlan>) -> Result<Self> {
        if input.boundedness().is_unbounded() {
            return plan_err!("a query that is used twice must be kept, and this one never ends");
        }
        let properties = output::properties(input.schema(), 1);
        Ok(Self {
            slot,
            input,
            properties,
        })
    }
}

/// Runs `input` to its end, and keeps its batches in memory that is reserved from the pool.
async fn materialize(input: Arc<dyn ExecutionPlan>, context: Arc<TaskContext>) -> MaterializedRows {
    let reservation = MemoryConsumer::new("OnceExec").register(context.memory_pool());
    let (mut stream, mut batches) = (execute_stream(input, context)?, Vec::new());
    while let Some(batch) = stream.try_next().await? {
        reservation.try_grow(batch.get_array_memory_size())?;
        batches.push(batch);
    }
    Ok(Arc::new((batches, reservation)))
}

impl DisplayAs for OnceExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for OnceExec {
    fn name(&self) -> &str {
        "OnceExec"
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
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let Ok([input]) = <[_; 1]>::try_from(children) else {
            return internal_err!("OnceExec takes one input");
        };
        Ok(Arc::new(Self::try_new(self.slot.clone(), input)?))
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        // Whichever copy polls the shared future drives it, so the work goes on even if the copy
        // that started it is dropped.
        let start = || materialize(self.input.clone(), context).boxed().shared();
        let rows = self.slot.get_or_init(start).clone();
        let batches = rows.map_err(DataFusionError::Shared).map_ok(|rows| {
            futures::stream::iter((0..rows.0.len()).map(move |batch| Ok(rows.0[batch].clone())))
        });
        let batches = batches.try_flatten_stream();
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            batches,
        )))
    }
}
