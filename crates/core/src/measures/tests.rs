//! Compares each measure with its definition, on small grids where ties and copies are common.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arrow::array::{Array, ArrayRef, AsArray, Float64Array, Int64Array, StringArray};
use arrow::datatypes::Int64Type;
use arrow::error::ArrowError;
use rand::rngs::Xoshiro256PlusPlus as Rng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::fronts::{arrays, batch};
use super::*;
use crate::dominance::{Budget, Direction, Result, Unlimited};

type Rows = Vec<Vec<f64>>;
/// A measure that gives each row a value.
type Measure<'a> = &'a dyn Fn(&[Vec<Costs>], &dyn Budget) -> Result<Vec<Float64Array>>;

const INFINITY: f64 = f64::INFINITY;

/// A budget with three threads, which is cancelled after some checks.
#[derive(Clone)]
struct Limited(Arc<AtomicUsize>);

impl Limited {
    fn to(checks: usize) -> Self {
        Self(Arc::new(checks.into()))
    }
}

impl Budget for Limited {
    fn resize(&self, _: usize) -> Result<()> {
        Ok(())
    }

    fn fork(&self) -> Box<dyn Budget> {
        Box::new(self.clone())
    }

    fn check_wanted(&self) -> Result<()> {
        let left = self.0.fetch_update(Relaxed, Relaxed, |n| n.checked_sub(1));
        left.map(drop)
            .map_err(|_| ArrowError::ComputeError("cancelled".into()))
    }

    fn threads(&self) -> usize {
        3
    }
}

/// Returns rows of integers from 0 to `side`. Half of the seeds give rows near a plane, whose front
/// is long. A few values are replaced by the `odd` ones.
fn grid(rng: &mut Rng, rows: usize, width: usize, side: u32, odd: &[f64]) -> Rows {
    let least_sum = f64::from(side * rng.random_range(0..2_u32)) * width as f64 / 2.0;
    let mut value = || match rng.random_range(0..40_usize) {
        chance if chance < odd.len() => odd[chance],
        _ => f64::from(rng.random_range(0..=side)),
    };
    let all = std::iter::repeat_with(|| Vec::from_iter((0..width).map(|_| value())));
    let is_kept = |row: &Vec<f64>| !(0.0..least_sum).contains(&row.iter().sum::<f64>());
    all.filter(is_kept).take(rows).collect()
}

/// Returns rows on a sphere, which are all on the front.
fn sphere(rng: &mut Rng, rows: usize, width: usize) -> Rows {
    let row = |_| {
        let row = Vec::from_iter((0..width).map(|_| rng.random::<f64>()));
        let length = row.iter().map(|v| v * v).sum::<f64>().sqrt();
        Vec::from_iter(row.iter().map(|v| v / length))
    };
    (0..rows).map(row).collect()
}

fn parts(rows: &Rows, each: usize) -> Vec<Vec<Costs>> {
    let column = |rows: &[Vec<f64>], axis: usize| rows.iter().map(|row| row[axis]).collect();
    let part = |rows: &[Vec<f64>]| (0..rows[0].len()).map(|axis| column(rows, axis)).collect();
    rows.chunks(each).map(part).collect()
}

fn values(measure: Measure, rows: &Rows) -> Vec<Option<f64>> {
    let values = measure(&parts(rows, 17), &Limited::to(usize::MAX)).unwrap();
    values.iter().flatten().collect()
}

fn hypervolume(rows: &Rows, reference: &[f64], each: usize, budget: &dyn Budget) -> Result<f64> {
    let mut halves = [(); 2].map(|()| Hypervolume::new(reference.to_vec()));
    for (index, part) in parts(rows, each).iter().enumerate() {
        halves[index % 2].push(part, budget)?;
    }
    let [mut all, other] = halves;
    all.merge(other.state(), budget)?;
    all.volume(budget)
}

fn covers(a: &[f64], b: &[f64]) -> bool {
    a.iter().zip(b).all(|(a, b)| a <= b || b.is_nan())
}

fn dominates(a: &[f64], b: &[f64]) -> bool {
    covers(a, b) && !covers(b, a)
}

fn front(rows: &Rows) -> Rows {
    let is_kept = |row: &&Vec<f64>| !rows.iter().any(|other| dominates(other, row));
    rows.iter().filter(is_kept).cloned().collect()
}

fn is_complete(row: &[f64]) -> bool {
    row.iter().all(|v| !v.is_nan())
}

/// Returns the least corner of each unit cell from 0 up to `side`.
fn cells(width: usize, side: u32) -> impl Iterator<Item = Vec<f64>> {
    let digit = move |cell: u32, axis| f64::from(cell / side.pow(axis) % side);
    let cell = move |cell| (0..width as u32).map(|axis| digit(cell, axis)).collect();
    (0..side.pow(width as u32)).map(cell)
}

