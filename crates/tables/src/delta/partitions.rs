//! Parses partition values, which a Delta log has as text.
//!
//! The protocol leaves the spelling of most types open, and Arrow's cast from text knows only the
//! plainest. This file adds those that writers also use:
//!
//! | Type | Text | From |
//! |---|---|---|
//! | Decimal | `0E-18`, `1.5E+3` | Java's `BigDecimal` |
//! | Binary | `\u0001\u00FF`, with the backslashes | delta-rs. Spark writes the bytes as UTF-8 |
//! | Timestamp | `+10000-01-01 00:00:00`, `2024-05-01T12:30Z` | Java's dates and times |
//! | Timestamp | `2024-05-01 12%3A30%3A00` | The name of the partition's folder |
//! | Any but text and binary | `__HIVE_DEFAULT_PARTITION__` | Hive's name for NULL |
//!
//! The kernel's own parsed values are not used. They wrap around after the year 2262 in a
//! checkpoint of Spark's, and the kernel refuses a decimal that has been widened.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BinaryArray, Decimal128Array, StringArray, TimestampMicrosecondArray,
};
use datafusion::arrow::compute::cast_with_options;
use datafusion::arrow::compute::kernels::cast_utils::{Parser, string_to_timestamp_nanos};
use datafusion::arrow::datatypes::{DataType, Date32Type, Field, TimeUnit};
use datafusion::common::format::DEFAULT_CAST_OPTIONS;
use datafusion::common::{Result, exec_datafusion_err};

const HIVE_NULL: &str = "__HIVE_DEFAULT_PARTITION__";
const MICROS_IN_A_DAY: i64 = 86_400_000_000;

/// Parses the values of the partition column `field`. An empty text is NULL in every type.
pub(super) fn parse<'a>(
    texts: impl Iterator<Item = Option<&'a str>>,
    field: &Field,
) -> Result<ArrayRef> {
    let (name, data_type) = (field.name(), field.data_type());
    let is_free = matches!(data_type, DataType::Utf8 | DataType::Binary);
    let texts = texts.map(|text| text.filter(|t| !t.is_empty() && (is_free || *t != HIVE_NULL)));
    let invalid = |text| {
        exec_datafusion_err!("a partition value of {name} is invalid: '{text}' is no {data_type}")
    };
    Ok(match data_type {
        DataType::Binary => Arc::new(texts.map(|text| text.map(bytes)).collect::<BinaryArray>()),
        DataType::Decimal128(precision, scale) => {
            let parse = |text| decimal(text, *precision, *scale).ok_or_else(|| invalid(text));
            let values = texts.map(|text| text.map(parse).transpose());
            let values = values.collect::<Result<Decimal128Array>>()?;
            Arc::new(values.with_data_type(data_type.clone()))
        }
        DataType::Timestamp(TimeUnit::Microsecond, _) => {
            let parse = |text| micros(text).ok_or_else(|| invalid(text));
            let values = texts.map(|text| text.map(parse).transpose());
            let values = values.collect::<Result<TimestampMicrosecondArray>>()?;
            Arc::new(values.with_data_type(data_type.clone()))
        }
        _ => {
            let texts: StringArray = texts.collect();
            cast_with_options(&texts, data_type, &DEFAULT_CAST_OPTIONS).map_err(|error| {
                exec_datafusion_err!("a partition value of {name} is invalid: {error}")
            })?
        }
    })
}

/// Returns the bytes that `text` stands for: one for each `\u00XX` if it has nothing else, and
/// otherwise its own.
fn bytes(text: &str) -> Vec<u8> {
    let byte = |escape: &[u8]| {
        let &[b'\\', b'u', b'0', b'0', high, low] = escape else {
            return None;
        };
        Some((char::from(high).to_digit(16)? * 16 + char::from(low).to_digit(16)?) as u8)
    };
    let escaped: Option<Vec<u8>> = text.as_bytes().chunks(6).map(byte).collect();
    escaped.unwrap_or_else(|| text.into())
}

/// Returns a decimal in units of its last place, such as 150 for `15E-1` at scale 2. Further digits
/// are rounded half away from zero. Returns `None` if the text is no number, or the number too
/// large.
fn decimal(text: &str, precision: u8, scale: i8) -> Option<i128> {
    let text = text.trim();
    let (number, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let unsigned = number.strip_prefix(['-', '+']).unwrap_or(number);
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let digits = whole.chars().chain(fraction.chars());
    let digits: Vec<u32> = digits.map(|c| c.to_digit(10)).collect::<Option<_>>()?;
    digits.first()?;

    // The first `kept` digits, padded with zeros if there are fewer, make up the result.
    let kept = whole.len() as i64 + i64::from(exponent.parse::<i16>().ok()?) + i64::from(scale);
    let digit = |nth: i64| usize::try_from(nth).ok().and_then(|nth| digits.get(nth));
    let push = |value: i128, nth| {
        let digit = digit(nth).copied().unwrap_or(0);
        value.checked_mul(10)?.checked_add(digit.into())
    };
    let rounds_up = digit(kept).is_some_and(|&digit| digit >= 5);
    let value = (0..kept).try_fold(0, push)?.checked_add(rounds_up.into())?;
    let sign = if number.starts_with('-') { -1 } else { 1 };
    (value < 10i128.checked_pow(precision.into())?).then_some(sign * value)
}

/// Returns a timestamp in microseconds since 1970. One without an offset is taken as UTC.
fn micros(text: &str) -> Option<i64> {
    let text = text.trim().replace("%3A", ":");
    let (date, time) = text.split_once([' ', 'T']).unwrap_or((&text, "00:00:00"));
    let (minutes, rest) = time.split_at_checked("00:00".len())?;
    let seconds = if rest.starts_with(':') { "" } else { ":00" };
    // Arrow's parser of dates knows more years than that of timestamps, so each gets its part.
    let nanos = string_to_timestamp_nanos(&format!("1970-01-01T{minutes}{seconds}{rest}")).ok()?;
    let midnight = i64::from(Date32Type::parse(date)?).checked_mul(MICROS_IN_A_DAY)?;
    midnight.checked_add(nanos.div_euclid(1000))
}
