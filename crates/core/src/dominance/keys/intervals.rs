//! Gives intervals one order, by their length.
//!
//! An interval counts months, days and nanoseconds apart, and Arrow compares those fields in turn,
//! which puts 25 hours below 1 day. Here a month has 30 days and a day 24 hours, as they do when
//! PostgreSQL compares intervals. So 1 month ties with 30 days, and 1 year with 360.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Decimal128Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, IntervalMonthDayNanoType, IntervalUnit};

use crate::dominance::result::Result;
use crate::dominance::storage::{unpack, unpacked_type};

const DAYS_IN_A_MONTH: i128 = 30;
const NANOSECONDS_IN_A_DAY: i128 = 86_400 * 1_000_000_000;

/// Replaces intervals by their lengths in nanoseconds. Any other array is returned as it is.
pub(crate) fn by_length(values: &ArrayRef) -> Result<ArrayRef> {
    if !matches!(unpacked_type(values.data_type()), DataType::Interval(_)) {
        return Ok(values.clone());
    }
    let intervals = cast(
        &unpack(values)?,
        &DataType::Interval(IntervalUnit::MonthDayNano),
    )?;
    let intervals = intervals.as_primitive::<IntervalMonthDayNanoType>();
    let lengths: Decimal128Array = intervals.unary(|interval| {
        let days = i128::from(interval.months) * DAYS_IN_A_MONTH + i128::from(interval.days);
        days * NANOSECONDS_IN_A_DAY + i128::from(interval.nanoseconds)
    });
    Ok(Arc::new(lengths))
}
