//! What a scan needs of stored rows, whatever the format.

use std::ops::Range;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;

use super::bounds::Bounds;

/// One of the query's two sets of table columns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Columns {
    Early,
    Late,
}

pub(super) type Decoded = Box<dyn Iterator<Item = Result<RecordBatch>> + Send>;

/// Ranges of rows that make up a segment, with bounds for each early column.
pub(super) struct PageBounds {
    pub pages: Vec<Range<usize>>,
    pub columns: Vec<Bounds>,
}

#[async_trait]
pub(super) trait Table: Send + Sync {
    /// The rows in each segment. None is empty.
    fn segments(&self) -> &[usize];

    /// Whether reads spend most of their time waiting.
    fn is_remote(&self) -> bool;

    /// For each early column, its bounds in each segment.
    fn bounds(&self) -> Result<Vec<Bounds>>;

    async fn page_bounds(&self, segment: usize) -> Result<Option<PageBounds>>;

    async fn block_at(&self, segment: usize, row: usize) -> Result<Range<usize>>;

    /// Exactly the rows of `spans`, which come from [`super::runs::spans`].
    async fn read(
        &self,
        segment: usize,
        spans: &[Range<usize>],
        columns: Columns,
    ) -> Result<Decoded>;

    /// What would have made sampling cheaper.
    fn advice(&self) -> Option<&'static str> {
        None
    }
}
