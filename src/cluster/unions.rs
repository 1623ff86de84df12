//! Works around what Ballista 55 does to the branches of a union.
//!
//! Each task gets all branches of a union, and all but its own have no partitions. If one of those
//! idle branches fails to load, or has other operators than on the scheduler, the job fails or
//! never ends. Three kinds of branch are affected:
//!
//! | Branch | Fault | Workaround |
//! |---|---|---|
//! | A constant, as in `SELECT 1` | Ballista swaps its operator | [`stage_constant`] |
//! | One that sorts | A sort without partitions panics | [`repair_branch`] |
//! | One that is cast to be nullable | The executor adds a second cast | [`keep_nullable`] |
//!
//! The first two get a stage of their own. Ballista ends a stage wherever partitions are coalesced
//! or merged, so the union then sees only a reader of that stage's output.
//!
//! The unions in `a_cluster_gives_the_answers_of_one_process`, in `tests/integration/cluster.rs`,
//! show whether these workarounds are still needed.

use std::sync::Arc;

use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::physical_expr::expressions::{CastExpr, Column, TryCastExpr};
use datafusion::physical_expr::{Partitioning, PhysicalExpr};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::placeholder_row::PlaceholderRowExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::union::{InterleaveExec, UnionExec};

type PhysicalPlan = Arc<dyn ExecutionPlan>;

/// The scheduler's physical optimizer rule that applies the workarounds of this file. It leaves a
/// plan without a union as it is.
#[derive(Debug)]
pub(super) struct UnionWorkarounds;

impl PhysicalOptimizerRule for UnionWorkarounds {
    fn optimize(&self, plan: PhysicalPlan, _: &ConfigOptions) -> Result<PhysicalPlan> {
        let is_union = |node: &PhysicalPlan| node.is::<UnionExec>() || node.is::<InterleaveExec>();
        if !plan.exists(|node| Ok(is_union(node)))? {
            return Ok(plan);
        }
        let branches = |node: PhysicalPlan| {
            if node.is::<UnionExec>() {
                node.map_children(repair_branch)
            } else if is_union(&node) {
                node.map_children(keep_nullable)
            } else {
                Ok(Transformed::no(node))
            }
        };
        let plan = plan.transform_down(stage_constant).data()?;
        plan.transform_up(branches).data()
    }

    fn name(&self) -> &str {
        "skyline_steady_unions"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// Gives a constant a stage of its own. Otherwise Ballista swaps the constant for another operator
/// in the tasks of the other branches.
fn stage_constant(plan: PhysicalPlan) -> Result<Transformed<PhysicalPlan>> {
    if !is_constant(&plan) {
        return Ok(Transformed::no(plan));
    }
    let staged = Arc::new(CoalescePartitionsExec::new(plan));
    Ok(Transformed::new(staged, true, TreeNodeRecursion::Jump))
}

/// Returns whether `plan` is a placeholder row or an empty relation, under any projections. A
/// placeholder's row does not fit its own schema, so it must stay in one stage with its projection.
fn is_constant(plan: &PhysicalPlan) -> bool {
    match plan.downcast_ref::<ProjectionExec>() {
        Some(projection) => is_constant(projection.input()),
        None => plan.is::<PlaceholderRowExec>() || plan.is::<EmptyExec>(),
    }
}

/// Repairs one branch of a `UnionExec`. A sort without partitions panics, so a branch that sorts is
/// merged into one partition, which ends its stage. Any other branch goes to [`keep_nullable`].
fn repair_branch(branch: PhysicalPlan) -> Result<Transformed<PhysicalPlan>> {
    if !branch.exists(|node| Ok(node.is::<SortExec>()))? {
        return keep_nullable(branch);
    }
    Ok(Transformed::yes(
        match branch.properties().output_ordering().cloned() {
            Some(ordering) => Arc::new(SortPreservingMergeExec::new(ordering, branch)),
            None => Arc::new(CoalescePartitionsExec::new(branch)),
        },
    ))
}

/// Makes the nullable columns of a branch that has casts stay nullable on the executor.
///
/// A union makes a branch nullable by a cast, which loses that property when it is serialized. The
/// executor would then add a second cast. A `TRY_CAST` to the same type is nullable anywhere.
fn keep_nullable(branch: PhysicalPlan) -> Result<Transformed<PhysicalPlan>> {
    if !branch.exists(has_cast)? {
        return Ok(Transformed::no(branch));
    }
    // The columns that the branch is hashed by must stay plain, or it would lose its partitioning.
    let hashed = match branch.properties().output_partitioning() {
        Partitioning::Hash(exprs, _) => exprs.clone(),
        _ => Vec::new(),
    };
    let column = |(index, field): (usize, &FieldRef)| {
        let mut expr: Arc<dyn PhysicalExpr> = Arc::new(Column::new(field.name(), index));
        if field.is_nullable() && field.metadata().is_empty() && !hashed.contains(&expr) {
            expr = Arc::new(TryCastExpr::new(expr, field.data_type().clone()));
        }
        (expr, field.name().clone())
    };
    let schema = branch.schema();
    let projection =
        ProjectionExec::try_new(schema.fields().iter().enumerate().map(column), branch)?;
    Ok(Transformed::yes(Arc::new(projection)))
}

/// Returns whether one of the node's own expressions is a cast.
fn has_cast(plan: &PhysicalPlan) -> Result<bool> {
    let end = plan.apply_expressions(&mut |expr| match expr.is::<CastExpr>() {
        true => Ok(TreeNodeRecursion::Stop),
        false => Ok(TreeNodeRecursion::Continue),
    })?;
    Ok(end == TreeNodeRecursion::Stop)
}
