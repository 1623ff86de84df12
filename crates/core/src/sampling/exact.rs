//! The exact skyline of a source: partial skylines of its parts in parallel, merged into a final
//! one.
//!
//! ```text
//! part --skim--> sift --> partial skyline --+
//! part --skim--> sift --> partial skyline --+-- candidates --> final skyline
//!                 ^                                                 |
//!                 +------------------ latest front -----------------+
//! ```
//!
//! A *part* is the unread rows of a segment, or a share of them. Every task sifts its rows through
//! the final skyline's latest front, and uses that front to skip segments and pages whose best
//! corner it dominates. A stale front is safe: it is made of real rows, so it only lets more rows
//! through.

use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::channel::mpsc::{Sender, channel};
use futures::future::{Either, select as first_of};
use futures::stream::FuturesUnordered;
use futures::{SinkExt, StreamExt, TryStreamExt};
use parking_lot::RwLock;

use super::guide::Guide;
use super::unread::{SegmentRuns, UnreadRows, cut};
use super::{LatestFront, Piece, Source, Summary};
use crate::dominance::{Front, FrontVersion, Order, Relation, Result, Skyline, thinned};

/// The smallest size that parts are cut to. A table with few segments is cut into more parts than
/// it has segments, in order to use all cores.
const LEAST_PART_ROWS: usize = 131_072;
/// The number of parts under way at first. Parts that start early see a weak front and can skip
/// little, so concurrency starts low and grows by one for each part that has been read.
const FIRST_CONCURRENCY: usize = 4;
/// The number of rows at which a skyline counts as large. A large partial skyline is handed over at
/// once, and a task that sees a large front builds no partial skyline. The rows would be compared
/// again in the final skyline, and all tasks gain from a front that has them.
const LARGE_ROWS: usize = 1024;

/// Merges the exact skyline of `source` into `skyline`. Returns the number of matching rows read.
pub(super) async fn read_all<S: Source>(source: &Arc<S>, skyline: &mut Skyline) -> Result<u64> {
    let mut guide = Guide::new(source.as_ref(), skyline.order().directions())?;
    read_rest(
        source,
        skyline,
        &mut UnreadRows::all(source.segments()),
        &mut guide,
    )
    .await
}

/// Makes `skyline` exact by scanning the `unread` rows. Every other row must already be merged into
/// the skyline or dominated by it. Returns the number of matching rows read.
pub(super) async fn read_rest<S: Source>(
    source: &Arc<S>,
    skyline: &mut Skyline,
    unread: &mut UnreadRows,
    guide: &mut Guide,
) -> Result<u64> {
    skyline.merge_pending()?;
    guide.drop_ruled_out(unread, &skyline.front(), Relation::Dominates)?;
    let scan = Arc::new(ExactScan {
        source: source.clone(),
        order: skyline.order().clone(),
        summary: guide.summary().clone(),
        front: Arc::new(RwLock::new(skyline.front())),
    });
    // Run the lead, or what remains of it, so that the parts start with a strong front.
    let mut lead_rows = 0;
    while let Some(count) = guide.lead() {
        let before = unread.rows();
        if guide.look_ahead(source, unread, count).await? {
            guide.drop_ruled_out(unread, &skyline.front(), Relation::Dominates)?;
        }
        let promising = guide.take_promising(source, unread, count).await?;
        let read: u64 = promising.iter().map(SegmentRuns::rows).sum();
        if read > 0 {
            lead_rows += scan.merge(promising, skyline).await?;
            skyline.merge_pending()?;
            guide.drop_ruled_out(unread, &skyline.front(), Relation::Dominates)?;
        }
        guide.end_lead_step(read, before - unread.rows() - read);
    }

    skyline.expect_at_most(unread.rows() as usize);
    // Cut the remaining rows into parts, with the most promising segments first.
    let part_rows = LEAST_PART_ROWS.max(unread.rows() as usize / source.concurrency());
    let mut parts = Vec::new();
    for segment in guide.best_first() {
        let (mut start, rows) = (0, source.segments()[segment]);
        while let Some(first) = unread.first_in(&Piece {
            segment,
            rows: start..rows,
        }) {
            // End the part where a block ends, so that two parts do not read the same block. A
            // remainder of less than half a part joins this part.
            start = match first + part_rows {
                row if row + part_rows / 2 < rows => source.block_at(segment, row).await?.rows.end,
                _ => rows,
            };
            parts.push(unread.take(&Piece {
                segment,
                rows: first..start,
            }));
        }
    }
    Ok(lead_rows + scan.merge(parts, skyline).await?)
}

