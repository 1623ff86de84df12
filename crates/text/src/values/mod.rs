//! From the text of cells to typed columns.
//!
//! A column is typed as a whole: [`Evidence`] keeps the ways in which all of its cells can be
//! read, [`choose`] takes one, and a [`Builder`] then reads each cell in that way.

mod builder;
mod choice;
mod date;
mod evidence;
mod missing;
mod number;

pub(super) use builder::{Builder, Spelling};
pub(super) use choice::{Habits, choose, explain_rounding, unify};
pub(super) use date::DateOrder;
pub(super) use evidence::{Evidence, Look};
pub(super) use missing::Nulls;
pub(super) use number::{Mark, is_rounded};
