//! The input rows on which `PICK` counts what its candidates cover.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use arrow::compute::{take_arrays, take_record_batch};
use arrow::datatypes::{Field, Schema};

use crate::dominance::{
    Budget, Choice, Direction, Result, bytes, concat, detach, group_numbers, select,
};

/// The most rows kept of one `DIFF` group. Of a group with no more, all rows count.
const MOST_IN_GROUP: usize = 32_768;
/// Past this many rows in all, the largest groups keep fewer, down to the least.
const MOST_IN_ALL: usize = 2_000_000;
const LEAST_IN_GROUP: usize = 64;

/// Keeps the rows with the lowest priorities in each group. So neither the order of arrival nor a
/// row that comes twice makes a difference, and what several have kept can be pushed into one.
pub struct Witnesses {
    directions: Vec<Direction>,
    budget: Box<dyn Budget>,
    /// The values of the criteria. The rows of the last trimming come first.
    batches: Vec<RecordBatch>,
    priorities: Vec<u64>,
    trimmed: usize,
    bytes: usize,
    /// Each group keeps one row more than this, whose priority tells how many were offered.
    quota: usize,
    /// Without groups, no row with a higher priority will be kept.
    bar: u64,
}

impl Witnesses {
    pub fn new(directions: Vec<Direction>, budget: Box<dyn Budget>) -> Self {
        Self {
            directions,
            budget,
            batches: Vec::new(),
            priorities: Vec::new(),
            trimmed: 0,
            bytes: 0,
            quota: MOST_IN_GROUP,
            bar: u64::MAX,
        }
    }

    /// Offers rows, each with a uniformly random priority. Those with an even one will choose the
    /// picked rows, and the others will count what those cover.
    pub fn push(
        &mut self,
        values: Vec<ArrayRef>,
        priorities: impl Iterator<Item = u64>,
    ) -> Result<()> {
        let low = (0..).zip(priorities).filter(|row| row.1 <= self.bar);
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
        self.budget.resize(2 * self.bytes)
    }

    /// The values of the kept rows, and their priorities. `None` if no row was offered.
    pub fn kept(&mut self) -> Result<Option<(&RecordBatch, &[u64])>> {
        self.trim()?;
        Ok((self.batches.first()).map(|rows| (rows, self.priorities.as_slice())))
    }

    /// `is_census` says that every row of the input was offered.
    pub fn sample(&mut self, is_census: bool) -> Result<Option<Sample>> {
        let sizes = self.trim()?;
        let (mut choosing, mut counting, mut weights) = (Vec::new(), Vec::new(), Vec::new());
        let mut start = 0;
        for size in sizes {
            let rows = start as u32..(start + size.min(self.quota)) as u32;
            let share = match size > self.quota {
                true => self.priorities[start + self.quota] as f64 / u64::MAX as f64,
                false => 1.0,
            };
            let is_whole = is_census && size <= self.quota;
            for row in rows {
                let chooses = self.priorities[row as usize].is_multiple_of(2);
                if is_whole || chooses {
                    choosing.push(row);
                }
                if is_whole || !chooses {
                    counting.push(row);
                    weights.push(if is_whole { 1.0 } else { 2.0 / share });
                }
            }
            start += size;
        }
        let Some(all) = self.batches.first() else {
            return Ok(None);
        };
        let values = |rows: Vec<u32>| take_arrays(all.columns(), &UInt32Array::from(rows), None);
        Ok(Some(Sample {
            choosing: values(choosing)?,
            counting: values(counting)?,
            weights,
        }))
    }

    /// Leaves one batch, sorted by group and priority. Returns the rows of each group.
    fn trim(&mut self) -> Result<Vec<usize>> {
        if self.batches.is_empty() {
            return Ok(Vec::new());
        }
        let all = concat(&std::mem::take(&mut self.batches))?;
        let numbers = group_numbers(&self.directions, all.columns())?;
        let group = |row: usize| numbers.as_ref().map_or(0, |numbers| numbers[row] as usize);

        // The groups of the last trimming have the first numbers.
        let mut bars = vec![u64::MAX; self.trimmed.checked_sub(1).map_or(0, |r| group(r) + 1)];
        for row in (self.quota..self.trimmed).filter(|&r| group(r) == group(r - self.quota)) {
            bars[group(row)] = self.priorities[row];
        }
        let entries = (0..all.num_rows()).map(|row| (group(row), self.priorities[row], row as u32));
        let is_low = |e: &(usize, u64, u32)| bars.get(e.0).is_none_or(|&bar| e.1 <= bar);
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
            self.bar = self.priorities[self.quota];
        }
        Ok(sizes.into_iter().map(|size| size.min(most)).collect())
    }
}

/// The largest quota up to `most`, by halving, under which all groups fit.
fn quota(sizes: &[usize], mut most: usize) -> usize {
    let total = |quota: usize| sizes.iter().map(|&size| size.min(quota)).sum::<usize>();
    while most > LEAST_IN_GROUP && total(most) > MOST_IN_ALL {
        most /= 2;
    }
    most
}

/// Rows that chose the picked ones would flatter them, so coverage is counted on others, unless
/// those are all there are.
pub struct Sample {
    pub(super) choosing: Vec<ArrayRef>,
    counting: Vec<ArrayRef>,
    /// For each counting row, in proportion to the input rows that it stands for.
    weights: Vec<f64>,
}

/// What `PICK` made of an answer.
pub struct Picked {
    /// In increasing order.
    pub rows: Vec<u32>,
    /// `None` if there were too few rows to count it on.
    pub coverage: Option<f64>,
}

impl Sample {
    /// No rows, with the types of these values.
    pub fn empty(like: &[ArrayRef]) -> Self {
        let none: Vec<_> = like.iter().map(|values| values.slice(0, 0)).collect();
        Self {
            choosing: none.clone(),
            counting: none,
            weights: Vec::new(),
        }
    }

    pub fn pick(&self, choice: &Choice, budget: &dyn Budget) -> Result<Picked> {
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