/// The state that the tasks of one exact scan share.
struct ExactScan<S> {
    source: Arc<S>,
    order: Arc<Order>,
    /// The statistics of the segments.
    summary: Summary,
    /// The latest front of the final skyline.
    front: LatestFront,
}

impl<S: Source> ExactScan<S> {
    /// Scans `parts` concurrently, and pushes their candidates into the final `skyline`. Returns
    /// the number of matching rows read.
    async fn merge(
        self: &Arc<Self>,
        parts: Vec<SegmentRuns>,
        skyline: &mut Skyline,
    ) -> Result<u64> {
        let mut parts = parts.into_iter();
        let mut running = FuturesUnordered::new();
        let (mut concurrency, mut merged) = (FIRST_CONCURRENCY, 0);
        // The channel has no spare capacity, because a queue would only fill with rows that got
        // past an old front.
        let (sender, mut handed_over) = channel(0);
        loop {
            *self.front.write() = skyline.front();
            let free_slots = concurrency.min(self.source.concurrency()) - running.len();
            for part in parts.by_ref().take(free_slots) {
                running.push(
                    self.source
                        .spawn(self.clone().partial(part, sender.clone())),
                );
            }
            // A task ends only after it has sent its candidates, and the channel is polled first,
            // so no candidates are left behind when the last task ends.
            match first_of(handed_over.next(), running.next()).await {
                Either::Left((candidates, _)) => {
                    let (batches, checked_against) = candidates.unwrap_or_default();
                    for batch in &batches {
                        skyline.push_sifted(batch, &checked_against)?;
                    }
                    skyline.refresh()?;
                }
                Either::Right((Some(rows), _)) => {
                    if let Some(rows) = rows? {
                        concurrency += 1;
                        merged += rows;
                    }
                }
                Either::Right((None, _)) => return Ok(merged),
            }
        }
    }

    fn front(&self) -> Arc<Front> {
        self.front.read().clone()
    }

    /// Scans one part, and sends its candidates to the final skyline. Returns the number of
    /// matching rows read, or `None` if statistics ruled out the whole part.
    async fn partial(
        self: Arc<Self>,
        part: SegmentRuns,
        mut sender: Sender<(Vec<RecordBatch>, FrontVersion)>,
    ) -> Result<Option<u64>> {
        let SegmentRuns { segment, mut runs } = part;
        if self.summary.is_dominated(segment, &self.front())? {
            return Ok(None);
        }
        let rows = runs[0].start..runs[runs.len() - 1].end;
        if let Some(pages) = self.source.page_summary(Piece { segment, rows }).await? {
            let dominated = pages.beaten(&self.front(), Relation::Dominates)?;
            for (index, page) in pages.pieces.iter().enumerate() {
                if dominated[index] || !pages.may_match[index] {
                    cut(&mut runs, &page.rows);
                }
            }
        }
        if runs.is_empty() {
            return Ok(None);
        }
        let mut skyline = Skyline::new(self.order.clone(), self.source.budget());
        let mut batches = self
            .source
            .skim_undominated(segment, runs, &self.front)
            .await?;
        let mut rows = 0;
        let all_of = |skyline: &mut Skyline| (skyline.take_candidates(), FrontVersion::default());
        // Errors from sending are ignored, because sending fails only once the query has ended.
        while let Some(batch) = batches.try_next().await? {
            rows += batch.positions().len() as u64;
            // Until the final skyline has rows, the partial one spares most rows their conversion.
            let front = Some(self.front()).filter(|front| front.len() > 0);
            let front = front.unwrap_or_else(|| skyline.front());
            let (survivors, checked_against) = front.sift(&batch.values(&self.order))?;
            if survivors.is_empty() {
                continue;
            }
            let survivors = batch.select(survivors)?;
            if front.len() >= LARGE_ROWS {
                _ = sender
                    .send((vec![thinned(&self.order, &survivors)?], checked_against))
                    .await;
                continue;
            }
            skyline.push(&survivors)?;
            if skyline.len() >= LARGE_ROWS {
                _ = sender.send(all_of(&mut skyline)).await;
            }
        }
        _ = sender.feed(all_of(&mut skyline)).await;
        Ok(Some(rows))
    }
}
