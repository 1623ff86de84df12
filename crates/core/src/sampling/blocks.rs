//! DOUBLE over blocks: draw, verify, merge, double, with a stopping rule that holds for any layout.

use std::sync::Arc;

use futures::TryStreamExt;
use futures::stream::BoxStream;

use super::betting::Test;
use super::block::{Block, Purpose};
use super::guide::Guide;
use super::pace::Pace;
use super::schedule::{Progress, Schedule};
use super::source::in_order;
use super::unread::{Taken, Unread};
use super::{Deadline, Guarantee, Method, Outcome, Rng, Source, exact};
use crate::dominance::{Relation, Result, Skyline};

/// A row read in a drawn block costs about twice as much as one read in a scan, for the lookups
/// and dictionaries around it. Past this share of the unread rows, a scan is the better plan.
const MOST_SAMPLED: f64 = 0.4;
/// A sample is given up on a forecast only if it would take this share at best, so that a wrong
/// forecast cannot cost much.
const LEAST_HOPELESS: f64 = 0.1;
/// The blocks that a forecast needs.
const TELLING_BLOCKS: u64 = 8;
/// Settling a larger answer for the sake of one bet costs more than the draws that it saves.
const MOST_RESETTLED_ROWS: usize = 4096;
/// The lead is near its end once a step reads this share of the unread rows.
const NEARLY_LED: f64 = 1.0 / 64.0;
/// Under a deadline the lead ends after this share of the time, since it may certify nothing.
const MOST_TIME_LED: f64 = 1.0 / 3.0;

pub(super) async fn run<S: Source>(
    source: &Arc<S>,
    skyline: &mut Skyline,
    guarantee: Guarantee,
    rng: Rng,
    deadline: &Deadline,
) -> Result<Outcome> {
    let unread = Unread::all(source.segments());
    let mut run = Run {
        source,
        guide: Guide::new(source.as_ref(), skyline.order().directions())?,
        test: Test::new(guarantee, unread.rows()),
        schedule: Schedule::new(guarantee.epsilon),
        total_rows: unread.rows(),
        unread,
        skyline,
        guarantee,
        deadline,
        pace: Pace::new(deadline),
        merged: Merged::default(),
        dropped_ties: false,
    };
    // Wherever the work waits, each block is either merged and accounted for, or neither.
    let work = async {
        run.lead().await?;
        run.rounds(rng).await
    };
    let scanned = deadline.race(work).await.transpose()?.flatten();

    let mut outcome = Outcome {
        method: Method::Blocks,
        exact: run.merged.rows + run.merged.dropped == run.total_rows && !run.dropped_ties,
        estimated_error: run.test.estimated_error(),
        certified_error: run.test.certified_error(),
        rounds: run.schedule.rounds(),
        sample_rows: run.merged.matching,
    };
    if let Some(rows) = scanned {
        outcome.sample_rows += rows;
        (outcome.estimated_error, outcome.certified_error) = (0.0, 0.0);
        if !run.dropped_ties {
            (outcome.method, outcome.exact) = (Method::Exact, true);
        }
    }
    Ok(outcome)
}

#[derive(Default)]
struct Merged {
    blocks: u64,
    rows: u64,
    matching: u64,
    dropped: u64,
}

struct Run<'a, S> {
    source: &'a Arc<S>,
    skyline: &'a mut Skyline,
    guide: Guide,
    guarantee: Guarantee,
    test: Test,
    schedule: Schedule,
    deadline: &'a Deadline,
    pace: Pace<'a>,
    unread: Unread,
    total_rows: u64,
    merged: Merged,
    dropped_ties: bool,
}

