//! Rows that have been read to be compared, and that get their true types only if they are kept.

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::SchemaRef;

use super::positions;
use crate::dominance::{Order, Result, restored, select};

pub struct Skimmed {
    /// A column may be a dictionary, or a narrower decimal, in place of its type.
    batch: RecordBatch,
    schema: SchemaRef,
}

impl Skimmed {
    pub fn new(batch: RecordBatch, schema: SchemaRef) -> Self {
        Self { batch, schema }
    }

    pub fn positions(&self) -> &[u64] {
        positions(&self.batch)
    }

    /// The criteria's values, in a form that a front takes.
    pub fn values(&self, order: &Order) -> Vec<ArrayRef> {
        order.values(&self.batch)
    }

    /// The given rows, which must be in increasing order.
    pub fn select(&self, rows: Vec<u32>) -> Result<RecordBatch> {
        self.restore(&select(&self.batch, rows)?)
    }

    pub fn all(&self) -> Result<RecordBatch> {
        self.restore(&self.batch)
    }

    fn restore(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let columns = batch.columns().iter().zip(self.schema.fields());
        let columns = columns.map(|(values, field)| restored(values, field.data_type()));
        RecordBatch::try_new(self.schema.clone(), columns.collect::<Result<_>>()?)
    }
}
