//! Tests [`Partners`] against a comparison of every pair of rows.

use super::*;

#[test]
fn partners_are_those_of_a_nested_loop() {
    for seed in 0..80 {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let (rows, order) = random_case(&mut rng, 3000);
        let directions = order.directions();
        let nulls = [0.0, 0.1][rng.random_range(0..2)];
        let mut nullable = |row: &Row| {
            row.iter()
                .map(|&v| (!rng.random_bool(nulls)).then_some(v))
                .collect()
        };
        let rows: Vec<Vec<Option<i64>>> = rows.iter().map(&mut nullable).collect();
        let inner = Vec::from_iter(rows.iter().step_by([7, 100][seed as usize % 2]).cloned());

        let mut alternative = |_| {
            let must_differ = rng.random_bool(0.3);
            let is_strict =
                |d: &Direction| !must_differ && *d != Direction::Diff && rng.random_bool(0.4);
            let pairs = directions.iter().map(is_strict).enumerate().collect();
            Alternative { pairs, must_differ }
        };
        let condition = Condition {
            alternatives: (0..1 + seed % 3).map(&mut alternative).collect(),
            directions: directions.clone(),
            nulls_are_equal: seed % 5 == 0,
        };
        let holds = |s: &[Option<i64>], t: &[Option<i64>], alternative: &Alternative| {
            let compares = |&(k, is_strict): &(usize, bool)| match (s[k], t[k], directions[k]) {
                (None, None, Direction::Diff) => condition.nulls_are_equal,
                (Some(s), Some(t), _) if s == t => !is_strict,
                (Some(s), Some(t), Direction::Min) => s < t,
                (Some(s), Some(t), Direction::Max) => s > t,
                _ => false,
            };
            alternative.pairs.iter().all(compares) && !(alternative.must_differ && s == t)
        };
        let has_partner = |t: &Vec<_>| {
            (inner.iter()).any(|s| condition.alternatives.iter().any(|a| holds(s, t, a)))
        };
        let columns = |rows: &[Vec<Option<i64>>]| -> Vec<ArrayRef> {
            let column =
                |k| Arc::new(Int64Array::from_iter(rows.iter().map(|row| row[k]))) as ArrayRef;
            (0..directions.len()).map(column).collect()
        };
        let partners = Partners::new(condition.clone(), &columns(&inner), Box::new(Unlimited));
        let (partners, expected) = (
            partners.unwrap(),
            Vec::from_iter(rows.iter().map(has_partner)),
        );
        // The sieve learns from the first batches, and takes other paths for the later ones.
        for _ in 0..3 {
            let found = partners.found(&columns(&rows)).unwrap();
            assert!(found.iter().eq(expected.iter().copied()), "seed {seed}");
        }
    }
}
