//! Dominance on Arrow columns. This module depends on Arrow alone.
//!
//! An [`encoder`] turns criteria into integer [`keys`] where smaller is better, and a vector
//! [`kernel`] compares 16 rows of keys with a point. A [`Front`] says which rows of a batch are
//! beaten: its [`sieve`] removes nearly all, and its [`index`] decides the rest. A [`Skyline`]
//! collects the rows that get past its front, and settles them now and then into [`layers`].
//! A [`Choice`] picks a few of its rows.

mod arrange;
mod axis;
mod bitmaps;
mod budget;
mod chains;
mod choice;
mod codes;
mod criterion;
mod encoder;
mod front;
mod greedy;
mod grid;
mod groups;
mod index;
mod kernel;
mod keys;
mod ladders;
mod layers;
mod numbers;
mod packed;
mod ranking;
mod search;
mod sieve;
mod skyline;
mod slab;
mod sort;
mod staircase;
mod storage;
mod strong;
mod sweep;
#[cfg(test)]
mod tests;
mod threads;
mod tree;
mod tuples;
#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod x86;

pub(crate) use budget::{Budget, Loan, Unlimited};
pub(crate) use choice::Choice;
pub(crate) use criterion::{Criterion, Direction, Order, is_comparable};
pub(crate) use encoder::{comparable_keys, group_numbers};
pub(crate) use front::{Clearance, Front};
pub(crate) use kernel::{Relation, ends, unpack_bits};
pub(crate) use skyline::{Settled, Skyline, rank_rows, thinned};
pub(crate) use storage::{bytes, concat, detach, dictionary, restored, select};

use datafusion::arrow;

pub(crate) type Result<T, E = arrow::error::ArrowError> = std::result::Result<T, E>;
