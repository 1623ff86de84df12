//! The part of a front's hypervolume that each of its rows covers alone.

use arrow::array::Float64Array;

use super::fronts::{Costs, DistinctFront, map_parts, map_rows};
use super::points::{Points, is_inside};
use super::tree::Tree;
use super::volume::{exclusive, scratch_bytes};
use crate::dominance::{Budget, Result};

/// The number of points whose contributions one thread computes at a time.
const TASK_POINTS: usize = 16;

/// Returns what the volume of the front, up to the finite `reference`, would lose without each row.
///
/// That is 0 for a row that is dominated, has a copy, lacks a value or is not inside the reference.
/// A dominated row does not take the place of the row that dominates it.
pub fn contributions(
    parts: &[Vec<Costs>],
    reference: &[f64],
    budget: &dyn Budget,
) -> Result<Vec<Float64Array>> {
    let front = DistinctFront::of(parts, reference.len(), budget)?;
    let points = &front.points;
    let inside = (0..points.len()).filter(|&index| is_inside(points.get(index), reference));
    let inside = Vec::from_iter(inside);
    let tree = Tree::new(&finite(points.take(&inside), reference));

    let tasks = Vec::from_iter((0..inside.len()).step_by(TASK_POINTS));
    let volumes = map_parts(&tasks, budget, |&first| {
        let memory = budget.fork();
        let of_point = |index: usize| {
            let origin = inside[tree.origins[index]];
            match points.get(origin).contains(&f64::NEG_INFINITY) {
                _ if front.has_copies[origin] => Ok(0.0),
                true => Ok(f64::INFINITY),
                false => contribution(&tree, index, reference, memory.as_ref()),
            }
        };
        let indices = first..inside.len().min(first + TASK_POINTS);
        indices.map(of_point).collect::<Result<Vec<_>>>()
    })?;

    let mut of_points = vec![0.0; points.len()];
    for (&origin, volume) in tree.origins.iter().zip(volumes.into_iter().flatten()) {
        // Only a volume that has overflowed can give NaN.
        of_points[inside[origin]] = if volume.is_nan() {
            f64::INFINITY
        } else {
            volume
        };
    }
    map_rows(parts, Some(0.0), budget, |point| {
        Some(points.find(point).map_or(0.0, |index| of_points[index]))
    })
}

/// Replaces −infinity by a value below all others. No finite point's contribution changes, since it
/// lies inside the point's own box.
fn finite(mut points: Points, reference: &[f64]) -> Points {
    for (axis, &end) in reference.iter().enumerate() {
        let finite = points.column(axis).filter(|cost| cost.is_finite());
        let floor = finite.fold(end, f64::min).next_down();
        let costs = points.values.iter_mut().skip(axis).step_by(reference.len());
        costs.for_each(|cost| *cost = cost.max(floor));
    }
    points
}

/// Returns the volume that only the point at `index` of `tree` covers.
///
/// That volume lies in a small box, which ends on each axis at the nearest point that is worse on
/// that axis alone. The tree finds these points, and then the few others that reach into the box.
fn contribution(tree: &Tree, index: usize, reference: &[f64], budget: &dyn Budget) -> Result<f64> {
    let point = tree.points.get(index);
    let end = |(axis, &end): (usize, &f64)| {
        let nearness = |other: &[f64]| {
            let mut pairs = other.iter().zip(point).enumerate();
            match pairs.all(|(at, (other, own))| at == axis || other <= own) {
                true => -other[axis],
                false => f64::NEG_INFINITY,
            }
        };
        -tree.best(-end, Some(index), nearness).score
    };
    let bound = Vec::from_iter(reference.iter().enumerate().map(end));
    let mut others = tree.all(|other| is_inside(other, &bound));
    others.retain(|&other| other != index);
    budget.resize(others.len() * 8 * point.len() + scratch_bytes(others.len(), point.len()))?;
    let others = others.iter().map(|&other| tree.points.get(other));
    exclusive(point, others, &bound, budget)
}
