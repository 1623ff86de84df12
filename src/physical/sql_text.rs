//! Writes an expression of an optimized plan as SQL that the user could paste into the query.
//!
//! A plan's own names are no SQL: it calls `avg(price) / 2` the column `avg(t.price)` divided by
//! `Float64(2)`. So each column is followed down the plan to what the user would write for it.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::utils::grouping_set_to_exprlist;
use datafusion::logical_expr::{Expr, LogicalPlan, ident};
use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::keywords::ALL_KEYWORDS;
use datafusion::sql::unparser::Unparser;
use datafusion::sql::unparser::dialect::Dialect;
use serde::{Deserialize, Serialize};

use crate::compat::without_repair;

/// The starts of the names that DataFusion gives to the parts of expressions which it computes early.
const EARLY_PARTS: [&str; 2] = ["__common_expr", "__datafusion_extracted"];

/// The clause of a `SELECT` that can filter its rows by an expression.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum FilterClause {
    Where,
    Having,
}

/// An expression as SQL.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SqlText {
    /// The text, without parentheses around the whole.
    pub text: String,
    /// Whether the text needs no parentheses beside an operator.
    is_atom: bool,
    /// The clause in which the text gives the same values, or `None` if only a filter on a subquery
    /// would, as for a window function.
    pub clause: Option<FilterClause>,
}

impl SqlText {
    /// Writes `expr`, which refers to the columns of `input`.
    pub fn of(expr: &Expr, input: &LogicalPlan) -> Self {
        Self::unparsed(expr, input).unwrap_or_else(|| Self {
            text: expr.human_display().to_string(),
            is_atom: false,
            clause: None,
        })
    }

    fn unparsed(expr: &Expr, input: &LogicalPlan) -> Option<Self> {
        let expr = as_written(expr.clone(), input).ok()?;
        let has = |test: fn(&Expr) -> bool| expr.exists(|part| Ok(test(part))).unwrap_or(true);
        if has(|part| matches!(part, Expr::ScalarSubquery(_) | Expr::WindowFunction(_))) {
            return None;
        }
        let clause = match has(|part| matches!(part, Expr::AggregateFunction(_))) {
            _ if expr.is_volatile() => None,
            true => Some(FilterClause::Having),
            false => Some(FilterClause::Where),
        };
        let sql = match Unparser::new(&PlainDialect).expr_to_sql(&expr).ok()? {
            ast::Expr::Nested(inner) => *inner,
            other => other,
        };
        use ast::Expr::{Cast, CompoundIdentifier, Function, Identifier};
        Some(Self {
            is_atom: matches!(
                sql,
                Identifier(_) | CompoundIdentifier(_) | Function(_) | Cast { .. }
            ),
            text: sql.to_string(),
            clause,
        })
    }

    /// Returns the text as the operand of an operator.
    pub fn operand(&self) -> String {
        match self.is_atom {
            true => self.text.clone(),
            false => format!("({})", self.text),
        }
    }
}

/// Drops the aliases and the repairs in `expr`, and replaces each column of `input` with what stands
/// for it in SQL.
fn as_written(expr: Expr, input: &LogicalPlan) -> Result<Expr> {
    let written = expr.transform_up(|part| match part {
        Expr::Alias(alias) => Ok(Transformed::yes(*alias.expr)),
        Expr::Column(column) => column_as_written(column, input).map(Transformed::yes),
        Expr::ScalarFunction(call) => Ok(Transformed::yes(without_repair(call))),
        other => Ok(Transformed::no(other)),
    });
    Ok(written?.data)
}

/// Returns whether a column is named after a call, as `sum(t.price)` is.
fn is_named_after_call(name: &str) -> bool {
    let function = name.split_once('(').map_or("", |parts| parts.0);
    !function.is_empty() && function.chars().all(is_plain)
}

/// Returns whether a character may be in a name without quotes.
fn is_plain(c: char) -> bool {
    c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_'
}

/// Returns the expression that computes a column of `plan`, if the planner made up the column's
/// name, and otherwise the column. A column keeps its table's name only if it comes from a join.
fn column_as_written(column: Column, plan: &LogicalPlan) -> Result<Expr> {
    let index = plan.schema().index_of_column(&column)?;
    let from_end = plan.schema().fields().len() - index;
    let among_last = |exprs: &[Expr]| Some(exprs[exprs.len().checked_sub(from_end)?].clone());
    let is_early_part = (EARLY_PARTS.iter()).any(|start| column.name.starts_with(start));
    match plan {
        LogicalPlan::Filter(filter) => column_as_written(column, &filter.input),
        LogicalPlan::Projection(list) => match list.expr[index].clone() {
            item @ Expr::Column(_) => as_written(item, &list.input),
            item if is_early_part || is_named_after_call(&column.name) => {
                as_written(item, &list.input)
            }
            _ => Ok(ident(column.name)),
        },
        LogicalPlan::Window(window) => {
            let call = among_last(&window.window_expr);
            as_written(call.unwrap_or(Expr::Column(column)), &window.input)
        }
        LogicalPlan::Aggregate(groups) => {
            let keys = grouping_set_to_exprlist(&groups.group_expr)?;
            match among_last(&groups.aggr_expr).or(keys.get(index).copied().cloned()) {
                Some(expr) => as_written(expr, &groups.input),
                None => Ok(ident(column.name)),
            }
        }
        // An early part may have been pushed down through any step, under the same name.
        _ if is_early_part => {
            let below = plan.inputs().into_iter().find_map(|input| {
                let mut own = input.schema().columns_with_unqualified_name(&column.name);
                Some(column_as_written(own.pop()?, input))
            });
            below.unwrap_or(Ok(ident(column.name)))
        }
        LogicalPlan::Join(_) => Ok(Expr::Column(column)),
        _ => Ok(ident(column.name)),
    }
}

/// A dialect that quotes only the names that need it. DataFusion's default dialect does the same,
/// but compiles a regular expression for each name, which would slow the planning of every query.
struct PlainDialect;

impl Dialect for PlainDialect {
    fn identifier_quote_style(&self, name: &str) -> Option<char> {
        let is_bare = name.starts_with(|c: char| !c.is_ascii_digit())
            && name.chars().all(is_plain)
            && ALL_KEYWORDS
                .binary_search(&name.to_ascii_uppercase().as_str())
                .is_err();
        (!is_bare).then_some('"')
    }
}
