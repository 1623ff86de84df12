//! How far each row lies behind the front.

use arrow::array::Float64Array;

use super::fronts::{Costs, DistinctFront, map_rows};
use super::tree::Tree;
use crate::dominance::{Budget, Result};

/// The distance from a whole number of units within which a gap is taken for that number. As doubles,
/// 8.3 and 7.8 are 1.0000000000000018 units of 0.5 apart, which `gap <= 1` would leave out.
pub(super) const ROUNDING: f64 = 1e-9;

/// Returns by how many `units` each row must improve on every criterion, until no row is better on
/// all of them. A row with a missing value has no gap. The units must be finite and above 0.
pub fn gaps(parts: &[Vec<Costs>], units: &[f64], budget: &dyn Budget) -> Result<Vec<Float64Array>> {
    let front = DistinctFront::of(parts, units.len(), budget)?;
    let tree = Tree::new(&front.points);
    map_rows(parts, None, budget, |point| {
        let lead = |other: &[f64]| {
            let mut least = f64::INFINITY;
            for ((own, other), unit) in point.iter().zip(other).zip(units) {
                // Equal infinities tie, though their difference is NaN.
                let lead = if own == other {
                    0.0
                } else {
                    (own - other) / unit
                };
                least = if lead < least { lead } else { least };
            }
            least
        };
        let gap = tree.best(0.0, None, lead).score;
        let whole = gap.round().max(1.0);
        Some(if (gap - whole).abs() <= ROUNDING {
            whole
        } else {
            gap
        })
    })
}
