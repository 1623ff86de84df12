//! [`Hypervolume`], which takes rows as they stream by and holds only those near their front.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array};
use arrow::error::ArrowError;

use super::fronts::{Costs, PART_ROWS, arrays, batch, complete_points, order};
use super::points::{Points, covers};
use super::volume::{scratch_bytes, volume};
use crate::dominance::{Budget, Direction, Front, Result, Skyline};

/// The fewest points that are worth reducing to their skyline.
const LEAST_REDUCED: usize = 1024;
/// A volume of this many points may take more than a few milliseconds with up to four criteria.
const LONG_POINTS: usize = 2048;

/// The volume that some rows cover, up to a reference point.
///
/// It holds a superset of the front of the rows inside the reference. Whenever that has grown a few
/// times over, it is reduced to its skyline, whose [`Front`] then sifts the rows that follow. A
/// small group never builds a front, so that a query can have millions of groups.
pub struct Hypervolume {
    reference: Vec<f64>,
    points: Points,
    front: Option<Arc<Front>>,
    /// The number of points at which they are reduced next.
    reduce_at: usize,
    /// The volume of `points`, if none has been added since it was computed.
    volume: Option<f64>,
}

impl Hypervolume {
    /// The most criteria of a hypervolume or of a contribution. The time grows exponentially with
    /// them, and with more only the shortest fronts could be measured.
    pub const MOST_CRITERIA: usize = 16;

    /// Creates the volume of no rows. `reference` has a finite cost for each criterion.
    pub fn new(reference: Vec<f64>) -> Self {
        Self {
            points: Points::new(reference.len()),
            reference,
            front: None,
            reduce_at: LEAST_REDUCED,
            volume: None,
        }
    }

    /// Returns the reference point, as costs.
    pub fn reference(&self) -> &[f64] {
        &self.reference
    }

    /// Returns whether any row lies inside the reference.
    pub fn has_rows_inside(&self) -> bool {
        !self.points.values.is_empty()
    }

    /// Returns the memory that is held between calls, which the caller must account for. The calls
    /// reserve what more they need from their budget.
    pub fn bytes(&self) -> usize {
        let front = self.front.as_ref().map_or(0, |front| front.bytes());
        8 * (self.reference.len() + self.points.values.capacity()) + front
    }

    /// Adds rows, of which `rows` has the costs of each criterion.
    pub fn push(&mut self, rows: &[Costs], budget: &dyn Budget) -> Result<()> {
        for start in (0..rows[0].len()).step_by(PART_ROWS) {
            let len = PART_ROWS.min(rows[0].len() - start);
            let part = Vec::from_iter(rows.iter().map(|costs| costs.slice(start, len)));
            match &self.front {
                Some(front) => {
                    let (survivors, _) = front.sift(&arrays(&part))?;
                    (survivors.into_iter()).for_each(|row| self.add(&part, row as usize));
                }
                None => (0..len).for_each(|row| self.add(&part, row)),
            }
            if self.points.len() >= self.reduce_at {
                self.reduce(true, budget)?;
            }
        }
        Ok(())
    }

    fn add(&mut self, part: &[Costs], row: usize) {
        let mut pairs = part.iter().zip(&self.reference);
        if !pairs.all(|(costs, &end)| costs[row] < end) {
            return;
        }
        let held = self.points.values.len();
        (self.points.values).extend(part.iter().map(|costs| costs[row] + 0.0));
        // A running volume is asked for after every row, and most rows leave it as it is.
        if self.volume.is_some() {
            let (others, point) = self.points.values.split_at(held);
            match (others.chunks_exact(point.len())).any(|other| covers(other, point)) {
                true => self.points.values.truncate(held),
                false => self.volume = None,
            }
        }
    }

    /// Returns the costs of points that have the same volume, point by point, for [`Self::merge`].
    pub fn state(&self) -> &[f64] {
        &self.points.values
    }

    /// Adds the rows of another volume with the same reference, given its [`Self::state`].
    pub fn merge(&mut self, state: &[f64], budget: &dyn Budget) -> Result<()> {
        self.points.values.extend_from_slice(state);
        self.volume = None;
        // The states of a few partitions are mostly fronts already, which the volume can take.
        match self.points.len() >= self.reduce_at.max(16 * state.len() / self.points.width) {
            true => self.reduce(false, budget),
            false => Ok(()),
        }
    }

    /// Returns the volume of the rows so far.
    pub fn volume(&mut self, budget: &dyn Budget) -> Result<f64> {
        if let Some(volume) = self.volume {
            return Ok(volume);
        }
        if self.points.values.contains(&f64::NEG_INFINITY) {
            return Ok(*self.volume.insert(f64::INFINITY));
        }
        let (width, mut outcome) = (self.points.width, None);
        let is_long = self.points.len() >= if width > 4 { 16 } else { LONG_POINTS };
        // The sweeps of up to four criteria skip dominated points at next to no cost.
        if width > 4 && self.has_rows_inside() {
            self.reduce(false, budget)?;
        }
        let (memory, threads) = (budget.fork(), if width > 4 { budget.threads() } else { 1 });
        memory.resize(threads * scratch_bytes(self.points.len(), width))?;
        let mut compute = || outcome = Some(volume(&self.points, &self.reference, budget));
        match is_long {
            true => budget.run_long(&mut compute),
            false => compute(),
        }
        let skipped = || ArrowError::ComputeError("the hypervolume was not computed".into());
        let volume = outcome.ok_or_else(skipped)??;
        // Only a volume that has overflowed can give NaN. An empty sum is −0.0.
        let volume = if volume.is_nan() {
            f64::INFINITY
        } else {
            volume + 0.0
        };
        Ok(*self.volume.insert(volume))
    }

    /// Reduces the points to their distinct skyline, and builds its front if `is_sifting`.
    fn reduce(&mut self, is_sifting: bool, budget: &dyn Budget) -> Result<()> {
        let (before, width) = (self.points.len(), self.points.width);
        let column = |axis| Float64Array::from_iter_values(self.points.column(axis));
        let columns = (0..width).map(|axis| Arc::new(column(axis)) as ArrayRef);
        let mut order = order(vec![Direction::Min; width]);
        order.distinct = true;
        let mut skyline =
            Skyline::new(Arc::new(order), budget.fork()).with_first_merge_at(usize::MAX);
        skyline.push(&batch(columns.collect())?)?;
        let rows = if is_sifting {
            skyline.merge_pending()?;
            self.front = Some(skyline.front());
            skyline.take_candidates().pop()
        } else {
            skyline.finish()?.map(|ranked| ranked.rows)
        };
        self.points = rows.map_or(Points::new(width), |rows| complete_points(&rows));
        // A reduction that removes almost no points frees no memory, so the next one can wait.
        let after = self.points.len();
        self.reduce_at = LEAST_REDUCED.max(after * if after >= before / 8 * 7 { 16 } else { 3 });
        Ok(())
    }
}
