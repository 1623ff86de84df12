//! Moves each SELECT that has a clause into `FROM`, the one place where DataFusion lets a plugin
//! plan a query:
//!
//! ```text
//! SELECT a INTO u FROM t <marker> ORDER BY b LIMIT 5
//! SELECT * INTO u FROM (SELECT a FROM t <marker> ORDER BY b OFFSET 0) LIMIT 5
//! ```

use std::convert::Infallible;
use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::helpers::attached_token::AttachedToken;
use datafusion::sql::sqlparser::ast::{
    Expr, GroupByExpr, Ident, LimitClause, Offset, OffsetRows, OrderBy, Query, Select,
    SelectFlavor, SelectItem, SetExpr, SetQuantifier, TableFactor, TableWithJoins, Value,
    VisitorMut,
};

use super::marker::Marker;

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

pub(super) fn from(relation: TableFactor) -> Vec<TableWithJoins> {
    let joins = Vec::new();
    vec![TableWithJoins { relation, joins }]
}

pub(super) fn subquery(select: Select, order_by: Option<OrderBy>) -> TableFactor {
    // DataFusion drops the ORDER BY of a subquery that has no limit.
    let limit_clause = order_by.as_ref().map(|_| LimitClause::LimitOffset {
        limit: None,
        offset: Some(Offset {
            value: Expr::value(Value::Number("0".into(), false)),
            rows: OffsetRows::None,
        }),
        limit_by: Vec::new(),
    });
    let query = Query {
        with: None,
        body: Box::new(SetExpr::Select(Box::new(select))),
        order_by,
        limit_clause,
        fetch: None,
        locks: Vec::new(),
        for_clause: None,
        settings: None,
        format_clause: None,
        pipe_operators: Vec::new(),
    };
    TableFactor::Derived {
        lateral: false,
        subquery: Box::new(query),
        alias: None,
        sample: None,
    }
}

pub(super) fn select_all(from: Vec<TableWithJoins>) -> Select {
    Select {
        select_token: AttachedToken::empty(),
        optimizer_hints: Vec::new(),
        distinct: None,
        select_modifiers: None,
        top: None,
        top_before_distinct: false,
        projection: vec![SelectItem::Wildcard(Default::default())],
        exclude: None,
        into: None,
        from,
        lateral_views: Vec::new(),
        prewhere: None,
        selection: None,
        connect_by: Vec::new(),
        group_by: GroupByExpr::Expressions(Vec::new(), Vec::new()),
        cluster_by: Vec::new(),
        distribute_by: Vec::new(),
        sort_by: Vec::new(),
        having: None,
        named_window: Vec::new(),
        qualify: None,
        window_before_qualify: false,
        value_table_mode: None,
        flavor: SelectFlavor::Standard,
    }
}
