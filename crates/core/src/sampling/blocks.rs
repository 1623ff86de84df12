//! DOUBLE over blocks, the default sampling algorithm: draw, verify, merge and double, with a
//! stopping rule that holds for any layout of the rows.
//!
//! ```text
//! lead     read 1, 2, 4, ... promising blocks, while that rules out more rows than it reads
//!
//! rounds   until the test passes or the deadline comes:
//!            read a few promising blocks                           guide.rs
//!            if a scan of the rest is cheaper, scan and stop       exact.rs
//!            fix the stake, and the number of draws                betting.rs, schedule.rs
//!            under a selective filter, probe rows to find blocks   selectivity.rs
//!            on object storage, fetch later rounds' blocks too     draw_queue.rs
//!            draw blocks; for each in turn, bet and then merge     checked_block.rs
//!            drop the pieces that the new front rules out          guide.rs
//! ```
//!
//! # Example
//!
//! Take ε = 0.1 and δ = 0.05, so that the wealth must reach 20. The table has 10,000 blocks of
//! 1,000 rows. It is shuffled, so no block looks promising and the lead ends at once.
//!
//! ```text
//! round  stake  draws  uncovered rows  wealth
//!                      in each block   afterwards
//!   1    0        1        1000          1      the answer is empty, and nothing is staked
//!   2    0        2          20          1      round 1 gave no reason to stake anything
//!   3    0.95     4           8          1.45   round 2 would have won, so the stake rises
//!   4    0.95    29           4         21.8    the 28th bet passes the test
//! ```
//!
//! After round 3 the answer looks good, so the schedule allows 32 draws where doubling would give
//! 8. The test expects 29 to be enough. The answer is the skyline of the 35 blocks that were
//! merged.
//!
//! # Invariant
//!
//! Whenever the loop waits, the test has accounted for a block if and only if the block has been
//! merged or dropped, and the answer covers every matching row of those blocks. So a deadline can
//! cancel the loop at any `await`, and the test still describes the answer. A final scan merges and
//! drops rows without telling the test, which only makes the answer better than the test says.

use std::sync::Arc;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};

use super::betting::{BettingTest, BlockCounts, Odds};
use super::checked_block::{CheckedBlock, ReadPurpose};
use super::draw_queue::{DrawQueue, TakenBlock};
use super::guide::Guide;
use super::pace::Pace;
use super::schedule::{RoundProgress, Schedule};
use super::selectivity::Selectivity;
use super::unread::{SegmentRuns, UnreadRows};
use super::{Deadline, Guarantee, Method, Outcome, Piece, Rng, Source, exact};
use crate::dominance::{Relation, Result, Skyline};

/// The share of the unread rows past which a scan is cheaper than a sample. A row costs about twice
/// as much to read in a drawn block as in a scan, because of the lookups and dictionaries that each
/// block needs.
pub(super) const MOST_SAMPLED: f64 = 0.4;
/// The share of the unread rows that a sample must have read, or need even at best, before a
/// forecast may give it up for a scan. This limits what a wrong forecast can cost.
const LEAST_HOPELESS: f64 = 0.1;
/// The number of blocks that a sample must have cost before a forecast is trusted.
const LEAST_FORECAST_BLOCKS: u64 = 8;
/// A forecast is also trusted once the sample has cost this share of the unread rows, so that a
/// small table can turn to a scan after its first block.
const LEAST_FORECAST_SHARE: f64 = 1.0 / 64.0;
/// The largest answer that is brought up to date just to recount one block. Merging a larger answer
/// for the sake of one bet costs more than the draws that it saves.
const MOST_ROWS_FOR_RECOUNT: usize = 4096;
/// The lead counts as near its end once one step would read this share of the unread rows.
const LEAD_END_SHARE: f64 = 1.0 / 64.0;
/// The share of the time before a deadline that the lead may take. It is limited because the lead
/// places no bets, and so may certify nothing.
const MOST_LEAD_TIME: f64 = 1.0 / 3.0;
/// The most blocks that are read ahead, which is enough for a whole sample at ε = 0.01.
const MOST_AHEAD: usize = 512;
/// The most blocks that are read ahead under a deadline. Later draws delay the ones whose turn has
/// come, and the time may end before theirs.
const MOST_AHEAD_IN_TIME: usize = 128;
/// The blocks that are read ahead while it is unclear what the sample will need. They are enough
/// for the first three rounds.
const FEW_AHEAD: usize = 12;
/// The draws of the first two rounds, which stake nothing because the answer is still empty.
const UNSTAKED_DRAWS: f64 = 3.0;

