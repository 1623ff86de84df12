//! `PER GROUP`: DOUBLE over blocks with a guarantee for every `DIFF` group.
//!
//! Each of the G groups has a [`BettingTest`] of its own, at δ/G. A group is *open* until its test
//! passes. All open groups share the draws, so the odds must serve the neediest of them. At the
//! start of a round, each unread block gets a *weight*: the largest share that it holds of any open
//! group's unread rows, by the [`Census`].
//!
//! ```text
//!             block 0   block 1   block 2   block 3    unread
//! Oslo          100       100       100       100        400
//! Røros           -         -         3         1          4
//! weight       0.25      0.25      0.75      0.25
//! ```
//!
//! Block 2 is drawn three times as often as block 0, for the sake of Røros. A drawn block resolves
//! a bet for each open group that it has rows of. To Oslo, block 2 counts as 0.75 · 400 = 300 rows
//! of which only 100 match, which makes up for its better odds. A group that lies in a few blocks
//! gives those so much weight that it is soon read whole.
//!
//! The invariant is that of `blocks.rs`, for each group. `docs/guarantee.md` has the proof.

use std::sync::Arc;

use futures::TryStreamExt;
use rand::RngExt;
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;

use super::betting::{BettingTest, BlockCounts, Odds};
use super::blocks::{self, MOST_SAMPLED};
use super::census::{Census, MOST_BYTES, Part, PartGroups};
use super::checked_block::{CheckedBlock, ReadPurpose};
use super::guide::Guide;
use super::pace::Pace;
use super::source::in_order;
use super::unread::{SegmentRuns, UnreadRows};
use super::{Deadline, Guarantee, Method, Outcome, Piece, Rng, Source, exact};
use crate::dominance::{Budget, Result, Skyline};

/// The first round draws this many blocks for each unit of weight.
const FIRST_DRAWS: f64 = 2.0;
/// The share of the time before a deadline after which the census is given up.
const MOST_CENSUS_TIME: f64 = 0.9;

/// Merges blocks of `source` into `skyline` until every group meets `guarantee`, or `deadline` is
/// reached. The skyline's order must have a `DIFF` criterion.
pub(super) async fn run<S: Source>(
    source: &Arc<S>,
    skyline: &mut Skyline,
    guarantee: Guarantee,
    rng: Rng,
    deadline: &Deadline,
) -> Result<Outcome> {
    let order = skyline.order().clone();
    let census = deadline.race_for(MOST_CENSUS_TIME, Census::take(source, &order));
    let census = match census.await.transpose()? {
        Some(Some(census)) => census,
        Some(None) => {
            let rows = deadline.race(exact::read_all(source, skyline));
            let rows = rows.await.transpose()?;
            return Ok(Outcome {
                too_many_groups: true,
                ..rows.map_or_else(Outcome::unstarted, Outcome::exact)
            });
        }
        // Any group may be absent, but an ordinary sample is of more use than no rows.
        None => {
            let outcome = blocks::run(source, skyline, guarantee, rng, deadline).await?;
            let error = if outcome.exact { 0.0 } else { 1.0 };
            return Ok(Outcome {
                estimated_error: error,
                certified_error: error,
                ..outcome
            });
        }
    };
    let mut sampling = GroupSampling::new(source, skyline, census, guarantee, deadline);
    let scanned = deadline
        .race(sampling.rounds(rng))
        .await
        .transpose()?
        .flatten();

    let (rounds, tests) = (sampling.rounds, sampling.tests.iter());
    if let Some(rows) = scanned {
        return Ok(Outcome {
            rounds,
            too_many_groups: !sampling.bets_fit,
            ..Outcome::exact(sampling.matching + rows)
        });
    }
    Ok(Outcome {
        method: Method::Blocks,
        exact: sampling.rows == sampling.total_rows,
        estimated_error: tests
            .clone()
            .map(BettingTest::estimated_error)
            .fold(0.0, f64::max),
        certified_error: tests.fold(0.0, |worst, test| test.certified_error_above(worst)),
        rounds,
        sample_rows: sampling.matching,
        too_many_groups: false,
    })
}

