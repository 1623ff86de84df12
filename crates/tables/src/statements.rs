//! Ties the manifest that opened a table to the statement that opened it.
//!
//! Planning `SELECT * FROM 'lake/'` reads a manifest to learn the schema, and the first run of that
//! statement scans the same manifest. But `CREATE VIEW` and `PREPARE` keep their plan for later
//! statements, which must each read the table anew. A table cannot tell what kind of statement
//! opened it, so [`KeptPlans`] counts the plans that the session keeps:
//!
//! ```text
//! statement                         count when opened   count when scanned   scans
//! SELECT * FROM 'lake/'             0                   0                    the opening manifest
//! CREATE VIEW v AS .. FROM 'lake/'  0, then rises to 1
//! SELECT * FROM v                                       1                    a new manifest
//! ```
//!
//! The invariant is that the opening manifest is scanned only if the count has not moved since it
//! was read. A count that rises for an unrelated statement costs one more read, and nothing else.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};
use datafusion::prelude::SessionConfig;

/// A counter that rises whenever a session keeps a plan for later statements. A manifest that was
/// read under a lower count may belong to such a plan, and so is not scanned.
#[derive(Debug, Default)]
pub(crate) struct KeptPlans(AtomicU64);

impl KeptPlans {
    /// Adds the optimizer rule that notices `PREPARE`. Views are noticed as they are registered.
    pub fn install(self: Arc<Self>, builder: &mut SessionStateBuilder) {
        let rules = &mut builder.optimizer().get_or_insert_default().rules;
        rules.retain(|other| other.name() != self.name());
        rules.push(self);
    }

    /// Records that the session has kept a plan.
    pub fn add(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    /// Returns the count of the session that has this configuration.
    pub fn count(config: &SessionConfig) -> u64 {
        (config.get_extension::<Self>()).map_or(0, |count| count.0.load(Relaxed))
    }
}

impl OptimizerRule for KeptPlans {
    fn name(&self) -> &str {
        "skyline_kept_plans"
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        // `PREPARE` optimizes without a start time, since its plan does not run now.
        if config.query_execution_start_time().is_none() {
            self.add();
        }
        Ok(Transformed::no(plan))
    }
}