/// Merges blocks of `source` into `skyline` until `guarantee` is met or `deadline` is reached.
pub(super) async fn run<S: Source>(
    source: &Arc<S>,
    skyline: &mut Skyline,
    guarantee: Guarantee,
    mut rng: Rng,
    deadline: &Deadline,
) -> Result<Outcome> {
    let unread = UnreadRows::all(source.segments());
    let mut sampling = SamplingLoop {
        source,
        guide: Guide::new(source.as_ref(), skyline.order().directions())?,
        test: BettingTest::new(guarantee, unread.rows()),
        schedule: Schedule::new(guarantee.epsilon),
        total_rows: unread.rows(),
        unread,
        draws: DrawQueue::new(source, &mut rng),
        block_rows: None,
        skyline,
        guarantee,
        deadline,
        pace: Pace::new(deadline),
        merged: MergedTotals::default(),
        selectivity: Selectivity::new(),
        dropped_ties: false,
    };
    // The deadline may cancel this work at any `await`. The module's invariant makes that safe.
    let work = async {
        sampling.lead().await?;
        sampling.rounds(rng).await
    };
    let scanned = deadline.race(work).await.transpose()?.flatten();

    let mut outcome = Outcome {
        method: Method::Blocks,
        exact: sampling.merged.rows + sampling.merged.dropped == sampling.total_rows
            && !sampling.dropped_ties,
        estimated_error: sampling.test.estimated_error(),
        certified_error: sampling.test.certified_error(),
        rounds: sampling.schedule.rounds(),
        sample_rows: sampling.merged.matching,
        too_many_groups: false,
    };
    if let Some(rows) = scanned {
        outcome.sample_rows += rows;
        (outcome.estimated_error, outcome.certified_error) = (0.0, 0.0);
        if !sampling.dropped_ties {
            (outcome.method, outcome.exact) = (Method::Exact, true);
        }
    }
    Ok(outcome)
}

/// Running totals of the blocks that have been merged into the answer or dropped.
#[derive(Default)]
struct MergedTotals {
    /// The number of merged blocks, both drawn and promising.
    blocks: u64,
    /// The number of stored rows in the merged blocks.
    rows: u64,
    /// The number of matching rows in the merged blocks.
    matching: u64,
    /// The number of stored rows that statistics ruled out without a read.
    dropped: u64,
    /// The cost of the probes so far, in blocks.
    probed: f64,
}

impl MergedTotals {
    fn add(&mut self, count: BlockCounts) {
        self.blocks += 1;
        self.rows += count.rows;
        self.matching += count.matching;
    }
}

/// The state of one execution of DOUBLE over blocks.
struct SamplingLoop<'a, S> {
    source: &'a Arc<S>,
    skyline: &'a mut Skyline,
    guide: Guide,
    guarantee: Guarantee,
    test: BettingTest,
    schedule: Schedule,
    deadline: &'a Deadline,
    pace: Pace<'a>,
    unread: UnreadRows,
    draws: DrawQueue<S>,
    /// The rows of one block, once reading ahead has needed to know what a draw may cost.
    block_rows: Option<usize>,
    /// The stored rows of the table, without the held segments once those have been merged.
    total_rows: u64,
    merged: MergedTotals,
    selectivity: Selectivity,
    /// Whether a piece was dropped that may hold rows equal to a row of the answer. Such rows are
    /// covered, but an exact skyline includes them, so the answer can no longer be called exact.
    dropped_ties: bool,
}

