//! Repairs of stock DataFusion 55's behaviour. Each stands in for an upstream fault, and should go
//! when that fault is fixed.
//!
//! | File | What stock DataFusion does |
//! |---|---|
//! | [`casts`] | A cast is dropped from a comparison, even if it rounds or shifts the value |
//! | [`change`] | `DELETE` and `UPDATE` ignore a subquery, a `LIMIT` or a false condition |
//! | [`change`] | `DELETE` and `UPDATE` fail on an expression that is used twice |
//! | [`change`] | `EXPLAIN DELETE` and `EXPLAIN UPDATE` change a table in memory |
//! | [`clauses`] | `PREWHERE`, `WITH ROLLUP`, time travel and others parse and do nothing |
//! | [`comparisons`] | Narrow floats, decimals and intervals are compared in the wrong type |
//! | [`correlation`] | A correlated condition is pulled past a window, a limit or an aggregate |
//! | [`fence`] | A filter such as `random() < 0.5` is pushed through any extension node |
//! | [`once`] | Each use of a CTE or a view runs anew, so two uses of a sample differ |
//! | [`overflow`] | Integer arithmetic and sums wrap around |
//! | [`parquet_scans`] | Parquet statistics lose rows with NaN, or under a filter with a cast |
//! | [`relations`] | `TABLESAMPLE` does nothing, and `EXCEPT ALL` and `INTERSECT ALL` count no copies |
//! | [`statements`] | `RESET` fails for the setting of an extension |
//! | [`statements`] | `PREPARE` fails if it infers the types of only some parameters |
//! | [`statements`] | `CREATE` takes a folder for a table that exists already |
//! | [`subqueries`] | `NOT IN` overlooks NULLs, and `EXISTS` an `OFFSET` or an aggregate |
//! | `times` | Times of day in different units cannot be compared |
//! | `times` | A duration never exceeds an interval of a day or more |
//! | [`zones`] | A time without a zone is not read in the session's zone |
//!
//! [`change_exec`] and [`once_exec`] run the nodes of their namesakes, and [`functions`] has the
//! scalar functions that repairs call. [`expressions`], [`plans`] and [`syntax`] have shared
//! helpers, and repair nothing. `logical/repairs.rs` decides which statements are repaired.
//!
//! Each file gives an example of its fault, the place in DataFusion's source, and a test. The tests
//! pass today because of the repairs. After an upgrade of DataFusion, turn a repair off: if its
//! test still passes, the repair can go.
//!
//! # Repairs that live elsewhere
//!
//! These cannot be parted from the code that needs them.
//!
//! | Where | What it works around |
//! |---|---|
//! | `cluster/mod.rs` | Ballista's adaptive planner repeats the rows of a `UNION ALL` branch |
//! | `cluster/unions.rs` | Ballista fails on sorted, constant or cast branches of a union |
//! | `cluster/portable.rs` | Plans lose file patterns and dotted table names when serialized |
//! | `cluster/portable.rs` | Ballista overlooks a scalar subquery in an extension node |
//! | `cluster/remote_exec.rs` | Ballista waits for ever for an executor, and unpacks dictionaries |
//! | `logical/checks.rs` | A correlated predicate is pulled above a skyline, so we refuse it |
//! | `logical/rule.rs` | `QUALIFY` computes an alias of `random()` twice, so we refuse it |
//! | `sql/capitals.rs` | `* REPLACE` silently skips a name whose case differs |
//! | `crates/scan` | Our reader's pruning is what avoids the faults of [`parquet_scans`] |

mod casts;
mod change;
mod change_exec;
mod clauses;
mod comparisons;
mod correlation;
mod expressions;
mod fence;
mod functions;
mod once;
mod once_exec;
mod overflow;
mod parquet_scans;
mod plans;
mod relations;
mod statements;
mod subqueries;
pub(crate) mod syntax;
#[cfg(feature = "tables")]
mod times;
mod zones;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::alias::AliasGenerator;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::{LogicalPlan, UserDefinedLogicalNode};
use datafusion::physical_plan::ExecutionPlan;

use self::change::ChangeNode;
pub(crate) use self::change::{rewrite_change, safeguard_change};
use self::change_exec::ChangeExec;
pub(crate) use self::clauses::ClauseRepairs;
#[cfg(feature = "tables")]
pub(crate) use self::clauses::refuse;
pub(crate) use self::comparisons::{repair_comparisons, sort_key};
pub(crate) use self::expressions::rewrite_exprs;
pub(crate) use self::fence::behind_fence;
#[cfg(feature = "cluster")]
pub(crate) use self::functions::RepairFunction;
pub(crate) use self::functions::{is_table_sample, without_repair};
pub(crate) use self::once::{OnceNode, share};
use self::once_exec::OnceExec;
pub(crate) use self::overflow::widen;
pub(crate) use self::parquet_scans::{CheckedScansRule, use_own_parquet_scans};
pub(crate) use self::plans::{any_expr, any_step, extension, has_subquery, is_correlated};
#[cfg(feature = "tables")]
pub(crate) use self::relations::ignored_in_alias;
pub(crate) use self::relations::with_relation_repairs;
pub(crate) use self::statements::execute;
pub(crate) use self::subqueries::allow_empty_subqueries;
#[cfg(feature = "tables")]
pub(crate) use self::times::TimeComparisons;

/// Applies the repairs that must come after type coercion and before DataFusion's optimizer rules.
/// Applying them again changes nothing. `names` gives names to the columns that they add, and
/// `has_skyline` says whether the plan has one.
pub(crate) fn repair_plan(
    plan: LogicalPlan,
    names: &AliasGenerator,
    has_skyline: bool,
) -> Result<Transformed<LogicalPlan>> {
    let plan = plan.transform_up_with_subqueries(|step| {
        correlation::check_lateral(&step)?;
        subqueries::repair(step)
    })?;
    // A second pass also reaches the subqueries that the first has made.
    plan.transform_data(|plan| {
        plan.transform_up_with_subqueries(|step| {
            casts::protect(step)?
                .transform_data(|step| overflow::check(step, has_skyline))?
                .transform_data(|step| correlation::name_keys(step, names))
        })
    })
}

/// Plans a logical node of this module, for `SkylinePlanner`. Returns `None` for any other node.
pub(crate) fn plan_extension(
    node: &dyn UserDefinedLogicalNode,
    inputs: &[Arc<dyn ExecutionPlan>],
) -> Result<Option<Arc<dyn ExecutionPlan>>> {
    if let (Some(change), [input]) = (node.as_any().downcast_ref::<ChangeNode>(), inputs) {
        return Ok(Some(Arc::new(ChangeExec::new(
            change.clone(),
            input.clone(),
        ))));
    }
    if let (Some(once), [input]) = (node.as_any().downcast_ref::<OnceNode>(), inputs) {
        return Ok(Some(Arc::new(OnceExec::try_new(
            once.slot.clone(),
            input.clone(),
        )?)));
    }
    Ok(None)
}

/// Returns whether the node holds state of this process, and so cannot be sent to a cluster.
#[cfg(feature = "cluster")]
pub(crate) fn is_local(extension: &datafusion::logical_expr::Extension) -> bool {
    let node = extension.node.as_any();
    node.is::<ChangeNode>() || node.is::<OnceNode>()
}
