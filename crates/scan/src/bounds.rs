//! The least and greatest values of a column in each of several pieces of a table.
//!
//! One type serves files, row groups and pages alike. Bounds may be loose or unknown, but must
//! never be wrong, since `pruning` and `summarize` use them to skip rows unread.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, UInt32Array, UInt64Array, new_null_array,
};
use datafusion::arrow::compute::kernels::cmp::gt;
use datafusion::arrow::compute::{cast, concat, is_null, nullif, take};
use datafusion::arrow::datatypes::DataType::{self, Float64};
use datafusion::arrow::datatypes::{Float64Type, UInt64Type};
use datafusion::arrow::error::ArrowError;
use datafusion::common::Result;

/// The statistics of one column in several pieces of a table, as arrays with an entry per piece.
///
/// A NULL entry means that the statistic is unknown. `min` and `max` have the column's
/// [`value_type`], need not occur in the piece, and say nothing of the piece's NULLs and NaNs.
#[derive(Clone)]
pub struct Bounds {
    /// A lower bound on the values in each piece.
    pub min: ArrayRef,
    /// An upper bound on the values in each piece.
    pub max: ArrayRef,
    /// The number of NULLs in each piece, as `UInt64`.
    pub nulls: ArrayRef,
    /// A boolean for each piece, true where it is known that no NaN lies outside the bounds. No
    /// entry is NULL.
    pub complete: ArrayRef,
}

/// Returns the type of a dictionary's values, or the type itself if it is no dictionary.
pub fn value_type(data_type: &DataType) -> &DataType {
    match data_type {
        DataType::Dictionary(_, values) => value_type(values),
        other => other,
    }
}

/// Returns whether a cast preserves order, so that the bounds of a column, once cast, are bounds of
/// the cast column. A cast from integers to strings does not: 9 < 10, but '9' > '10'.
pub(crate) fn keeps_order(from: &DataType, to: &DataType) -> bool {
    use DataType::{Binary, BinaryView, Date32, Date64, LargeBinary, Timestamp};
    match (value_type(from), value_type(to)) {
        (Timestamp(_, from), Timestamp(_, to)) => from == to,
        (Binary | LargeBinary | BinaryView, Binary | LargeBinary | BinaryView) => true,
        (from, to) => {
            from == to
                || (from.is_numeric() && to.is_numeric())
                || (from.is_string() && to.is_string())
                || matches!(
                    (from, to),
                    (Date32 | Date64, Date32 | Date64 | Timestamp(..))
                )
                || matches!((from, to), (Timestamp(..), Date32))
        }
    }
}

/// Returns a boolean array of `len` entries that all equal `value`.
pub fn flags(value: bool, len: usize) -> ArrayRef {
    Arc::new(BooleanArray::from(vec![value; len]))
}

impl Bounds {
    /// Returns bounds that say nothing about a column of this type in any of `pieces` pieces.
    pub fn unknown(data_type: &DataType, pieces: usize) -> Self {
        let unknown = new_null_array(value_type(data_type), pieces);
        Self {
            min: unknown.clone(),
            max: unknown,
            nulls: new_null_array(&DataType::UInt64, pieces),
            complete: flags(false, pieces),
        }
    }

    /// Returns the bounds of a column that has one value in each piece, as a partition column has.
    /// `rows` gives each piece's row count, which is its count of NULLs if its value is NULL.
    pub fn constant(values: &dyn Array, rows: impl Iterator<Item = Option<u64>>) -> Result<Self> {
        let values = cast(values, value_type(values.data_type()))?;
        let is_null = is_null(&values)?;
        let nulls = rows.zip(is_null.values());
        let nulls = nulls.map(|(rows, is_null)| if is_null { rows } else { Some(0) });
        Ok(Self {
            nulls: Arc::new(nulls.collect::<UInt64Array>()),
            complete: flags(true, values.len()),
            min: values.clone(),
            max: values,
        })
    }

    /// Builds bounds of `data_type` from statistics as a file's writer left them.
    ///
    /// A piece's `min` and `max` become unknown if `trusted` is false for its index, if either is
    /// NaN, or if `min` exceeds `max`. The counts of NULLs are taken as they are.
    pub fn stored(
        (min, max): (ArrayRef, ArrayRef),
        nulls: UInt64Array,
        data_type: &DataType,
        trusted: impl Fn(usize) -> bool,
    ) -> Result<Self> {
        let mut ignored: Vec<bool> = (0..min.len()).map(|piece| !trusted(piece)).collect();
        if min.data_type().is_floating() {
            // A writer that let a NaN into one bound has compared values with that NaN, and so has
            // spoilt the other bound too.
            let (min, max) = (cast(&min, &Float64)?, cast(&max, &Float64)?);
            let bounds =
                (min.as_primitive::<Float64Type>().iter()).zip(max.as_primitive::<Float64Type>());
            for (ignored, (min, max)) in ignored.iter_mut().zip(bounds) {
                *ignored |= [min, max].iter().flatten().any(|bound| bound.is_nan())
                    || min.zip(max).is_some_and(|(min, max)| min > max);
            }
        } else if let Ok(crossed) = gt(&min, &max) {
            for (ignored, crossed) in ignored.iter_mut().zip(&crossed) {
                *ignored |= crossed == Some(true);
            }
        }
        let ignored = BooleanArray::from(ignored);
        let convert = |bound| cast(&nullif(&bound, &ignored)?, value_type(data_type));
        Ok(Self {
            complete: flags(false, nulls.len()),
            min: convert(min)?,
            max: convert(max)?,
            nulls: Arc::new(nulls),
        })
    }

