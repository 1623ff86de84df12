//! The greedy algorithm for maximum coverage, which `PICK` runs in each group.
//!
//! Each round chooses the candidate with the greatest *gain*: the number of witnesses that it
//! covers and that no candidate chosen earlier covers.
//!
//! ```text
//! candidate   covers        gain in round 1   gain in round 2
//! A           w1 w2 w3 w4   4, chosen
//! B           w3 w4 w5      3                 1
//! C           w5 w6         2                 2, chosen
//! D           w1            1                 not recomputed
//! ```
//!
//! Gains only shrink, so an old gain is an upper bound. The candidates wait in a priority queue,
//! whose invariant is that no entry is below its candidate's true gain. A candidate whose exact
//! gain still heads the queue is therefore the best, and most gains are never recomputed.
//!
//! Of candidates with equal gains, the first is chosen. No gain counts as less than 1, since each
//! candidate covers itself. Otherwise a long front that covers nothing else would be picked from by
//! which of its rows happen to be witnesses.

use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;

use super::budget::Budget;
use super::kernels::{Kernel, LANES, vectorized};
use super::keys::Keys;
use super::result::Result;

/// The number of levels that each key column is cut into.
const LEVELS: usize = 128;
/// With fewer candidates than this, cutting the witnesses' keys into levels costs more than it
/// saves.
const LEAST_INDEXED: usize = 256;
/// The number of gains that are computed between two checks for cancellation.
const CHECK_EVERY: u32 = 4096;

const WORDS: usize = 8;
const WORD_BITS: usize = u64::BITS as usize;

/// One bit for each of 512 witnesses.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct WitnessBits([u64; WORDS]);

/// A candidate and a bound on its gain, packed into one number so that comparing takes no branch.
/// The greatest entry is examined next.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct QueueEntry(u64);

impl QueueEntry {
    /// Packs the gain above the complement of the candidate's number.
    fn new(gain: u32, candidate: u32) -> Self {
        Self(u64::from(gain.max(1)) << 32 | u64::from(!candidate))
    }

    /// Returns an upper bound on the candidate's gain.
    fn gain(&self) -> u32 {
        (self.0 >> 32) as u32
    }

    fn candidate(&self) -> u32 {
        !(self.0 as u32)
    }
}

/// Chooses `count` of the candidates and returns their row numbers. `count` must be less than the
/// number of candidates.
///
/// A gain is recomputed only when its candidate heads the queue: first as an upper bound from the
/// levels, and exactly only if that bound has not fallen.
pub(crate) fn choose(
    candidates: &Keys,
    witnesses: Keys,
    count: usize,
    budget: &dyn Budget,
) -> Result<Vec<u32>> {
    let quantiles = Quantiles::new(candidates);
    let (levels, columns) = (quantiles.levels(candidates), quantiles.0.len());
    let mut uncovered = UncoveredWitnesses::new(quantiles.levels(&witnesses), witnesses, columns);
    budget
        .resize(2 * uncovered.bytes() + candidates.len() * (size_of::<QueueEntry>() + columns))?;

    let levels = |candidate: u32| &levels[candidate as usize * columns..][..columns];
    let entry = |candidate: u32| {
        if candidate.is_multiple_of(CHECK_EVERY) {
            budget.check_wanted()?;
        }
        Ok(QueueEntry::new(
            uncovered.mark_near(levels(candidate)),
            candidate,
        ))
    };
    let entries = (0..candidates.len() as u32).map(entry);
    let mut queue: BinaryHeap<_> = entries.collect::<Result<_>>()?;
    let (mut chosen, mut point, mut steps) = (Vec::new(), vec![0; candidates.width()], 0u32);
    while chosen.len() < count
        && let Some(mut head) = queue.peek_mut()
    {
        steps = steps.wrapping_add(1);
        if steps.is_multiple_of(CHECK_EVERY) {
            budget.check_wanted()?;
        }
        let candidate = head.candidate();
        let near = uncovered.mark_near(levels(candidate));
        if near.max(1) < head.gain() {
            // The entry sinks to its new place in the queue when `head` is dropped.
            *head = QueueEntry::new(near, candidate);
            continue;
        }
        candidates.copy_row(candidate as usize, &mut point);
        let gain = uncovered.keep_covered(&point);
        if gain.max(1) < head.gain() {
            *head = QueueEntry::new(gain, candidate);
            continue;
        }
        PeekMut::pop(head);
        chosen.push(candidate);
        uncovered.remove_marked(gain);
    }
    Ok(chosen)
}

/// The index of each criterion's column, with quantiles of the candidates' keys in that column.
///
/// The *level* of a key is the number of quantiles below it. A candidate can cover only the
/// witnesses whose levels are nowhere lower than its own.
struct Quantiles(Vec<(usize, [i64; LEVELS])>);

impl Quantiles {
    fn new(candidates: &Keys) -> Self {
        if candidates.len() < LEAST_INDEXED {
            return Self(Vec::new());
        }
        let sample = candidates.sample(8 * LEVELS);
        let cuts = |column| {
            let mut keys: Vec<_> = (0..sample.len()).map(|r| sample.get(r, column)).collect();
            keys.sort_unstable();
            // The last cut is `i64::MAX`, which is below no key, so every level is under `LEVELS`.
            let cut =
                |nth: usize| *(keys.get((nth + 1) * keys.len() / LEVELS)).unwrap_or(&i64::MAX);
            (column, std::array::from_fn(cut))
        };
        Self(candidates.criteria().map(cuts).collect())
    }

