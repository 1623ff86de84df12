//! Batches that are read only to be compared with a front.
//!
//! The front dominates nearly all rows, so converting every row to its true type would be wasted
//! work. A skimmed batch keeps its columns in the form that was cheapest to read, and converts only
//! the rows that are kept.

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::SchemaRef;

use super::positions;
use crate::dominance::{Order, Result, restored, select};

/// A batch of matching rows whose columns may not have their true types yet.
pub struct Skimmed {
    /// The rows as read. A column may be a dictionary or a narrower decimal in place of its type.
    batch: RecordBatch,
    /// The true types of the columns.
    schema: SchemaRef,
}

impl Skimmed {
    /// Wraps `batch`, whose true types are in `schema` and whose last column holds positions.
    pub fn new(batch: RecordBatch, schema: SchemaRef) -> Self {
        Self { batch, schema }
    }

    /// Returns the position of each row in the table.
    pub(super) fn positions(&self) -> &[u64] {
        positions(&self.batch)
    }

    /// Returns the values of the criteria, in a form that a front accepts.
    pub(super) fn values(&self, order: &Order) -> Vec<ArrayRef> {
        order.values(&self.batch)
    }

    /// Returns the rows at the indices `rows`, with their true types. The indices must increase.
    pub(super) fn select(&self, rows: Vec<u32>) -> Result<RecordBatch> {
        self.restore(&select(&self.batch, rows)?)
    }

    /// Returns all rows, with their true types.
    pub(super) fn all(&self) -> Result<RecordBatch> {
        self.restore(&self.batch)
    }

    fn restore(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let columns = batch.columns().iter().zip(self.schema.fields());
        let columns = columns.map(|(values, field)| restored(values, field.data_type()));
        RecordBatch::try_new(self.schema.clone(), columns.collect::<Result<_>>()?)
    }
}
