//! Keeps a uniform sample of fixed size from rows that arrive in batches. The paper's algorithms
//! use it, as does `SAMPLE m ROWS` over an input that can only be streamed.

use arrow::array::RecordBatch;

use crate::dominance::{Budget, Result, concat, detach, select};

/// A uniform sample of a fixed number of the rows pushed.
///
/// Each row gets a pseudo-random priority that depends only on the seed and the row's number, and
/// the sample is the rows with the lowest priorities. So the sample does not depend on the order in
/// which batches arrive.
pub struct Reservoir {
    /// The number of rows in a full sample.
    size: usize,
    priority: Priorities,
    budget: Box<dyn Budget>,
    /// The rows that may be in the sample. Up to about twice `size` collect between two trims.
    batches: Vec<RecordBatch>,
    /// The priority of each row in `batches`.
    priorities: Vec<u64>,
    bytes: usize,
    /// The highest priority that a row can have and still be in the sample.
    cutoff: u64,
    offered: u64,
}

impl Reservoir {
    /// Creates an empty reservoir for a sample of `size` rows. `size` must be at least 1.
    pub fn new(size: usize, seed: u64, budget: Box<dyn Budget>) -> Self {
        Self {
            size,
            priority: Priorities::new(seed),
            budget,
            batches: Vec::new(),
            priorities: Vec::new(),
            bytes: 0,
            cutoff: u64::MAX,
            offered: 0,
        }
    }

    /// Returns the number of rows pushed, whether they were kept or not.
    pub(super) fn offered(&self) -> u64 {
        self.offered
    }

    /// Offers the rows of `batch` to the sample. `numbers` must have a number for each row, and no
    /// two rows ever pushed may share a number.
    pub fn push(&mut self, batch: &RecordBatch, numbers: impl Iterator<Item = u64>) -> Result<()> {
        self.offered += batch.num_rows() as u64;
        let priority = self.priority;
        self.keep(batch, numbers.map(|number| priority.of(number)))?;
        if self.priorities.len() / 2 > self.size {
            self.trim()?;
        }
        // Trimming copies the rows, so reserve twice their size.
        self.budget.resize(2 * self.bytes)
    }

    /// Returns the sample, which is every row pushed if there were no more than `size`.
    pub fn finish(mut self) -> Result<Vec<RecordBatch>> {
        self.trim()?;
        Ok(self.batches)
    }

    /// Stores the rows of `batch` whose priorities are within the cutoff.
    fn keep(&mut self, batch: &RecordBatch, priorities: impl Iterator<Item = u64>) -> Result<()> {
        let low = (0..)
            .zip(priorities)
            .filter(|&(_, priority)| priority <= self.cutoff);
        let (rows, priorities): (Vec<u32>, Vec<u64>) = low.unzip();
        if !rows.is_empty() {
            let batch = detach(&select(batch, rows)?)?;
            self.bytes += crate::dominance::bytes(&batch) + size_of_val(priorities.as_slice());
            self.batches.push(batch);
            self.priorities.extend(priorities);
        }
        Ok(())
    }

    /// Lowers the cutoff so that only `size` rows remain, and drops the other rows.
    fn trim(&mut self) -> Result<()> {
        if self.priorities.len() <= self.size {
            return Ok(());
        }
        let priorities = std::mem::take(&mut self.priorities);
        self.cutoff = *priorities.clone().select_nth_unstable(self.size - 1).1;
        let all = concat(&std::mem::take(&mut self.batches))?;
        self.bytes = 0;
        self.keep(&all, priorities.into_iter())
    }
}

/// A seeded mapping from row numbers to pseudo-random priorities. Distinct numbers get distinct
/// priorities.
#[derive(Clone, Copy)]
pub struct Priorities {
    salt: u64,
}

impl Priorities {
    /// Creates the mapping for `seed`.
    pub fn new(seed: u64) -> Self {
        let salt = scramble(seed);
        Self { salt }
    }

    /// Returns the priority of the row with this `number`.
    pub fn of(self, number: u64) -> u64 {
        const GOLDEN_GAMMA: u64 = 0x9e37_79b9_7f4a_7c15;
        scramble(self.salt.wrapping_add(number.wrapping_mul(GOLDEN_GAMMA)))
    }
}

/// Applies the output function of SplitMix64, which maps distinct numbers to distinct numbers.
fn scramble(mut x: u64) -> u64 {
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}
