//! The skyline of a stream of batches, in memory proportional to the skyline.

use std::sync::Arc;

use crate::dominance::keys::Keys;
use crate::dominance::keys::encoder::Encoder;
use crate::dominance::layers::{layers, reduce};
use crate::dominance::storage::{by_content, bytes, concat, detach, select};
use crate::dominance::{Budget, Direction, Front, FrontVersion, Order, Result, threads};
use arrow::array::RecordBatch;
use arrow::error::ArrowError;

/// With fewer rows waiting than this, settling is never due.
const LEAST_WAITING: usize = 1024;
/// A batch costs this much beyond its rows, so many tiny ones also make settling due.
const ROWS_FOR_A_BATCH: usize = 16;
/// Settling this many rows may take more than a few milliseconds.
const LONG_ROWS: usize = 32_768;

/// Rows that no other row seen dominates, with dictionaries unpacked.
pub struct RankedRows {
    pub rows: RecordBatch,
    /// The layer of each row, from 1.
    pub ranks: Vec<u32>,
}

impl RankedRows {
    /// Keeps these rows, which must be in increasing order.
    pub fn keep(&mut self, rows: Vec<u32>) -> Result<()> {
        self.ranks = rows.iter().map(|&row| self.ranks[row as usize]).collect();
        self.rows = select(&self.rows, rows)?;
        Ok(())
    }
}

/// Rows that get past the front wait. Once they are a few times the settled rows, all are compared
/// and a new front is built. So each row pays for a constant number of builds, even when the input
/// is sorted worst first.
pub struct Skyline {
    order: Arc<Order>,
    budget: Arc<dyn Budget>,
    settled: Option<RankedRows>,
    front: Arc<Front>,
    settled_bytes: usize,
    /// Each with whether the front is known to dominate none of its rows.
    waiting: Vec<(RecordBatch, bool)>,
    waiting_rows: usize,
    waiting_bytes: usize,
    due_at: usize,
}

impl Skyline {
    pub fn new(order: Arc<Order>, budget: Box<dyn Budget>) -> Self {
        Self {
            order,
            budget: budget.into(),
            settled: None,
            front: Arc::default(),
            settled_bytes: 0,
            waiting: Vec::new(),
            waiting_rows: 0,
            waiting_bytes: 0,
            due_at: LEAST_WAITING,
        }
    }

    /// Puts off the first settling until this many rows wait.
    pub fn with_patience(mut self, rows: usize) -> Self {
        self.due_at = self.due_at.max(rows);
        self
    }

    pub fn order(&self) -> &Arc<Order> {
        &self.order
    }

    /// The front as of the last settling.
    pub fn front(&self) -> Arc<Front> {
        self.front.clone()
    }

    /// The rows as of the last settling.
    pub fn len(&self) -> usize {
        self.settled.as_ref().map_or(0, |s| s.rows.num_rows())
    }

    /// How many of these rows the last settling leaves uncovered.
    pub fn uncovered(&self, batches: &[RecordBatch]) -> Result<u64> {
        let count = |batch| Ok(self.front.verify(&self.order.values(batch))?.1 as u64);
        batches.iter().map(count).sum()
    }

    pub fn push(&mut self, batch: &RecordBatch) -> Result<()> {
        let (survivors, checked_against) = self.front.sift(&self.order.values(batch))?;
        if survivors.is_empty() {
            return Ok(());
        }
        self.push_sifted(
            &thinned(&self.order, &select(batch, survivors)?)?,
            &checked_against,
        )
    }

    /// Adds rows that a front has already let through.
    pub fn push_sifted(
        &mut self,
        batch: &RecordBatch,
        checked_against: &FrontVersion,
    ) -> Result<()> {
        if batch.num_rows() == 0 {
            return Ok(());
        }
        let batch = detach(batch)?;
        self.waiting_rows += batch.num_rows() + ROWS_FOR_A_BATCH;
        self.waiting_bytes += self.bytes_to_settle(&batch);
        self.waiting.push((batch, checked_against.is(&self.front)));
        let fits = self.budget.resize(self.settled_bytes + self.waiting_bytes);
        // Short of memory, settling early helps only if it can free a fair share.
        if self.waiting_bytes < self.settled_bytes / 8 {
            return fits;
        }
        if fits.is_err() || self.waiting_rows >= self.due_at {
            self.merge_pending()?;
        }
        Ok(())
    }

    /// Settles if that is cheap, since a fresh front lets a scan skip more.
    pub fn refresh(&mut self) -> Result<()> {
        // A front that changes little is worth less than the sieve that it has learned.
        if self.len() + self.waiting_rows < LEAST_WAITING && self.waiting_rows >= self.len() / 2 {
            self.merge_pending()?;
        }
        Ok(())
    }

    pub fn merge_pending(&mut self) -> Result<()> {
        self.settle_for(Sequel::MoreRows)
    }

    fn settle_for(&mut self, sequel: Sequel) -> Result<()> {
        if self.waiting.is_empty() {
            return Ok(());
        }
        let before = self.len();
        let arrived: usize = self.waiting.iter().map(|(rows, _)| rows.num_rows()).sum();
        let (mut outcome, budget) = (None, self.budget.clone());
        let mut merge = || outcome = Some(self.merged(arrived, sequel));
        match before + arrived >= LONG_ROWS {
            true => budget.run_long(&mut merge),
            false => merge(),
        }
        let skipped = || ArrowError::ComputeError("the skyline was not computed".into());
        let (settled, front) = outcome.ok_or_else(skipped)??;

        let after = settled.rows.num_rows();
        let nearly_all_stayed = after.saturating_sub(before) >= arrived / 8 * 7;
        self.due_at = LEAST_WAITING.max(after * if nearly_all_stayed { 16 } else { 3 });
        self.settled_bytes = self.bytes_to_settle(&settled.rows) + front.bytes();
        self.settled = Some(settled);
        self.front = Arc::new(front);
        self.budget.resize(self.settled_bytes)
    }