impl<S: Source> Run<'_, S> {
    fn is_over(&self) -> bool {
        self.test.is_passed() || self.deadline.is_reached()
    }

    /// Where statistics tell much, the lead ends the query as soon as it would end an exact one.
    async fn lead(&mut self) -> Result<()> {
        self.drop_settled()?;
        let until = self.deadline.now() + MOST_TIME_LED * self.deadline.left();
        while let Some(count) = self.guide.lead().filter(|&count| self.may_lead(count))
            && !self.is_over()
            && self.deadline.now() < until
        {
            let (read, dropped) = self.read_promising(count).await?;
            self.guide.led(read, dropped);
        }
        Ok(())
    }

    /// The lead gets as many blocks as the sample would take, or four times that near its end.
    fn may_lead(&self, count: usize) -> bool {
        let rows = count as f64 * self.merged.rows as f64 / self.merged.blocks.max(1) as f64;
        let is_near_end = rows >= NEARLY_LED * self.unread.rows() as f64;
        count as f64 <= self.guarantee.fewest_blocks() * if is_near_end { 2.0 } else { 0.5 }
    }

    /// If it turns to a scan of the rest, returns the rows which that merged.
    async fn rounds(&mut self, mut rng: Rng) -> Result<Option<u64>> {
        while !self.is_over() {
            let promising = self.schedule.promising().min(self.pace.affordable() / 2);
            let (read, dropped) = self.read_promising(promising).await?;
            if self.is_over() {
                break;
            }
            if self.scan_is_better() {
                let (unread, guide) = (&mut self.unread, &mut self.guide);
                let rows = exact::read_rest(self.source, self.skyline, unread, guide).await?;
                return Ok(Some(rows));
            }

            let enough = self.test.start_round(self.aim());
            let draws = self.schedule.start_round(enough);
            self.verify(draws.min(self.pace.affordable()), &mut rng)
                .await?;
            if self.is_over() {
                break;
            }

            let dropped_rows = dropped + self.drop_settled()?;
            self.schedule.aim_at(self.aim());
            self.schedule.end_round(Progress {
                blocks_read: self.merged.blocks as usize,
                promising_rows: read,
                dropped_rows,
                estimated_error: self.test.estimated_error(),
            });
        }
        Ok(None)
    }

    /// The error that stakes and rounds are chosen for.
    fn aim(&self) -> f64 {
        match self.deadline.is_set() {
            true => self.test.attainable_error(),
            false => self.guarantee.epsilon,
        }
    }

    /// Returns the number of rows dropped.
    fn drop_settled(&mut self) -> Result<u64> {
        self.pace.settling(|| self.skyline.merge_pending())?;
        self.pace.settled(self.skyline.len());
        let front = self.skyline.front();
        let dropped = self
            .guide
            .drop_settled(&mut self.unread, &front, Relation::Covers)?;
        let covered = dropped.dominated + dropped.tied;
        let rows = covered + dropped.cannot_match;
        // Under `WHERE`, nobody knows how many of the covered rows match.
        self.test.cover(
            rows,
            if self.source.is_filtered() {
                0
            } else {
                covered
            },
        );
        self.dropped_ties |= dropped.tied > 0;
        self.merged.dropped += rows;
        Ok(rows)
    }

    /// Returns the rows read, and the rows dropped.
    async fn read_promising(&mut self, count: usize) -> Result<(u64, u64)> {
        if count == 0 {
            return Ok((0, 0));
        }
        let mut dropped = 0;
        if self
            .guide
            .look_ahead(self.source, &self.unread, count)
            .await?
        {
            dropped += self.drop_settled()?;
        }
        if self.is_over() {
            return Ok((0, dropped));
        }
        self.pace.start_step(count);
        let blocks = self
            .guide
            .take_promising(self.source, &mut self.unread, count)
            .await?;
        let read = blocks.iter().map(Taken::rows).sum();
        let (taken, mut results) = (blocks.len(), self.read(blocks, Purpose::Promising));
        while !self.deadline.is_reached()
            && let Some(block) = results.try_next().await?
        {
            self.test.cover(block.count.rows, block.count.matching);
            self.merge(block)?;
        }
        self.pace.end_step(taken);
        if read > 0 {
            dropped += self.drop_settled()?;
        }
        Ok((read, dropped))
    }

    async fn verify(&mut self, draws: usize, rng: &mut Rng) -> Result<()> {
        self.pace.start_step(draws);
        let blocks = self.unread.draw(self.source, draws, rng).await?;
        let (drawn, mut results) = (blocks.len(), self.read(blocks, Purpose::Drawn));
        // When the skyline settles by itself depends on timing, so only these settlings count.
        let mut settled_rows = self.skyline.len();
        while !self.is_over()
            && let Some(mut block) = results.try_next().await?
        {
            // Blocks of one unusual kind would each lose, though the first covers the others.
            if let Some(survivors) = &block.survivors
                && settled_rows <= MOST_RESETTLED_ROWS
                && self.test.loses_much(block.count)
            {
                self.skyline.merge_pending()?;
                settled_rows = self.skyline.len();
                block.count.uncovered = self.skyline.uncovered(survivors)?;
            }
            self.test.bet(block.count);
            self.merge(block)?;
        }
        self.pace.end_step(drawn);
        Ok(())
    }

    fn merge(&mut self, block: Block) -> Result<()> {
        self.merged.blocks += 1;
        self.merged.rows += block.count.rows;
        self.merged.matching += block.count.matching;
        for (rows, checked_against) in &block.candidates {
            self.pace
                .settling(|| self.skyline.push_sifted(rows, checked_against))?;
        }
        if !block.candidates.is_empty() {
            self.pace.add_holder(self.source.late_share());
        }
        Ok(())
    }

    /// Counts each block against the answer as it stands now, and keeps the rows that may improve
    /// on it. An older answer covers less, so counting against it errs on the safe side.
    fn read(&self, blocks: Vec<Taken>, purpose: Purpose) -> BoxStream<'static, Result<Block>> {
        let (front, order) = (self.skyline.front(), self.skyline.order().clone());
        in_order(self.source, blocks, move |source, block| {
            Block::read(source, (block, purpose), front.clone(), order.clone())
        })
    }

    /// Whether a scan is cheaper than the draws still needed, and there is time for it.
    fn scan_is_better(&self) -> bool {
        if self.merged.blocks == 0 {
            return false;
        }
        let block_rows = self.merged.rows as f64 / self.merged.blocks as f64;
        let to_read = self.test.fewest_draws() * block_rows;
        let unread = self.unread.rows() as f64;
        let is_hopeless =
            to_read > LEAST_HOPELESS * unread && self.stays_poor(MOST_SAMPLED * unread);
        (is_hopeless || to_read.max(self.merged.rows as f64) > MOST_SAMPLED * unread)
            && self.pace.fits(unread / block_rows)
    }

    /// Whether the error would still be too near ε to prove it after reading so many rows.
    ///
    /// A skyline that is a large share of the rows read leaves about that share of the others
    /// uncovered, and the share falls no faster than with the square root of the rows.
    fn stays_poor(&self, rows: f64) -> bool {
        let share = self.skyline.len() as f64 / self.merged.matching.max(1) as f64;
        let error = share.min(self.test.estimated_error());
        self.merged.blocks >= TELLING_BLOCKS
            && error * (self.merged.rows as f64 / rows).sqrt() > self.guarantee.epsilon / 2.0
    }
}
