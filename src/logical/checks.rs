//! Refuses criteria and inputs that would run without an error, but give rows that the user did not
//! mean. The clause and the window functions share these checks.

use std::fmt::Display;

use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Result, not_impl_err, plan_err};
use datafusion::logical_expr::{Expr, LogicalPlan};

use crate::compat::is_correlated;

/// Refuses a criterion that is the same for every row, since `OF 1, 2` or `OF 'price'` would
/// silently keep all rows. `written` is the criterion's text, for the error.
pub(crate) fn check_varies(criterion: &Expr, written: impl Display) -> Result<()> {
    let varies = |part: &Expr| {
        Ok(match part {
            Expr::Column(_) | Expr::OuterReferenceColumn(..) => true,
            Expr::AggregateFunction(_) | Expr::WindowFunction(_) | Expr::Unnest(_) => true,
            Expr::ScalarSubquery(subquery) => !subquery.outer_ref_columns.is_empty(),
            other => other.is_volatile_node(),
        })
    };
    if criterion.exists(varies)? {
        return Ok(());
    }
    plan_err!(
        "the criterion {written} is the same for every row. It must be a column or an \
         expression on columns, not a constant or a position"
    )
}

/// Refuses a skyline whose criteria or input refer to an outer query. DataFusion would pull the
/// correlated predicate above the skyline, which would then compare rows that the predicate should
/// have removed.
pub(crate) fn check_uncorrelated<'a>(
    criteria: impl IntoIterator<Item = &'a Expr>,
    input: &LogicalPlan,
) -> Result<()> {
    if criteria.into_iter().any(Expr::contains_outer) || is_correlated(input)? {
        return not_impl_err!(
            "a skyline cannot refer to columns of an outer query. For one skyline in each group, \
             make the column a DIFF criterion, and join on it"
        );
    }
    Ok(())
}
