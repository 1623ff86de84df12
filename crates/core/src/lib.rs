//! The skyline algorithms.

pub mod dominance;
pub mod sampling;
