//! The skyline of points in two dimensions that come one by one, where the first is a rank.

const FAN: usize = u64::BITS as usize;

/// Its steps fall as their ranks rise.
pub(crate) struct Staircase {
    /// The height of the step at each rank.
    heights: Vec<i64>,
    /// A bit for each rank that has a step, and above that a bit for each word that is not zero.
    levels: Vec<Vec<u64>>,
}

impl Staircase {
    pub fn new(ranks: usize) -> Self {
        let mut levels = vec![vec![0; ranks / FAN + 1]];
        while let Some(words @ 2..) = levels.last().map(Vec::len) {
            levels.push(vec![0; words / FAN + 1]);
        }
        let heights = vec![0; ranks];
        Self { heights, levels }
    }

    #[inline]
    pub fn covers(&self, rank: usize, height: i64) -> bool {
        let step = self.at_or_before(rank);
        step.is_some_and(|step| self.heights[step] <= height)
    }

    /// Adds the point, unless a step covers it. Returns whether it did.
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

    /// Climbs until a word has a bit on the wanted side, and then descends by the closest bits.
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
