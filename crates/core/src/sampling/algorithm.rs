//! The choice of an algorithm, and the entry point that runs it.

use std::sync::Arc;

use rand::SeedableRng;
use serde::{Deserialize, Serialize};

use super::{
    Deadline, Guarantee, Outcome, Rng, Source, baseline, blocks, double, draws, exact, per_group,
};
use crate::dominance::{Result, Skyline};

/// The algorithm that a query asks for. The [`Method`](super::Method) in its [`Outcome`] may differ, because a
/// sample that would take much of the table turns into an exact scan.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Algorithm {
    /// Reads every row that statistics cannot rule out.
    Exact,
    /// Runs DOUBLE over whole blocks, and stops by a betting test.
    Blocks(Guarantee),
    /// Runs DOUBLE over whole blocks until the guarantee holds in every `DIFF` group.
    PerGroup(Guarantee),
    /// Runs the paper's DOUBLE on uniformly drawn single rows.
    Rows(Guarantee),
    /// Runs the paper's DOUBLE on the rows of random blocks. The guarantee holds only if the order
    /// of the table's rows is random.
    Shuffled(Guarantee),
    /// Takes the skyline of a uniform sample of fixed size, with no guarantee.
    Baseline {
        /// The number of matching rows in the sample.
        rows: usize,
    },
}

impl Algorithm {
    /// Returns the guarantee that the algorithm must meet, if it takes one.
    pub fn guarantee(self) -> Option<Guarantee> {
        match self {
            Self::Blocks(g) | Self::PerGroup(g) | Self::Rows(g) | Self::Shuffled(g) => Some(g),
            Self::Exact | Self::Baseline { .. } => None,
        }
    }

    /// Reads from `source` and pushes the answer into `skyline`, which must be empty. The caller
    /// gets the rows from [`Skyline::finish`]. Only the methods over blocks heed `deadline`.
    pub async fn run<S: Source>(
        self,
        source: &Arc<S>,
        skyline: &mut Skyline,
        seed: u64,
        deadline: &Deadline,
    ) -> Result<Outcome> {
        let rng = Rng::seed_from_u64(seed);
        match self {
            Self::Exact => exact::read_all(source, skyline).await.map(Outcome::exact),
            Self::PerGroup(guarantee) if skyline.order().has_groups() => {
                per_group::run(source, skyline, guarantee, rng, deadline).await
            }
            Self::Blocks(guarantee) | Self::PerGroup(guarantee) => {
                blocks::run(source, skyline, guarantee, rng, deadline).await
            }
            Self::Rows(guarantee) => {
                let draws = draws::UniformSampler::new(source, rng);
                double::run(source, skyline, guarantee, draws).await
            }
            Self::Shuffled(guarantee) => {
                let draws = draws::ShuffledSampler::new(source, rng);
                double::run(source, skyline, guarantee, draws).await
            }
            Self::Baseline { rows } => baseline::run(source, skyline, rows, rng).await,
        }
    }
}
