//! Tests of drawing blocks by probing rows, under filters that few rows pass.

use super::*;

fn with_cheap_probes(population: Arc<Population>) -> Arc<Population> {
    let population = Arc::into_inner(population).unwrap();
    Arc::new(Population {
        probe_share: 0.01,
        ..population
    })
}

fn selective_cases() -> [(&'static str, Arc<Population>); 3] {
    [
        ("even", Population::new(&[(2690, 20, 2)], (310, 20, 2))),
        // Drawing any block that has a match with equal odds would nearly always miss these.
        (
            "dense rare blocks",
            Population::new(&[(3600, 20, 1)], (21, 20, 20)),
        ),
        (
            "sparse rare blocks",
            Population::new(&[(270, 20, 20), (2400, 20, 0)], (620, 20, 1)),
        ),
    ]
}

#[test]
fn probing_misses_at_most_delta() {
    for (name, population) in selective_cases() {
        let population = with_cheap_probes(population);
        let (trials, mut sampled, mut overstated) = (TRIALS / 2, 0, 0);
        let rate = miss_rate(trials, |&seed| {
            let deadline = population.deadline(f64::INFINITY);
            let (missed, outcome) = run(&population, Algorithm::Blocks(GUARANTEE), seed, &deadline);
            sampled += u64::from(outcome.method == Method::Blocks);
            overstated += u64::from(missed && outcome.certified_error < population.rare_share());
            missed
        });
        assert!(
            rate <= GUARANTEE.delta && overstated as f64 <= GUARANTEE.delta * trials as f64,
            "{name}: {rate}"
        );
        assert!(
            rate > 0.0 && sampled > trials / 2,
            "{name}: {rate}, {sampled}"
        );
    }
}

#[test]
fn probing_reads_far_fewer_blocks() {
    let cost = |population: &Arc<Population>| {
        let once = |seed| {
            misses(population, Algorithm::Blocks(GUARANTEE), seed);
            population.seconds()
        };
        (0..50).map(once).sum::<f64>()
    };
    let [(_, population), ..] = selective_cases();
    let without = cost(&population);
    let with = cost(&with_cheap_probes(population));
    assert!(4.0 * with < without, "{with} against {without}");
}

/// One row in a thousand matches, so the probes for a few blocks would cost as much as a scan.
#[test]
fn probes_that_find_nothing_give_way_to_a_scan() {
    let mut population = Population::new(&[(899, 1000, 1)], (101, 1000, 1));
    Arc::get_mut(&mut population).unwrap().probe_share = 0.15;
    let scan_seconds = 899.0 + 101.0 * RARE_SECONDS;
    for seed in 0..10 {
        let (_, method) = misses(&population, Algorithm::Blocks(GUARANTEE), seed);
        let cost = population.seconds() / scan_seconds;
        assert!(method == Method::Exact && cost < 2.0, "{method:?}, {cost}");
    }
}

#[test]
fn probes_draw_blocks_in_proportion_to_their_matching_rows() {
    let source = Population::new(&[(1, 100, 66), (3, 10, 10), (1, 500, 0)], (1, 200, 11));
    let mut rng = Rng::seed_from_u64(1);
    let rate = miss_rate(4000, |_| {
        let mut unread = UnreadRows::all(&source.rows);
        let (drawn, _) = block_on(unread.draw_matching(&source, 200, &mut rng)).unwrap();
        assert!(unread.rows() >= 500, "a block without a match was taken");
        drawn[0].segment == 0
    });
    assert!((rate - 66.0 / 107.0).abs() < 0.025, "{rate}");
}