    /// Returns the levels of all rows of `keys`, row after row.
    fn levels(&self, keys: &Keys) -> Vec<u8> {
        let mut levels = Vec::with_capacity(keys.len() * self.0.len());
        for row in 0..keys.len() {
            levels.extend(self.0.iter().map(|(column, cuts)| {
                let key = keys.get(row, *column);
                cuts.partition_point(|&cut| cut < key) as u8
            }));
        }
        levels
    }
}

/// The witnesses that no chosen candidate covers, with bitmaps that bound a gain quickly.
struct UncoveredWitnesses {
    keys: Keys,
    /// The levels of the witnesses, row after row.
    levels: Vec<u8>,
    /// The number of levels in a row, which is 0 if the candidates are too few to be indexed.
    columns: usize,
    /// For each column and level, a bitmap of the witnesses at that level or above.
    at_least: Vec<WitnessBits>,
    /// A bitmap of the rows of `keys` that are still uncovered.
    uncovered: Vec<WitnessBits>,
    /// The number of bits set in `uncovered`.
    count: u32,
    /// A bitmap of the uncovered witnesses that the candidate being examined may cover.
    marked: Vec<WitnessBits>,
}

impl UncoveredWitnesses {
    fn new(levels: Vec<u8>, keys: Keys, columns: usize) -> Self {
        let len = keys.len().div_ceil(WORDS * WORD_BITS);
        let set = |bits: &mut [WitnessBits], row: usize| {
            bits[row / WORD_BITS / WORDS].0[row / WORD_BITS % WORDS] |= 1 << (row % WORD_BITS);
        };
        let mut uncovered = vec![WitnessBits([0; WORDS]); len];
        let mut at_least = vec![WitnessBits([0; WORDS]); columns * LEVELS * len];
        for row in 0..keys.len() {
            set(&mut uncovered, row);
            for (column, &level) in levels[row * columns..][..columns].iter().enumerate() {
                set(
                    &mut at_least[(column * LEVELS + level as usize) * len..],
                    row,
                );
            }
        }
        // So far each bitmap holds one level. From the top down, each takes in the bitmap above it.
        for column in at_least.chunks_mut((LEVELS * len).max(1)) {
            for index in (0..column.len() - len).rev() {
                let above = column[index + len].0;
                (column[index].0.iter_mut().zip(above)).for_each(|(word, above)| *word |= above);
            }
        }
        Self {
            count: keys.len() as u32,
            marked: uncovered.clone(),
            keys,
            levels,
            columns,
            at_least,
            uncovered,
        }
    }

    fn bytes(&self) -> usize {
        self.keys.bytes() + self.levels.len() + size_of_val(self.at_least.as_slice())
    }

    /// Marks the uncovered witnesses that a candidate with these `levels` may cover, and returns
    /// their number.
    fn mark_near(&mut self, levels: &[u8]) -> u32 {
        let (len, at_least) = (self.uncovered.len(), &self.at_least[..]);
        let (uncovered, marked) = (&self.uncovered[..], &mut self.marked[..]);
        vectorized!(_ => {
            let mut counts = [0u64; WORDS];
            for (index, (marked, uncovered)) in marked.iter_mut().zip(uncovered).enumerate() {
                let mut near = uncovered.0;
                for (column, &level) in levels.iter().enumerate() {
                    let passed = &at_least[(column * LEVELS + level as usize) * len + index].0;
                    for word in 0..WORDS {
                        near[word] &= passed[word];
                    }
                }
                for word in 0..WORDS {
                    counts[word] += u64::from(near[word].count_ones());
                }
                marked.0 = near;
            }
            counts.iter().sum::<u64>() as u32
        })
    }

    /// Unmarks the witnesses that `point` does not cover, and returns how many stay marked.
    fn keep_covered(&mut self, point: &[i64]) -> u32 {
        const TILES: usize = WORD_BITS / LANES;
        let (keys, marked) = (&self.keys, &mut self.marked[..]);
        vectorized!(kernel => {
            let mut count = 0;
            for (index, word) in marked.iter_mut().flat_map(|bits| &mut bits.0).enumerate() {
                for tile in 0..TILES {
                    if (*word >> (tile * LANES)) as u16 != 0 {
                        let comparison = kernel.compare(keys.tile(index * TILES + tile), point);
                        *word &= !(u64::from(comparison.uncovered()) << (tile * LANES));
                    }
                }
                count += word.count_ones();
            }
            count
        })
    }

    /// Records that the `count` marked witnesses are now covered. Once a quarter of the stored
    /// witnesses are covered, the bitmaps are rebuilt without them, which makes later rounds
    /// faster.
    fn remove_marked(&mut self, count: u32) {
        for (uncovered, marked) in self.uncovered.iter_mut().zip(&self.marked) {
            (uncovered.0.iter_mut().zip(marked.0)).for_each(|(word, marked)| *word &= !marked);
        }
        self.count -= count;
        if (self.count as usize) < self.keys.len() / 4 * 3 {
            let word = |row: u32| {
                let word = row as usize / WORD_BITS;
                self.uncovered[word / WORDS].0[word % WORDS]
            };
            let mut rows = self.keys.all_rows();
            rows.retain(|&row| word(row) >> (row as usize % WORD_BITS) & 1 == 1);
            let of_row = |&row: &u32| &self.levels[row as usize * self.columns..][..self.columns];
            let levels = rows.iter().flat_map(of_row).copied().collect();
            *self = Self::new(levels, self.keys.take(&rows), self.columns);
        }
    }
}
