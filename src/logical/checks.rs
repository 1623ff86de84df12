//! Refuses criteria and inputs that would run without an error, but give rows that the user did not
//! mean. The clause and the window functions share these checks.

use std::fmt::Display;

use datafusion::arrow::datatypes::{DataType, IntervalUnit};
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Result, not_impl_err, plan_err};
use datafusion::logical_expr::{Expr, LogicalPlan, cast};

use crate::compat::{has_subquery, is_correlated};

/// Refuses a criterion that is the same for every row, since `OF 1, 2` or `OF 'price'` would
/// silently keep all rows. `written` is the criterion's text, for the error.
pub(crate) fn check_varies(criterion: &Expr, written: impl Display) -> Result<()> {
    if varies(criterion)? {
        return Ok(());
    }
    plan_err!(
        "the criterion {written} is the same for every row. It must be a column or an \
         expression on columns, not a constant or a position"
    )
}

/// Returns whether `expr` may differ from row to row.
fn varies(expr: &Expr) -> Result<bool> {
    expr.exists(|part| {
        Ok(match part {
            Expr::Column(_) | Expr::OuterReferenceColumn(..) => true,
            Expr::AggregateFunction(_) | Expr::WindowFunction(_) | Expr::Unnest(_) => true,
            Expr::ScalarSubquery(subquery) => !subquery.outer_ref_columns.is_empty(),
            other => other.is_volatile_node(),
        })
    })
}

/// Refuses a tolerance that is not known before the query runs. A placeholder is cast to the type
/// that suits a criterion of `criterion_type`, which tells clients what to send.
pub(crate) fn typed_tolerance(tolerance: Expr, criterion_type: &DataType) -> Result<Expr> {
    if varies(&tolerance)? || has_subquery(&tolerance)? {
        return plan_err!(
            "a TOLERANCE must be a constant or a parameter, and cannot use columns or subqueries. \
             For a share of each value, rank by a logarithm, as in ln(price) TOLERANCE 0.05"
        );
    }
    Ok(match &tolerance {
        Expr::Placeholder(_) if skyline_scan::value_type(criterion_type).is_temporal() => {
            cast(tolerance, DataType::Interval(IntervalUnit::MonthDayNano))
        }
        Expr::Placeholder(untyped) if untyped.field.is_none() => cast(tolerance, DataType::Float64),
        _ => tolerance,
    })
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