    /// Takes all rows, and settles them. Where the settled ones are a fair share and would need an
    /// index, they are only looked up in that of the others.
    fn merged(&mut self, arrived: usize, sequel: Sequel) -> Result<(RankedRows, Front)> {
        let is_worth_it = self.order.layers == 1
            && self.front.needs_index()
            && self.len() >= LEAST_WAITING.max(arrived / 4);
        let settled = if is_worth_it { self.len() } else { 0 };
        if is_worth_it {
            self.clear_waiting()?;
        }
        if let Sequel::End = sequel {
            self.front = Arc::default();
        }
        let all = concat(&self.take_candidates())?;
        let (mut ranks, front) = rank(&self.order, &all, settled, sequel, self.budget.as_ref())?;
        let rows = detach(&select(&all, kept_rows(&ranks))?)?;
        ranks.retain(|&rank| rank > 0);
        Ok((RankedRows { rows, ranks }, front))
    }

    /// Drops the waiting rows that the front dominates.
    fn clear_waiting(&mut self) -> Result<()> {
        let doubtful: Vec<_> = self.waiting.iter_mut().filter(|entry| !entry.1).collect();
        let clear = |(rows, _): &mut (RecordBatch, bool)| {
            self.budget.check_wanted()?;
            *rows = select(rows, self.front.undominated(&self.order.values(rows))?)?;
            Ok(())
        };
        let outcomes = threads::map(doubtful.into_iter(), self.budget.threads(), clear);
        outcomes.into_iter().collect()
    }

    /// Empties the skyline, and returns its rows with some that may be dominated. The memory stays
    /// reserved until the skyline is dropped.
    pub fn take_candidates(&mut self) -> Vec<RecordBatch> {
        (self.waiting_rows, self.waiting_bytes) = (0, 0);
        let settled = self.settled.take().map(|settled| settled.rows);
        let waiting = self.waiting.drain(..).map(|(rows, _)| rows);
        settled.into_iter().chain(waiting).collect()
    }

    /// Empties the skyline and returns it, or `None` if it saw no rows. The memory stays reserved
    /// until the skyline is dropped.
    pub fn finish(&mut self) -> Result<Option<RankedRows>> {
        self.settle_for(Sequel::End)?;
        self.front = Arc::default();
        Ok(self.settled.take())
    }

    /// Settling copies the rows once, and gives each its keys and a place in an index or a sort.
    fn bytes_to_settle(&self, batch: &RecordBatch) -> usize {
        2 * bytes(batch) + batch.num_rows() * (20 * self.order.criteria.len() + 56)
    }
}

/// The batch without rows that others of it dominate, if there are many. Where neighbouring rows are
/// alike and get past a front together, this removes most of them while they are in the cache.
///
/// Settling thins these rows again, with other strong rows. That is cheap beside the index, and
/// removes more.
pub fn thinned(order: &Order, batch: &RecordBatch) -> Result<RecordBatch> {
    if order.layers > 1 || batch.num_rows() < 2 * LEAST_WAITING {
        return Ok(batch.clone());
    }
    let (_, keys) = Encoder::fit_links(&order.directions(), &order.values(batch))?;
    select(batch, reduce(&keys)?)
}

/// Each row's layer from 1, or 0 for a row that `order` does not keep.
pub fn rank_rows(order: &Order, batch: &RecordBatch, budget: &dyn Budget) -> Result<Vec<u32>> {
    Ok(rank(order, batch, 0, Sequel::End, budget)?.0)
}

/// Whether a front will be needed after a settling.
#[derive(Clone, Copy)]
enum Sequel {
    MoreRows,
    End,
}

fn rank(
    order: &Order,
    batch: &RecordBatch,
    settled: usize,
    sequel: Sequel,
    budget: &dyn Budget,
) -> Result<(Vec<u32>, Front)> {
    if u32::try_from(batch.num_rows()).is_err() {
        let message = "a skyline cannot hold more than 2^32 rows";
        return Err(ArrowError::ComputeError(message.into()));
    }
    let directions: Vec<Direction> = order.directions();
    let (encoder, keys) = Encoder::fit(&directions, &order.values(batch))?;
    let mut layers = layers(&keys, order.layers, settled, budget)?;
    let front = match sequel {
        Sequel::MoreRows => Front::new(
            encoder,
            layers.take_index(&keys, order.layers, budget.threads()),
        ),
        Sequel::End => Front::default(),
    };
    if order.distinct {
        drop_repeats(&keys, batch, &mut layers.ranks);
    }
    Ok((layers.ranks, front))
}

fn kept_rows(ranks: &[u32]) -> Vec<u32> {
    let kept = (0..).zip(ranks).filter(|(_, rank)| **rank > 0);
    kept.map(|(row, _)| row).collect()
}

/// Of equal rows, keeps the least by content, so that the order of arrival does not matter.
fn drop_repeats(keys: &Keys, batch: &RecordBatch, ranks: &mut [u32]) {
    let by_content = by_content(batch);
    let mut rows = kept_rows(ranks);
    rows.sort_unstable_by(|&a, &b| keys.compare_rows(a, b));
    for equal in rows.chunk_by(|&a, &b| keys.compare_rows(a, b).is_eq()) {
        let least = equal.iter().copied().min_by(&by_content);
        for &row in equal.iter().filter(|&&row| Some(row) != least) {
            ranks[row as usize] = 0;
        }
    }
}
