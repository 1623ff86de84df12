//! Gives each constant branch of a union a stage of its own.
//!
//! Ballista 55 swaps such a leaf for another operator in the tasks of the other branches. Their
//! metrics then no longer fit the stage, and the job fails or never ends.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::placeholder_row::PlaceholderRowExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::union::UnionExec;

#[derive(Debug)]
pub(super) struct StageConstants;

impl PhysicalOptimizerRule for StageConstants {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if !plan.exists(|node| Ok(node.is::<UnionExec>()))? {
            return Ok(plan);
        }
        let stage = |node: Arc<dyn ExecutionPlan>| {
            if !is_constant(&node) {
                return Ok(Transformed::no(node));
            }
            let staged = Arc::new(CoalescePartitionsExec::new(node));
            Ok(Transformed::new(staged as _, true, TreeNodeRecursion::Jump))
        };
        plan.transform_down(stage).data()
    }

    fn name(&self) -> &str {
        "skyline_stage_constants"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// A placeholder's row does not fit its own schema, so it must stay with its projection.
fn is_constant(plan: &Arc<dyn ExecutionPlan>) -> bool {
    match plan.downcast_ref::<ProjectionExec>() {
        Some(projection) => is_constant(projection.input()),
        None => plan.is::<PlaceholderRowExec>() || plan.is::<EmptyExec>(),
    }
}