/// The odds of one round's draws.
struct Weights {
    /// For each part, the weight of one of its unread rows. A block's weight is that of its rows.
    of_row: Vec<f64>,
    /// For each group, the bound on its unread rows when the round began.
    left: Vec<f64>,
    /// For each group, the weight of the unread blocks that have rows of it.
    of_group: Vec<f64>,
    /// The weight of all unread blocks when the round began.
    total: f64,
}

/// A block that has been taken from the unread rows, with the number of its part.
type PartBlock = (usize, SegmentRuns);

/// The state of one execution.
struct GroupSampling<'a, S> {
    source: &'a Arc<S>,
    skyline: &'a mut Skyline,
    census: Census,
    guarantee: Guarantee,
    /// The test of each group, at the group's number.
    tests: Vec<BettingTest>,
    deadline: &'a Deadline,
    pace: Pace<'a>,
    unread: UnreadRows,
    /// The reservation for the tests' records of their bets.
    memory: Box<dyn Budget>,
    /// Whether the memory limit has had room for those records so far.
    bets_fit: bool,
    /// The stored rows in all parts, without the held ones once those have been merged.
    total_rows: u64,
    rounds: u64,
    /// The drawn blocks that have been merged, their stored rows, and all merged matching rows.
    blocks: u64,
    rows: u64,
    matching: u64,
}

impl<'a, S: Source> GroupSampling<'a, S> {
    fn new(
        source: &'a Arc<S>,
        skyline: &'a mut Skyline,
        census: Census,
        guarantee: Guarantee,
        deadline: &'a Deadline,
    ) -> Self {
        let mut group_rows = vec![0; census.numbering.len()];
        for part in &census.parts {
            let bounds = part.bounds(part.piece.rows.len() as u64);
            bounds.for_each(|(group, rows)| group_rows[group] += rows);
        }
        // By the union bound, no group fails with probability at least 1 − δ.
        let delta = guarantee.delta / group_rows.len().max(1) as f64;
        let guarantee = Guarantee { delta, ..guarantee };
        let pieces = census.parts.iter().map(|part| &part.piece);
        let unread = UnreadRows::only(source.segments().len(), pieces);
        Self {
            tests: group_rows
                .into_iter()
                .map(|rows| BettingTest::new(guarantee, rows))
                .collect(),
            pace: Pace::new(deadline),
            memory: source.budget(),
            bets_fit: true,
            total_rows: unread.rows(),
            source,
            skyline,
            census,
            guarantee,
            deadline,
            unread,
            rounds: 0,
            blocks: 0,
            rows: 0,
            matching: 0,
        }
    }

    /// Runs rounds until all tests pass or the deadline is reached. If it turns to a scan of the
    /// unread rows instead, returns the number of matching rows that the scan read.
    async fn rounds(&mut self, mut rng: Rng) -> Result<Option<u64>> {
        let parts = self.census.parts.iter().enumerate();
        let held = parts.filter(|(_, part)| self.source.is_held(part.piece.segment));
        let held = held
            .map(|(number, part)| (number, self.unread.take(&part.piece)))
            .collect();
        self.read(held, None).await?;

        while !self.deadline.is_reached() && !self.tests.iter().all(BettingTest::is_passed) {
            self.pace.time_merge(|| self.skyline.merge_pending())?;
            self.pace.record_answer_rows(self.skyline.len());
            let weights = self.weights();
            let bets = self.tests.iter().map(BettingTest::bytes).sum();
            self.bets_fit = bets <= MOST_BYTES && self.memory.resize(bets).is_ok();
            if !self.bets_fit || self.scan_is_better(&weights) {
                self.census.parts = Vec::new();
                self.census.memory.resize(0)?;
                let mut guide =
                    Guide::new(self.source.as_ref(), self.skyline.order().directions())?;
                let rows =
                    exact::read_rest(self.source, self.skyline, &mut self.unread, &mut guide);
                return rows.await.map(Some);
            }
            let draws = self.start_round(&weights).min(self.pace.affordable());
            self.pace.start_step(draws);
            let blocks = self.draw(&weights, draws, &mut rng).await?;
            let drawn = blocks.len();
            self.read(blocks, Some(weights)).await?;
            self.pace.end_step(drawn);
        }
        Ok(None)
    }