/// Returns seeded cases of each width up to 7, with the side of their grid.
fn cases(odd: &'static [f64]) -> impl Iterator<Item = (Rows, usize, u32)> {
    (0..210_u64).map(move |seed| {
        let (rng, width) = (&mut Rng::seed_from_u64(seed), seed as usize % 7 + 1);
        let (side, rows) = ([30, 30, 12, 6, 4, 3, 3][width - 1], rng.random_range(1..90));
        (grid(rng, rows, width, side, odd), width, side)
    })
}

#[test]
fn volumes_and_contributions_count_the_covered_cells() {
    for (rows, width, side) in cases(&[f64::NAN, INFINITY, -0.0]) {
        let (reference, best) = (vec![f64::from(side); width], front(&rows));
        let (mut covered, mut alone) = (0.0, vec![Some(0.0); rows.len()]);
        for cell in cells(width, side) {
            match Vec::from_iter(best.iter().filter(|row| covers(row, &cell)))[..] {
                [] => continue,
                [only] => {
                    let row = rows.iter().position(|row| row == only).unwrap();
                    alone[row] = alone[row].map(|cells| cells + 1.0);
                }
                _ => {}
            }
            covered += 1.0;
        }
        assert_eq!(
            hypervolume(&rows, &reference, 7, &Unlimited).unwrap(),
            covered,
            "{rows:?}"
        );
        let found = values(
            &|parts, budget| contributions(parts, &reference, budget),
            &rows,
        );
        assert_eq!(found, alone, "{rows:?}");
    }
}

/// The staircase of these points has several runs, and the last point removes most of it at once.
#[test]
fn a_long_staircase_loses_no_step() {
    let mut rows = Rows::new();
    for x in 0..400 {
        rows.extend((0..3).map(|z| [x, 402 - x - z, z].map(f64::from).to_vec()));
    }
    rows.push(vec![20.0, 30.0, 3.0]);
    let least_y = |x: f64, z: f64| {
        let reaching = rows.iter().filter(|row| row[0] <= x && row[2] <= z);
        reaching.map(|row| row[1]).fold(500.0, f64::min)
    };
    let columns = (0..500 * 5).map(|at| 500.0 - least_y(f64::from(at / 5), f64::from(at % 5)));
    let volume = hypervolume(&rows, &[500.0, 500.0, 5.0], 100, &Unlimited).unwrap();
    assert_eq!(volume, columns.sum::<f64>());
}

#[test]
fn a_volume_depends_on_the_front_alone_to_the_last_bit() {
    for (width, count) in [(2, 3000), (3, 3000), (4, 1500), (5, 200), (6, 80)] {
        let (rng, reference) = (&mut Rng::seed_from_u64(1), vec![1.5; width]);
        let best = sphere(rng, count, width);
        let expected = hypervolume(&best, &reference, count, &Unlimited).unwrap();
        let mut rows = best.clone();
        for row in best.iter().cycle().take(20_000) {
            let worse = |v: &f64| v + rng.random_range(-0.2..0.6_f64).max(0.0);
            rows.push(row.iter().map(worse).collect());
        }
        rows.shuffle(rng);
        let budget = Limited::to(usize::MAX);
        assert_eq!(
            hypervolume(&rows, &reference, 900, &budget).unwrap(),
            expected
        );
    }
}

#[test]
fn a_running_volume_follows_its_rows() {
    let rows = grid(&mut Rng::seed_from_u64(2), 200, 3, 20, &[f64::NAN]);
    let mut running = Hypervolume::new(vec![20.0; 3]);
    for (index, part) in parts(&rows, 1).iter().enumerate() {
        running.push(part, &Unlimited).unwrap();
        let whole = hypervolume(&rows[..=index].to_vec(), &[20.0; 3], 50, &Unlimited);
        assert_eq!(running.volume(&Unlimited).unwrap(), whole.unwrap());
    }
}

#[test]
fn an_unbounded_volume_is_infinite_and_leaves_other_contributions_finite() {
    let rows = vec![vec![-INFINITY, 3.0], vec![1.0, 2.0], vec![2.0, 0.0]];
    assert_eq!(
        hypervolume(&rows, &[4.0; 2], 1, &Unlimited).unwrap(),
        INFINITY
    );
    let found = values(
        &|parts, budget| contributions(parts, &[4.0; 2], budget),
        &rows,
    );
    assert_eq!(found, [INFINITY, 1.0, 4.0].map(Some));
    let huge = vec![
        vec![-1e300; 5],
        vec![-2e300, -1e200, -1e300, -1e300, -1e300],
    ];
    assert_eq!(
        hypervolume(&huge, &[0.0; 5], 1, &Unlimited).unwrap(),
        INFINITY
    );
}

