//! DOUBLE as Xiao and Li give it.

use std::sync::Arc;

use super::draws::Draws;
use super::{Guarantee, Outcome, Source, exact};
use crate::dominance::{Result, Skyline};

pub(super) async fn run<S: Source, D: Draws>(
    source: &Arc<S>,
    skyline: &mut Skyline,
    Guarantee { epsilon, delta }: Guarantee,
    mut draws: D,
) -> Result<Outcome> {
    // The rows before `WHERE` bound the number of doublings, which is all that n is used for.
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
            });
        }
    }
    // The scan meets the merged rows again. Their front stays, and is still true of the table.
    drop(draws);
    skyline.take_candidates();
    let outcome = Outcome::exact(exact::read_all(source, skyline).await?);
    Ok(Outcome { rounds, ..outcome })
}
