//! Decoded rows on their way through filters and joins, each with its position.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, BooleanArray, RecordBatch, UInt32Array, UInt64Array};
use datafusion::arrow::compute::{FilterBuilder, take, take_arrays};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::Result;
use datafusion::common::cast::as_boolean_array;

use crate::columns::{Expr, counted_batch};

/// A batch, and the position of each of its rows. The positions rise from row to row.
pub(crate) struct NumberedRows {
    pub batch: RecordBatch,
    pub positions: UInt64Array,
}

/// Evaluates a predicate on each row of a batch.
pub(crate) fn passes(predicate: &Expr, batch: &RecordBatch) -> Result<BooleanArray> {
    let verdicts = predicate.evaluate(batch)?.into_array(batch.num_rows())?;
    as_boolean_array(&verdicts).cloned()
}

impl NumberedRows {
    /// Returns rows without columns, at the positions from 0 up to `len`.
    pub fn blank(len: usize) -> Result<Self> {
        Ok(Self {
            batch: counted_batch(Arc::new(Schema::empty()), Vec::new(), len)?,
            positions: UInt64Array::from_iter_values(0..len as u64),
        })
    }

    pub fn len(&self) -> usize {
        self.positions.len()
    }

    /// Keeps the rows for which `kept` is true, and not false or NULL.
    pub fn filter(self, kept: &BooleanArray) -> Result<Self> {
        let kept = FilterBuilder::new(kept).optimize().build();
        Ok(Self {
            batch: kept.filter_record_batch(&self.batch)?,
            positions: kept.filter(&self.positions)?.as_primitive().clone(),
        })
    }

    /// Returns the rows with these indices, which must be sorted. An index may be repeated.
    pub fn take(&self, rows: Vec<u32>) -> Result<Self> {
        let rows = UInt32Array::from(rows);
        let columns = take_arrays(self.batch.columns(), &rows, None)?;
        Ok(Self {
            batch: counted_batch(self.batch.schema(), columns, rows.len())?,
            positions: take(&self.positions, &rows, None)?.as_primitive().clone(),
        })
    }

    /// Returns the rows from `start` on.
    pub fn slice_from(&self, start: usize) -> Self {
        let len = self.len() - start;
        Self {
            batch: self.batch.slice(start, len),
            positions: self.positions.slice(start, len),
        }
    }

    /// Adds the column in which a join names each row's partner.
    pub fn with_column(self, partners: UInt32Array) -> Result<Self> {
        let (schema, mut columns, len) = self.batch.into_parts();
        let mut fields = schema.fields().to_vec();
        fields.push(Field::new("", DataType::UInt32, true).into());
        columns.push(Arc::new(partners));
        Ok(Self {
            batch: counted_batch(Arc::new(Schema::new(fields)), columns, len)?,
            positions: self.positions,
        })
    }

    /// Splits each position into `count` slots, and moves each row to the slot given for it.
    pub fn into_slots(self, count: u64, slots: &[u32]) -> Self {
        let pairs = self.positions.values().iter().zip(slots);
        let positions = pairs.map(|(position, &slot)| position * count + u64::from(slot));
        Self {
            positions: UInt64Array::from_iter_values(positions),
            batch: self.batch,
        }
    }

    /// Keeps the rows that have a slot in `wanted`, given that each has `count` slots.
    pub fn retain_wanted(self, count: u64, wanted: &[Range<u64>]) -> Result<Self> {
        let kept = BooleanArray::from_unary(&self.positions, |position| {
            wanted_slots(position, count, wanted).next().is_some()
        });
        self.filter(&kept)
    }

    /// Repeats each row once for each of its `count` slots that lies in `wanted`.
    pub fn repeat_wanted(self, count: u64, wanted: &[Range<u64>]) -> Result<Self> {
        let (mut rows, mut positions) = (Vec::new(), Vec::new());
        for (row, &position) in (0..).zip(self.positions.values()) {
            positions.extend(wanted_slots(position, count, wanted));
            rows.resize(positions.len(), row);
        }
        Ok(Self {
            batch: self.take(rows)?.batch,
            positions: positions.into(),
        })
    }
}

/// Returns the positions of those of a row's `count` slots that lie in the sorted ranges.
fn wanted_slots(position: u64, count: u64, wanted: &[Range<u64>]) -> impl Iterator<Item = u64> {
    let (start, end) = (position * count, (position + 1) * count);
    let from = &wanted[wanted.partition_point(|run| run.end <= start)..];
    let touching = from.iter().take_while(move |run| run.start < end);
    touching.flat_map(move |run| run.start.max(start)..run.end.min(end))
}
