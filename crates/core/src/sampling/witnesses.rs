//! Stores `PICK`'s *witnesses*: the input rows on which it counts what the answer's rows cover.
//!
//! [`Witnesses`] keeps a bounded, uniform sample of the rows offered in each `DIFF` group. It then
//! yields a [`WitnessSample`], which splits them into rows that choose the picks and rows that
//! count the picks' coverage.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use arrow::compute::{take_arrays, take_record_batch};
use arrow::datatypes::{Field, Schema};

use crate::dominance::{
    Budget, Direction, Picker, Result, bytes, concat, detach, group_numbers, select,
};

/// The most witnesses used from one `DIFF` group. Of a group with no more rows, all are used.
const MOST_IN_GROUP: usize = 32_768;
/// The number of witnesses in all groups together past which the largest groups keep fewer.
const MOST_IN_ALL: usize = 2_000_000;
/// The smallest quota for a group, however many groups there are.
const LEAST_IN_GROUP: usize = 64;

/// A uniform sample of the rows offered, which keeps the rows with the lowest priorities in each
/// `DIFF` group.
///
/// Neither the order of arrival nor a row that is offered twice changes the sample. So the rows
/// that several instances have kept can be pushed into one instance, which then holds the sample of
/// all their inputs.
///
/// A group that exceeds its quota keeps one extra row, whose priority estimates the share of the
/// group that was kept. Take a quota of 3, and write priorities as fractions of their range:
///
/// ```text
/// priorities offered   0.02  0.05  0.07 | 0.10 | 0.13  0.19  ...
///                      witnesses          extra  dropped
/// ```
///
/// About 0.10 of this group was kept, so each of its witnesses stands for about 10 rows.
pub struct Witnesses {
    directions: Vec<Direction>,
    budget: Box<dyn Budget>,
    /// The criteria's values of the stored rows. The rows that the last trim kept come first,
    /// sorted by group and priority.
    batches: Vec<RecordBatch>,
    /// The priority of each row in `batches`.
    priorities: Vec<u64>,
    /// The number of rows that the last trim kept.
    trimmed: usize,
    bytes: usize,
    /// The most witnesses in a group. A group keeps one row more than this, whose priority tells
    /// how many rows were offered.
    quota: usize,
    /// The highest priority that can still be kept. It is lowered only if there are no groups.
    cutoff: u64,
}

impl Witnesses {
    /// Creates an empty sample for criteria with these `directions`.
    pub fn new(directions: Vec<Direction>, budget: Box<dyn Budget>) -> Self {
        Self {
            directions,
            budget,
            batches: Vec::new(),
            priorities: Vec::new(),
            trimmed: 0,
            bytes: 0,
            quota: MOST_IN_GROUP,
            cutoff: u64::MAX,
        }
    }

    /// Offers rows, given as the `values` of their criteria, each with a uniformly random priority.
    /// Rows with an even priority will choose the picks, and the others will count the coverage.
    pub fn push(
        &mut self,
        values: Vec<ArrayRef>,
        priorities: impl Iterator<Item = u64>,
    ) -> Result<()> {
        let low = (0..).zip(priorities).filter(|row| row.1 <= self.cutoff);
        let (rows, priorities): (Vec<u32>, Vec<u64>) = low.unzip();
        if rows.is_empty() {
            return Ok(());
        }
        let field = |values: &ArrayRef| Field::new("", values.data_type().clone(), true);
        let schema = Schema::new(values.iter().map(field).collect::<Vec<_>>());
        let batch = RecordBatch::try_new(Arc::new(schema), values)?;
        let batch = detach(&select(&batch, rows)?)?;
        self.bytes += bytes(&batch) + size_of_val(priorities.as_slice());
        self.batches.push(batch);
        self.priorities.extend(priorities);

        if self.priorities.len() > 2 * self.trimmed.max(MOST_IN_GROUP) {
            self.trim()?;
        }
        // Trimming copies the rows, so reserve twice their size.
        self.budget.resize(2 * self.bytes)
    }

    /// Returns the values and priorities of the kept rows, to be pushed into another instance.
    /// Returns `None` if no row was offered.
    pub fn kept(&mut self) -> Result<Option<(&RecordBatch, &[u64])>> {
        self.trim()?;
        Ok((self.batches.first()).map(|rows| (rows, self.priorities.as_slice())))
    }

    /// Splits the kept rows into choosing and counting rows, or returns `None` if no row was
    /// offered.
    ///
    /// `is_exhaustive` says that every row of the input was offered. A group that was then kept
    /// whole uses all of its rows for both purposes, and its coverage is exact.
    pub fn sample(&mut self, is_exhaustive: bool) -> Result<Option<WitnessSample>> {
        let sizes = self.trim()?;
        let (mut choosing, mut counting, mut weights) = (Vec::new(), Vec::new(), Vec::new());
        let mut start = 0;
        for size in sizes {
            let rows = start as u32..(start + size.min(self.quota)) as u32;
            let share = match size > self.quota {
                true => self.priorities[start + self.quota] as f64 / u64::MAX as f64,
                false => 1.0,
            };
            let is_whole = is_exhaustive && size <= self.quota;
            for row in rows {
                let chooses = self.priorities[row as usize].is_multiple_of(2);
                if is_whole || chooses {
                    choosing.push(row);
                }
                if is_whole || !chooses {
                    counting.push(row);
                    // Of a sampled group, `share` of the rows were kept and half of those count.
                    weights.push(if is_whole { 1.0 } else { 2.0 / share });
                }
            }
            start += size;
        }
        let Some(all) = self.batches.first() else {
            return Ok(None);
        };
        let values = |rows: Vec<u32>| take_arrays(all.columns(), &UInt32Array::from(rows), None);
        Ok(Some(WitnessSample {
            choosing: values(choosing)?,
            counting: values(counting)?,
            weights,
        }))
    }

