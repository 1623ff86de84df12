//! Decides whether to test drawn rows against the filters before their blocks are read.
//!
//! If a share s of the rows match, a drawn block carries only s of the evidence, so the test needs
//! 1/s times the blocks. *Probing* makes those draws cheap. It reads only the filters' columns of a
//! drawn row, and reads the row's block only if that row matches. Blocks are then drawn in
//! proportion to their matching rows, and each is a full bet.
//!
//! If the filters' columns cost a share ρ of a block, the evidence of one full bet costs:
//!
//! ```text
//!                     in blocks      with s = 0.05 and ρ = 0.15
//! without probing     1/s            20
//! with probing        ρ/s + 1         4
//! ```
//!
//! The choice affects cost alone. It is made before each round, from earlier draws only.

/// A probe costs at least this share of a block, for the footer and the request.
const LEAST_PROBE_COST: f64 = 0.15;
/// Probing must cut the cost to this share, since it adds a wait to each round.
const MOST_COST_LEFT: f64 = 0.7;
/// The estimate starts from this many imagined blocks in which all rows match. Otherwise one block
/// without matches would make sampling look hopeless, and end it.
const IMAGINED_BLOCKS: f64 = 3.0;
/// This many real blocks outweigh the imagined ones enough to show whether probing pays.
const ENOUGH_BLOCKS: f64 = 7.0;

/// An estimate of the share of the unread rows that match, and what follows from it.
pub(super) struct Selectivity {
    /// The drawn blocks and probed rows.
    tried: f64,
    /// The same, each counted by the share of it that matched.
    matched: f64,
    /// The cost of a probe as a share of a block's, once that has been looked up.
    probe_cost: Option<f64>,
}

impl Selectivity {
    pub fn new() -> Self {
        Self {
            tried: IMAGINED_BLOCKS,
            matched: IMAGINED_BLOCKS,
            probe_cost: None,
        }
    }

    /// Records some draws, and the sum of the shares of them that matched.
    pub fn record(&mut self, tried: usize, matched: f64) {
        self.tried += tried as f64;
        self.matched += matched;
    }

    /// Returns the estimated share of the rows that match. It errs on the high side.
    pub fn share(&self) -> f64 {
        self.matched / self.tried
    }

    /// Returns whether the draws so far show how many rows match: there have been several, or at
    /// least one and most of its rows matched.
    pub fn is_known(&self) -> bool {
        let tried = self.tried - IMAGINED_BLOCKS;
        tried >= ENOUGH_BLOCKS || tried > 0.0 && self.matched - IMAGINED_BLOCKS > tried / 2.0
    }

    /// Returns whether so few rows match that the cost of a probe is worth looking up.
    pub fn needs_probe_cost(&self) -> bool {
        self.probe_cost.is_none() && self.share() + LEAST_PROBE_COST < MOST_COST_LEFT
    }

    /// Records what the filters' columns cost, as a share of all early columns.
    pub fn set_probe_cost(&mut self, share: f64) {
        self.probe_cost = Some(share.max(LEAST_PROBE_COST));
    }

    /// Returns the cost of a probe as a share of a block's, if probing pays.
    pub fn probing(&self) -> Option<f64> {
        self.probe_cost
            .filter(|cost| cost + self.share() < MOST_COST_LEFT)
    }

    /// Returns what one drawn block costs with the probes that find it, in blocks.
    pub fn draw_cost(&self) -> f64 {
        1.0 + self.probing().unwrap_or(0.0) / self.share()
    }
}
