//! Turns the parts of criteria that the skyline node cannot compute into columns of its input:
//! aggregates, window functions and correlated subqueries.
//!
//! Each function here has a plan below the node compute the part, unless one does already, and puts
//! the column in the part's place. For `SELECT city FROM hotels GROUP BY city SKYLINE OF min(price)
//! / 2`:
//!
//! ```text
//! Skyline: exact of ["min(price)" / 2 MIN]                ← refers to the column
//!   Aggregate: groupBy=[city], aggr=[min(price)]          ← gains the call
//! ```

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::utils::{find_aggregate_exprs, grouping_set_to_exprlist};
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, Window, ident};

/// Makes unique names for new columns. The names stay close to what the user wrote, since they show
/// in plans and errors.
pub(super) struct ColumnNamer(HashSet<String>);

impl ColumnNamer {
    /// Creates a namer that avoids the names of all columns of `plans`.
    pub fn avoiding<'a>(plans: impl Iterator<Item = &'a LogicalPlan>) -> Self {
        let fields = plans.flat_map(|plan| plan.schema().fields().iter());
        Self(fields.map(|field| field.name().clone()).collect())
    }

    /// Returns `wanted` if it is free, or else the first free name of `wanted:1`, `wanted:2` and so
    /// on. The name is taken from then on.
    pub fn fresh(&mut self, wanted: &str) -> String {
        let (mut name, mut number) = (wanted.to_owned(), 0);
        while !self.0.insert(name.clone()) {
            number += 1;
            name = format!("{wanted}:{number}");
        }
        name
    }
}

/// The expressions that a plan computes, each without its aliases and paired with the column that
/// holds its value.
struct ComputedColumns(Vec<(Expr, Expr)>);

impl ComputedColumns {
    /// Pairs `exprs` with the columns of `plan`, starting at the column with the index `first`.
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

    /// Returns the column that holds `expr`, if the plan computes that expression.
    fn column(&self, expr: &Expr) -> Option<Expr> {
        let expr = expr.clone().unalias_nested().data;
        let found = self.0.iter().find(|(computed, _)| *computed == expr);
        found.map(|(_, column)| column.clone())
    }

    /// Records that the plan will also compute `expr`. Returns the expression under its new name,
    /// for the caller to add to the plan, and the column that will hold it.
    fn add(&mut self, expr: &Expr, names: &mut ColumnNamer) -> (Expr, Expr) {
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

/// Replaces the outermost parts of the criteria for which `replacement` returns an expression.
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

/// Replaces the aggregate calls and grouping keys in `criteria` with columns, and returns `base`
/// with any calls that it lacked.
///
/// `base` is the SELECT's aggregation if it has one, and otherwise its `WHERE`. A SELECT without an
/// aggregation gets one over all its rows, unless `uses_rows` says that it still needs the single
/// rows, which is an error.
pub(super) fn aggregates(
    criteria: &mut [Expr],
    base: LogicalPlan,
    uses_rows: bool,
    names: &mut ColumnNamer,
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
    let keys = ComputedColumns::new(grouping_set_to_exprlist(&groups)?, &base, 0);
    let mut computed =
        ComputedColumns::new(&calls, &base, base.schema().fields().len() - calls.len());

    replace(criteria, |part| {
        if !matches!(part, Expr::AggregateFunction(_)) {
            return Ok(keys.column(part));
        }
        // Inside a call, the alias of a grouping key has resolved to the key's output column. That
        // column does not exist before grouping, so the key's expression takes its place.
        let mut call = [part.clone()];
        replace(&mut call, |part| {
            let is_input_column = part
                .try_as_col()
                .is_some_and(|c| input.schema().has_column(c));
            let key = keys
                .0
                .iter()
                .find(|(_, column)| !is_input_column && column == part);
            Ok(key.map(|(key, _)| key.clone()))
        })?;
        Ok(computed.column(&call[0]).or_else(|| {
            let (call, column) = computed.add(&call[0], names);
            calls.push(call);
            Some(column)
        }))
    })?;
    Aggregate::try_new(input, groups, calls).map(LogicalPlan::Aggregate)
}

/// Replaces the window functions in `criteria` with columns, and returns `rows` with a window node
/// on top for each function that it did not compute yet.
///
/// `steps` are the steps of `rows` that may compute a window function already.
pub(super) fn windows(
    criteria: &mut [Expr],
    mut rows: LogicalPlan,
    steps: &[LogicalPlan],
    names: &mut ColumnNamer,
) -> Result<LogicalPlan> {
    let mut computed = ComputedColumns(Vec::new());
    for step in steps {
        if let LogicalPlan::Window(window) = step {
            let first = window.input.schema().fields().len();
            computed
                .0
                .extend(ComputedColumns::new(&window.window_expr, step, first).0);
        }
    }
    // Inner functions are hoisted first, since one window may rank by another.
    for criterion in criteria {
        let replaced = criterion.clone().transform_up(|part| {
            if !matches!(part, Expr::WindowFunction(_)) {
                return Ok(Transformed::no(part));
            }
            if let Some(column) = computed.column(&part) {
                return Ok(Transformed::yes(column));
            }
            let (call, column) = computed.add(&part, names);
            rows = LogicalPlan::Window(Window::try_new(vec![call], Arc::new(rows.clone()))?);
            Ok(Transformed::yes(column))
        });
        *criterion = replaced?.data;
    }
    Ok(rows)
}

/// Replaces the correlated scalar subqueries in `criteria` with columns, and returns the
/// expressions that must compute those columns below the node.
///
/// DataFusion turns a correlated subquery into a join only where it finds one in its own nodes.
pub(super) fn subqueries(criteria: &mut [Expr], names: &mut ColumnNamer) -> Result<Vec<Expr>> {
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
