//! The algorithms that decide which rows of a table to read, and when to stop reading.
//!
//! They do no I/O. A [`Source`] does all the reading, and a [`Skyline`] does all the comparing. The
//! entry points are [`Algorithm::run`] and, for a query with `PICK`, [`picking::run`].
//! `docs/guarantee.md` has the proofs.
//!
//! An answer *covers* a row if one of its rows dominates or equals that row. A row *matches* if it
//! passes `WHERE` and is not deleted. The *error* of an answer is the share of the matching rows
//! that it leaves uncovered. An approximate query asks for a [`Guarantee`] on that error. "The
//! paper" is Xiao and Li, "Sampling-Based Approximate Skyline Calculation on Big Data", whose
//! algorithm DOUBLE doubles a sample until the sample's skyline passes a test.
//!
//! # From a drawn block to rows of the answer
//!
//! The default algorithm, [`Algorithm::Blocks`], samples whole *blocks*. A block is a range of rows
//! that is cheap to read together, usually one Parquet page. The loop in `blocks.rs` takes each
//! block through these steps:
//!
//! ```text
//!  unread rows --1 draw--> block --2 skim--> batches --3 check against the front
//!       ^                                                 |              |
//!       |                                              counts        candidates
//!       |                                                 |              |
//!       +---- no: next round ---- wealth >= 1/δ? <----- 4 bet         5 merge
//!                                       |                                |
//!                                       +---- yes ----> 6 finish <--- Skyline
//! ```
//!
//! 1. **Draw** (`unread.rs`). The loop picks a uniformly random unread row, and
//!    [`Source::block_at`] finds the block around that row.
//! 2. **Skim** (`skimmed.rs`). [`Source::skim`] reads the block's *early* columns, which are the
//!    ones that criteria and filters need, and yields the matching rows. Each row carries its
//!    *position*, which is its number in the whole table.
//! 3. **Check** (`checked_block.rs`). The rows are compared with the *front*, a frozen and indexed
//!    copy of the answer so far. Usually the front dominates nearly all of them. The rest become
//!    *candidates*, and the rows that the front leaves uncovered are counted.
//! 4. **Bet** (`betting.rs`). The counts resolve a bet against "the error exceeds ε". A block with
//!    few uncovered rows raises the *wealth*, and a block with many lowers it.
//! 5. **Merge.** The candidates are pushed into the [`Skyline`]. It merges them with its own rows,
//!    drops whichever rows are dominated, and builds the front for the next round.
//! 6. **Finish.** Once the wealth reaches 1/δ, the run returns its [`Outcome`]. The caller takes
//!    the answer from [`Skyline::finish`], and uses the [`positions`] of those few rows to read
//!    their remaining, *late* columns.
//!
//! Steps 2 and 3 run for many blocks at once. Steps 4 and 5 take the blocks in the order drawn (see
//! [`in_order`]), so that without a deadline one seed always gives one answer.
//!
//! # The other files
//!
//! | Files | Their job |
//! |---|---|
//! | `source` | Defines [`Source`], and the words segment, page, block, piece and run |
//! | `summary`, `guide` | Use statistics to skip blocks, and to read promising blocks first |
//! | `schedule` | Chooses how many blocks each round reads |
//! | `deadline`, `pace` | Stop a run in time for `WITHIN` |
//! | `exact` | Scans for the exact skyline, if asked to or if a sample would be too large |
//! | `double`, `baseline`, `draws`, `reservoir` | Run the paper's algorithms, on single rows |
//! | `picking`, `windows`, `recorder`, `witnesses` | Sample the rows on which `PICK` counts |

mod baseline;
mod betting;
mod blocks;
mod checked_block;
mod deadline;
mod double;
mod draws;
mod exact;
mod guide;
mod pace;
pub mod picking;
mod recorder;
mod reservoir;
mod schedule;
mod skimmed;
mod source;
mod summary;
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
pub use witnesses::{Picked, WitnessSample, Witnesses};

use crate::dominance::{Result, Skyline};

/// The random number generator of all draws. It is portable, so that a seed gives the same draws on
/// every machine.
type Rng = rand::rngs::Xoshiro256PlusPlus;

/// The method by which an answer was found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Method {
    /// DOUBLE over blocks: a sample of whole pages, whose guarantee holds for any order of rows.
    Blocks,
    /// The paper's DOUBLE over single rows.
    Rows,
    /// The paper's DOUBLE over rows whose order the user promised to be random.
    Shuffled,
    /// The skyline of a sample of fixed size.
    Baseline,
    /// A scan without sampling.
    Exact,
}

/// The promise that an answer's error is at most `epsilon`, with probability at least 1 − `delta`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Guarantee {
    /// The largest share ε of the matching rows that the answer may leave uncovered.
    pub epsilon: f64,
    /// The largest probability δ that the error exceeds ε all the same.
    pub delta: f64,
}

impl Guarantee {
    /// Returns ln(1/δ)/ε, which is about the number of blocks that must be drawn when nothing is
    /// known about them.
    pub fn fewest_blocks(self) -> f64 {
        -self.delta.ln() / self.epsilon
    }
}

/// The algorithm that a query asks for. The [`Method`] in its [`Outcome`] may differ, because a
/// sample that would take much of the table turns into an exact scan.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Algorithm {
    /// Reads every row that statistics cannot rule out.
    Exact,
    /// Runs DOUBLE over whole blocks, and stops by a betting test.
    Blocks(Guarantee),
    /// Runs the paper's DOUBLE on uniformly drawn single rows.
    Rows(Guarantee),
    /// Runs the paper's DOUBLE on the rows of random blocks. The guarantee holds only if the order
    /// of the table's rows is random.
    Shuffled(Guarantee),
    /// Takes the skyline of a uniform sample of fixed size, with no guarantee.
    Baseline {
        /// The number of matching rows in the sample.
        rows: usize,
    },
}

impl Algorithm {
    /// Returns the guarantee that the algorithm must meet, if it takes one.
    pub fn guarantee(self) -> Option<Guarantee> {
        match self {
            Self::Blocks(g) | Self::Rows(g) | Self::Shuffled(g) => Some(g),
            Self::Exact | Self::Baseline { .. } => None,
        }
    }

    /// Reads from `source` and pushes the answer into `skyline`, which must be empty. The caller
    /// gets the rows from [`Skyline::finish`]. Only [`Self::Blocks`] heeds `deadline`.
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
                let draws = draws::UniformSampler::new(source, rng);
                double::run(source, skyline, guarantee, draws).await
            }
            Self::Shuffled(guarantee) => {
                let draws = draws::ShuffledSampler::new(source, rng);
                double::run(source, skyline, guarantee, draws).await
            }
            Self::Baseline { rows } => baseline::run(source, skyline, rows, rng).await,
        }
    }
}

/// What an algorithm reports about its run, apart from the rows of the answer.
#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    /// The method that produced the answer.
    pub method: Method,
    /// Whether the answer is known to be the exact skyline.
    pub exact: bool,
    /// An estimate of the error, which carries no guarantee.
    pub estimated_error: f64,
    /// A bound that the true error exceeds with probability at most δ. A bound of 1 says nothing.
    pub certified_error: f64,
    /// The number of rounds of drawing and testing.
    pub rounds: u64,
    /// The number of matching rows that the answer was computed from.
    pub sample_rows: u64,
}

impl Outcome {
    /// Returns the outcome of a run whose time ran out before any row could be read.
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

    /// Returns the outcome of an exact scan that read `sample_rows` matching rows.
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
