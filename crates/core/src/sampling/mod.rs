//! The algorithms, over a [`Source`] that does all the reading. `docs/guarantee.md` has the proofs.

mod baseline;
mod betting;
mod block;
mod blocks;
mod deadline;
mod double;
mod draws;
mod exact;
mod guide;
mod pace;
pub mod picking;
mod reservoir;
mod schedule;
mod skimmed;
mod source;
mod summary;
mod tap;
#[cfg(test)]
mod tests;
mod unread;
mod windows;
mod witnesses;

use std::sync::Arc;

use rand::SeedableRng;
use serde::{Deserialize, Serialize};

pub use deadline::{Clock, Deadline};
pub use reservoir::{Priorities, Reservoir};
pub use skimmed::Skimmed;
pub use source::{Batches, Piece, Skim, Source, in_order, positions, starts};
pub use summary::{Corners, Summary};
pub use unread::{by_segment, cut};
pub use witnesses::{Picked, Sample, Witnesses};

use crate::dominance::{Result, Skyline};

/// Portable, so that a seed means the same on every machine.
type Rng = rand::rngs::Xoshiro256PlusPlus;

/// How an answer was found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Method {
    /// DOUBLE over blocks.
    Blocks,
    /// The paper's DOUBLE over single rows.
    Rows,
    /// The paper's DOUBLE over rows whose order the user promised to be random.
    Shuffled,
    /// The skyline of a sample of fixed size.
    Baseline,
    /// No sampling.
    Exact,
}

/// Error at most `epsilon`, with probability at least 1 − `delta`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Guarantee {
    pub epsilon: f64,
    pub delta: f64,
}

impl Guarantee {
    /// About the blocks that must be drawn when nothing is known of them.
    pub fn fewest_blocks(self) -> f64 {
        -self.delta.ln() / self.epsilon
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Algorithm {
    Exact,
    Blocks(Guarantee),
    Rows(Guarantee),
    Shuffled(Guarantee),
    Baseline { rows: usize },
}

impl Algorithm {
    pub fn guarantee(self) -> Option<Guarantee> {
        match self {
            Self::Blocks(g) | Self::Rows(g) | Self::Shuffled(g) => Some(g),
            Self::Exact | Self::Baseline { .. } => None,
        }
    }

    /// Merges the answer into an empty skyline. Only [`Self::Blocks`] heeds the deadline.
    pub async fn run<S: Source>(
        self,
        source: &Arc<S>,
        skyline: &mut Skyline,
        seed: u64,
        deadline: &Deadline,
    ) -> Result<Outcome> {
        let rng = Rng::seed_from_u64(seed);
        match self {
            Self::Exact => exact::read_all(source, skyline).await.map(Outcome::exact),
            Self::Blocks(guarantee) => blocks::run(source, skyline, guarantee, rng, deadline).await,
            Self::Rows(guarantee) => {
                let draws = draws::Uniform::new(source, rng);
                double::run(source, skyline, guarantee, draws).await
            }
            Self::Shuffled(guarantee) => {
                let draws = draws::Shuffled::new(source, rng);
                double::run(source, skyline, guarantee, draws).await
            }
            Self::Baseline { rows } => baseline::run(source, skyline, rows, rng).await,
        }
    }
}

/// What an algorithm says of its run.
#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    pub method: Method,
    pub exact: bool,
    pub estimated_error: f64,
    /// The error exceeds this with probability at most δ.
    pub certified_error: f64,
    pub rounds: u64,
    pub sample_rows: u64,
}

impl Outcome {
    /// The time ran out before any row could be read.
    pub fn unstarted() -> Self {
        Self {
            method: Method::Blocks,
            exact: false,
            estimated_error: 1.0,
            certified_error: 1.0,
            rounds: 0,
            sample_rows: 0,
        }
    }

    pub fn exact(sample_rows: u64) -> Self {
        Self {
            method: Method::Exact,
            exact: true,
            estimated_error: 0.0,
            certified_error: 0.0,
            rounds: 0,
            sample_rows,
        }
    }
}
