//! Finds the rows near the front in a stream, without holding the others.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array};
use arrow::compute::take_arrays;
use arrow::datatypes::Float64Type;

use super::fronts::{Costs, arrays, batch, order};
use super::gap::ROUNDING;
use crate::dominance::{Budget, Direction, Result, Skyline, bytes, detach, select};

/// The fewest held rows at which they are tested again.
const LEAST_RETESTED: usize = 4096;
/// The overhead of a held batch, counted in rows, so that many tiny batches also make a test due.
const ROWS_FOR_A_BATCH: usize = 16;

/// Keeps a superset of the rows whose [gap](super::gaps) is at most some width.
///
/// Each row casts a *shadow*: the row itself, made worse on every criterion by a little more than
/// the width. A row that a shadow dominates has a larger gap, whatever else comes. So the skyline
/// of the shadows sifts the input:
///
/// ```text
///   f  |
///      s------+  x        f is a row of the front, and s its shadow.
///        b    |           b lies in the band, and x is dropped.
///          f  |
///             s-------
/// ```
///
/// The rows that are kept include the front, so their gaps among themselves are their true gaps.
pub struct Band {
    /// How much worse a shadow is than its row, for each criterion.
    offsets: Vec<f64>,
    shadows: Skyline,
    /// The rows that no shadow is known to dominate: their values, and the caller's columns.
    held: Vec<(Vec<ArrayRef>, RecordBatch)>,
    /// The number of held rows, plus [`ROWS_FOR_A_BATCH`] for each batch.
    held_rows: usize,
    held_bytes: usize,
    /// The value of `held_rows` at which the held rows are tested again.
    retest_at: usize,
    budget: Box<dyn Budget>,
}

impl Band {
    /// Creates a band that is `width` of these `units` wide, for rows with `keys` columns that name
    /// their group.
    pub fn new(units: &[f64], width: f64, keys: usize, budget: Box<dyn Budget>) -> Self {
        // The margin is more than a gap can lose to rounding.
        let width = width.max(0.0) * (1.0 + 1e-12) + 2.0 * ROUNDING;
        let directions = [
            vec![Direction::Min; units.len()],
            vec![Direction::Diff; keys],
        ];
        Self {
            offsets: units.iter().map(|unit| (unit * width).next_up()).collect(),
            shadows: Skyline::new(Arc::new(order(directions.concat())), budget.fork()),
            held: Vec::new(),
            held_rows: 0,
            held_bytes: 0,
            retest_at: LEAST_RETESTED,
            budget,
        }
    }

    /// Takes in `rows`, which have these `costs` and these `keys` of their groups.
    pub fn push(&mut self, rows: &RecordBatch, costs: &[Costs], keys: &[ArrayRef]) -> Result<()> {
        let values = [&arrays(costs)[..], keys].concat();
        let Some(mut shadows) = self.hold(&values, rows)? else {
            return Ok(());
        };
        for (column, offset) in shadows.iter_mut().zip(&self.offsets) {
            // No value is worse than an infinite shadow, so that must dominate only missing ones.
            let shadow = |cost: f64| match (cost + offset).next_up() {
                f64::INFINITY => f64::NAN,
                shadow => shadow,
            };
            let costs = column.as_primitive::<Float64Type>();
            *column = Arc::new(costs.unary::<_, Float64Type>(shadow));
        }
        self.shadows.push(&batch(shadows)?)?;

        if self.budget.resize(self.held_bytes).is_err() || self.held_rows >= self.retest_at {
            let before = self.held_bytes;
            self.retest()?;
            // With no room for the rows to grow by an eighth, every batch would cause a test.
            (self.budget).resize(self.held_bytes + before.min(self.held_bytes) / 8)?;
        }
        Ok(())
    }

    /// Returns the rows that were kept, with dictionaries unpacked. Their memory stays reserved
    /// until the band is dropped.
    pub fn finish(&mut self) -> Result<Vec<RecordBatch>> {
        self.retest()?;
        Ok(self.held.drain(..).map(|(_, rows)| rows).collect())
    }

    /// Holds those of `rows` that get past the shadows, and returns their values if there are any.
    fn hold(&mut self, values: &[ArrayRef], rows: &RecordBatch) -> Result<Option<Vec<ArrayRef>>> {
        let (survivors, _) = self.shadows.front().sift(values)?;
        if survivors.is_empty() {
            return Ok(None);
        }
        let values = take_arrays(values, &UInt32Array::from(survivors.clone()), None)?;
        let (values, rows) = (detach(&batch(values)?)?, detach(&select(rows, survivors)?)?);
        self.held_rows += rows.num_rows() + ROWS_FOR_A_BATCH;
        self.held_bytes += bytes(&values) + bytes(&rows);
        self.held.push((values.columns().to_vec(), rows));
        Ok(Some(values.columns().to_vec()))
    }

    /// Drops the held rows that the shadows of later rows dominate.
    fn retest(&mut self) -> Result<()> {
        self.shadows.merge_pending()?;
        (self.held_rows, self.held_bytes) = (0, 0);
        for (values, rows) in std::mem::take(&mut self.held) {
            self.budget.check_wanted()?;
            self.hold(&values, &rows)?;
        }
        self.retest_at = LEAST_RETESTED.max(3 * self.held_rows);
        Ok(())
    }
}
