//! Finds a division of integers on which a skyline depends, for a warning.
//!
//! In DataFusion, `hits / tries` is an integer, so all shares below 1 tie at 0. That is valid SQL,
//! but it is hardly what the author of a criterion means.

use std::collections::HashMap;
use std::iter::zip;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, Result};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Operator, ident};

use super::SkylineNode;
use crate::compat::{extension, without_repair};
use skyline_core::dominance::Direction;

/// If `plan` is a skyline node that depends on a division of integers, records that in its terms.
///
/// This must run before the optimizer has turned `1 / 2` into 0. The search follows the criteria
/// and the filters down through the steps that compute their columns.
pub(super) fn note(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let node = extension::<SkylineNode>(&plan);
    let Some(node) = node.filter(|node| node.terms.integer_division.is_none()) else {
        return Ok(Transformed::no(plan));
    };
    let mut search = Search::default();
    // Dividing is the usual way to put rows into groups.
    for (criterion, direction) in node.criteria.iter().zip(&node.terms.directions) {
        if *direction != Direction::Diff {
            search.examine(criterion, node.input.schema(), true)?;
        }
    }
    node.input.apply(|step| {
        search.follow_renames(step);
        let schema = merge_schema(&step.inputs());
        let is_condition = matches!(step, LogicalPlan::Filter(_) | LogicalPlan::Join(_));
        step.apply_expressions(|expr| {
            let column = (!is_condition).then(|| expr.qualified_name());
            let column = column.map(|(table, name)| Column::new(table, name));
            match column.map(|column| search.followed.get(&column).copied()) {
                None => search.examine(expr, &schema, false)?,
                Some(Some(is_ranked)) => search.examine(expr, &schema, is_ranked)?,
                Some(None) => {}
            }
            Ok(TreeNodeRecursion::Continue)
        })
    })?;
    if search.found.is_none() {
        return Ok(Transformed::no(plan));
    }
    let mut node = node.clone();
    node.terms.integer_division = search.found;
    Ok(Transformed::yes(node.into_plan()))
}

#[derive(Default)]
struct Search {
    /// The columns that the skyline depends on. Each is true if a criterion uses it, directly or
    /// through other columns, and false if only a filter or a join does.
    followed: HashMap<Column, bool>,
    found: Option<String>,
}

impl Search {
    /// Follows the columns of an alias or a union to the names that they have in its inputs.
    fn follow_renames(&mut self, step: &LogicalPlan) {
        if let LogicalPlan::SubqueryAlias(_) | LogicalPlan::Union(_) = step {
            let outputs = step.schema().columns();
            let inputs = step.inputs().into_iter();
            for (input, output) in inputs.flat_map(|plan| zip(plan.schema().columns(), &outputs)) {
                if let Some(&is_ranked) = self.followed.get(output) {
                    *self.followed.entry(input).or_default() |= is_ranked;
                }
            }
        }
    }

    /// Looks for a division in `expr`, and adds the expression's columns to those to follow.
    ///
    /// In a condition, a division by a constant counts only if its result is used as a fraction. So
    /// `hits / 100 > 0.5` counts, and `year / 10 = 199` does not.
    fn examine(&mut self, expr: &Expr, schema: &DFSchema, is_ranked: bool) -> Result<()> {
        let is_integer = |expr: &Expr| expr.get_type(schema).is_ok_and(|found| found.is_integer());
        let divisor = |expr: &'_ Expr| match expr {
            Expr::BinaryExpr(pair) if pair.op == Operator::Divide && is_integer(expr) => {
                Some(pair.right.clone())
            }
            _ => None,
        };
        expr.apply(|part| {
            let division = match part {
                Expr::Column(column) => {
                    *self.followed.entry(column.clone()).or_default() |= is_ranked;
                    None
                }
                // These show that whole numbers are meant.
                Expr::ScalarFunction(call) if matches!(call.name(), "floor" | "trunc") => {
                    return Ok(TreeNodeRecursion::Jump);
                }
                Expr::BinaryExpr(pair) if pair.op == Operator::Modulo => {
                    return Ok(TreeNodeRecursion::Jump);
                }
                Expr::Cast(cast) if !is_integer(part) => divisor(&cast.expr).map(|_| &*cast.expr),
                _ => (divisor(part).filter(|by| is_ranked || by.any_column_refs())).map(|_| part),
            };
            if let Some(division) = division {
                self.found.get_or_insert(as_written(division)?);
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
        Ok(())
    }
}

/// Returns `expr` as text, without casts, the names of tables or the types of numbers.
fn as_written(expr: &Expr) -> Result<String> {
    let plain = expr.clone().transform_up(|part| {
        Ok(Transformed::yes(match part {
            Expr::Column(column) => ident(column.name),
            Expr::Literal(value, _) => ident(value.to_string()),
            Expr::Cast(cast) => *cast.expr,
            Expr::ScalarFunction(call) => without_repair(call),
            other => other,
        }))
    })?;
    Ok(plain.data.to_string())
}
