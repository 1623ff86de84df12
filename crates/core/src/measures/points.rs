//! [`Points`], a matrix that is stored row by row, and comparisons of its rows.

use std::cmp::Ordering;
use std::slice::ChunksExact;

/// Points with `width` coordinates each, of which smaller is better and none is NaN.
#[derive(Clone, Debug)]
pub(super) struct Points<T = f64> {
    /// The number of coordinates of each point, which is at least 1.
    pub width: usize,
    /// The coordinates of the first point, then those of the second, and so on.
    pub values: Vec<T>,
}

impl<T: Copy + PartialOrd> Points<T> {
    pub fn new(width: usize) -> Self {
        let values = Vec::new();
        Self { width, values }
    }

    pub fn len(&self) -> usize {
        self.values.len() / self.width
    }

    #[inline]
    pub fn get(&self, index: usize) -> &[T] {
        &self.values[index * self.width..][..self.width]
    }

    pub fn iter(&self) -> ChunksExact<'_, T> {
        self.values.chunks_exact(self.width)
    }

    /// Returns the values of one coordinate, for all points.
    pub fn column(&self, axis: usize) -> impl Iterator<Item = T> {
        self.iter().map(move |point| point[axis])
    }

    /// Returns the points with these `indices`, in that order.
    pub fn take(&self, indices: &[usize]) -> Self {
        let (width, mut values) = (self.width, Vec::with_capacity(indices.len() * self.width));
        for &index in indices {
            values.extend_from_slice(self.get(index));
        }
        Self { width, values }
    }

    /// Returns the indices of the points in the order of [`compare`].
    pub fn order(&self) -> Vec<usize> {
        let mut order = Vec::from_iter(0..self.len());
        order.sort_unstable_by(|&a, &b| compare(self.get(a), self.get(b)));
        order
    }

    /// Returns the index of `point`, in points that are sorted by [`compare`].
    pub fn find(&self, point: &[T]) -> Option<usize> {
        let (mut start, mut end) = (0, self.len());
        while start < end {
            let middle = start.midpoint(end);
            match compare(self.get(middle), point) {
                Ordering::Less => start = middle + 1,
                Ordering::Greater => end = middle,
                Ordering::Equal => return Some(middle),
            }
        }
        None
    }
}

/// Orders two points by their last coordinate, then by the one before it, and so on. A point comes
/// before all that it dominates.
#[inline]
pub(super) fn compare<T: PartialOrd>(a: &[T], b: &[T]) -> Ordering {
    match a.iter().zip(b).rfind(|(a, b)| a != b) {
        Some((a, b)) if a < b => Ordering::Less,
        Some(_) => Ordering::Greater,
        None => Ordering::Equal,
    }
}

/// Returns whether `a` is at least as good as `b` in every coordinate that both have.
#[inline]
pub(super) fn covers<T: PartialOrd>(a: &[T], b: &[T]) -> bool {
    a.iter().zip(b).fold(true, |all, (a, b)| all & (a <= b))
}

/// Returns whether `point` is better than `bound` in every coordinate that both have.
#[inline]
pub(super) fn is_inside(point: &[f64], bound: &[f64]) -> bool {
    let pairs = point.iter().zip(bound);
    pairs.fold(true, |all, (own, bound)| all & (own < bound))
}
