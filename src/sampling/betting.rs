//! The stopping rule of DOUBLE over blocks: a test by betting.
//!
//! The hypothesis is "the error exceeds ε". Each drawn block settles a bet against it, on terms
//! that are unfair to us if it is true. By Ville's inequality, wealth then reaches 1/δ with
//! probability at most δ, however long we play and whatever the blocks hold.

use super::Guarantee;

/// A lost bet must leave something to play on with.
const MOST_STAKE: f64 = 0.95;

/// What a drawn block held.
#[derive(Clone, Copy, Debug)]
pub(super) struct Count {
    pub rows: u64,
    pub matching: u64,
    /// Matching rows left uncovered by an answer from before this block was merged.
    pub uncovered: u64,
}

/// A [`Count`] as shares of the block's rows.
#[derive(Clone, Copy)]
struct Draw {
    matching: f64,
    uncovered: f64,
}

impl Draw {
    fn of(count: Count) -> Self {
        Self {
            matching: count.matching as f64 / count.rows as f64,
            uncovered: count.uncovered as f64 / count.rows as f64,
        }
    }
}

pub(super) struct Test {
    epsilon: f64,
    /// ln(1/δ) − ln(wealth).
    to_win: f64,
    stake: f64,
    /// Rows in blocks neither read nor dropped.
    unread: u64,
    /// Rows known to match in the other blocks, all of which are covered.
    seen: u64,
    draws: Vec<Draw>,
    round_start: usize,
}

impl Test {
    pub fn new(Guarantee { epsilon, delta }: Guarantee, rows: u64) -> Self {
        Self {
            epsilon,
            to_win: -delta.ln(),
            stake: 0.0,
            unread: rows,
            seen: 0,
            draws: Vec::new(),
            round_start: 0,
        }
    }

    pub fn is_passed(&self) -> bool {
        self.to_win <= 0.0 || self.unread == 0 || self.credit() >= 1.0 - self.epsilon
    }

    /// Accounts for rows that are covered, but were not drawn at random and so place no bet.
    pub fn cover(&mut self, rows: u64, known_to_match: u64) {
        self.unread -= rows;
        self.seen += known_to_match;
    }

    /// Fixes the stake of the coming draws, as the one that would have done best lately. Returns
    /// how many draws should pass the test if things go on as they have, if any number would.
    pub fn start_round(&mut self) -> Option<usize> {
        let stakes = (0..=19).map(|step| MOST_STAKE * f64::from(step) / 19.0);
        let growths = stakes.map(|stake| (stake, self.recent_growth(stake)));
        let better = |best: (f64, f64), next: (f64, f64)| if next.1 > best.1 { next } else { best };
        let (stake, growth) = growths.fold((0.0, 0.0), better);
        self.stake = stake;
        self.round_start = self.draws.len();
        (growth > 0.0).then(|| (self.to_win / growth).ceil() as usize)
    }

    /// Settles the bet on the next block in the order drawn. The test must not be passed yet.
    pub fn bet(&mut self, count: Count) {
        let draw = Draw::of(count);
        self.to_win -= self.log_factor(self.stake, draw);
        self.draws.push(draw);
        self.cover(count.rows, count.matching);
    }

    /// Whether a bet on this block would lose a quarter of the wealth or more.
    pub fn loses_much(&self, count: Count) -> bool {
        self.log_factor(self.stake, Draw::of(count)) < 0.75f64.ln()
    }

    /// The draws still needed if no more rows turn up uncovered.
    pub fn fewest_draws(&self) -> f64 {
        // Three imagined blocks that match keep one empty block from ending the sampling.
        let matching: f64 = self.draws.iter().map(|draw| draw.matching).sum();
        let best = Draw {
            matching: (matching + 3.0) / (self.draws.len() + 3) as f64,
            uncovered: 0.0,
        };
        self.to_win / self.log_factor(MOST_STAKE, best)
    }

    /// The share of all matching rows that the recent draws suggest were uncovered.
    pub fn estimated_error(&self) -> f64 {
        let unread = self.unread as f64;
        let (uncovered, matching) = match self.recent() {
            [] => (unread, unread),
            recent => {
                let total = |share: fn(&Draw) -> f64| {
                    unread * recent.iter().map(share).sum::<f64>() / recent.len() as f64
                };
                (total(|draw| draw.uncovered), total(|draw| draw.matching))
            }
        };
        let estimate = uncovered / (matching + self.seen as f64).max(1.0);
        estimate.min(unread / (unread + self.seen as f64).max(1.0))
    }

    /// The uncovered rows that the covered ones leave room for, for each unread row.
    fn credit(&self) -> f64 {
        self.epsilon * self.seen as f64 / self.unread as f64
    }

    fn log_factor(&self, stake: f64, draw: Draw) -> f64 {
        let (credit, excess) = (self.credit(), draw.uncovered - self.epsilon * draw.matching);
        (stake * (credit - excess) / (1.0 - self.epsilon - credit)).ln_1p()
    }

    /// The last round, or the later half of all draws if that round was cut short.
    fn recent(&self) -> &[Draw] {
        &self.draws[self.round_start.min(self.draws.len().div_ceil(2))..]
    }

    fn recent_growth(&self, stake: f64) -> f64 {
        let factors = self
            .recent()
            .iter()
            .map(|&draw| self.log_factor(stake, draw));
        factors.sum::<f64>() / self.recent().len().max(1) as f64
    }
}
