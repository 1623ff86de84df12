//! The plan that takes over if the other sides of a skyline's joins do not fit in memory.
//!
//! DataFusion may need less memory: it can hold a filtered large table in place of a small one, and
//! it streams the arms of a union. Its plan is optimized only if it is needed.

use std::sync::Arc;

use datafusion::common::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use skyline_core::sampling::Algorithm;
use skyline_scan::ScanQuery;

/// The most rows that the other side of a join may have, for an exact query to hold it.
/// Past this, DataFusion's plan may well hold less, and the answer is the same.
pub(super) const MOST_HELD_ROWS_FOR_EXACT: u64 = 1 << 22;

/// A sampled query may hold this many rows of one input, or as many as the sampled tables have.
const HELD_ROWS_FOR_A_SAMPLE: u64 = 1 << 24;

/// Returns the most rows of one input that a scan holds before it gives way to the fallback.
pub(super) fn most_held_rows(algorithm: Algorithm, query: &ScanQuery) -> u64 {
    match algorithm {
        Algorithm::Exact => MOST_HELD_ROWS_FOR_EXACT,
        _ => query.estimated_rows.max(HELD_ROWS_FOR_A_SAMPLE),
    }
}

/// A skyline of DataFusion's own plan of the input, with the rules that would have optimized it.
#[derive(Debug)]
pub(super) struct Fallback {
    pub plan: Arc<dyn ExecutionPlan>,
    pub rules: Vec<Arc<dyn PhysicalOptimizerRule + Send + Sync>>,
}

impl Fallback {
    /// Returns whether an error in reading a scan's inputs is one that the fallback may avoid.
    pub fn may_avoid(error: &DataFusionError) -> bool {
        matches!(error.find_root(), DataFusionError::ResourcesExhausted(_))
    }

    pub fn execute(&self, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        // The plan shares its scans with the inputs, which have run already.
        let mut plan = reset_plan_states(self.plan.clone())?;
        for rule in &self.rules {
            plan = rule.optimize(plan, context.session_config().options())?;
        }
        execute_stream(plan, context)
    }
}
