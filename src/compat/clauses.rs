//! Makes each clause that parses either act or fail.
//!
//! # The upstream fault
//!
//! DataFusion's parser knows many dialects, and its planner skips some fields of the syntax tree:
//!
//! ```sql
//! SELECT * FROM range(3) PREWHERE value > 0;            -- gives all three rows
//! FROM range(3);                                        -- gives rows without columns
//! SELECT a, count(*) FROM t GROUP BY a WITH ROLLUP;     -- gives no total
//! ```
//!
//! See `query_to_plan`, `select_to_plan`, `recursive_cte` and `sql_function_to_expr` in
//! `datafusion-sql/src`.
//!
//! # The repair
//!
//! [`ClauseRepairs`] rewrites a clause into SQL that DataFusion heeds, or refuses it. It leaves
//! hints alone, which can change no row. [`super::relations`] does the same for the parts of `FROM`.
//! The patterns here name every field, so that a parser with a new one does not compile.
//!
//! # When it can go
//!
//! The repair can go when `tests/slt/ignored.slt` passes without it.

use std::convert::Infallible;
use std::fmt::Display;
use std::ops::ControlFlow;

use datafusion::common::{Result, not_impl_err};
use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, FromTable, Function, FunctionArguments, GroupByExpr, GroupByWithModifier,
    Ident, NamedWindowDefinition, NamedWindowExpr, OrderByOptions, PipeOperator, Query, Select,
    SelectFlavor, SelectItem, SetExpr, SetOperator, Statement, TableFactor, VisitorMut, WindowSpec,
    WindowType, With,
};

use super::{relations, syntax};

/// A visitor that rewrites the clauses of one statement, and notes the first that it must refuse.
pub(crate) struct ClauseRepairs<'a> {
    state: &'a SessionState,
    /// The `WINDOW` clauses of the SELECTs that are being visited, the innermost last.
    windows: Vec<Vec<NamedWindowDefinition>>,
    refused: Option<String>,
    /// Whether the statement has anything that stock DataFusion would ignore.
    pub are_needed: bool,
    /// Whether a table of the statement has a version, as in `t VERSION AS OF 3`.
    pub has_version: bool,
}

impl<'a> ClauseRepairs<'a> {
    pub fn new(state: &'a SessionState) -> Self {
        Self {
            state,
            windows: Vec::new(),
            refused: None,
            are_needed: false,
            has_version: false,
        }
    }

    /// Fails if the statement has a clause that is refused.
    pub fn into_result(self) -> Result<()> {
        self.refused.map_or(Ok(()), refuse)
    }

    fn refuse_if(&mut self, is_present: bool, clause: impl Display) {
        if is_present {
            self.are_needed = true;
            self.refused.get_or_insert_with(|| clause.to_string());
        }
    }

    fn check_with(&mut self, with: &With) {
        for cte in &with.cte_tables {
            self.refuse_if(cte.from.is_some(), "FROM after a CTE");
            if let Some(part) = relations::ignored_in_alias(&cte.alias) {
                self.refuse_if(true, part);
            }
            let query = &cte.query;
            let is_union =
                matches!(*query.body, SetExpr::SetOperation { op, .. } if op == SetOperator::Union);
            let is_cut = query.limit_clause.is_some() || query.fetch.is_some();
            self.refuse_if(
                with.recursive && is_union && (is_cut || !query.pipe_operators.is_empty()),
                "LIMIT, OFFSET or a pipe after the UNION of a recursive CTE",
            );
        }
    }

    /// Turns `GROUP BY a, b WITH ROLLUP` into `GROUP BY ROLLUP(a, b)`, and likewise for `CUBE`.
    fn repair_grouping(&mut self, group_by: &mut GroupByExpr) {
        let (GroupByExpr::All(modifiers) | GroupByExpr::Expressions(_, modifiers)) = group_by;
        let modifiers = std::mem::take(modifiers);
        let grouping = match modifiers.as_slice() {
            [] => return,
            [GroupByWithModifier::Rollup] => Some(Expr::Rollup as fn(_) -> _),
            [GroupByWithModifier::Cube] => Some(Expr::Cube as fn(_) -> _),
            _ => None,
        };
        // In `ROLLUP(1)`, the number would be a constant and not a position.
        let is_plain = |keys: &[Expr]| !keys.iter().any(|key| matches!(key, Expr::Value(_)));
        match (grouping, group_by) {
            (Some(grouping), GroupByExpr::Expressions(keys, _)) if is_plain(keys) => {
                *keys = vec![grouping(keys.drain(..).map(|key| vec![key]).collect())];
                self.are_needed = true;
            }
            _ => self.refuse_if(
                true,
                format!("this GROUP BY ... {}", modifiers[modifiers.len() - 1]),
            ),
        }
    }

