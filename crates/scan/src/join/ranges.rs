//! What the values of a side say about files and pages of the scanned table, before those are read.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch};
use datafusion::arrow::compute::kernels::cmp::eq;
use datafusion::arrow::compute::{cast, concat, is_not_null, nullif, sort};
use datafusion::arrow::datatypes::{DataType, Float64Type, Schema, SchemaRef};
use datafusion::arrow::row::{RowConverter, Rows, SortField};
use datafusion::common::Result;
use datafusion::functions_aggregate::min_max::{MaxAccumulator, MinAccumulator};
use datafusion::logical_expr::Accumulator;
use datafusion::physical_expr::expressions::{CastExpr, Column};
use skyline_core::dominance::restored;

use super::sides_used;
use crate::bounds::{Bounds, keeps_order, value_type};
use crate::columns::{Expr, rebind, used_columns};

/// A side with more rows than this is summed up by its least and greatest key, to save the sort.
const MOST_SORTED_KEYS: usize = 32_768;

/// The values that one key takes in a side. A piece of the table in which the key cannot take any
/// of them has no row with a partner.
///
/// ```text
/// the side's keys    3   4   40
/// file a             1..2          ruled out
/// file b             4..9          stays
/// file c             10..39        ruled out
/// ```
pub(crate) struct KeyRanges {
    /// The one early column that the scanned rows' key is made of.
    column: usize,
    schema: SchemaRef,
    /// The key, as an expression on that column alone.
    key: Expr,
    /// Whether the key never falls as the column rises. If it may, only pieces in which the column
    /// has one value are judged, as in the files of a partition.
    keeps_order: bool,
    converter: RowConverter,
    /// The side's keys in order, or only the first and the last if the side is large.
    sorted: Rows,
    is_complete: bool,
}

impl KeyRanges {
    /// Returns `None` if bounds can tell nothing of `key`, which is an expression on `schema`.
    pub fn new(key: &Expr, schema: &Schema, side_keys: &ArrayRef) -> Result<Option<Self>> {
        let &[column] = used_columns([key].into_iter()).as_slice() else {
            return Ok(None);
        };
        let (stored, wanted) = (
            schema.field(column).data_type(),
            value_type(side_keys.data_type()),
        );
        // Bounds of floats leave out NaN, which a join matches like any value.
        if value_type(stored).is_floating() || wanted.is_floating() || !sides_used([key]).is_empty()
        {
            return Ok(None);
        }
        let is_complete = side_keys.len() <= MOST_SORTED_KEYS;
        let sorted = match is_complete {
            true => sort(&restored(side_keys, wanted)?, None)?,
            false => {
                let Bounds { min, max, .. } = value_bounds(side_keys)?;
                concat(&[&min, &max])?
            }
        };
        let converter = RowConverter::new(vec![SortField::new(wanted.clone())])?;
        let is_cast = key
            .downcast_ref::<CastExpr>()
            .is_some_and(|cast| cast.expr().is::<Column>());
        Ok(Some(Self {
            column,
            schema: Arc::new(Schema::new(vec![
                schema.field(column).clone().with_nullable(true),
            ])),
            key: rebind(key.clone(), &[column])?,
            keeps_order: key.is::<Column>() || is_cast && keeps_order(stored, wanted),
            sorted: converter.convert_columns(&[sorted])?,
            converter,
            is_complete,
        }))
    }

    /// Returns, for each piece, whether a row of it may have a partner. `bounds` has an entry for
    /// each early column.
    pub fn may_match(&self, bounds: &[Bounds]) -> Vec<bool> {
        let bounds = &bounds[self.column];
        // A key that fails on the bounds, say by overflow, may still work on the rows.
        (self.judge(bounds)).unwrap_or_else(|_| vec![true; bounds.min.len()])
    }

    fn judge(&self, bounds: &Bounds) -> Result<Vec<bool>> {
        let key_at = |bound: &ArrayRef| -> Result<ArrayRef> {
            let column = cast(bound, self.schema.field(0).data_type())?;
            let batch = RecordBatch::try_new(self.schema.clone(), vec![column])?;
            let keys = self.key.evaluate(&batch)?.into_array(bound.len())?;
            Ok(restored(&keys, value_type(keys.data_type()))?)
        };
        let (low, high) = (key_at(&bounds.min)?, key_at(&bounds.max)?);
        let (has_low, has_high) = (is_not_null(&low)?, is_not_null(&high)?);
        let is_single = eq(&bounds.min, &bounds.max)?;
        let nulls = bounds
            .nulls
            .as_primitive::<datafusion::arrow::datatypes::UInt64Type>();
        let (low, high) = (
            self.converter.convert_columns(&[low])?,
            self.converter.convert_columns(&[high])?,
        );

        let sorted: Vec<_> = self.sorted.iter().collect();
        let verdict = |piece: usize| {
            // An expression such as `coalesce` can turn the column's NULLs into a key.
            let is_constant = is_single.is_valid(piece)
                && is_single.value(piece)
                && nulls.is_valid(piece)
                && nulls.value(piece) == 0;
            if !(has_low.value(piece) && has_high.value(piece) && (self.keeps_order || is_constant))
            {
                return true;
            }
            let (low, high) = (low.row(piece), high.row(piece));
            let next = sorted.partition_point(|&key| key < low);
            let is_inside = !self.is_complete && next == 1;
            is_inside || sorted.get(next).is_some_and(|&key| key <= high)
        };
        Ok((0..bounds.min.len()).map(verdict).collect())
    }
}

/// Returns the least and the greatest of some values, as the bounds of one piece.
pub(crate) fn value_bounds(values: &ArrayRef) -> Result<Bounds> {
    let data_type = value_type(values.data_type());
    let mut values = restored(values, data_type)?;
    if data_type.is_floating() {
        let floats = cast(&values, &DataType::Float64)?;
        let nans = BooleanArray::from_unary(floats.as_primitive::<Float64Type>(), f64::is_nan);
        values = nullif(&values, &nans)?;
    }
    let extreme = |accumulator: &mut dyn Accumulator| {
        accumulator.update_batch(std::slice::from_ref(&values))?;
        accumulator.evaluate()?.to_array()
    };
    Ok(Bounds {
        min: extreme(&mut MinAccumulator::try_new(data_type)?)?,
        max: extreme(&mut MaxAccumulator::try_new(data_type)?)?,
        ..Bounds::unknown(data_type, 1)
    })
}
