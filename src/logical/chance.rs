//! Finds the skylines whose rows depend on chance, so that each runs only once in a statement.

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::call::Function;
use super::node::SkylineNode;
use crate::compat::{self, any_expr, any_step, extension};

/// Gives all uses of a CTE or a view the same rows. A plan without a skyline is left as it is.
pub(super) fn share(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let is_skyline = |step: &LogicalPlan| {
        Ok(extension::<SkylineNode>(step).is_some()
            || extension::<compat::Once>(step).is_some()
            || any_expr(step, |expr| function(expr).is_some())?)
    };
    match any_step(&plan, is_skyline)? {
        true => compat::share(plan, chooses_rows),
        false => Ok(Transformed::no(plan)),
    }
}

/// `DISTINCT` keeps whichever of some equal rows comes first.
fn chooses_rows(step: &LogicalPlan) -> Result<bool> {
    match extension::<SkylineNode>(step) {
        Some(node) => Ok(node.terms.samples() || node.terms.distinct),
        None => any_expr(step, |expr| function(expr) == Some(Function::Approx)),
    }
}

fn function(expr: &Expr) -> Option<Function> {
    match expr {
        Expr::WindowFunction(call) => Function::named(call.fun.name()),
        _ => None,
    }
}
