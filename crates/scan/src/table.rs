//! What a scan needs of stored rows, whatever the format.

use std::ops::Range;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::common::Result;

use super::bounds::Bounds;
use super::read_budget::ReadBudget;
use skyline_core::sampling::Piece;

/// One of the query's two sets of table columns.
#[derive(Clone, Copy, Debug)]
pub(super) enum Columns {
    Early,
    /// The early ones, each in its [`Form`](super::columns::Form) if the table likes.
    Skimmed,
    Late,
}

pub(super) type Decoded = Box<dyn Iterator<Item = Result<RecordBatch>> + Send>;

/// Ranges of a segment's rows, with bounds for each early column.
pub(super) struct PageBounds {
    pub pages: Vec<Range<usize>>,
    pub columns: Vec<Bounds>,
    /// False where something other than the bounds shows that no row can match.
    pub may_match: Vec<bool>,
}

#[async_trait]
pub(super) trait Table: Send + Sync {
    /// The rows in each segment, deleted ones included. None is empty.
    fn segments(&self) -> &[usize];

    /// How many rows are deleted, if that is known without reading.
    fn deleted_rows(&self) -> Option<u64> {
        Some(0)
    }

    /// Whether reads spend most of their time waiting.
    fn is_remote(&self) -> bool;

    /// For each early column, its bounds in each segment.
    fn bounds(&self) -> Result<Vec<Bounds>>;

    async fn page_bounds(&self, piece: Piece) -> Result<Option<PageBounds>>;

    async fn block_at(&self, segment: usize, row: usize) -> Result<Range<usize>>;

    /// The ranges of a segment's rows that one read cannot cross.
    async fn groups(&self, segment: usize) -> Result<Vec<Range<usize>>> {
        Ok(std::iter::once(0..self.segments()[segment]).collect())
    }

    /// For each row of the runs, whether it is not deleted. `None` if none is.
    async fn live(&self, _segment: usize, _runs: &[Range<usize>]) -> Result<Option<BooleanBuffer>> {
        Ok(None)
    }

    /// Exactly the rows of `runs`, which lie in one group and come from [`super::runs::bridged`].
    async fn read(
        &self,
        segment: usize,
        runs: &[Range<usize>],
        columns: Columns,
        read_budget: &ReadBudget,
    ) -> Result<Decoded>;

    /// The size of the late columns as a share of the early ones, as far as reads have shown it.
    fn late_share(&self) -> f64 {
        0.0
    }

    /// What would have made sampling cheaper.
    fn advice(&self) -> Option<&'static str> {
        None
    }
}