#[test]
fn volumes_of_many_criteria_can_be_cancelled() {
    let (rows, reference) = (sphere(&mut Rng::seed_from_u64(3), 400, 16), [2.0; 16]);
    assert!(hypervolume(&rows, &reference, 400, &Limited::to(5000)).is_err());
    assert!(contributions(&parts(&rows, 400), &reference, &Limited::to(5000)).is_err());
}

fn gap(row: &[f64], best: &Rows, units: &[f64]) -> Option<f64> {
    let lead = |other: &Vec<f64>| {
        let differences = row
            .iter()
            .zip(other)
            .map(|(a, b)| if a == b { 0.0 } else { a - b });
        differences
            .zip(units)
            .map(|(d, unit)| d / unit)
            .fold(INFINITY, f64::min)
    };
    let leads = best.iter().filter(|other| is_complete(other)).map(lead);
    is_complete(row).then(|| leads.fold(0.0, f64::max))
}

#[test]
fn gaps_are_the_greatest_lead_of_the_front() {
    for (rows, width, _) in cases(&[f64::NAN, INFINITY, -INFINITY, -0.0]) {
        let units = &[0.1, 3.0, 1.0, 0.7, 2.0, 1.0, 0.3][..width];
        let found = values(&|parts, budget| gaps(parts, units, budget), &rows);
        for (row, found) in rows.iter().zip(found) {
            let expected = gap(row, &rows, units);
            let is_rounded = |(a, b): (f64, f64)| a.fract() == 0.0 && (a - b).abs() < 1e-12;
            assert!(found == expected || found.zip(expected).is_some_and(is_rounded));
        }
    }
}

#[test]
fn a_band_keeps_the_rows_near_the_front_of_their_group_and_few_others() {
    for seed in 0..12_u64 {
        let (rng, width) = (&mut Rng::seed_from_u64(seed), seed as usize % 3 + 1);
        let odd = [f64::NAN, INFINITY, -INFINITY];
        let mut rows = grid(rng, 9000, width, 150, &odd[..seed as usize % 4]);
        rows.iter_mut().flatten().for_each(|v| *v *= 0.1);
        if seed % 2 == 1 {
            rows.sort_by(|a, b| b[0].total_cmp(&a[0]));
        }
        let (units, most) = (&[0.1, 0.3, 0.2][..width], f64::from(seed as u32 / 4));
        let mut band = Band::new(units, most, 1, Box::new(Unlimited));
        for (first, part) in (0..).step_by(500).zip(parts(&rows, 500)) {
            let ids = Int64Array::from_iter_values(first..first + 500);
            let groups = Arc::new(ids.unary::<_, Int64Type>(|id| id % 2));
            band.push(&batch(vec![Arc::new(ids)]).unwrap(), &part, &[groups])
                .unwrap();
        }
        let mut is_kept = vec![false; rows.len()];
        for kept in band.finish().unwrap() {
            let ids = kept.column(0).as_primitive::<Int64Type>().values();
            ids.iter().for_each(|&id| is_kept[id as usize] = true);
        }
        for group in 0..2 {
            let own = Vec::from_iter(rows.iter().skip(group).step_by(2).cloned());
            let found = values(&|parts, budget| gaps(parts, units, budget), &own);
            for (gap, &is_kept) in found.into_iter().zip(is_kept.iter().skip(group).step_by(2)) {
                assert!(gap.is_none_or(|gap| if is_kept {
                    gap < most + 1e-6
                } else {
                    gap > most
                }));
            }
        }
    }
}

#[test]
fn knees_are_scaled_by_the_finite_front() {
    for (rows, width, _) in cases(&[f64::NAN, INFINITY, -INFINITY, -0.0]) {
        let mut best = front(&rows);
        best.retain(|row| row.iter().all(|v| v.is_finite()));
        let share = |row: &[f64], axis: usize| {
            let column = || best.iter().map(|row| row[axis]);
            let (low, high) = (
                column().fold(INFINITY, f64::min),
                column().fold(0.0, f64::max),
            );
            if low == high {
                0.0
            } else {
                (row[axis] - low) / (high - low)
            }
        };
        let score = |row: &Vec<f64>| 1.0 - (0..width).map(|axis| share(row, axis)).sum::<f64>();
        let expected = Vec::from_iter(
            rows.iter()
                .map(|row| best.contains(row).then(|| score(row))),
        );
        assert_eq!(values(&knee_scores, &rows), expected, "{rows:?}");
    }
    let wide = vec![vec![-1e308, 2.0], vec![0.0, 0.5], vec![1e308, 0.0]];
    assert_eq!(values(&knee_scores, &wide), [0.0, 0.25, 0.0].map(Some));
}

