//! Helpers for the repairs that rewrite expressions. They repair no fault themselves.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, LogicalPlan, Operator};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;

/// Rewrites each whole expression of `step`, and keeps the names of the step's columns. `rewrite`
/// also gets the schema that the expression is evaluated on.
pub(crate) fn rewrite_exprs(
    step: LogicalPlan,
    mut rewrite: impl FnMut(Expr, &DFSchema) -> Result<Transformed<Expr>>,
) -> Result<Transformed<LogicalPlan>> {
    let schema = merge_schema(&step.inputs());
    let names = NamePreserver::new(&step);
    let mut one = |expr: Expr| {
        let name = names.save(&expr);
        Ok(rewrite(expr, &schema)?.update_data(|expr| name.restore(expr)))
    };
    step.map_expressions(|expr| match expr {
        // A grouping set is a list of columns, and cannot have an alias itself.
        Expr::GroupingSet(_) => expr.map_children(&mut one),
        _ => one(expr),
    })
}

/// Returns the values that `expr` compares with each other, or none if it is no comparison. The
/// first is compared with each of the others, as in `x BETWEEN 1 AND 2`.
pub(super) fn compared(expr: &mut Expr) -> Vec<&mut Expr> {
    match expr {
        Expr::BinaryExpr(pair) if is_comparison(pair.op) => vec![&mut pair.left, &mut pair.right],
        Expr::Between(range) => vec![&mut range.expr, &mut range.low, &mut range.high],
        Expr::InList(list) => std::iter::once(&mut *list.expr)
            .chain(&mut list.list)
            .collect(),
        Expr::Case(case) => match &mut case.expr {
            Some(value) => std::iter::once(&mut **value)
                .chain(case.when_then_expr.iter_mut().map(|arm| &mut *arm.0))
                .collect(),
            None => Vec::new(),
        },
        _ => Vec::new(),
    }
}

fn is_comparison(operator: Operator) -> bool {
    use Operator::{Eq, Gt, GtEq, IsDistinctFrom, IsNotDistinctFrom, Lt, LtEq, NotEq};
    matches!(
        operator,
        Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom
    )
}

/// Replaces `expr` with what `wrap` makes of it.
pub(super) fn wrap(expr: &mut Expr, wrap: impl FnOnce(Expr) -> Expr) {
    *expr = wrap(std::mem::take(expr));
}

/// Returns the value of `expr`, if it is a constant that is known before the statement runs.
pub(super) fn constant(expr: Expr) -> Option<ScalarValue> {
    if expr.any_column_refs() {
        return None;
    }
    let simplifier = ExprSimplifier::new(SimplifyContext::builder().build());
    simplifier.simplify(expr).ok()?.as_literal().cloned()
}
