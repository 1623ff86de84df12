//! One execution of a [`ScanQuery`], as the [`Source`] that the sampling algorithms read.
//!
//! A `TableReader` does the reading for each arm of the query. This file lays their segments end to
//! end, and adds the limits on threads and memory.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch, UInt64Array};
use datafusion::arrow::datatypes::{SchemaRef, UInt64Type};
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::Count;
use futures::future::{BoxFuture, try_join_all};
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, TryStreamExt};
use tokio::sync::Semaphore;

use super::flat::StoredTable;
use super::inputs::Inputs;
use super::join::{Join, Step};
use super::late::{self, most_read_ahead};
use super::query::ScanQuery;
use super::read_budget::{ReadBudget, most_in_flight};
use super::reader::TableReader;
use super::table::Columns;
use super::tasks::{REMOTE_CONCURRENCY, await_task};
use skyline_core::dominance::{self, Budget};
use skyline_core::sampling::{
    Batches, LatestFront, Piece, Skim, Skimmed, Source, Summary, by_segment,
};

/// An opened [`ScanQuery`], from which an algorithm can read any rows in any order.
///
/// The batches that [`Source::read`] returns hold the query's carried expressions, followed by the
/// rows' positions. Once the answer is known, [`Self::read_late`] reads its other columns.
pub struct Scan {
    query: Arc<ScanQuery>,
    arms: Vec<Arm>,
    /// The slots in each segment of all arms.
    segments: Vec<usize>,
    read_budget: Arc<ReadBudget>,
    /// The budget of the drawn blocks that are fetched before their turn.
    ahead_budget: Arc<ReadBudget>,
    /// The bytes of late columns that may be read before the consumer asks for them.
    read_ahead: usize,
    /// The statistics of the segments, which are computed once, when the scan is opened.
    summary: Summary,
    /// Whether reads may leave out rows, because of a filter or of deletes.
    is_filtered: bool,
    /// One permit for each task that may run at once. On local storage, this holds the work to the
    /// session's target partitions. On object storage, tasks mostly wait and are not limited here.
    workers: Arc<Semaphore>,
    /// The number of tasks worth having under way, including those that wait for a permit.
    concurrency: usize,
    budget: Box<dyn Budget>,
    /// The inputs own the reservations for the sides that the arms use.
    _inputs: Inputs,
}

/// One table of a scan, and its place among the others.
struct Arm {
    reader: TableReader,
    first_segment: usize,
    first_position: u64,
    /// Whether the table is an input, which has been read whole.
    is_held: bool,
}

impl Scan {
    /// Opens the query's tables, which may read the footers of some of their files.
    ///
    /// The pages that the scan reads are reserved from `budget`. The scan adds to the two `counts`
    /// as it goes: the rows that it decodes for the early columns, and the bytes that it reads.
    pub async fn open(
        query: Arc<ScanQuery>,
        inputs: Inputs,
        context: &TaskContext,
        budget: Box<dyn Budget>,
        counts: (Count, Count),
    ) -> Result<Self> {
        let readers = query
            .arms
            .iter()
            .map(|arm| TableReader::open(arm, &inputs, context, counts.clone()));
        let readers = try_join_all(readers).await?;
        let with_corners = readers.iter().any(|reader| reader.summarizer.has_corners());
        let summaries = readers.iter().map(|reader| reader.summary(with_corners));
        let summary = Summary::concat(summaries.collect::<Result<_>>()?)?;

        let (mut arms, mut segments, mut is_filtered) = (Vec::new(), Vec::new(), false);
        for (reader, arm) in readers.into_iter().zip(&query.arms) {
            let may_drop = |step: &Step| step.as_join().is_none_or(Join::drops_rows);
            is_filtered |= arm.early.steps.iter().any(may_drop)
                || reader.slots > 1
                || reader.table.deleted_rows() != Some(0);
            let (first_segment, first_position) =
                (segments.len(), segments.iter().sum::<usize>() as u64);
            segments.extend(
                reader
                    .table
                    .segments()
                    .iter()
                    .map(|rows| rows * reader.slots),
            );
            let is_held = matches!(arm.stored, StoredTable::Input(_));
            arms.push(Arm {
                reader,
                first_segment,
                first_position,
                is_held,
            });
        }
        let threads = context.session_config().target_partitions().max(1);
        let (workers, concurrency) = match arms.iter().any(|arm| arm.reader.table.is_remote()) {
            true => (Semaphore::MAX_PERMITS, REMOTE_CONCURRENCY),
            // Results are used in order, and a page with a dictionary takes as long as ten without.
            // The long queue keeps the other cores busy behind such a page.
            false => (threads, 16 * threads),
        };
        let in_flight = most_in_flight(context.memory_pool().as_ref());
        let read_budget = ReadBudget::new(in_flight, budget.fork());
        Ok(Self {
            summary,
            is_filtered,
            workers: Arc::new(Semaphore::new(workers)),
            ahead_budget: read_budget.for_reading_ahead(),
            read_budget,
            read_ahead: most_read_ahead(context.memory_pool().as_ref()),
            query,
            arms,
            segments,
            concurrency,
            budget,
            _inputs: inputs,
        })
    }

