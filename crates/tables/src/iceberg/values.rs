//! Decodes the bounds and counts that a manifest file has for each of its files.
//!
//! Iceberg calls these *metrics*. It stores each as a map from field id to value, file by file, and
//! a manifest needs them column by column:
//!
//! ```text
//! lower_bounds of a.parquet   {1: 10, 2: "Oslo"}        field 1   [10, 25]
//! lower_bounds of b.parquet   {1: 25}              ──>  field 2   ["Oslo", NULL]
//! ```

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, AsArray, BinaryArray, BooleanArray, Decimal128Array, Float64Array, Int64Array,
    StringArray, UInt32Array, new_null_array,
};
use datafusion::arrow::compute::{cast, take};
use datafusion::arrow::datatypes::{DataType, TimeUnit, UInt64Type};
use datafusion::common::Result;

use super::avro::AvroRecords;
use skyline_scan::Bounds;

/// One metric, such as the lower bounds, of all files of a manifest file.
pub(super) struct Metric {
    /// The values for all files and fields, or `None` if the manifest file lacks this metric.
    values: Option<ArrayRef>,
    /// For each field id, the index in `values` of each file's value.
    places: HashMap<i32, Vec<Option<u32>>>,
    /// The number of files.
    files: usize,
}

impl Metric {
    pub fn new(files: &AvroRecords, name: &str) -> Self {
        let (values, pairs) = files.by_id(name).unzip();
        let mut places = HashMap::<_, Vec<_>>::new();
        for (file, id, place) in pairs.into_iter().flatten() {
            places.entry(id).or_insert_with(|| vec![None; files.len()])[file] = Some(place as u32);
        }
        let files = files.len();
        Self {
            values,
            places,
            files,
        }
    }

    /// Returns each file's value for the field `id`, cast to `data_type`, and NULL where it has
    /// none.
    pub fn of(&self, id: i32, data_type: &DataType) -> Result<ArrayRef> {
        Ok(match self.values.as_ref().zip(self.places.get(&id)) {
            Some((values, places)) => cast(
                &take(values, &UInt32Array::from(places.clone()), None)?,
                data_type,
            )?,
            None => new_null_array(data_type, self.files),
        })
    }
}

/// The metrics that bounds are made from: lower and upper bounds, and counts of NULLs and NaNs.
pub(super) struct Metrics {
    pub lower: Metric,
    pub upper: Metric,
    nulls: Metric,
    nans: Metric,
}

impl Metrics {
    pub fn new(files: &AvroRecords) -> Self {
        let [lower, upper, nulls, nans] = [
            "lower_bounds",
            "upper_bounds",
            "null_value_counts",
            "nan_value_counts",
        ]
        .map(|name| Metric::new(files, name));
        Self {
            lower,
            upper,
            nulls,
            nans,
        }
    }

    /// Returns the bounds of the field `id` in each file, or `None` if no file has a bound or a
    /// count of NULLs for that field.
    pub fn bounds(&self, id: i32, data_type: &DataType) -> Result<Option<Bounds>> {
        if [&self.lower, &self.upper, &self.nulls]
            .iter()
            .all(|m| !m.places.contains_key(&id))
        {
            return Ok(None);
        }
        let bound =
            |metric: &Metric| decode(metric.of(id, &DataType::Binary)?.as_binary(), data_type);
        let count = |metric: &Metric| -> Result<_> {
            Ok(metric
                .of(id, &DataType::UInt64)?
                .as_primitive::<UInt64Type>()
                .clone())
        };
        let range = (bound(&self.lower)?, bound(&self.upper)?);
        // Iceberg's bounds leave NaN out, so they are complete only where no NaN was counted.
        let complete: Vec<_> = count(&self.nans)?
            .iter()
            .map(|nans| nans == Some(0))
            .collect();
        Ok(Some(Bounds {
            complete: Arc::new(BooleanArray::from(complete)),
            ..Bounds::stored(range, count(&self.nulls)?, data_type, |_| true)?
        }))
    }
}

/// Returns the length of a day in `unit`. Iceberg has only nanoseconds and microseconds.
pub(super) fn units_in_a_day(unit: TimeUnit) -> i64 {
    if unit == TimeUnit::Nanosecond {
        86_400_000_000_000
    } else {
        86_400_000_000
    }
}

/// Converts whole numbers to `data_type`. They must be in that type's own unit, such as days.
pub(super) fn typed(numbers: Int64Array, data_type: &DataType) -> Result<ArrayRef> {
    Ok(match data_type {
        DataType::Date32 => cast(&cast(&numbers, &DataType::Int32)?, data_type)?,
        _ => cast(&numbers, data_type)?,
    })
}

/// Decodes bounds from Iceberg's binary form to `data_type`. A bound that does not decode is NULL.
///
/// A bound keeps the type that its column had when the file was written, which its length shows. So
/// 4 bytes are an `int` in a `long` column, a `float` in a `double` one, and a `date` in a
/// timestamp.
pub(super) fn decode(bounds: &BinaryArray, data_type: &DataType) -> Result<ArrayRef> {
    use DataType::*;
    let bounds = bounds.iter();
    // `narrow_unit` is what 1 in a bound of 4 bytes is worth in the column's type.
    let whole = |narrow_unit: i64| {
        let number = |bytes: &[u8]| match bytes.try_into() {
            Ok(narrow) => i64::from(i32::from_le_bytes(narrow)).checked_mul(narrow_unit),
            Err(_) => bytes.try_into().ok().map(i64::from_le_bytes),
        };
        typed(
            bounds.clone().map(|bytes| number(bytes?)).collect(),
            data_type,
        )
    };
    Ok(match data_type {
        Int32 | Int64 | Date32 | Time64(_) => whole(1)?,
        Timestamp(unit, _) => whole(units_in_a_day(*unit))?,
        Float32 | Float64 => {
            let number = |bytes: &[u8]| match bytes.try_into() {
                Ok(narrow) => Some(f32::from_le_bytes(narrow).into()),
                Err(_) => bytes.try_into().ok().map(f64::from_le_bytes),
            };
            cast(
                &bounds.map(|bytes| number(bytes?)).collect::<Float64Array>(),
                data_type,
            )?
        }
        // A decimal is its unscaled value in big-endian two's complement, in as few bytes as it
        // needs.
        Decimal128(..) => {
            let number = |bytes: &[u8]| {
                let (first, rest) = bytes.split_first().filter(|_| bytes.len() <= 16)?;
                Some(rest.iter().fold(i128::from(*first as i8), |n, &byte| {
                    n << 8 | i128::from(byte)
                }))
            };
            let numbers: Decimal128Array = bounds.map(|bytes| number(bytes?)).collect();
            Arc::new(numbers.with_data_type(data_type.clone()))
        }
        Boolean => Arc::new(
            bounds
                .map(|bytes| Some(*bytes?.first()? != 0))
                .collect::<BooleanArray>(),
        ),
        Utf8 => Arc::new(
            bounds
                .map(|bytes| str::from_utf8(bytes?).ok())
                .collect::<StringArray>(),
        ),
        Binary => Arc::new(bounds.collect::<BinaryArray>()),
        _ => new_null_array(data_type, bounds.len()),
    })
}
