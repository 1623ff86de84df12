//! The optimizer rule that hands scans of folders to DataFusion, unless a skyline took them over.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::execution::SessionStateBuilder;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;

use super::checked::{PruningRule, checked, is_checked, without_bounds};
use super::exec::ManifestExec;
use super::stock::has_durations;
use crate::flat::is_file_call;
use crate::parquet::has_required_fields;

/// The physical optimizer rule that replaces a [`ManifestExec`] by DataFusion's own Parquet scan,
/// where [`ManifestExec::stock`] allows it.
///
/// DataFusion's scan offers dynamic filters, sort pushdown and `input_file_name()`. The other
/// optimizer rules are what bring those into a plan, so this rule must come first.
#[derive(Debug)]
pub struct StockScanRule {
    /// Whether the plans will be sent to a cluster.
    is_distributed: bool,
}

impl StockScanRule {
    /// Puts the rule first among the builder's physical optimizer rules, and the [`PruningRule`]
    /// last. Removes any earlier copies.
    pub fn install(builder: &mut SessionStateBuilder) {
        Self {
            is_distributed: false,
        }
        .install_in(builder);
    }

    /// Does what [`Self::install`] does, for a session whose plans are sent to a cluster.
    pub fn install_for_cluster(builder: &mut SessionStateBuilder) {
        Self {
            is_distributed: true,
        }
        .install_in(builder);
    }

    fn install_in(self, builder: &mut SessionStateBuilder) {
        let rules = &mut builder.physical_optimizers().get_or_insert_default().rules;
        rules.retain(|other| other.name() != self.name());
        rules.insert(0, Arc::new(self));
        PruningRule::install(builder);
    }

    /// Returns whether to keep a scan that DataFusion could take over, unless the query cannot do
    /// without DataFusion's.
    ///
    /// On its way to a cluster, DataFusion's scan loses the readers that check its footers, and the
    /// adapter that durations need. Anywhere, it gives values to the required fields of a NULL
    /// struct.
    fn prefers_own(&self, exec: &ManifestExec) -> bool {
        let manifest = &exec.files.manifest;
        let mut fields = manifest.schema.fields().iter();
        self.is_distributed || has_durations(manifest) || fields.any(|f| has_required_fields(f))
    }
}

impl PhysicalOptimizerRule for StockScanRule {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let whole = plan.clone();
        let replace = |plan: Arc<dyn ExecutionPlan>| {
            let scan = if let Some(exec) = plan.downcast_ref::<ManifestExec>()
                && let Some(stock) = &exec.stock
                && (!self.prefers_own(exec) || needs_stock(&whole)?)
            {
                stock.plan(&exec.files.manifest, exec.shares)?
            } else if is_checked(&plan) {
                // The scan of a declared table has the mark, but DataFusion's own statistics.
                checked(plan).data
            } else {
                return Ok(Transformed::no(plan));
            };
            Ok(Transformed::yes(match self.is_distributed {
                true => without_bounds(scan),
                false => scan,
            }))
        };
        plan.transform_up(replace).data()
    }

    fn name(&self) -> &str {
        "skyline_stock_scans"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// Returns whether the plan calls a function that only DataFusion's own scan can evaluate, such as
/// `input_file_name()`.
pub fn needs_stock(plan: &Arc<dyn ExecutionPlan>) -> Result<bool> {
    plan.exists(|node| {
        let end = node.apply_expressions(&mut |root| match root.exists(|e| Ok(is_file_call(e)))? {
            true => Ok(TreeNodeRecursion::Stop),
            false => Ok(TreeNodeRecursion::Continue),
        });
        Ok(end? == TreeNodeRecursion::Stop)
    })
}
