//! Uses statistics to drop blocks that need no reading, and to find blocks worth reading first.
//! Both the sampling loop (`blocks.rs`) and the exact scan (`exact.rs`) use a [`Guide`].

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::TryStreamExt;

use super::source::in_order;
use super::unread::{SegmentRuns, UnreadRows};
use super::{Piece, Source, Summary};
use crate::dominance::{Direction, Front, Relation, Result};

/// A [`Summary`] together with the order in which its pieces are worth reading.
struct RankedSummary {
    summary: Summary,
    /// The indices of the pieces with the most promising first, or `None` if all pieces look alike.
    by_promise: Option<Vec<usize>>,
}

impl RankedSummary {
    fn new(summary: Summary, directions: &[Direction]) -> Result<Self> {
        let by_promise = summary.by_promise(directions)?;
        Ok(Self {
            summary,
            by_promise,
        })
    }

    /// Returns the indices of the pieces by promise, or in stored order if all pieces look alike.
    fn best_first(&self) -> Vec<usize> {
        let as_stored = || (0..self.summary.pieces.len()).collect();
        self.by_promise.clone().unwrap_or_else(as_stored)
    }
}

/// The numbers of rows that were dropped unread, by the reason for dropping them.
#[derive(Default)]
pub(super) struct DroppedRows {
    /// The rows of pieces in which no row can pass `WHERE`.
    pub cannot_match: u64,
    /// The rows of pieces whose best corner the front dominates.
    pub dominated: u64,
    /// The rows of pieces whose best corner the front covers without dominating it. These rows may
    /// equal a row of the answer, and an exact answer would then include them.
    pub tied: u64,
}

/// Decides from statistics alone which rows to read first, and which rows never to read.
///
/// Statistics give each segment a best corner, which no row in the segment can improve on. With
/// `SKYLINE OF price MIN, distance MIN`:
///
/// ```text
/// segment   price     distance   best corner
///    0      60..90     4..9       (60, 4)      dropped: (25, 3) dominates its corner
///    1      20..50     2..8       (20, 2)      read first, and holds the row (25, 3)
///    2      40..70     1..6       (40, 1)      stays: it may hold a distance below 3
/// ```
///
/// One step of guided reading has three parts:
///
/// 1. [`look_ahead`](Self::look_ahead) loads the page statistics of the most promising segments.
/// 2. [`take_promising`](Self::take_promising) picks their best blocks, which the caller reads.
/// 3. [`drop_ruled_out`](Self::drop_ruled_out) drops every segment and page whose corner the new
///    front beats.
///
/// In a shuffled table all corners look alike, so nothing is picked or dropped. A block that the
/// guide picks is not drawn at random: it improves the answer, but must place no bet.
pub(super) struct Guide {
    directions: Vec<Direction>,
    segments: RankedSummary,
    /// The page statistics by segment, or `None` where a segment has none. Loading them takes a
    /// read, so only segments that have looked promising have an entry.
    pages: BTreeMap<usize, Option<RankedSummary>>,
    /// The number of blocks for the next step of the lead, or 0 once the lead is over.
    lead: usize,
    /// The number of rows that the lead has ruled out, with each older step counting half as much.
    savings: u64,
}

impl Guide {
    pub fn new(source: &impl Source, directions: Vec<Direction>) -> Result<Self> {
        Ok(Self {
            segments: RankedSummary::new(source.summary()?, &directions)?,
            directions,
            pages: BTreeMap::new(),
            lead: 1,
            savings: 0,
        })
    }

    /// Returns the number of blocks for the next step of the lead, or `None` once the lead is over.
    ///
    /// The *lead* opens both an exact scan and a sample of blocks. It reads 1, 2, 4, ... promising
    /// blocks, for as long as those blocks rule out more rows than they hold.
    pub fn lead(&self) -> Option<usize> {
        (self.lead > 0).then_some(self.lead)
    }

    /// Records how many rows a step of the lead read and dropped, and doubles or ends the lead.
    pub fn end_lead_step(&mut self, read: u64, dropped: u64) {
        self.savings = self.savings / 2 + dropped;
        // The first step need not pay, because a single block may rule out nothing by bad luck.
        let pays = self.lead == 1 || self.savings > read;
        self.lead = if pays && read + dropped > 0 {
            self.lead.checked_mul(2).unwrap_or(0)
        } else {
            0
        };
    }

