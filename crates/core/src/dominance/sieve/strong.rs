//! The first sieve: a few rows of the front that between them dominate most of the input.
//!
//! Each tile of input is compared with one strong row after another, until none of its rows is
//! left. The strongest row comes first, so that a tile empties early.

use crate::dominance::kernels::{Kernel, LANES, vectorized};
use crate::dominance::keys::{Keys, set_bits};

/// The most rows of input that the choice of strong rows is based on.
const SAMPLE_ROWS: usize = 512;
/// The greedy choice considers at least this many of the candidates that dominate the most, and up
/// to this many spread over all candidates. On a long front, the strongest lie together and
/// dominate the same rows.
const SHORTLIST: usize = 128;
/// The most strong rows that are chosen.
const MOST_ROWS: usize = 24;
/// A further strong row must remove this many more rows of the sample to cost less than the
/// searches that it saves.
const LEAST_GAIN: u32 = 2;

/// One bit for each row of the sample.
type SampleMask = [u64; SAMPLE_ROWS / 64];

/// A few rows that were chosen for how much of the input they dominate.
pub(crate) struct StrongRows {
    /// The keys of the strong rows, row after row, the strongest first.
    points: Vec<i64>,
    width: usize,
    /// Whether the first row alone dominates more than 7/8 of the sample.
    has_champion: bool,
}

impl StrongRows {
    /// Chooses strong rows greedily: each is the candidate that dominates the most of what is left
    /// of a sample of `input`, which has at most `rows` rows.
    pub fn choose(candidates: &Keys, input: &Keys, rows: usize) -> Self {
        let sample = input.sample(rows.min(SAMPLE_ROWS));
        let mut point = vec![0; candidates.width()];
        let (mut scored, mut spread) = (Vec::new(), Vec::new());
        let step = candidates.len().div_ceil(SHORTLIST).max(1);
        let mut least = LEAST_GAIN;
        // The first pass finds what each candidate dominates, and keeps a shortlist. `least` is the
        // score that a candidate needs to get on it.
        vectorized!(kernel => for row in 0..candidates.len() {
            candidates.copy_row(row, &mut point);
            let mut beaten: SampleMask = [0; _];
            for tile in 0..sample.tiles() {
                let losers = kernel.compare(sample.tile(tile), &point).losers();
                beaten[tile / 4] |= u64::from(losers & sample.occupied(tile)) << (tile % 4 * LANES);
            }
            let score = gain(&beaten, &[0; _]);
            if row % step == 0 {
                spread.push((score, row, beaten));
            } else if score >= least {
                scored.push((score, row, beaten));
                if scored.len() == 2 * SHORTLIST {
                    scored.sort_unstable_by_key(|&(score, ..)| std::cmp::Reverse(score));
                    scored.truncate(SHORTLIST);
                    least = scored[SHORTLIST - 1].0 + 1;
                }
            }
        });

        scored.append(&mut spread);
        // The second pass picks from the shortlist. `taken` marks the rows that the picks so far
        // dominate.
        let (mut points, mut has_champion) = (Vec::new(), false);
        let mut taken: SampleMask = [0; _];
        vectorized!(_ => for _ in 0..MOST_ROWS {
            let mut best = (0, 0);
            for (nth, (_, _, beaten)) in scored.iter().enumerate() {
                best = best.max((gain(beaten, &taken), nth));
            }
            if best.0 < LEAST_GAIN {
                break;
            }
            let (_, row, beaten) = &scored[best.1];
            taken.iter_mut().zip(beaten).for_each(|(a, b)| *a |= b);
            candidates.copy_row(*row, &mut point);
            points.extend_from_slice(&point);
            has_champion |= best.0 as usize > sample.len() / 8 * 7;
        });
        Self {
            points,
            width: point.len(),
            has_champion,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.points.is_empty()
    }

    /// Returns the keys of the strongest row, if it dominates nearly all of the sample by itself.
    pub fn champion(&self) -> Option<&[i64]> {
        self.has_champion.then(|| &self.points[..self.width])
    }

    /// Returns the rows that no strong row dominates, and the number of comparisons that it took to
    /// find them.
    pub fn survivors(&self, keys: &Keys) -> (Vec<u32>, usize) {
        let (mut rows, mut comparisons) = (Vec::new(), 0);
        vectorized!(kernel => for tile in 0..keys.tiles() {
            let lanes = keys.tile(tile);
            let mut alive = keys.occupied(tile);
            let mut points = self.points.as_slice();
            while let Some((point, rest)) = points.split_at_checked(self.width) {
                alive &= !kernel.compare(lanes, point).losers();
                comparisons += 1;
                if alive == 0 {
                    break;
                }
                points = rest;
            }
            for lane in set_bits(alive) {
                rows.push((tile * LANES + lane) as u32);
            }
        });
        (rows, comparisons)
    }
}

/// Counts the rows that are in `beaten` and not yet in `taken`.
#[inline(always)]
fn gain(beaten: &SampleMask, taken: &SampleMask) -> u32 {
    let mut gain = 0;
    for word in 0..SAMPLE_ROWS / 64 {
        gain += (beaten[word] & !taken[word]).count_ones();
    }
    gain
}
