//! A uniform sample of fixed size from rows that come in batches.

use arrow::array::RecordBatch;

use crate::dominance::{Budget, Result, concat, detach, select};

/// Gives each row a pseudo-random priority that depends on its number alone, and keeps the rows
/// with the lowest. So the sample does not depend on the order in which batches come.
pub struct Reservoir {
    size: usize,
    priority: Priorities,
    budget: Box<dyn Budget>,
    batches: Vec<RecordBatch>,
    priorities: Vec<u64>,
    bytes: usize,
    /// No row with a higher priority can be in the sample.
    bar: u64,
    offered: u64,
}

impl Reservoir {
    /// `size` is at least 1.
    pub fn new(size: usize, seed: u64, budget: Box<dyn Budget>) -> Self {
        Self {
            size,
            priority: Priorities::new(seed),
            budget,
            batches: Vec::new(),
            priorities: Vec::new(),
            bytes: 0,
            bar: u64::MAX,
            offered: 0,
        }
    }

    /// The number of rows pushed.
    pub fn offered(&self) -> u64 {
        self.offered
    }

    /// `numbers` has one for each row, and no two rows share one.
    pub fn push(&mut self, batch: &RecordBatch, numbers: impl Iterator<Item = u64>) -> Result<()> {
        self.offered += batch.num_rows() as u64;
        let priority = self.priority;
        self.keep(batch, numbers.map(|number| priority.of(number)))?;
        if self.priorities.len() / 2 > self.size {
            self.trim()?;
        }
        self.budget.resize(2 * self.bytes)
    }

    pub fn finish(mut self) -> Result<Vec<RecordBatch>> {
        self.trim()?;
        Ok(self.batches)
    }

    fn keep(&mut self, batch: &RecordBatch, priorities: impl Iterator<Item = u64>) -> Result<()> {
        let low = (0..)
            .zip(priorities)
            .filter(|&(_, priority)| priority <= self.bar);
        let (rows, priorities): (Vec<u32>, Vec<u64>) = low.unzip();
        if !rows.is_empty() {
            let batch = detach(&select(batch, rows)?)?;
            self.bytes += crate::dominance::bytes(&batch) + size_of_val(priorities.as_slice());
            self.batches.push(batch);
            self.priorities.extend(priorities);
        }
        Ok(())
    }

    fn trim(&mut self) -> Result<()> {
        if self.priorities.len() <= self.size {
            return Ok(());
        }
        let priorities = std::mem::take(&mut self.priorities);
        self.bar = *priorities.clone().select_nth_unstable(self.size - 1).1;
        let all = concat(&std::mem::take(&mut self.batches))?;
        self.bytes = 0;
        self.keep(&all, priorities.into_iter())
    }
}

/// Pseudo-random priorities, no two alike, for rows that have numbers.
#[derive(Clone, Copy)]
pub struct Priorities {
    salt: u64,
}

impl Priorities {
    pub fn new(seed: u64) -> Self {
        let salt = scramble(seed);
        Self { salt }
    }

    pub fn of(self, number: u64) -> u64 {
        const GOLDEN_GAMMA: u64 = 0x9e37_79b9_7f4a_7c15;
        scramble(self.salt.wrapping_add(number.wrapping_mul(GOLDEN_GAMMA)))
    }
}

/// The output function of SplitMix64, which maps distinct numbers to distinct numbers.
fn scramble(mut x: u64) -> u64 {
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}
