//! What an algorithm is asked to guarantee, and what it reports.

use serde::{Deserialize, Serialize};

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
    /// Whether `PER GROUP` turned to a scan because it could not keep track of all groups.
    pub too_many_groups: bool,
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
            too_many_groups: false,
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
            too_many_groups: false,
        }
    }
}
