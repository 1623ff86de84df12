//! The bounds in a Delta log, widened until they are true. They went through JSON, and writers
//! round them in ways that the log does not record.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, StringArray, UInt64Array};
use datafusion::arrow::datatypes::{
    DataType, Decimal128Type, Float32Type, Float64Type, TimeUnit, TimestampMicrosecondType,
};
use datafusion::common::Result;

use crate::logged::above_prefix;
use skyline_scan::Bounds;

/// A column may have been `float` when a file was written, and be `double` now.
const FLOAT_SHARE: f64 = 1.0 / (1 << 22) as f64;
/// A double keeps this many decimal digits.
const EXACT_DIGITS: u32 = 15;
/// What writers append to a maximum that they have cut short. Some characters are greater.
const TIE_BREAKERS: [char; 3] = ['\u{7f}', '\u{fffd}', '\u{10ffff}'];

/// 1973. Before, some zones were off by seconds, which Spark leaves out of a bound.
const WHOLE_MINUTE_ZONES: i64 = 94_694_400_000_000;

pub(super) fn widened(min: &ArrayRef, max: &ArrayRef, nulls: UInt64Array) -> Result<Bounds> {
    // The kernel reads a checkpoint's INT96 as nanoseconds, which wrap around after the year 2262.
    // A time that did is no longer whole milliseconds.
    let is_wrapped = |bound: &ArrayRef, file| {
        let times = bound.as_primitive_opt::<TimestampMicrosecondType>();
        times.is_some_and(|times| times.is_valid(file) && times.value(file) % 1000 != 0)
    };
    let trusted = |file| !is_wrapped(min, file) && !is_wrapped(max, file);
    Bounds::stored(
        (outward(min, -1), outward(max, 1)),
        nulls,
        min.data_type(),
        trusted,
    )
}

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
                // One unit more, since a double may be cut rather than rounded to the scale.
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
        // The log has milliseconds.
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
        &times([wrapped, 0]),
        &times([wrapped, 0]),
        vec![0, 0].into(),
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
