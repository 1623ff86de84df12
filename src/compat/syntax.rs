//! Builds pieces of a syntax tree. The repairs share these helpers with `crate::sql`.

use datafusion::sql::sqlparser::ast::helpers::attached_token::AttachedToken;
use datafusion::sql::sqlparser::ast::{
    Expr, GroupByExpr, LimitClause, Offset, OffsetRows, OrderBy, Query, Select, SelectFlavor,
    SelectItem, SetExpr, TableFactor, TableWithJoins, Value,
};

/// Returns a `FROM` that has one relation.
pub(crate) fn from(relation: TableFactor) -> Vec<TableWithJoins> {
    let joins = Vec::new();
    vec![TableWithJoins { relation, joins }]
}

/// Returns `(select ORDER BY ...)` as a relation.
pub(crate) fn subquery(select: Select, order_by: Option<OrderBy>) -> TableFactor {
    derived(SetExpr::Select(Box::new(select)), order_by)
}

/// Returns `(body ORDER BY ...)` as a relation.
pub(super) fn derived(body: SetExpr, order_by: Option<OrderBy>) -> TableFactor {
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
        body: Box::new(body),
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

/// Returns `SELECT * FROM from`.
pub(crate) fn select_all(from: Vec<TableWithJoins>) -> Select {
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
