//! Plans a statement that has skyline clauses.
//!
//! DataFusion plans each SELECT without its clause. The criteria are planned separately, once the
//! names of the input and of the select list are known. The skyline node is then put into the
//! SELECT's plan.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{JoinConstraint, Result, internal_err, not_impl_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::logical_expr::{self, DdlStatement, LogicalPlan, LogicalPlanBuilder};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{
    Expr, OrderBy, Select, SelectItem, SetExpr, TableFactor, TableWithJoins, Value,
};
use parking_lot::Mutex;

use super::marker::{self, Marker};
use super::select::SelectPlan;
use super::{attach, capitals, criteria, wrap};
use crate::SkylineOptions;
use crate::compat::{self, ClauseRepairs, syntax};
use crate::logical::{self, SkylineTerms};

/// Plans a statement that may have clauses, as [`SessionState::statement_to_plan`] plans others.
///
/// An `ATTACH` or a `DETACH` is carried out here. So a caller that limits what may run must check
/// the statement, and not only the plan.
pub(crate) async fn plan(state: &SessionState, statement: Statement) -> Result<LogicalPlan> {
    #[cfg(not(feature = "catalogs"))]
    attach::refuse(&statement)?;
    #[cfg(feature = "catalogs")]
    if let Some(nothing) = attach::run(state, &statement).await? {
        return Ok(nothing);
    }
    let plan = plan_repaired(state, statement).await?;
    #[cfg(feature = "catalogs")]
    attach::check_read_only(&plan, state)?;
    Ok(plan)
}

/// Plans any other statement, with the repairs that act on its syntax.
async fn plan_repaired(state: &SessionState, mut statement: Statement) -> Result<LogicalPlan> {
    if let Some(plan) = super::session_statements::plan(state, &mut statement).await? {
        return Ok(plan);
    }
    #[cfg(feature = "tables")]
    let travelling = super::time_travel::with_versions(state, &mut statement).await?;
    #[cfg(feature = "tables")]
    let state = travelling.as_ref().unwrap_or(state);
    let scope = logical::RepairScope::of(state);
    let (mut repaired, mut repairs) = (statement.clone(), ClauseRepairs::new(state));
    marker::visit(&mut repaired, &mut repairs);
    let plan = if !repairs.are_needed {
        plan_clauses(state, statement).await?
    } else {
        // A skyline in a view or in a window function shows only in the plan. Time travel is
        // checked in any statement, since it is our parser that has accepted it.
        if scope == logical::RepairScope::Skylines
            && !repairs.has_version
            && marker::as_written(&mut statement).is_none()
        {
            let stock = state.statement_to_plan(statement).await?;
            if !scope.covers(&stock)? {
                return Ok(stock);
            }
        }
        repairs.into_result()?;
        let settings = state.config_options().extensions.get::<SkylineOptions>();
        let seed = settings.and_then(|settings| settings.seed);
        plan_clauses(
            &compat::with_relation_repairs(state.clone(), seed)?,
            repaired,
        )
        .await?
    };
    // DataFusion coerces the types of a view, and optimizes a prepared statement, without asking
    // the session's analyzer. The types that were written must be repaired before that.
    match plan {
        LogicalPlan::Ddl(DdlStatement::CreateView(_))
        | LogicalPlan::Statement(logical_expr::Statement::Prepare(_)) => {
            scope.repair_types(plan, state.config_options())
        }
        _ => Ok(plan),
    }
}

async fn plan_clauses(state: &SessionState, mut statement: Statement) -> Result<LogicalPlan> {
    let Some(written) = marker::as_written(&mut statement) else {
        return state.statement_to_plan(statement).await;
    };
    marker::visit(&mut statement, &mut wrap::SelectWrapper);
    let mut state = state.clone();
    state.register_relation_planner(Arc::new(ClausePlanner::default()))?;
    match state.statement_to_plan(statement).await {
        // A view's definition is shown to users, so it must have the clause and not the marker.
        Ok(LogicalPlan::Ddl(DdlStatement::CreateView(mut view))) => {
            view.definition = Some(written);
            Ok(LogicalPlan::Ddl(DdlStatement::CreateView(view)))
        }
        // DataFusion's error for an unsupported statement quotes it, with the markers.
        Err(error) if error.to_string().contains(marker::NAME) => {
            not_impl_err!("this statement, or a part of it, is not supported: {written}")
        }
        other => other,
    }
}

/// The hook through which DataFusion hands us each subquery in `FROM`. It plans those that have a
/// marker, which [`wrap`] has moved there. One planner serves one statement.
#[derive(Debug, Default)]
struct ClausePlanner {
    /// The plan of a `FROM` that waits for DataFusion to ask for its [`stand_in`]. Planning the
    /// `FROM` a second time would double the work at each level of nesting.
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
    /// Plans one SELECT that has a marker, with its `ORDER BY`.
    fn plan_select(
        &self,
        mut select: Box<Select>,
        mut order_by: Option<OrderBy>,
        mut marker: Marker,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<LogicalPlan> {
        select.qualify = None;
        // `FROM` is planned first, because its columns decide how names are spelled.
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

        // A SELECT always gets a `WHERE`, whose filter shows `take_apart` where the plan of `FROM`
        // ends. The optimizer removes a filter that is always true.
        select
            .selection
            .get_or_insert(Expr::value(Value::Boolean(true)));
        if has_from {
            select.from = syntax::from(stand_in());
            *self.input.lock() = Some(input.clone());
        }
        let has_having = select.having.is_some();
        let plan = context.plan(syntax::subquery(*select, order_by));
        self.input.lock().take();
        let mut select = SelectPlan::take_apart(plan?, has_having)?;

        let parameters = marker.parameters.into_iter();
        let parameters = parameters.map(|value| context.sql_to_expr(value, input.schema()));
        let parameters = parameters.collect::<Result<_>>()?;
        let criteria = criteria::plan(marker.criteria, &written, &input, &mut select, context)?;
        let (criteria, directions) = criteria.into_iter().unzip();
        let terms = SkylineTerms {
            picks: marker.picks,
            per_group: marker.per_group,
            ..SkylineTerms::new(marker.form, directions, marker.distinct)
        };
        without_using(select.with_skyline(terms, parameters, criteria, &hidden)?)
    }
}

/// Returns `(SELECT *)`, the relation that takes the place of a `FROM` which is planned already. It
/// has no `FROM` of its own, so no valid query can be mistaken for it.
fn stand_in() -> TableFactor {
    syntax::subquery(syntax::select_all(Vec::new()), None)
}

/// Plans a `FROM` with its joins. The context can plan only one relation, so this plans
/// `(SELECT NULL FROM ...)` and takes the projection off.
fn plan_from(
    from: Vec<TableWithJoins>,
    context: &mut dyn RelationPlannerContext,
) -> Result<LogicalPlan> {
    if from.is_empty() {
        return LogicalPlanBuilder::empty(true).build();
    }
    let mut select = syntax::select_all(from);
    select.projection = vec![SelectItem::UnnamedExpr(Expr::value(Value::Null))];
    match context.plan(syntax::subquery(select, None))? {
        LogicalPlan::Projection(list) => Ok(Arc::unwrap_or_clone(list.input)),
        _ => internal_err!("a SELECT was planned without a projection"),
    }
}

/// Turns each join with `USING` into a join with `ON`, which means the same once all names are
/// resolved.
///
/// The `SELECT *` that [`wrap`] put around the SELECT would leave out one of `a.id, b.id` if it
/// found `USING (id)` below.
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
