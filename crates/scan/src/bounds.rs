//! The least and greatest values of a column in each of several pieces.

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

/// NULL means unknown. `min` and `max` are of the column's [`value_type`], need not occur in the
/// piece, and say nothing of its NULLs and NaNs.
#[derive(Clone)]
pub struct Bounds {
    pub min: ArrayRef,
    pub max: ArrayRef,
    pub nulls: ArrayRef,
    /// True where no NaN lies outside the bounds. It is never NULL.
    pub complete: ArrayRef,
}

pub fn value_type(data_type: &DataType) -> &DataType {
    match data_type {
        DataType::Dictionary(_, values) => value_type(values),
        other => other,
    }
}

/// Whether the bounds of a column, once cast, are bounds of the cast column.
pub fn keeps_order(from: &DataType, to: &DataType) -> bool {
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

pub fn flags(value: bool, len: usize) -> ArrayRef {
    Arc::new(BooleanArray::from(vec![value; len]))
}

impl Bounds {
    pub fn unknown(data_type: &DataType, pieces: usize) -> Self {
        let unknown = new_null_array(value_type(data_type), pieces);
        Self {
            min: unknown.clone(),
            max: unknown,
            nulls: new_null_array(&DataType::UInt64, pieces),
            complete: flags(false, pieces),
        }
    }

    /// Of a column that has one value in each piece, in pieces with these numbers of rows.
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

    /// From statistics as a writer left them, of which only the `trusted` ones are used.
    pub fn stored(
        (min, max): (ArrayRef, ArrayRef),
        nulls: UInt64Array,
        data_type: &DataType,
        trusted: impl Fn(usize) -> bool,
    ) -> Result<Self> {
        let mut ignored: Vec<bool> = (0..min.len()).map(|piece| !trusted(piece)).collect();
        if min.data_type().is_floating() {
            // A writer that let a NaN into one bound has compared with it, and spoilt the other.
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

    pub fn arrays(&self) -> [&ArrayRef; 4] {
        [&self.min, &self.max, &self.nulls, &self.complete]
    }

    pub fn from_arrays([min, max, nulls, complete]: [ArrayRef; 4]) -> Self {
        Self {
            min,
            max,
            nulls,
            complete,
        }
    }

    /// Makes each array, given its number in [`Self::arrays`].
    pub fn build(array: impl Fn(usize) -> Result<ArrayRef, ArrowError>) -> Result<Self> {
        Ok(Self::from_arrays([
            array(0)?,
            array(1)?,
            array(2)?,
            array(3)?,
        ]))
    }

    pub fn concat(parts: &[Self], data_type: &DataType) -> Result<Self> {
        if parts.is_empty() {
            return Ok(Self::unknown(data_type, 0));
        }
        Self::build(|nth| {
            let arrays = parts.iter().map(|part| part.arrays()[nth].as_ref());
            concat(&arrays.collect::<Vec<_>>())
        })
    }

    pub fn take(&self, pieces: &UInt32Array) -> Result<Self> {
        Self::build(|nth| take(self.arrays()[nth], pieces, None))
    }

    /// Of the column once it is cast. Unknown if the cast would not keep them true.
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

    /// Of smaller pieces, each given as the piece it lies in and whether it is all of that one.
    pub fn refine(&self, within: &[(u32, bool)]) -> Result<Self> {
        let taken = self.take(&within.iter().map(|piece| piece.0).collect())?;
        let counts = taken.nulls.as_primitive::<UInt64Type>().iter().zip(within);
        let nulls = counts.map(|(count, &(_, is_whole))| count.filter(|&n| is_whole || n == 0));
        Ok(Self {
            nulls: Arc::new(nulls.collect::<UInt64Array>()),
            ..taken
        })
    }

    /// Of larger pieces, each made of a range of these, which have these numbers of rows.
    pub fn coarsen(&self, ranges: &[std::ops::Range<usize>], rows: &[u64]) -> Result<Self> {
        let counts = self.nulls.as_primitive::<UInt64Type>();
        let count = |piece| counts.is_valid(piece).then(|| counts.value(piece));
        let extreme = |bound: &ArrayRef, descending| {
            let options = datafusion::arrow::compute::SortOptions {
                descending,
                nulls_first: true,
            };
            let compare = datafusion::arrow::array::make_comparator(bound, bound, options)?;
            // An unknown bound sorts first, and so is taken.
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
