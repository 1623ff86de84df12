//! Runs `[NOT] EXISTS` with inequalities between its two sides as a skyline and a look-up.
//!
//! ```sql
//! SELECT * FROM t WHERE NOT EXISTS (SELECT 1 FROM s WHERE s.g = t.g AND s.a <= t.a AND s.b >= t.b)
//! ```
//!
//! DataFusion makes a semi, an anti or a mark join of this, and compares every pair of rows. But if
//! any row of the *inner* side `s` satisfies the condition, then so does a row of its skyline of
//! `g DIFF, a MIN, b MAX`. So [`exec::DominanceJoinExec`] computes that skyline, and tests each row of the
//! *outer* side `t` against its front.
//!
//! | File | Its job |
//! |---|---|
//! | `node` | Marks the joins of an optimized logical plan that may qualify |
//! | `condition` | Reads a join's condition, and refuses all that it cannot prove |
//! | `exec` | The operator, and the choice of how it reads its sides |
//! | `inner`, `outer` | Reduce the inner side, and test the outer side |
//!
//! The plugin's query planner adds the marks just before it makes the physical plan. So no other
//! planner, optimizer rule or codec of logical plans ever meets one, and the statement does not
//! count as one with a skyline. The operator makes no report.

mod condition;
mod exec;
mod inner;
mod node;
mod outer;

use std::sync::Arc;

use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::ExecutionPlan;

pub(super) use exec::without_dominance_joins;
#[cfg(feature = "cluster")]
pub(crate) use exec::{DominanceJoinExec, Placement};
pub(super) use node::DominanceJoinNode;
pub(crate) use node::with_dominance_joins;

type PlanRef = Arc<dyn ExecutionPlan>;
type ExprRef = Arc<dyn PhysicalExpr>;
