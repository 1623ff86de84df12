//! Tests the guarantee on worst-case populations, through the same loop that runs on Parquet.

mod deadlines;
mod groups;
mod probes;
mod witnesses;

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch, UInt64Array};
use arrow::datatypes::{DataType, Field, Int64Type, Schema, SchemaRef};
use futures::executor::block_on;
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use rand::SeedableRng;

use super::betting::{BettingTest, BlockCounts, Odds};
use super::draw_queue::DrawQueue;
use super::unread::UnreadRows;
use super::*;
use crate::dominance::{
    Budget, Criterion, Direction, Order, RankedRows, Result, Skyline, Unlimited,
};

const GUARANTEE: Guarantee = Guarantee {
    epsilon: 0.1,
    delta: 0.1,
};
const TRIALS: u64 = 2000;
/// The simulated seconds that reading a rare block takes. A common block takes one second.
const RARE_SECONDS: f64 = 3.0;

/// A simulated table with one block in each segment, and no statistics.
///
/// The matching rows of a block are all equal: 1 in a common block and 0 in a rare one. Smaller is
/// better, so the rare rows are all uncovered until a rare block is drawn.
struct Population {
    rows: Vec<usize>,
    matching: Vec<usize>,
    rare: Vec<bool>,
    /// The simulated time in seconds, which only reads advance.
    clock: Arc<Mutex<f64>>,
    /// Whether each read yields once to the executor, so that a deadline can cancel it.
    waits: bool,
    /// The cost of testing one row against the filter, as a share of reading a block.
    probe_share: f64,
    /// The number of blocks that were read ahead, or `None` if the table is local.
    read_ahead: Option<Mutex<u64>>,
}

impl Clock for Arc<Mutex<f64>> {
    fn seconds(&self) -> f64 {
        *self.lock()
    }

    fn tick(&self) -> BoxFuture<'static, ()> {
        std::future::pending().boxed()
    }
}

impl Population {
    /// Builds a population in which just over ε of the matching rows are rare. Each kind of block
    /// is given as (number of blocks, rows in each, matching rows in each).
    fn new(common: &[(usize, usize, usize)], rare: (usize, usize, usize)) -> Arc<Self> {
        let kinds = common
            .iter()
            .map(|&kind| (kind, false))
            .chain([(rare, true)]);
        let blocks =
            kinds.flat_map(|((n, rows, matching), rare)| vec![(rows, (matching, rare)); n]);
        let (rows, (matching, rare)) = blocks.unzip();
        let population = Self {
            rows,
            matching,
            rare,
            clock: Arc::default(),
            waits: false,
            probe_share: 1.0,
            read_ahead: None,
        };
        let share = population.rare_share();
        assert!(
            share > GUARANTEE.epsilon && share < 1.05 * GUARANTEE.epsilon,
            "{share}"
        );
        Arc::new(population)
    }

    /// Resets the clock, and returns the deadline for a run that starts now.
    fn deadline(&self, seconds: f64) -> Deadline {
        *self.clock.lock() = 0.0;
        Deadline::new(Box::new(self.clock.clone()), seconds, usize::MAX)
    }

    fn seconds(&self) -> f64 {
        self.clock.seconds()
    }

    fn rare_share(&self) -> f64 {
        let rare = self
            .matching
            .iter()
            .zip(&self.rare)
            .filter(|block| *block.1);
        rare.map(|block| block.0).sum::<usize>() as f64 / self.matching.iter().sum::<usize>() as f64
    }
}

impl Source for Population {
    fn segments(&self) -> &[usize] {
        &self.rows
    }

    fn schema(&self) -> SchemaRef {
        let fields = [("value", DataType::Int64), ("id", DataType::UInt64)];
        Arc::new(Schema::new(
            fields
                .map(|(name, data_type)| Field::new(name, data_type, false))
                .to_vec(),
        ))
    }

    fn is_filtered(&self) -> bool {
        self.rows != self.matching
    }

    fn summary(&self) -> Result<Summary> {
        let piece = |(segment, &rows)| Piece {
            segment,
            rows: 0..rows,
        };
        Ok(Summary {
            pieces: self.rows.iter().enumerate().map(piece).collect(),
            may_match: vec![true; self.rows.len()],
            corners: None,
            groups: None,
        })
    }

    async fn page_summary(&self, _piece: Piece) -> Result<Option<Summary>> {
        Ok(None)
    }

    async fn block_at(&self, segment: usize, _row: usize) -> Result<Piece> {
        let rows = 0..self.rows[segment];
        Ok(Piece { segment, rows })
    }

