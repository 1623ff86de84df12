//! The interface between a scan and the format in which its rows are stored.
//!
//! [`Table`] is implemented for Parquet files (`parquet`) and for batches in memory (`memory`). It
//! deals in stored columns only: `TableReader` adds the query's filters and expressions.

use std::ops::Range;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::common::Result;

use super::bounds::Bounds;
use super::read_budget::ReadBudget;
use skyline_core::sampling::Piece;

/// Which of the query's sets of table columns a read returns, and in which types.
#[derive(Clone, Copy, Debug)]
pub(super) enum Columns {
    /// The columns that criteria and filters need, in their declared types.
    Early,
    /// The early columns, each of which the table may return in the cheaper type that its
    /// [`SkimForm`](super::columns::SkimForm) allows.
    Skimmed,
    /// The columns that are read only for the rows of the answer.
    Late,
    /// The columns that decide whether a row matches, in their declared types.
    Probe,
    /// The columns that decide whether a row matches and which group it is in. They are skimmed.
    Groups,
}

/// The batches of one read. The iterator may decode each batch only when asked for it.
pub(super) type Decoded = Box<dyn Iterator<Item = Result<RecordBatch>> + Send>;

/// The statistics of some ranges of a segment's rows, which are usually pages.
pub(super) struct PageBounds {
    /// The ranges, counted from the segment's first row.
    pub pages: Vec<Range<usize>>,
    /// The bounds of each early column, with one entry for each range.
    pub columns: Vec<Bounds>,
    /// For each range, false if something other than the bounds, such as a Bloom filter, shows that
    /// no row can match.
    pub may_match: Vec<bool>,
}

/// Stored rows, cut into segments, of which any runs can be read. A table is opened for one query,
/// and so knows which of its columns are early and which are late.
#[async_trait]
pub(super) trait Table: Send + Sync {
    /// Returns the number of rows in each segment, deleted rows included. No segment is empty.
    fn segments(&self) -> &[usize];

    /// Returns the number of deleted rows in the table, if that is known without reading.
    fn deleted_rows(&self) -> Option<u64> {
        Some(0)
    }

    /// Returns whether reads spend most of their time waiting, as they do on object storage.
    fn is_remote(&self) -> bool;

    /// Returns the bounds of each early column, with one entry for each segment.
    fn bounds(&self) -> Result<Vec<Bounds>>;

    /// Returns the statistics of smaller ranges that together cover `piece`, or `None` if the table
    /// knows no more than [`Self::bounds`] tells.
    async fn page_bounds(&self, piece: Piece) -> Result<Option<PageBounds>>;

    /// Returns the rows of the block that holds `row`. All rows count from the segment's first.
    async fn block_at(&self, segment: usize, row: usize) -> Result<Range<usize>>;

    /// Returns the rows of the block that a random draw of `row` takes. They lie within those of
    /// [`Self::block_at`], and finding them may take a download.
    async fn drawn_block_at(
        &self,
        segment: usize,
        row: usize,
        _read_budget: &ReadBudget,
    ) -> Result<Range<usize>> {
        self.block_at(segment, row).await
    }

    /// Returns the ranges of a segment's rows that one read cannot cross: Parquet's row groups.
    async fn row_groups(&self, segment: usize) -> Result<Vec<Range<usize>>> {
        Ok(std::iter::once(0..self.segments()[segment]).collect())
    }

    /// Returns a bit for each row of `runs`, which is set unless the row is deleted. `None` means
    /// that no row is deleted.
    async fn live(&self, _segment: usize, _runs: &[Range<usize>]) -> Result<Option<BooleanBuffer>> {
        Ok(None)
    }

    /// Reads exactly the rows of `runs`, deleted rows included. The runs must lie in one of the
    /// [`Self::row_groups`], and come from [`super::runs::bridged`].
    async fn read(
        &self,
        segment: usize,
        runs: &[Range<usize>],
        columns: Columns,
        read_budget: &ReadBudget,
    ) -> Result<Decoded>;

    /// Returns the cost of reading the late columns as a share of the cost of the early ones, as
    /// far as reads have shown it.
    fn late_share(&self) -> f64 {
        0.0
    }

    /// Returns the cost of reading a page of [`Columns::Probe`] in a segment, as a share of the
    /// cost of the early columns.
    async fn probe_share(&self, _segment: usize) -> Result<f64> {
        Ok(1.0)
    }

    /// Returns a sentence for the report on what would have made sampling cheaper, if anything.
    fn advice(&self) -> Option<&'static str> {
        None
    }
}
