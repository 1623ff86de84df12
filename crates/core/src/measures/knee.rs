//! Scores the rows of a front as compromises between the criteria.

use arrow::array::Float64Array;

use super::fronts::{Costs, DistinctFront, Scale, map_rows};
use crate::dominance::{Budget, Result};

/// Returns 1 minus the sum of each row's costs, each scaled from 0 to 1 over the front.
///
/// A row off the front, or with a missing or infinite value, has no score and no part in the scale.
pub fn knee_scores(parts: &[Vec<Costs>], budget: &dyn Budget) -> Result<Vec<Float64Array>> {
    let width = parts.first().map_or(1, Vec::len);
    let front = DistinctFront::of(parts, width, budget)?;
    let is_finite = |point: &[f64]| point.iter().all(|cost| cost.is_finite());
    let finite = || front.points.iter().filter(|point| is_finite(point));
    let scales = Vec::from_iter((0..width).map(|axis| Scale::of(finite().map(|p| p[axis]))));
    map_rows(parts, None, budget, |point| {
        front.points.find(point).filter(|_| is_finite(point))?;
        let shares = (scales.iter().zip(point)).map(|(scale, &own)| scale.share(scale.least, own));
        Some(1.0 - shares.sum::<f64>())
    })
}