    async fn skim(&self, segment: usize, runs: Vec<Range<usize>>) -> Result<Skim> {
        *self.clock.lock() += if self.rare[segment] {
            RARE_SECONDS
        } else {
            1.0
        };
        if self.waits {
            tokio::task::yield_now().await;
        }
        let rows = runs
            .into_iter()
            .flatten()
            .filter(|&row| row < self.matching[segment]);
        let ids = UInt64Array::from_iter_values(rows.map(|row| (segment * 1000 + row) as u64));
        let values = Int64Array::from_value((!self.rare[segment]).into(), ids.len());
        let columns: [(_, ArrayRef); 2] = [("value", Arc::new(values)), ("id", Arc::new(ids))];
        let batch = RecordBatch::try_from_iter(columns)?;
        Ok(futures::stream::iter([Ok(Skimmed::new(batch.clone(), batch.schema()))]).boxed())
    }

    fn is_remote(&self) -> bool {
        self.read_ahead.is_some()
    }

    /// Refuses a third of the blocks, as a source does that has fetched too much.
    async fn skim_ahead(&self, Piece { segment, rows }: Piece) -> Result<Option<Skim>> {
        let Some(count) = self.read_ahead.as_ref().filter(|_| segment % 3 > 0) else {
            return Ok(None);
        };
        *count.lock() += 1;
        self.skim(segment, vec![rows]).await.map(Some)
    }

    async fn matches(&self, segment: usize, row: usize) -> Result<bool> {
        *self.clock.lock() += self.probe_share;
        Ok(row < self.matching[segment])
    }

    async fn probe_share(&self, _segment: usize) -> Result<f64> {
        Ok(self.probe_share)
    }

    fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> BoxFuture<'static, Result<T>> {
        work.boxed()
    }

    fn concurrency(&self) -> usize {
        4
    }

    fn budget(&self) -> Box<dyn Budget> {
        Box::new(Unlimited)
    }
}