    /// Returns the number of undeleted rows in the scanned tables, before `WHERE` and any join.
    ///
    /// Returns `None` if only reading shows how many rows are deleted, as with a delete file.
    pub fn rows_total(&self) -> Option<u64> {
        let live = |Arm { reader, .. }: &Arm| {
            let stored = reader.table.segments().iter().sum::<usize>() as u64;
            stored.checked_sub(reader.table.deleted_rows()?)
        };
        self.arms.iter().map(live).sum()
    }

    /// Returns a sentence for the report on what would have made sampling cheaper, if anything.
    pub fn advice(&self) -> Option<&'static str> {
        self.arms.iter().find_map(|arm| arm.reader.table.advice())
    }

    /// Returns a sentence for the report on each join that has made a sample much larger.
    pub fn costly_joins(&self) -> Vec<String> {
        let mut sentences = Vec::new();
        for sentence in self
            .arms
            .iter()
            .flat_map(|arm| arm.reader.early.costly_joins())
        {
            if !sentences.contains(&sentence) {
                sentences.push(sentence);
            }
        }
        sentences
    }

    /// Returns the arm that has a segment, and the segment's number within that arm.
    fn arm_of(&self, segment: usize) -> (&Arm, usize) {
        let arm = &self.arms[self
            .arms
            .partition_point(|arm| arm.first_segment <= segment)
            - 1];
        (arm, segment - arm.first_segment)
    }

    /// Reads like [`TableReader::batches`], with segments and positions counted through all arms.
    pub(super) async fn batches(
        &self,
        segment: usize,
        runs: Vec<Range<usize>>,
        columns: Columns,
        front: Option<LatestFront>,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        self.batches_within(&self.read_budget, segment, runs, columns, front)
            .await
    }

    async fn batches_within(
        &self,
        read_budget: &Arc<ReadBudget>,
        segment: usize,
        runs: Vec<Range<usize>>,
        columns: Columns,
        front: Option<LatestFront>,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        if !self.summary.may_match[segment] {
            return Ok(futures::stream::empty().boxed());
        }
        let (arm, segment) = self.arm_of(segment);
        let batches = arm
            .reader
            .batches(segment, runs, columns, read_budget.clone(), front)
            .await?;
        Ok(match arm.first_position {
            0 => batches,
            offset => batches
                .map(move |batch| with_offset(batch?, offset))
                .boxed(),
        })
    }

    async fn skim_columns(
        &self,
        segment: usize,
        runs: Vec<Range<usize>>,
        columns: Columns,
        front: Option<LatestFront>,
    ) -> dominance::Result<Skim> {
        Ok(self.skimmed(self.batches(segment, runs, columns, front).await?))
    }

    fn skimmed(&self, batches: BoxStream<'static, Result<RecordBatch>>) -> Skim {
        let schema = self.schema();
        let skimmed = batches.map_ok(move |batch| Skimmed::new(batch, schema.clone()));
        skimmed.err_into().boxed()
    }

    /// Reads the late columns of the rows at `positions`, which must be sorted.
    ///
    /// The batches hold the query's deferred expressions, as [`crate::OutputColumn::Late`] numbers
    /// them, in the order of `positions` and with dictionaries unpacked. Returns `None` if the
    /// query has no deferred expressions.
    pub fn read_late(self: &Arc<Self>, positions: impl Iterator<Item = u64>) -> Option<Batches> {
        if self.query.arms[0].late.exprs.is_empty() {
            return None;
        }
        let rows = by_segment(self.segments(), &positions.collect::<Vec<_>>());
        Some(late::read(self.clone(), rows, self.read_ahead))
    }
}

