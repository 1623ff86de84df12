//! Uses statistics to drop blocks that need no reading, and to find blocks worth reading first.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::TryStreamExt;

use super::source::in_order;
use super::unread::{Taken, Unread};
use super::{Piece, Source, Summary};
use crate::dominance::{Direction, Front, Relation, Result};

struct Ranked {
    summary: Summary,
    by_promise: Option<Vec<usize>>,
}

impl Ranked {
    fn new(summary: Summary, directions: &[Direction]) -> Result<Self> {
        let by_promise = summary.by_promise(directions)?;
        Ok(Self {
            summary,
            by_promise,
        })
    }

    fn best_first(&self) -> Vec<usize> {
        let as_stored = || (0..self.summary.pieces.len()).collect();
        self.by_promise.clone().unwrap_or_else(as_stored)
    }
}

/// Rows that were dropped unread.
#[derive(Default)]
pub(super) struct Dropped {
    pub cannot_match: u64,
    pub dominated: u64,
    /// Covered, but perhaps only by equal rows, which an exact answer would include.
    pub tied: u64,
}

/// Decides from statistics alone which rows to read first, and which never.
///
/// Statistics give each segment a best corner, which no row in it can improve on. With
/// `SKYLINE OF price MIN, distance MIN`:
///
/// ```text
/// segment   price     distance   best corner
///    0      60..90     4..9       (60, 4)      dropped: (25, 3) dominates its corner
///    1      20..50     2..8       (20, 2)      read first, and holds the row (25, 3)
///    2      40..70     1..6       (40, 1)      stays: it may hold a distance below 3
/// ```
///
/// A step has three parts:
///
/// 1. [`look_ahead`](Self::look_ahead) gets the same statistics for the pages of the best segments.
/// 2. [`take_promising`](Self::take_promising) picks their best blocks, which the caller reads.
/// 3. [`drop_settled`](Self::drop_settled) drops every segment and page whose corner the new front
///    beats.
///
/// In a shuffled table all corners look alike, so nothing is picked or dropped. A block that the
/// guide picks is not drawn at random: it improves the answer, but must place no bet.
pub(super) struct Guide {
    directions: Vec<Direction>,
    segments: Ranked,
    /// Only for segments that have looked promising, since it takes a read.
    pages: BTreeMap<usize, Option<Ranked>>,
    /// The blocks for the next step of the lead, or 0 once it is over.
    lead: usize,
    /// The rows that the lead has ruled out, with older steps counting less.
    savings: u64,
}

impl Guide {
    pub fn new(source: &impl Source, directions: Vec<Direction>) -> Result<Self> {
        Ok(Self {
            segments: Ranked::new(source.summary()?, &directions)?,
            directions,
            pages: BTreeMap::new(),
            lead: 1,
            savings: 0,
        })
    }

    /// Every scan starts with a *lead* of 1, 2, 4, ... promising blocks, for as long as those rule
    /// out more rows than they hold. This gives the blocks of its next step.
    pub fn lead(&self) -> Option<usize> {
        (self.lead > 0).then_some(self.lead)
    }

    /// Takes note of the rows that a step of the lead read and ruled out.
    pub fn led(&mut self, read: u64, dropped: u64) {
        self.savings = self.savings / 2 + dropped;
        // One block may rule out nothing by bad luck.
        let pays = self.lead == 1 || self.savings > read;
        self.lead = if pays && read + dropped > 0 {
            self.lead.checked_mul(2).unwrap_or(0)
        } else {
            0
        };
    }

    /// Drops what cannot match, and what the front stands in `relation` to.
    pub fn drop_settled(
        &self,
        unread: &mut Unread,
        front: &Front,
        relation: Relation,
    ) -> Result<Dropped> {
        let mut dropped = Dropped::default();
        for Ranked { summary, .. } in self.pages.values().flatten().chain([&self.segments]) {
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

    /// The best segments that have unread rows.
    fn promising(&self, unread: &Unread, count: usize) -> Vec<usize> {
        let whole = &self.segments.summary.pieces;
        let mut segments = self.segments.best_first();
        segments.retain(|&segment| unread.first_in(&whole[segment]).is_some());
        segments.truncate(count);
        segments
    }

    /// Gets the page statistics of up to `count` promising segments. Returns whether any are new.
    pub async fn look_ahead<S: Source>(
        &mut self,
        source: &Arc<S>,
        unread: &Unread,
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
            let ranked = summary.map(|summary| Ranked::new(summary, &self.directions));
            self.pages.insert(segment, ranked.transpose()?);
        }
        Ok(any)
    }

    /// Takes up to `count` promising blocks from the segments looked at: none, if all look alike.
    pub async fn take_promising<S: Source>(
        &self,
        source: &Arc<S>,
        unread: &mut Unread,
        count: usize,
    ) -> Result<Vec<Taken>> {
        let whole = &self.segments.summary.pieces;
        let mut segments = self.promising(unread, count);
        segments.retain(|segment| self.pages.contains_key(segment));
        let mut taken = Vec::new();
        for &segment in &segments {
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

    /// The segments, with the most promising first.
    pub fn best_first(&self) -> Vec<usize> {
        self.segments.best_first()
    }

    /// The statistics of the segments.
    pub fn summary(&self) -> &Summary {
        &self.segments.summary
    }
}
