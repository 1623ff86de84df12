//! A k-d tree over the points of a front, for searches that can skip a subtree by its corner.

use std::cmp::Ordering;
use std::ops::Range;

use super::points::Points;

/// The most points in a leaf.
const LEAF_POINTS: usize = 8;

/// A balanced binary tree. Node 1 is the root, and node n has the children 2n and 2n + 1, which
/// hold the two halves of its points. The same points in the same order give the same tree.
pub(super) struct Tree<T = f64> {
    /// The points, in the order of the leaves.
    pub points: Points<T>,
    /// The index that each point had in the points that the tree was built from.
    pub origins: Vec<usize>,
    /// The best value of each coordinate in each node.
    corners: Points<T>,
}

/// The best that a search has found so far.
pub(super) struct Best {
    pub score: f64,
    /// The index in [`Tree::points`] of the point with that score, if one has exceeded the floor.
    pub index: Option<usize>,
}

impl<T: Copy + Default + PartialOrd> Tree<T> {
    pub fn new(points: &Points<T>) -> Self {
        let nodes = 2 * points.len().div_ceil(LEAF_POINTS).next_power_of_two();
        let mut corners = Points::new(points.width);
        corners.values.resize(nodes * points.width, T::default());
        let mut origins = Vec::from_iter(0..points.len());
        if !origins.is_empty() {
            arrange(points, &mut origins, 1, &mut corners);
        }
        Self {
            points: points.take(&origins),
            origins,
            corners,
        }
    }

    /// Finds the point with the highest `score` above `floor`, apart from the point at `skipped`.
    /// No point may score more than a corner that covers it.
    #[inline]
    pub fn best(&self, floor: f64, skipped: Option<usize>, score: impl Fn(&[T]) -> f64) -> Best {
        let (mut best, all) = (
            Best {
                score: floor,
                index: None,
            },
            0..self.points.len(),
        );
        self.improve(&mut best, 1, all, skipped, &score);
        best
    }

    fn improve(
        &self,
        best: &mut Best,
        node: usize,
        range: Range<usize>,
        skipped: Option<usize>,
        score: &impl Fn(&[T]) -> f64,
    ) {
        if range.len() <= LEAF_POINTS {
            for index in range {
                let score = score(self.points.get(index));
                if score > best.score && Some(index) != skipped {
                    (best.score, best.index) = (score, Some(index));
                }
            }
            return;
        }
        let bounded = |(child, range)| (score(self.corners.get(child)), child, range);
        let [low, high] = children(node, range).map(bounded);
        let by_promise = if high.0 > low.0 {
            [high, low]
        } else {
            [low, high]
        };
        for (bound, child, range) in by_promise {
            if bound > best.score {
                self.improve(best, child, range, skipped, score);
            }
        }
    }

    /// Returns the indices of the points that pass `test`. A corner must pass if a point that it
    /// covers does.
    pub fn all(&self, test: impl Fn(&[T]) -> bool) -> Vec<usize> {
        let (mut found, mut nodes) = (Vec::new(), vec![(1, 0..self.points.len())]);
        while let Some((node, range)) = nodes.pop() {
            if range.len() <= LEAF_POINTS {
                found.extend(range.filter(|&index| test(self.points.get(index))));
            } else {
                let children = children(node, range).into_iter();
                nodes.extend(children.filter(|child| test(self.corners.get(child.0))));
            }
        }
        found
    }
}

/// Returns the children of `node`, each with its half of the node's `range` of points.
#[inline]
fn children(node: usize, range: Range<usize>) -> [(usize, Range<usize>); 2] {
    let middle = range.start + range.len() / 2;
    [
        (2 * node, range.start..middle),
        (2 * node + 1, middle..range.end),
    ]
}

/// Puts `indices`, the points of `node`, in the order of the leaves, and fills in the corners of the
/// node and of those below it. The levels of the tree take turns among the coordinates.
fn arrange<T: Copy + PartialOrd>(
    points: &Points<T>,
    indices: &mut [usize],
    node: usize,
    corners: &mut Points<T>,
) {
    let width = points.width;
    let least = |a: T, b: T| if b < a { b } else { a };
    if indices.len() <= LEAF_POINTS {
        for axis in 0..width {
            let values = indices.iter().map(|&index| points.get(index)[axis]);
            corners.values[node * width + axis] = values.fold(points.get(indices[0])[axis], least);
        }
        return;
    }
    let (axis, middle) = (node.ilog2() as usize % width, indices.len() / 2);
    indices.select_nth_unstable_by(middle, |&a, &b| {
        (points.get(a)[axis].partial_cmp(&points.get(b)[axis])).unwrap_or(Ordering::Equal)
    });
    let (low, high) = indices.split_at_mut(middle);
    arrange(points, low, 2 * node, corners);
    arrange(points, high, 2 * node + 1, corners);
    for axis in 0..width {
        let [low, high] = [2 * node, 2 * node + 1].map(|child| corners.get(child)[axis]);
        corners.values[node * width + axis] = least(low, high);
    }
}
