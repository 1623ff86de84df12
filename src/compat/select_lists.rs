//! Runs `EXISTS` in a select list, and with it `IN`, `ANY` and `ALL`.
//!
//! # The upstream fault
//!
//! ```sql
//! SELECT name, EXISTS (SELECT 1 FROM bans b WHERE b.shop = o.shop) FROM offers o;
//! -- Physical plan does not support logical expression Exists
//! ```
//!
//! `DecorrelatePredicateSubquery`, in `datafusion-optimizer/src/decorrelate_predicate_subquery.rs`,
//! looks only at filters.
//!
//! # The repair
//!
//! [`super::subqueries`] has turned the other three into `EXISTS`. DataFusion's rule is shown each
//! `EXISTS` in a filter of its own, and the mark join that it makes goes below the select list.
//!
//! # When it can go
//!
//! The repair can go when the queries under "Select lists" in `tests/slt/exists.slt` pass without
//! it.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Expr, Filter, LogicalPlan, Projection};
use datafusion::optimizer::decorrelate_predicate_subquery::DecorrelatePredicateSubquery;
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};

use super::plans::{any_expr, is_correlated};

/// If `step` is a select list, replaces each `EXISTS` in it with the column of a mark join.
pub(crate) fn join_listed_exists(
    step: LogicalPlan,
    config: &dyn OptimizerConfig,
) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Projection(list) = &step else {
        return Ok(Transformed::no(step));
    };
    if !any_expr(&step, |expr| matches!(expr, Expr::Exists(_)))? || is_correlated(&step)? {
        return Ok(Transformed::no(step));
    }
    let (names, mut input) = (NamePreserver::new_for_projection(), list.input.clone());
    let mut join = |part: Expr| {
        if matches!(part, Expr::Exists(_))
            && let Some(Filter {
                predicate,
                input: joined,
                ..
            }) = mark_join(&part, &input, config)?
        {
            input = joined;
            return Ok(Transformed::yes(predicate));
        }
        Ok(Transformed::no(part))
    };
    let items = list.expr.iter().map(|item| {
        let name = names.save(item);
        Ok(name.restore(item.clone().transform_up(&mut join)?.data))
    });
    let items = items.collect::<Result<_>>()?;
    let list = Projection::try_new_with_schema(items, input, list.schema.clone())?;
    Ok(Transformed::yes(LogicalPlan::Projection(list)))
}

/// Returns a filter whose input is the mark join for `exists`, and whose predicate has the value of
/// `exists`. Returns `None` if DataFusion cannot make a join of the subquery.
fn mark_join(
    exists: &Expr,
    input: &Arc<LogicalPlan>,
    config: &dyn OptimizerConfig,
) -> Result<Option<Filter>> {
    // A bare `EXISTS` would become a semi join.
    let filter = Filter::try_new(exists.clone().is_true(), input.clone())?;
    let rule = DecorrelatePredicateSubquery::new();
    let plan = rule.rewrite(LogicalPlan::Filter(filter), config)?.data;
    Ok(match (&plan, &plan.inputs()[..]) {
        (LogicalPlan::Projection(_), [LogicalPlan::Filter(filter)]) => Some(filter.clone()),
        _ => None,
    })
}
