//! The stopping rule of DOUBLE over blocks: a test by betting.
//!
//! The hypothesis under test is "the error exceeds ε". The test starts with a *wealth* of 1, and
//! bets a share of it, the *stake*, against the hypothesis on each drawn block. Sampling may stop
//! once the wealth reaches 1/δ. A block is one observation however many rows it has, so the test
//! holds even if the rows of a block are all alike.
//!
//! # One bet
//!
//! A drawn block has N rows, of which M match and U are matching but uncovered. Before the draw,
//! `unread` rows are neither read nor dropped, and `seen` other rows are known to match.
//!
//! ```text
//! credit = ε · seen / unread
//! excess = (U − ε·M) / N
//! wealth *= 1 + stake · (credit − excess) / (1 − ε − credit)
//! ```
//!
//! The error exceeds ε only if the mean `excess` of the unread blocks is above `credit`. The
//! divisor scales the bet so that the worst block, with U = M = N, loses exactly the stake.
//!
//! # Example
//!
//! Take ε = 0.1, δ = 0.05, a stake of 0.5, 10,000,000 unread rows and 1,000,000 seen rows. Then
//! `credit` is 0.01 and the divisor is 0.89. A block of 1,000 rows has these effects:
//!
//! ```text
//!    M      U    excess   factor on the wealth
//! 1000      0    −0.10    1 + 0.5 · 0.11 / 0.89 = 1.062    all covered: the largest win
//!    0      0     0       1 + 0.5 · 0.01 / 0.89 = 1.006    no row matches: little evidence
//! 1000    110     0.01    1                                the bet breaks even
//! 1000   1000     0.90    1 − 0.5 · 0.89 / 0.89 = 0.5      all uncovered: the stake is lost
//! ```
//!
//! If every block is covered, the wealth reaches 1/δ = 20 after about 50 draws, since 1.062^50 ≈
//! 20. Suppose instead that 11% of the unread blocks are wholly uncovered, which is an error of
//! exactly ε. The mean factor is then 0.89 · 1.062 + 0.11 · 0.5 = 1, a fair game.
//!
//! # Invariant
//!
//! While the error exceeds ε, each factor is positive and has a mean of at most 1. By Ville's
//! inequality the wealth then reaches 1/δ with probability at most δ, however long the test runs
//! and whatever the blocks hold. To keep the invariant, the caller must:
//!
//! - draw each block with the [`Odds`] that it gives for the block;
//! - fix the stake before the draw, and resolve the bets in the order drawn;
//! - count U against an answer that does not yet include the block.
//!
//! `docs/guarantee.md` has the proof. The code keeps the logarithm of the wealth.

use super::Guarantee;

/// The largest share of the wealth that one bet may risk. It is below 1 so that a lost bet leaves
/// some wealth to go on with.
const MOST_STAKE: f64 = 0.95;
/// The number of bisection steps, which is enough to find the certified error to within a
/// millionth.
const BISECTIONS: usize = 20;

/// The row counts of one block that has been read: N, M and U in the formula for a bet.
#[derive(Clone, Copy, Debug)]
pub(super) struct BlockCounts {
    /// The number of stored rows, whether they match or not.
    pub rows: u64,
    /// The number of rows that pass `WHERE` and are not deleted.
    pub matching: u64,
    /// The number of matching rows left uncovered by an answer from before this block was merged.
    pub uncovered: u64,
}

/// The odds with which a block was drawn, as sizes that stand in for N and `unread` in the bet.
///
/// Each unread block has a size of at least its matching rows, and is drawn in proportion to it.
///
/// | Blocks are drawn by | A block's size | The total |
/// |---|---|---|
/// | Their stored rows | N | `unread` |
/// | Their matching rows | M | Unknown, but at most `unread` |
/// | Weights that several groups share | Its weight, in rows of the group | The sum of those |
#[derive(Clone, Copy)]
pub(super) struct Odds {
    /// The size of the drawn block.
    size: f64,
    /// A bound on the size of all unread blocks. The test uses `unread` if that is larger.
    total: f64,
    /// An estimate of the true total, as a share of that bound. It affects no bet.
    likely_share: f64,
}

