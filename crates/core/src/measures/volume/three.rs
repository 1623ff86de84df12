//! The volume of three criteria, by a sweep that keeps the staircase of the first two.
//!
//! The staircase may have as many steps as there are points. So it is cut into short *runs*, and
//! adding a step moves only the rest of its run.

use crate::dominance::{Budget, Result};

/// A run that grows beyond this many steps is cut in two.
const MOST_RUN_STEPS: usize = 128;
/// The number of points between two checks for cancellation.
const CHUNK_POINTS: usize = 4096;

/// Returns the volume of `sorted` points, which are in the order of the sweep.
pub(super) fn volume(sorted: &[[f64; 3]], reference: [f64; 3], budget: &dyn Budget) -> Result<f64> {
    let mut staircase = LongStaircase::new([reference[0], reference[1]]);
    let mut sum = 0.0;
    for points in sorted.chunks(CHUNK_POINTS) {
        budget.check_wanted()?;
        for &[x, y, z] in points {
            if let Some(area) = staircase.add(x, y) {
                sum += area * (reference[2] - z);
            }
        }
    }
    Ok(sum)
}

/// A [`Staircase`](super::staircase::Staircase) of any length.
///
/// Its first and last steps lie on the edges of the bound, infinitely far out. So every point has
/// a step before it and a step after it.
struct LongStaircase {
    /// The steps, by rising x and falling y. No run is empty.
    runs: Vec<Vec<[f64; 2]>>,
    /// The x of the first step of each run.
    starts: Vec<f64>,
}

impl LongStaircase {
    fn new([right, top]: [f64; 2]) -> Self {
        Self {
            runs: vec![vec![[f64::NEG_INFINITY, top], [right, f64::NEG_INFINITY]]],
            starts: vec![f64::NEG_INFINITY],
        }
    }

    /// Adds a point, and returns the area that it gains, or `None` if a step covers it.
    #[inline]
    fn add(&mut self, x: f64, y: f64) -> Option<f64> {
        let own = self.starts.partition_point(|&start| start <= x) - 1;
        let after = self.runs[own].partition_point(|step| step[0] <= x);
        let [before, mut top] = self.runs[own][after - 1];
        if top <= y {
            return None;
        }
        let (mut left, mut gain) = (x, 0.0);
        // This passes the steps that the point covers, and returns their number.
        let mut pass = |steps: &[[f64; 2]]| {
            let mut covered = 0;
            for step in steps {
                gain += (step[0] - left) * (top - y);
                if step[1] < y {
                    break;
                }
                [left, top] = *step;
                covered += 1;
            }
            covered
        };

        let (first, end) = (
            after - usize::from(before == x),
            after + pass(&self.runs[own][after..]),
        );
        if end == self.runs[own].len() {
            let mut next = own + 1;
            loop {
                let covered = pass(&self.runs[next]);
                if covered < self.runs[next].len() {
                    self.runs[next].drain(..covered);
                    self.starts[next] = self.runs[next][0][0];
                    break;
                }
                next += 1;
            }
            self.runs.drain(own + 1..next);
            self.starts.drain(own + 1..next);
        }

        let run = &mut self.runs[own];
        if first == end {
            run.insert(first, [x, y]);
        } else {
            run[first] = [x, y];
            run.drain(first + 1..end);
        }
        if run.len() > MOST_RUN_STEPS {
            let half = run.split_off(MOST_RUN_STEPS / 2);
            self.starts.insert(own + 1, half[0][0]);
            self.runs.insert(own + 1, half);
        }
        Some(gain)
    }
}
