//! Runs a query with `PICK k` over a source: finds the answer, and picks the k rows of it that
//! together cover the most input rows.
//!
//! Coverage is counted on *witnesses*, a sample of the input that is fair to all of it. The rows
//! that the skyline reads are no such sample, because statistics steer it to the best rows. So:
//!
//! 1. `windows.rs` chooses at random, and before anything is read, which rows are offered as
//!    witnesses.
//! 2. The skyline algorithm runs. `recorder.rs` keeps the offered rows that the algorithm happens
//!    to read, and afterwards reads the remaining ones.
//! 3. `witnesses.rs` bounds their number, and splits them into *choosing* rows, on which the picks
//!    are made, and *counting* rows, on which the reported coverage is counted.
//! 4. If too few witnesses matched, larger windows are drawn and read.
//! 5. [`Picker`] picks the rows.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use rand::SeedableRng;

use super::recorder::WitnessRecorder;
use super::windows::Windows;
use super::witnesses::{Picked, WitnessSample};
use super::{Algorithm, Deadline, Outcome, Rng, Source};
use crate::dominance::{Direction, Order, Picker, RankedRows, Result, Skyline};

/// The number of choosing witnesses wanted in all.
const LEAST_CHOOSING: usize = 10_000;
/// The number of choosing witnesses wanted in each `DIFF` group that has more rows in the answer
/// than are to be picked.
const LEAST_IN_GROUP: usize = 2_000;
/// The number of rows in the first set of windows. Half of them become choosing witnesses.
const FIRST_ROWS: u64 = 24_000;
/// The factor on [`FIRST_ROWS`] where rows are shared out among `DIFF` groups, where some may not
/// match, or where a deadline may leave windows unread.
const SPARE: u64 = 8;
/// The most rows of a small table. A small table gets many short windows, since even a few windows
/// would touch all of its pages.
const SMALL_TABLE: u64 = 2_000_000;
/// The fewest strata that a table which is not small starts with. It gets as many strata as its
/// answer is expected to take blocks, between this limit and [`MOST_STRATA`].
const LEAST_STRATA: f64 = 128.0;
/// The most strata that a table which is not small starts with, and the number for an algorithm
/// without a guarantee.
const MOST_STRATA: f64 = 512.0;
/// The longest window that is worth reading, which is about one page. A longer window would cost as
/// much as two windows, and tell less.
const MOST_WINDOW_ROWS: u64 = 16_384;
/// The number of strata in the first wave of reads under a deadline. Each later wave doubles. This
/// is also the fewest strata on which an unfinished sample reports a coverage.
const FIRST_WAVE: usize = 16;

/// Runs `algorithm` into the empty `skyline`, and picks `count` rows of the answer in each `DIFF`
/// group. Returns the outcome, with the whole answer and the picks, or with `None` if the answer
/// has no rows.
pub async fn run<S: Source>(
    algorithm: Algorithm,
    source: &Arc<S>,
    skyline: &mut Skyline,
    count: usize,
    seed: u64,
    deadline: &Deadline,
) -> Result<(Outcome, Option<(RankedRows, Picked)>)> {
    let order = skyline.order().clone();
    let mut plan = WitnessPlan::new(algorithm, source, order.clone(), seed, deadline)?;
    let mut recorder = plan.recorder();
    // `is_whole` says whether every window of the current recorder has been read.
    let (outcome, mut is_whole) = if deadline.is_set() {
        // The rows that the algorithm reads are no fair sample, and there may be no time to fill in
        // the rest. So it bypasses the recorder, and the windows are read alongside it.
        let answer = algorithm.run(source, skyline, seed, deadline);
        beside_witnesses(answer, &recorder, deadline).await?
    } else {
        (
            algorithm.run(&recorder, skyline, seed, deadline).await?,
            false,
        )
    };
    let Some(ranked) = skyline.finish()? else {
        return Ok((outcome, None));
    };

    let choice = Picker::new(&order, &ranked.rows, count)?;
    // An exact skyline from which every row is picked covers the whole input, and needs no
    // witnesses.
    if outcome.exact && !choice.leaves_out() {
        let rows = (0..ranked.rows.num_rows() as u32).collect();
        let coverage = Some(1.0);
        return Ok((outcome, Some((ranked, Picked { rows, coverage }))));
    }
    // The witnesses should not cost much more to read than the answer did. A run that ended in a
    // scan has no limit, since the rows that a scan reads depend on timing.
    let most_rows = match outcome.exact || outcome.certified_error == 0.0 {
        true => u64::MAX,
        false => plan.strata as u64 * MOST_WINDOW_ROWS + outcome.sample_rows,
    };
    if !deadline.is_set() {
        is_whole = read_in_waves(&recorder, deadline).await?;
    }
    let none = || WitnessSample::empty(&order.values(&ranked.rows));
    let mut sample = recorder.sample(is_whole)?.unwrap_or_else(none);
    // A few windows flatter the rows that were picked on them, and say little about the rest of the
    // table. Exhaustive windows that are unfinished do not report a coverage either.
    let is_representative =
        is_whole || !recorder.windows().is_exhaustive && recorder.matched_strata() >= FIRST_WAVE;
    // If the deadline cuts a larger sample short, the last complete sample is used.
    while is_whole && plan.enlarge(&recorder, &sample, &choice, most_rows)? {
        recorder = plan.recorder();
        is_whole = read_in_waves(&recorder, deadline).await?;
        if is_whole {
            sample = recorder.sample(true)?.unwrap_or_else(none);
        }
    }

    let mut picked = sample.pick(&choice, source.budget().as_ref())?;
    picked.coverage.take_if(|_| !is_representative);
    Ok((outcome, Some((ranked, picked))))
}

