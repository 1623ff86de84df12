//! Finds a division of integers on which a skyline depends, for a warning.
//!
//! In DataFusion, `hits / tries` is an integer, so all shares below 1 tie at 0. That is valid SQL,
//! but it is hardly what the author of a criterion means.

use std::collections::HashSet;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Operator};

use super::SkylineNode;
use crate::compat::extension;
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
        let schema = merge_schema(&step.inputs());
        let is_condition = matches!(step, LogicalPlan::Filter(_) | LogicalPlan::Join(_));
        let (ranked, tested) = (search.ranked.clone(), search.tested.clone());
        step.apply_expressions(|expr| {
            let name = (!is_condition).then(|| expr.qualified_name().1);
            let is_in = |names: &HashSet<String>| name.iter().any(|name| names.contains(name));
            if is_condition || is_in(&ranked) || is_in(&tested) {
                search.examine(expr, &schema, is_in(&ranked))?;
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
    /// The names of the columns that the criteria use, directly or through other columns.
    ranked: HashSet<String>,
    /// The same for the conditions of filters and joins.
    tested: HashSet<String>,
    found: Option<String>,
}

impl Search {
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
                    let names = if is_ranked {
                        &mut self.ranked
                    } else {
                        &mut self.tested
                    };
                    names.insert(column.name.clone());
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

/// Returns `expr` as text, without the names of tables or the types of numbers.
fn as_written(expr: &Expr) -> Result<String> {
    let plain = expr.clone().transform_up(|part| {
        let text = match &part {
            Expr::Column(column) => column.name.clone(),
            Expr::Literal(value, _) => value.to_string(),
            _ => return Ok(Transformed::no(part)),
        };
        Ok(Transformed::yes(datafusion::logical_expr::ident(text)))
    })?;
    Ok(plain.data.schema_name().to_string())
}
