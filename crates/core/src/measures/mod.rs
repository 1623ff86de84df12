//! Measures of a front, which help to choose among its rows and to compare it with other fronts.
//!
//! | Measure | Answers |
//! |---|---|
//! | [`Hypervolume`] | How good is this front? |
//! | [`contributions`] | What would the front lose without this row? |
//! | [`crowding_distances`] | How far is this row from its neighbours? |
//! | [`knee_scores`] | Which row is the best compromise? |
//! | [`gaps`], [`Band`] | How far is this row from the front, and which rows are near it? |
//! | [`beaten_by`] | Which row of the front beats this one? |
//!
//! All but the last take *costs*: doubles of which smaller is better, with NaN for a missing value.
//! [`costs`] makes them. A measure that gives each row a value takes the rows of one group in
//! *parts*, each with a column for each criterion, and returns an array for each part. The parts
//! are shared between the threads that the budget allows.
//!
//! No result depends on the order of the rows or on how they are cut into parts, down to the last
//! bit. That is because all arithmetic is done on the sorted, distinct points of a front.

mod band;
mod beaten_by;
mod contribution;
mod crowding;
mod fronts;
mod gap;
mod hypervolume;
mod knee;
mod points;
#[cfg(test)]
mod tests;
mod tree;
mod volume;

pub use band::Band;
pub use beaten_by::beaten_by;
pub use contribution::contributions;
pub use crowding::crowding_distances;
pub use fronts::{Costs, PART_ROWS, costs, count_inside};
pub use gap::gaps;
pub use hypervolume::Hypervolume;
pub use knee::knee_scores;
