//! Moves each SELECT that has a clause into `FROM`, the one place where DataFusion lets a plugin
//! plan a query:
//!
//! ```text
//! SELECT a INTO u FROM t <marker> ORDER BY b LIMIT 5
//! SELECT * INTO u FROM (SELECT a FROM t <marker> ORDER BY b OFFSET 0) LIMIT 5
//! ```

use std::convert::Infallible;
use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    Expr, Ident, OrderBy, Query, Select, SelectItem, SetExpr, SetQuantifier, VisitorMut,
};

use super::marker::Marker;
use crate::compat::syntax::{from, select_all, subquery};

pub(super) struct SelectWrapper;

impl VisitorMut for SelectWrapper {
    type Break = Infallible;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Infallible> {
        name_later_arms(&mut query.body, false);
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<Infallible> {
        // The ORDER BY of a lone SELECT may use all that its select list could.
        if let SetExpr::Select(select) = query.body.as_mut() {
            wrap(select, &mut query.order_by);
        }
        let mut arms = vec![query.body.as_mut()];
        while let Some(arm) = arms.pop() {
            match arm {
                SetExpr::Select(select) => wrap(select, &mut None),
                SetExpr::SetOperation { left, right, .. } => {
                    arms.extend([left.as_mut(), right.as_mut()]);
                }
                _ => {}
            }
        }
        ControlFlow::Continue(())
    }
}

fn wrap(select: &mut Select, order_by: &mut Option<OrderBy>) {
    if Marker::of(select).is_some() {
        let mut inner = std::mem::replace(select, select_all(Vec::new()));
        select.into = inner.into.take();
        select.from = from(subquery(inner, order_by.take()));
    }
}

/// A later arm of a `UNION` takes its names from the first, so it may have `0, 0` as its select
/// list. A subquery may not.
fn name_later_arms(mut body: &mut SetExpr, is_later: bool) {
    use SetQuantifier::{AllByName, ByName, DistinctByName};
    loop {
        body = match body {
            SetExpr::SetOperation {
                left,
                right,
                set_quantifier,
                ..
            } => {
                let is_by_name = matches!(set_quantifier, ByName | AllByName | DistinctByName);
                name_later_arms(right, !is_by_name);
                left
            }
            SetExpr::Query(query) if is_later => &mut query.body,
            SetExpr::Select(select) if is_later && Marker::of(select).is_some() => {
                return name_items(&mut select.projection);
            }
            _ => return,
        }
    }
}

fn name_items(items: &mut [SelectItem]) {
    let mut columns = Vec::new();
    for (position, item) in (1..).zip(items) {
        let SelectItem::UnnamedExpr(expr) = item else {
            continue;
        };
        let column = match &*expr {
            Expr::Identifier(name) => Some(name),
            Expr::CompoundIdentifier(parts) => parts.last(),
            _ => None,
        };
        match column.map(|name| name.value.to_lowercase()) {
            Some(name) if !columns.contains(&name) => columns.push(name),
            _ => {
                let alias = Ident::with_quote('"', format!("column {position}"));
                let expr = expr.clone();
                *item = SelectItem::ExprWithAlias { expr, alias };
            }
        }
    }
}
