//! The skyline of two-dimensional points that arrive one by one, for the sweep of three criteria.
//!
//! A point is a *rank* and a *height*, and smaller is better in both. The points that no other
//! covers are the *steps*:
//!
//! ```text
//! height 9   o-----+
//!        6         o--------+        Adding (7,4) fails, since the step (6,4) covers it.
//!        4                  o-----+  Adding (2,5) succeeds, and removes the step (3,6).
//!        1                        o---
//! rank       1     3        6     8
//! ```
//!
//! The invariant is that the heights of the steps fall strictly as their ranks rise. So only the
//! nearest step at or before a point's rank has to be checked to see whether any step covers it.

/// The number of bits in a word, which is the fan-out of the tree of bitmaps.
const FAN: usize = u64::BITS as usize;

/// A set of steps. Ranks are small integers, so a tree of bitmaps finds the nearest step in a few
/// instructions.
pub(crate) struct Staircase {
    /// The height of the step at each rank. It means nothing at a rank that has no step.
    heights: Vec<i64>,
    /// The tree of bitmaps. Level 0 has a bit for each rank that has a step, and each level above
    /// has a bit for each word below it that is not zero.
    levels: Vec<Vec<u64>>,
}

impl Staircase {
    /// Creates an empty staircase for the ranks `0..ranks`.
    pub fn new(ranks: usize) -> Self {
        let mut levels = vec![vec![0; ranks / FAN + 1]];
        while let Some(words @ 2..) = levels.last().map(Vec::len) {
            levels.push(vec![0; words / FAN + 1]);
        }
        let heights = vec![0; ranks];
        Self { heights, levels }
    }

    /// Returns whether some step is no worse than the point in both rank and height.
    #[inline]
    pub fn covers(&self, rank: usize, height: i64) -> bool {
        let step = self.at_or_before(rank);
        step.is_some_and(|step| self.heights[step] <= height)
    }

    /// Adds the point as a step and removes the steps that it covers, unless a step covers the
    /// point. Returns whether the point was added.
    pub fn add(&mut self, rank: usize, height: i64) -> bool {
        if self.covers(rank, height) {
            return false;
        }
        while let Some(next) = self
            .after(rank)
            .filter(|&next| self.heights[next] >= height)
        {
            self.remove(next);
        }
        self.heights[rank] = height;
        let mut place = rank;
        for words in &mut self.levels {
            words[place / FAN] |= 1 << (place % FAN);
            place /= FAN;
        }
        true
    }

    fn remove(&mut self, mut place: usize) {
        for words in &mut self.levels {
            words[place / FAN] &= !(1 << (place % FAN));
            place /= FAN;
            if words[place] != 0 {
                break;
            }
        }
    }

    fn at_or_before(&self, rank: usize) -> Option<usize> {
        self.nearest(rank + 1, |bit| (1 << bit) - 1, u64::ilog2)
    }

    fn after(&self, rank: usize) -> Option<usize> {
        self.nearest(rank, |bit| !1 << bit, u64::trailing_zeros)
    }

    /// Returns the rank of the nearest step on one side of `place`, not counting `place` itself.
    ///
    /// It climbs until a word has a bit on the wanted side, and then descends by the closest bits.
    /// `side` gives the mask of the bits on that side of a bit, and `closest` picks the nearest bit
    /// of a word.
    #[inline(always)]
    fn nearest(
        &self,
        mut place: usize,
        side: impl Fn(usize) -> u64,
        closest: impl Fn(u64) -> u32,
    ) -> Option<usize> {
        for (level, words) in self.levels.iter().enumerate() {
            let word = words[place / FAN] & side(place % FAN);
            place /= FAN;
            if word != 0 {
                let descend = |place: usize, word| place * FAN + closest(word) as usize;
                let below = self.levels[..level].iter().rev();
                return Some(below.fold(descend(place, word), |at, words| descend(at, words[at])));
            }
        }
        None
    }
}
