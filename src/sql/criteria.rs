//! Plans the criteria of a clause, and decides what the names in them mean.
//!
//! A bare name means the select list's alias if there is one, as in `ORDER BY`. Inside an
//! expression the input's column comes first, as in `GROUP BY`:
//!
//! ```sql
//! SELECT -price AS price FROM hotels SKYLINE OF price      -- ranks by the alias, -price
//! SELECT -price AS price FROM hotels SKYLINE OF price + 0  -- ranks by the column
//! ```
//!
//! [`prepare`] runs on the syntax tree before DataFusion plans the SELECT, and [`plan`] afterwards.

use std::convert::Infallible;
use std::ops::ControlFlow;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, Result, not_impl_err};
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::sql::sqlparser::ast::{
    self, Ident, NamedWindowExpr, Query, Select, SelectItem, VisitMut, VisitorMut, WindowSpec,
    WindowType,
};

use super::marker::Marker;
use super::select::SelectPlan;
use crate::logical::check_varies;
use skyline_core::dominance::Direction;

/// Rewrites the criteria so that they can be planned apart from their SELECT.
///
/// Each named window is expanded in place. Each `unnest` moves to the select list, the only place
/// where DataFusion plans one, and the criterion refers to it by an alias. Returns the names of
/// these hidden items, which must be dropped from the output.
pub(super) fn prepare(
    marker: &mut Marker,
    select: &mut Select,
    context: &dyn RelationPlannerContext,
) -> Vec<String> {
    let mut preparer = CriterionPreparer {
        select,
        context,
        hidden: Vec::new(),
        depth: 0,
    };
    for (criterion, _) in &mut marker.criteria {
        let ControlFlow::Continue(()) = criterion.visit(&mut preparer);
    }
    preparer.hidden
}

/// The visitor that [`prepare`] runs over each criterion.
struct CriterionPreparer<'a> {
    select: &'a mut Select,
    context: &'a dyn RelationPlannerContext,
    /// The aliases of the `unnest` calls that were added to the select list.
    hidden: Vec<String>,
    /// How many subqueries the visit is inside. Their windows and `unnest` calls are left alone.
    depth: usize,
}

impl CriterionPreparer<'_> {
    /// Returns `window` with all that it inherits from the SELECT's `WINDOW` clause, or `None` if
    /// it is only a name which that clause does not define.
    fn expand_window(&self, window: &WindowType) -> Option<WindowSpec> {
        let (mut spec, mut name) = match window {
            WindowType::WindowSpec(spec) => (Some(spec.clone()), spec.window_name.as_ref()),
            WindowType::NamedWindow(name) => (None, Some(name)),
        };
        let normalize = |name: &Ident| self.context.normalize_ident(name.clone());
        // A named window builds on earlier ones only, so one pass backward follows the whole chain.
        for definition in self.select.named_window.iter().rev() {
            if name.map(normalize) != Some(normalize(&definition.0)) {
                continue;
            }
            name = match &definition.1 {
                NamedWindowExpr::NamedWindow(other) => Some(other),
                NamedWindowExpr::WindowSpec(base) => {
                    let spec = spec.get_or_insert_with(|| base.clone());
                    if spec.partition_by.is_empty() {
                        spec.partition_by.clone_from(&base.partition_by);
                    }
                    if spec.order_by.is_empty() {
                        spec.order_by.clone_from(&base.order_by);
                    }
                    base.window_name.as_ref()
                }
            };
        }
        spec
    }
}

impl VisitorMut for CriterionPreparer<'_> {
    type Break = Infallible;

    fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<Infallible> {
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<Infallible> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut ast::Expr) -> ControlFlow<Infallible> {
        let (ast::Expr::Function(call), 0) = (&mut *expr, self.depth) else {
            return ControlFlow::Continue(());
        };
        if let Some(spec) = call.over.as_ref().and_then(|over| self.expand_window(over)) {
            call.over = Some(WindowType::WindowSpec(spec));
        } else if call.name.to_string().eq_ignore_ascii_case("unnest") {
            let name = call.to_string();
            let alias = Ident::with_quote('"', &name);
            let expr = std::mem::replace(expr, ast::Expr::Identifier(alias.clone()));
            if !self.hidden.contains(&name) {
                self.select
                    .projection
                    .push(SelectItem::ExprWithAlias { expr, alias });
                self.hidden.push(name);
            }
        }
        ControlFlow::Continue(())
    }
}

/// Turns the criteria into logical expressions. If the clause has none, each selected column
/// becomes a `MIN` criterion.
///
/// `written` has the text of each criterion, for errors. `input` is the plan of `FROM`.
pub(super) fn plan(
    criteria: Vec<(ast::Expr, Direction)>,
    written: &[String],
    input: &LogicalPlan,
    select: &mut SelectPlan,
    context: &mut dyn RelationPlannerContext,
) -> Result<Vec<(Expr, Direction)>> {
    if criteria.is_empty() {
        let items = 0..select.outputs().fields().len();
        return items
            .map(|item| Ok((item_as_criterion(item, select)?, Direction::Min)))
            .collect();
    }
    let mut names = input.schema().as_ref().clone();
    names.merge(select.outputs());

    let mut planned = Vec::new();
    for ((criterion, direction), written) in criteria.into_iter().zip(written) {
        let item = match &criterion {
            ast::Expr::Identifier(name) => {
                select.item_named(&context.normalize_ident(name.clone()))
            }
            _ => None,
        };
        let criterion = match item {
            Some(item) => item_as_criterion(item, select)?,
            None => resolve(
                context.sql_to_expr(criterion, &names)?,
                written,
                input,
                select,
            )?,
        };
        planned.push((criterion, direction));
    }
    Ok(planned)
}

/// Returns the value of an item of the select list, under the item's name for errors and plans.
fn item_as_criterion(item: usize, select: &mut SelectPlan) -> Result<Expr> {
    Ok(match select.value(item)? {
        column @ Expr::Column(_) => column,
        other => other.alias(select.outputs().field(item).name()),
    })
}

/// Checks a criterion, and resolves each name in it: to the input's column if there is one, and
/// otherwise to the value of the select list's item of that name.
fn resolve(
    criterion: Expr,
    written: &str,
    input: &LogicalPlan,
    select: &mut SelectPlan,
) -> Result<Expr> {
    check_subqueries(&criterion, written)?;
    check_varies(&criterion, written)?;
    let using = input.using_columns()?;
    let mut meaning = |column: Column| {
        let item = column
            .relation
            .is_none()
            .then(|| select.item_named(&column.name));
        let own = column.normalize_with_schemas_and_ambiguity_check(&[&[input.schema()]], &using);
        match (own, item.flatten()) {
            (Err(_), Some(item)) => select.value(item),
            (own, _) => own.map(Expr::Column),
        }
    };
    let rewrite = |expr| match expr {
        Expr::Column(column) => meaning(column).map(Transformed::yes),
        other => Ok(Transformed::no(other)),
    };
    criterion.transform_up(rewrite).data()
}

/// Refuses `IN`, `EXISTS`, `ANY` and `ALL` with a subquery, which DataFusion runs in filters only.
fn check_subqueries(criterion: &Expr, written: &str) -> Result<()> {
    use Expr::{Exists, InSubquery, SetComparison};
    if criterion.exists(|part| Ok(matches!(part, Exists(_) | InSubquery(_) | SetComparison(_))))? {
        return not_impl_err!(
            "the criterion {written} cannot test a subquery with IN, EXISTS, ANY or ALL. Count \
             the matches, as in (SELECT count(*) FROM ... WHERE ...) > 0"
        );
    }
    Ok(())
}
