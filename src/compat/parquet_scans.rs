//! Keeps the Parquet scans of a statement with a skyline from losing rows to statistics.
//!
//! # The upstream faults
//!
//! DataFusion trusts a file's statistics where they do not hold:
//!
//! ```sql
//! COPY (VALUES (1.0), ('NaN'::DOUBLE), (2.0)) TO 'x.parquet';
//! SELECT * FROM 'x.parquet' WHERE column1 > 5;                     -- 1. loses the NaN
//! SELECT max(column1) FROM 'x.parquet';                            -- 2. gives 2.0, not NaN
//!
//! COPY (VALUES (-1), (0), (1)) TO 'n.parquet';
//! SELECT * FROM 'n.parquet' WHERE CAST(column1 AS BOOLEAN) < true; -- 3. loses the 0
//! ```
//!
//! 1. Parquet's bounds leave NaN out, while DataFusion compares NaN as greater than any number.
//!    `build_statistics_expr`, in `datafusion-pruning/src/pruning_predicate.rs`, prunes by the
//!    bounds all the same. See <https://github.com/apache/datafusion/issues/15812>.
//! 2. `value_from_statistics`, in `datafusion-functions-aggregate/src/min_max.rs`, answers `min`
//!    and `max` from the same bounds.
//! 3. `verify_support_type_for_prune`, also in `pruning_predicate.rs`, lets the bounds be cast even
//!    if the cast does not keep order, as that of a timestamp to its time of day does not.
//! 4. `RowGroupPruningStatistics`, in `datafusion-datasource-parquet/src/row_group_filter.rs`,
//!    takes a missing count of NULLs for zero, and believes bounds of any order and any writer.
//!
//! # The repair
//!
//! A lost row may be one that dominates others. So [`use_own_parquet_scans`] puts the scan of
//! `skyline_scan`, which prunes soundly, in the place of DataFusion's. The price is that our scan
//! takes no dynamic filters from a join.
//!
//! Some of DataFusion's scans cannot be replaced, such as those of scalar subqueries and of other
//! table providers. [`CheckedScansRule`] leaves those in place, and has them checked as the scans
//! of tables by path are.
//!
//! # When it can go
//!
//! The repair can go when `rows_below_a_join_or_an_aggregate_are_not_pruned_wrongly` in
//! `tests/integration/parquet.rs`, and the tests in `tests/integration/pruning.rs`, pass without
//! it.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::execution::SessionStateBuilder;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExec;
use skyline_scan::{ManifestExec, PruningRule, checked, is_checked, needs_stock, replacement_of};

type PhysicalPlan = Arc<dyn ExecutionPlan>;

/// Replaces each of DataFusion's Parquet scans in `plan` with our own where that is possible. A new
/// scan has up to `shares` partitions.
///
/// The plan must not be optimized yet. Its table providers must be ones whose plans say all about
/// how their rows are read, since any other may rely on the scan that it made.
pub(crate) fn use_own_parquet_scans(plan: PhysicalPlan, shares: usize) -> Result<PhysicalPlan> {
    // Only DataFusion's scan can answer a function such as `input_file_name()`.
    if needs_stock(&plan)? {
        return Ok(plan);
    }
    let replace = |node: PhysicalPlan| {
        // This scan is ours already, but a later rule would hand it to DataFusion if it kept
        // `stock`.
        if let Some(exec) = node.downcast_ref::<ManifestExec>() {
            let mut exec = exec.clone();
            exec.stock = None;
            return Ok(Transformed::yes(Arc::new(exec) as PhysicalPlan));
        }
        // A filter stays in the plan, and the scan below it gets the predicate to prune by.
        if let Some(filter) = node.downcast_ref::<FilterExec>()
            && let Some(own) = replacement_of(filter.input(), Some(filter.predicate()), shares)?
        {
            return node.map_children(|_| Ok(Transformed::yes(own.clone())));
        }
        Ok(replacement_of(&node, None, shares)?.map_or(Transformed::no(node), Transformed::yes))
    };
    plan.transform_down(replace).data()
}

/// The physical optimizer rule that has all of DataFusion's Parquet scans checked in a plan with a
/// skyline. It leaves any other plan as it is.
#[derive(Debug)]
pub(crate) struct CheckedScansRule {
    /// Tells whether an operator computes a skyline.
    pub is_skyline: fn(&dyn ExecutionPlan) -> bool,
}

impl CheckedScansRule {
    /// Puts the rule first among the builder's physical optimizer rules, and the [`PruningRule`]
    /// last. Removes any earlier copies.
    pub fn install(self, builder: &mut SessionStateBuilder) {
        let rules = &mut builder.physical_optimizers().get_or_insert_default().rules;
        rules.retain(|other| other.name() != self.name());
        rules.insert(0, Arc::new(self));
        PruningRule::install(builder);
    }
}

impl PhysicalOptimizerRule for CheckedScansRule {
    fn optimize(&self, plan: PhysicalPlan, _: &ConfigOptions) -> Result<PhysicalPlan> {
        if !plan.exists(|node| Ok((self.is_skyline)(node.as_ref())))? {
            return Ok(plan);
        }
        let check = |node| match is_checked(&node) {
            true => Ok(Transformed::no(node)),
            false => Ok(checked(node)),
        };
        plan.transform_up(check).data()
    }

    fn name(&self) -> &str {
        "skyline_checked_scans"
    }

    fn schema_check(&self) -> bool {
        true
    }
}
