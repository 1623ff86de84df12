//! Tests each fast path on its own against brute force, on keys that are hard for it.

use super::*;
use crate::dominance::index::bitmaps::Bitmaps;
use crate::dominance::keys::Keys;
use crate::dominance::keys::axis::Distribution;
use crate::dominance::keys::packed::{CodedKeys, PackedKeys};
use crate::dominance::sieve::grid::Grid;
use crate::dominance::sieve::ladders::Ladders;
use crate::dominance::sweep;
use crate::dominance::sweep::sort::{self, SortEntry};

type Rng = Xoshiro256PlusPlus;
/// The number of distributions that [`key`] can draw from.
const KINDS: usize = 8;

/// Returns a key that rises with `share`, distributed as in a column of the given `kind`.
fn key(rng: &mut Rng, kind: usize, share: f64) -> i64 {
    let float = |value: f64| match value.to_bits() as i64 {
        bits @ 0.. => bits,
        bits => bits ^ i64::MAX,
    };
    match kind {
        0 => (share * 3.0) as i64,
        1 => (share * 5000.0) as i64 - 2000,
        2 => float(share - 0.3),
        3 => float((share * 80.0).exp()),
        4 => (share * 40.0).exp() as i64,
        5 => ((share - 0.5) * 1.8e19) as i64,
        // This kind mixes NULL, NaN, unknown bounds and infinities with ordinary floats.
        6 if rng.random_bool(0.1) => {
            let (low, high) = (float(f64::NEG_INFINITY), float(f64::INFINITY));
            [i64::MAX, i64::MAX - 1, i64::MIN, i64::MIN + 1, low, high][rng.random_range(0..6)]
        }
        6 => float(share * 1e300),
        _ => i64::MAX - ((1.0 - share) * 20.0) as i64,
    }
}

/// Generates rows of keys whose first two criteria oppose each other, so that skylines are long.
fn random_rows(rng: &mut Rng, len: usize, criteria: usize, groups: Option<i64>) -> Vec<Row> {
    let kinds: Vec<_> = (0..criteria).map(|_| rng.random_range(0..KINDS)).collect();
    let row = |_| {
        let mut shares: Vec<f64> = (0..criteria).map(|_| rng.random()).collect();
        if let [first, second, ..] = &mut shares[..] {
            *second = 0.9 * (1.0 - *first) + 0.1 * *second;
        }
        let group = groups.map(|groups| rng.random_range(0..groups));
        let mut row: Row = group.into_iter().flat_map(|g| [g, !g]).collect();
        row.extend(
            kinds
                .iter()
                .zip(shares)
                .map(|(&kind, share)| key(rng, kind, share)),
        );
        row
    };
    (0..len).map(row).collect()
}

fn keys(rows: &[Row], is_grouped: bool) -> Keys {
    let mut keys = Keys::zeroed(rows.len(), rows[0].len(), is_grouped);
    for (place, row) in rows.iter().enumerate() {
        (row.iter().enumerate()).for_each(|(column, &key)| keys.set(place, column, key));
    }
    keys
}

fn bitmaps(rows: Keys) -> Bitmaps {
    let axes = crate::dominance::index::codes::axes(&rows);
    Bitmaps::of_arranged(rows, axes, 2)
}

fn is_beaten(front: &[Row], point: &Row, relation: Relation) -> bool {
    let covers = |row: &Row| row.iter().zip(point).all(|(a, b)| a <= b);
    (front.iter()).any(|row| covers(row) && (relation == Relation::Covers || row != point))
}

/// Counts the rows that a sieve removes and the rows that it could have removed, and checks that
/// every removed row is dominated.
#[derive(Debug, Default)]
struct Tally {
    removed: usize,
    dominated: usize,
}

impl Tally {
    fn add(&mut self, case: usize, front: &[Row], rows: &[Row], survivors: &[u32]) {
        assert!(survivors.is_sorted_by(|a, b| a < b));
        for (place, row) in (0..).zip(rows) {
            let is_dominated = is_beaten(front, row, Relation::Dominates);
            assert!(is_dominated || survivors.contains(&place), "case {case}");
            self.dominated += usize::from(is_dominated);
        }
        self.removed += rows.len() - survivors.len();
    }
}