impl<S: Source> SamplingLoop<'_, S> {
    fn is_over(&self) -> bool {
        self.test.is_passed() || self.deadline.is_reached()
    }

    /// Runs the *lead*: reads promising blocks in doubling steps, before any random draw. Where
    /// statistics rule out much, the lead ends the query as early as it would end an exact one.
    async fn lead(&mut self) -> Result<()> {
        let segments = self.source.segments().iter().enumerate();
        let held = segments.filter(|&(segment, _)| self.source.is_held(segment));
        let held = held
            .map(|(segment, &rows)| {
                self.unread.take(&Piece {
                    segment,
                    rows: 0..rows,
                })
            })
            .collect();
        // Held segments are not blocks, so they must not count towards the mean size of a block.
        let mut results = self.read(held);
        while let Some(block) = results.try_next().await? {
            self.test.cover(block.count.rows, block.count.matching);
            self.total_rows -= block.count.rows;
            self.merged.matching += block.count.matching;
            block.merge_into(self.skyline, &mut self.pace, 0.0)?;
        }

        self.drop_ruled_out()?;
        let until = self.deadline.now() + MOST_LEAD_TIME * self.deadline.left();
        while let Some(count) = self.guide.lead().filter(|&count| self.may_lead(count))
            && !self.is_over()
            && self.deadline.now() < until
        {
            let (read, dropped) = self.read_promising(count).await?;
            self.guide.end_lead_step(read, dropped);
        }
        Ok(())
    }

    /// Returns whether the lead may take a step of `count` blocks.
    ///
    /// The steps double, so all of them together read about twice the last one. The lead thus gets
    /// as many blocks in all as a sample would take, or four times that when it is near its end.
    fn may_lead(&self, count: usize) -> bool {
        let rows = count as f64 * self.merged.rows as f64 / self.merged.blocks.max(1) as f64;
        let is_near_end = rows >= LEAD_END_SHARE * self.unread.rows() as f64;
        count as f64 <= self.guarantee.fewest_blocks() * if is_near_end { 2.0 } else { 0.5 }
    }

    /// Runs rounds of random draws until the test passes or the deadline is reached. If it turns to
    /// a scan of the unread rows instead, returns the number of matching rows that the scan read.
    async fn rounds(&mut self, mut rng: Rng) -> Result<Option<u64>> {
        while !self.is_over() {
            let promising = self.schedule.promising().min(self.affordable() / 2);
            let (read, dropped) = self.read_promising(promising).await?;
            if self.is_over() {
                break;
            }
            if self.scan_is_better() {
                self.draws.clear();
                let (unread, guide) = (&mut self.unread, &mut self.guide);
                let rows = exact::read_rest(self.source, self.skyline, unread, guide).await?;
                return Ok(Some(rows));
            }

            self.read_ahead(dropped > read).await?;
            let enough = self.test.start_round(self.aim());
            let draws = self.schedule.start_round(enough);
            self.verify(draws, &mut rng).await?;
            if self.is_over() {
                break;
            }

            let dropped_rows = dropped + self.drop_ruled_out()?;
            self.schedule.aim_at(self.aim());
            self.schedule.end_round(RoundProgress {
                blocks_read: self.merged.blocks as usize,
                promising_rows: read,
                dropped_rows,
                estimated_error: self.test.estimated_error(),
            });
        }
        Ok(None)
    }

    /// Returns whether blocks are fetched before their round begins.
    fn reads_ahead(&self) -> bool {
        self.source.is_remote() && self.selectivity.probing().is_none()
    }

    /// Returns the most blocks that a round may read in the time left.
    ///
    /// While blocks are read ahead, the time of a round depends on later draws. It must then have
    /// no say in the sizes of rounds, and so in the stakes. The deadline just cuts the last round.
    fn affordable(&self) -> usize {
        match self.reads_ahead() {
            true => usize::MAX,
            false => self.pace.affordable(),
        }
    }

    /// On object storage, starts to fetch the blocks that the test will need even at best.
    /// `is_shrinking` says that statistics still rule out many rows, and so perhaps those blocks.
    async fn read_ahead(&mut self, is_shrinking: bool) -> Result<()> {
        if !self.reads_ahead() {
            return Ok(());
        }
        let block_rows = match self.block_rows {
            Some(rows) => rows,
            None => self.guide.block_rows(self.source, &self.unread).await?,
        };
        self.block_rows = Some(block_rows);
        let blocks = self.unread.rows() as f64 / block_rows as f64;
        let unstaked = (UNSTAKED_DRAWS - self.merged.blocks as f64).max(0.0);
        let needed = self.test.fewest_draws(self.selectivity.share()).ceil() + unstaked;

        let is_unclear = is_shrinking
            || self.source.is_filtered() && !self.selectivity.is_known()
            || self.merged.blocks < LEAST_FORECAST_BLOCKS && needed > MOST_SAMPLED * blocks;
        let most = match (is_unclear, self.deadline.is_set()) {
            (true, _) => FEW_AHEAD,
            (false, true) => MOST_AHEAD_IN_TIME.min(FEW_AHEAD * (1 + self.merged.blocks as usize)),
            (false, false) => MOST_AHEAD,
        };
        // The run may yet turn to a scan, which would fetch these blocks again.
        let count = needed.min(LEAST_HOPELESS * blocks) as usize;
        self.draws.read_ahead(&self.unread, count.min(most));
        Ok(())
    }

    /// Returns the error that stakes and round sizes are chosen for. That is ε, unless a deadline
    /// may put ε out of reach.
    fn aim(&self) -> f64 {
        match self.deadline.is_set() {
            true => self.test.attainable_error(),
            false => self.guarantee.epsilon,
        }
    }

    /// Brings the front up to date, and drops the unread pieces that cannot match or that the front
    /// covers. Returns the number of rows dropped.
    fn drop_ruled_out(&mut self) -> Result<u64> {
        self.pace.time_merge(|| self.skyline.merge_pending())?;
        self.pace.record_answer_rows(self.skyline.len());
        let front = self.skyline.front();
        let dropped = self
            .guide
            .drop_ruled_out(&mut self.unread, &front, Relation::Covers)?;
        let covered = dropped.dominated + dropped.tied;
        let rows = covered + dropped.cannot_match;
        // Under `WHERE` or with deleted rows, it is unknown how many of the covered rows match.
        // Counting them as seen would overstate the credit, so none is counted.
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

    /// Reads and merges up to `count` blocks that the guide chooses. They are not random, so they
    /// place no bets. Returns the number of rows read, and the number of rows dropped unread.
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
            dropped += self.drop_ruled_out()?;
        }
        if self.is_over() {
            return Ok((0, dropped));
        }
        self.pace.start_step(count);
        let blocks = self
            .guide
            .take_promising(self.source, &mut self.unread, count)
            .await?;
        let read = blocks.iter().map(SegmentRuns::rows).sum();
        let (taken, mut results) = (blocks.len(), self.read(blocks));
        while !self.deadline.is_reached()
            && let Some(block) = results.try_next().await?
        {
            self.test.cover(block.count.rows, block.count.matching);
            self.merged.add(block.count);
            block.merge_into(self.skyline, &mut self.pace, self.source.late_share())?;
        }
        self.pace.end_step(taken);
        if read > 0 {
            dropped += self.drop_ruled_out()?;
        }
        Ok((read, dropped))
    }

    /// Draws up to `draws` blocks at random. For each block in the order drawn, resolves its bet
    /// and only then merges it. Stops early if the test passes or the deadline is reached.
    async fn verify(&mut self, draws: usize, rng: &mut Rng) -> Result<()> {
        let draw_cost = self.selectivity.draw_cost();
        let draws = (draws as f64).min(self.affordable() as f64 / draw_cost);
        self.pace.start_step((draws * draw_cost) as usize);
        let (probe_cost, mut probed) = (self.selectivity.probing(), 0.0);
        let blocks = match probe_cost {
            Some(cost) => {
                self.draws.clear();
                let probes = (draws / self.selectivity.share()).ceil() as usize;
                let (blocks, matched) = self.unread.draw_matching(self.source, probes, rng).await?;
                self.selectivity.record(probes, matched as f64);
                probed = cost * probes as f64;
                all_of(blocks)
            }
            None => self.draws.take(&mut self.unread, draws as usize).boxed(),
        };
        self.merged.probed += probed;
        let mut results = check(self.source, self.skyline, blocks, ReadPurpose::Drawn);
        let (mut drawn, mut first_segment) = (0, None);
        // The skyline also merges its pending rows by itself, at moments that depend on timing. To
        // keep the bets reproducible, its size is noted only after merges that this loop asks for.
        let mut answer_rows = self.skyline.len();
        while !self.test.is_passed()
            && !self.deadline.is_reached()
            && let Some(mut block) = results.try_next().await?
        {
            drawn += 1;
            first_segment.get_or_insert(block.segment);
            let odds = match probe_cost {
                Some(_) => Odds::by_matching_rows(block.count, self.selectivity.share()),
                None => {
                    let share = block.count.matching as f64 / block.count.rows as f64;
                    self.selectivity.record(1, share);
                    Odds::by_rows(block.count)
                }
            };
            // The whole round was counted against the front from before the round. Several blocks
            // of one unusual kind would each lose their bet, though the first of them covers the
            // others. So before a large loss, recount against all the blocks that came earlier.
            if let Some(survivors) = &block.survivors
                && answer_rows <= MOST_ROWS_FOR_RECOUNT
                && self.test.loses_much(block.count, odds)
            {
                self.skyline.merge_pending()?;
                answer_rows = self.skyline.len();
                block.count.uncovered = self.skyline.uncovered(survivors)?;
            }
            self.test.bet(block.count, odds);
            self.merged.add(block.count);
            block.merge_into(self.skyline, &mut self.pace, self.source.late_share())?;
        }
        self.pace.end_step(drawn + probed.ceil() as usize);
        if let Some(segment) = first_segment.filter(|_| self.selectivity.needs_probe_cost()) {
            let share = self.source.probe_share(segment).await?;
            self.selectivity.set_probe_cost(share);
        }
        Ok(())
    }

    /// Reads and checks `blocks`, which were not drawn at random.
    fn read(&self, blocks: Vec<SegmentRuns>) -> BoxStream<'static, Result<CheckedBlock>> {
        let blocks = all_of(blocks);
        check(self.source, self.skyline, blocks, ReadPurpose::Promising)
    }

    /// Returns whether a scan of the unread rows is cheaper than the draws still needed, and would
    /// end before the deadline.
    fn scan_is_better(&self) -> bool {
        if self.merged.blocks == 0 {
            return false;
        }
        let block_rows = self.merged.rows as f64 / self.merged.blocks as f64;
        // Every row of a block that a probe has found counts as evidence.
        let evidence = self
            .selectivity
            .probing()
            .map_or(self.selectivity.share(), |_| 1.0);
        let to_read = self.test.fewest_draws(evidence) * self.selectivity.draw_cost() * block_rows;
        let spent = self.merged.rows as f64 + self.merged.probed * block_rows;
        let unread = self.unread.rows() as f64;
        // Blocks differ in size between writers and between the arms of a union, so the first few
        // say little about the cost of the rest. Probes count too, since they may find no block.
        let enough = LEAST_FORECAST_BLOCKS as f64 * block_rows;
        if spent < enough.min(LEAST_FORECAST_SHARE * unread) {
            return false;
        }
        let cost = to_read.max(spent);
        let is_hopeless = cost > LEAST_HOPELESS * unread && self.stays_poor(MOST_SAMPLED * unread);
        (is_hopeless || cost > MOST_SAMPLED * unread) && self.pace.fits(unread / block_rows)
    }

    /// Forecasts whether the error would still be too near ε to prove after reading `rows` rows.
    ///
    /// A skyline that is a large share of the rows read leaves about that share of the other rows
    /// uncovered. The forecast assumes that the share falls no faster than with the square root of
    /// the rows read.
    fn stays_poor(&self, rows: f64) -> bool {
        let share = self.skyline.len() as f64 / self.merged.matching.max(1) as f64;
        let error = share.min(self.test.estimated_error());
        self.merged.blocks >= LEAST_FORECAST_BLOCKS
            && error * (self.merged.rows as f64 / rows).sqrt() > self.guarantee.epsilon / 2.0
    }
}

fn all_of(blocks: Vec<SegmentRuns>) -> BoxStream<'static, Result<TakenBlock>> {
    futures::stream::iter(blocks)
        .map(|rows| Ok(rows.into()))
        .boxed()
}

/// Reads `blocks` concurrently, each as soon as it is found, and yields them in order, checked
/// against the current front of `skyline`.
///
/// A later block is thus counted against an answer that lacks the earlier blocks of the same call.
/// An older answer covers less, so that count errs on the safe side.
fn check<'a, S: Source>(
    source: &Arc<S>,
    skyline: &Skyline,
    blocks: BoxStream<'a, Result<TakenBlock>>,
    purpose: ReadPurpose,
) -> BoxStream<'a, Result<CheckedBlock>> {
    let (front, order) = (skyline.front(), skyline.order().clone());
    let (source, concurrency) = (source.clone(), source.concurrency());
    let start = move |block| {
        let (block, front, order) = ((block, purpose.clone()), front.clone(), order.clone());
        source.spawn(CheckedBlock::read(source.clone(), block, front, order))
    };
    blocks.map_ok(start).try_buffered(concurrency).boxed()
}
