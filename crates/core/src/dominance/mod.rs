//! Exact skylines of Arrow columns.
//!
//! A row *dominates* another if it is at least as good on every criterion and better on one. A row
//! *covers* another if it dominates or equals it. These comments say *beats* where the caller
//! chooses between the two. The *skyline* is the set of rows that no row dominates.
//!
//! A batch that is pushed into a [`Skyline`] takes this path:
//!
//! ```text
//! batch --> keys --> sieve --> index --> pending rows --> merge --> merged rows
//!          \_______ the Front _______/                      |
//!                       ^-------- builds a new front -------+
//! ```
//!
//! | Module | Its job |
//! |---|---|
//! | `criterion` | [`Order`] says which columns are compared, and in which direction |
//! | `tolerance` | [`Tolerance`] maps a criterion's values to coarser *boxes* |
//! | `keys` | Turns values of any type into 64-bit *keys*, where smaller is better |
//! | `kernels` | Compares a *tile* of 16 rows with a *point*, the keys of one row |
//! | `sieve` | Cheaply removes most of the rows that a front dominates |
//! | `index` | Decides exactly whether any row of a set beats a point |
//! | `front` | [`Front`] is a frozen skyline with its encoder, sieve and index |
//! | `sweep` | Finds the skyline of up to three criteria by sorting |
//! | `small_groups` | Finds the skylines of small `DIFF` groups by comparing all pairs |
//! | `layers` | Ranks rows that are all in memory, by one of those two or with an index |
//! | `partitions` | Splits rows of many groups into partitions that are ranked one by one |
//! | `skyline` | [`Skyline`] keeps the skyline of a stream of batches |
//! | `repeats` | Keeps one of each set of equal rows, or one row of each box |
//! | `partners` | [`Partners`] answers `EXISTS` with inequalities from a front |
//! | `choice`, `greedy` | [`Picker`] picks the few rows of an answer that cover the most |
//! | `budget`, `threads`, `storage` | Memory limits, threads, and helpers for Arrow batches |
//!
//! Throughout, a list of rows is a `Vec<u32>` of row numbers in a batch or in a matrix of keys, and
//! `values: &[ArrayRef]` holds one array for each criterion, as [`Order::values`] returns them.

mod budget;
mod choice;
mod criterion;
mod front;
mod greedy;
mod index;
pub(crate) mod kernels;
mod keys;
mod layers;
mod partitions;
mod partners;
mod repeats;
mod result;
mod sieve;
mod skyline;
mod small_groups;
mod storage;
mod sweep;
#[cfg(test)]
mod tests;
pub(crate) mod threads;
mod tolerance;

pub use budget::{Budget, TransientReservation, Unlimited};
pub use choice::Picker;
pub use criterion::{Criterion, Direction, Order, is_comparable};
pub use front::{Front, FrontVersion};
pub(crate) use kernels::{LANES, Relation};
pub use kernels::{ends, unpack_bits};
pub(crate) use keys::Keys;
pub(crate) use keys::encoder::{Encoder, comparable_keys, group_numbers};
pub(crate) use keys::numbering::{GroupCounts, GroupNumbering, GroupTally};
pub use partners::{Alternative, Condition, Partners};
pub use result::Result;
pub use skyline::{RankedRows, Skyline, rank_rows, thinned};
pub use storage::{by_content, bytes, concat, detach, dictionary, restored, select};
pub use tolerance::Tolerance;
