//! Dominance on Arrow columns. This module depends on Arrow alone.
//!
//! An [`encoder`] turns criteria into integer [`keys`] where smaller is better, and a vector
//! [`kernel`] compares 16 rows of keys with a point. A [`Front`] says which rows of a batch are
//! beaten: its [`sieve`] removes nearly all, and its [`index`] decides the rest. A [`Skyline`]
//! collects the rows that get past its front, and settles them now and then into [`layers`].
//! A [`Choice`] picks a few of its rows.

mod budget;
mod choice;
mod criterion;
mod front;
mod greedy;
mod index;
mod kernels;
mod keys;
mod layers;
mod sieve;
mod skyline;
mod storage;
mod sweep;
#[cfg(test)]
mod tests;
mod threads;

pub use budget::{Budget, TransientReservation, Unlimited};
pub use choice::Choice;
pub use criterion::{Criterion, Direction, Order, is_comparable};
pub use front::{Front, FrontVersion};
pub use kernels::{Relation, ends, unpack_bits};
pub use keys::encoder::{comparable_keys, group_numbers};
pub use skyline::{RankedRows, Skyline, rank_rows, thinned};
pub use storage::{bytes, concat, detach, dictionary, restored, select};

pub type Result<T, E = arrow::error::ArrowError> = std::result::Result<T, E>;