#[test]
fn cells_never_fall_as_keys_rise() {
    let mut rng = Rng::seed_from_u64(1);
    for case in 0..400 {
        let len = rng.random_range(1..400);
        let mut column = |kind| -> Vec<i64> {
            let shares: Vec<f64> = (0..len).map(|_| rng.random()).collect();
            shares
                .iter()
                .map(|&share| key(&mut rng, kind, share))
                .collect()
        };
        let (fitted, other) = (column(case % KINDS), column(case / KINDS % KINDS));
        let cells = [4, 5, 300, 32_766, 1 << 20][case % 5];
        let axis = Distribution::of_sample(len, |row| fitted[row]).axis(cells);
        let near = |key: &i64| [key.saturating_sub(1), *key, key.saturating_add(1)];
        let mut all: Vec<_> = fitted.iter().chain(&other).flat_map(near).collect();
        all.extend([i64::MIN, i64::MAX]);
        all.sort_unstable();
        let one_by_one: Vec<_> = all.iter().map(|&key| axis.cell(key)).collect();
        assert!(one_by_one.is_sorted(), "{axis:?}");
        assert_eq!(axis.table(&all)[..all.len()], one_by_one, "{axis:?}");
        assert!(
            (axis.cell(i64::MAX) as usize) < axis.len() && axis.len() <= cells,
            "{axis:?}"
        );
    }
}

#[test]
fn a_grid_removes_only_dominated_rows_and_most_of_those() {
    let mut rng = Rng::seed_from_u64(2);
    let mut tally = Tally::default();
    for case in 0..64 {
        let groups = (case % 3 == 0).then_some(5);
        let rows = random_rows(&mut rng, 1200, 1 + case % 4, groups);
        // The input has the front's own rows, and perhaps a group that the front lacks.
        let (front, input) = (
            &rows[..[3, 200][case / 4 % 2]],
            keys(&rows, groups.is_some()),
        );
        let grid = Grid::choose(&keys(front, groups.is_some()), &input).unwrap();
        tally.add(case, front, &rows, &grid.survivors(&input));
    }
    assert!(tally.removed > tally.dominated / 10 * 9, "{tally:?}");
}

#[test]
fn a_grid_judges_codes_as_it_does_their_keys() {
    let mut rng = Rng::seed_from_u64(9);
    for case in 0..96 {
        let (len, groups) = (rng.random_range(100..1500), (case % 3 == 0).then_some(40));
        let mut rows = random_rows(&mut rng, len, 1 + case % 4, groups);
        // With few distinct rows, the grid gets a limit for each combination of codes.
        if case % 5 < 2 {
            rows = (0..len)
                .map(|_| rows[rng.random_range(0..5)].clone())
                .collect();
        }
        let input = keys(&rows, groups.is_some());
        let grid = Grid::choose(&keys(&rows[..100], groups.is_some()), &input).unwrap();
        let mut packed = PackedKeys::from(input.clone());
        for column in (0..input.width()).filter(|_| rng.random_bool(0.7)) {
            let mut entries = Vec::new();
            let code = |(place, row): (usize, &Row)| {
                packed.keys.set(place, column, i64::MAX);
                let known = entries.iter().position(|&key| key == row[column]);
                entries.extend(known.is_none().then_some(row[column]));
                known.unwrap_or(entries.len() - 1) as u32
            };
            let codes = rows.iter().enumerate().map(code).collect();
            packed.set_coded(column, CodedKeys { entries, codes });
        }
        let (survivors, found) = grid.survivors_of_packed(packed);
        assert_eq!(survivors, grid.survivors(&input), "case {case}");
        for place in survivors.into_iter().map(|row| row as usize) {
            let mut point = vec![0; found.width()];
            found.copy_row(place, &mut point);
            assert_eq!(point, rows[place], "case {case}");
        }
    }
}

#[test]
fn a_grid_takes_long_fronts_and_many_groups() {
    let mut rng = Rng::seed_from_u64(6);
    for (criteria, groups) in [
        (2, None),
        (3, None),
        (4, Some(3)),
        (2, Some(4000)),
        (2, Some(9000)),
    ] {
        let rows = random_rows(&mut rng, 6000, criteria, groups);
        let (front, points) = (&rows[..5000], &rows[4800..]);
        let input = keys(points, groups.is_some());
        let grid = Grid::choose(&keys(front, groups.is_some()), &input);
        assert_eq!(grid.is_none(), groups == Some(9000));
        let survivors = grid.map_or(input.all_rows(), |grid| grid.survivors(&input));
        for (_, point) in (0..).zip(points).filter(|p| !survivors.contains(&p.0)) {
            assert!(is_beaten(front, point, Relation::Dominates), "{groups:?}");
        }
    }
}

