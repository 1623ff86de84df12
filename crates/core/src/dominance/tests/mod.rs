//! Tests whole skylines and fronts against brute force, and holds the helpers that the other test
//! files share.

mod chains;
mod champion;
mod choices;
mod groups;
#[cfg(target_arch = "x86_64")]
mod kernels;
mod partners;
mod parts;
mod tolerance;
mod types;

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch};
use arrow::datatypes::Int64Type;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::*;

type Row = Vec<i64>;

fn covers(a: &Row, b: &Row, directions: &[Direction]) -> bool {
    (0..a.len()).all(|k| match directions[k] {
        Direction::Min => a[k] <= b[k],
        Direction::Max => a[k] >= b[k],
        Direction::Diff => a[k] == b[k],
        _ => unreachable!("a chain is given as its rank, and a tolerance as its box"),
    })
}

fn brute_force_ranks(rows: &[Row], directions: &[Direction]) -> Vec<u32> {
    let beats = |a: usize, b: usize| rows[a] != rows[b] && covers(&rows[a], &rows[b], directions);
    let all = || 0..rows.len();
    let dominators: Vec<Vec<_>> = all()
        .map(|b| all().filter(|&a| beats(a, b)).collect())
        .collect();
    // A row has more dominators than any row that dominates it.
    let mut order: Vec<_> = all().collect();
    order.sort_by_key(|&row| dominators[row].len());
    let mut ranks = vec![0; rows.len()];
    for row in order {
        ranks[row] = 1 + dominators[row].iter().map(|&a| ranks[a]).max().unwrap_or(0);
    }
    ranks
}

/// Builds a batch with a column for each criterion, and a last column with the row number.
fn batch(rows: &[Row]) -> RecordBatch {
    let column = |k| Int64Array::from_iter_values(rows.iter().map(|row: &Row| row[k]));
    let ids = Int64Array::from_iter_values(0..rows.len() as i64);
    let columns = (0..rows[0].len()).map(column).chain([ids]);
    RecordBatch::try_from_iter(columns.map(|c| ("c", Arc::new(c) as ArrayRef))).unwrap()
}

/// Generates `len` rows and an order, with random directions, ties, opposed criteria and extreme
/// values.
fn random_case(rng: &mut Xoshiro256PlusPlus, len: usize) -> (Vec<Row>, Order) {
    let width = rng.random_range(1..7);
    let direction = |k| match rng.random_range(0..7) {
        0 => Direction::Diff,
        1..4 => Direction::Min,
        _ if k == 0 => Direction::Min,
        _ => Direction::Max,
    };
    let directions: Vec<_> = (0..width).map(direction).collect();
    let values = [2, 5, 40, 100_000][rng.random_range(0..4)];
    let (opposed, extreme) = (rng.random_bool(0.5), rng.random_bool(0.2));
    let mut rows = Vec::new();
    for _ in 0..len {
        let range = |d: &Direction| if *d == Direction::Diff { 3 } else { values };
        let mut row: Row = directions
            .iter()
            .map(|d| rng.random_range(0..range(d)))
            .collect();
        if opposed && width > 1 && directions[1] != Direction::Diff {
            let sign = if directions[0] == directions[1] {
                -1
            } else {
                1
            };
            row[1] = sign * row[0] + rng.random_range(0..2);
        }
        if extreme {
            row[0] += i64::MAX - (values - 1).max(2);
        }
        rows.push(row);
    }
    if rng.random_bool(0.3) {
        rows.sort_by(|a, b| b.cmp(a));
    }
    let criterion = |(column, direction)| Criterion { column, direction };
    let order = Order {
        criteria: directions.into_iter().enumerate().map(criterion).collect(),
        distinct: false,
        layers: [1, 1, 3, 12, u32::MAX][rng.random_range(0..5)],
    };
    (rows, order)
}

fn all_min(width: usize) -> Order {
    let direction = Direction::Min;
    Order {
        criteria: (0..width)
            .map(|column| Criterion { column, direction })
            .collect(),
        distinct: false,
        layers: 1,
    }
}

struct FourThreads;

impl Budget for FourThreads {
    fn resize(&self, _bytes: usize) -> Result<()> {
        Ok(())
    }

