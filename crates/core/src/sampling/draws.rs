//! Two ways to draw rows for the paper's algorithms.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::TryStreamExt;
use futures::stream::BoxStream;
use rand::RngExt;

use super::source::in_order;
use super::unread::{Taken, Unread, by_segment};
use super::{Method, Reservoir, Rng, Source, positions};
use crate::dominance::{Budget, Result};

/// Drawing this many single rows touches every page of any table on which it would end in time.
/// It also bounds the rows that are held at once.
const MOST_DRAWS: u64 = 1 << 24;

/// Past this many rows from a table of `total`, a scan is better.
fn most_draws(total: u64) -> u64 {
    MOST_DRAWS.min(total / 2)
}

/// Each method gives exactly `count` matching rows, or `None` if that takes so much of the table
/// that a scan is better.
pub(super) trait Draws: Send {
    const METHOD: Method;

    /// Rows for the answer. No row comes twice.
    fn for_answer(&mut self, count: usize) -> impl Future<Output = Result<Sample>> + Send;

    /// Rows to test the answer on, drawn without regard to what it holds.
    fn for_test(&mut self, count: usize) -> impl Future<Output = Result<Sample>> + Send;
}

pub(super) type Sample = Option<Vec<RecordBatch>>;

fn read_blocks<S: Source>(
    source: &Arc<S>,
    blocks: Vec<Taken>,
) -> BoxStream<'static, Result<Vec<RecordBatch>>> {
    in_order(source, blocks, |source: Arc<S>, block: Taken| async move {
        source
            .read(block.segment, block.runs)
            .await?
            .try_collect()
            .await
    })
}

/// Single rows, uniformly and without replacement.
pub(super) struct Uniform<'a, S> {
    source: &'a Arc<S>,
    rng: Rng,
    budget: Box<dyn Budget>,
    total: u64,
    /// Sorted positions.
    drawn_for_answer: Vec<u64>,
    drawn: u64,
    matched: u64,
}

impl<'a, S: Source> Uniform<'a, S> {
    pub fn new(source: &'a Arc<S>, rng: Rng) -> Self {
        Self {
            source,
            rng,
            budget: source.budget(),
            total: source.segments().iter().map(|&rows| rows as u64).sum(),
            drawn_for_answer: Vec::new(),
            drawn: 0,
            matched: 0,
        }
    }

    /// An estimate of the matching rows in the table.
    pub fn population(&self) -> f64 {
        self.total as f64 * self.matched as f64 / self.drawn as f64
    }

    /// Draws among the rows not in `taken` until enough match. A uniform subset of those is a
    /// uniform sample of the matching rows.
    async fn draw(&mut self, count: usize, taken: &mut Vec<u64>) -> Result<Sample> {
        let mut sample = Reservoir::new(count, self.rng.random(), self.source.budget());
        while sample.offered() < count as u64 {
            let mut draws = (count as u64 - sample.offered()) as f64;
            if self.source.is_filtered() {
                draws = 1.1 * (draws + 8.0) * (self.drawn + 1) as f64 / (self.matched + 1) as f64;
            }
            if taken.len() as f64 + draws > most_draws(self.total) as f64 {
                return Ok(None);
            }
            self.budget
                .resize(8 * (self.drawn_for_answer.len() + taken.len()) + 40 * draws as usize)?;
            let fresh = self.fresh_positions(draws as usize, taken);
            self.drawn += fresh.len() as u64;
            let mut results = read_blocks(self.source, by_segment(self.source.segments(), &fresh));
            while let Some(batches) = results.try_next().await? {
                for batch in batches {
                    self.matched += batch.num_rows() as u64;
                    sample.push(&batch, positions(&batch).iter().copied())?;
                }
            }
        }
        sample.finish().map(Some)
    }

    /// Sorted positions that were not in `taken`, and now are.
    fn fresh_positions(&mut self, count: usize, taken: &mut Vec<u64>) -> Vec<u64> {
        let mut fresh = Vec::new();
        while fresh.len() < count {
            let draws = (fresh.len()..count).map(|_| self.rng.random_range(0..self.total));
            let mut more: Vec<u64> = draws.collect();
            more.sort_unstable();
            more.retain(|position| taken.binary_search(position).is_err());
            fresh.append(&mut more);
            fresh.sort();
            fresh.dedup();
        }
        taken.extend(&fresh);
        taken.sort();
        fresh
    }
}

impl<S: Source> Draws for Uniform<'_, S> {
    const METHOD: Method = Method::Rows;

    async fn for_answer(&mut self, count: usize) -> Result<Sample> {
        let mut taken = std::mem::take(&mut self.drawn_for_answer);
        let sample = self.draw(count, &mut taken).await;
        self.drawn_for_answer = taken;
        sample
    }

    async fn for_test(&mut self, count: usize) -> Result<Sample> {
        self.draw(count, &mut Vec::new()).await
    }
}

/// The rows of random blocks as they come, each used once. They are a uniform sample only if the
/// order of the table's rows is random.
pub(super) struct Shuffled<'a, S> {
    source: &'a Arc<S>,
    rng: Rng,
    budget: Box<dyn Budget>,
    unread: Unread,
    total: u64,
    ready: VecDeque<RecordBatch>,
    blocks_read: usize,
    matched: usize,
}

impl<'a, S: Source> Shuffled<'a, S> {
    pub fn new(source: &'a Arc<S>, rng: Rng) -> Self {
        let unread = Unread::all(source.segments());
        Self {
            source,
            rng,
            budget: source.budget(),
            total: unread.rows(),
            unread,
            ready: VecDeque::new(),
            blocks_read: 0,
            matched: 0,
        }
    }

    fn ready_rows(&self) -> usize {
        self.ready.iter().map(RecordBatch::num_rows).sum()
    }

    async fn next_rows(&mut self, count: usize) -> Result<Sample> {
        if count as u64 > most_draws(self.total) {
            return Ok(None);
        }
        while let missing @ 1.. = count.saturating_sub(self.ready_rows()) {
            if self.unread.rows() <= self.total / 2 {
                return Ok(None);
            }
            let blocks = missing
                .saturating_mul(self.blocks_read)
                .div_ceil(self.matched.max(1));
            let blocks = blocks.clamp(1, (4 * self.blocks_read).max(1));
            let blocks = self.unread.draw(self.source, blocks, &mut self.rng).await?;
            self.blocks_read += blocks.len();
            let mut bytes: usize = self.ready.iter().map(crate::dominance::bytes).sum();
            let mut results = read_blocks(self.source, blocks);
            while let Some(batches) = results.try_next().await? {
                self.matched += batches.iter().map(RecordBatch::num_rows).sum::<usize>();
                bytes += batches.iter().map(crate::dominance::bytes).sum::<usize>();
                self.budget.resize(bytes)?;
                self.ready.extend(batches);
            }
        }
        let (mut sample, mut missing) = (Vec::new(), count);
        while missing > 0
            && let Some(batch) = self.ready.pop_front()
        {
            let used = missing.min(batch.num_rows());
            if used < batch.num_rows() {
                self.ready
                    .push_front(batch.slice(used, batch.num_rows() - used));
            }
            sample.push(batch.slice(0, used));
            missing -= used;
        }
        Ok(Some(sample))
    }
}

impl<S: Source> Draws for Shuffled<'_, S> {
    const METHOD: Method = Method::Shuffled;

    async fn for_answer(&mut self, count: usize) -> Result<Sample> {
        self.next_rows(count).await
    }

    async fn for_test(&mut self, count: usize) -> Result<Sample> {
        self.next_rows(count).await
    }
}
