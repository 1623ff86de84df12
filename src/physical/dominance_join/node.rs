//! The logical node that marks a join for [`DominanceJoinExec`], and its planning.
//!
//! DataFusion has no hook for planning a join. An extension node above the join gets its physical
//! plan before any physical optimizer rule has changed the scans below it.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchemaRef, JoinType, Result};
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNodeCore};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::ProjectionExec;

use super::exec::{DominanceJoinExec, Placement};
use super::{ExprRef, PlanRef};
use crate::compat::{CheckedScansRule, any_step};
use crate::logical::has_skyline;
use crate::physical::SkylineOptions;
use crate::physical::planner::has_foreign_table;

/// A node that passes on the rows of its input, which is a semi, an anti or a mark join.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
pub(crate) struct DominanceJoinNode {
    join: LogicalPlan,
    /// Whether the statement has a skyline, so that DataFusion's Parquet scans must be checked.
    checks_scans: bool,
}

/// Returns the optimized `plan` with a [`DominanceJoinNode`] above each join that may qualify,
/// unless the setting `skyline.rewrite_exists` is off.
pub(crate) fn with_dominance_joins<'a>(
    plan: &'a LogicalPlan,
    session: &dyn Session,
) -> Result<Cow<'a, LogicalPlan>> {
    let options = session.config_options().extensions.get::<SkylineOptions>();
    if options.is_some_and(|options| options.keeps_exists)
        || !any_step(plan, |step| Ok(may_qualify(step)))?
    {
        return Ok(Cow::Borrowed(plan));
    }
    let checks_scans = has_skyline(plan)?;
    let mark = |join: LogicalPlan| {
        if !may_qualify(&join) {
            return Ok(Transformed::no(join));
        }
        let node = Arc::new(DominanceJoinNode { join, checks_scans });
        Ok(Transformed::yes(LogicalPlan::Extension(Extension { node })))
    };
    Ok(Cow::Owned(
        plan.clone().transform_up_with_subqueries(mark)?.data,
    ))
}

fn may_qualify(step: &LogicalPlan) -> bool {
    use JoinType::{Full, Inner, Left, Right};
    matches!(step, LogicalPlan::Join(join)
        if join.filter.is_some() && !matches!(join.join_type, Inner | Left | Right | Full))
}

impl DominanceJoinNode {
    /// Returns `input`, DataFusion's plan of the join, with our operator in the join's place if the
    /// join qualifies.
    pub fn plan(
        &self,
        input: &PlanRef,
        session: &dyn Session,
        distributed: bool,
    ) -> Result<PlanRef> {
        let placement = Placement {
            may_scan: !has_foreign_table(&self.join)?,
            distributed,
        };
        let mut rules = session.physical_optimizers().to_vec();
        if self.checks_scans {
            let is_skyline = |_: &dyn ExecutionPlan| true;
            rules.insert(0, Arc::new(CheckedScansRule { is_skyline }));
        }
        let replace = |join: PlanRef| {
            let exec = DominanceJoinExec::replacing(&join, placement, Some(rules.clone()))?;
            Ok(match exec.filter(DominanceJoinExec::pays) {
                Some(exec) => Transformed::yes(Arc::new(exec) as PlanRef),
                None => Transformed::no(join),
            })
        };
        // A join with computed keys lies under a projection that drops them.
        let plan = match input.is::<ProjectionExec>() {
            true => input.clone().map_children(replace),
            false => replace(input.clone()),
        };
        self.with_logical_names(plan.data()?)
    }

    /// DataFusion refuses the plan of an extension node if a column's name is not the logical one,
    /// which its own operators are allowed.
    fn with_logical_names(&self, plan: PlanRef) -> Result<PlanRef> {
        let schema = plan.schema();
        if self.schema().matches_arrow_schema(&schema) {
            return Ok(plan);
        }
        let fields = schema.fields().iter().zip(self.schema().fields());
        let columns = fields.enumerate().map(|(index, (own, logical))| {
            let column: ExprRef = Arc::new(Column::new(own.name(), index));
            (column, logical.name().clone())
        });
        Ok(Arc::new(ProjectionExec::try_new(columns, plan)?))
    }
}

impl UserDefinedLogicalNodeCore for DominanceJoinNode {
    fn name(&self) -> &str {
        "DominanceJoin"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.join]
    }

    fn schema(&self) -> &DFSchemaRef {
        self.join.schema()
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("DominanceJoin")
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> Result<Self> {
        Ok(Self {
            join: inputs.swap_remove(0),
            checks_scans: self.checks_scans,
        })
    }
}
