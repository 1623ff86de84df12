//! Applies a query to its opened table, to give the statistics and the matching rows of any piece.
//!
//! Both kinds of scan read through a [`TableReader`]: `Scan` for a skyline, and `ManifestExec` for
//! plain SQL.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::{Result, resources_err};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::Count;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, TryStreamExt};

use super::bounds::Bounds;
use super::flat::StoredTable;
use super::inputs::Inputs;
use super::memory::MemoryTable;
use super::parquet::ParquetTable;
use super::pipeline::{Pipeline, Selection};
use super::query::TableQuery;
use super::read_budget::ReadBudget;
use super::runs::{RowCursor, bridged, stored_runs};
use super::summarize::Summarizer;
use super::table::{Columns, Table};
use skyline_core::sampling::{LatestFront, Piece, Summary, cut, starts};

/// An opened [`Table`], together with the steps and expressions of one query.
///
/// A join can give each stored row several *slots*, as `join/mod.rs` explains. The table counts
/// stored rows, and this type's methods count slots.
pub(super) struct TableReader {
    pub table: Arc<dyn Table>,
    /// The number of stored rows before each segment.
    pub starts: Vec<u64>,
    /// The slots of each stored row.
    pub slots: usize,
    pub summarizer: Summarizer,
    pub early: Arc<Pipeline>,
    late: Arc<Pipeline>,
    probe: Arc<Pipeline>,
    groups: Arc<Pipeline>,
}

impl TableReader {
    /// Opens the query's table. All reads add to `bytes_read`, but only those of the early columns
    /// to `rows_read`.
    pub async fn open(
        query: &Arc<TableQuery>,
        inputs: &Inputs,
        context: &TaskContext,
        (rows_read, bytes_read): (Count, Count),
    ) -> Result<Self> {
        let in_memory = |batches| {
            Arc::new(MemoryTable::new(
                query.clone(),
                batches,
                context.session_config().batch_size(),
            ))
        };
        let table: Arc<dyn Table> = match &query.stored {
            StoredTable::Parquet(files) => {
                Arc::new(ParquetTable::open(query, files, context, bytes_read).await?)
            }
            StoredTable::Memory(batches) => in_memory(batches),
            StoredTable::Input(input) => in_memory(std::slice::from_ref(inputs.rows(*input))),
        };
        let pipeline =
            |columns, order| Pipeline::new(query.pass(columns), order, inputs, Count::new());
        let early = Pipeline::new(&query.early, Some(&query.order), inputs, rows_read)?;
        let stored: u128 = table.segments().iter().map(|&rows| rows as u128).sum();
        // The margin leaves room for the other arms of a union.
        if stored.max(1) * u128::from(early.slots) > (usize::MAX >> 8) as u128 && early.slots > 1 {
            return resources_err!("the joins give too many rows to number");
        }
        Ok(Self {
            starts: starts(table.segments()),
            slots: early.slots as usize,
            summarizer: Summarizer::new(query, inputs)?,
            late: pipeline(Columns::Late, None)?,
            probe: pipeline(Columns::Probe, None)?,
            groups: pipeline(
                Columns::Groups,
                query.groups.as_ref().map(|_| &*query.order),
            )?,
            early,
            table,
        })
    }

    /// Returns the slots of some stored rows.
    fn slots_of(&self, rows: &Range<usize>) -> Range<usize> {
        rows.start * self.slots..rows.end * self.slots
    }

    /// Returns the slots of the block that holds `slot`.
    pub async fn block_at(&self, segment: usize, slot: usize) -> Result<Range<usize>> {
        Ok(self.slots_of(&self.table.block_at(segment, slot / self.slots).await?))
    }

    /// Returns the slots of the block that a random draw of `slot` takes.
    pub async fn drawn_block_at(
        &self,
        segment: usize,
        slot: usize,
        read_budget: &ReadBudget,
    ) -> Result<Range<usize>> {
        let rows = (self.table).drawn_block_at(segment, slot / self.slots, read_budget);
        Ok(self.slots_of(&rows.await?))
    }

    /// Returns what the table's statistics mean for the query, with one piece for each segment.
    pub fn summary(&self, with_corners: bool) -> Result<Summary> {
        let whole = |(segment, &rows)| Piece {
            segment,
            rows: 0..rows,
        };
        let pieces = self.table.segments().iter().enumerate().map(whole);
        self.summarize(pieces.collect(), &self.table.bounds()?, with_corners)
    }

