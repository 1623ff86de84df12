//! Widens the bounds in a Delta log until they are true.
//!
//! The bounds went through JSON, and writers round or truncate them in ways that the log does not
//! record. A bound that is too tight would skip a file that has rows of the answer, while one that
//! is too wide only costs a read. So each is moved outward by the most that a writer may have lost:
//!
//! ```text
//! type        true maximum      in the log     widened
//! timestamp   12:00:00.123456   12:00:00.123   12:00:00.124
//! string      "Oslo Sentrum"    "Oslo"         "Oslp"
//! decimal     9.99              9.99           10.00
//! double      100.0             100.0          100.00002...
//! ```
//!
//! The invariant is that every value of a file, apart from NULL and NaN, lies within its widened
//! bounds. A bound that cannot be made safe becomes NULL, which means unknown.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, StringArray, UInt64Array};
use datafusion::arrow::datatypes::{
    DataType, Decimal128Type, Float32Type, Float64Type, TimeUnit, TimestampMicrosecondType,
};
use datafusion::common::Result;

use crate::logged::above_prefix;
use skyline_scan::Bounds;

/// The share of its magnitude by which a floating-point bound is widened. It covers the rounding of
/// a `float`, since a column that is `double` now may have been `float` when a file was written.
const FLOAT_SHARE: f64 = 1.0 / (1 << 22) as f64;
/// The number of decimal digits that survive when a writer passes a decimal through a double.
const EXACT_DIGITS: u32 = 15;
/// The characters that writers append to a maximum that they have cut short. The result is not
/// always a bound, since the true string may go on with something greater.
const TIE_BREAKERS: [char; 3] = ['\u{7f}', '\u{fffd}', '\u{10ffff}'];

/// The start of 1973, in microseconds. Before then, the offsets of some time zones had seconds,
/// which Spark leaves out of a bound.
const WHOLE_MINUTE_ZONES: i64 = 94_694_400_000_000;

/// Returns true bounds of one column from the `min`, `max` and `nulls` that are logged for each
/// file. `is_from_json` says whether a file's bounds were logged as JSON.
pub(super) fn widened(
    (min, max): (&ArrayRef, &ArrayRef),
    nulls: UInt64Array,
    is_from_json: impl Fn(usize) -> bool,
) -> Result<Bounds> {
    // A checkpoint may have bounds as columns in place of JSON. The kernel reads their INT96 as
    // nanoseconds, which wrap around after the year 2262. A time that has wrapped is no longer a
    // whole number of milliseconds, and is not trusted.
    let is_wrapped = |bound: &ArrayRef, file| {
        let times = bound.as_primitive_opt::<TimestampMicrosecondType>();
        times.is_some_and(|times| times.is_valid(file) && times.value(file) % 1000 != 0)
    };
    let trusted = |file| is_from_json(file) || !is_wrapped(min, file) && !is_wrapped(max, file);
    Bounds::stored(
        (outward(min, -1), outward(max, 1)),
        nulls,
        min.data_type(),
        trusted,
    )
}

/// Moves each value of `bound` outward: down if `sign` is -1, and up if it is 1.
fn outward(bound: &ArrayRef, sign: i8) -> ArrayRef {
    let float = |value: f64| match value.is_finite() {
        true => value + f64::from(sign) * FLOAT_SHARE * value.abs(),
        false => value,
    };
    match bound.data_type() {
        DataType::Float64 => Arc::new(
            bound
                .as_primitive::<Float64Type>()
                .unary::<_, Float64Type>(float),
        ),
        DataType::Float32 => {
            let single = |value: f32| float(value.into()) as f32;
            Arc::new(
                bound
                    .as_primitive::<Float32Type>()
                    .unary::<_, Float32Type>(single),
            )
        }
        DataType::Decimal128(precision, _) => {
            let most = 10i128.saturating_pow((*precision).into()) - 1;
            let decimal = |value: i128| {
                // The slack has one unit more, since a double may be cut rather than rounded to the
                // scale.
                let slack = value.abs() / 10i128.pow(EXACT_DIGITS) + 1;
                value
                    .saturating_add(i128::from(sign) * slack)
                    .clamp(-most, most)
            };
            let wider = bound
                .as_primitive::<Decimal128Type>()
                .unary::<_, Decimal128Type>(decimal);
            Arc::new(wider.with_data_type(bound.data_type().clone()))
        }
        // The log may have only milliseconds, and an old time may be off by up to a minute.
        DataType::Timestamp(TimeUnit::Microsecond, _) => {
            let slack = |micros| {
                if micros < WHOLE_MINUTE_ZONES {
                    60_000_000
                } else {
                    1000
                }
            };
            let time = |micros: i64| micros.saturating_add(slack(micros) * i64::from(sign));
            let times = bound.as_primitive::<TimestampMicrosecondType>();
            Arc::new(
                times
                    .unary::<_, TimestampMicrosecondType>(time)
                    .with_data_type(bound.data_type().clone()),
            )
        }
        // A maximum may be just a prefix of the true one. A prefix of the minimum is a bound as it
        // is.
        DataType::Utf8 if sign > 0 => {
            let above = |text: Option<&str>| above_prefix(text?.trim_end_matches(TIE_BREAKERS));
            Arc::new(
                bound
                    .as_string::<i32>()
                    .iter()
                    .map(above)
                    .collect::<StringArray>(),
            )
        }
        _ => bound.clone(),
    }
}

#[test]
fn a_time_that_has_wrapped_around_bounds_nothing() {
    let times = |micros: [i64; 2]| -> ArrayRef {
        Arc::new(datafusion::arrow::array::TimestampMicrosecondArray::from(
            micros.to_vec(),
        ))
    };
    let wrapped = 253_402_214_400_000_000i64.wrapping_mul(1000) / 1000;
    let bounds = widened(
        (&times([wrapped, 0]), &times([wrapped, 0])),
        vec![0, 0].into(),
        |_| false,
    )
    .unwrap();
    assert!(bounds.max.is_null(0));
    assert_eq!(
        bounds
            .max
            .as_primitive::<TimestampMicrosecondType>()
            .value(1),
        60_000_000
    );
}
