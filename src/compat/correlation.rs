//! Makes it safe to pull a correlated condition up out of its subquery, or refuses the subquery.
//!
//! # The upstream faults
//!
//! DataFusion runs a correlated subquery as a join. `PullUpCorrelatedExpr`, in
//! `datafusion-optimizer/src/decorrelate.rs`, moves the conditions on the outer query's columns to
//! that join, past all steps of the subquery that lie above them.
//!
//! ```sql
//! -- 1. The rows are numbered before the condition, so only one shop has a first ban.
//! ... WHERE EXISTS (SELECT 1 FROM bans b WHERE b.shop = o.shop QUALIFY row_number() OVER () = 1)
//! -- 2. The bans are counted for each value of `at`, so an offer is repeated.
//! SELECT id, (SELECT count(*) FROM bans b WHERE b.at::DATE = o.day) FROM offers o
//! -- 3. The join compares `a.id`, since it knows the subquery's columns only by their names.
//! ... WHERE shop IN (SELECT a.id FROM a JOIN b USING (k) WHERE b.id = o.id)
//! ```
//!
//! [`check`] refuses the first kind, and [`name_keys`] repairs the other two.
//!
//! # When it can go
//!
//! The repair can go when the queries under "Correlation" in `tests/slt/subqueries.slt` give rows
//! that are right without it.

use datafusion::common::alias::AliasGenerator;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, not_impl_err};
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{
    Distinct, Expr, Join, JoinType, LogicalPlan, LogicalPlanBuilder, Operator, ident,
};

use super::plans::is_correlated;

/// How DataFusion is given a subquery, which decides what it does wrong.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Usage {
    /// The subquery is a scalar one, and no aggregate without groups.
    Scalar,
    Exists,
    /// DataFusion makes up the row of the subquery's top aggregate where no rows are aggregated.
    Aggregate,
}

