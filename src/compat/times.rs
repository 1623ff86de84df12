//! Lets times of day in different units be compared, and durations with intervals.
//!
//! # The upstream faults
//!
//! ```sql
//! -- 1. Cannot infer common argument type for comparison operation Time64(µs) > Time64(ns)
//! SELECT arrow_cast(TIME '13:00', 'Time64(Microsecond)') > TIME '12:00';
//! -- 2. Gives false.
//! SELECT TIMESTAMP '2020-01-04' - TIMESTAMP '2020-01-01' > INTERVAL '1 day';
//! ```
//!
//! Both lie in `temporal_coercion`, in `datafusion-expr-common/src/type_coercion/binary.rs`.
//!
//! 1. That function knows no common type for two times of day. A `TIME` literal is in nanoseconds
//!    and files mostly have microseconds, so the two cannot be compared. Nanoseconds hold every
//!    time of day, so the repair casts the coarser side to nanoseconds.
//! 2. That function turns a duration into an interval of 0 months and 0 days, and intervals are
//!    compared field by field. So no duration ever exceeds `INTERVAL '1 day'`. The repair turns the
//!    interval into a duration instead.
//!
//! Only a session that takes tables by path has these repairs: `crate::tables` installs them.
//!
//! # When they can go
//!
//! The first repair can go when `times_of_day_compare_in_any_unit` passes without it, and the
//! second when `a_duration_compares_with_an_interval_of_days` does. Both tests are in
//! `tests/integration/paths.rs`.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::expr_rewriter::FunctionRewrite;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{Expr, ExprSchemable, cast, lit};

use super::expressions::compared;

/// The type that holds every time of day exactly.
const FINEST: DataType = DataType::Time64(TimeUnit::Nanosecond);

/// The hook that rewrites comparisons of times, both in the SQL planner and in the analyzer.
///
/// Both are needed, because an operator's types are checked while its statement is planned, and
/// those of `BETWEEN` and `IN` only by the analyzer.
#[derive(Debug)]
pub(crate) struct TimeComparisons;

impl TimeComparisons {
    /// Adds the hook to the session's SQL planner and analyzer, unless they have it already.
    pub fn install(builder: &mut SessionStateBuilder) {
        let analyzer = builder.analyzer().get_or_insert_default();
        if analyzer
            .function_rewrites()
            .iter()
            .all(|other| other.name() != Self.name())
        {
            analyzer.add_function_rewrite(Arc::new(Self));
            builder
                .expr_planners()
                .get_or_insert_default()
                .push(Arc::new(Self));
        }
    }
}

impl ExprPlanner for TimeComparisons {
    fn plan_binary_op(
        &self,
        mut expr: RawBinaryExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawBinaryExpr>> {
        unify_time_units(vec![&mut expr.left, &mut expr.right], schema);
        Ok(PlannerResult::Original(expr))
    }
}

impl FunctionRewrite for TimeComparisons {
    fn name(&self) -> &str {
        "skyline_times"
    }

    fn rewrite(
        &self,
        mut expr: Expr,
        schema: &DFSchema,
        _: &ConfigOptions,
    ) -> Result<Transformed<Expr>> {
        let has_changed = match &mut expr {
            Expr::BinaryExpr(pair) if pair.op.is_numerical_operators() => {
                unify_time_units(vec![&mut pair.left, &mut pair.right], schema)
            }
            other => {
                let mut operands = compared(other);
                intervals_to_durations(&mut operands, schema) || unify_time_units(operands, schema)
            }
        };
        Ok(Transformed::new_transformed(expr, has_changed))
    }
}

/// If any operand is a duration, replaces each interval among them with the time that it spans from
/// the start of 1970 in UTC. So a month has 31 days. Returns whether any operand was replaced.
fn intervals_to_durations(operands: &mut [&mut Expr], schema: &DFSchema) -> bool {
    let is_interval =
        |operand: &Expr| matches!(operand.get_type(schema), Ok(DataType::Interval(_)));
    let is_duration =
        |operand: &Expr| matches!(operand.get_type(schema), Ok(DataType::Duration(_)));
    if !operands.iter().any(|operand| is_duration(operand)) {
        return false;
    }

    let epoch = || lit(ScalarValue::TimestampNanosecond(Some(0), None));
    let mut has_changed = false;
    for operand in operands.iter_mut().filter(|operand| is_interval(operand)) {
        **operand = epoch() + std::mem::take(*operand) - epoch();
        has_changed = true;
    }
    has_changed
}

/// If the first operand is a time of day and another has a different unit, casts all times of day
/// to nanoseconds. Returns whether any operand was cast.
fn unify_time_units(operands: Vec<&mut Expr>, schema: &DFSchema) -> bool {
    let time = |operand: &Expr| {
        // Asking a long chain of operators for its type at each link would take quadratic time.
        let found = (!matches!(operand, Expr::BinaryExpr(_))).then(|| operand.get_type(schema));
        found?
            .ok()
            .filter(|found| matches!(found, DataType::Time32(_) | DataType::Time64(_)))
    };
    let Some(first) = operands.first().and_then(|first| time(first)) else {
        return false;
    };
    if operands
        .iter()
        .filter_map(|operand| time(operand))
        .all(|other| other == first)
    {
        return false;
    }

    for operand in operands {
        if time(operand).is_some_and(|found| found != FINEST) {
            *operand = cast(std::mem::take(operand), FINEST);
        }
    }
    true
}
