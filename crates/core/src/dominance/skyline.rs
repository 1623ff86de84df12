//! The skyline of a stream of batches, in memory proportional to the skyline.
//!
//! [`Skyline`] decides when rows are compared. The comparing itself is done by `front`, which
//! filters the rows as they arrive, and by `layers`, which ranks them in a merge.

use std::sync::Arc;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::take_arrays;
use arrow::error::ArrowError;

use super::budget::Budget;
use super::criterion::Order;
use super::front::{Front, FrontVersion};
use super::index::Index;
use super::keys::encoder::Encoder;
use super::layers::{layers, reduce, rows_where};
use super::repeats::one_of_each;
use super::result::Result;
use super::storage::{bytes, concat_parallel, detach, select, select_parallel};
use super::{partitions, threads};

/// The fewest pending rows that make a merge due.
const LEAST_PENDING: usize = 1024;
/// The fewest rows of a batch in which repeats are looked for before a merge.
const LEAST_REPEATS: usize = 256;
/// The overhead of a pending batch, counted in rows, so that many tiny batches also make a merge
/// due.
const ROWS_FOR_A_BATCH: usize = 16;
/// A merge of this many rows may take more than a few milliseconds, so it goes through
/// [`Budget::run_long`].
const LONG_ROWS: usize = 32_768;

/// The rows of the layers that an [`Order`] keeps, each with the number of its layer.
pub struct RankedRows {
    /// The rows in their order of arrival, with dictionaries unpacked.
    pub rows: RecordBatch,
    /// The layer of each row, counted from 1.
    pub ranks: Vec<u32>,
}

impl RankedRows {
    /// Keeps only the rows numbered in `rows`, which must be in increasing order.
    pub fn keep(&mut self, rows: Vec<u32>) -> Result<()> {
        self.ranks = rows.iter().map(|&row| self.ranks[row as usize]).collect();
        self.rows = select(&self.rows, rows)?;
        Ok(())
    }
}

/// Computes the skyline, or the top layers, of the batches that are pushed into it.
///
/// Its [`Front`] is immutable, so a new row is not compared with other new rows at once. A row that
/// gets past the front becomes *pending*. When enough rows are pending, a *merge* ranks the pending
/// and the merged rows together, drops the losers and builds a new front.
///
/// With two `MIN` criteria:
///
/// ```text
/// step                      merged rows and front   pending rows
///                           (2,8) (5,5)
/// push (6,6) (4,4) (9,1)    (2,8) (5,5)             (4,4) (9,1)         (5,5) drops (6,6)
/// push (3,3)                (2,8) (5,5)             (4,4) (9,1) (3,3)
/// merge                     (2,8) (9,1) (3,3)                           (3,3) drops two rows
/// ```
///
/// The invariant is that every pushed row that belongs in the answer is merged or pending. A front
/// that is out of date lets more rows through, but never drops a row of the answer, because it
/// holds only rows of the input.
///
/// A merge is due once the pending rows are three times the merged rows, or 16 to 64 times if the
/// last merge removed almost nothing. So memory stays in proportion to the skyline, and each row
/// pays for a constant number of builds, even when the input is sorted worst first.
pub struct Skyline {
    order: Arc<Order>,
    budget: Arc<dyn Budget>,
    /// The result of the last merge, or `None` before the first.
    merged: Option<RankedRows>,
    /// The latest front that a merge has built.
    front: Arc<Front>,
    /// Whether the last merge left `front` as it was.
    is_front_stale: bool,
    /// The memory reserved for the merged rows, their front, and their part in the next merge.
    merged_bytes: usize,
    /// The batches that await a merge, each with whether the current front is known to dominate
    /// none of its rows.
    pending: Vec<(RecordBatch, bool)>,
    /// The number of pending rows, plus [`ROWS_FOR_A_BATCH`] for each batch.
    pending_rows: usize,
    /// The memory reserved for the pending rows and their part in the next merge.
    pending_bytes: usize,
    /// The value of `pending_rows` at which the next merge is due.
    merge_at: usize,
    /// About how many rows may still be pushed.
    most_rows: usize,
}

impl Skyline {
    /// Creates an empty skyline that reserves its memory from `budget`.
    pub fn new(order: Arc<Order>, budget: Box<dyn Budget>) -> Self {
        Self {
            order,
            budget: budget.into(),
            merged: None,
            front: Arc::default(),
            is_front_stale: false,
            merged_bytes: 0,
            pending: Vec::new(),
            pending_rows: 0,
            pending_bytes: 0,
            merge_at: LEAST_PENDING,
            most_rows: usize::MAX,
        }
    }