/// Adds `offset` to the positions in a batch's last column.
fn with_offset(batch: RecordBatch, offset: u64) -> Result<RecordBatch> {
    let (schema, mut columns, _) = batch.into_parts();
    if let Some(positions) = columns.last_mut() {
        let moved: UInt64Array = positions
            .as_primitive::<UInt64Type>()
            .unary(|position| position + offset);
        *positions = Arc::new(moved);
    }
    Ok(RecordBatch::try_new(schema, columns)?)
}

impl Source for Scan {
    fn segments(&self) -> &[usize] {
        &self.segments
    }

    fn schema(&self) -> SchemaRef {
        self.arms[0].reader.early.schema.clone()
    }

    fn is_held(&self, segment: usize) -> bool {
        self.arm_of(segment).0.is_held
    }

    fn is_filtered(&self) -> bool {
        self.is_filtered
    }

    fn summary(&self) -> dominance::Result<Summary> {
        Ok(self.summary.clone())
    }

    async fn page_summary(&self, piece: Piece) -> dominance::Result<Option<Summary>> {
        let (arm, segment) = self.arm_of(piece.segment);
        let mut summary = arm.reader.page_summary(Piece { segment, ..piece }).await?;
        let pages = summary.iter_mut().flat_map(|summary| &mut summary.pieces);
        pages.for_each(|page| page.segment += arm.first_segment);
        Ok(summary)
    }

    async fn block_at(&self, segment: usize, row: usize) -> dominance::Result<Piece> {
        let (arm, within) = self.arm_of(segment);
        let rows = arm.reader.block_at(within, row).await?;
        Ok(Piece { segment, rows })
    }

    async fn drawn_block_at(&self, segment: usize, row: usize) -> dominance::Result<Piece> {
        let (arm, within) = self.arm_of(segment);
        let rows = arm.reader.drawn_block_at(within, row, &self.read_budget);
        let rows = rows.await?;
        Ok(Piece { segment, rows })
    }

    fn is_remote(&self) -> bool {
        self.arms.iter().any(|arm| arm.reader.table.is_remote())
    }

    async fn skim_ahead(&self, Piece { segment, rows }: Piece) -> dominance::Result<Option<Skim>> {
        // A read of a local file would gain nothing, and keep the file open.
        if !self.arm_of(segment).0.reader.table.is_remote() {
            return Ok(None);
        }
        let (budget, runs) = (&self.ahead_budget, vec![rows]);
        match (self.batches_within(budget, segment, runs, Columns::Skimmed, None)).await {
            Err(error) if matches!(error.find_root(), DataFusionError::ResourcesExhausted(_)) => {
                Ok(None)
            }
            batches => Ok(Some(self.skimmed(batches?))),
        }
    }

    async fn skim(&self, segment: usize, runs: Vec<Range<usize>>) -> dominance::Result<Skim> {
        self.skim_columns(segment, runs, Columns::Skimmed, None)
            .await
    }

    async fn skim_undominated(
        &self,
        segment: usize,
        runs: Vec<Range<usize>>,
        front: &LatestFront,
    ) -> dominance::Result<Skim> {
        self.skim_columns(segment, runs, Columns::Skimmed, Some(front.clone()))
            .await
    }

    async fn skim_groups(
        &self,
        segment: usize,
        runs: Vec<Range<usize>>,
    ) -> dominance::Result<Skim> {
        self.skim_columns(segment, runs, Columns::Groups, None)
            .await
    }

    async fn matches(&self, segment: usize, row: usize) -> dominance::Result<bool> {
        let batches = self
            .batches(
                segment,
                std::iter::once(row..row + 1).collect(),
                Columns::Probe,
                None,
            )
            .await?;
        Ok(batches
            .try_any(|batch| std::future::ready(batch.num_rows() > 0))
            .await?)
    }

    async fn probe_share(&self, segment: usize) -> dominance::Result<f64> {
        let (arm, segment) = self.arm_of(segment);
        Ok(arm.reader.table.probe_share(segment).await?)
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
        async move { await_task(task).await? }.boxed()
    }

    fn concurrency(&self) -> usize {
        self.concurrency
    }

    fn budget(&self) -> Box<dyn Budget> {
        self.budget.fork()
    }

    fn late_share(&self) -> f64 {
        self.arms
            .iter()
            .map(|arm| arm.reader.table.late_share())
            .fold(0.0, f64::max)
    }
}
