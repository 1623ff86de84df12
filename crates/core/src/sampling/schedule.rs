//! How many blocks each round of DOUBLE over blocks reads.
//!
//! The schedule affects cost alone. The stopping rule holds whatever it says.

/// While the error seems above this share of ε, promising blocks are worth reading for the answer's
/// sake, even if they rule out little.
const FAR: f64 = 1.0 / 4.0;
/// Below this share of ε, the answer is good and only needs its evidence.
const NEAR: f64 = 1.0 / 8.0;
/// How much faster than doubling the rounds grow then.
const HASTE: usize = 4;
/// Promising blocks that did not pay are cut by this factor.
const RETREAT: usize = 4;
/// A round draws one block in this many more than should do, since one more round costs more than
/// a few more blocks.
const MARGIN: usize = 32;

/// A round reads some promising blocks, and then draws some at random. Both start at one block.
pub(super) struct Schedule {
    epsilon: f64,
    rounds: u64,
    most_draws: usize,
    promising: usize,
}

/// How things stand after a round that did not pass the test.
#[derive(Clone, Copy)]
pub(super) struct Progress {
    /// Since the query began, drawn or not.
    pub blocks_read: usize,
    /// The rows of this round's promising blocks.
    pub promising_rows: u64,
    /// The rows that this round ruled out unread.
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

    /// The rounds that have drawn blocks.
    pub fn rounds(&self) -> u64 {
        self.rounds
    }

    /// Takes this error for ε from now on.
    pub fn aim_at(&mut self, error: f64) {
        self.epsilon = error;
    }

    /// The promising blocks to read before the next draws.
    pub fn promising(&self) -> usize {
        self.promising
    }

    /// Counts a round and returns its draws, given how many should pass the test if any number would.
    pub fn start_round(&mut self, enough: Option<usize>) -> usize {
        self.rounds += 1;
        let wanted = enough.map_or(usize::MAX, |draws| draws.saturating_add(draws / MARGIN));
        self.most_draws.min(wanted.max(1))
    }

    /// Sizes the next round.
    pub fn end_round(&mut self, progress: Progress) {
        // Rounds near the end may draw few blocks each, and must not double the size all the same.
        self.most_draws = 2 * self.most_draws.min(progress.blocks_read);

        let is_far = progress.estimated_error > self.epsilon * FAR;
        let saves_reading = progress.dropped_rows > progress.promising_rows;
        if progress.promising_rows > 0 && (is_far || saves_reading) {
            self.promising = self.most_draws / 2;
            return;
        }
        self.promising /= RETREAT;
        if progress.estimated_error < self.epsilon * NEAR {
            self.most_draws *= HASTE;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const EPSILON: f64 = 0.08;

    fn progress(promising_rows: u64, dropped_rows: u64, estimated_error: f64) -> Progress {
        Progress {
            blocks_read: 1000,
            promising_rows,
            dropped_rows,
            estimated_error,
        }
    }

    /// The promising and the drawn blocks of the round after each of these.
    fn sizes(rounds: &[Progress]) -> Vec<(usize, usize)> {
        let mut schedule = Schedule::new(EPSILON);
        assert_eq!((schedule.promising(), schedule.start_round(None)), (1, 1));
        let next = |&progress: &Progress| {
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
        let stalled = Progress {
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
        assert_eq!((draws, schedule.rounds()), ([1, 10, 330, 512], 4));
    }
}
