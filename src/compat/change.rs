//! Makes `DELETE` and `UPDATE` change exactly the rows that they name.
//!
//! # The upstream faults
//!
//! With a table `t(a, b)` of three rows in memory, stock DataFusion does this:
//!
//! ```sql
//! DELETE FROM t WHERE a IN (SELECT min(a) FROM t);  -- 1. deletes all three rows
//! DELETE FROM t LIMIT 1;                            --    and so does this
//! DELETE FROM t WHERE false;                        --    and this
//! UPDATE t SET a = (a + 1) * 2, b = (a + 1) * 3;    -- 2. No field named __common_expr_1
//! EXPLAIN DELETE FROM t;                            -- 3. deletes all three rows
//! ```
//!
//! 1. `extract_dml_filters`, in `datafusion/src/physical_planner.rs`, hands the table only the
//!    plain filters that it finds in the optimized plan. By then a subquery is a join, and a false
//!    condition is an empty relation. Both are ignored, as a limit is, and no filter means every
//!    row. See <https://github.com/apache/datafusion/issues/24654> for the subquery, and
//!    <https://github.com/apache/datafusion/issues/24998> for the limit.
//! 2. The optimizer gives a repeated expression a column of its own. `extract_dml_filters` and
//!    `extract_update_assignments` hand the table references to that column, which it does not
//!    have.
//! 3. `MemTable::delete_from` and `update`, in `datafusion-catalog/src/memory/table.rs`, change the
//!    rows while the statement is planned. See <https://github.com/apache/datafusion/issues/24656>.
//!
//! # The repair
//!
//! Before the optimizer runs, [`rewrite_change`] turns such a statement on a table in memory into a
//! [`ChangeNode`], which finds its rows with an ordinary query. After the optimizer,
//! [`safeguard_change`] corrects or refuses each statement that was left to DataFusion.
//!
//! # When it can go
//!
//! The repair can go when `tests/slt/statements.slt`, from "DELETE and UPDATE" up to "SELECT INTO
//! and views", passes without it. So must `update_and_delete_agree_with_brute_force` in
//! `tests/integration/statements.rs`.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::sync::Arc;

use datafusion::catalog::MemTable;
use datafusion::common::display::{PlanType, ToStringifiedPlan};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchemaRef, Result, internal_err, not_impl_err};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{
    DmlStatement, Expr, Extension, LogicalPlan, LogicalPlanBuilder, Projection,
    UserDefinedLogicalNodeCore, WriteOp, lit,
};

use super::plans::has_subquery;

/// A logical node that deletes or updates those rows of a table in memory which its input gives.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
pub(crate) struct ChangeNode {
    /// The statement. Its input gives all old columns of each row to change, followed by one new
    /// value for each of `assigned`.
    pub statement: DmlStatement,
    /// The indexes of the table's columns that get new values. A `DELETE` has none.
    pub assigned: Vec<usize>,
}

/// Returns the statement if `plan` is a `DELETE` or an `UPDATE`.
fn as_change(plan: &LogicalPlan) -> Option<&DmlStatement> {
    match plan {
        LogicalPlan::Dml(dml) if matches!(dml.op, WriteOp::Delete | WriteOp::Update) => Some(dml),
        _ => None,
    }
}

fn is_in_memory(statement: &DmlStatement) -> bool {
    source_as_provider(&statement.target).is_ok_and(|table| table.is::<MemTable>())
}

/// Returns whether the plan's filters alone say which rows it gives, so that DataFusion can hand
/// them to a table. A plain plan has no subquery, join, limit or other such step.
fn is_plain(plan: &LogicalPlan) -> Result<bool> {
    use LogicalPlan::{EmptyRelation, Filter, Projection, SubqueryAlias, TableScan};
    let is_more = |step: &LogicalPlan| match step {
        Projection(_) | Filter(_) | SubqueryAlias(_) | TableScan(_) | EmptyRelation(_) => {
            let mut exprs = step.expressions().into_iter();
            exprs.try_fold(false, |found, expr| Ok(found || has_subquery(&expr)?))
        }
        _ => Ok(true),
    };
    Ok(!plan.exists(is_more)?)
}

/// Returns whether the new values of an `UPDATE` have an expression in common. The optimizer would
/// compute that expression in a step of its own, and drop the columns that it is made of.
fn repeats_a_value(input: &LogicalPlan) -> Result<bool> {
    let (LogicalPlan::Projection(values), mut seen) = (input, HashSet::new()) else {
        return Ok(false);
    };
    let mut is_repeat = |part: &Expr| {
        let is_computed = part.any_column_refs() && part.try_as_col().is_none();
        Ok(is_computed && !seen.insert(part.clone()))
    };
    values.expr.iter().try_fold(false, |found, value| {
        Ok(found || value.exists(&mut is_repeat)?)
    })
}