    /// Puts off the first merge until at least `rows` rows are pending.
    pub(crate) fn with_first_merge_at(mut self, rows: usize) -> Self {
        self.merge_at = self.merge_at.max(rows);
        self
    }

    /// Says that at most about `rows` more rows will be pushed, which may spare a merge.
    pub fn expect_at_most(&mut self, rows: usize) {
        self.most_rows = rows;
    }

    /// Returns the order by which rows are compared.
    pub fn order(&self) -> &Arc<Order> {
        &self.order
    }

    /// Returns the latest front that a merge has built. Other threads can sift batches with it.
    pub fn front(&self) -> Arc<Front> {
        self.front.clone()
    }

    /// Returns the number of rows that the last merge kept. Pending rows are not counted.
    pub fn len(&self) -> usize {
        self.merged.as_ref().map_or(0, |s| s.rows.num_rows())
    }

    /// Counts the rows of `batches` that the latest front does not cover.
    pub fn uncovered(&self, batches: &[RecordBatch]) -> Result<u64> {
        let count = |batch| Ok(self.front.verify(&self.order.values(batch))?.1 as u64);
        batches.iter().map(count).sum()
    }

    /// Adds the rows of `batch` that get past the front, and merges if a merge is due.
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

    /// Adds rows that [`Front::sift`] has already let through, and merges if a merge is due.
    ///
    /// `checked_against` is the version that `sift` returned. It may name an older front, or none.
    pub fn push_sifted(
        &mut self,
        batch: &RecordBatch,
        checked_against: &FrontVersion,
    ) -> Result<()> {
        if batch.num_rows() == 0 {
            return Ok(());
        }
        let batch = detach(batch)?;
        self.pending_rows += batch.num_rows() + ROWS_FOR_A_BATCH;
        self.most_rows = self.most_rows.saturating_sub(batch.num_rows());
        self.pending_bytes += self.bytes_to_merge(&batch);
        self.pending.push((batch, checked_against.is(&self.front)));
        let fits = self.budget.resize(self.merged_bytes + self.pending_bytes);
        // When memory is short, an early merge helps only if the pending rows hold a fair share of
        // it.
        if self.pending_bytes < self.merged_bytes / 8 {
            return fits;
        }
        if fits.is_err() || self.pending_rows >= self.merge_at {
            self.merge(NextFront::BuildIfUseful)?;
        }
        Ok(())
    }

    /// Merges early if that is cheap, since a fresh front lets a scan skip more.
    pub fn refresh(&mut self) -> Result<()> {
        // A new front starts with an empty sieve. A front that would change little is worth less
        // than the sieve that the old front has built.
        let arrived = self.pending_rows - ROWS_FOR_A_BATCH * self.pending.len();
        if self.len() + arrived < LEAST_PENDING && arrived >= self.len() / 2 {
            self.merge_pending()?;
        }
        Ok(())
    }

    /// Merges the pending rows now, so that the front reflects every row pushed so far.
    pub fn merge_pending(&mut self) -> Result<()> {
        self.merge(NextFront::Build)
    }

    /// Merges the pending rows, if there are any, and sets when the next merge is due.
    fn merge(&mut self, next_front: NextFront) -> Result<()> {
        let needs_front = next_front == NextFront::Build && self.is_front_stale;
        if self.pending.is_empty() && !(needs_front && self.merged.is_some()) {
            return Ok(());
        }
        let before = self.len();
        let arrived: usize = self.pending.iter().map(|(rows, _)| rows.num_rows()).sum();
        let (mut outcome, budget) = (None, self.budget.clone());
        let mut merge = || outcome = Some(self.rank_candidates(arrived, next_front));
        match before + arrived >= LONG_ROWS {
            true => budget.run_long(&mut merge),
            false => merge(),
        }
        let skipped = || ArrowError::ComputeError("the skyline was not computed".into());
        let (merged, front) = outcome.ok_or_else(skipped)??;

        let after = merged.rows.num_rows();
        // A merge that removes almost no rows frees no memory, so the next one can wait longer.
        let nearly_all_stayed = after.saturating_sub(before) >= arrived / 8 * 7;
        self.merge_at = LEAST_PENDING.max(after * if nearly_all_stayed { 16 } else { 3 });
        self.is_front_stale = front.is_none();
        if let Some(front) = front {
            self.front = Arc::new(front);
        }
        // A sweep sorts the merged rows anew, so one shortly before the last would be wasted.
        if nearly_all_stayed && self.most_rows / 4 < self.merge_at && !self.front.needs_index() {
            self.merge_at *= 4;
        }
        self.merged_bytes = self.bytes_to_merge(&merged.rows) + self.front.bytes();
        self.merged = Some(merged);
        self.budget.resize(self.merged_bytes)
    }

