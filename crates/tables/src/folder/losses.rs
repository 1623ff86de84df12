//! Columns whose types differ between files so that no one type holds every value.

use datafusion::arrow::array::AsArray;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, Float64Type, TimeUnit, UInt64Type};
use datafusion::common::Result;
use object_store::path::Path;

use super::survey::Family;
use skyline_scan::Remark;
use skyline_scan::value_type;

/// Nanoseconds in 64 bits reach this many seconds from 1970: from 1677 to 2262.
const NANOSECONDS_REACH: f64 = (i64::MAX / 1_000_000_000) as f64;
/// A `DOUBLE` has every integer below this.
const DOUBLE_REACH: f64 = (1_u64 << f64::MANTISSA_DIGITS) as f64;

/// Gives a merged column a type that every file can be read in, and says what that loses.
pub(super) fn settle(field: &mut Field, families: &[&Family]) -> Result<Option<Remark>> {
    use DataType::{Date32, Date64, Float64, Int64, Timestamp, UInt64};

    let text = match field.data_type().clone() {
        Timestamp(TimeUnit::Nanosecond, zone) => {
            let is_wider = |stored: &DataType| match stored {
                Timestamp(unit, _) => *unit != TimeUnit::Nanosecond,
                other => matches!(other, Date32 | Date64),
            };
            let seconds = [Timestamp(TimeUnit::Second, None), Int64, Float64];
            let Some(file) = beyond(field, families, is_wider, &seconds, NANOSECONDS_REACH)? else {
                return Ok(None);
            };
            field.set_data_type(Timestamp(TimeUnit::Microsecond, zone));
            format!(
                "is read in microseconds, and finer digits are dropped: {file} may have a time \
                 outside the years 1677 to 2262, which nanoseconds span."
            )
        }
        Float64 => {
            let is_wider = |stored: &DataType| matches!(stored, Int64 | UInt64);
            let Some(file) = beyond(field, families, is_wider, &[Float64], DOUBLE_REACH)? else {
                return Ok(None);
            };
            format!(
                "is DOUBLE, since some files have fractions. {file} may have integers past 2^53, \
                 which then lose their last digits."
            )
        }
        _ => return Ok(None),
    };
    Ok(Some(Remark::warning(field.name(), text)))
}

/// The first file of a wider type whose bounds, after the `casts`, do not lie within `reach` of zero.
fn beyond<'a>(
    field: &Field,
    families: &[&'a Family],
    is_wider: impl Fn(&DataType) -> bool,
    casts: &[DataType],
    reach: f64,
) -> Result<Option<&'a Path>> {
    for family in families {
        let stored = family.schema.column_with_name(field.name());
        let Some((column, _)) = stored.filter(|(_, f)| is_wider(value_type(f.data_type()))) else {
            continue;
        };
        let path = |nth: usize| Ok(Some(&family.files[nth].location.meta.location));
        let Some(bounds) = &family.bounds[column] else {
            return path(0);
        };

        let nulls = bounds.nulls.as_primitive::<UInt64Type>();
        for bound in [&bounds.min, &bounds.max] {
            let bound = casts
                .iter()
                .try_fold(bound.clone(), |bound, to| cast(&bound, to))?;
            let bounds = bound.as_primitive::<Float64Type>().iter().zip(nulls);
            let found = bounds
                .zip(&family.files)
                .position(|((bound, nulls), file)| {
                    bound.map_or(nulls != file.rows, |bound| bound.abs() >= reach)
                });
            if let Some(nth) = found {
                return path(nth);
            }
        }
    }
    Ok(None)
}
