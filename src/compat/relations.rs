//! Plans `TABLESAMPLE`, `EXCEPT ALL` and `INTERSECT ALL`, and refuses the other parts of `FROM`
//! that DataFusion would ignore.
//!
//! # The upstream faults
//!
//! ```sql
//! SELECT * FROM range(3) TABLESAMPLE BERNOULLI (0);   -- 1. gives all three rows
//! SELECT * FROM t VERSION AS OF 0;                    -- 1. gives the latest rows
//! (VALUES (1), (1)) EXCEPT ALL (VALUES (1));          -- 2. gives no row
//! ```
//!
//! 1. `create_default_relation`, in `datafusion-sql/src/relation/mod.rs`, reads only a table's name,
//!    alias and arguments.
//! 2. `intersect_or_except`, in `datafusion-expr/src/logical_plan/builder.rs`, keeps or drops all
//!    copies of a row together. The repair numbers the copies on both sides first.
//!
//! # When it can go
//!
//! The repair can go when `tests/slt/ignored.slt` passes without it.

use std::sync::Arc;

use datafusion::common::{Result, internal_err, plan_err};
use datafusion::execution::SessionState;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::logical_expr::{
    Distinct, Expr, ExprFunctionExt, JoinType, LogicalPlan, LogicalPlanBuilder, lit,
};
use datafusion::sql::sqlparser::ast::{
    self, FunctionArg, SetExpr, SetOperator, SetQuantifier, TableAlias, TableFactor, TableSample,
    TableSampleKind, TableSampleUnit,
};

use super::clauses::refuse;
use super::fence::behind_fence;
use super::functions::RepairFunction;

/// Returns `state` with the planner of this file. The session's own planners are still asked first,
/// since they may know what to do with a sample or a version. `seed` makes samples repeat.
pub(crate) fn with_relation_repairs(
    mut state: SessionState,
    seed: Option<u64>,
) -> Result<SessionState> {
    let others = state.relation_planners().to_vec();
    state.register_relation_planner(Arc::new(RelationRepairs { seed }))?;
    for other in others.into_iter().rev() {
        state.register_relation_planner(other)?;
    }
    Ok(state)
}

#[derive(Debug)]
struct RelationRepairs {
    seed: Option<u64>,
}

impl RelationPlanner for RelationRepairs {
    fn plan_relation(
        &self,
        mut relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        if let Some(part) = ignored_part(&relation) {
            return refuse(part);
        }
        let plan = if let TableFactor::Table { sample, .. } | TableFactor::Derived { sample, .. } =
            &mut relation
            && let Some(sample) = sample.take()
        {
            let (TableSampleKind::BeforeTableAlias(sample)
            | TableSampleKind::AfterTableAlias(sample)) = sample;
            plan_sample(context.plan(relation)?, &sample, self.seed)?
        } else if let TableFactor::Derived { subquery, .. } = &mut relation
            && counts_copies(&subquery.body)
            && let SetExpr::SetOperation { set_quantifier, .. } = subquery.body.as_mut()
        {
            *set_quantifier = SetQuantifier::Distinct;
            with_copies(context.plan(relation)?)?
        } else {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        };
        let planned = PlannedRelation::new(plan, None);
        Ok(RelationPlanning::Planned(Box::new(planned)))
    }
}

/// Returns whether `relation` has a part that stock DataFusion would ignore.
pub(super) fn needs_repair(relation: &TableFactor) -> bool {
    matches!(relation, TableFactor::Table { sample, .. } | TableFactor::Derived { sample, .. } if sample.is_some())
        || ignored_part(relation).is_some()
}

/// Names a part of `relation` that DataFusion would ignore, and that no repair makes act.
fn ignored_part(relation: &TableFactor) -> Option<String> {
    let (parts, alias) = match relation {
        // A table with a sample is asked for again without it, so another planner may yet take it.
        TableFactor::Table {
            name,
            version: Some(_),
            sample,
            ..
        } => {
            return sample
                .is_none()
                .then(|| format!("time travel on {name}, which is no Delta or Iceberg table,"));
        }
        TableFactor::Table {
            name: _,
            alias,
            args,
            with_hints,
            version: None,
            with_ordinality,
            partitions,
            json_path,
            sample: _,
            index_hints: _,
        } => {
            // A single word, such as `NOLOCK`, is a hint. Anything more may be an option.
            let is_option = |hint: &ast::Expr| !matches!(hint, ast::Expr::Identifier(_));
            let parts = vec![
                (args.iter().any(|args| args.settings.is_some()), "SETTINGS"),
                (
                    with_hints.iter().any(is_option),
                    "WITH (options) after a table",
                ),
                (*with_ordinality, "WITH ORDINALITY"),
                (!partitions.is_empty(), "PARTITION after a table"),
                (json_path.is_some(), "a path into a table"),
            ];
            (parts, alias)
        }
        TableFactor::Function {
            lateral: _,
            name: _,
            args,
            with_ordinality,
            alias,
        } => {
            let is_named = |arg: &FunctionArg| !matches!(arg, FunctionArg::Unnamed(_));
            let parts = vec![
                (
                    args.iter().any(is_named),
                    "a named argument of a table function",
                ),
                (*with_ordinality, "WITH ORDINALITY"),
            ];
            (parts, alias)
        }
        TableFactor::Derived { alias, .. }
        | TableFactor::NestedJoin { alias, .. }
        | TableFactor::UNNEST { alias, .. } => (Vec::new(), alias),
        _ => return None,
    };
    let part = parts.into_iter().find(|part| part.0).map(|part| part.1);
    part.or_else(|| ignored_in_alias(alias.as_ref()?))
        .map(String::from)
}

