//! The exact skyline of a source: partial skylines of segments in parallel, then a final merge.
//!
//! The partial skylines all sift their rows through the final one's latest front, which also lets
//! them skip segments and pages whose best corner it dominates.

use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::channel::mpsc::{Sender, channel};
use futures::future::{Either, select as first_of};
use futures::stream::FuturesUnordered;
use futures::{SinkExt, StreamExt, TryStreamExt};
use parking_lot::RwLock;

use super::guide::Guide;
use super::unread::{Taken, Unread, cut};
use super::{Piece, Source, Summary};
use crate::dominance::{Front, FrontVersion, Order, Relation, Result, Skyline, thinned};

/// With few segments, they are cut into parts of at least this many rows, to use all cores.
const LEAST_PART_ROWS: usize = 131_072;
/// Segments under way at first. Those started early see a weak front, and can skip little.
const FIRST_CONCURRENCY: usize = 4;
/// A partial skyline of this many rows is handed over as it grows. Its rows would be compared again
/// in the final one, and all scans gain from a front that has them.
const LARGE_ROWS: usize = 1024;

/// Returns the number of rows merged.
pub(super) async fn read_all<S: Source>(source: &Arc<S>, skyline: &mut Skyline) -> Result<u64> {
    let mut guide = Guide::new(source.as_ref(), skyline.order().directions())?;
    read_rest(
        source,
        skyline,
        &mut Unread::all(source.segments()),
        &mut guide,
    )
    .await
}

/// Makes the skyline exact, given that all other rows are merged into it or dominated by it.
pub(super) async fn read_rest<S: Source>(
    source: &Arc<S>,
    skyline: &mut Skyline,
    unread: &mut Unread,
    guide: &mut Guide,
) -> Result<u64> {
    skyline.merge_pending()?;
    guide.drop_settled(unread, &skyline.front(), Relation::Dominates)?;
    let scan = Arc::new(Scan {
        source: source.clone(),
        order: skyline.order().clone(),
        summary: guide.summary().clone(),
        front: RwLock::new(skyline.front()),
    });
    let mut seeded = 0;
    while let Some(count) = guide.lead() {
        let before = unread.rows();
        if guide.look_ahead(source, unread, count).await? {
            guide.drop_settled(unread, &skyline.front(), Relation::Dominates)?;
        }
        let seeds = guide.take_promising(source, unread, count).await?;
        let read: u64 = seeds.iter().map(Taken::rows).sum();
        if read > 0 {
            seeded += scan.merge(seeds, skyline).await?;
            skyline.merge_pending()?;
            guide.drop_settled(unread, &skyline.front(), Relation::Dominates)?;
        }
        guide.led(read, before - unread.rows() - read);
    }

    let part_rows = LEAST_PART_ROWS.max(unread.rows() as usize / source.concurrency());
    let mut parts = Vec::new();
    for segment in guide.best_first() {
        let (mut start, rows) = (0, source.segments()[segment]);
        while let Some(first) = unread.first_in(&Piece {
            segment,
            rows: start..rows,
        }) {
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
    Ok(seeded + scan.merge(parts, skyline).await?)
}

struct Scan<S> {
    source: Arc<S>,
    order: Arc<Order>,
    summary: Summary,
    front: RwLock<Arc<Front>>,
}

impl<S: Source> Scan<S> {
    async fn merge(self: &Arc<Self>, parts: Vec<Taken>, skyline: &mut Skyline) -> Result<u64> {
        let mut parts = parts.into_iter();
        let mut running = FuturesUnordered::new();
        let (mut concurrency, mut merged) = (FIRST_CONCURRENCY, 0);
        // A queue would only fill with rows that got past an old front.
        let (sender, mut handed_over) = channel(0);
        loop {
            *self.front.write() = skyline.front();
            let room = concurrency.min(self.source.concurrency()) - running.len();
            for part in parts.by_ref().take(room) {
                running.push(
                    self.source
                        .spawn(self.clone().partial(part, sender.clone())),
                );
            }
            // A part ends only after it has sent, so no candidates are left behind.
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

    /// Sends the candidates of a part. Returns its matching rows, unless nothing was read.
    async fn partial(
        self: Arc<Self>,
        part: Taken,
        mut sender: Sender<(Vec<RecordBatch>, FrontVersion)>,
    ) -> Result<Option<u64>> {
        let Taken { segment, mut runs } = part;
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
        let mut batches = self.source.skim(segment, runs).await?;
        let mut rows = 0;
        let all_of = |skyline: &mut Skyline| (skyline.take_candidates(), FrontVersion::default());
        // Sending fails only once the query has ended.
        while let Some(batch) = batches.try_next().await? {
            rows += batch.positions().len() as u64;
            let front = self.front();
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