/// Refuses a subquery if a correlated condition lies below a step that it must not pass.
pub(super) fn check(subquery: &LogicalPlan, usage: Usage) -> Result<()> {
    let mut is_top_aggregate = usage == Usage::Aggregate;
    let has_limit = |plan: &LogicalPlan| plan.exists(|s| Ok(matches!(s, LogicalPlan::Limit(_))));
    subquery.apply(|step| {
        if matches!(step, LogicalPlan::Subquery(_)) || !is_correlated(step)? {
            return Ok(TreeNodeRecursion::Jump);
        }
        match step {
            LogicalPlan::Window(_) => refuse("a window function")?,
            LogicalPlan::Distinct(Distinct::On(_)) => refuse("DISTINCT ON")?,
            LogicalPlan::Limit(_) => refuse("a LIMIT or an OFFSET")?,
            LogicalPlan::Union(_) => refuse("a UNION")?,
            LogicalPlan::Join(join) if decides_missing_partners(join, step)? => {
                refuse("an outer join or a set operation that depends on that query")?
            }
            // Once it has met a correlated condition, DataFusion drops any limit of an `EXISTS`.
            LogicalPlan::Join(join)
                if usage == Usage::Exists
                    && is_correlated(&join.left)?
                    && has_limit(&join.right)? =>
            {
                refuse("a join with a LIMIT or an OFFSET")?
            }
            LogicalPlan::Aggregate(node) => {
                if matches!(node.group_expr.first(), Some(Expr::GroupingSet(_))) {
                    refuse("ROLLUP, CUBE or GROUPING SETS")?
                }
                if !std::mem::take(&mut is_top_aggregate) && node.group_expr.is_empty() {
                    refuse("a subquery of its own with an aggregate")?
                }
                if !node.aggr_expr.is_empty() && has_correlated_inequality(step)? {
                    refuse("an aggregate or an OFFSET, unless all its conditions on the outer query are equalities")?
                }
            }
            _ => {}
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(())
}

/// Refuses a lateral subquery in `FROM` as [`check`] does others.
pub(super) fn check_lateral(step: &LogicalPlan) -> Result<()> {
    if let LogicalPlan::Join(join) = step {
        let mut side = join.right.as_ref();
        while let LogicalPlan::SubqueryAlias(alias) = side {
            side = &alias.input;
        }
        if let LogicalPlan::Subquery(lateral) = side {
            return check(&lateral.subquery, Usage::Aggregate);
        }
    }
    Ok(())
}

pub(super) fn refuse<T>(what: &str) -> Result<T> {
    not_impl_err!(
        "a subquery that refers to the query around it cannot have {what}. Write it as a join"
    )
}

/// Returns whether a correlated condition decides which rows of a join lack a partner. `step` is
/// the plan of `join`.
fn decides_missing_partners(join: &Join, step: &LogicalPlan) -> Result<bool> {
    use JoinType::{Full, Inner, Left, LeftAnti, LeftMark, LeftSemi};
    let partners = match join.join_type {
        Inner => return Ok(false),
        Full => return Ok(true),
        Left | LeftSemi | LeftAnti | LeftMark => &join.right,
        _ => &join.left,
    };
    Ok(step.contains_outer_reference() || is_correlated(partners)?)
}

fn has_correlated_inequality(plan: &LogicalPlan) -> Result<bool> {
    plan.exists(|step| {
        let LogicalPlan::Filter(filter) = step else {
            return Ok(false);
        };
        let mut conjuncts = split_conjunction(&filter.predicate).into_iter();
        Ok(conjuncts.any(|conjunct| conjunct.contains_outer() && inner_key(conjunct).is_none()))
    })
}

/// If `conjunct` equates an expression on the subquery's columns with one on the outer query's,
/// returns the former.
fn inner_key(conjunct: &Expr) -> Option<&Expr> {
    let Expr::BinaryExpr(pair) = conjunct else {
        return None;
    };
    let sides = [(&pair.left, &pair.right), (&pair.right, &pair.left)];
    let (inner, _) = sides.into_iter().find(|(inner, outer)| {
        inner.any_column_refs() && !inner.contains_outer() && !outer.any_column_refs()
    })?;
    (pair.op == Operator::Eq && conjunct.contains_outer()).then_some(inner)
}

/// If `step` is a correlated filter, computes the subquery's side of its conditions below it, as
/// columns with names of their own. A plain column whose name is unique needs none.
pub(super) fn name_keys(
    step: LogicalPlan,
    names: &AliasGenerator,
) -> Result<Transformed<LogicalPlan>> {
    let filter = match &step {
        LogicalPlan::Filter(filter) if filter.predicate.contains_outer() => filter,
        _ => return Ok(Transformed::no(step)),
    };
    let schema = filter.input.schema();
    let mut keys = Vec::new();
    let conjuncts = split_conjunction(&filter.predicate).into_iter();
    let conjuncts = conjuncts.map(|conjunct| {
        let needs_a_name = |part: &Expr| match part {
            Expr::Column(column) => {
                conjunct.contains_outer()
                    && schema.fields_with_unqualified_name(&column.name).len() > 1
            }
            other => inner_key(conjunct) == Some(other),
        };
        let renamed = conjunct.clone().transform_down(|part| {
            if !needs_a_name(&part) {
                return Ok(Transformed::no(part));
            }
            let name = names.next("__key");
            keys.push(part.alias(&name));
            Ok(Transformed::yes(ident(name)))
        });
        renamed.data()
    });
    let predicate = conjunction(conjuncts.collect::<Result<Vec<_>>>()?);
    let Some(predicate) = predicate.filter(|_| !keys.is_empty()) else {
        return Ok(Transformed::no(step));
    };
    let columns = || schema.columns().into_iter().map(Expr::Column);
    let with_keys =
        LogicalPlanBuilder::from(filter.input.clone()).project(columns().chain(keys))?;
    let plan = with_keys.filter(predicate)?.project(columns())?.build()?;
    Ok(Transformed::yes(plan))
}
