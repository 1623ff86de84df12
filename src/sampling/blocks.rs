//! DOUBLE over blocks: draw, verify, merge, double, with a stopping rule that holds for any layout.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use futures::TryStreamExt;
use futures::stream::BoxStream;

use super::betting::{Count, Test};
use super::guide::Guide;
use super::schedule::{Progress, Schedule};
use super::source::in_order;
use super::unread::{Taken, Unread};
use super::{Guarantee, Method, Outcome, Rng, Source, exact};
use crate::dominance::{Front, Order, Relation, Result, Skyline, select, thinned};

/// A row read in a drawn block costs about twice as much as one read in a scan, for the lookups
/// and dictionaries around it. Past this share of the unread rows, a scan is the better plan.
const MOST_SAMPLED: f64 = 0.4;
/// Of a larger block, only its own skyline waits to be merged, so that memory stays bounded.
const MOST_UNREDUCED_ROWS: u64 = 32_768;
/// Settling a larger answer for the sake of one bet costs more than the draws that it saves.
const MOST_RESETTLED_ROWS: usize = 4096;

pub(super) async fn run<S: Source>(
    source: &Arc<S>,
    skyline: &mut Skyline,
    guarantee: Guarantee,
    mut rng: Rng,
) -> Result<Outcome> {
    let unread = Unread::all(source.segments());
    let mut run = Run {
        source,
        guide: Guide::new(source.as_ref(), skyline.order().directions())?,
        test: Test::new(guarantee, unread.rows()),
        total_rows: unread.rows(),
        unread,
        skyline,
        merged: Merged::default(),
        dropped_ties: false,
    };
    run.drop_settled()?;

    // Where statistics tell much, the lead ends the query as soon as it would end an exact one.
    // It gets no more blocks than the sample would take.
    let most_led = guarantee.fewest_blocks() / 2.0;
    while let Some(count) = run.guide.lead().filter(|&count| count as f64 <= most_led)
        && !run.test.is_passed()
    {
        let (read, dropped) = run.read_promising(count).await?;
        run.guide.led(read, dropped);
    }

    let mut schedule = Schedule::new(guarantee.epsilon);
    let mut scan_is_cheaper = false;
    while !run.test.is_passed() {
        let (read, dropped) = run.read_promising(schedule.promising()).await?;
        scan_is_cheaper = !run.test.is_passed() && run.scan_is_cheaper();
        if run.test.is_passed() || scan_is_cheaper {
            break;
        }
        let draws = schedule.start_round(run.test.start_round());
        run.verify(draws, &mut rng).await?;
        if !run.test.is_passed() {
            let dropped_rows = dropped + run.drop_settled()?;
            schedule.end_round(Progress {
                blocks_read: run.merged.blocks as usize,
                promising_rows: read,
                dropped_rows,
                estimated_error: run.test.estimated_error(),
            });
        }
    }

    let mut outcome = Outcome {
        method: Method::Blocks,
        exact: run.merged.rows + run.merged.dropped == run.total_rows && !run.dropped_ties,
        estimated_error: run.test.estimated_error(),
        rounds: schedule.rounds(),
        sample_rows: run.merged.matching,
    };
    if scan_is_cheaper {
        outcome.sample_rows += exact::read_rest(source, run.skyline, run.unread, run.guide).await?;
        outcome.estimated_error = 0.0;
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
    test: Test,
    unread: Unread,
    total_rows: u64,
    merged: Merged,
    dropped_ties: bool,
}

impl<S: Source> Run<'_, S> {
    /// Returns the number of rows dropped.
    fn drop_settled(&mut self) -> Result<u64> {
        self.skyline.settle()?;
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
        if self.test.is_passed() {
            return Ok((0, dropped));
        }
        let blocks = self
            .guide
            .take_promising(self.source, &mut self.unread, count)
            .await?;
        let read = blocks.iter().map(Taken::rows).sum();
        let mut results = self.read(blocks);
        while let Some(block) = results.try_next().await? {
            self.test.cover(block.count.rows, block.count.matching);
            self.merge(block)?;
        }
        if read > 0 {
            dropped += self.drop_settled()?;
        }
        Ok((read, dropped))
    }

    async fn verify(&mut self, draws: usize, rng: &mut Rng) -> Result<()> {
        let blocks = self.unread.draw(self.source, draws, rng).await?;
        let mut results = self.read(blocks);
        while !self.test.is_passed()
            && let Some(mut block) = results.try_next().await?
        {
            // Blocks of one unusual kind would each lose, though the first covers the others.
            if let Some(survivors) = &block.survivors
                && self.skyline.len() <= MOST_RESETTLED_ROWS
                && self.test.loses_much(block.count)
            {
                self.skyline.settle()?;
                block.count.uncovered = self.skyline.uncovered(survivors)?;
            }
            self.test.bet(block.count);
            self.merge(block)?;
        }
        Ok(())
    }

    fn merge(&mut self, block: Block) -> Result<()> {
        self.merged.blocks += 1;
        self.merged.rows += block.count.rows;
        self.merged.matching += block.count.matching;
        block
            .candidates
            .iter()
            .try_for_each(|rows| self.skyline.push_sifted(rows))
    }

    /// Counts each block against the answer as it stands now, and keeps the rows that may improve
    /// on it. An older answer covers less, so counting against it errs on the safe side.
    fn read(&self, blocks: Vec<Taken>) -> BoxStream<'static, Result<Block>> {
        let (front, order) = (self.skyline.front(), self.skyline.order().clone());
        in_order(self.source, blocks, move |source, block| {
            Block::read(source, block, front.clone(), order.clone())
        })
    }

    fn scan_is_cheaper(&self) -> bool {
        if self.merged.blocks == 0 {
            return false;
        }
        let block_rows = self.merged.rows as f64 / self.merged.blocks as f64;
        let to_read = self.test.fewest_draws() * block_rows;
        to_read.max(self.merged.rows as f64) > MOST_SAMPLED * self.unread.rows() as f64
    }
}

struct Block {
    count: Count,
    /// The rows that may improve on the answer.
    candidates: Vec<RecordBatch>,
    /// Every row that got past the front, unless the block is too large.
    survivors: Option<Vec<RecordBatch>>,
}

impl Block {
    async fn read<S: Source>(
        source: Arc<S>,
        block: Taken,
        front: Arc<Front>,
        order: Arc<Order>,
    ) -> Result<Self> {
        let mut count = Count {
            rows: block.rows(),
            matching: 0,
            uncovered: 0,
        };
        let is_unreduced = count.rows <= MOST_UNREDUCED_ROWS;
        let mut survivors = Vec::new();
        let mut reduced = Skyline::new(order.clone(), source.budget()).with_patience(front.len());
        let mut batches = source.read(block.segment, block.runs).await?;
        while let Some(batch) = batches.try_next().await? {
            let (rows, uncovered) = front.verify(&order.values(&batch))?;
            count.matching += batch.num_rows() as u64;
            count.uncovered += uncovered as u64;
            match is_unreduced {
                _ if rows.is_empty() => {}
                true => survivors.push(select(&batch, rows)?),
                false => reduced.push(&select(&batch, rows)?)?,
            }
        }
        let mut candidates = reduced.take_candidates();
        for batch in &survivors {
            candidates.push(thinned(&order, batch)?);
        }
        Ok(Self {
            count,
            candidates,
            survivors: is_unreduced.then_some(survivors),
        })
    }
}