    fn fork(&self) -> Box<dyn Budget> {
        Box::new(Self)
    }

    fn threads(&self) -> usize {
        4
    }
}

/// Pushes `rows` into a new skyline, in batches of `batch_rows`.
fn stream(rows: &[Row], order: &Order, batch_rows: usize) -> Skyline {
    let mut skyline = Skyline::new(Arc::new(order.clone()), Box::new(FourThreads));
    let all = batch(rows);
    for start in (0..rows.len()).step_by(batch_rows) {
        let slice = all.slice(start, batch_rows.min(rows.len() - start));
        skyline.push(&slice).unwrap();
    }
    skyline
}

/// Finishes `skyline`, and returns the row number and the layer of each row of the answer.
fn ranked_ids(mut skyline: Skyline) -> Vec<(usize, u32)> {
    let RankedRows { rows, ranks } = skyline.finish().unwrap().unwrap();
    let ids = rows.columns().last().unwrap().as_primitive::<Int64Type>();
    ids.values()
        .iter()
        .map(|&id| id as usize)
        .zip(ranks)
        .collect()
}

#[test]
fn layers_of_a_stream_equal_brute_force() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    for case in 0..120 {
        let len = rng.random_range(1..if case % 4 == 0 { 2500 } else { 400 });
        let (rows, order) = random_case(&mut rng, len);
        let ranks = brute_force_ranks(&rows, &order.directions()).into_iter();
        let expected: Vec<_> = ranks.enumerate().filter(|r| r.1 <= order.layers).collect();
        let skyline = stream(&rows, &order, [1, 37, 300, 5000][rng.random_range(0..4)]);
        assert_eq!(ranked_ids(skyline), expected, "case {case}: {order:?}");
    }
}

#[test]
fn distinct_keeps_one_of_each_tuple() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(2);
    for case in 0..40 {
        let (rows, mut order) = random_case(&mut rng, 600);
        (order.distinct, order.layers) = (true, 1);
        let ranks = brute_force_ranks(&rows, &order.directions()).into_iter();
        let is_first = |id: usize| !rows[..id].contains(&rows[id]);
        let expected: Vec<_> = ranks
            .enumerate()
            .filter(|r| r.1 == 1 && is_first(r.0))
            .collect();
        assert_eq!(
            ranked_ids(stream(&rows, &order, 7)),
            expected,
            "case {case}"
        );
    }
}

#[test]
fn a_front_counts_uncovered_rows_exactly() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(3);
    for case in 0..60 {
        let (rows, mut order) = random_case(&mut rng, 900);
        order.layers = 1;
        let (merged, fresh) = rows.split_at(rng.random_range(1..400));
        let mut skyline = stream(merged, &order, 100);
        skyline.merge_pending().unwrap();
        let directions = order.directions();
        let is_covered = |row: &&Row| merged.iter().any(|best| covers(best, row, &directions));
        let (_, uncovered) = skyline
            .front()
            .verify(&order.values(&batch(fresh)))
            .unwrap();
        assert_eq!(
            fresh.len() - uncovered,
            fresh.iter().filter(is_covered).count(),
            "case {case}"
        );
    }
}

/// The input is large enough to use threads. Rows on a plane do not dominate each other, and each
/// dominates its copy that is moved off the plane.
#[test]
fn a_large_skyline_is_found_on_several_threads() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(4);
    for width in [2, 3, 5] {
        let mut rows = Vec::new();
        for _ in 0..30_000 {
            let others: Row = (1..width).map(|_| rng.random_range(0..1 << 40)).collect();
            let last = -others.iter().sum::<i64>();
            rows.extend([last, last + 1].map(|last| [&others[..], &[last]].concat()));
        }
        let order = all_min(width);
        let expected: Vec<_> = (0..30_000).map(|pair| (2 * pair, 1)).collect();
        assert_eq!(ranked_ids(stream(&rows, &order, 8192)), expected);
    }
}

