//! `DELETE` and `UPDATE` that hit the rows they name.
//!
//! DataFusion hands a table the plain filters that it finds in the optimized plan, and ignores the
//! rest. So a subquery, a `LIMIT` or a condition that is always false would hit every row.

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

/// Deletes or updates the rows of a table in memory that a query gives.
///
/// The statement's input has all columns of each such row, and then its new values.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
pub(crate) struct Change {
    pub statement: DmlStatement,
    /// The table's columns that get the new values.
    pub assigned: Vec<usize>,
}

fn as_change(plan: &LogicalPlan) -> Option<&DmlStatement> {
    match plan {
        LogicalPlan::Dml(dml) if matches!(dml.op, WriteOp::Delete | WriteOp::Update) => Some(dml),
        _ => None,
    }
}

fn is_in_memory(statement: &DmlStatement) -> bool {
    source_as_provider(&statement.target).is_ok_and(|table| table.is::<MemTable>())
}

/// Whether the rows are those that pass the plan's filters, each taken by itself.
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

/// The optimizer would compute it in a step of its own, and drop the columns that it is made of.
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

/// Makes a [`Change`] of a statement that needs one. The optimizer must not have seen it yet.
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
    // With a join, one row could be named twice.
    if rows.schema().fields().len() != statement.target.schema().fields().len() {
        return refusal(statement);
    }

    let (old, mut new, mut assigned) = (rows.schema().columns(), Vec::new(), Vec::new());
    for (index, (value, column)) in values.iter().zip(&old).enumerate() {
        let value = value.clone().unalias();
        if value.try_as_col() != Some(column) {
            new.push(value.alias_qualified(Some("SET"), &column.name));
            assigned.push(index);
        }
    }
    let columns = old.into_iter().map(Expr::Column).chain(new).collect();
    let input = LogicalPlan::Projection(Projection::try_new(columns, rows.clone())?);
    let mut statement = statement.clone();
    statement.input = Arc::new(input);
    let node = Arc::new(Change {
        statement,
        assigned,
    });
    Ok(Transformed::yes(LogicalPlan::Extension(Extension { node })))
}

/// For an optimized plan on its way to DataFusion's planner: another plan to use in its place, or
/// a refusal, if that planner would hit the wrong rows.
pub(crate) fn safeguard(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    match plan {
        // A table in memory carries out the statement as soon as it is planned.
        LogicalPlan::Explain(explain) if as_change(&explain.plan).is_some_and(is_in_memory) => {
            let mut explain = explain.clone();
            explain.stringified_plans =
                vec![explain.plan.to_stringified(PlanType::FinalLogicalPlan)];
            explain.logical_optimization_succeeded = false;
            return Ok(Some(LogicalPlan::Explain(explain)));
        }
        LogicalPlan::Analyze(analyze) => {
            return Ok(safeguard(&analyze.input)?.map(|input| {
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
    if input.exists(|step| Ok(matches!(step, LogicalPlan::EmptyRelation(_))))? {
        let none = LogicalPlanBuilder::empty(true).project([lit(0_u64).alias("count")])?;
        return none.build().map(Some);
    }
    let mut statement = statement.clone();
    statement.input = Arc::new(written_out(input.clone())?);
    Ok(Some(LogicalPlan::Dml(statement)))
}

/// The optimizer gives a repeated expression a column of its own, which the table does not have.
fn written_out(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut added: HashMap<Column, Expr> = HashMap::new();
    let write_out = |step: LogicalPlan| {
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
    Ok(plan.transform_up(write_out)?.data)
}

fn refusal<T>(statement: &DmlStatement) -> Result<T> {
    not_impl_err!(
        "{} of {} is not supported in this form. It takes a subquery or a LIMIT only for a table \
         in memory, and never a join",
        statement.op.name().to_uppercase(),
        statement.table_name
    )
}

impl UserDefinedLogicalNodeCore for Change {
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

    fn necessary_children_exprs(&self, _: &[usize]) -> Option<Vec<Vec<usize>>> {
        Some(vec![
            (0..self.statement.input.schema().fields().len()).collect(),
        ])
    }
}