#[test]
fn crowding_goes_by_the_next_distinct_values() {
    for (rows, width, _) in cases(&[f64::NAN, INFINITY, -INFINITY, -0.0]) {
        let known = Vec::from_iter(rows.iter().filter(|row| is_complete(row)));
        let distance = |row: &[f64], axis: usize| {
            let column = || known.iter().map(|row| row[axis]);
            let finite = || column().filter(|v| v.is_finite());
            let range = finite().fold(0.0, f64::max) - finite().fold(INFINITY, f64::min);
            let below = column().filter(|&v| v < row[axis]).reduce(f64::max);
            match (below, column().filter(|&v| v > row[axis]).reduce(f64::min)) {
                (None, None) if known.len() > 1 => 0.0,
                (Some(below), Some(above)) => (above - below) / range.abs(),
                _ => INFINITY,
            }
        };
        let sum = |row: &Vec<f64>| (0..width).map(|axis| distance(row, axis)).sum::<f64>();
        let expected = Vec::from_iter(rows.iter().map(|row| is_complete(row).then(|| sum(row))));
        assert_eq!(values(&crowding_distances, &rows), expected, "{rows:?}");
    }
}

/// Returns the winner of each row, by the rows' places in `rows`, when they arrive in `order`.
fn winners(rows: &Rows, order: &[usize], each: usize) -> Vec<Option<usize>> {
    let arrived = Vec::from_iter(order.iter().map(|&row| rows[row].clone()));
    let labelled = |(part, ids): (Vec<Costs>, &[usize])| {
        let ids = Int64Array::from_iter_values(ids.iter().map(|&id| id as i64));
        [arrays(&part), vec![Arc::new(ids) as ArrayRef]].concat()
    };
    let parts = parts(&arrived, each).into_iter().zip(order.chunks(each));
    let (parts, directions) = (
        Vec::from_iter(parts.map(labelled)),
        vec![Direction::Min; rows[0].len()],
    );
    let labels = beaten_by(&parts, &directions, &Limited::to(usize::MAX)).unwrap();
    let labels = labels
        .iter()
        .flat_map(|labels| labels.as_primitive::<Int64Type>());
    let mut winners = vec![None; rows.len()];
    for (&row, label) in order.iter().zip(labels) {
        winners[row] = label.map(|label| label as usize);
    }
    winners
}

#[test]
fn a_winner_is_on_the_front_and_the_same_in_any_order() {
    let rng = &mut Rng::seed_from_u64(4);
    let long =
        [2, 3, 5].map(|width| grid(rng, 1500, width, 3000 / 10u32.pow(width as u32 / 2), &[]));
    let mut near = sphere(rng, 600, 3);
    near.extend(
        near.clone()
            .into_iter()
            .map(|row| vec![row[0] + 1e-9, row[1], row[2]]),
    );
    let short = cases(&[f64::NAN, INFINITY, -0.0]).map(|case| case.0);
    for rows in short.chain(long).chain([near]) {
        let mut order = Vec::from_iter(0..rows.len());
        let found = winners(&rows, &order, rows.len());
        for (row, winner) in rows.iter().zip(&found) {
            match *winner {
                Some(winner) => assert!(dominates(&rows[winner], row) && found[winner].is_none()),
                None => assert!(!rows.iter().any(|other| dominates(other, row))),
            }
        }
        order.shuffle(rng);
        assert_eq!(winners(&rows, &order, 13), found);
    }
}

#[test]
fn winners_are_found_by_exact_values_and_chains() {
    let large = Arc::new(Int64Array::from(vec![i64::MAX - 1, i64::MAX, i64::MAX, 0])) as ArrayRef;
    let text = Arc::new(StringArray::from(vec!["a", "c", "b", "a"])) as ArrayRef;
    let labels = Arc::new(StringArray::from(vec!["p", "q", "r", "s"])) as ArrayRef;
    let of = |directions: [Direction; 2]| {
        let part = vec![large.clone(), text.clone(), labels.clone()];
        let found = beaten_by(&[part], &directions, &Unlimited).unwrap();
        assert_eq!(found[0].len(), 4);
        String::from_iter(found[0].as_string::<i32>().iter().map(|l| l.unwrap_or("-")))
    };
    assert_eq!(of([Direction::Max, Direction::Min]), "-r-p");
    assert_eq!(of([Direction::Max, Direction::ThenMin]), "rr-r");
    assert_eq!(of([Direction::Max, Direction::Diff]), "---p");
}
