//! The optimizer rule that hands scans of folders to DataFusion, unless a skyline took them over.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::execution::SessionStateBuilder;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;

use super::exec::ManifestExec;
use super::stock::has_durations;
use crate::flat::is_file_call;

/// The physical optimizer rule that replaces a [`ManifestExec`] by DataFusion's own Parquet scan,
/// where [`ManifestExec::stock`] allows it.
///
/// DataFusion's scan offers dynamic filters, sort pushdown and `input_file_name()`. The other
/// optimizer rules are what bring those into a plan, so this rule must come first.
#[derive(Debug)]
pub struct StockScanRule;

impl StockScanRule {
    /// Puts the rule first among the builder's physical optimizer rules, and removes any earlier
    /// copy.
    pub fn install(builder: &mut SessionStateBuilder) {
        let rules = &mut builder.physical_optimizers().get_or_insert_default().rules;
        rules.retain(|other| other.name() != Self.name());
        rules.insert(0, Arc::new(Self));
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
            if let Some(exec) = plan.downcast_ref::<ManifestExec>()
                && let Some(stock) = &exec.stock
                // Durations need an adapter, which DataFusion's scan would lose on its way to a
                // cluster. So such a table is handed over only if the query cannot do without.
                && (!has_durations(&exec.files.manifest) || needs_stock(&whole)?)
            {
                return (stock.plan(&exec.files.manifest, exec.shares)).map(Transformed::yes);
            }
            Ok(Transformed::no(plan))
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
