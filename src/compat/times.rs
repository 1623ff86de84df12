//! Lets times of day in different units be compared, and durations with intervals.
//!
//! `TIME '12:00'` is in nanoseconds and files mostly have microseconds, but DataFusion knows no
//! common type for the two. Nanoseconds hold every time, so the coarser side is cast to those.
//!
//! DataFusion compares a duration as an interval of 0 months and 0 days, field by field. So no
//! duration would ever exceed `INTERVAL '1 day'`. The interval becomes a duration instead.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::expr_rewriter::FunctionRewrite;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{Expr, ExprSchemable, cast, lit};

const FINEST: DataType = DataType::Time64(TimeUnit::Nanosecond);

/// An operator's types are checked while its statement is planned, and those of `BETWEEN` and `IN`
/// by the analyzer. So it takes a hook in each.
#[derive(Debug)]
pub(crate) struct Times;

impl Times {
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

impl ExprPlanner for Times {
    fn plan_binary_op(
        &self,
        mut expr: RawBinaryExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawBinaryExpr>> {
        align(vec![&mut expr.left, &mut expr.right], schema);
        Ok(PlannerResult::Original(expr))
    }
}

impl FunctionRewrite for Times {
    fn name(&self) -> &str {
        "skyline_times"
    }

    fn rewrite(
        &self,
        mut expr: Expr,
        schema: &DFSchema,
        _: &ConfigOptions,
    ) -> Result<Transformed<Expr>> {
        let compares = !matches!(&expr, Expr::BinaryExpr(pair) if !pair.op.supports_propagation());
        let mut operands: Vec<&mut Expr> = match &mut expr {
            Expr::BinaryExpr(pair) => vec![&mut pair.left, &mut pair.right],
            Expr::Between(range) => vec![&mut range.expr, &mut range.low, &mut range.high],
            Expr::InList(list) => std::iter::once(&mut *list.expr)
                .chain(&mut list.list)
                .collect(),
            _ => Vec::new(),
        };
        let has_changed = (compares && measure(&mut operands, schema)) || align(operands, schema);
        Ok(Transformed::new_transformed(expr, has_changed))
    }
}

/// Beside a duration, an interval is the time that it spans from the start of 1970 in UTC. Returns
/// whether there was such a one.
fn measure(operands: &mut [&mut Expr], schema: &DFSchema) -> bool {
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

/// Returns whether any operand was cast.
fn align(operands: Vec<&mut Expr>, schema: &DFSchema) -> bool {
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