    /// Drops repeated rows and rows beyond each group's quota, and leaves one batch that is sorted
    /// by group and priority. Returns the number of rows kept in each group.
    fn trim(&mut self) -> Result<Vec<usize>> {
        if self.batches.is_empty() {
            return Ok(Vec::new());
        }
        let all = concat(&std::mem::take(&mut self.batches))?;
        let numbers = group_numbers(&self.directions, all.columns())?;
        let group = |row: usize| numbers.as_ref().map_or(0, |numbers| numbers[row] as usize);

        // A group that was full at the last trim can reject rows above its highest priority before
        // the sort. Groups are numbered as they first appear, so the groups of the last trim have
        // the lowest numbers.
        let mut cutoffs = vec![u64::MAX; self.trimmed.checked_sub(1).map_or(0, |r| group(r) + 1)];
        for row in (self.quota..self.trimmed).filter(|&r| group(r) == group(r - self.quota)) {
            cutoffs[group(row)] = self.priorities[row];
        }
        let entries = (0..all.num_rows()).map(|row| (group(row), self.priorities[row], row as u32));
        let is_low = |e: &(usize, u64, u32)| cutoffs.get(e.0).is_none_or(|&cutoff| e.1 <= cutoff);
        let mut entries: Vec<_> = entries.filter(is_low).collect();
        entries.sort_unstable();
        entries.dedup_by_key(|entry| (entry.0, entry.1));

        let groups = || entries.chunk_by(|a, b| a.0 == b.0);
        let sizes: Vec<usize> = groups().map(<[_]>::len).collect();
        self.quota = quota(&sizes, self.quota);
        let most = self.quota + 1;
        let kept = || groups().flat_map(|group| group.iter().take(most));
        let rows = UInt32Array::from_iter_values(kept().map(|entry| entry.2));
        let batch = detach(&take_record_batch(&all, &rows)?)?;
        self.priorities = kept().map(|entry| entry.1).collect();
        self.trimmed = rows.len();
        self.bytes = bytes(&batch) + size_of_val(self.priorities.as_slice());
        self.batches.push(batch);
        if numbers.is_none() && self.trimmed == most {
            self.cutoff = self.priorities[self.quota];
        }
        Ok(sizes.into_iter().map(|size| size.min(most)).collect())
    }
}

/// Halves the quota `most` until groups of these `sizes` fit in [`MOST_IN_ALL`] rows or the quota
/// is down to [`LEAST_IN_GROUP`], and returns the result.
fn quota(sizes: &[usize], mut most: usize) -> usize {
    let total = |quota: usize| sizes.iter().map(|&size| size.min(quota)).sum::<usize>();
    while most > LEAST_IN_GROUP && total(most) > MOST_IN_ALL {
        most /= 2;
    }
    most
}

/// Witnesses that are ready for picking, split into choosing rows and counting rows.
///
/// The rows that chose the picks would overstate the picks' coverage. So coverage is counted on
/// other rows, unless the witnesses are all the rows that their group has.
pub struct WitnessSample {
    /// The criteria's values of the rows on which the picks are chosen.
    pub(super) choosing: Vec<ArrayRef>,
    /// The criteria's values of the rows on which the coverage is counted.
    counting: Vec<ArrayRef>,
    /// For each counting row, a weight in proportion to the input rows that it stands for.
    weights: Vec<f64>,
}

/// The rows that `PICK` chose from an answer, and how much of the input they cover.
pub struct Picked {
    /// The indices of the picked rows in the answer, in increasing order.
    pub rows: Vec<u32>,
    /// The estimated share of the input that the picked rows cover, or `None` if there were too few
    /// witnesses to count it on.
    pub coverage: Option<f64>,
}

impl WitnessSample {
    /// Returns a sample without rows, whose columns have the types of `like`.
    pub fn empty(like: &[ArrayRef]) -> Self {
        let none: Vec<_> = like.iter().map(|values| values.slice(0, 0)).collect();
        Self {
            choosing: none.clone(),
            counting: none,
            weights: Vec::new(),
        }
    }

    /// Picks rows of `choice` on the choosing witnesses, and counts their coverage on the counting
    /// witnesses.
    pub fn pick(&self, choice: &Picker, budget: &dyn Budget) -> Result<Picked> {
        let mut rows = Ok(Vec::new());
        budget.run_long(&mut || rows = choice.pick(&self.choosing, budget));
        let rows = rows?;
        let uncovered = choice.uncovered(&rows, &self.counting)?;
        let missed: f64 = uncovered.iter().map(|&r| self.weights[r as usize]).sum();
        let all: f64 = self.weights.iter().sum();
        let coverage = (all > 0.0).then(|| (1.0 - missed / all).max(0.0));
        Ok(Picked { rows, coverage })
    }
}