    /// Summarizes pieces of stored rows, and returns them as pieces of slots.
    fn summarize(
        &self,
        pieces: Vec<Piece>,
        bounds: &[Bounds],
        with_corners: bool,
    ) -> Result<Summary> {
        let mut summary = self.summarizer.summarize(pieces, bounds, with_corners)?;
        summary
            .pieces
            .iter_mut()
            .for_each(|piece| piece.rows = self.slots_of(&piece.rows));
        Ok(summary)
    }

    /// Returns a summary of smaller pieces, usually pages, that together cover `piece`. Returns
    /// `None` if the table has no finer statistics, or if the query has no use for them.
    pub async fn page_summary(&self, piece: Piece) -> Result<Option<Summary>> {
        if !self.summarizer.is_useful() {
            return Ok(None);
        }
        let (segment, rows) = (
            piece.segment,
            piece.rows.start / self.slots..piece.rows.end.div_ceil(self.slots),
        );
        let Some(bounds) = self.table.page_bounds(Piece { segment, rows }).await? else {
            return Ok(None);
        };
        let pieces = bounds.pages.into_iter().map(|rows| Piece { segment, rows });
        let mut summary = self.summarize(
            pieces.collect(),
            &bounds.columns,
            self.summarizer.has_corners(),
        )?;
        for (by_bounds, otherwise) in summary.may_match.iter_mut().zip(bounds.may_match) {
            *by_bounds &= otherwise;
        }
        Ok(Some(summary))
    }

    /// Reads the rows among `runs` that match and are not deleted, one row group after another.
    /// The first of those has been fetched when this returns.
    ///
    /// Each batch holds the expressions of the pass that `columns` names, and then the rows'
    /// positions. A batch may be empty. Rows that `front` dominates may be left out.
    pub async fn batches(
        &self,
        segment: usize,
        runs: Vec<Range<usize>>,
        columns: Columns,
        read_budget: Arc<ReadBudget>,
        front: Option<LatestFront>,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let (start, slots) = (self.starts[segment], self.slots as u64);
        let is_split = |run: &Range<usize>| {
            self.slots_of(&(run.start / self.slots..run.end / self.slots)) != *run
        };
        let positions =
            |run: &Range<usize>| start * slots + run.start as u64..start * slots + run.end as u64;
        let names_slots =
            slots > 1 && (matches!(columns, Columns::Late) || runs.iter().any(is_split));
        let wanted = names_slots.then(|| runs.iter().map(positions).collect());
        let selection = Arc::new(Selection {
            slots,
            wanted,
            front,
        });

        let mut runs = stored_runs(runs, self.slots);
        let groups = self.table.row_groups(segment).await?;
        let mut by_group: Vec<_> = groups.iter().map(|rows| cut(&mut runs, rows)).collect();
        by_group.retain(|runs| !runs.is_empty());

        let pipeline = match columns {
            Columns::Early | Columns::Skimmed => &self.early,
            Columns::Late => &self.late,
            Columns::Probe => &self.probe,
            Columns::Groups => &self.groups,
        };
        let shared = (self.table.clone(), pipeline.clone(), read_budget, selection);
        let read = move |wanted: Vec<Range<usize>>| {
            let (table, pipeline, read_budget, selection) = shared.clone();
            async move {
                let runs = bridged(&wanted);
                let live = match columns {
                    // Late columns are read for rows of the answer, which are known not to be
                    // deleted.
                    Columns::Late => None,
                    _ => table.live(segment, &runs).await?,
                };
                let mut cursor = RowCursor::new(start, &wanted, runs.clone(), live);
                let decoded = match cursor.keeps_any() {
                    true => table.read(segment, &runs, columns, &read_budget).await?,
                    false => Box::new(std::iter::empty()),
                };
                let projected = decoded.flat_map(move |batch| {
                    pipeline
                        .clone()
                        .apply(batch, &mut cursor, selection.clone())
                });
                Result::<_>::Ok(futures::stream::iter(projected))
            }
        };
        let mut reads = futures::stream::iter(by_group).then(read).boxed();
        let first = reads.try_next().await?;
        let batches = futures::stream::iter(first.map(Ok))
            .chain(reads)
            .try_flatten();
        // Decoding never waits, so the stream must yield to the runtime by itself. Otherwise its
        // task could not be cancelled.
        let cooperate = |batch| tokio::task::coop::consume_budget().map(|()| batch);
        Ok(batches.then(cooperate).boxed())
    }
}
