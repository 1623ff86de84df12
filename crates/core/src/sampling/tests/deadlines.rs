//! Tests the certified error of runs that a deadline cuts short.

use super::*;

const OUT_OF_REACH: Guarantee = Guarantee {
    epsilon: 1e-4,
    ..GUARANTEE
};

/// Runs DOUBLE over blocks with a budget of `seconds`, and returns its true error and its outcome.
fn timed(
    population: &Arc<Population>,
    guarantee: Guarantee,
    seconds: f64,
    seed: u64,
) -> (f64, Outcome) {
    let deadline = population.deadline(seconds);
    let (missed, outcome) = run(population, Algorithm::Blocks(guarantee), seed, &deadline);
    (if missed { population.rare_share() } else { 0.0 }, outcome)
}

/// A rare block is slow to read, so the deadline tends to stop a run just before the run would
/// learn of the rare rows.
#[test]
fn the_true_error_exceeds_the_certified_one_in_at_most_delta_of_the_runs() {
    for (name, population) in worst_cases() {
        let mut worst = 0.0f64;
        for seconds in [15.0, 30.0, 50.0, 80.0] {
            let rate = miss_rate(TRIALS / 4, |&seed| {
                let (error, outcome) = timed(&population, OUT_OF_REACH, seconds, seed);
                error > outcome.certified_error
            });
            assert!(rate <= GUARANTEE.delta, "{name}, {seconds} s: {rate}");
            worst = worst.max(rate);
        }
        // If hardly any run missed, the case would be too easy to test the rule.
        assert!(worst > GUARANTEE.delta / 10.0, "{name}: {worst}");
    }
}

#[test]
fn more_time_certifies_more_and_is_kept_to() {
    let [(_, population), ..] = worst_cases();
    let mut before = 1.0;
    for seconds in [20.0, 80.0, 320.0] {
        let (_, outcome) = timed(&population, OUT_OF_REACH, seconds, 1);
        let spent = population.seconds();
        assert!(
            spent <= seconds + RARE_SECONDS && spent > 0.8 * seconds,
            "{spent} of {seconds}"
        );
        assert!(
            outcome.certified_error < before / 2.0,
            "{seconds} s: {outcome:?}"
        );
        before = outcome.certified_error;
    }
    let (error, outcome) = timed(&population, OUT_OF_REACH, 10_000.0, 1);
    assert_eq!(
        (error, outcome.certified_error, outcome.exact),
        (0.0, 0.0, true)
    );
}

#[test]
fn a_run_that_passes_its_test_certifies_epsilon_at_most() {
    for (name, population) in worst_cases() {
        for seconds in [10_000.0, f64::INFINITY] {
            let rate = miss_rate(TRIALS / 4, |&seed| {
                let (error, outcome) = timed(&population, GUARANTEE, seconds, seed);
                assert!(
                    outcome.certified_error <= GUARANTEE.epsilon,
                    "{name}: {outcome:?}"
                );
                error > outcome.certified_error
            });
            assert!(rate <= GUARANTEE.delta, "{name}: {rate}");
        }
    }
}

/// Tests the stopping rule alone, against an answer that never improves. The certified error uses
/// the peak of the wealth, so it is as if the run had stopped at its most misleading moment.
#[test]
fn no_moment_of_a_long_run_certifies_too_little() {
    use rand::RngExt;

    for (uncovered, share_of_blocks) in [(100, 0.05), (20, 0.25), (100, 0.4)] {
        let error = uncovered as f64 / 100.0 * share_of_blocks;
        let rate = miss_rate(TRIALS / 2, |&seed| {
            let mut rng = Rng::seed_from_u64(seed);
            let mut test = BettingTest::new(OUT_OF_REACH, 1 << 50);
            for index in 1..256usize {
                if index.is_power_of_two() {
                    test.start_round(test.attainable_error());
                }
                let count = BlockCounts {
                    rows: 100,
                    matching: 100,
                    uncovered: uncovered * u64::from(rng.random_bool(share_of_blocks)),
                };
                test.bet(count, Odds::by_rows(count));
            }
            test.certified_error() < error
        });
        assert!(rate <= GUARANTEE.delta, "{error}: {rate}");
    }
}

#[test]
fn a_pick_claims_no_coverage_from_a_few_windows() {
    let [(_, mut population), ..] = worst_cases();
    Arc::get_mut(&mut population).unwrap().waits = true;
    let coverage = |seconds| {
        let (deadline, mut skyline) = (population.deadline(seconds), empty_skyline());
        let blocks = Algorithm::Blocks(GUARANTEE);
        let run = picking::run(blocks, &population, &mut skyline, 1, 1, &deadline);
        let (_, picked) = block_on(run).unwrap().1.unwrap();
        assert_eq!(picked.rows.len(), 1);
        picked.coverage
    };
    assert_eq!((coverage(10.0), coverage(1e6)), (None, Some(1.0)));
}