fn worst_cases() -> [(&'static str, Arc<Population>); 3] {
    [
        ("equal blocks", Population::new(&[(538, 8, 8)], (62, 8, 8))),
        // Drawing blocks with equal odds would nearly always miss the few rare ones.
        (
            "unequal blocks",
            Population::new(&[(900, 4, 4), (90, 10, 10)], (20, 26, 26)),
        ),
        // Counting rows that fail the filter as covered would stop too early.
        (
            "a filter",
            Population::new(&[(430, 8, 8), (430, 8, 0)], (49, 8, 8)),
        ),
    ]
}

/// Runs `algorithm`, and returns whether its answer leaves the rare rows uncovered and by which
/// method the answer was found.
fn misses(population: &Arc<Population>, algorithm: Algorithm, seed: u64) -> (bool, Method) {
    let (missed, outcome) = run(
        population,
        algorithm,
        seed,
        &population.deadline(f64::INFINITY),
    );
    (missed, outcome.method)
}

fn empty_skyline() -> Skyline {
    let (column, direction) = (0, Direction::Min);
    let order = Order {
        criteria: vec![Criterion { column, direction }],
        distinct: true,
        layers: 1,
    };
    Skyline::new(Arc::new(order), Box::new(Unlimited))
}

fn run(
    population: &Arc<Population>,
    algorithm: Algorithm,
    seed: u64,
    deadline: &Deadline,
) -> (bool, Outcome) {
    let mut skyline = empty_skyline();
    let outcome = block_on(algorithm.run(population, &mut skyline, seed, deadline)).unwrap();
    let best = |answer: RankedRows| answer.rows.column(0).as_primitive::<Int64Type>().value(0);
    (skyline.finish().unwrap().map(best) != Some(0), outcome)
}

fn miss_rate(trials: u64, trial: impl FnMut(&u64) -> bool) -> f64 {
    (0..trials).filter(trial).count() as f64 / trials as f64
}

#[test]
fn double_over_blocks_misses_at_most_delta() {
    for (name, population) in worst_cases() {
        let mut sampled = 0;
        let rate = miss_rate(TRIALS, |&seed| {
            let (missed, method) = misses(&population, Algorithm::Blocks(GUARANTEE), seed);
            sampled += u64::from(method == Method::Blocks);
            missed
        });
        assert!(rate <= GUARANTEE.delta, "{name}: {rate}");
        // If hardly any run missed or sampled, the case would be too easy to test the rule.
        assert!(
            rate > GUARANTEE.delta / 5.0 && sampled > TRIALS / 2,
            "{name}: {rate}, {sampled}"
        );
    }
}

/// A fifth of the rows lie in large blocks. A sample of those alone would take over half of the
/// table, but a sample of all blocks takes far less.
#[test]
fn a_large_first_block_does_not_turn_a_sample_into_a_scan() {
    let mut population = Population::new(&[(5250, 1, 1), (75, 20, 20)], (760, 1, 1));
    // A bet that is lost on a rare block would double the sample, and make a scan the right choice.
    Arc::get_mut(&mut population).unwrap().rare.fill(false);
    let algorithm = Algorithm::Blocks(Guarantee {
        epsilon: 0.01,
        ..GUARANTEE
    });
    let scan_rate = miss_rate(200, |&seed| {
        misses(&population, algorithm, seed).1 == Method::Exact
    });
    assert!(scan_rate <= 0.01, "{scan_rate}");
}

#[test]
fn reading_ahead_changes_no_answer_and_no_report() {
    for ((name, local), (_, mut remote)) in worst_cases().into_iter().zip(worst_cases()) {
        Arc::get_mut(&mut remote).unwrap().read_ahead = Some(Mutex::new(0));
        for (seed, epsilon) in (0..300).zip([0.1, 0.02, 0.3].into_iter().cycle()) {
            let algorithm = Algorithm::Blocks(Guarantee {
                epsilon,
                ..GUARANTEE
            });
            let [local, remote] = [&local, &remote].map(|population| {
                let deadline = population.deadline(f64::INFINITY);
                format!("{:?}", run(population, algorithm, seed, &deadline))
            });
            assert_eq!(local, remote, "{name}, seed {seed}");
        }
        assert!(*remote.read_ahead.as_ref().unwrap().lock() > 3000, "{name}");
    }
}

/// `shuffled` applies the paper's rule to the rows of whole blocks, and so counts those rows as
/// independent.
#[test]
fn counting_the_rows_of_a_block_as_independent_fails_the_same_test() {
    let clustered = |block_rows| {
        Population::new(
            &[(538, block_rows, block_rows)],
            (62, block_rows, block_rows),
        )
    };
    let (population, algorithm) = (clustered(500), Algorithm::Shuffled(GUARANTEE));
    let rate = miss_rate(200, |&seed| misses(&population, algorithm, seed).0);
    assert!(rate > 3.0 * GUARANTEE.delta, "{rate}");

    for algorithm in [Algorithm::Blocks(GUARANTEE), Algorithm::Rows(GUARANTEE)] {
        let rate = miss_rate(200, |&seed| misses(&population, algorithm, seed).0);
        assert!(rate <= GUARANTEE.delta, "{algorithm:?}: {rate}");
    }
}

/// Tests the stopping rule alone, against an answer that never improves. Rare blocks are partly
/// uncovered, so bets are lost as well as won.
#[test]
fn wealth_rarely_passes_while_the_error_exceeds_epsilon() {
    use rand::seq::SliceRandom;

    for uncovered in [100, 50, 20, 11] {
        let bad_blocks = 202_000 / uncovered;
        let rate = miss_rate(TRIALS, |&seed| {
            let mut rng = Rng::seed_from_u64(seed);
            let mut blocks: Vec<u16> = (0..20_000).collect();
            let (drawn, _) = blocks.partial_shuffle(&mut rng, 127);
            let mut test = BettingTest::new(GUARANTEE, 20_000 * 100);
            for (index, &block) in drawn.iter().enumerate() {
                if (index + 1).is_power_of_two() {
                    test.start_round(GUARANTEE.epsilon);
                }
                let uncovered = if u64::from(block) < bad_blocks {
                    uncovered
                } else {
                    0
                };
                let count = BlockCounts {
                    rows: 100,
                    matching: 100,
                    uncovered,
                };
                test.bet(count, Odds::by_rows(count));
                if test.is_passed() {
                    return true;
                }
            }
            false
        });
        assert!(rate <= GUARANTEE.delta, "{uncovered}: {rate}");
    }
}

#[test]
fn blocks_are_drawn_in_proportion_to_their_rows_and_only_once() {
    let source = Population::new(&[(1, 66, 66), (3, 10, 10)], (1, 11, 11));
    let mut rng = Rng::seed_from_u64(1);
    let rate = miss_rate(4000, |_| {
        let (mut queue, mut unread) = (
            DrawQueue::new(&source, &mut rng),
            UnreadRows::all(&source.rows),
        );
        let drawn = queue.take(&mut unread, 9).map(|block| block.unwrap().rows);
        let drawn: Vec<_> = block_on(drawn.collect());
        assert_eq!(drawn.iter().map(|block| block.rows()).sum::<u64>(), 107);
        drawn[0].segment == 0
    });
    assert!((rate - 66.0 / 107.0).abs() < 0.025, "{rate}");
}

#[test]
fn a_reservoir_holds_each_row_equally_often() {
    let ids = Arc::new(UInt64Array::from_iter_values(0..50)) as ArrayRef;
    let all = RecordBatch::try_from_iter([("id", ids)]).unwrap();
    let mut held = [0; 50];
    for seed in 0..TRIALS {
        let mut reservoir = Reservoir::new(10, seed, Box::new(Unlimited));
        for batch in (0..10).map(|part| all.slice(5 * part, 5)) {
            reservoir
                .push(&batch, positions(&batch).iter().copied())
                .unwrap();
        }
        let sample = reservoir.finish().unwrap();
        sample
            .iter()
            .flat_map(positions)
            .for_each(|&id| held[id as usize] += 1);
    }
    assert_eq!(held.iter().sum::<u64>(), 10 * TRIALS);
    assert!(
        held.iter().all(|count| (330..470).contains(count)),
        "{held:?}"
    );
}
