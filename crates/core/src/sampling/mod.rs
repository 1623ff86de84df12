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
//! 1. **Draw** (`draw_queue.rs`). The loop picks a uniformly random unread row, and
//!    [`Source::drawn_block_at`] finds the block around that row.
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
//!    their remaining, *late* columns. That caller is `physical/scan_exec.rs` in the root crate.
//!
//! Steps 2 and 3 run for many blocks at once. Steps 4 and 5 take the blocks in the order drawn (see
//! [`in_order`]), so that without a deadline one seed always gives one answer.
//!
//! # The other files
//!
//! | Files | Their job |
//! |---|---|
//! | `algorithm`, `outcome`, `rng` | Choose and run an algorithm, and say what it promises and reports |
//! | `source`, `rows` | Define [`Source`], and the words segment, page, block, piece and run |
//! | `unread` | Tracks the rows that have been neither read nor dropped |
//! | `summary`, `guide` | Use statistics to skip blocks, and to read promising blocks first |
//! | `schedule` | Chooses how many blocks each round reads |
//! | `selectivity` | Chooses whether to probe: to filter a drawn row before reading its block |
//! | `census`, `per_group` | Find the groups, and give each a guarantee of its own |
//! | `deadline`, `pace` | Stop a run in time for `WITHIN` |
//! | `exact` | Scans for the exact skyline, if asked to or if a sample would be too large |
//! | `double`, `baseline`, `draws`, `reservoir` | Run the paper's algorithms, on single rows |
//! | `picking`, `windows`, `recorder`, `witnesses` | Sample the rows on which `PICK` counts |
//! | `unpartnered` | Scans for the rows that `NOT EXISTS` keeps |
//!
//! [`Skyline`]: crate::dominance::Skyline
//! [`Skyline::finish`]: crate::dominance::Skyline::finish

mod algorithm;
mod baseline;
mod betting;
mod blocks;
mod census;
mod checked_block;
mod deadline;
mod double;
mod draw_queue;
mod draws;
mod exact;
mod guide;
mod outcome;
mod pace;
mod per_group;
pub mod picking;
mod recorder;
mod reservoir;
mod rng;
mod rows;
mod schedule;
mod selectivity;
mod skimmed;
mod source;
mod summary;
#[cfg(test)]
mod tests;
mod unpartnered;
mod unread;
mod windows;
mod witnesses;

pub use algorithm::Algorithm;
pub use deadline::{Clock, Deadline};
pub use outcome::{Guarantee, Method, Outcome};
pub use reservoir::{Priorities, Reservoir};
use rng::Rng;
pub use rows::{Piece, positions, starts};
pub use skimmed::Skimmed;
pub use source::{Batches, LatestFront, Skim, Source, in_order};
pub use summary::{Corners, Summary};
pub use unpartnered::rows_without_partner;
pub use unread::{SegmentRuns, by_segment, cut};
pub use witnesses::{Picked, WitnessSample, Witnesses};
