//! The paper's baseline algorithm, which runs `SAMPLE m ROWS`: the skyline of m uniformly drawn
//! rows. It predicts its error, but guarantees nothing.

use std::sync::Arc;

use futures::TryStreamExt;
use rand::RngExt;

use super::draws::{RowSampler, UniformSampler};
use super::{Method, Outcome, Reservoir, Rng, Source, positions};
use crate::dominance::{Result, Skyline};

/// Merges a uniform sample of `size` matching rows into `skyline`. If fewer rows match, the sample
/// is all of them.
pub(super) async fn run<S: Source>(
    source: &Arc<S>,
    skyline: &mut Skyline,
    size: usize,
    mut rng: Rng,
) -> Result<Outcome> {
    let mut reservoir = Reservoir::new(size, rng.random(), source.budget());
    let mut draws = UniformSampler::new(source, rng);
    let (sample, population) = match draws.for_answer(size).await? {
        Some(sample) => (sample, draws.population()),
        // Drawing single rows would take much of the table, so sample from a full scan instead.
        None => {
            for (segment, &rows) in source.segments().iter().enumerate() {
                let whole = std::iter::once(0..rows).collect();
                let mut batches = source.read(segment, whole).await?;
                while let Some(batch) = batches.try_next().await? {
                    reservoir.push(&batch, positions(&batch).iter().copied())?;
                }
            }
            let population = reservoir.offered() as f64;
            (reservoir.finish()?, population)
        }
    };
    sample.iter().try_for_each(|batch| skyline.push(batch))?;
    skyline.merge_pending()?;
    let sample_rows = sample.iter().map(|batch| batch.num_rows() as u64).sum();
    Ok(Outcome::baseline(population, sample_rows, skyline.len()))
}

impl Outcome {
    /// Returns the outcome of a baseline run that sampled m = `sample_rows` of n = `population`
    /// matching rows. The estimated error is the paper's prediction, (n − m)/n · `answer_rows`/m.
    pub fn baseline(population: f64, sample_rows: u64, answer_rows: usize) -> Self {
        let (n, m) = (population.max(1.0), sample_rows.max(1) as f64);
        Self {
            method: Method::Baseline,
            exact: sample_rows as f64 >= population,
            estimated_error: (n - m).max(0.0) / n * answer_rows as f64 / m,
            certified_error: 1.0,
            rounds: 0,
            sample_rows,
            too_many_groups: false,
        }
    }
}