/// Turns a `DELETE` or an `UPDATE` of a table in memory into a [`ChangeNode`], if DataFusion would
/// get it wrong. The optimizer must not have seen the statement yet.
pub(crate) fn rewrite_change(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let statement = match as_change(&plan) {
        Some(statement)
            if is_in_memory(statement)
                && (!is_plain(&statement.input)? || repeats_a_value(&statement.input)?) =>
        {
            statement
        }
        _ => return Ok(Transformed::no(plan)),
    };
    let (rows, values) = match (&statement.op, statement.input.as_ref()) {
        (WriteOp::Update, LogicalPlan::Projection(values)) => (&values.input, &values.expr[..]),
        (WriteOp::Delete, _) => (&statement.input, &[][..]),
        _ => return Ok(Transformed::no(plan)),
    };
    // Further columns mean a join, which could name one row twice.
    if rows.schema().fields().len() != statement.target.schema().fields().len() {
        return refusal(statement);
    }

    let (old, mut new, mut assigned) = (rows.schema().columns(), Vec::new(), Vec::new());
    for (index, (value, column)) in values.iter().zip(&old).enumerate() {
        let value = value.clone().unalias();
        if value.try_as_col() != Some(column) {
            // The qualifier keeps a new value apart from the old column of the same name.
            new.push(value.alias_qualified(Some("SET"), &column.name));
            assigned.push(index);
        }
    }
    let columns = old.into_iter().map(Expr::Column).chain(new).collect();
    let input = LogicalPlan::Projection(Projection::try_new(columns, rows.clone())?);
    let mut statement = statement.clone();
    statement.input = Arc::new(input);
    let node = Arc::new(ChangeNode {
        statement,
        assigned,
    });
    Ok(Transformed::yes(LogicalPlan::Extension(Extension { node })))
}

/// Checks an optimized plan on its way to DataFusion's physical planner.
///
/// Returns another plan to use in its place, or `None` if the plan is safe as it is. Fails if that
/// planner would change the wrong rows and no other plan can prevent it.
pub(crate) fn safeguard_change(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    match plan {
        // A table in memory carries out the statement as soon as it is planned. Claiming that the
        // optimizer failed makes `EXPLAIN` stop at the logical plan.
        LogicalPlan::Explain(explain) if as_change(&explain.plan).is_some_and(is_in_memory) => {
            let mut explain = explain.clone();
            explain.stringified_plans =
                vec![explain.plan.to_stringified(PlanType::FinalLogicalPlan)];
            explain.logical_optimization_succeeded = false;
            return Ok(Some(LogicalPlan::Explain(explain)));
        }
        LogicalPlan::Analyze(analyze) => {
            return Ok(safeguard_change(&analyze.input)?.map(|input| {
                let mut analyze = analyze.clone();
                analyze.input = Arc::new(input);
                LogicalPlan::Analyze(analyze)
            }));
        }
        _ => {}
    }
    let Some(statement) = as_change(plan) else {
        return Ok(None);
    };
    let input = statement.input.as_ref();
    if !is_plain(input)? {
        return refusal(statement);
    }
    // The optimizer has found that no row matches, so the table must not be asked at all.
    if input.exists(|step| Ok(matches!(step, LogicalPlan::EmptyRelation(_))))? {
        let none = LogicalPlanBuilder::empty(true).project([lit(0_u64).alias("count")])?;
        return none.build().map(Some);
    }
    let mut statement = statement.clone();
    statement.input = Arc::new(inline_common_exprs(input.clone())?);
    Ok(Some(LogicalPlan::Dml(statement)))
}

/// Replaces each use of a column that a projection computes with the column's expression.
///
/// The optimizer gives a repeated expression a column of its own, which the table does not have.
fn inline_common_exprs(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut added: HashMap<Column, Expr> = HashMap::new();
    let inline = |step: LogicalPlan| {
        let step = step.map_expressions(|expr| {
            expr.transform_up(|part| match part.try_as_col().and_then(|c| added.get(c)) {
                Some(value) => Ok(Transformed::yes(value.clone())),
                None => Ok(Transformed::no(part)),
            })
        })?;
        if let LogicalPlan::Projection(list) = &step.data {
            let values = list.expr.iter().map(|item| item.clone().unalias());
            added.extend(list.schema.columns().into_iter().zip(values));
        }
        Ok(step)
    };
    Ok(plan.transform_up(inline)?.data)
}

/// Returns the error for a statement that neither DataFusion nor a [`ChangeNode`] can carry out.
fn refusal<T>(statement: &DmlStatement) -> Result<T> {
    not_impl_err!(
        "{} of {} is not supported in this form. It takes a subquery or a LIMIT only for a table \
         in memory, and never a join",
        statement.op.name().to_uppercase(),
        statement.table_name
    )
}

impl UserDefinedLogicalNodeCore for ChangeNode {
    fn name(&self) -> &str {
        "Change"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.statement.input]
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.statement.output_schema
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.statement.op, self.statement.table_name)
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, inputs: Vec<LogicalPlan>) -> Result<Self> {
        let Ok([input]) = <[_; 1]>::try_from(inputs) else {
            return internal_err!("a change takes one input");
        };
        let mut change = self.clone();
        change.statement.input = Arc::new(input);
        Ok(change)
    }

    /// Keeps all input columns, since a row of the table is found by all its values.
    fn necessary_children_exprs(&self, _: &[usize]) -> Option<Vec<Vec<usize>>> {
        Some(vec![
            (0..self.statement.input.schema().fields().len()).collect(),
        ])
    }
}
