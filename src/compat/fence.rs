//! Keeps predicates above an extension node.

use datafusion::common::Result;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};

/// DataFusion pushes a predicate without columns, such as `random() < 0.5`, through any extension
/// node. It pushes none through a limit, so the node gets one that no table reaches.
pub(crate) fn behind_fence(node: LogicalPlan) -> Result<LogicalPlan> {
    LogicalPlanBuilder::from(node)
        .limit(0, Some(usize::MAX >> 2))?
        .build()
}
