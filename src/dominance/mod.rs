//! Dominance on Arrow columns. This module depends on Arrow alone.
//!
//! An [`encoder`] turns criteria into integer [`keys`] where smaller is better, and one vector
//! [`kernel`] compares 16 rows of keys with a point. [`strong`] rows and a [`tree`] with its
//! [`search`] are built on that kernel, and together make a [`Front`], which says which rows of a
//! batch are beaten. A [`Skyline`] collects the rows that get past its front, and settles them now
//! and then. A [`Choice`] picks a few of its rows.

mod budget;
mod chains;
mod choice;
mod criterion;
mod encoder;
mod front;
mod greedy;
mod kernel;
mod keys;
mod layers;
mod search;
mod sketch;
mod skyline;
mod storage;
mod strong;
#[cfg(test)]
mod tests;
mod tree;

pub(crate) use budget::{Budget, Unlimited};
pub(crate) use choice::Choice;
pub(crate) use criterion::{Criterion, Direction, Order, is_comparable};
pub(crate) use encoder::{comparable_keys, group_numbers};
pub(crate) use front::Front;
pub(crate) use kernel::Relation;
pub(crate) use skyline::{Settled, Skyline, rank_rows, thinned};
pub(crate) use storage::{bytes, concat, detach, select};

use datafusion::arrow;

pub(crate) type Result<T, E = arrow::error::ArrowError> = std::result::Result<T, E>;
