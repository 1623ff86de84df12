//! Checks the clause's parameters and criteria, once their values and types are known.
//!
//! A parameter may be a placeholder until the statement is executed, so the parser cannot check it.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::logical_expr::ColumnarValue;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::utils::collect_columns;

use skyline_core::dominance::is_comparable;
use skyline_core::sampling::Guarantee;

/// Fails unless a skyline can compare values of the criterion's type.
pub(crate) fn criterion(name: &str, data_type: &DataType) -> Result<()> {
    if is_comparable(data_type) {
        return Ok(());
    }
    plan_err!(
        "the criterion {name} has type {data_type}, which a skyline cannot compare. It takes \
         numbers, booleans, dates, times, timestamps, durations, intervals, strings and binaries"
    )
}

/// Evaluates the first two `parameters` as epsilon and delta, which must lie between 0 and 1.
pub(crate) fn guarantee(parameters: &[Arc<dyn PhysicalExpr>]) -> Result<Guarantee> {
    let share = |name, expr| match number(name, expr)? {
        share if share > 0.0 && share < 1.0 => Ok(share),
        other => plan_err!("{name} must lie strictly between 0 and 1, but is {other}"),
    };
    Ok(Guarantee {
        epsilon: share("epsilon", &parameters[0])?,
        delta: share("delta", &parameters[1])?,
    })
}

/// Returns a warning for an epsilon or a delta above a half. Such a guarantee is nearly worthless,
/// and its author has probably written the share that should be right.
pub(super) fn inverted_shares(guarantee: Guarantee) -> impl Iterator<Item = String> {
    let shares = [
        (
            "Epsilon",
            guarantee.epsilon,
            "share of rows that may be left uncovered",
            "an accuracy",
        ),
        (
            "Delta",
            guarantee.delta,
            "probability that the guarantee fails",
            "a confidence",
        ),
    ];
    let inverted = shares.into_iter().filter(|share| share.1 > 0.5);
    inverted.map(|(name, share, meaning, mistaken)| {
        // The complement gets as many decimals as the share, which hides the error of rounding.
        let decimals = share.to_string().len() - "0.".len();
        format!(
            "{name} is {share}, but it is the {meaning}. For {mistaken} of {share}, write \
             {:.decimals$}.",
            1.0 - share
        )
    })
}

/// Evaluates a number of rows, which must be whole and at least 1. Errors call it `name`.
pub(super) fn rows(name: &str, expr: &Arc<dyn PhysicalExpr>) -> Result<usize> {
    match number(name, expr)? {
        rows if rows >= 1.0 && rows.fract() == 0.0 => Ok(rows as usize),
        other => plan_err!("{name} must be a whole number of at least 1, but is {other}"),
    }
}

/// Evaluates the time after `WITHIN`, in the unit that the user wrote. It must be above 0.
pub(super) fn time(expr: &Arc<dyn PhysicalExpr>) -> Result<f64> {
    match number("the time after WITHIN", expr)? {
        time if time > 0.0 && time.is_finite() => Ok(time),
        other => plan_err!("the time after WITHIN must be a number above 0, but is {other}"),
    }
}

/// Evaluates a constant expression as a number. Errors call it `name`.
fn number(name: &str, expr: &Arc<dyn PhysicalExpr>) -> Result<f64> {
    let no_rows = RecordBatch::new_empty(Arc::new(Schema::empty()));
    let value = collect_columns(expr)
        .is_empty()
        .then(|| expr.evaluate(&no_rows));
    let Some(ColumnarValue::Scalar(value)) = value.transpose()? else {
        return plan_err!("{name} must be a constant, but is {expr}");
    };
    match value.cast_to(&DataType::Float64) {
        Ok(ScalarValue::Float64(Some(number))) => Ok(number),
        _ => plan_err!("{name} must be a number, but is {value}"),
    }
}
