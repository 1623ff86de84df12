//! Plans a statement that has clauses.
//!
//! DataFusion plans each SELECT without its clause. The criteria are planned apart, when the names
//! of the input and of the select list are known, and the skyline node is put into that plan.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{JoinConstraint, Result, internal_err, not_impl_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::logical_expr::{DdlStatement, LogicalPlan, LogicalPlanBuilder};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{
    Expr, OrderBy, Select, SelectItem, SetExpr, TableFactor, TableWithJoins, Value,
};
use parking_lot::Mutex;

use super::marker::{self, Marker};
use super::select::SelectPlan;
use super::{capitals, criteria, wrap};
use crate::logical::Terms;

/// Like [`SessionState::statement_to_plan`], for a statement that may have clauses.
pub(crate) async fn plan(state: &SessionState, mut statement: Statement) -> Result<LogicalPlan> {
    let Some(written) = marker::as_written(&mut statement) else {
        return state.statement_to_plan(statement).await;
    };
    marker::visit(&mut statement, &mut wrap::Wrapper);
    let mut state = state.clone();
    state.register_relation_planner(Arc::new(ClausePlanner::default()))?;
    match state.statement_to_plan(statement).await {
        Ok(LogicalPlan::Ddl(DdlStatement::CreateView(mut view))) => {
            view.definition = Some(written);
            Ok(LogicalPlan::Ddl(DdlStatement::CreateView(view)))
        }
        // DataFusion quotes what it does not support, as it sees it.
        Err(error) if error.to_string().contains(marker::NAME) => {
            not_impl_err!("this statement, or a part of it, is not supported: {written}")
        }
        other => other,
    }
}

#[derive(Debug, Default)]
struct ClausePlanner {
    /// A `FROM` that is planned already, and waits for its [`stand_in`]. Planning it again would
    /// double the work at each level of nesting.
    input: Mutex<Option<LogicalPlan>>,
}

impl RelationPlanner for ClausePlanner {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let input = self.input.lock().take_if(|_| relation == stand_in());
        let plan = if let Some(input) = input {
            input
        } else if let TableFactor::Derived { subquery, .. } = &relation
            && let SetExpr::Select(select) = subquery.body.as_ref()
            && let Some(marker) = Marker::of(select)
        {
            self.plan_select(select.clone(), subquery.order_by.clone(), marker, context)?
        } else {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        };
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(
            plan, None,
        ))))
    }
}

impl ClausePlanner {
    fn plan_select(
        &self,
        mut select: Box<Select>,
        mut order_by: Option<OrderBy>,
        mut marker: Marker,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<LogicalPlan> {
        select.qualify = None;
        let has_from = !select.from.is_empty();
        let input = plan_from(std::mem::take(&mut select.from), context)?;
        capitals::respell(
            &mut select,
            &mut order_by,
            &mut marker,
            input.schema(),
            context,
        )?;
        let written: Vec<_> = marker.criteria.iter().map(|c| c.0.to_string()).collect();
        let hidden = criteria::prepare(&mut marker, &mut select, context);

        // The filter shows where the plan of `FROM` ends. The optimizer removes it.
        select
            .selection
            .get_or_insert(Expr::value(Value::Boolean(true)));
        if has_from {
            select.from = wrap::from(stand_in());
            *self.input.lock() = Some(input.clone());
        }
        let has_having = select.having.is_some();
        let plan = context.plan(wrap::subquery(*select, order_by));
        self.input.lock().take();
        let mut select = SelectPlan::take_apart(plan?, has_having)?;

        let parameters = marker.parameters.into_iter();
        let parameters = parameters.map(|value| context.sql_to_expr(value, input.schema()));
        let parameters = parameters.collect::<Result<_>>()?;
        let criteria = criteria::plan(marker.criteria, &written, &input, &mut select, context)?;
        let (criteria, directions) = criteria.into_iter().unzip();
        let terms = Terms {
            picks: marker.picks,
            ..Terms::new(marker.form, directions, marker.distinct)
        };
        without_using(select.with_skyline(terms, parameters, criteria, &hidden)?)
    }
}

fn stand_in() -> TableFactor {
    wrap::subquery(wrap::select_all(Vec::new()), None)
}

fn plan_from(
    from: Vec<TableWithJoins>,
    context: &mut dyn RelationPlannerContext,
) -> Result<LogicalPlan> {
    if from.is_empty() {
        return LogicalPlanBuilder::empty(true).build();
    }
    let mut select = wrap::select_all(from);
    select.projection = vec![SelectItem::UnnamedExpr(Expr::value(Value::Null))];
    match context.plan(wrap::subquery(select, None))? {
        LogicalPlan::Projection(list) => Ok(Arc::unwrap_or_clone(list.input)),
        _ => internal_err!("a SELECT was planned without a projection"),
    }
}

/// The `*` around the SELECT would leave out one of `a.id, b.id` if it found `USING (id)` below.
/// With all names resolved, `ON` means the same.
fn without_using(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewrite = |plan| match plan {
        LogicalPlan::Join(mut join) if join.join_constraint == JoinConstraint::Using => {
            join.join_constraint = JoinConstraint::On;
            Ok(Transformed::yes(LogicalPlan::Join(join)))
        }
        other => Ok(Transformed::no(other)),
    };
    plan.transform_up_with_subqueries(rewrite).data()
}
