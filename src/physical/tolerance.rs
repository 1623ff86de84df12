//! Evaluates the `TOLERANCE` of a criterion, once its value and the criterion's type are known.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, IntervalUnit, Schema};
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::physical_expr::PhysicalExpr;

use skyline_core::dominance::{Direction, Tolerance};
use skyline_scan::value_type;

/// Returns `direction` with the constant `tolerance`, for the criterion `name` of `data_type`.
pub(super) fn with_tolerance(
    direction: Direction,
    tolerance: &Arc<dyn PhysicalExpr>,
    name: &str,
    data_type: &DataType,
) -> Result<Direction> {
    let no_rows = RecordBatch::new_empty(Arc::new(Schema::empty()));
    let value = ScalarValue::try_from_array(&tolerance.evaluate(&no_rows)?.into_array(1)?, 0)?;
    let (tolerance, wanted) = match value_type(data_type) {
        times if times.is_temporal() => (
            of_time(&value),
            "an interval above 0, as in INTERVAL '1 day'",
        ),
        numbers if numbers.is_numeric() => (of_number(&value), "a number above 0"),
        // A column that holds only NULLs has no type, and no use for its tolerance.
        DataType::Null => return Ok(direction),
        other => {
            return plan_err!(
                "{name} has type {other}, which takes no TOLERANCE. Only numbers, dates, times, \
                 timestamps, durations and intervals do"
            );
        }
    };
    match (tolerance, direction) {
        (Some(tolerance), Direction::Max) => Ok(Direction::MaxWithin(tolerance)),
        (Some(tolerance), _) => Ok(Direction::MinWithin(tolerance)),
        (None, _) => plan_err!(
            "the TOLERANCE of {name} must be {wanted}, but is {}",
            text(&value)
        ),
    }
}

/// A float counts as the shortest decimal that it is shown as, so 0.1 is one tenth.
fn of_number(value: &ScalarValue) -> Option<Tolerance> {
    let data_type = value.data_type();
    (data_type.is_numeric() || data_type.is_string()).then(|| Tolerance::of_number(&text(value)))?
}

fn of_time(value: &ScalarValue) -> Option<Tolerance> {
    let length = match value.data_type().is_string() {
        true => (value.cast_to(&DataType::Interval(IntervalUnit::MonthDayNano))).ok()?,
        false => value.clone(),
    };
    Tolerance::of_time(&length.to_array().ok()?)
}

/// Returns `value` as a query would show it.
fn text(value: &ScalarValue) -> String {
    value
        .cast_to(&DataType::Utf8)
        .as_ref()
        .unwrap_or(value)
        .to_string()
}