impl Odds {
    /// Returns the odds of a block that was drawn in proportion to its stored rows.
    pub fn by_rows(count: BlockCounts) -> Self {
        Self::weighted(count.rows as f64, 0.0)
    }

    /// Returns the odds of a block that was drawn in proportion to its matching rows, in a table of
    /// which about `share` of the unread rows match.
    pub fn by_matching_rows(count: BlockCounts, share: f64) -> Self {
        Self {
            likely_share: share,
            ..Self::weighted(count.matching.max(1) as f64, 0.0)
        }
    }

    /// Returns the odds of a block that was drawn with probability `size / total`.
    pub fn weighted(size: f64, total: f64) -> Self {
        Self {
            size,
            total,
            likely_share: 1.0,
        }
    }
}

/// The matching and uncovered rows of a [`BlockCounts`], as shares of the block's size.
#[derive(Clone, Copy)]
struct BlockShares {
    matching: f64,
    uncovered: f64,
}

impl BlockShares {
    fn of(count: BlockCounts, odds: Odds) -> Self {
        // Rounding must not leave a block smaller than its matching rows.
        let size = odds.size.max(count.matching as f64);
        Self {
            matching: count.matching as f64 / size,
            uncovered: count.uncovered as f64 / size,
        }
    }
}

/// How much of the table is still unknown, and how much is known to be covered.
#[derive(Clone, Copy)]
struct RowTotals {
    /// The number of stored rows in blocks that have been neither read nor dropped.
    unread: u64,
    /// The number of rows known to match in the read and dropped blocks. The answer covers them
    /// all.
    seen: u64,
}

impl RowTotals {
    /// Returns the error that the answer would have if every unread row were uncovered.
    fn most_error(self) -> f64 {
        self.unread as f64 / (self.unread + self.seen).max(1) as f64
    }

    /// Returns the credit for an error of 1, where the unread blocks have `size_of_row` times the
    /// size of their rows. The seen rows are all covered, so `error · seen` more unread rows may be
    /// uncovered before `error` is exceeded.
    fn credit_rate(self, size_of_row: f64) -> f64 {
        self.seen as f64 / (self.unread as f64 * size_of_row)
    }
}

/// The record of one bet, with all that is needed to replay it for an error other than ε.
#[derive(Clone, Copy)]
struct Bet {
    /// The [`RowTotals::credit_rate`] just before the block was drawn.
    credit_rate: f64,
    stake: f64,
    shares: BlockShares,
    /// The estimated size of the unread blocks, for each of their rows.
    scale: f64,
}

impl Bet {
    /// Returns the logarithm of the factor on the wealth, for a bet against "the error exceeds
    /// `error`". `error` must be below [`RowTotals::most_error`], which keeps the divisor positive.
    fn log_factor(&self, error: f64) -> f64 {
        let credit = error * self.credit_rate;
        let excess = self.shares.uncovered - error * self.shares.matching;
        (self.stake * (credit - excess) / (1.0 - error - credit)).ln_1p()
    }
}

/// A running test of the hypothesis "the error exceeds ε". The module's comment has an example.
pub(super) struct BettingTest {
    epsilon: f64,
    /// The logarithm of the wealth that passes the test, ln(1/δ).
    goal: f64,
    /// The logarithm of the growth that the wealth still needs, ln(1/δ) − ln(wealth).
    to_win: f64,
    /// The share of the wealth that each bet of the current round risks.
    stake: f64,
    totals: RowTotals,
    /// The total size of the unread blocks for each of their rows, at the latest bet.
    size_of_row: f64,
    /// Every bet so far, in the order drawn.
    bets: Vec<Bet>,
    /// The index in `bets` at which the latest round starts.
    round_start: usize,
}

