//! Derives what a file's partition values say about the columns that they were made from.
//!
//! Iceberg partitions by a *transform* of a column. A transform that keeps order turns a partition
//! value back into bounds, which serve where the manifest file has logged none:
//!
//! ```text
//! transform      column   partition value   bounds of the column
//! truncate[10]   long     20                20 ..= 29
//! truncate[2]    string   "Os"              "Os" ..= "Ot"
//! month          date     648               2024-01-01 ..= 2024-01-31
//! bucket[16]     any      3                 none, but `hash` tells which values may be there
//! ```
//!
//! The invariant is that every value that a writer may have put in the partition lies within the
//! derived bounds. A transform that is unknown, or a bound that overflows, gives no bound.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Int64Array, StringArray};
use datafusion::arrow::compute::kernels::zip::zip;
use datafusion::arrow::compute::{cast, is_not_null, is_null, nullif};
use datafusion::arrow::datatypes::{DataType, Date32Type, Int64Type, IntervalYearMonthType};
use datafusion::common::{Result, ScalarValue};

use super::values::{typed, units_in_a_day};
use crate::logged::above_prefix;
use skyline_scan::Bounds;

/// Returns the number in a transform such as `bucket[16]` or `truncate[4]`, or `None` if the
/// transform is not called `name`.
pub(super) fn parameter(transform: &str, name: &str) -> Option<i64> {
    let digits = transform
        .strip_prefix(name)?
        .strip_prefix('[')?
        .strip_suffix(']')?;
    digits.parse().ok().filter(|&n| n > 0)
}

/// Returns integers, dates or times as `i64` in their own unit, or `None` for other types.
pub(super) fn numbers(values: &ArrayRef) -> Option<Int64Array> {
    let is_whole = values.data_type().is_integer() || values.data_type().is_temporal();
    Some(
        cast(values, &DataType::Int64)
            .ok()
            .filter(|_| is_whole)?
            .as_primitive::<Int64Type>()
            .clone(),
    )
}

/// Fills in the minimums and maximums that `bounds` lacks from each file's partition value, if
/// `transform` keeps order.
pub(super) fn narrowed(bounds: Bounds, transform: &str, values: &ArrayRef) -> Result<Bounds> {
    let Some((min, max)) = range(transform, values, bounds.min.data_type()) else {
        return Ok(bounds);
    };
    let or = |logged: &ArrayRef, implied: ArrayRef| zip(&is_not_null(logged)?, logged, &implied);
    Ok(Bounds {
        min: or(&bounds.min, min)?,
        max: or(&bounds.max, max)?,
        ..bounds
    })
}

/// Returns the lower and upper bound, in the column's type `source`, of the partition of each of
/// `values`. Returns `None` if no bounds follow from this transform and type.
pub(super) fn range(
    transform: &str,
    values: &ArrayRef,
    source: &DataType,
) -> Option<(ArrayRef, ArrayRef)> {
    let width = parameter(transform, "truncate");
    if width.is_some() && *source == DataType::Utf8 {
        let above = values
            .as_string_opt::<i32>()?
            .iter()
            .map(|prefix| above_prefix(prefix?));
        return Some((values.clone(), Arc::new(above.collect::<StringArray>())));
    }
    // `day` is the length of a day in the column's unit. Truncated integers do not use it.
    let day = match source {
        DataType::Timestamp(unit, _) => units_in_a_day(*unit),
        DataType::Date32 => 1,
        DataType::Int32 | DataType::Int64 if width.is_some() => 0,
        _ => return None,
    };
    // `month` gives the start of a month, counted from January 1970, in the column's unit.
    let month = |months: i64| {
        let months = IntervalYearMonthType::make_value(0, months.try_into().ok()?);
        i64::from(Date32Type::add_year_months_opt(0, months)?).checked_mul(day)
    };
    // `start` gives the first value of the partition that comes `step` after that of `value`.
    let start = |value: i64, step: i64| match (transform, width) {
        (_, Some(width)) => value.checked_add(step * width),
        ("year", _) => month(value.checked_add(step)?.checked_mul(12)?),
        ("month", _) => month(value.checked_add(step)?),
        ("day", _) => value.checked_add(step)?.checked_mul(day),
        ("hour", _) if day > 1 => value.checked_add(step)?.checked_mul(day / 24),
        _ => None,
    };
    // Old writers put times before 1970 into the next partition, so a partition up to 0 may also
    // hold the times of the one before it.
    let first = |value: i64| start(value, -i64::from(value <= 0 && width.is_none()));
    let last = |value: i64| start(value, 1)?.checked_sub(1);
    let values = numbers(values)?;
    let bound = |of: &dyn Fn(i64) -> Option<i64>| {
        typed(values.iter().map(|v| of(v?)).collect(), source).ok()
    };
    // A truncated value that lies below the least integer wraps around, to a partition that ends
    // past the greatest. Such a partition has no lower bound either.
    let (min, max) = bound(&first).zip(bound(&last))?;
    Some((nullif(&min, &is_null(&max).ok()?).ok()?, max))
}

/// Returns the non-negative Murmur3 hash of `value` that the specification defines. A value's
/// partition under `bucket[n]` is this hash modulo `n`. Returns `None` for NULL and unsupported
/// types.
pub(super) fn hash(value: &ScalarValue) -> Option<i64> {
    use ScalarValue::*;
    let bytes = match value {
        Int32(Some(n)) | Date32(Some(n)) => i64::from(*n).to_le_bytes().to_vec(),
        Int64(Some(n)) | Time64Microsecond(Some(n)) | TimestampMicrosecond(Some(n), _) => {
            n.to_le_bytes().to_vec()
        }
        Utf8(Some(text)) => text.as_bytes().to_vec(),
        Binary(Some(bytes)) | FixedSizeBinary(_, Some(bytes)) => bytes.clone(),
        // A decimal is hashed in the fewest bytes of two's complement that keep its sign.
        Decimal128(Some(n), ..) => {
            let unused_bits = if *n < 0 {
                n.leading_ones()
            } else {
                n.leading_zeros()
            } - 1;
            n.to_be_bytes()[unused_bits as usize / 8..].to_vec()
        }
        _ => return None,
    };
    Some((murmur3::murmur3_32(&mut bytes.as_slice(), 0).ok()? & i32::MAX as u32).into())
}

#[test]
fn hashes_are_those_of_the_specification() {
    for (value, expected) in [
        (ScalarValue::Int32(Some(34)), 2_017_239_379),
        (ScalarValue::Int64(Some(34)), 2_017_239_379),
        (ScalarValue::Decimal128(Some(1420), 4, 2), -500_754_589),
        (ScalarValue::Date32(Some(17_486)), -653_330_422),
        (ScalarValue::from("iceberg"), 1_210_000_089),
    ] {
        assert_eq!(hash(&value), Some((expected & i32::MAX).into()), "{value}");
    }
}

#[test]
fn a_truncated_value_that_has_wrapped_around_gives_no_bounds() {
    for (source, wrapped) in [
        (DataType::Int32, i64::from(i32::MIN.wrapping_sub(2))),
        (DataType::Int64, i64::MIN.wrapping_sub(2)),
    ] {
        let values: ArrayRef = Arc::new(Int64Array::from(vec![wrapped, 20]));
        let (min, max) = range("truncate[10]", &values, &source).unwrap();
        let known = |bounds: &ArrayRef| Vec::from_iter(&numbers(bounds).unwrap());
        assert_eq!(
            [known(&min), known(&max)],
            [[None, Some(20)], [None, Some(29)]]
        );
    }
}
