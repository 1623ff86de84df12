//! Has our own reader read the Parquet under a skyline, also below a join or an aggregate.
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
//!
//! # The repair
//!
//! A lost row may be one that dominates others. So [`use_own_parquet_scans`] puts the scan of
//! `skyline_scan`, which prunes soundly, in the place of DataFusion's. The price is that our scan
//! takes no dynamic filters from a join.
//!
//! # When it can go
//!
//! The repair can go when `rows_below_a_join_or_an_aggregate_are_not_pruned_wrongly` in
//! `tests/integration/parquet.rs` passes without it.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExec;
use skyline_scan::{ManifestExec, needs_stock, replacement_of};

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