impl BettingTest {
    /// Starts a test on a table of `rows` stored rows, all of them unread.
    pub fn new(Guarantee { epsilon, delta }: Guarantee, rows: u64) -> Self {
        Self {
            epsilon,
            goal: -delta.ln(),
            to_win: -delta.ln(),
            stake: 0.0,
            totals: RowTotals {
                unread: rows,
                seen: 0,
            },
            size_of_row: 1.0,
            bets: Vec::new(),
            round_start: 0,
        }
    }

    /// Returns whether sampling may stop: either the wealth has reached 1/δ, or so few rows are
    /// unread that the error is at most ε even if all of them are uncovered.
    pub fn is_passed(&self) -> bool {
        let (epsilon, totals) = (self.epsilon, self.totals);
        self.to_win <= 0.0
            || totals.unread == 0
            || epsilon * totals.credit_rate(1.0) >= 1.0 - epsilon
    }

    /// Returns the bound on the matching rows that have been neither read nor dropped.
    pub fn unread(&self) -> u64 {
        self.totals.unread
    }

    /// Returns the memory that the test takes.
    pub fn bytes(&self) -> usize {
        size_of::<Self>() + self.bets.capacity() * size_of::<Bet>()
    }

    /// Takes `rows` rows out of the unread total without a bet, and adds `known_to_match` of them
    /// to the seen total. The answer must cover those of the rows that match. This is how the test
    /// learns of blocks that were dropped or chosen, and so were not drawn at random.
    pub fn cover(&mut self, rows: u64, known_to_match: u64) {
        self.totals.unread -= rows;
        self.totals.seen += known_to_match;
    }

    /// Returns an error of ε or more that a few more rounds could certify.
    ///
    /// A run with a deadline chooses its stakes for this error. Stakes chosen for an ε that is out
    /// of reach would all be 0, and would certify nothing.
    pub fn attainable_error(&self) -> f64 {
        // k covered blocks certify an error of about ln(1/δ)/k. The second term is that error for
        // four times the draws so far.
        let hoped = 2.0 * self.estimated_error() + self.goal / (4.0 * self.matching() + 1.0);
        (hoped.min(0.75 * self.totals.most_error())).max(self.epsilon)
    }

    /// Fixes the stake for the coming draws. Of 0, 0.05, ..., 0.95, it takes the stake that would
    /// have done best on the recent draws against an error of `aim`. The first round has no draws
    /// to go by, and stakes 0.
    ///
    /// Returns how many more draws should pass the test if they are like the recent ones, or `None`
    /// if such draws would not raise the wealth.
    pub fn start_round(&mut self, aim: f64) -> Option<usize> {
        let stakes = (0..=19).map(|step| MOST_STAKE * f64::from(step) / 19.0);
        let growths = stakes.map(|stake| (stake, self.recent_growth(aim, stake)));
        let better = |best: (f64, f64), next: (f64, f64)| if next.1 > best.1 { next } else { best };
        (self.stake, _) = growths.fold((0.0, 0.0), better);
        let growth = self.recent_growth(self.epsilon, self.stake);
        self.round_start = self.bets.len();
        (growth > 0.0).then(|| (self.to_win / growth).ceil() as usize)
    }

    /// Resolves the bet on the next block in the order drawn. The test must not have passed yet.
    pub fn bet(&mut self, count: BlockCounts, odds: Odds) {
        self.size_of_row = (odds.total / self.totals.unread as f64).max(1.0);
        let bet = Bet {
            scale: self.size_of_row * odds.likely_share,
            ..self.next_bet(self.stake, BlockShares::of(count, odds))
        };
        self.to_win -= bet.log_factor(self.epsilon);
        self.bets.push(bet);
        self.cover(count.rows, count.matching);
    }

