//! Repairs of stock DataFusion's behaviour.

mod change;
mod change_exec;
mod fence;
mod once;
mod once_exec;
mod parquet_scans;
mod plans;
mod statements;
#[cfg(feature = "tables")]
mod times;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::UserDefinedLogicalNode;
use datafusion::physical_plan::ExecutionPlan;

use self::change::Change;
pub(crate) use self::change::{rewrite_change, safeguard};
use self::change_exec::ChangeExec;
pub(crate) use self::fence::behind_fence;
pub(crate) use self::once::{Once, share};
use self::once_exec::OnceExec;
pub(crate) use self::parquet_scans::own_scans;
pub(crate) use self::plans::{any_expr, any_step, extension, has_subquery, is_correlated};
pub(crate) use self::statements::execute;
#[cfg(feature = "tables")]
pub(crate) use self::times::Times;

/// Plans a logical node of this module. Returns `None` for any other node.
pub(crate) fn plan_extension(
    node: &dyn UserDefinedLogicalNode,
    inputs: &[Arc<dyn ExecutionPlan>],
) -> Result<Option<Arc<dyn ExecutionPlan>>> {
    if let (Some(change), [input]) = (node.as_any().downcast_ref::<Change>(), inputs) {
        return Ok(Some(Arc::new(ChangeExec::new(
            change.clone(),
            input.clone(),
        ))));
    }
    if let (Some(once), [input]) = (node.as_any().downcast_ref::<Once>(), inputs) {
        return Ok(Some(Arc::new(OnceExec::try_new(
            once.slot.clone(),
            input.clone(),
        )?)));
    }
    Ok(None)
}

/// Whether the node holds something of this process, and so cannot go to a cluster.
#[cfg(feature = "cluster")]
pub(crate) fn is_local(extension: &datafusion::logical_expr::Extension) -> bool {
    let node = extension.node.as_any();
    node.is::<Change>() || node.is::<Once>()
}