/// Runs `answer` and reads the windows concurrently. Returns the outcome, and whether there was
/// time for all windows.
///
/// The windows are not started until the answer has rows, or they could use up a short budget.
async fn beside_witnesses<S: Source>(
    answer: impl Future<Output = Result<Outcome>>,
    recorder: &Arc<WitnessRecorder<S>>,
    deadline: &Deadline,
) -> Result<(Outcome, bool)> {
    let mut answer = pin!(answer);
    let start = poll_fn(|context| match answer.as_mut().poll(context) {
        Poll::Pending if deadline.has_rows() => Poll::Ready(None),
        poll => poll.map(Some),
    });
    let witnesses = read_in_waves(recorder, deadline);
    match start.await {
        Some(outcome) => Ok((outcome?, witnesses.await?)),
        None => futures::try_join!(answer, witnesses),
    }
}

/// Reads what is missing of the recorder's windows, and returns whether there was time for all.
///
/// Under a deadline the strata are read in waves of 16, 32, 64, ... in their random order, so that
/// the waves that finish are a fair sample. Otherwise one wave reads them all.
async fn read_in_waves<S: Source>(
    recorder: &Arc<WitnessRecorder<S>>,
    deadline: &Deadline,
) -> Result<bool> {
    let (mut start, strata) = (0, recorder.windows().strata);
    let mut end = if deadline.is_set() {
        FIRST_WAVE
    } else {
        strata
    };
    while start < strata {
        let wave = deadline.race(recorder.read_windows(start..end)).await;
        if wave.transpose()?.is_none() {
            return Ok(false);
        }
        (start, end) = (end, 2 * end + FIRST_WAVE);
    }
    Ok(true)
}

/// The size of the witness sample: how many rows to offer, and from how many strata.
struct WitnessPlan<'a, S> {
    source: &'a Arc<S>,
    order: Arc<Order>,
    /// The segments in which a row may match, each with the range of its positions.
    segments: Vec<(usize, std::ops::Range<u64>)>,
    /// The number of rows wanted in all windows together.
    rows: u64,
    /// The number of strata, each of which gives one window.
    strata: usize,
    /// The number of strata in which some row should match, for the sample to be spread well
    /// enough.
    least_matched: usize,
    /// Whether a deadline may cut the reading of the windows short.
    is_timed: bool,
    rng: Rng,
    seed: u64,
}

impl<'a, S: Source> WitnessPlan<'a, S> {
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
        // Under a deadline, each window is read in place of a draw that would certify the answer.
        let few = match deadline.is_set() {
            true => LEAST_STRATA,
            false => blocks.map_or(MOST_STRATA, |b| b.clamp(LEAST_STRATA, MOST_STRATA)),
        } as usize;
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
            // The seed is inverted so that the windows are independent of the algorithm's draws.
            rng: Rng::seed_from_u64(!seed),
            source,
            order,
            segments,
            seed,
        })
    }

    /// Draws new windows of the planned size, and returns an empty recorder for them.
    fn recorder(&mut self) -> Arc<WitnessRecorder<S>> {
        let (segments, rng) = (&self.segments, &mut self.rng);
        let windows = Windows::new(segments, self.strata, self.rows, self.is_timed, rng);
        WitnessRecorder::new(self.source.clone(), self.order.clone(), windows, self.seed)
    }

    /// Plans a larger sample, of at most `most_rows` rows, if `sample` has too few choosing rows or
    /// comes from too few strata. Returns whether the plan grew.
    fn enlarge(
        &mut self,
        recorder: &WitnessRecorder<S>,
        sample: &WitnessSample,
        choice: &Picker,
        most_rows: u64,
    ) -> Result<bool> {
        // This gives the factor to grow by. It aims at twice what is wanted, so that one more
        // attempt is usually enough.
        let shortfall = |wanted: usize, has: usize| match has < wanted {
            true => (2 * wanted / has.max(1)).min(64),
            false => 1,
        };
        let in_group = choice.fewest_witnesses(&sample.choosing)?;
        let more_rows = shortfall(LEAST_CHOOSING, sample.choosing[0].len())
            .max(in_group.map_or(1, |has| shortfall(LEAST_IN_GROUP, has)));
        let more_strata = shortfall(self.least_matched, recorder.matched_strata());
        if recorder.windows().is_exhaustive
            || self.rows >= most_rows
            || more_rows.max(more_strata) == 1
        {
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