    /// Copies into a window such as `OVER (w ORDER BY a)` what it inherits from the window `w`.
    fn inherit(&mut self, window: &mut WindowSpec) {
        let definitions = self.windows.last().cloned().unwrap_or_default();
        // A chain of names that is longer than the `WINDOW` clause is a circle.
        for _ in 0..definitions.len() {
            let is_wanted = |name: &Ident| {
                (window.window_name.iter())
                    .any(|wanted| wanted.value.eq_ignore_ascii_case(&name.value))
            };
            match definitions.iter().find(|known| is_wanted(&known.0)) {
                Some(NamedWindowDefinition(_, NamedWindowExpr::NamedWindow(other))) => {
                    window.window_name = Some(other.clone());
                }
                Some(NamedWindowDefinition(_, NamedWindowExpr::WindowSpec(base))) => {
                    window.window_name = base.window_name.clone();
                    if window.partition_by.is_empty() {
                        window.partition_by = base.partition_by.clone();
                    }
                    if window.order_by.is_empty() {
                        window.order_by = base.order_by.clone();
                    }
                    window.window_frame = window.window_frame.take().or(base.window_frame.clone());
                }
                None => break,
            }
            self.are_needed = true;
        }
        if let Some(name) = &window.window_name {
            self.refuse_if(
                true,
                format!("the window {name}, which this SELECT does not define,"),
            );
        }
    }

    fn repair_call(&mut self, call: &mut Function) {
        let Function {
            name,
            uses_odbc_syntax: _,
            parameters,
            args,
            filter,
            null_treatment,
            over,
            within_group,
        } = call;
        let has_parameters = *parameters != FunctionArguments::None;
        self.refuse_if(
            has_parameters,
            format_args!("a second list of arguments for {name}"),
        );
        if let Some(WindowType::WindowSpec(window)) = over {
            self.inherit(window);
        }
        let has_options = matches!(args, FunctionArguments::List(list)
            if list.duplicate_treatment.is_some() || !list.clauses.is_empty());
        if has_options
            || filter.is_some()
            || null_treatment.is_some()
            || over.is_some()
            || !within_group.is_empty()
        {
            let key = name.to_string().to_lowercase();
            self.refuse_if(
                self.state.scalar_functions().contains_key(&key),
                format_args!("DISTINCT, FILTER, OVER or an order for the scalar function {name}"),
            );
        }
    }
}

pub(crate) fn refuse<T>(clause: impl Display) -> Result<T> {
    not_impl_err!("{clause} is not supported")
}

