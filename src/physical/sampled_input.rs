//! Tells whether a skyline's input is itself a sample, of which even an exact skyline proves nothing.
//!
//! The logical plan shows every step that may leave rows out, also in subqueries. But an `APPROX`
//! skyline often turns out exact, which only its run can tell. So the planner counts the steps, and
//! a run counts those that it can see to have been exact. It cannot see into a scalar subquery, a
//! shared CTE that another use has run, or another stage on a cluster.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;

use super::reduction::Stage;
use super::{SkylineExec, SkylineScanExec};
use crate::compat::{any_expr, any_step, extension, is_table_sample};
use crate::logical::SkylineNode;

/// Counts the steps that may sample in a skyline's input, and in the subqueries of its criteria.
pub(super) fn sampling_steps(node: &SkylineNode) -> Result<usize> {
    let mut count = 0;
    any_step(&node.clone().into_plan(), |step: &LogicalPlan| {
        let samples = extension::<SkylineNode>(step).is_some_and(|node| node.terms.samples());
        count += usize::from(samples) + usize::from(any_expr(step, is_table_sample)?);
        Ok(false)
    })?;
    Ok(count - usize::from(node.terms.samples()))
}

/// Counts the skylines below `plan` that might have sampled, and have reported an exact answer.
pub(super) fn exact_runs(plan: &dyn ExecutionPlan) -> usize {
    let with_own = |child: &Arc<dyn ExecutionPlan>| {
        let stream = child.downcast_ref::<SkylineExec>();
        let stream = stream.filter(|exec| exec.stage != Stage::Partial);
        let scan = child.downcast_ref::<SkylineScanExec>();
        let skyline = (stream.map(|exec| (&exec.spec, &exec.report)))
            .or(scan.map(|exec| (&exec.spec, &exec.report)));
        let was_exact = skyline.is_some_and(|(spec, report)| {
            spec.samples() && report.lock().as_ref().is_some_and(|report| report.exact)
        });
        usize::from(was_exact) + exact_runs(child.as_ref())
    };
    plan.children().into_iter().map(with_own).sum()
}
