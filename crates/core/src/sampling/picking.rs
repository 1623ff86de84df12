//! `PICK` over a source: the answer, and beside it a sample of the input that is fair to all of it.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use rand::SeedableRng;

use super::tap::Tap;
use super::windows::Windows;
use super::witnesses::{Picked, Sample};
use super::{Algorithm, Deadline, Outcome, Rng, Source};
use crate::dominance::{Choice, Direction, Order, RankedRows, Result, Skyline};

/// The rows wanted for choosing: in all, and in each group that has more candidates than places.
const LEAST_CHOOSING: usize = 10_000;
const LEAST_IN_GROUP: usize = 2_000;
/// The rows in the first windows. Half of them choose.
const FIRST_ROWS: u64 = 24_000;
/// So many times more, if they are shared out among groups or some may not match.
const SPARE: u64 = 8;
/// A table of no more rows gets many small windows, since even few would touch all of its pages.
const SMALL_TABLE: u64 = 2_000_000;
/// A larger one gets as many as its answer takes blocks, within these limits.
const LEAST_STRATA: f64 = 128.0;
const MOST_STRATA: f64 = 512.0;
/// About a page. A longer window would cost as much as two, and tell less.
const MOST_WINDOW_ROWS: u64 = 16_384;
/// Under a deadline, windows are read in doubling waves from this many.
const FIRST_WAVE: usize = 16;

/// The answer, and `count` rows of it in each group. `None` if it has no rows.
pub async fn run<S: Source>(
    algorithm: Algorithm,
    source: &Arc<S>,
    skyline: &mut Skyline,
    count: usize,
    seed: u64,
    deadline: &Deadline,
) -> Result<(Outcome, Option<(RankedRows, Picked)>)> {
    let order = skyline.order().clone();
    let mut plan = Plan::new(algorithm, source, order.clone(), seed, deadline)?;
    let mut tap = plan.tap();
    let (outcome, mut is_whole) = if deadline.is_set() {
        // What the run reads is no fair sample, and there may be no time to fill in the rest.
        let answer = algorithm.run(source, skyline, seed, deadline);
        beside_witnesses(answer, &tap, deadline).await?
    } else {
        (algorithm.run(&tap, skyline, seed, deadline).await?, false)
    };
    let Some(settled) = skyline.finish()? else {
        return Ok((outcome, None));
    };

    let choice = Choice::new(&order, &settled.rows, count)?;
    if outcome.exact && !choice.leaves_out() {
        let rows = (0..settled.rows.num_rows() as u32).collect();
        let coverage = Some(1.0);
        return Ok((outcome, Some((settled, Picked { rows, coverage }))));
    }
    // A sample for the picking should not cost much more than the answer did.
    let most_rows = match outcome.exact {
        true => u64::MAX,
        false => plan.strata as u64 * MOST_WINDOW_ROWS + outcome.sample_rows,
    };
    if !deadline.is_set() {
        is_whole = read_in_waves(&tap, deadline).await?;
    }
    let none = || Sample::empty(&order.values(&settled.rows));
    let mut sample = tap.sample(is_whole)?.unwrap_or_else(none);
    // A few windows flatter the rows that were picked on them, and say little of the others.
    let is_telling = is_whole || !tap.windows().is_census && tap.matched_strata() >= FIRST_WAVE;
    while is_whole && plan.enlarge(&tap, &sample, &choice, most_rows)? {
        tap = plan.tap();
        is_whole = read_in_waves(&tap, deadline).await?;
        if is_whole {
            sample = tap.sample(true)?.unwrap_or_else(none);
        }
    }

    let mut picked = sample.pick(&choice, source.budget().as_ref())?;
    picked.coverage.take_if(|_| !is_telling);
    Ok((outcome, Some((settled, picked))))
}

/// The witnesses wait until the answer has rows, or they could take all of a short budget.
async fn beside_witnesses<S: Source>(
    answer: impl Future<Output = Result<Outcome>>,
    tap: &Arc<Tap<S>>,
    deadline: &Deadline,
) -> Result<(Outcome, bool)> {
    let mut answer = pin!(answer);
    let start = poll_fn(|context| match answer.as_mut().poll(context) {
        Poll::Pending if deadline.has_rows() => Poll::Ready(None),
        poll => poll.map(Some),
    });
    let witnesses = read_in_waves(tap, deadline);
    match start.await {
        Some(outcome) => Ok((outcome?, witnesses.await?)),
        None => futures::try_join!(answer, witnesses),
    }
}

