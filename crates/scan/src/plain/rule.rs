//! Hands the scans of folders that no skyline took over to DataFusion.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::execution::SessionStateBuilder;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;

use super::exec::ManifestExec;
use super::stock::has_durations;
use crate::flat::is_of_file;

/// DataFusion's own scan has its dynamic filters, sort pushdown and `input_file_name()`. The other
/// rules bring those, so this one comes first.
#[derive(Debug)]
pub struct StockScans;

impl StockScans {
    pub fn install(builder: &mut SessionStateBuilder) {
        let rules = &mut builder.physical_optimizers().get_or_insert_default().rules;
        rules.retain(|other| other.name() != Self.name());
        rules.insert(0, Arc::new(Self));
    }
}

impl PhysicalOptimizerRule for StockScans {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let whole = plan.clone();
        let replace = |plan: Arc<dyn ExecutionPlan>| {
            if let Some(exec) = plan.downcast_ref::<ManifestExec>()
                && let Some(stock) = &exec.stock
                // DataFusion's scan would lose the adapter for them on its way to a cluster.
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

/// Whether it calls a function that only DataFusion's scan can answer.
pub fn needs_stock(plan: &Arc<dyn ExecutionPlan>) -> Result<bool> {
    plan.exists(|node| {
        let end = node.apply_expressions(&mut |root| match root.exists(|e| Ok(is_of_file(e)))? {
            true => Ok(TreeNodeRecursion::Stop),
            false => Ok(TreeNodeRecursion::Continue),
        });
        Ok(end? == TreeNodeRecursion::Stop)
    })
}
