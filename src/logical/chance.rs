//! Finds the skylines whose rows depend on chance, so that each runs only once in a statement.
//!
//! `compat/once.rs` does the sharing, and knows nothing of skylines. This file tells it which steps
//! of a plan choose their rows by chance.

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::LogicalPlan;

use super::call::Function;
use super::node::SkylineNode;
use super::repairs::has_skyline;
use crate::compat::{self, any_expr, extension};

/// Makes all uses of a CTE or a view give the same rows. A plan without a skyline is left as it is,
/// and so behaves as in stock DataFusion.
pub(super) fn share(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    match has_skyline(&plan)? {
        true => compat::share(plan, chooses_rows),
        false => Ok(Transformed::no(plan)),
    }
}

/// Returns whether `step` may give other rows each time that it runs. A skyline may if it samples,
/// or if it has `DISTINCT`, which keeps whichever of some equal rows comes first.
fn chooses_rows(step: &LogicalPlan) -> Result<bool> {
    match extension::<SkylineNode>(step) {
        Some(node) => Ok(node.terms.samples() || node.terms.distinct),
        None => any_expr(step, |expr| {
            Function::called_by(expr) == Some(Function::Approx)
        }),
    }
}
