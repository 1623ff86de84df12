//! An opened query: the statistics and the matching rows of any piece of its table.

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
use super::flat::Stored;
use super::memory::MemoryTable;
use super::parquet::ParquetTable;
use super::query::ScanQuery;
use super::read_budget::ReadBudget;
use super::runs::{Cursor, bridged};
use super::summarize::Summarizer;
use super::table::{Columns, Table};
use skyline_core::sampling::{Piece, Summary, cut, starts};

pub(super) struct Reader {
    pub table: Arc<dyn Table>,
    /// The position of each segment's first row.
    pub starts: Vec<u64>,
    summarizer: Summarizer,
    early: Arc<FilterProject>,
    late: Arc<FilterProject>,
}

impl Reader {
    pub async fn open(
        query: &Arc<ScanQuery>,
        context: &TaskContext,
        (rows_read, bytes_read): (Count, Count),
    ) -> Result<Self> {
        let batch_size = context.session_config().batch_size();
        let table: Arc<dyn Table> = match &query.stored {
            Stored::Parquet(files) => {
                Arc::new(ParquetTable::open(query, files, context, bytes_read).await?)
            }
            Stored::Memory(all) => Arc::new(MemoryTable::new(query.clone(), all, batch_size)),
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

    /// Of the batches of early columns.
    pub fn early_schema(&self) -> SchemaRef {
        self.early.schema.clone()
    }

    /// With one piece for each segment.
    pub fn summary(&self) -> Result<Summary> {
        let whole = |(segment, &rows)| Piece {
            segment,
            rows: 0..rows,
        };
        let pieces = self.table.segments().iter().enumerate().map(whole);
        (self.summarizer).summarize(pieces.collect(), &self.table.bounds()?)
    }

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

    /// The rows among the runs that match and are not deleted, one row group after another.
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
                    // These are rows of the answer.
                    Columns::Late => None,
                };
                let mut cursor = Cursor::new(start, &wanted, runs.clone(), live);
                let decoded = match cursor.keeps_any() {
                    true => table.read(segment, &runs, columns, &read_budget).await?,
                    false => Box::new(std::iter::empty()),
                };
                let shaped = decoded.map(move |batch| filter_project.apply(batch?, &mut cursor));
                Result::<_>::Ok(futures::stream::iter(shaped))
            }
        };
        let batches = futures::stream::iter(by_group).then(read).try_flatten();
        // Decoding never waits, so it has to give way by itself to be cancelled.
        let cooperate = |batch| tokio::task::coop::consume_budget().map(|()| batch);
        Ok(batches.then(cooperate).boxed())
    }
}
