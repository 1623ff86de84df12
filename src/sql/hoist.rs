//! Turns the parts of criteria that the node cannot compute into columns of its input: aggregates,
//! window functions and correlated subqueries.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::utils::{find_aggregate_exprs, grouping_set_to_exprlist};
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, Window, ident};

/// Names new columns as the user would, since they show in plans and errors.
pub(super) struct Names(HashSet<String>);

impl Names {
    pub fn besides<'a>(plans: impl Iterator<Item = &'a LogicalPlan>) -> Self {
        let fields = plans.flat_map(|plan| plan.schema().fields().iter());
        Self(fields.map(|field| field.name().clone()).collect())
    }

    pub fn fresh(&mut self, wanted: &str) -> String {
        let (mut name, mut number) = (wanted.to_owned(), 0);
        while !self.0.insert(name.clone()) {
            number += 1;
            name = format!("{wanted}:{number}");
        }
        name
    }
}

/// Expressions that a plan computes, each with the column that holds it.
struct Computed(Vec<(Expr, Expr)>);

impl Computed {
    fn new<'a>(
        exprs: impl IntoIterator<Item = &'a Expr>,
        plan: &LogicalPlan,
        first: usize,
    ) -> Self {
        let exprs = exprs
            .into_iter()
            .map(|expr| expr.clone().unalias_nested().data);
        let columns = plan.schema().columns().into_iter().skip(first);
        Self(exprs.zip(columns.map(Expr::Column)).collect())
    }

    fn column(&self, expr: &Expr) -> Option<Expr> {
        let expr = expr.clone().unalias_nested().data;
        let found = self.0.iter().find(|(known, _)| *known == expr);
        found.map(|(_, column)| column.clone())
    }

    /// Returns the expression under its new name, and its column.
    fn add(&mut self, expr: &Expr, names: &mut Names) -> (Expr, Expr) {
        let own = expr.schema_name().to_string();
        let name = names.fresh(&own);
        self.0
            .push((expr.clone().unalias_nested().data, ident(&name)));
        match name == own {
            true => (expr.clone(), ident(name)),
            false => (expr.clone().alias(&name), ident(name)),
        }
    }
}

/// Replaces the outermost parts of the criteria for which there is a replacement.
fn replace(
    criteria: &mut [Expr],
    mut replacement: impl FnMut(&Expr) -> Result<Option<Expr>>,
) -> Result<()> {
    for criterion in criteria {
        let replaced = criterion.clone().transform_down(|part| {
            Ok(match replacement(&part)? {
                Some(new) => Transformed::new(new, true, TreeNodeRecursion::Jump),
                None => Transformed::no(part),
            })
        });
        *criterion = replaced?.data;
    }
    Ok(())
}

/// `base` is a SELECT's aggregation if it has one. `uses_rows` says that it cannot be given one.
pub(super) fn aggregates(
    criteria: &mut [Expr],
    base: LogicalPlan,
    uses_rows: bool,
    names: &mut Names,
) -> Result<LogicalPlan> {
    let (input, groups, mut calls) = match &base {
        LogicalPlan::Aggregate(own) => (
            own.input.clone(),
            own.group_expr.clone(),
            own.aggr_expr.clone(),
        ),
        _ => match find_aggregate_exprs(&*criteria).first() {
            None => return Ok(base),
            Some(call) if uses_rows => {
                return plan_err!(
                    "the criterion {} is an aggregate, but the SELECT has no GROUP BY. A \
                     direction comes after its criterion, as in SKYLINE OF price MIN",
                    call.human_display()
                );
            }
            Some(_) => (Arc::new(base.clone()), Vec::new(), Vec::new()),
        },
    };
    let keys = Computed::new(grouping_set_to_exprlist(&groups)?, &base, 0);
    let mut known = Computed::new(&calls, &base, base.schema().fields().len() - calls.len());

    replace(criteria, |part| {
        if !matches!(part, Expr::AggregateFunction(_)) {
            return Ok(keys.column(part));
        }
        // The alias of a key stands for the key's column, which is not there before grouping.
        let mut call = [part.clone()];
        replace(&mut call, |part| {
            let is_early = part
                .try_as_col()
                .is_some_and(|c| input.schema().has_column(c));
            let key = keys
                .0
                .iter()
                .find(|(_, column)| !is_early && column == part);
            Ok(key.map(|(key, _)| key.clone()))
        })?;
        Ok(known.column(&call[0]).or_else(|| {
            let (call, column) = known.add(&call[0], names);
            calls.push(call);
            Some(column)
        }))
    })?;
    Aggregate::try_new(input, groups, calls).map(LogicalPlan::Aggregate)
}

/// `steps` are those of `rows` that may compute a window already.
pub(super) fn windows(
    criteria: &mut [Expr],
    mut rows: LogicalPlan,
    steps: &[LogicalPlan],
    names: &mut Names,
) -> Result<LogicalPlan> {
    let mut known = Computed(Vec::new());
    for step in steps {
        if let LogicalPlan::Window(window) = step {
            let first = window.input.schema().fields().len();
            known
                .0
                .extend(Computed::new(&window.window_expr, step, first).0);
        }
    }
    // Inner ones first, since one window may rank by another.
    for criterion in criteria {
        let replaced = criterion.clone().transform_up(|part| {
            if !matches!(part, Expr::WindowFunction(_)) {
                return Ok(Transformed::no(part));
            }
            if let Some(column) = known.column(&part) {
                return Ok(Transformed::yes(column));
            }
            let (call, column) = known.add(&part, names);
            rows = LogicalPlan::Window(Window::try_new(vec![call], Arc::new(rows.clone()))?);
            Ok(Transformed::yes(column))
        });
        *criterion = replaced?.data;
    }
    Ok(rows)
}

/// Returns the columns to add. DataFusion looks for a correlated subquery in its own nodes only.
pub(super) fn subqueries(criteria: &mut [Expr], names: &mut Names) -> Result<Vec<Expr>> {
    let mut added = Vec::new();
    replace(criteria, |part| match part {
        Expr::ScalarSubquery(subquery) if !subquery.outer_ref_columns.is_empty() => {
            let name = names.fresh("subquery");
            added.push(part.clone().alias(&name));
            Ok(Some(ident(name)))
        }
        _ => Ok(None),
    })?;
    Ok(added)
}
