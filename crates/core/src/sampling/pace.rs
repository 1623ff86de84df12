//! How long a run's steps take, and so what fits before its deadline.
//!
//! The pace affects cost alone. What is certified holds whatever it says.

use super::Deadline;

/// A round is sized to take this share of the time left. One that is cut short may have paid for
/// finding blocks that it never reads.
const ROUND_SHARE: f64 = 2.0 / 3.0;
/// A scan that is cut short certifies nothing, so it must seem to fit in this share.
const SCAN_SHARE: f64 = 3.0 / 4.0;
/// Each settling of the answer takes up to about this many times as long as the one before.
const SETTLING_GROWTH: f64 = 2.0;

/// A step reads some blocks at once. It takes a wait for storage, plus a time for each block.
pub(super) struct Pace<'a> {
    deadline: &'a Deadline,
    /// What a block's late columns cost, as a share of its early ones.
    late_share: f64,
    /// The start and the blocks of the step under way.
    step: (f64, usize),
    /// The steps that have ended, with their seconds and blocks in all.
    steps: usize,
    seconds: f64,
    blocks: usize,
    shortest_step: f64,
    longest_settling: f64,
    /// At most this many blocks hold rows of the answer.
    holders: usize,
}

impl<'a> Pace<'a> {
    pub fn new(deadline: &'a Deadline) -> Self {
        Self {
            deadline,
            late_share: 0.0,
            step: (0.0, 0),
            steps: 0,
            seconds: 0.0,
            blocks: 0,
            shortest_step: 0.0,
            longest_settling: 0.0,
            holders: 0,
        }
    }

    pub fn start_step(&mut self, blocks: usize) {
        self.step = (self.deadline.now(), blocks);
    }

    pub fn end_step(&mut self, blocks: usize) {
        let seconds = self.deadline.now() - self.step.0;
        if blocks > 0 {
            if self.steps == 0 || seconds < self.shortest_step {
                self.shortest_step = seconds;
            }
            self.steps += 1;
            self.seconds += seconds;
            self.blocks += blocks;
        }
        self.step.1 = 0;
    }

    /// Times work that may settle the answer.
    pub fn settling<T>(&mut self, work: impl FnOnce() -> T) -> T {
        let start = self.deadline.now();
        let done = work();
        self.longest_settling = self.longest_settling.max(self.deadline.now() - start);
        done
    }

    /// Takes note of a block that may hold rows of the answer.
    pub fn add_holder(&mut self, late_share: f64) {
        (self.holders, self.late_share) = (self.holders + 1, late_share);
        self.reserve();
    }

    /// Takes note of the rows in a settled answer.
    pub fn settled(&mut self, rows: usize) {
        self.holders = self.holders.min(rows);
        if rows > 0 {
            self.reserve();
        }
    }

    /// The most blocks that a round should draw.
    pub fn affordable(&self) -> usize {
        let seconds = (ROUND_SHARE * self.deadline.left()).max(f64::MIN_POSITIVE);
        let holder_share = self.holders as f64 / self.blocks.max(1) as f64;
        let each = self.block_seconds() * (1.0 + holder_share * self.late_share);
        ((seconds / each) as usize).max(1)
    }

    /// Whether there is surely time to read this many blocks.
    pub fn fits(&self, blocks: f64) -> bool {
        let each = self.seconds / self.blocks.max(1) as f64 * (1.0 + self.late_share);
        blocks * each < SCAN_SHARE * self.deadline.left()
    }

    /// Without the waits. The step under way has taken at least as long as it has so far.
    fn block_seconds(&self) -> f64 {
        let waits = self.steps as f64 * self.shortest_step;
        let ended = (self.seconds - waits).max(0.0) / self.blocks.max(1) as f64;
        match self.step {
            (start, blocks @ 1..) if self.steps > 0 => {
                let so_far = self.deadline.now() - start - self.shortest_step;
                ended.max(so_far / blocks as f64)
            }
            _ => ended,
        }
    }

    fn reserve(&self) {
        let holders = self.holders.min(self.deadline.most_rows) as f64;
        // The footers are at hand by then, which saves one of a step's waits.
        let wait = self.shortest_step * 2.0 / 3.0 * self.late_share.ceil().min(1.0);
        let late = wait + holders * self.block_seconds() * self.late_share;
        (self.deadline).reserve(late + SETTLING_GROWTH * self.longest_settling);
    }
}
