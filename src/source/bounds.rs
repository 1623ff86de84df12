//! The least and greatest values of a column in each of several pieces.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, UInt32Array, UInt64Array, new_null_array,
};
use datafusion::arrow::compute::{cast, concat, nullif, take};
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::common::{Result, ScalarValue};

/// NULL means unknown. `min` and `max` are of the column's [`value_type`], need not occur in the
/// piece, and say nothing of its NULLs and NaNs.
#[derive(Clone)]
pub(super) struct Bounds {
    pub min: ArrayRef,
    pub max: ArrayRef,
    pub nulls: ArrayRef,
}

pub(crate) fn value_type(data_type: &DataType) -> &DataType {
    match data_type {
        DataType::Dictionary(_, values) => value_type(values),
        other => other,
    }
}

/// Whether the bounds of a column, once cast, are bounds of the cast column.
pub(super) fn keeps_order(from: &DataType, to: &DataType) -> bool {
    use DataType::{Date32, Date64, Timestamp};
    match (value_type(from), value_type(to)) {
        (Timestamp(_, from), Timestamp(_, to)) => from == to,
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

impl Bounds {
    pub fn unknown(data_type: &DataType, pieces: usize) -> Self {
        let unknown = new_null_array(value_type(data_type), pieces);
        Self {
            min: unknown.clone(),
            max: unknown,
            nulls: new_null_array(&DataType::UInt64, pieces),
        }
    }

    /// Of a column that has one value, in pieces with these numbers of rows.
    pub fn constant(value: &ScalarValue, data_type: &DataType, rows: &[usize]) -> Result<Self> {
        let values = cast(&value.to_array_of_size(rows.len())?, value_type(data_type))?;
        let nulls = rows
            .iter()
            .map(|&rows| if value.is_null() { rows as u64 } else { 0 });
        Ok(Self {
            min: values.clone(),
            max: values,
            nulls: Arc::new(UInt64Array::from_iter_values(nulls)),
        })
    }

    /// From statistics as a file has them, of which only the `trusted` ones are used.
    pub fn stored(
        (min, max): (ArrayRef, ArrayRef),
        nulls: UInt64Array,
        data_type: &DataType,
        trusted: impl Fn(usize) -> bool,
    ) -> Result<Self> {
        let mut ignored: Vec<bool> = (0..min.len()).map(|piece| !trusted(piece)).collect();
        if min.data_type().is_floating() {
            // A writer that let a NaN into one bound has compared with it, and spoilt the other.
            for bound in [&min, &max] {
                let bound = cast(bound, &DataType::Float64)?;
                for (ignored, value) in ignored.iter_mut().zip(bound.as_primitive::<Float64Type>())
                {
                    *ignored |= value.is_some_and(f64::is_nan);
                }
            }
        }
        let ignored = BooleanArray::from(ignored);
        let convert = |bound| cast(&nullif(&bound, &ignored)?, value_type(data_type));
        Ok(Self {
            min: convert(min)?,
            max: convert(max)?,
            nulls: Arc::new(nulls),
        })
    }

    pub fn concat(parts: &[Self], data_type: &DataType) -> Result<Self> {
        if parts.is_empty() {
            return Ok(Self::unknown(data_type, 0));
        }
        let join =
            |part: fn(&Self) -> &dyn Array| concat(&parts.iter().map(part).collect::<Vec<_>>());
        Ok(Self {
            min: join(|bounds| &bounds.min)?,
            max: join(|bounds| &bounds.max)?,
            nulls: join(|bounds| &bounds.nulls)?,
        })
    }

    /// Of smaller pieces, each given as the piece it lies in and whether it is all of that one.
    pub fn refine(&self, within: &[(u32, bool)]) -> Result<Self> {
        let indices = UInt32Array::from_iter_values(within.iter().map(|piece| piece.0));
        let counts = self
            .nulls
            .as_primitive::<datafusion::arrow::datatypes::UInt64Type>();
        let nulls = within.iter().map(|&(piece, is_whole)| {
            let count = counts
                .is_valid(piece as usize)
                .then(|| counts.value(piece as usize));
            count.filter(|&count| is_whole || count == 0)
        });
        Ok(Self {
            min: take(&self.min, &indices, None)?,
            max: take(&self.max, &indices, None)?,
            nulls: Arc::new(nulls.collect::<UInt64Array>()),
        })
    }
}
