//! Tables of points with columns `id, a, b, c`, and brute force on them.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch};
use rand::RngExt;

pub type Point = [f64; 3];

pub fn uniform(rows: usize, seed: u64) -> Vec<Point> {
    super::rng(seed).random_iter().take(rows).collect()
}

pub fn sorted(rows: usize, seed: u64) -> Vec<Point> {
    let mut points = uniform(rows, seed);
    points.sort_by(|a, b| a[0].total_cmp(&b[0]));
    points
}

pub fn table(points: &[Point]) -> RecordBatch {
    let ids = Arc::new(Int64Array::from_iter_values(0..points.len() as i64)) as ArrayRef;
    let column = |k: usize| {
        Arc::new(Float64Array::from_iter_values(points.iter().map(|p| p[k]))) as ArrayRef
    };
    RecordBatch::try_from_iter([
        ("id", ids),
        ("a", column(0)),
        ("b", column(1)),
        ("c", column(2)),
    ])
    .unwrap()
}

fn covers(a: &Point, b: &Point, criteria: usize) -> bool {
    (0..criteria).all(|k| a[k] <= b[k])
}

/// The skyline on the first so many columns, each `MIN`.
pub fn front(points: &[Point], criteria: usize) -> Vec<usize> {
    let dominates = |a: usize, b: usize| {
        covers(&points[a], &points[b], criteria) && !covers(&points[b], &points[a], criteria)
    };
    let mut kept: Vec<usize> = Vec::new();
    for row in 0..points.len() {
        if !kept.iter().any(|&best| dominates(best, row)) {
            kept.retain(|&other| !dominates(row, other));
            kept.push(row);
        }
    }
    kept
}

/// The share of `population` that the answer leaves uncovered. The answer must be a skyline of
/// distinct rows.
pub fn error(answer: &[usize], points: &[Point], population: &[Point], criteria: usize) -> f64 {
    assert!(answer.is_sorted_by(|a, b| a < b), "a row came twice");
    let answer: Vec<_> = answer.iter().map(|&id| points[id]).collect();
    assert_eq!(
        front(&answer, criteria).len(),
        answer.len(),
        "one row dominates another"
    );
    let is_uncovered = |point: &&Point| !answer.iter().any(|best| covers(best, point, criteria));
    population.iter().filter(is_uncovered).count() as f64 / population.len() as f64
}