#[test]
fn a_merge_that_would_remove_nothing_is_left_out_only_near_the_end() {
    let rows: Vec<Row> = (0..40_000).map(|row| vec![row, -row]).collect();
    for (expected, is_left_out) in [(rows.len(), true), (10 * rows.len(), false)] {
        let mut skyline = Skyline::new(Arc::new(all_min(2)), Box::new(FourThreads));
        skyline.expect_at_most(expected);
        let all = batch(&rows);
        for start in (0..rows.len()).step_by(1250) {
            skyline.push(&all.slice(start, 1250)).unwrap();
        }
        assert_eq!(skyline.len() == 1250, is_left_out);
        assert_eq!(ranked_ids(skyline).len(), rows.len());
    }
}

/// Later rows replace merged ones, and come checked against the current front, an older front or
/// none.
#[test]
fn a_few_rows_are_merged_into_many() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(8);
    for (width, values) in [(4, 30), (5, 1 << 20), (9, 3)] {
        let row = |nth: i64| {
            let mut row: Row = (1..width).map(|_| rng.random_range(0..values)).collect();
            let noise = rng.random_range(0..=values / 4 + 1) - nth / 2500;
            row.push(noise - row.iter().sum::<i64>());
            row
        };
        let rows: Vec<Row> = (0..4500).map(row).collect();
        let order = all_min(width);
        let (mut skyline, all) = (stream(&rows[..3000], &order, 3000), batch(&rows));
        let older = skyline.front();
        assert!(skyline.len() > 1024);
        for step in 0..15 {
            let rows = all.slice(3000 + 100 * step, 100);
            let front = [skyline.front(), older.clone(), Arc::default()][step % 3].clone();
            let (kept, checked_against) = front.sift(&order.values(&rows)).unwrap();
            let kept = select(&rows, kept).unwrap();
            skyline.push_sifted(&kept, &checked_against).unwrap();
            if step % 4 == 1 {
                skyline.merge_pending().unwrap();
            }
        }
        let ranks = brute_force_ranks(&rows, &order.directions()).into_iter();
        let expected: Vec<_> = ranks.enumerate().filter(|r| r.1 == 1).collect();
        assert_eq!(ranked_ids(skyline), expected, "{width} criteria");
    }
}

#[test]
fn a_short_slice_lets_go_of_its_buffer() {
    let rows: Vec<Row> = (0..10_000).map(|row| vec![row]).collect();
    let slice = batch(&rows).slice(5000, 100);
    let kept = detach(&slice).unwrap();
    assert_eq!(kept, slice);
    assert!(kept.get_array_memory_size() < 4000);
}

/// The fronts are wide and large enough for bitmaps. Some have few values, so that codes and whole
/// rows tie.
#[test]
fn a_wide_front_equals_brute_force() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(5);
    for (width, values, first) in [
        (5, 4, Direction::Min),
        (6, 1 << 40, Direction::Min),
        (7, 3, Direction::Diff),
        (8, 300, Direction::Min),
    ] {
        let mut row = || {
            let mut row: Row = (0..width).map(|_| rng.random_range(0..values)).collect();
            row[1] = rng.random_range(0..2) - row[2..].iter().sum::<i64>() - row[0];
            row
        };
        let rows: Vec<Row> = (0..5000).map(|_| row()).collect();
        let (merged, fresh) = rows.split_at(4000);
        let direction = |column| if column == 0 { first } else { Direction::Min };
        let criterion = |column| Criterion {
            column,
            direction: direction(column),
        };
        let order = Order {
            criteria: (0..width).map(criterion).collect(),
            distinct: false,
            layers: 1,
        };
        let directions = order.directions();
        let mut skyline = stream(merged, &order, 500);
        skyline.merge_pending().unwrap();
        assert!(skyline.len() > 1024);

        let is_uncovered = |row: &&Row| !merged.iter().any(|a| covers(a, row, &directions));
        let uncovered = fresh.iter().filter(is_uncovered).count() as u64;
        assert_eq!(skyline.uncovered(&[batch(fresh)]).unwrap(), uncovered);
        let ranks = brute_force_ranks(merged, &directions).into_iter();
        let expected: Vec<_> = ranks.enumerate().filter(|r| r.1 == 1).collect();
        assert_eq!(ranked_ids(skyline), expected, "{width} criteria");
    }
}