#[test]
fn ladders_remove_only_dominated_rows_and_most_of_those() {
    let mut rng = Rng::seed_from_u64(7);
    let mut tally = Tally::default();
    for case in 0..72 {
        let groups = (case % 5 == 0).then_some(5);
        let rows = random_rows(&mut rng, 900, [1, 2, 3, 4, 7, 20][case % 6], groups);
        let front = &rows[..[1, 200, 512, 700][case / 6 % 4]];
        let ladders = Ladders::new(&keys(front, groups.is_some()));
        let survivors = ladders.survivors(&keys(&rows, groups.is_some()));
        tally.add(case, front, &rows, &survivors);
    }
    assert!(tally.removed > tally.dominated / 10 * 7, "{tally:?}");
}

#[test]
fn bitmaps_beat_what_brute_force_does() {
    let mut rng = Rng::seed_from_u64(3);
    for case in 0..24 {
        let (len, groups) = ([1, 513, 1500, 4200][case % 4], (case % 3 == 0).then_some(3));
        let rows = random_rows(&mut rng, len + 300, [2, 4, 5, 8, 13, 40][case / 4], groups);
        let (front, points) = (&rows[..len], &rows[len.saturating_sub(100)..]);
        let bitmaps = bitmaps(keys(front, groups.is_some()));
        let verdicts = |relation| bitmaps.beat(keys(points, groups.is_some()), relation);
        for relation in [Relation::Dominates, Relation::Covers] {
            let expected: Vec<_> = points
                .iter()
                .map(|p| is_beaten(front, p, relation))
                .collect();
            assert_eq!(verdicts(relation).is_beaten, expected, "case {case}");
        }
        let found = verdicts(Relation::Dominates);
        for (place, point) in points.iter().enumerate().filter(|p| !found.is_beaten[p.0]) {
            assert_eq!(found.is_tied[place], front.contains(point), "case {case}");
        }
    }
}

/// The points come cluster by cluster, so that the corners of their strips rule slabs out.
#[test]
fn clustered_rows_equal_brute_force() {
    let mut rng = Rng::seed_from_u64(9);
    for (width, spread) in [(4, 3i64), (6, 40), (8, 400)] {
        let mut rows: Vec<Row> = Vec::new();
        while rows.len() < 4000 {
            let mut corner = Row::from_iter((1..width).map(|_| rng.random_range(0..1000)));
            corner.push(rng.random_range(0..1500) - corner.iter().sum::<i64>());
            for _ in 0..rng.random_range(1..300) {
                let near = corner.iter().map(|key| key + rng.random_range(0..spread));
                rows.push(near.collect());
            }
        }
        let is_kept = |&row: &usize| !is_beaten(&rows, &rows[row], Relation::Dominates);
        let expected = Vec::from_iter((0..rows.len()).filter(is_kept).map(|row| (row, 1)));
        for batch_rows in [500, 5000] {
            let skyline = stream(&rows, &all_min(width), batch_rows);
            assert_eq!(ranked_ids(skyline), expected, "{width} criteria");
        }
    }
}

/// Each run of the input lies at or just behind a row of the front, so its corner may equal that
/// row. One row in a run may be ahead.
#[test]
fn a_run_is_dropped_only_if_all_of_its_rows_are_dominated() {
    use Direction::{Diff, Max, Min, ThenMin};
    let mut rng = Rng::seed_from_u64(10);
    let (grouped, chained) = ([Diff, Min, Min, Min, Min], [Min, ThenMin, Min, Min, Min]);
    for directions in [&[Min; 5][..], &grouped, &chained, &[Min, Max]] {
        let step = |direction: &Direction| if *direction == Max { -1 } else { 1 };
        let on_plane = |_| {
            let mut row = Row::from_iter(directions.iter().map(|direction| match direction {
                Diff => rng.random_range(0..3),
                _ => 10 * rng.random_range(0..1000),
            }));
            let last = row.len() - 1;
            row[last] = -row[..last].iter().sum::<i64>() * step(&directions[last]);
            row
        };
        let front: Vec<Row> = (0..300).map(on_plane).collect();
        let mut rows: Vec<Row> = Vec::new();
        for row in &front[..100] {
            let (start, lag) = (rows.len(), rng.random_range(0..2));
            for _ in 0..rng.random_range(200..600) {
                let behind = |(key, direction): (&i64, &Direction)| match direction {
                    Diff => *key,
                    _ => key + step(direction) * (lag + rng.random_range(0..2)),
                };
                rows.push(row.iter().zip(directions).map(behind).collect());
            }
            if rng.random_bool(0.3) {
                let ahead = rng.random_range(start..rows.len());
                rows[ahead][1] -= 3 * step(&directions[1]);
            }
        }
        let mut order = all_min(directions.len());
        (order.criteria.iter_mut().zip(directions)).for_each(|(c, d)| c.direction = *d);
        let mut skyline = stream(&front, &order, front.len());
        skyline.merge_pending().unwrap();
        let (kept, _) = skyline.front().sift(&order.values(&batch(&rows))).unwrap();

        let beats = |a: &Row, b: &Row| match directions == chained {
            true => a != b && a[..2] <= b[..2] && (2..5).all(|k| a[k] <= b[k]),
            false => a != b && covers(a, b, directions),
        };
        let is_undominated =
            |&row: &u32| !(front.iter()).any(|other| beats(other, &rows[row as usize]));
        let expected = Vec::from_iter((0..rows.len() as u32).filter(is_undominated));
        assert_eq!(kept, expected, "{directions:?}");
    }
}

