//! The stopping rule of DOUBLE over blocks: a test by betting.
//!
//! The hypothesis is "the error exceeds ε". Each drawn block settles a bet against it, on terms
//! that are unfair to us if it is true. By Ville's inequality, wealth then reaches 1/δ with
//! probability at most δ, however long we play and whatever the blocks hold.

use super::Guarantee;

/// A lost bet must leave something to play on with.
const MOST_STAKE: f64 = 0.95;
/// Enough to find the certified error to within a millionth.
const BISECTIONS: usize = 20;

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

/// Rows in blocks neither read nor dropped, and rows known to match in the others.
#[derive(Clone, Copy)]
struct Standing {
    unread: u64,
    /// All of them are covered.
    seen: u64,
}

impl Standing {
    /// The error if every unread row is uncovered.
    fn most_error(self) -> f64 {
        self.unread as f64 / (self.unread + self.seen).max(1) as f64
    }

    /// The uncovered rows that the covered ones leave room for, for each unread row.
    fn credit(self, error: f64) -> f64 {
        error * self.seen as f64 / self.unread as f64
    }

    /// Of a bet against "the error exceeds `error`", which must be less than the most.
    fn log_factor(self, error: f64, stake: f64, draw: Draw) -> f64 {
        let (credit, excess) = (self.credit(error), draw.uncovered - error * draw.matching);
        (stake * (credit - excess) / (1.0 - error - credit)).ln_1p()
    }
}

/// All that it takes to settle a bet again, for another error than ε.
#[derive(Clone, Copy)]
struct Bet {
    before: Standing,
    stake: f64,
    draw: Draw,
}

pub(super) struct Test {
    epsilon: f64,
    /// ln(1/δ).
    goal: f64,
    /// ln(1/δ) − ln(wealth).
    to_win: f64,
    stake: f64,
    standing: Standing,
    bets: Vec<Bet>,
    round_start: usize,
}

impl Test {
    pub fn new(Guarantee { epsilon, delta }: Guarantee, rows: u64) -> Self {
        Self {
            epsilon,
            goal: -delta.ln(),
            to_win: -delta.ln(),
            stake: 0.0,
            standing: Standing {
                unread: rows,
                seen: 0,
            },
            bets: Vec::new(),
            round_start: 0,
        }
    }

    pub fn is_passed(&self) -> bool {
        let (epsilon, standing) = (self.epsilon, self.standing);
        self.to_win <= 0.0 || standing.unread == 0 || standing.credit(epsilon) >= 1.0 - epsilon
    }

    /// Accounts for rows that are covered, but were not drawn at random and so place no bet.
    pub fn cover(&mut self, rows: u64, known_to_match: u64) {
        self.standing.unread -= rows;
        self.standing.seen += known_to_match;
    }

    /// An error of ε or more that a few more rounds could certify. Stakes chosen for an ε that is
    /// out of reach would all be 0, and certify nothing.
    pub fn attainable_error(&self) -> f64 {
        let hoped = 2.0 * self.estimated_error() + self.goal / (4.0 * self.matching() + 1.0);
        (hoped.min(0.75 * self.standing.most_error())).max(self.epsilon)
    }

    /// Fixes the stake of the coming draws, as the one that would have done best lately against an
    /// error of `aim`. Returns how many draws should pass the test if things go on as they have,
    /// if any number would.
    pub fn start_round(&mut self, aim: f64) -> Option<usize> {
        let stakes = (0..=19).map(|step| MOST_STAKE * f64::from(step) / 19.0);
        let growths = stakes.map(|stake| (stake, self.recent_growth(aim, stake)));
        let better = |best: (f64, f64), next: (f64, f64)| if next.1 > best.1 { next } else { best };
        (self.stake, _) = growths.fold((0.0, 0.0), better);
        let growth = self.recent_growth(self.epsilon, self.stake);
        self.round_start = self.bets.len();
        (growth > 0.0).then(|| (self.to_win / growth).ceil() as usize)
    }

    /// Settles the bet on the next block in the order drawn. The test must not be passed yet.
    pub fn bet(&mut self, count: Count) {
        let draw = Draw::of(count);
        self.to_win -= self.log_factor(self.stake, draw);
        self.bets.push(Bet {
            before: self.standing,
            stake: self.stake,
            draw,
        });
        self.cover(count.rows, count.matching);
    }

    /// Whether a bet on this block would lose a quarter of the wealth or more.
    pub fn loses_much(&self, count: Count) -> bool {
        self.log_factor(self.stake, Draw::of(count)) < 0.75f64.ln()
    }

    /// The draws still needed if no more rows turn up uncovered.
    pub fn fewest_draws(&self) -> f64 {
        // Three imagined blocks that match keep one empty block from ending the sampling.
        let best = Draw {
            matching: (self.matching() + 3.0) / (self.bets.len() + 3) as f64,
            uncovered: 0.0,
        };
        self.to_win / self.log_factor(MOST_STAKE, best)
    }

    /// The share of all matching rows that the recent draws suggest were uncovered.
    pub fn estimated_error(&self) -> f64 {
        let unread = self.standing.unread as f64;
        let (uncovered, matching) = match self.recent() {
            [] => (unread, unread),
            recent => {
                let total = |share: fn(&Bet) -> f64| {
                    unread * recent.iter().map(share).sum::<f64>() / recent.len() as f64
                };
                (total(|b| b.draw.uncovered), total(|b| b.draw.matching))
            }
        };
        let estimate = uncovered / (matching + self.standing.seen as f64).max(1.0);
        estimate.min(self.standing.most_error())
    }

    /// The least error that the same bets would have ruled out, from just above.
    pub fn certified_error(&self) -> f64 {
        let most = if self.is_passed() { self.epsilon } else { 1.0 };
        let (mut low, mut high) = (0.0, self.standing.most_error().min(most));
        for _ in 0..BISECTIONS {
            let error = f64::midpoint(low, high);
            let mut log_wealth = 0.0;
            let wins = self.bets.iter().any(|bet| {
                log_wealth += bet.before.log_factor(error, bet.stake, bet.draw);
                log_wealth >= self.goal
            });
            *(if wins { &mut high } else { &mut low }) = error;
        }
        high
    }

    /// The drawn blocks, each counted by the share of its rows that match.
    fn matching(&self) -> f64 {
        self.bets.iter().map(|bet| bet.draw.matching).sum()
    }

    fn log_factor(&self, stake: f64, draw: Draw) -> f64 {
        self.standing.log_factor(self.epsilon, stake, draw)
    }

    /// The last round, or the later half of all draws if that round was cut short.
    fn recent(&self) -> &[Bet] {
        &self.bets[self.round_start.min(self.bets.len().div_ceil(2))..]
    }

    fn recent_growth(&self, error: f64, stake: f64) -> f64 {
        let factor = |bet: &Bet| self.standing.log_factor(error, stake, bet.draw);
        self.recent().iter().map(factor).sum::<f64>() / self.recent().len().max(1) as f64
    }
}
