//! Has our reader read the Parquet under a skyline, also below a join or an aggregate.
//!
//! DataFusion's scan believes all statistics. It loses a NaN that passes a filter, prunes under
//! casts that break order, and answers `max` from bounds that leave NaN out.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExec;
use skyline_scan::{ManifestExec, needs_stock, replacement_of};

type Plan = Arc<dyn ExecutionPlan>;

/// For a plan that is not yet optimized, and whose providers say all about how their rows are read.
pub(crate) fn own_scans(plan: Plan, shares: usize) -> Result<Plan> {
    if needs_stock(&plan)? {
        return Ok(plan);
    }
    let replace = |node: Plan| {
        if let Some(exec) = node.downcast_ref::<ManifestExec>() {
            let mut exec = exec.clone();
            exec.stock = None;
            return Ok(Transformed::yes(Arc::new(exec) as Plan));
        }
        if let Some(filter) = node.downcast_ref::<FilterExec>()
            && let Some(own) = replacement_of(filter.input(), Some(filter.predicate()), shares)?
        {
            return node.map_children(|_| Ok(Transformed::yes(own.clone())));
        }
        Ok(replacement_of(&node, None, shares)?.map_or(Transformed::no(node), Transformed::yes))
    };
    plan.transform_down(replace).data()
}