impl VisitorMut for ClauseRepairs<'_> {
    type Break = Infallible;

    fn pre_visit_statement(&mut self, statement: &mut Statement) -> ControlFlow<Infallible> {
        // The table of a `DELETE` or an `UPDATE` is only looked up by its name.
        let targets = match statement {
            Statement::Delete(delete) => match &delete.from {
                FromTable::WithFromKeyword(from) | FromTable::WithoutKeyword(from) => from,
            },
            Statement::Update(update) => std::slice::from_ref(&update.table),
            _ => &[],
        };
        for target in targets {
            self.refuse_if(
                relations::needs_repair(&target.relation),
                format_args!("changing {}", target.relation),
            );
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Infallible> {
        // The `ORDER BY` of a lone SELECT may use that SELECT's windows.
        let windows = query
            .body
            .as_select()
            .map(|select| select.named_window.clone());
        self.windows.push(windows.unwrap_or_default());
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<Infallible> {
        self.windows.pop();
        let Query {
            with,
            body,
            order_by,
            limit_clause: _,
            fetch: _,
            locks,
            for_clause,
            settings,
            format_clause,
            pipe_operators,
        } = query;
        with.iter().for_each(|with| self.check_with(with));
        let interpolates = order_by.iter().any(|order| order.interpolate.is_some());
        self.refuse_if(interpolates, "INTERPOLATE");
        locks.iter().for_each(|lock| self.refuse_if(true, lock));
        for_clause.iter().for_each(|it| self.refuse_if(true, it));
        self.refuse_if(settings.is_some(), "SETTINGS in a query");
        format_clause.iter().for_each(|it| self.refuse_if(true, it));
        for pipe in pipe_operators {
            if let PipeOperator::Aggregate {
                full_table_exprs,
                group_by_expr,
            } = pipe
            {
                let mut items = full_table_exprs.iter().chain(&*group_by_expr);
                let is_sorted = items.any(|item| item.order_by != OrderByOptions::default());
                self.refuse_if(is_sorted, "ASC or DESC in AGGREGATE");
            }
        }

        // A plugin may plan only what stands in `FROM`, so `EXCEPT ALL` and `INTERSECT ALL` move there.
        let is_operation = !matches!(**body, SetExpr::Select(_));
        let mut arms = vec![body.as_mut()];
        while let Some(mut arm) = arms.pop() {
            if relations::counts_copies(arm) {
                let placeholder = SetExpr::Select(Box::new(syntax::select_all(Vec::new())));
                let operation = syntax::derived(std::mem::replace(arm, placeholder), None);
                let SetExpr::Select(select) = arm else {
                    continue;
                };
                select.from = syntax::from(operation);
                let TableFactor::Derived { subquery, .. } = &mut select.from[0].relation else {
                    continue;
                };
                (arm, self.are_needed) = (&mut subquery.body, true);
            }
            match arm {
                SetExpr::SetOperation { left, right, .. } => arms.extend([&mut **left, right]),
                SetExpr::Select(select) => {
                    self.refuse_if(
                        is_operation && select.into.is_some(),
                        "INTO in a set operation",
                    );
                }
                _ => {}
            }
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Infallible> {
        let Select {
            projection,
            exclude,
            prewhere,
            selection,
            connect_by,
            group_by,
            named_window,
            value_table_mode,
            flavor,
            // These are hints, or only say how the SELECT was written.
            select_token: _,
            optimizer_hints: _,
            select_modifiers: _,
            top_before_distinct: _,
            window_before_qualify: _,
            // DataFusion heeds these, or refuses them itself.
            distinct: _,
            top: _,
            into: _,
            from: _,
            lateral_views: _,
            cluster_by: _,
            distribute_by: _,
            sort_by: _,
            having: _,
            qualify: _,
        } = select;
        if *flavor == SelectFlavor::FromFirstNoSelect {
            if projection.is_empty() {
                projection.push(SelectItem::Wildcard(Default::default()));
            }
            (*flavor, self.are_needed) = (SelectFlavor::Standard, true);
        }
        if let Some(first) = prewhere.take() {
            let nested = |expr| Box::new(Expr::Nested(Box::new(expr)));
            *selection = Some(match selection.take() {
                None => first,
                Some(second) => Expr::BinaryOp {
                    left: nested(first),
                    op: BinaryOperator::And,
                    right: nested(second),
                },
            });
            self.are_needed = true;
        }
        self.repair_grouping(group_by);
        self.refuse_if(exclude.is_some(), "EXCLUDE after a select list");
        self.refuse_if(!connect_by.is_empty(), "CONNECT BY or START WITH");
        value_table_mode
            .iter()
            .for_each(|mode| self.refuse_if(true, format_args!("SELECT {mode}")));
        for item in projection {
            if let SelectItem::Wildcard(options) | SelectItem::QualifiedWildcard(_, options) = item
            {
                self.refuse_if(options.opt_ilike.is_some(), "ILIKE after *");
            }
        }
        self.windows.push(named_window.clone());
        for definition in named_window {
            if let NamedWindowExpr::WindowSpec(window) = &mut definition.1 {
                self.inherit(window);
            }
        }
        ControlFlow::Continue(())
    }

    fn post_visit_select(&mut self, _: &mut Select) -> ControlFlow<Infallible> {
        self.windows.pop();
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, relation: &mut TableFactor) -> ControlFlow<Infallible> {
        self.are_needed |= relations::needs_repair(relation);
        self.has_version |= matches!(
            relation,
            TableFactor::Table {
                version: Some(_),
                ..
            }
        );
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Infallible> {
        if let Expr::Function(call) = expr {
            self.repair_call(call);
        }
        ControlFlow::Continue(())
    }
}
