//! Applies a query to its opened table, to give the statistics and the matching rows of any piece.
//!
//! Both kinds of scan read through a [`TableReader`]: `Scan` for a skyline, and `ManifestExec` for
//! plain SQL.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::Count;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, TryStreamExt};

use super::filter_project::FilterProject;
use super::flat::StoredTable;
use super::memory::MemoryTable;
use super::parquet::ParquetTable;
use super::query::ScanQuery;
use super::read_budget::ReadBudget;
use super::runs::{RowCursor, bridged};
use super::summarize::Summarizer;
use super::table::{Columns, Table};
use skyline_core::sampling::{Piece, Summary, cut, starts};

/// An opened [`Table`], together with the filters and expressions of one query.
pub(super) struct TableReader {
    pub table: Arc<dyn Table>,
    /// The position of each segment's first row.
    pub starts: Vec<u64>,
    summarizer: Summarizer,
    /// Applies the filters to early columns, and computes the carried expressions.
    early: Arc<FilterProject>,
    /// Computes the deferred expressions from late columns.
    late: Arc<FilterProject>,
}

impl TableReader {
    /// Opens the query's table. Reads of late columns add to `bytes_read`, but not to `rows_read`.
    pub async fn open(
        query: &Arc<ScanQuery>,
        context: &TaskContext,
        (rows_read, bytes_read): (Count, Count),
    ) -> Result<Self> {
        let batch_size = context.session_config().batch_size();
        let table: Arc<dyn Table> = match &query.stored {
            StoredTable::Parquet(files) => {
                Arc::new(ParquetTable::open(query, files, context, bytes_read).await?)
            }
            StoredTable::Memory(all) => Arc::new(MemoryTable::new(query.clone(), all, batch_size)),
        };
        let (early, late) = (&query.early.schema, &query.late.schema);
        Ok(Self {
            starts: starts(table.segments()),
            summarizer: Summarizer::new(query),
            early: FilterProject::new(early, &query.filters, &query.carried, rows_read)?,
            late: FilterProject::new(late, &[], &query.deferred, Count::new())?,
            table,
        })
    }

    /// Returns the schema of the batches that a read of early columns gives: the carried
    /// expressions in their declared types, and then the position.
    pub fn early_schema(&self) -> SchemaRef {
        self.early.schema.clone()
    }

    /// Returns what the table's statistics mean for the query, with one piece for each segment.
    pub fn summary(&self) -> Result<Summary> {
        let whole = |(segment, &rows)| Piece {
            segment,
            rows: 0..rows,
        };
        let pieces = self.table.segments().iter().enumerate().map(whole);
        (self.summarizer).summarize(pieces.collect(), &self.table.bounds()?)
    }

    /// Returns a summary of smaller pieces, usually pages, that together cover `piece`. Returns
    /// `None` if the table has no finer statistics, or if the query has no use for them.
    pub async fn page_summary(&self, piece: Piece) -> Result<Option<Summary>> {
        if !self.summarizer.is_useful() {
            return Ok(None);
        }
        let segment = piece.segment;
        let Some(bounds) = self.table.page_bounds(piece).await? else {
            return Ok(None);
        };
        let pieces = bounds.pages.into_iter().map(|rows| Piece { segment, rows });
        let mut summary = (self.summarizer).summarize(pieces.collect(), &bounds.columns)?;
        for (by_bounds, otherwise) in summary.may_match.iter_mut().zip(bounds.may_match) {
            *by_bounds &= otherwise;
        }
        Ok(Some(summary))
    }

    /// Reads the rows among `runs` that match and are not deleted, one row group after another.
    ///
    /// Each batch holds the carried expressions, or the deferred ones for [`Columns::Late`], and
    /// then the rows' positions. A batch may be empty.
    pub async fn batches(
        &self,
        segment: usize,
        mut runs: Vec<Range<usize>>,
        columns: Columns,
        read_budget: Arc<ReadBudget>,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let groups = self.table.groups(segment).await?;
        let mut by_group: Vec<_> = groups.iter().map(|rows| cut(&mut runs, rows)).collect();
        by_group.retain(|runs| !runs.is_empty());

        let (table, start) = (self.table.clone(), self.starts[segment]);
        let filter_project = match columns {
            Columns::Early | Columns::Skimmed => self.early.clone(),
            Columns::Late => self.late.clone(),
        };
        let read = move |wanted: Vec<Range<usize>>| {
            let (table, filter_project, read_budget) =
                (table.clone(), filter_project.clone(), read_budget.clone());
            async move {
                let runs = bridged(&wanted);
                let live = match columns {
                    Columns::Early | Columns::Skimmed => table.live(segment, &runs).await?,
                    // Late columns are read for rows of the answer, which are known not to be
                    // deleted.
                    Columns::Late => None,
                };
                let mut cursor = RowCursor::new(start, &wanted, runs.clone(), live);
                let decoded = match cursor.keeps_any() {
                    true => table.read(segment, &runs, columns, &read_budget).await?,
                    false => Box::new(std::iter::empty()),
                };
                let projected = decoded.map(move |batch| filter_project.apply(batch?, &mut cursor));
                Result::<_>::Ok(futures::stream::iter(projected))
            }
        };
        let batches = futures::stream::iter(by_group).then(read).try_flatten();
        // Decoding never waits, so the stream must yield to the runtime by itself. Otherwise its
        // task could not be cancelled.
        let cooperate = |batch| tokio::task::coop::consume_budget().map(|()| batch);
        Ok(batches.then(cooperate).boxed())
    }
}
