//! What the measures share: costs, the front of a group, and work on its parts in parallel.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Float64Array, RecordBatch};
use arrow::buffer::ScalarBuffer;
use arrow::datatypes::Float64Type;

use super::points::Points;
use crate::dominance::{
    Budget, Criterion, Direction, Order, Result, Skyline, rank_rows, select, threads,
};

/// The number of rows in a part that is small enough to stay in the processor's cache.
pub const PART_ROWS: usize = 8192;
/// A group of up to this many rows is ranked at once, which spares it the set-up of a [`Skyline`].
const MOST_RANKED_AT_ONCE: usize = 512;

/// The values of one criterion in some rows. Smaller is better, and NaN stands for a missing value.
pub type Costs = ScalarBuffer<f64>;

/// Returns the costs of `values`. Those of a `MAX` criterion are its values negated.
pub fn costs(values: &Float64Array, direction: Direction) -> Costs {
    let sign = if direction == Direction::Max {
        -1.0
    } else {
        1.0
    };
    match values.null_count() {
        0 if sign > 0.0 => values.values().clone(),
        0 => values.values().iter().map(|value| -value).collect(),
        _ => (values.iter().map(|v| v.map_or(f64::NAN, |v| sign * v))).collect(),
    }
}

/// Returns how many rows of `part` lie inside `reference`, and how many lie on or beyond it. A row
/// with a missing value is neither.
pub fn count_inside(part: &[Costs], reference: &[f64]) -> (usize, usize) {
    let (mut inside, mut beyond) = (0, 0);
    for row in (0..part[0].len()).filter(|&row| is_complete(part, row)) {
        match part.iter().zip(reference).all(|(c, &end)| c[row] < end) {
            true => inside += 1,
            false => beyond += 1,
        }
    }
    (inside, beyond)
}

/// Returns whether `row` of `part` has all of its values.
pub(super) fn is_complete(part: &[Costs], row: usize) -> bool {
    part.iter().all(|costs| !costs[row].is_nan())
}

/// Returns `part` as Arrow arrays, without copying it.
pub(super) fn arrays(part: &[Costs]) -> Vec<ArrayRef> {
    let array = |costs: &Costs| Arc::new(Float64Array::new(costs.clone(), None)) as ArrayRef;
    part.iter().map(array).collect()
}

/// Returns `columns` as a batch whose fields have no names.
pub(super) fn batch(columns: Vec<ArrayRef>) -> Result<RecordBatch> {
    RecordBatch::try_from_iter_with_nullable(columns.into_iter().map(|column| ("", column, true)))
}

/// Returns the order that compares the first columns of a batch in these `directions`.
pub(super) fn order(directions: impl IntoIterator<Item = Direction>) -> Order {
    let criteria = directions.into_iter().enumerate();
    Order {
        criteria: (criteria.map(|(column, direction)| Criterion { column, direction })).collect(),
        distinct: false,
        layers: 1,
    }
}

/// Returns the rows of a batch of costs that have all of their values. It turns −0.0 into 0.0.
pub(super) fn complete_points(rows: &RecordBatch) -> Points {
    let column = |column: &ArrayRef| column.as_primitive::<Float64Type>().values().clone();
    let part = Vec::from_iter(rows.columns().iter().map(column));
    let mut points = Points::new(part.len());
    points.values.reserve_exact(part.len() * rows.num_rows());
    for row in (0..rows.num_rows()).filter(|&row| is_complete(&part, row)) {
        (points.values).extend(part.iter().map(|costs| costs[row] + 0.0));
    }
    points
}

/// Returns the skyline of `parts`, or `None` if they have no rows. Each thread reduces a share of
/// the parts, and the caller's thread merges what is left of them.
pub(super) fn skyline(
    order: Order,
    parts: &[RecordBatch],
    budget: &dyn Budget,
) -> Result<Option<RecordBatch>> {
    if let [rows] = parts
        && (1..=MOST_RANKED_AT_ONCE).contains(&rows.num_rows())
    {
        let ranks = (0..).zip(rank_rows(&order, rows, budget)?);
        let kept = ranks.filter(|rank| rank.1 == 1).map(|rank| rank.0);
        return select(rows, kept.collect()).map(Some);
    }
    let order = Arc::new(order);
    let reduced = |parts: &[RecordBatch]| -> Result<Skyline> {
        let mut skyline = Skyline::new(order.clone(), budget.fork());
        for part in parts {
            budget.check_wanted()?;
            skyline.push(part)?;
        }
        Ok(skyline)
    };
    let shares = parts.chunks(parts.len().div_ceil(budget.threads()).max(1));
    let mut partial = threads::map_large(shares, budget.threads(), reduced).into_iter();
    let Some(mut all) = partial.next().transpose()? else {
        return Ok(None);
    };
    for other in partial {
        for rows in other?.take_candidates() {
            all.push(&rows)?;
        }
    }
    Ok(all.finish()?.map(|ranked| ranked.rows))
}