pub(crate) fn ignored_in_alias(alias: &TableAlias) -> Option<&'static str> {
    match alias.columns.iter().any(|c| c.data_type.is_some()) {
        true => Some("a type in a list of column names"),
        false => alias.at.as_ref().map(|_| "AT after an alias"),
    }
}

/// Samples the rows of `input`. Every method draws single rows, which `SYSTEM` allows too.
fn plan_sample(input: LogicalPlan, sample: &TableSample, seed: Option<u64>) -> Result<LogicalPlan> {
    // A bare number is a share in one dialect, and a count in another.
    let quantity = (sample.quantity.as_ref()).filter(|q| q.parenthesized || q.unit.is_some());
    let (Some(quantity), None, None) = (quantity, &sample.bucket, &sample.offset) else {
        return refuse(format!(
            "{sample}, unlike TABLESAMPLE (10 PERCENT) or (10 ROWS),"
        ));
    };
    let seed = match &sample.seed {
        Some(seed) => Some(seed.value.to_string()),
        None => seed.map(|seed| seed.to_string()),
    };

    let columns = columns(&input);
    // The fence keeps the draw from moving into a subquery, such as below its aggregate.
    let mut rows = LogicalPlanBuilder::from(behind_fence(input)?);
    let mut hashed = Vec::new();
    // Rows arrive in no fixed order, so a draw that repeats must depend on their values alone.
    if let Some(seed) = seed {
        rows = LogicalPlanBuilder::from(numbered(rows.build()?, "__copy")?);
        hashed = self::columns(rows.plan());
        hashed.push(lit(seed));
    }
    let draw = RepairFunction::TableSample.call(hashed);
    let amount = quantity.value.to_string();
    let rows = match (
        quantity.unit,
        amount.parse::<usize>(),
        amount.parse::<f64>(),
    ) {
        (Some(TableSampleUnit::Rows), Ok(count), _) => {
            let drawn = columns.iter().cloned().chain([draw.alias("__draw")]);
            let by_draw = datafusion::logical_expr::ident("__draw").sort(true, false);
            rows.project(drawn)?
                .sort([by_draw])?
                .limit(0, Some(count))?
        }
        (Some(TableSampleUnit::Percent) | None, _, Ok(percent @ 0.0..=100.0)) => {
            rows.filter(draw.lt(lit(percent / 100.0)))?
        }
        _ => {
            return plan_err!(
                "TABLESAMPLE takes a percentage from 0 to 100 or a whole number of ROWS, not {amount}"
            );
        }
    };
    rows.project(columns)?.build()
}

/// Returns whether `body` is `EXCEPT ALL` or `INTERSECT ALL`.
pub(super) fn counts_copies(body: &SetExpr) -> bool {
    matches!(body, SetExpr::SetOperation { op, set_quantifier, .. }
        if *op != SetOperator::Union && *set_quantifier == SetQuantifier::All)
}

/// Turns DataFusion's plan of `EXCEPT` or `INTERSECT` into that of the same with `ALL`.
fn with_copies(plan: LogicalPlan) -> Result<LogicalPlan> {
    let LogicalPlan::Join(join) = &plan else {
        return internal_err!("a set operation was planned without a join");
    };
    let LogicalPlan::Distinct(Distinct::All(left)) = join.left.as_ref() else {
        return internal_err!("a set operation was planned without DISTINCT");
    };
    let left = numbered(left.as_ref().clone(), "__left_copy")?;
    let right = numbered(join.right.as_ref().clone(), "__right_copy")?;
    let rows = match join.join_type {
        JoinType::LeftAnti => LogicalPlanBuilder::except(left, right, true)?,
        _ => LogicalPlanBuilder::intersect(left, right, true)?,
    };
    let mut columns = columns(&rows);
    columns.pop();
    LogicalPlanBuilder::from(rows).project(columns)?.build()
}

/// Adds a last column that tells equal rows apart, by numbering them from 1.
fn numbered(plan: LogicalPlan, name: &str) -> Result<LogicalPlan> {
    let number = row_number().partition_by(columns(&plan)).build()?;
    LogicalPlanBuilder::from(plan)
        .window([number.alias(name)])?
        .build()
}

fn columns(plan: &LogicalPlan) -> Vec<Expr> {
    Vec::from_iter(plan.schema().columns().into_iter().map(Expr::Column))
}
