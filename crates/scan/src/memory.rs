//! Batches in memory as a [`Table`], with a segment for each batch and no statistics.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;

use super::bounds::Bounds;
use super::query::TableQuery;
use super::read_budget::ReadBudget;
use super::table::{Columns, Decoded, PageBounds, Table};
use skyline_core::sampling::Piece;

/// The number of rows in a block. Memory has no pages, so this is just enough rows to pay for
/// starting a task.
const BLOCK_ROWS: usize = 1024;

/// The batches of a `MemTable`, opened for one query. A read slices them and copies nothing.
pub(super) struct MemoryTable {
    query: Arc<TableQuery>,
    batches: Vec<RecordBatch>,
    /// The number of rows in each batch. Empty batches have been dropped.
    segments: Vec<usize>,
    batch_size: usize,
}

impl MemoryTable {
    pub fn new(query: Arc<TableQuery>, batches: &[RecordBatch], batch_size: usize) -> Self {
        let batches: Vec<_> = batches
            .iter()
            .filter(|b| b.num_rows() > 0)
            .cloned()
            .collect();
        Self {
            query,
            segments: batches.iter().map(RecordBatch::num_rows).collect(),
            batches,
            batch_size,
        }
    }
}

#[async_trait]
impl Table for MemoryTable {
    fn segments(&self) -> &[usize] {
        &self.segments
    }

    fn is_remote(&self) -> bool {
        false
    }

    fn bounds(&self) -> Result<Vec<Bounds>> {
        let fields = self.query.early.columns.schema.fields().iter();
        Ok(fields
            .map(|field| Bounds::unknown(field.data_type(), self.segments.len()))
            .collect())
    }

    async fn page_bounds(&self, _piece: Piece) -> Result<Option<PageBounds>> {
        Ok(None)
    }

    async fn block_at(&self, segment: usize, row: usize) -> Result<Range<usize>> {
        let start = row / BLOCK_ROWS * BLOCK_ROWS;
        Ok(start..self.segments[segment].min(start + BLOCK_ROWS))
    }

    async fn read(
        &self,
        segment: usize,
        runs: &[Range<usize>],
        columns: Columns,
        _read_budget: &ReadBudget,
    ) -> Result<Decoded> {
        let batch = self.batches[segment].project(&self.query.pass(columns).columns.indices)?;
        let mut slices = Vec::new();
        for run in runs {
            for start in run.clone().step_by(self.batch_size) {
                slices.push(Ok(batch.slice(start, self.batch_size.min(run.end - start))));
            }
        }
        Ok(Box::new(slices.into_iter()))
    }
}
