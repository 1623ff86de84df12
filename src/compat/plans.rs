//! Answers questions about logical plans that DataFusion has no method for.
//!
//! These helpers repair no fault. The repairs share them with `crate::logical` and `crate::sql`,
//! and a *step* is one node of a plan.

use datafusion::common::Result;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr, LogicalPlan};

/// Returns the plan's top node, if it is an extension node of the type `T`.
pub(crate) fn extension<T: 'static>(plan: &LogicalPlan) -> Option<&T> {
    match plan {
        LogicalPlan::Extension(extension) => extension.node.as_any().downcast_ref(),
        _ => None,
    }
}

/// Returns whether `plan` refers to a column of a query around it.
pub(crate) fn is_correlated(plan: &LogicalPlan) -> Result<bool> {
    let mut found = false;
    plan.apply(|plan| {
        // The references of a lateral subquery end at its own join.
        if matches!(plan, LogicalPlan::Subquery(_)) {
            return Ok(TreeNodeRecursion::Jump);
        }
        found |= plan.contains_outer_reference();
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(found)
}

/// Returns whether `expr` has a subquery of any kind in it.
pub(crate) fn has_subquery(expr: &Expr) -> Result<bool> {
    use Expr::{Exists, InSubquery, ScalarSubquery, SetComparison};
    expr.exists(|part| {
        Ok(matches!(
            part,
            ScalarSubquery(_) | Exists(_) | InSubquery(_) | SetComparison(_)
        ))
    })
}

/// Returns whether `test` holds for any step of `plan`, also in its subqueries.
pub(crate) fn any_step(
    plan: &LogicalPlan,
    mut test: impl FnMut(&LogicalPlan) -> Result<bool>,
) -> Result<bool> {
    let end = plan.apply_with_subqueries(|step| test(step).map(stop_if))?;
    Ok(end == TreeNodeRecursion::Stop)
}

/// Returns whether `test` holds for any part of an expression of `step`. The step's inputs and the
/// plans of its subqueries are not searched.
pub(crate) fn any_expr(step: &LogicalPlan, mut test: impl FnMut(&Expr) -> bool) -> Result<bool> {
    let end = step.apply_expressions(|expr| expr.apply(|part| Ok(stop_if(test(part)))))?;
    Ok(end == TreeNodeRecursion::Stop)
}

fn stop_if(is_found: bool) -> TreeNodeRecursion {
    match is_found {
        true => TreeNodeRecursion::Stop,
        false => TreeNodeRecursion::Continue,
    }
}