    /// Takes the merged rows and the `arrived` pending rows, and returns the rows that stay and
    /// their front, if one was built.
    ///
    /// If the merged rows are a fair share of all rows and would need an index, only the pending
    /// rows are indexed. The old front first drops the pending rows that it dominates. The merged
    /// rows then dominate no row, and need only be looked up in the index of the pending rows.
    fn rank_candidates(
        &mut self,
        arrived: usize,
        next_front: NextFront,
    ) -> Result<(RankedRows, Option<Front>)> {
        let indexes_pending_only = self.order.layers == 1
            && !self.is_front_stale
            && self.front.needs_index()
            && self.len() >= LEAST_PENDING.max(arrived / 4);
        let merged_len = if indexes_pending_only { self.len() } else { 0 };
        if indexes_pending_only {
            self.drop_dominated_pending()?;
        }
        if let NextFront::Skip = next_front {
            self.front = Arc::default();
        }
        let threads = self
            .budget
            .threads()
            .min((self.len() + arrived) / LONG_ROWS);
        let all = concat_parallel(&self.take_candidates(), threads)?;
        let (ranks, front) = rank(
            &self.order,
            &all,
            merged_len,
            next_front,
            self.budget.as_ref(),
        )?;
        let kept = rows_where(&ranks, |rank| rank > 0);
        let ranks = kept.iter().map(|&row| ranks[row as usize]).collect();
        let rows = select_parallel(&all, kept, threads)?;
        Ok((RankedRows { rows, ranks }, front))
    }

    /// Drops the pending rows that the front dominates, skipping the batches that it has already
    /// checked.
    fn drop_dominated_pending(&mut self) -> Result<()> {
        let unchecked: Vec<_> = self.pending.iter_mut().filter(|entry| !entry.1).collect();
        let drop_dominated = |(rows, _): &mut (RecordBatch, bool)| {
            self.budget.check_wanted()?;
            let kept = self.front.undominated(&self.order.values(rows))?;
            *rows = detach(&select(rows, kept)?)?;
            Ok(())
        };
        let outcomes = threads::map(unchecked.into_iter(), self.budget.threads(), drop_dominated);
        outcomes.into_iter().collect()
    }

    /// Removes and returns the merged and the pending rows, some of which may be dominated. The
    /// front stays as it is, and the memory stays reserved until the skyline is dropped.
    pub fn take_candidates(&mut self) -> Vec<RecordBatch> {
        (self.pending_rows, self.pending_bytes) = (0, 0);
        let merged = self.merged.take().map(|merged| merged.rows);
        let pending = self.pending.drain(..).map(|(rows, _)| rows);
        merged.into_iter().chain(pending).collect()
    }

    /// Merges for the last time, and removes and returns the answer, or `None` if no rows were
    /// pushed. The memory stays reserved until the skyline is dropped.
    pub fn finish(&mut self) -> Result<Option<RankedRows>> {
        self.merge(NextFront::Skip)?;
        self.front = Arc::default();
        Ok(self.merged.take())
    }

    /// Estimates the memory that `batch` needs during a merge, which copies the rows once and gives
    /// each row its keys and a place in an index or a sort.
    fn bytes_to_merge(&self, batch: &RecordBatch) -> usize {
        2 * bytes(batch) + batch.num_rows() * (20 * self.order.criteria.len() + 56)
    }
}

