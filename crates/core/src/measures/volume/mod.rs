//! The volume that points cover up to a reference point, computed exactly.
//!
//! Every method sweeps along the last coordinate. A point adds the part of its cross-section that
//! no earlier point covers, times its distance from the reference:
//!
//! | Criteria | The cross-section is | Time for n points |
//! |---|---|---|
//! | 2 | A line | n log n |
//! | 3 | A staircase, as in HV3D (Beume and others, 2009) | n log n |
//! | 4 | A solid, from one pass over the earlier points, as in HV4D (Guerreiro and others, 2012) | n² |
//! | More | A box less a volume with one criterion fewer, as in WFG (While and others, 2012) | Exponential in the criteria |
//!
//! The points are visited in the order of [`compare`](super::points::compare), so a point that is
//! dominated or repeated comes after one that covers it, and is skipped without any arithmetic.
//! The result therefore depends only on the front, to the last bit.

mod four;
mod staircase;
mod three;

use super::points::{Points, covers, is_inside};
use crate::dominance::{Budget, Result, threads};

/// The number of points whose slices one thread computes at a time.
const TASK_POINTS: usize = 16;

/// Returns the volume that `points` cover. They must be finite, and inside `reference`.
pub(super) fn volume(points: &Points, reference: &[f64], budget: &dyn Budget) -> Result<f64> {
    if points.width <= 4 {
        return on_one_thread(points, reference, budget);
    }
    // Each point is compared with all earlier ones, so that no slice has to wait for another.
    let sorted = points.take(&points.order());
    let (&end, section) = (&reference[points.width - 1], &reference[..points.width - 1]);
    let slices = |first: usize| -> Result<f64> {
        let mut sum = 0.0;
        for (index, point) in sorted.iter().enumerate().skip(first).take(TASK_POINTS) {
            let earlier = sorted.iter().take(index);
            let area = exclusive(&point[..section.len()], earlier, section, budget)?;
            sum += area * (end - point[section.len()]);
        }
        Ok(sum)
    };
    let tasks = (0..sorted.len()).step_by(TASK_POINTS);
    let sums = threads::map(tasks, budget.threads(), slices);
    sums.into_iter().sum()
}

/// Returns the most memory that [`volume`] takes on one thread for this many points, beside them.
pub(super) fn scratch_bytes(points: usize, width: usize) -> usize {
    // Each level of the recursion holds two sets of points, and their order.
    points * (64 + 16 * width * width.saturating_sub(4))
}

/// Returns the volume that `point` covers up to `reference`, and none of the `others` does. Any
/// coordinates of the others beyond those of `point` are ignored.
pub(super) fn exclusive<'a>(
    point: &[f64],
    others: impl Iterator<Item = &'a [f64]> + Clone,
    reference: &[f64],
    budget: &dyn Budget,
) -> Result<f64> {
    budget.check_wanted()?;
    // A point that is worse in one coordinate alone covers all of the box beyond that value. So
    // the box ends there, which leaves few of the other points inside it.
    let mut bound = reference.to_vec();
    for other in others.clone() {
        let pairs = other.iter().zip(point).enumerate();
        let worse = pairs.fold(0u32, |worse, (axis, (other, own))| {
            worse | (u32::from(other > own) << axis)
        });
        if worse & worse.wrapping_sub(1) == 0 {
            let axis = worse.trailing_zeros() as usize;
            match bound.get_mut(axis) {
                Some(bound) => *bound = bound.min(other[axis]),
                None => return Ok(0.0),
            }
        }
    }
    // Inside the box, another point covers what the worse of it and `point` covers.
    let mut limited = Points::new(point.len());
    for other in others.filter(|other| is_inside(other, &bound)) {
        let worse = |(&other, &own): (&f64, &f64)| if other > own { other } else { own };
        limited.values.extend(other.iter().zip(point).map(worse));
    }
    let rest = box_volume(point, &bound) - on_one_thread(&limited, &bound, budget)?;
    // Rounding may leave less than nothing. The NaN of an overflow must stay.
    Ok(if rest < 0.0 { 0.0 } else { rest })
}

fn on_one_thread(points: &Points, reference: &[f64], budget: &dyn Budget) -> Result<f64> {
    match (points.len(), reference) {
        (0, _) => Ok(0.0),
        (_, &[x]) => Ok(x - points.column(0).fold(x, f64::min)),
        (_, &[x, y]) => Ok(area(sorted(points), [x, y])),
        (_, &[x, y, z]) => three::volume(&sorted(points), [x, y, z], budget),
        (_, &[x, y, z, w]) => four::volume(&sorted(points), [x, y, z, w], budget),
        _ => by_slices(points, reference, budget),
    }
}

/// Sweeps five or more criteria. It keeps only the earlier points whose cross-sections show.
fn by_slices(points: &Points, reference: &[f64], budget: &dyn Budget) -> Result<f64> {
    let last = points.width - 1;
    let (mut sum, mut earlier) = (0.0, Vec::<&[f64]>::new());
    for index in points.order() {
        let (section, depth) = points.get(index).split_at(last);
        if earlier.iter().rev().any(|other| covers(other, section)) {
            continue;
        }
        let area = exclusive(section, earlier.iter().copied(), &reference[..last], budget)?;
        sum += area * (reference[last] - depth[0]);
        earlier.retain(|other| !covers(section, other));
        earlier.push(section);
    }
    Ok(sum)
}

fn area(sorted: Vec<[f64; 2]>, [mut least, top]: [f64; 2]) -> f64 {
    let mut sum = 0.0;
    for [x, y] in sorted {
        if x < least {
            sum += (least - x) * (top - y);
            least = x;
        }
    }
    sum
}

fn box_volume(point: &[f64], bound: &[f64]) -> f64 {
    let sides = point.iter().zip(bound).map(|(own, bound)| bound - own);
    sides.product()
}

/// Returns points of `N` coordinates as arrays, in the order of the sweep.
fn sorted<const N: usize>(points: &Points) -> Vec<[f64; N]> {
    let mut sorted = points.values.as_chunks::<N>().0.to_vec();
    // Sorting by one coordinate needs no branch, and ties are rare in a large front.
    sorted.sort_unstable_by(|a, b| {
        (a[N - 1].partial_cmp(&b[N - 1])).unwrap_or(std::cmp::Ordering::Equal)
    });
    for ties in sorted.chunk_by_mut(|a, b| a[N - 1] == b[N - 1]) {
        ties.sort_unstable_by(|a, b| super::points::compare(a, b));
    }
    sorted
}
