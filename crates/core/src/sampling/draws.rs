//! Two ways to draw single rows for the paper's algorithms in `double.rs` and `baseline.rs`.
//!
//! [`UniformSampler`] is sound for any table, but may read a page for each row. [`ShuffledSampler`]
//! uses all rows of a few blocks, which is sound only if the order of the table's rows is random.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::TryStreamExt;
use futures::stream::BoxStream;
use rand::RngExt;

use super::draw_queue::DrawQueue;
use super::source::in_order;
use super::unread::{SegmentRuns, UnreadRows, by_segment};
use super::{Method, Reservoir, Rng, Source, positions};
use crate::dominance::{Budget, Result};

/// The most single rows that are ever drawn for a sample. So many draws touch every page of any
/// table on which they would end in reasonable time. The limit also bounds the rows held at once.
const MOST_DRAWS: u64 = 1 << 24;

/// Returns the number of draws from a table of `total` rows past which a scan is cheaper.
fn most_draws(total: u64) -> u64 {
    MOST_DRAWS.min(total / 2)
}

/// A supply of random matching rows. Each method returns exactly `count` rows, or `None` if finding
/// them would take so much of the table that a scan is cheaper.
pub(super) trait RowSampler: Send {
    /// The method to report for an answer that was found with this sampler.
    const METHOD: Method;

    /// Draws rows to merge into the answer. No row is returned twice, even by different calls.
    fn for_answer(&mut self, count: usize) -> impl Future<Output = Result<DrawnRows>> + Send;

    /// Draws rows to test the answer on, without regard to which rows the answer holds.
    fn for_test(&mut self, count: usize) -> impl Future<Output = Result<DrawnRows>> + Send;
}

/// The rows that a [`RowSampler`] drew, or `None` if a scan is cheaper than drawing them.
pub(super) type DrawnRows = Option<Vec<RecordBatch>>;

/// Reads the matching rows of `blocks` concurrently, and yields each block's batches in order.
fn read_blocks<S: Source>(
    source: &Arc<S>,
    blocks: Vec<SegmentRuns>,
) -> BoxStream<'static, Result<Vec<RecordBatch>>> {
    in_order(
        source,
        blocks,
        |source: Arc<S>, block: SegmentRuns| async move {
            source
                .read(block.segment, block.runs)
                .await?
                .try_collect()
                .await
        },
    )
}

/// Draws single rows, uniformly and without replacement.
pub(super) struct UniformSampler<'a, S> {
    source: &'a Arc<S>,
    rng: Rng,
    budget: Box<dyn Budget>,
    /// The number of stored rows in the table.
    total: u64,
    /// The sorted positions that have been drawn for the answer, and must not be drawn for it
    /// again.
    drawn_for_answer: Vec<u64>,
    /// The number of rows drawn so far, for the answer and for tests.
    drawn: u64,
    /// The number of drawn rows that matched.
    matched: u64,
}

impl<'a, S: Source> UniformSampler<'a, S> {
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

    /// Estimates the number of matching rows in the table, from the share of draws that matched.
    pub fn population(&self) -> f64 {
        self.total as f64 * self.matched as f64 / self.drawn as f64
    }

    /// Draws among the positions not in `taken` until at least `count` rows match, and adds the
    /// drawn positions to `taken`. Returns a uniform subset of `count` of the matches, which is a
    /// uniform sample of the table's matching rows.
    async fn draw(&mut self, count: usize, taken: &mut Vec<u64>) -> Result<DrawnRows> {
        let mut sample = Reservoir::new(count, self.rng.random(), self.source.budget());
        while sample.offered() < count as u64 {
            let mut draws = (count as u64 - sample.offered()) as f64;
            // Scale up by the share of rows that have matched so far, with a margin so that one
            // more pass is usually enough.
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

    /// Draws `count` distinct positions that are not in `taken`, adds them to `taken`, and returns
    /// them sorted.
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

impl<S: Source> RowSampler for UniformSampler<'_, S> {
    const METHOD: Method = Method::Rows;

    async fn for_answer(&mut self, count: usize) -> Result<DrawnRows> {
        let mut taken = std::mem::take(&mut self.drawn_for_answer);
        let sample = self.draw(count, &mut taken).await;
        self.drawn_for_answer = taken;
        sample
    }

    async fn for_test(&mut self, count: usize) -> Result<DrawnRows> {
        self.draw(count, &mut Vec::new()).await
    }
}

/// Hands out the rows of randomly drawn blocks in stored order, each row once. They are a uniform
/// sample only if the order of the table's rows is random.
pub(super) struct ShuffledSampler<'a, S> {
    source: &'a Arc<S>,
    draws: DrawQueue<S>,
    budget: Box<dyn Budget>,
    unread: UnreadRows,
    /// The number of stored rows in the table.
    total: u64,
    /// The matching rows that have been read but not yet handed out.
    ready: VecDeque<RecordBatch>,
    blocks_read: usize,
    /// The number of matching rows in all the blocks read.
    matched: usize,
}

impl<'a, S: Source> ShuffledSampler<'a, S> {
    pub fn new(source: &'a Arc<S>, mut rng: Rng) -> Self {
        let unread = UnreadRows::all(source.segments());
        Self {
            source,
            draws: DrawQueue::new(source, &mut rng),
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

    /// Returns the next `count` rows, and draws more blocks if too few rows are ready. Returns
    /// `None` if `count` is too large, or if rows are still missing once half of the table has been
    /// read.
    async fn next_rows(&mut self, count: usize) -> Result<DrawnRows> {
        if count as u64 > most_draws(self.total) {
            return Ok(None);
        }
        while let missing @ 1.. = count.saturating_sub(self.ready_rows()) {
            if self.unread.rows() <= self.total / 2 {
                return Ok(None);
            }
            // Estimate the blocks needed from the matches in each block so far. The estimate is
            // rough at first, so draw at most four times the blocks already read.
            let blocks = missing
                .saturating_mul(self.blocks_read)
                .div_ceil(self.matched.max(1));
            let blocks = blocks.clamp(1, (4 * self.blocks_read).max(1));
            let blocks = self.draws.take(&mut self.unread, blocks);
            let blocks: Vec<_> = blocks.map_ok(|block| block.rows).try_collect().await?;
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

impl<S: Source> RowSampler for ShuffledSampler<'_, S> {
    const METHOD: Method = Method::Shuffled;

    async fn for_answer(&mut self, count: usize) -> Result<DrawnRows> {
        self.next_rows(count).await
    }

    async fn for_test(&mut self, count: usize) -> Result<DrawnRows> {
        self.next_rows(count).await
    }
}
