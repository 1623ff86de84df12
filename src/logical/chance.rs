//! Finds the skylines whose rows depend on chance, so that each runs only once in a statement.
//!
//! `compat/once.rs` does the sharing, and knows nothing of skylines. This file tells it which steps
//! of a plan choose their rows by chance.

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::call::Function;
use super::node::SkylineNode;
use crate::compat::{self, any_expr, any_step, extension};

/// Makes all uses of a CTE or a view give the same rows. A plan without a skyline is left as it is,
/// and so behaves as in stock DataFusion.
pub(super) fn share(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let is_skyline = |step: &LogicalPlan| {
        Ok(extension::<SkylineNode>(step).is_some()
            || extension::<compat::OnceNode>(step).is_some()
            || any_expr(step, |expr| function(expr).is_some())?)
    };
    match any_step(&plan, is_skyline)? {
        true => compat::share(plan, chooses_rows),
        false => Ok(Transformed::no(plan)),
    }
}

/// Returns whether `step` may give other rows each time that it runs. A skyline may if it samples,
/// or if it has `DISTINCT`, which keeps whichever of some equal rows comes first.
fn chooses_rows(step: &LogicalPlan) -> Result<bool> {
    match extension::<SkylineNode>(step) {
        Some(node) => Ok(node.terms.samples() || node.terms.distinct),
        None => any_expr(step, |expr| function(expr) == Some(Function::Approx)),
    }
}

/// Returns the skyline window function that `expr` calls, if it is such a call.
fn function(expr: &Expr) -> Option<Function> {
    match expr {
        Expr::WindowFunction(call) => Function::named(call.fun.name()),
        _ => None,
    }
}
