//! Measures how long a run's steps take, and so predicts what fits before its deadline.
//!
//! A *step* reads some blocks concurrently. Its time is modelled as one wait for storage, plus a
//! time for each block. The shortest step so far stands for the wait.
//!
//! # Example
//!
//! A run has a budget of 1 s, of which three steps have used 0.5 s. Ten blocks may hold rows of the
//! answer, late columns cost half as much as early ones, and the longest merge took 0.02 s.
//!
//! ```text
//! steps       1 block in 0.10 s,  4 blocks in 0.14 s,  15 blocks in 0.26 s
//! wait        0.10 s                              the shortest step
//! one block   (0.50 − 3 · 0.10) / 20 = 0.01 s     the time that was not spent waiting
//!
//! reserve     2/3 · 0.10                          the wait for the late columns, by the first step
//!             + 10 · 0.01 · 0.5                   the late columns of ten blocks
//!             + 2 · 0.02 = 0.157 s                the final merge
//! time left   1 − 0.5 − 0.157 = 0.343 s
//! ```
//!
//! The next round may take 2/3 of the time left, or 0.229 s. Half of the blocks so far may hold
//! rows of the answer, so a new block costs 0.01 · (1 + 0.5 · 0.5) = 0.0125 s with its late
//! columns. The round can therefore afford 18 blocks.
//!
//! # Invariant
//!
//! The pace decides only how much is read, and never which blocks are drawn or how they are
//! counted. A wrong prediction wastes time or overruns the budget, but the certified error still
//! holds.

use super::Deadline;

/// The share of the time left that a round is sized to take. It is below 1 because a round that is
/// cut short may have paid for finding blocks that it never reads.
const ROUND_SHARE: f64 = 2.0 / 3.0;
/// The share of the time left in which a scan must be predicted to fit. It is below 1 because a
/// scan that is cut short certifies nothing.
const SCAN_SHARE: f64 = 3.0 / 4.0;
/// Each merge of the skyline's pending rows takes up to about this many times as long as the merge
/// before it.
const MERGE_GROWTH: f64 = 2.0;

/// The timings of one run, from which it sizes rounds and keeps the [`Deadline`]'s reserve current.
pub(super) struct Pace<'a> {
    deadline: &'a Deadline,
    /// The cost of a block's late columns, as a share of the cost of its early columns.
    late_share: f64,
    /// The start time and the number of blocks of the step under way. Between steps the number is
    /// 0.
    step: (f64, usize),
    /// The number of steps that have ended.
    steps: usize,
    /// The total seconds of the steps that have ended.
    seconds: f64,
    /// The total blocks of the steps that have ended.
    blocks: usize,
    /// The seconds of the shortest step, which stand for the wait that every step has.
    shortest_step: f64,
    /// The seconds of the first step. Later steps may have been read ahead and so show no wait.
    first_step: f64,
    /// The seconds of the longest merge into the skyline.
    longest_merge: f64,
    /// An upper bound on the number of blocks that hold rows of the answer. The late columns of
    /// those blocks must be read after sampling stops.
    answer_blocks: usize,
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
            first_step: 0.0,
            longest_merge: 0.0,
            answer_blocks: 0,
        }
    }

    /// Starts timing a step that means to read `blocks` blocks.
    pub fn start_step(&mut self, blocks: usize) {
        self.step = (self.deadline.now(), blocks);
    }

    /// Ends the step under way, which took `blocks` blocks. A step without blocks is ignored.
    pub fn end_step(&mut self, blocks: usize) {
        let seconds = self.deadline.now() - self.step.0;
        if blocks > 0 {
            if self.steps == 0 {
                (self.first_step, self.shortest_step) = (seconds, seconds);
            }
            self.shortest_step = self.shortest_step.min(seconds);
            self.steps += 1;
            self.seconds += seconds;
            self.blocks += blocks;
        }
        self.step.1 = 0;
    }

    /// Runs and times `work`, which may merge the skyline's pending rows.
    pub fn time_merge<T>(&mut self, work: impl FnOnce() -> T) -> T {
        let start = self.deadline.now();
        let done = work();
        self.longest_merge = self.longest_merge.max(self.deadline.now() - start);
        done
    }

    /// Records one more block that may hold rows of the answer, and updates the reserve.
    pub fn add_answer_block(&mut self, late_share: f64) {
        (self.answer_blocks, self.late_share) = (self.answer_blocks + 1, late_share);
        self.reserve();
    }

    /// Records that the answer has `rows` rows after a merge, and so lies in no more blocks than
    /// that.
    pub fn record_answer_rows(&mut self, rows: usize) {
        self.answer_blocks = self.answer_blocks.min(rows);
        if rows > 0 {
            self.reserve();
        }
    }

    /// Returns the most blocks that the next round should read. The result is at least 1, and is
    /// unlimited without a deadline.
    pub fn affordable(&self) -> usize {
        let seconds = (ROUND_SHARE * self.deadline.left()).max(f64::MIN_POSITIVE);
        let answer_share = self.answer_blocks as f64 / self.blocks.max(1) as f64;
        let each = self.block_seconds() * (1.0 + answer_share * self.late_share);
        ((seconds / each) as usize).max(1)
    }

    /// Returns whether a scan of `blocks` blocks should end well before the deadline. To be safe,
    /// the estimate includes the waits, and late columns for every block.
    pub fn fits(&self, blocks: f64) -> bool {
        let each = self.seconds / self.blocks.max(1) as f64 * (1.0 + self.late_share);
        blocks * each < SCAN_SHARE * self.deadline.left()
    }

    /// Estimates the seconds that one block takes, without the waits. The step under way raises the
    /// estimate if it has already been slower than the steps that have ended.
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

    /// Tells the deadline how long returning the answer would take: the final merge, and reading
    /// the late columns.
    fn reserve(&self) {
        let answer_blocks = self.answer_blocks.min(self.deadline.most_rows) as f64;
        // The footers are loaded by then, which saves about a third of a step's wait. Without late
        // columns there is no wait at all.
        let wait = self.first_step * 2.0 / 3.0 * self.late_share.ceil().min(1.0);
        let late = wait + answer_blocks * self.block_seconds() * self.late_share;
        (self.deadline).reserve(late + MERGE_GROWTH * self.longest_merge);
    }
}