    /// Removes from `unread` every segment and loaded page that cannot match, or whose best corner
    /// `front` stands in `relation` to. An exact scan may drop only what is dominated, whereas a
    /// sample may drop whatever is covered.
    pub fn drop_ruled_out(
        &self,
        unread: &mut UnreadRows,
        front: &Front,
        relation: Relation,
    ) -> Result<DroppedRows> {
        let mut dropped = DroppedRows::default();
        for RankedSummary { summary, .. } in self.pages.values().flatten().chain([&self.segments]) {
            let dominated = summary.beaten(front, Relation::Dominates)?;
            let beaten = summary.beaten(front, relation)?;
            for (index, piece) in summary.pieces.iter().enumerate() {
                let tally = match (summary.may_match[index], dominated[index], beaten[index]) {
                    (false, ..) => &mut dropped.cannot_match,
                    (_, true, _) => &mut dropped.dominated,
                    (.., true) => &mut dropped.tied,
                    _ => continue,
                };
                *tally += unread.take(piece).rows();
            }
        }
        Ok(dropped)
    }

    /// Returns the `count` most promising segments among those that still have unread rows.
    fn promising(&self, unread: &UnreadRows, count: usize) -> Vec<usize> {
        let whole = &self.segments.summary.pieces;
        let mut segments = self.segments.best_first();
        segments.retain(|&segment| unread.first_in(&whole[segment]).is_some());
        segments.truncate(count);
        segments
    }

    /// Loads the page statistics of up to `count` promising segments. Returns whether any segment
    /// was new, in which case there may be more pages to drop.
    pub async fn look_ahead<S: Source>(
        &mut self,
        source: &Arc<S>,
        unread: &UnreadRows,
        count: usize,
    ) -> Result<bool> {
        let mut missing = self.promising(unread, count);
        missing.retain(|segment| !self.pages.contains_key(segment));
        let any = !missing.is_empty();
        let load = |source: Arc<S>, segment| async move {
            let rows = 0..source.segments()[segment];
            Ok((segment, source.page_summary(Piece { segment, rows }).await?))
        };
        let mut loaded = in_order(source, missing, load);
        while let Some((segment, summary)) = loaded.try_next().await? {
            let ranked = summary.map(|summary| RankedSummary::new(summary, &self.directions));
            self.pages.insert(segment, ranked.transpose()?);
        }
        Ok(any)
    }

    /// Takes up to `count` promising blocks out of `unread`, in equal shares from the best segments
    /// that [`Self::look_ahead`] has visited. Takes none if all segments and pages look alike.
    pub async fn take_promising<S: Source>(
        &self,
        source: &Arc<S>,
        unread: &mut UnreadRows,
        count: usize,
    ) -> Result<Vec<SegmentRuns>> {
        let whole = &self.segments.summary.pieces;
        let mut segments = self.promising(unread, count);
        segments.retain(|segment| self.pages.contains_key(segment));
        let mut taken = Vec::new();
        for &segment in &segments {
            // A segment offers its pages if they differ in promise, or if the segments do. Without
            // page statistics it offers one block, and only if the segments differ.
            let pieces = match (&self.pages[&segment], &self.segments.by_promise) {
                (Some(pages), stands_out) if pages.by_promise.is_some() || stands_out.is_some() => {
                    let mut best = pages.best_first();
                    best.retain(|&page| pages.summary.may_match[page]);
                    best.iter()
                        .map(|&page| &pages.summary.pieces[page])
                        .collect()
                }
                (None, Some(_)) => vec![&whole[segment]],
                _ => continue,
            };
            let share = taken.len() + count / segments.len();
            for piece in pieces {
                if let Some(row) = unread.first_in(piece).filter(|_| taken.len() < share) {
                    taken.push(unread.take(&source.block_at(segment, row).await?));
                }
            }
        }
        Ok(taken)
    }

    /// Returns the rows of a block in the most promising segment that has unread rows, or 1 if none
    /// has. The lead has usually opened that segment already.
    pub async fn block_rows<S: Source>(
        &self,
        source: &Arc<S>,
        unread: &UnreadRows,
    ) -> Result<usize> {
        match self.promising(unread, 1).first() {
            Some(&segment) => Ok(source.block_at(segment, 0).await?.rows.len()),
            None => Ok(1),
        }
    }

    /// Returns the indices of the segments, with the most promising first.
    pub fn best_first(&self) -> Vec<usize> {
        self.segments.best_first()
    }

    /// Returns the statistics of the segments.
    pub fn summary(&self) -> &Summary {
        &self.segments.summary
    }
}