    /// Weighs the unread blocks, as the module's example shows.
    fn weights(&self) -> Weights {
        let left: Vec<_> = self.tests.iter().map(|test| test.unread() as f64).collect();
        let is_open: Vec<_> = self.tests.iter().map(|test| !test.is_passed()).collect();
        let (mut of_row, mut of_group, mut total) = (Vec::new(), vec![0.0; left.len()], 0.0);
        for part in &self.census.parts {
            let rows = self.unread.rows_in(&part.piece);
            let open = part.bounds(rows).filter(|&(group, _)| is_open[group]);
            let weight = open
                .map(|(group, rows)| rows as f64 / left[group])
                .fold(0.0, f64::max);
            part.bounds(rows)
                .for_each(|(group, _)| of_group[group] += weight);
            of_row.push(weight / rows.max(1) as f64);
            total += weight;
        }
        Weights {
            of_row,
            left,
            of_group,
            total,
        }
    }

    /// Fixes the stake of each open group, and returns the number of blocks to draw: as many as
    /// have been read, or fewer if those should pass every test.
    fn start_round(&mut self, weights: &Weights) -> usize {
        self.rounds += 1;
        let mut enough = 0.0f64;
        for (test, weight) in self
            .tests
            .iter_mut()
            .zip(&weights.of_group)
            .filter(|group| !group.0.is_passed())
        {
            let aim = match self.deadline.is_set() {
                true => test.attainable_error(),
                false => self.guarantee.epsilon,
            };
            // A group bets only on the share of the draws that have rows of it.
            let bets = test
                .start_round(aim)
                .map_or(f64::INFINITY, |bets| bets as f64);
            enough = enough.max(bets * weights.total / weight);
        }
        let least = FIRST_DRAWS * weights.total;
        (enough.min(self.blocks as f64).max(least).ceil() as usize).max(1)
    }

    /// Draws and takes up to `count` blocks one after another, each with a probability in
    /// proportion to its weight. Like [`UnreadRows::draw`], it draws rows in waves, and rejects a
    /// row whose block has been taken.
    async fn draw(
        &mut self,
        weights: &Weights,
        count: usize,
        rng: &mut Rng,
    ) -> Result<Vec<PartBlock>> {
        let mut drawn = Vec::new();
        while drawn.len() < count {
            let parts = self
                .census
                .parts
                .iter()
                .enumerate()
                .filter(|&(number, _)| weights.of_row[number] > 0.0);
            let runs = parts.flat_map(|(number, part)| {
                self.unread
                    .runs_in(&part.piece)
                    .map(move |run| (number, run))
            });
            let runs: Vec<_> = runs.collect();
            let odds = runs
                .iter()
                .map(|(number, run)| weights.of_row[*number] * run.len() as f64);
            // This fails if no block of an open group is left.
            let Ok(odds) = WeightedIndex::new(odds) else {
                break;
            };
            let spot = |_| {
                let (number, run) = runs[odds.sample(rng)].clone();
                let part = &self.census.parts[number];
                let row = matches!(part.groups, PartGroups::One(_)).then(|| rng.random_range(run));
                (number, part.piece.clone(), row)
            };
            let spots = (drawn.len()..count).map(spot).collect();
            let locate =
                |source: Arc<S>, (number, mut piece, row): (usize, Piece, Option<usize>)| async move {
                    if let Some(row) = row {
                        let block = source.block_at(piece.segment, row).await?.rows;
                        piece.rows =
                            block.start.max(piece.rows.start)..block.end.min(piece.rows.end);
                    }
                    Ok((number, piece))
                };
            let blocks: Vec<_> = in_order(self.source, spots, locate).try_collect().await?;
            let taken = blocks
                .iter()
                .map(|(number, block)| (*number, self.unread.take(block)));
            drawn.extend(taken.filter(|(_, block)| !block.runs.is_empty()));
        }
        Ok(drawn)
    }

