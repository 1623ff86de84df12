//! DOUBLE as Xiao and Li give it, for the methods `rows` and `shuffled`.
//!
//! Each round doubles the sample whose skyline is the answer, and then tests the answer on a fixed
//! number of fresh rows. The answer passes if it leaves at most 2ε/3 of those rows uncovered. The
//! test needs independent rows, which `draws.rs` supplies. `blocks.rs` has the default variant,
//! which samples whole blocks.

use std::sync::Arc;

use super::draws::RowSampler;
use super::{Guarantee, Outcome, Source, exact};
use crate::dominance::{Result, Skyline};

/// Merges ever larger samples from `draws` into `skyline` until the answer passes the test. Turns
/// to an exact scan if the samples would take much of the table.
pub(super) async fn run<S: Source, D: RowSampler>(
    source: &Arc<S>,
    skyline: &mut Skyline,
    Guarantee { epsilon, delta }: Guarantee,
    mut draws: D,
) -> Result<Outcome> {
    // The paper uses n only to bound the number of doublings, so the row count before `WHERE` will
    // do.
    let n = source.segments().iter().sum::<usize>();
    let doublings = (n as f64).log2().max(1.0);
    let test_rows = (18.0 * (doublings.ln() - delta.ln()) / epsilon)
        .ceil()
        .max(1.0) as usize;

    let (mut merged, mut more, mut rounds) = (0, test_rows, 0);
    while more < n - merged
        && let Some(sample) = draws.for_answer(more).await?
    {
        sample.iter().try_for_each(|batch| skyline.push(batch))?;
        skyline.merge_pending()?;
        merged += more;
        more = merged;

        let Some(test) = draws.for_test(test_rows).await? else {
            break;
        };
        rounds += 1;
        let estimated_error = skyline.uncovered(&test)? as f64 / test_rows as f64;
        if estimated_error <= 2.0 * epsilon / 3.0 {
            return Ok(Outcome {
                method: D::METHOD,
                exact: false,
                estimated_error,
                certified_error: epsilon,
                rounds,
                sample_rows: merged as u64,
                too_many_groups: false,
            });
        }
    }
    // The exact scan will meet the sampled rows again, so remove them from the skyline or they
    // would appear twice. Their front stays: it is made of real rows, so whatever it dominates is
    // not in the answer.
    drop(draws);
    skyline.take_candidates();
    let outcome = Outcome::exact(exact::read_all(source, skyline).await?);
    Ok(Outcome { rounds, ..outcome })
}