    /// Returns the four arrays in the order of the fields: `min`, `max`, `nulls` and `complete`.
    pub fn arrays(&self) -> [&ArrayRef; 4] {
        [&self.min, &self.max, &self.nulls, &self.complete]
    }

    /// Rebuilds bounds from the arrays that [`Self::arrays`] returned.
    pub fn from_arrays([min, max, nulls, complete]: [ArrayRef; 4]) -> Self {
        Self {
            min,
            max,
            nulls,
            complete,
        }
    }

    /// Builds bounds by calling `array` with the index of each array in [`Self::arrays`].
    pub(crate) fn build(array: impl Fn(usize) -> Result<ArrayRef, ArrowError>) -> Result<Self> {
        Ok(Self::from_arrays([
            array(0)?,
            array(1)?,
            array(2)?,
            array(3)?,
        ]))
    }

    /// Returns the bounds of all the pieces of `parts`, in order. `data_type` is the column's type,
    /// which is needed if there are no parts.
    pub fn concat(parts: &[Self], data_type: &DataType) -> Result<Self> {
        if parts.is_empty() {
            return Ok(Self::unknown(data_type, 0));
        }
        Self::build(|nth| {
            let arrays = parts.iter().map(|part| part.arrays()[nth].as_ref());
            concat(&arrays.collect::<Vec<_>>())
        })
    }

    /// Returns the bounds of the pieces with these indices, in this order.
    pub fn take(&self, pieces: &UInt32Array) -> Result<Self> {
        Self::build(|nth| take(self.arrays()[nth], pieces, None))
    }

    /// Returns the bounds that the column has once it is cast to `to`. They are unknown if the cast
    /// does not preserve order.
    pub fn cast(&self, to: &DataType) -> Result<Self> {
        if !keeps_order(self.min.data_type(), to) {
            return Ok(Self::unknown(to, self.min.len()));
        }
        Ok(Self {
            min: cast(&self.min, value_type(to))?,
            max: cast(&self.max, value_type(to))?,
            ..self.clone()
        })
    }

    /// Returns the bounds of smaller pieces. `within` gives, for each smaller piece, the index of
    /// the piece that it lies in, and whether it is the whole of that piece.
    ///
    /// A part of a piece inherits the piece's `min` and `max`, but its count of NULLs only if that
    /// is zero.
    pub(crate) fn refine(&self, within: &[(u32, bool)]) -> Result<Self> {
        let taken = self.take(&within.iter().map(|piece| piece.0).collect())?;
        let counts = taken.nulls.as_primitive::<UInt64Type>().iter().zip(within);
        let nulls = counts.map(|(count, &(_, is_whole))| count.filter(|&n| is_whole || n == 0));
        Ok(Self {
            nulls: Arc::new(nulls.collect::<UInt64Array>()),
            ..taken
        })
    }

    /// Returns the bounds of larger pieces, each of which joins one of the `ranges` of the present
    /// pieces. `rows` gives the row count of each present piece.
    pub(crate) fn coarsen(&self, ranges: &[std::ops::Range<usize>], rows: &[u64]) -> Result<Self> {
        let counts = self.nulls.as_primitive::<UInt64Type>();
        let count = |piece| counts.is_valid(piece).then(|| counts.value(piece));
        let extreme = |bound: &ArrayRef, descending| {
            let options = datafusion::arrow::compute::SortOptions {
                descending,
                nulls_first: true,
            };
            let compare = datafusion::arrow::array::make_comparator(bound, bound, options)?;
            // An unknown bound sorts first, and so makes the larger piece's bound unknown. Pieces
            // that hold only NULLs have no bounds to give, and are left out.
            let first = ranges.iter().map(|range| {
                let with_values = range.clone().filter(|&p| count(p) != Some(rows[p]));
                with_values.min_by(|&a, &b| compare(a, b)).map(|p| p as u32)
            });
            take(bound, &first.collect::<UInt32Array>(), None)
        };
        let nulls = ranges
            .iter()
            .map(|r| r.clone().map(count).sum::<Option<u64>>());
        Ok(Self {
            min: extreme(&self.min, false)?,
            max: extreme(&self.max, true)?,
            nulls: Arc::new(nulls.collect::<UInt64Array>()),
            complete: flags(false, ranges.len()),
        })
    }
}
