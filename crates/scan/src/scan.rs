//! One execution of a [`ScanQuery`], as the [`Source`] that the sampling algorithms read.
//!
//! `TableReader` does the reading. This file adds the limits on threads and memory, and the final
//! read of the late columns.

use std::ops::Range;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::runtime::SpawnedTask;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::Count;
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt};
use tokio::sync::Semaphore;

use super::query::ScanQuery;
use super::read_budget::{ReadBudget, most_in_flight};
use super::reader::TableReader;
use super::table::Columns;
use super::tasks::{REMOTE_CONCURRENCY, joined};
use skyline_core::dominance::{self, Budget, detach};
use skyline_core::sampling::{
    Batches, Piece, Skim, Skimmed, Source, Summary, by_segment, in_order,
};

/// An opened [`ScanQuery`], from which an algorithm can read any rows in any order.
///
/// The batches that [`Source::read`] returns hold the query's carried expressions, followed by the
/// rows' positions. Once the answer is known, [`Self::read_late`] reads its other columns.
pub struct Scan {
    query: Arc<ScanQuery>,
    reader: TableReader,
    read_budget: Arc<ReadBudget>,
    /// The statistics of the segments, which are computed once, when the scan is opened.
    summary: Summary,
    /// Whether reads may leave out rows, because of a filter or of deletes.
    is_filtered: bool,
    /// One permit for each task that may run at once. On local storage, this holds the work to the
    /// session's target partitions.
    workers: Arc<Semaphore>,
    /// The number of tasks worth having under way, including those that wait for a permit.
    concurrency: usize,
    budget: Box<dyn Budget>,
}

impl Scan {
    /// Opens the query's table, which may read the footers of some of its files.
    ///
    /// The pages that the scan reads are reserved from `budget`. The scan adds to the two `counts`
    /// as it goes: the rows that it decodes for the early columns, and the bytes that it reads.
    pub async fn open(
        query: Arc<ScanQuery>,
        context: &TaskContext,
        budget: Box<dyn Budget>,
        counts: (Count, Count),
    ) -> Result<Self> {
        let reader = TableReader::open(&query, context, counts).await?;
        let threads = context.session_config().target_partitions().max(1);
        let (workers, concurrency) = match reader.table.is_remote() {
            true => (REMOTE_CONCURRENCY, REMOTE_CONCURRENCY),
            // Results are used in order, and a page with a dictionary takes as long as ten without.
            // The long queue keeps the other cores busy behind such a page.
            false => (threads, 16 * threads),
        };
        Ok(Self {
            summary: reader.summary()?,
            is_filtered: !query.filters.is_empty() || reader.table.deleted_rows() != Some(0),
            workers: Arc::new(Semaphore::new(workers)),
            read_budget: ReadBudget::new(
                most_in_flight(context.memory_pool().as_ref()),
                budget.fork(),
            ),
            query,
            reader,
            concurrency,
            budget,
        })
    }

    /// Returns the number of the table's rows before `WHERE`, not counting deleted rows.
    ///
    /// Returns `None` if only reading shows how many rows are deleted, as with a delete file.
    pub fn rows_total(&self) -> Option<u64> {
        let stored = self.segments().iter().sum::<usize>() as u64;
        stored.checked_sub(self.reader.table.deleted_rows()?)
    }

    /// Returns a sentence for the report on what would have made sampling cheaper, if anything.
    pub fn advice(&self) -> Option<&'static str> {
        self.reader.table.advice()
    }

    /// Reads the late columns of the rows at `positions`, which must be sorted.
    ///
    /// The batches hold the query's deferred expressions, as [`OutputColumn::Late`](crate::OutputColumn::Late)
    /// numbers them, in the order of `positions` and with dictionaries unpacked. Returns `None` if
    /// the query has no deferred expressions.
    pub fn read_late(self: &Arc<Self>, positions: impl Iterator<Item = u64>) -> Option<Batches> {
        if self.query.deferred.is_empty() {
            return None;
        }
        let parts = by_segment(self.segments(), &positions.collect::<Vec<_>>());
        let parts = in_order(self, parts, |scan, part| async move {
            let read_budget = scan.read_budget.clone();
            let batches =
                (scan.reader).batches(part.segment, part.runs, Columns::Late, read_budget);
            // Detaching copies the few wanted rows, so that they do not keep whole pages in memory.
            let detached = batches.await?.map(|batch| detach(&batch?));
            detached.try_collect::<Vec<_>>().await
        });
        let batches = parts.map_ok(|batches| futures::stream::iter(batches).map(Ok));
        Some(batches.try_flatten().boxed())
    }
}

impl Source for Scan {
    fn segments(&self) -> &[usize] {
        self.reader.table.segments()
    }

    fn is_filtered(&self) -> bool {
        self.is_filtered
    }

    fn summary(&self) -> dominance::Result<Summary> {
        Ok(self.summary.clone())
    }

    async fn page_summary(&self, piece: Piece) -> dominance::Result<Option<Summary>> {
        Ok(self.reader.page_summary(piece).await?)
    }

    async fn block_at(&self, segment: usize, row: usize) -> dominance::Result<Piece> {
        let rows = self.reader.table.block_at(segment, row).await?;
        Ok(Piece { segment, rows })
    }

    async fn skim(&self, segment: usize, runs: Vec<Range<usize>>) -> dominance::Result<Skim> {
        if !self.summary.may_match[segment] {
            return Ok(futures::stream::empty().boxed());
        }
        let batches =
            (self.reader).batches(segment, runs, Columns::Skimmed, self.read_budget.clone());
        let (batches, schema) = (batches.await?, self.reader.early_schema());
        let skimmed = batches.map_ok(move |batch| Skimmed::new(batch, schema.clone()));
        Ok(skimmed.err_into().boxed())
    }

    fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = dominance::Result<T>> + Send + 'static,
    ) -> BoxFuture<'static, dominance::Result<T>> {
        let workers = self.workers.clone();
        let task = SpawnedTask::spawn(async move {
            let _turn = workers.acquire().await;
            work.await
        });
        async move { joined(task).await? }.boxed()
    }

    fn concurrency(&self) -> usize {
        self.concurrency
    }

    fn budget(&self) -> Box<dyn Budget> {
        self.budget.fork()
    }

    fn late_share(&self) -> f64 {
        self.reader.table.late_share()
    }
}
