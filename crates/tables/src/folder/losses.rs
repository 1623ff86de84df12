//! Warns of what a table loses of its files, mostly where no one type holds a column's values.
//!
//! Nanoseconds cannot hold the far dates of a coarser unit, and `DOUBLE` cannot hold every 64-bit
//! integer. The files' bounds show whether such values may occur.

use datafusion::arrow::array::AsArray;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, Float64Type, TimeUnit, UInt64Type};
use datafusion::common::Result;
use object_store::path::Path;

use super::survey::SchemaGroup;
use skyline_scan::Remark;
use skyline_scan::value_type;

/// The number of seconds on either side of 1970 that 64 bits of nanoseconds span: 1677 to 2262.
const NANOSECONDS_REACH: f64 = (i64::MAX / 1_000_000_000) as f64;
/// The magnitude below which a `DOUBLE` holds every integer exactly.
const DOUBLE_REACH: f64 = (1_u64 << f64::MANTISSA_DIGITS) as f64;

/// Returns a warning for each thing that a footer describes and that cannot be used. Each names the
/// first file that it is true of.
pub(super) fn of_quirks(groups: &[&SchemaGroup]) -> Vec<Remark> {
    let mut remarks: Vec<Remark> = Vec::new();
    for group in groups {
        let file = &group.files[0].location.meta.location;
        let of_index = |name: &String| {
            let text = format!(
                "is NULL in {file}. It was a pandas index, stored as a range that does not fit the \
                 file's rows. Write the frame with index=True to keep it."
            );
            Remark::warning(name, text)
        };
        let of_types = group.quirks.has_unusable_types.then(|| Remark {
            text: format!(
                "The Arrow schema in {file} cannot be used, so its columns have only Parquet's \
                 types: a duration is an integer, and a time zone is UTC."
            ),
            is_doubtful: true,
            column: None,
        });
        for remark in group
            .quirks
            .stale_indexes
            .iter()
            .map(of_index)
            .chain(of_types)
        {
            if remarks.iter().all(|other| other.column != remark.column) {
                remarks.push(remark);
            }
        }
    }
    remarks
}

/// Gives the merged column `field` a type that every file can be read in. Returns a warning if
/// values may lose digits in that type.
pub(super) fn resolve_type(field: &mut Field, groups: &[&SchemaGroup]) -> Result<Option<Remark>> {
    use DataType::{Date32, Date64, Float64, Int64, Timestamp, UInt64};

    let text = match field.data_type().clone() {
        Timestamp(TimeUnit::Nanosecond, zone) => {
            let is_wider = |stored: &DataType| match stored {
                Timestamp(unit, _) => *unit != TimeUnit::Nanosecond,
                other => matches!(other, Date32 | Date64),
            };
            let seconds = [Timestamp(TimeUnit::Second, None), Int64, Float64];
            let Some(file) =
                first_file_beyond(field, groups, is_wider, &seconds, NANOSECONDS_REACH)?
            else {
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
            let Some(file) = first_file_beyond(field, groups, is_wider, &[Float64], DOUBLE_REACH)?
            else {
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

/// Returns the first file that stores `field` in a type for which `is_wider` holds, and that may
/// have a value at least `reach` from zero. A file without bounds may, unless its values are all
/// NULL.
///
/// The `casts` are applied to the bounds in turn, and must end in `Float64` in the unit of `reach`.
fn first_file_beyond<'a>(
    field: &Field,
    groups: &[&'a SchemaGroup],
    is_wider: impl Fn(&DataType) -> bool,
    casts: &[DataType],
    reach: f64,
) -> Result<Option<&'a Path>> {
    for group in groups {
        let stored = group.schema.column_with_name(field.name());
        let Some((column, _)) = stored.filter(|(_, f)| is_wider(value_type(f.data_type()))) else {
            continue;
        };
        let path = |nth: usize| Ok(Some(&group.files[nth].location.meta.location));
        let Some(bounds) = &group.bounds[column] else {
            return path(0);
        };

        let nulls = bounds.nulls.as_primitive::<UInt64Type>();
        for bound in [&bounds.min, &bounds.max] {
            let bound = casts
                .iter()
                .try_fold(bound.clone(), |bound, to| cast(&bound, to))?;
            let bounds = bound.as_primitive::<Float64Type>().iter().zip(nulls);
            let found = bounds.zip(&group.files).position(|((bound, nulls), file)| {
                bound.map_or(nulls != file.rows, |bound| bound.abs() >= reach)
            });
            if let Some(nth) = found {
                return path(nth);
            }
        }
    }
    Ok(None)
}
