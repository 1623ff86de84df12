//! Runs one of several copies of a plan, and gives its rows to all of them.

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

use super::once::{Kept, Slot};
use crate::output;

#[derive(Debug)]
pub(crate) struct OnceExec {
    slot: Slot,
    input: Arc<dyn ExecutionPlan>,
    properties: Arc<PlanProperties>,
}

impl OnceExec {
    pub fn try_new(slot: Slot, input: Arc<dyn ExecutionPlan>) -> Result<Self> {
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

async fn keep(input: Arc<dyn ExecutionPlan>, context: Arc<TaskContext>) -> Kept {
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
        let start = || keep(self.input.clone(), context).boxed().shared();
        let kept = self.slot.get_or_init(start).clone();
        let batches = kept.map_err(DataFusionError::Shared).map_ok(|kept| {
            futures::stream::iter((0..kept.0.len()).map(move |batch| Ok(kept.0[batch].clone())))
        });
        let batches = batches.try_flatten_stream();
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            batches,
        )))
    }
}