/// The front of a group: its distinct points without a missing value, sorted for
/// [`Points::find`].
///
/// A row with a missing value dominates none that has all of its values. So leaving such rows out
/// changes nothing for the others.
pub(super) struct DistinctFront {
    pub points: Points,
    /// Whether several rows have each point.
    pub has_copies: Vec<bool>,
    _memory: Box<dyn Budget>,
}

impl DistinctFront {
    /// Finds the front of `parts`, which have `width` criteria. It reserves memory for the points,
    /// and for a tree and a few values of each.
    pub fn of(parts: &[Vec<Costs>], width: usize, budget: &dyn Budget) -> Result<Self> {
        let parts = parts.iter().map(|part| batch(arrays(part)));
        let parts = parts.collect::<Result<Vec<_>>>()?;
        let rows = skyline(order(vec![Direction::Min; width]), &parts, budget)?;
        let memory = budget.fork();
        memory.resize(rows.as_ref().map_or(0, RecordBatch::num_rows) * (32 * width + 48))?;

        let all = rows.map_or(Points::new(width), |rows| complete_points(&rows));
        let sorted = all.order();
        let copies = sorted.chunk_by(|&a, &b| all.get(a) == all.get(b));
        let (firsts, has_copies): (Vec<_>, _) = copies.map(|own| (own[0], own.len() > 1)).unzip();
        Ok(Self {
            points: all.take(&firsts),
            has_copies,
            _memory: memory,
        })
    }
}

/// Applies `work` to each of `parts`, on the threads that `budget` allows.
pub(super) fn map_parts<P: Sync, T: Send>(
    parts: &[P],
    budget: &dyn Budget,
    work: impl Fn(&P) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let checked = |part| budget.check_wanted().and_then(|()| work(part));
    let results = threads::map(parts.iter(), budget.threads(), checked);
    results.into_iter().collect()
}

/// Gives each row of `parts` the `value` of its point, or `missing` if it lacks a value.
pub(super) fn map_rows(
    parts: &[Vec<Costs>],
    missing: Option<f64>,
    budget: &dyn Budget,
    value: impl Fn(&[f64]) -> Option<f64> + Sync,
) -> Result<Vec<Float64Array>> {
    map_parts(parts, budget, |part| {
        let mut point = vec![0.0; part.len()];
        let of_row = |row: usize| {
            for (own, costs) in point.iter_mut().zip(part) {
                *own = costs[row] + 0.0;
            }
            match point.iter().any(|cost| cost.is_nan()) {
                true => missing,
                false => value(&point),
            }
        };
        Ok((0..part[0].len()).map(of_row).collect())
    })
}

/// The least and the greatest of some finite values, by which differences are scaled.
pub(super) struct Scale {
    pub least: f64,
    pub greatest: f64,
}

impl Scale {
    /// Returns the scale of the finite ones among `values`.
    pub fn of(values: impl Iterator<Item = f64>) -> Self {
        let finite = values.filter(|value| value.is_finite());
        let ends = (f64::INFINITY, f64::NEG_INFINITY);
        let (least, greatest) = finite.fold(ends, |ends, v| (ends.0.min(v), ends.1.max(v)));
        Self { least, greatest }
    }

    /// Returns the distance from `low` to `high` as a share of the range, or 0 if they are equal.
    pub fn share(&self, low: f64, high: f64) -> f64 {
        match self.greatest - self.least {
            _ if low == high => 0.0,
            // The range of finite values can overflow, and half of it cannot.
            f64::INFINITY => (high / 2.0 - low / 2.0) / (self.greatest / 2.0 - self.least / 2.0),
            range => (high - low) / range,
        }
    }
}
