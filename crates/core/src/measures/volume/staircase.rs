//! The outline of the area that some points cover in a plane, for outlines of a few steps.

/// The points that no other covers, by rising x and so by falling y, inside a bounding corner.
///
/// ```text
///   a-----+ . . . . . . bound
///         |           .          Adding p removes the step b, and gains the area that is marked.
///      :::b-----+     .
///      p::::::::c-----+
/// ```
#[derive(Default)]
pub(super) struct Staircase {
    steps: Vec<[f64; 2]>,
    bound: [f64; 2],
}

impl Staircase {
    /// Removes all steps, and sets the corner inside which all later points must lie.
    pub fn reset(&mut self, bound: [f64; 2]) {
        self.steps.clear();
        self.bound = bound;
    }

    /// Adds a point, and returns the area that it gains, or `None` if a step covers it.
    #[inline]
    pub fn add(&mut self, [x, y]: [f64; 2]) -> Option<f64> {
        let first = self.steps.partition_point(|step| step[0] < x);
        let before = self.steps[..first].last();
        let mut top = before.map_or(self.bound[1], |step| step[1]);
        let is_same_x = |step: &[f64; 2]| step[0] == x && step[1] <= y;
        if top <= y || self.steps.get(first).is_some_and(is_same_x) {
            return None;
        }
        let (mut left, mut gain, mut end) = (x, 0.0, first);
        while let Some(step) = self.steps.get(end).filter(|step| step[1] >= y) {
            gain += (step[0] - left) * (top - y);
            [left, top] = *step;
            end += 1;
        }
        let right = self.steps.get(end).map_or(self.bound[0], |step| step[0]);
        if first == end {
            self.steps.insert(first, [x, y]);
        } else {
            self.steps[first] = [x, y];
            self.steps.drain(first + 1..end);
        }
        Some(gain + (right - left) * (top - y))
    }

    /// Returns the area between `corner`, which must cover all steps, and the steps.
    pub fn area_from(&self, [mut left, y]: [f64; 2]) -> f64 {
        let (mut top, mut area) = (self.bound[1], 0.0);
        for step in &self.steps {
            area += (step[0] - left) * (top - y);
            [left, top] = *step;
        }
        area + (self.bound[0] - left) * (top - y)
    }
}
