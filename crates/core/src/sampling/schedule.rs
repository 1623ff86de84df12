//! Chooses how many blocks each round of DOUBLE over blocks reads.
//!
//! The number of draws doubles from round to round while the answer is poor: 1, 2, 4, 8. Once the
//! answer looks good it grows eightfold, since only evidence is missing. Near the end, a round
//! draws little more than the test is expected to need.
//!
//! The schedule affects only the cost. The stopping rule holds for any sizes of rounds.

/// The share of ε above which the estimated error counts as far from the goal. Promising blocks are
/// then worth reading to improve the answer, even if they rule out few rows.
const FAR: f64 = 1.0 / 4.0;
/// The share of ε below which the estimated error shows a good answer, which only needs evidence.
const NEAR: f64 = 1.0 / 8.0;
/// The factor by which rounds grow on top of doubling, while the answer is good.
const NEAR_SPEEDUP: usize = 4;
/// The divisor for the number of promising blocks, after a round in which they did not pay.
const PROMISING_CUTBACK: usize = 4;
/// A round draws one extra block for every `MARGIN` blocks that should pass the test, since one
/// more round costs more than a few more blocks.
const MARGIN: usize = 128;

/// The sizes of the next round, which reads some promising blocks and then draws some blocks at
/// random. Both numbers start at 1.
pub(super) struct Schedule {
    /// The error that the run aims at: ε, or a larger error under a deadline.
    epsilon: f64,
    rounds: u64,
    /// The most blocks that the next round may draw.
    most_draws: usize,
    /// The number of promising blocks that the next round reads.
    promising: usize,
}

/// The state of a run after a round that did not pass the test.
#[derive(Clone, Copy)]
pub(super) struct RoundProgress {
    /// The number of blocks read since the query began, both drawn and promising.
    pub blocks_read: usize,
    /// The number of rows in this round's promising blocks.
    pub promising_rows: u64,
    /// The number of rows that this round ruled out unread.
    pub dropped_rows: u64,
    pub estimated_error: f64,
}

impl Schedule {
    pub fn new(epsilon: f64) -> Self {
        Self {
            epsilon,
            rounds: 0,
            most_draws: 1,
            promising: 1,
        }
    }

    /// Returns the number of rounds that have drawn blocks.
    pub fn rounds(&self) -> u64 {
        self.rounds
    }

    /// Makes the schedule aim at `error` in place of ε from now on.
    pub fn aim_at(&mut self, error: f64) {
        self.epsilon = error;
    }

    /// Returns the number of promising blocks to read before the next draws.
    pub fn promising(&self) -> usize {
        self.promising
    }

    /// Counts a new round, and returns how many blocks it should draw. `enough` is the number of
    /// draws that are expected to pass the test, or `None` if no number is.
    pub fn start_round(&mut self, enough: Option<usize>) -> usize {
        self.rounds += 1;
        let wanted = enough.map_or(usize::MAX, |draws| draws.saturating_add(draws / MARGIN));
        self.most_draws.min(wanted.max(1))
    }

    /// Sizes the next round from the results of the round that has just ended.
    pub fn end_round(&mut self, progress: RoundProgress) {
        // Rounds near the end may draw few blocks each. The cap keeps the limit from doubling after
        // each of them all the same.
        self.most_draws = 2 * self.most_draws.min(progress.blocks_read);

        let is_far = progress.estimated_error > self.epsilon * FAR;
        let saves_reading = progress.dropped_rows > progress.promising_rows;
        if progress.promising_rows > 0 && (is_far || saves_reading) {
            self.promising = self.most_draws / 2;
            return;
        }
        self.promising /= PROMISING_CUTBACK;
        if progress.estimated_error < self.epsilon * NEAR {
            self.most_draws *= NEAR_SPEEDUP;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const EPSILON: f64 = 0.08;

    fn progress(promising_rows: u64, dropped_rows: u64, estimated_error: f64) -> RoundProgress {
        RoundProgress {
            blocks_read: 1000,
            promising_rows,
            dropped_rows,
            estimated_error,
        }
    }

    /// Returns the numbers of promising and drawn blocks in the round that follows each of
    /// `rounds`.
    fn sizes(rounds: &[RoundProgress]) -> Vec<(usize, usize)> {
        let mut schedule = Schedule::new(EPSILON);
        assert_eq!((schedule.promising(), schedule.start_round(None)), (1, 1));
        let next = |&progress: &RoundProgress| {
            schedule.end_round(progress);
            (schedule.promising(), schedule.start_round(None))
        };
        rounds.iter().map(next).collect()
    }

    #[test]
    fn rounds_double_while_the_answer_is_poor() {
        assert_eq!(sizes(&[progress(0, 0, 0.5); 3]), [(0, 2), (0, 4), (0, 8)]);
        assert_eq!(sizes(&[progress(9, 0, 0.5); 3]), [(1, 2), (2, 4), (4, 8)]);
    }

    #[test]
    fn a_good_answer_gets_its_evidence_faster() {
        assert_eq!(sizes(&[progress(9, 9, 0.009); 2]), [(0, 8), (0, 64)]);
        assert_eq!(sizes(&[progress(9, 9, 0.011); 2]), [(0, 2), (0, 4)]);
    }

    #[test]
    fn promising_blocks_go_on_while_they_rule_out_more_than_they_hold() {
        let (pays, fails) = (progress(9, 10, 0.0), progress(9, 9, 0.015));
        let rounds = sizes(&[pays, pays, pays, pays, fails, fails]);
        assert_eq!(rounds[3..], [(8, 16), (2, 32), (0, 64)]);
    }

    #[test]
    fn a_round_is_at_most_twice_what_has_been_read() {
        let stalled = RoundProgress {
            blocks_read: 3,
            ..progress(0, 0, 0.5)
        };
        assert_eq!(sizes(&[stalled; 4]), [(0, 2), (0, 4), (0, 6), (0, 6)]);
    }

    #[test]
    fn a_round_draws_little_more_than_should_pass_the_test() {
        let mut schedule = Schedule::new(EPSILON);
        (0..3).for_each(|_| schedule.end_round(progress(0, 0, 0.0)));
        let draws = [0, 10, 320, usize::MAX].map(|enough| schedule.start_round(Some(enough)));
        assert_eq!((draws, schedule.rounds()), ([1, 10, 322, 512], 4));
    }
}
