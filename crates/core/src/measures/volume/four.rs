//! The volume of four criteria, by a sweep that keeps the front of the first three.
//!
//! What a point adds to that front is a solid. Its base is what the points at or below its z leave
//! uncovered. The points above then cut pieces off it, until one covers the rest.

use super::staircase::Staircase;
use crate::dominance::{Budget, Result};

/// Returns the volume of `sorted` points, which are in the order of the sweep.
pub(super) fn volume(sorted: &[[f64; 4]], reference: [f64; 4], budget: &dyn Budget) -> Result<f64> {
    let [right, top, back, end] = reference;
    let (mut front, mut staircase) = (Vec::new(), Staircase::default());
    let mut sum = 0.0;
    for (index, &[x, y, z, w]) in sorted.iter().enumerate() {
        if index % 64 == 63 {
            budget.check_wanted()?;
        }
        if let Some(solid) = add(&mut front, [x, y, z], [right, top, back], &mut staircase) {
            sum += solid * (end - w);
        }
    }
    Ok(sum)
}

/// Adds `point` to `front`, which is sorted by z, and removes the points that it covers. Returns the
/// volume that it gains, or `None` if the front covers it. `staircase` is scratch space.
#[inline]
fn add(
    front: &mut Vec<[f64; 3]>,
    point @ [x, y, z]: [f64; 3],
    reference: [f64; 3],
    staircase: &mut Staircase,
) -> Option<f64> {
    // A point that is worse in x alone, or in y alone, moves an edge of the base inwards. The
    // nearest in z come first, since they move it most. Nearly all others then lie outside.
    let (mut right, mut top) = (reference[0], reference[1]);
    let above = front.partition_point(|other| other[2] <= z);
    staircase.reset([right, top]);
    let cut = |staircase: &mut Staircase, other: &[f64; 3], right: &mut f64, top: &mut f64| {
        if other[1] <= y {
            *right = other[0];
        } else if other[0] <= x {
            *top = other[1];
        }
        (staircase.add([other[0].max(x), other[1].max(y)])).unwrap_or(0.0)
    };
    for other in front[..above].iter().rev() {
        if (other[0] < right) & (other[1] < top) {
            if other[0] <= x && other[1] <= y {
                return None;
            }
            cut(staircase, other, &mut right, &mut top);
        }
    }
    let mut base = staircase.area_from([x, y]);

    // The points with the same z may be covered too.
    let level = above
        - (front[..above].iter().rev())
            .take_while(|o| o[2] == z)
            .count();
    let is_covered = |other: &[f64; 3]| (other[0] >= x) & (other[1] >= y);
    let mut has_covered = front[level..above].iter().any(is_covered);
    let (mut solid, mut depth, mut back, mut end) = (0.0, z, reference[2], front.len());
    for (index, other) in front.iter().enumerate().skip(above) {
        if (other[0] <= right) & (other[1] <= top) {
            has_covered |= is_covered(other);
            if other[0] <= x && other[1] <= y {
                (back, end) = (other[2], index + 1);
                break;
            }
            if other[0] < right && other[1] < top {
                solid += base * (other[2] - depth);
                base -= cut(staircase, other, &mut right, &mut top);
                depth = other[2];
            }
        }
    }

    if has_covered {
        let mut kept = level;
        for index in level..end {
            front[kept] = front[index];
            kept += usize::from(!is_covered(&front[index]));
        }
        front.drain(kept..end);
    }
    front.insert(level, point);
    Some(solid + base * (back - depth))
}
