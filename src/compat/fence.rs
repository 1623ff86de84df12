//! Keeps filters above an extension node.
//!
//! # The upstream fault
//!
//! An extension node can stop a filter only by naming columns. So a predicate without columns is
//! pushed through any such node, even if the predicate is volatile:
//!
//! ```sql
//! SELECT * FROM (SELECT * FROM range(10) SKYLINE OF value) WHERE random() < 0.5
//! ```
//!
//! The answer must be the row 0, or no row. With the filter below the skyline, it is the least row
//! that happens to pass. The fault is in the arm for `LogicalPlan::Extension` in
//! `datafusion-optimizer/src/push_down_filter.rs`, which asks only
//! `prevent_predicate_push_down_columns`.
//!
//! # When it can go
//!
//! The repair can go when the queries under "A predicate without columns would be pushed below the
//! node" in `tests/slt/traps.slt` pass without it. So must those under "A filter or a limit on one
//! use does not reach the others" in `tests/slt/once.slt`.

use datafusion::common::Result;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};

/// Puts a fence on top of `node`: a limit so large that no table reaches it. The fence removes no
/// row, but DataFusion pushes no filter through a limit.
pub(crate) fn behind_fence(node: LogicalPlan) -> Result<LogicalPlan> {
    LogicalPlanBuilder::from(node)
        .limit(0, Some(usize::MAX >> 2))?
        .build()
}