    /// Reads the blocks, and for each in turn resolves the bets and then merges it. Without
    /// `weights`, the blocks were not drawn at random and place no bets.
    async fn read(&mut self, blocks: Vec<PartBlock>, mut weights: Option<Weights>) -> Result<()> {
        let (front, order) = (self.skyline.front(), self.skyline.order().clone());
        let purpose = match weights {
            Some(_) => ReadPurpose::DrawnPerGroup(self.census.numbering.clone()),
            None => ReadPurpose::Promising,
        };
        let mut results = in_order(self.source, blocks, move |source, (part, block)| {
            let read = CheckedBlock::read(
                source,
                (block.into(), purpose.clone()),
                front.clone(),
                order.clone(),
            );
            async move { Ok((part, read.await?)) }
        });
        let mut open = self.tests.iter().filter(|test| !test.is_passed()).count();
        // Held rows are all merged, even once every test has passed.
        while (open > 0 || weights.is_none())
            && !self.deadline.is_reached()
            && let Some((part, block)) = results.try_next().await?
        {
            open -= self.account(part, &block, weights.as_mut());
            match weights {
                Some(_) => {
                    (self.blocks, self.rows) = (self.blocks + 1, self.rows + block.count.rows)
                }
                // Held rows cost nothing, and must not make the sample seem larger than it is.
                None => self.total_rows -= block.count.rows,
            }
            self.matching += block.count.matching;
            block.merge_into(self.skyline, &mut self.pace, self.source.late_share())?;
        }
        Ok(())
    }

    /// Tells the test of each group in a block about the block. Returns how many tests that passes.
    fn account(
        &mut self,
        number: usize,
        block: &CheckedBlock,
        mut weights: Option<&mut Weights>,
    ) -> usize {
        let (part, mut passed) = (&self.census.parts[number], 0);
        for (group, rows) in part.bounds(block.count.rows) {
            let matching = match part.groups {
                PartGroups::One(_) => block.count.matching,
                PartGroups::Counted(_) => rows,
            };
            let test = &mut self.tests[group];
            let was_open = !test.is_passed();
            match weights.as_deref_mut().filter(|_| was_open) {
                Some(weights) => {
                    let found = block
                        .uncovered
                        .binary_search_by_key(&(group as u32), |entry| entry.0);
                    let uncovered = found.map_or(0, |at| block.uncovered[at].1);
                    let (weight, left) = (
                        weights.of_row[number] * block.count.rows as f64,
                        weights.left[group],
                    );
                    let odds = Odds::weighted(weight * left, weights.of_group[group] * left);
                    test.bet(
                        BlockCounts {
                            rows,
                            matching,
                            uncovered,
                        },
                        odds,
                    );
                    weights.of_group[group] -= weight;
                }
                None => test.cover(rows, matching),
            }
            passed += usize::from(was_open && test.is_passed());
        }
        passed
    }

    /// Returns whether a scan of the unread rows is cheaper than the draws still needed, and would
    /// end before the deadline.
    fn scan_is_better(&self, weights: &Weights) -> bool {
        let open = self.tests.iter().filter(|test| !test.is_passed());
        let draws_by_weight = open.map(|test| test.fewest_draws(1.0)).fold(0.0, f64::max);
        let block_rows = self.rows as f64 / self.blocks.max(1) as f64;
        let expected = |(part, of_row): (&Part, &f64)| {
            let rows = self.unread.rows_in(&part.piece) as f64;
            let size = match part.groups {
                PartGroups::One(_) => block_rows,
                PartGroups::Counted(_) => rows,
            };
            rows * (draws_by_weight * of_row * size).min(1.0)
        };
        let to_read: f64 = self
            .census
            .parts
            .iter()
            .zip(&weights.of_row)
            .map(expected)
            .sum();
        // The rows read so far count for half, since the census has been paid for too.
        let (cost, unread) = (
            to_read.max(self.rows as f64 / 2.0),
            self.unread.rows() as f64,
        );
        cost > MOST_SAMPLED * unread
            && (!self.deadline.is_set() || self.blocks > 0 && self.pace.fits(unread / block_rows))
    }
}