    /// Returns whether a bet on a block with these counts would lose over a quarter of the wealth.
    pub fn loses_much(&self, count: BlockCounts, odds: Odds) -> bool {
        let bet = self.next_bet(self.stake, BlockShares::of(count, odds));
        bet.log_factor(self.epsilon) < 0.75f64.ln()
    }

    /// Returns the number of draws still needed at best: at the largest stake, and with no more
    /// uncovered rows. `matching` is the share of a drawn block's size that should match.
    pub fn fewest_draws(&self, matching: f64) -> f64 {
        let best = self.next_bet(
            MOST_STAKE,
            BlockShares {
                matching,
                uncovered: 0.0,
            },
        );
        self.to_win / best.log_factor(self.epsilon)
    }

    /// Estimates the error by assuming that the unread rows are like the recent draws. With no
    /// draws to go by, it takes every unread row to be uncovered.
    pub fn estimated_error(&self) -> f64 {
        let unread = self.totals.unread as f64;
        let (uncovered, matching) = match self.recent() {
            [] => (unread, unread),
            recent => {
                let total = |share: fn(&Bet) -> f64| {
                    let scaled = recent.iter().map(|bet| bet.scale * share(bet));
                    unread * scaled.sum::<f64>() / recent.len() as f64
                };
                (total(|b| b.shares.uncovered), total(|b| b.shares.matching))
            }
        };
        let estimate = uncovered / (matching + self.totals.seen as f64).max(1.0);
        estimate.min(self.totals.most_error())
    }

    /// Returns the least error e for which the same draws and stakes would have rejected "the error
    /// exceeds e", rounded up.
    ///
    /// The replayed wealth grows with e, so bisection finds the least e. The search starts from a
    /// bound that already holds: the error if all unread rows are uncovered, or ε if that is less
    /// and the test has passed.
    pub fn certified_error(&self) -> f64 {
        self.certified_error_above(0.0)
    }

    /// Returns the larger of [`Self::certified_error`] and `floor`, which is quick if that is
    /// `floor`.
    pub fn certified_error_above(&self, floor: f64) -> f64 {
        let rejects = |error| {
            let mut log_wealth = 0.0;
            self.bets.iter().any(|bet| {
                log_wealth += bet.log_factor(error);
                log_wealth >= self.goal
            })
        };
        let most = if self.is_passed() { self.epsilon } else { 1.0 };
        let (mut low, mut high) = (0.0, self.totals.most_error().min(most));
        if high <= floor || rejects(floor) {
            return floor;
        }
        for _ in 0..BISECTIONS {
            let error = f64::midpoint(low, high);
            *(if rejects(error) { &mut high } else { &mut low }) = error;
        }
        high
    }

    /// Returns the number of drawn blocks, each weighted by the share of its rows that match.
    fn matching(&self) -> f64 {
        self.bets.iter().map(|bet| bet.shares.matching).sum()
    }

    /// Returns the bet that a block with these shares would place now.
    fn next_bet(&self, stake: f64, shares: BlockShares) -> Bet {
        let credit_rate = self.totals.credit_rate(self.size_of_row);
        Bet {
            credit_rate,
            stake,
            shares,
            scale: 1.0,
        }
    }

    /// Returns the bets that best describe the current answer: the latest round, or the later half
    /// of all bets if that round was shorter. Older bets were counted against a poorer answer.
    fn recent(&self) -> &[Bet] {
        &self.bets[self.round_start.min(self.bets.len().div_ceil(2))..]
    }

    /// Returns the mean logarithm of the factor that the recent draws would give if they were bet
    /// on now, with `stake` and against `error`.
    fn recent_growth(&self, error: f64, stake: f64) -> f64 {
        let factor = |bet: &Bet| self.next_bet(stake, bet.shares).log_factor(error);
        self.recent().iter().map(factor).sum::<f64>() / self.recent().len().max(1) as f64
    }
}