#[test]
fn bitmaps_give_way_where_many_rows_are_equal() {
    let rows = |values: i64| -> Vec<Row> {
        let row = |nth: i64| vec![nth % values, -(nth % values), 0, 0];
        (0..8000).map(row).collect()
    };
    let suit = |values| bitmaps(keys(&rows(values), false)).tell_rows_apart();
    assert_eq!((suit(8000), suit(4)), (true, false));
}

#[test]
fn sweeps_equal_brute_force() {
    let mut rng = Rng::seed_from_u64(4);
    for case in 0..90 {
        let criteria = 1 + case % 3;
        let groups = (criteria < 3 && case % 2 == 0).then_some(7);
        let rows = random_rows(
            &mut rng,
            if case < 3 {
                4500
            } else {
                [1, 64, 700][case / 3 % 3]
            },
            criteria,
            groups,
        );
        let keys = keys(&rows, groups.is_some());
        let sweep = [sweep::of_two, sweep::of_two, sweep::of_three][criteria - 1];
        let mut found = sweep(&keys, &keys.all_rows(), 2);
        found.sort_unstable();
        let mut expected = keys.all_rows();
        expected.retain(|&row| !is_beaten(&rows, &rows[row as usize], Relation::Dominates));
        assert_eq!(found, expected, "case {case}");
    }
}

/// The input is too long to compare all pairs, so brute force judges only some rows.
#[test]
fn a_sweep_in_shares_equals_one_in_a_piece() {
    let mut rng = Rng::seed_from_u64(8);
    for case in 0..24 {
        let rows = random_rows(&mut rng, 20_000, 2 + case % 2, None);
        let (keys, sweep) = (
            keys(&rows, false),
            [sweep::of_two, sweep::of_three][case % 2],
        );
        let sweep = |threads| {
            let mut found = sweep(&keys, &keys.all_rows(), threads);
            found.sort_unstable();
            found
        };
        let found = sweep(2 + case % 3);
        assert_eq!(found, sweep(1), "case {case}");
        for row in (0..20_000).step_by(97) {
            let is_dominated = is_beaten(&rows, &rows[row as usize], Relation::Dominates);
            assert_eq!(found.binary_search(&row).is_err(), is_dominated);
        }
    }
}

#[test]
fn sorting_by_cells_equals_sorting_by_comparison() {
    let mut rng = Rng::seed_from_u64(5);
    for kind in 0..KINDS {
        let mut entry = |row| {
            let share = rng.random();
            SortEntry::new(key(&mut rng, kind, share), (), row)
        };
        let entries: Vec<_> = (0..70_001).map(&mut entry).collect();
        let keys: Vec<_> = entries.iter().map(|entry| entry.key).collect();
        let (parts, sample) = (entries.chunks(9000), (keys.len(), |nth| keys[nth]));
        let mut buckets = sort::by_key(parts, <[_]>::to_vec, sample, |bucket| bucket, 1 + kind % 3);
        buckets.retain(|bucket| !bucket.is_empty());
        assert!(buckets.is_sorted_by(|a, b| a[a.len() - 1].key < b[0].key));
        let mut entries = buckets.concat();
        assert!(entries.is_sorted_by_key(|entry| entry.key), "kind {kind}");
        entries.sort_unstable_by_key(|entry| entry.row);
        assert!(
            entries.iter().map(|entry| entry.key).eq(keys),
            "kind {kind}"
        );
    }
}
