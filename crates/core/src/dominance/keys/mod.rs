//! Turns criteria of any type into 64-bit integer keys, where smaller is better.

pub(crate) mod axis;
mod chains;
pub(crate) mod encoder;
mod groups;
mod matrix;
pub(crate) mod numbers;
pub(crate) mod packed;
mod ranking;
mod tuples;

pub(crate) use matrix::{Keys, bits};