/// Returns whether there was time for all windows.
async fn read_in_waves<S: Source>(tap: &Arc<Tap<S>>, deadline: &Deadline) -> Result<bool> {
    let (mut start, strata) = (0, tap.windows().strata);
    let mut end = if deadline.is_set() {
        FIRST_WAVE
    } else {
        strata
    };
    while start < strata {
        let wave = deadline.race(tap.read_windows(start..end)).await;
        if wave.transpose()?.is_none() {
            return Ok(false);
        }
        (start, end) = (end, 2 * end + FIRST_WAVE);
    }
    Ok(true)
}

/// How many rows to offer, and from how many places.
struct Plan<'a, S> {
    source: &'a Arc<S>,
    order: Arc<Order>,
    /// Those in which a row may match, with their positions.
    segments: Vec<(usize, std::ops::Range<u64>)>,
    rows: u64,
    strata: usize,
    /// The strata in which rows should match.
    least_matched: usize,
    is_timed: bool,
    rng: Rng,
    seed: u64,
}

impl<'a, S: Source> Plan<'a, S> {
    fn new(
        algorithm: Algorithm,
        source: &'a Arc<S>,
        order: Arc<Order>,
        seed: u64,
        deadline: &Deadline,
    ) -> Result<Self> {
        let (may_match, starts) = (
            source.summary()?.may_match,
            super::starts(source.segments()),
        );
        let positions = |s: usize| (s, starts[s]..starts[s] + source.segments()[s] as u64);
        let matching = (0..starts.len()).filter(|&segment| may_match[segment]);
        let segments: Vec<_> = matching.map(positions).collect();
        let total: u64 = segments.iter().map(|(_, own)| own.end - own.start).sum();

        let blocks = algorithm.guarantee().map(|g| g.fewest_blocks());
        let few = blocks.map_or(MOST_STRATA, |b| b.clamp(LEAST_STRATA, MOST_STRATA)) as usize;
        let is_thinned = source.is_filtered() || order.directions().contains(&Direction::Diff);
        let is_small = total <= SMALL_TABLE && !deadline.is_set();
        Ok(Self {
            rows: FIRST_ROWS
                * if is_thinned || deadline.is_set() {
                    SPARE
                } else {
                    1
                },
            strata: if is_small {
                FIRST_ROWS as usize / 4
            } else {
                few
            },
            least_matched: few / 2,
            is_timed: deadline.is_set(),
            // Not the run's own draws.
            rng: Rng::seed_from_u64(!seed),
            source,
            order,
            segments,
            seed,
        })
    }

    fn tap(&mut self) -> Arc<Tap<S>> {
        let (segments, rng) = (&self.segments, &mut self.rng);
        let windows = Windows::new(segments, self.strata, self.rows, self.is_timed, rng);
        Tap::new(self.source.clone(), self.order.clone(), windows, self.seed)
    }

    /// Plans a larger sample if this one is too small. Returns whether it did.
    fn enlarge(
        &mut self,
        tap: &Tap<S>,
        sample: &Sample,
        choice: &Choice,
        most_rows: u64,
    ) -> Result<bool> {
        // With a margin, so that one more attempt is enough.
        let lack = |wanted: usize, has: usize| match has < wanted {
            true => (2 * wanted / has.max(1)).min(64),
            false => 1,
        };
        let in_group = choice.fewest_witnesses(&sample.choosing)?;
        let more_rows = lack(LEAST_CHOOSING, sample.choosing[0].len())
            .max(in_group.map_or(1, |has| lack(LEAST_IN_GROUP, has)));
        let more_strata = lack(self.least_matched, tap.matched_strata());
        if tap.windows().is_census || self.rows >= most_rows || more_rows.max(more_strata) == 1 {
            return Ok(false);
        }

        let rows = self.rows.saturating_mul(more_rows.max(more_strata) as u64);
        self.rows = rows.min(most_rows);
        let affordable = (most_rows / MOST_WINDOW_ROWS).max(self.strata as u64);
        let strata = ((self.strata * more_strata) as u64).max(self.rows / MOST_WINDOW_ROWS);
        self.strata = strata.min(affordable) as usize;
        Ok(true)
    }
}