/// Returns `batch` without many of the rows that its other rows dominate, and under `DISTINCT`
/// without repeats. A small batch is returned as it is, and with several layers only repeats go.
///
/// Where neighbouring rows are alike and get past a front together, this removes most of them while
/// they are in the cache. A merge thins the remaining rows again, with other strong rows. That is
/// cheap beside building the index, and removes more.
pub fn thinned(order: &Order, batch: &RecordBatch) -> Result<RecordBatch> {
    let keys = |batch: &RecordBatch| {
        Encoder::fit_links(&order.directions(), &order.values(batch)).map(|fit| fit.1)
    };
    let rows = batch.num_rows();
    let batch = match order.distinct && rows >= LEAST_REPEATS {
        true => &select(
            batch,
            one_of_each(order, batch, &keys(batch)?, 0..rows as u32)?,
        )?,
        false => batch,
    };
    if order.layers > 1
        || batch.num_rows() < 2 * LEAST_PENDING
        || partitions::has_many_groups(order, batch)?
    {
        return Ok(batch.clone());
    }
    select(batch, reduce(&keys(batch)?)?)
}

/// Returns the layer of each row of `batch`, counted from 1, or 0 for a row that `order` does not
/// keep.
pub fn rank_rows(order: &Order, batch: &RecordBatch, budget: &dyn Budget) -> Result<Vec<u32>> {
    Ok(rank(order, batch, 0, NextFront::Skip, budget)?.0)
}

/// Whether a merge builds a front for the rows that come after it.
#[derive(Clone, Copy, PartialEq)]
enum NextFront {
    /// The caller needs a front that reflects every row.
    Build,
    /// More rows may come, and an older front would also do.
    BuildIfUseful,
    /// The input has ended, so building a front would be wasted.
    Skip,
}

/// Returns the layer of each row as [`rank_rows`] does, and a front if `next_front` calls for one.
/// The first `merged_len` rows must be known to dominate no row of `batch`.
fn rank(
    order: &Order,
    batch: &RecordBatch,
    merged_len: usize,
    next_front: NextFront,
    budget: &dyn Budget,
) -> Result<(Vec<u32>, Option<Front>)> {
    if u32::try_from(batch.num_rows()).is_err() {
        let message = "a skyline cannot hold more than 2^32 rows";
        return Err(ArrowError::ComputeError(message.into()));
    }
    if batch.num_rows() < LONG_ROWS || !partitions::has_many_groups(order, batch)? {
        return rank_together(order, batch, merged_len, next_front, budget);
    }
    let ranks = partitions::rank(order, batch, budget, |order, rows, budget| {
        Ok(rank_together(order, rows, 0, NextFront::Skip, budget)?.0)
    })?;
    let builds_front = match next_front {
        NextFront::Build => true,
        // Where most rows stay, the groups are so small that a front would remove few rows, and
        // looking a row up would cost more than ranking it.
        NextFront::BuildIfUseful => ranks.iter().filter(|&&r| r > 0).count() < ranks.len() / 2,
        NextFront::Skip => false,
    };
    let front = builds_front.then(|| front_of(order, batch, &ranks, budget.threads()));
    let front = front.transpose()?;
    Ok((ranks, front))
}

/// Works like [`rank`], with one encoding of all rows.
fn rank_together(
    order: &Order,
    batch: &RecordBatch,
    merged_len: usize,
    next_front: NextFront,
    budget: &dyn Budget,
) -> Result<(Vec<u32>, Option<Front>)> {
    let (encoder, keys) = Encoder::fit(&order.directions(), &order.values(batch))?;
    let mut layers = layers(&keys, order.layers, merged_len, budget)?;
    let front = (next_front != NextFront::Skip).then(|| {
        let index = layers.take_index(&keys, order.layers, budget.threads());
        Front::new(encoder, index)
    });
    if order.distinct {
        let mut ranks = vec![0; keys.len()];
        let kept = rows_where(&layers.ranks, |rank| rank > 0);
        for row in one_of_each(order, batch, &keys, kept.into_iter())? {
            ranks[row as usize] = layers.ranks[row as usize];
        }
        return Ok((ranks, front));
    }
    Ok((layers.ranks, front))
}

/// Builds the front of the rows of `batch` that `ranks` puts in the last layer that `order` keeps.
fn front_of(order: &Order, batch: &RecordBatch, ranks: &[u32], threads: usize) -> Result<Front> {
    let rows = UInt32Array::from(rows_where(ranks, |rank| rank == order.layers));
    if rows.is_empty() {
        return Ok(Front::default());
    }
    let values = take_arrays(&order.values(batch), &rows, None)?;
    let (encoder, keys) = Encoder::fit(&order.directions(), &values)?;
    Ok(Front::new(
        encoder,
        Index::build(&keys, &keys.all_rows(), threads).0,
    ))
}
