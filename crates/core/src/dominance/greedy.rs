//! Chooses, again and again, the candidate that covers most of the witnesses that are left.

use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;

use crate::dominance::kernels::{Kernel, LANES, vectorized};
use crate::dominance::keys::Keys;
use crate::dominance::{Budget, Result};

/// The levels that each key is cut into.
const LEVELS: usize = 128;
/// With fewer candidates, cutting the witnesses' keys costs more than it saves.
const LEAST_INDEXED: usize = 256;
/// Gains worked out between two looks at the budget.
const CHECK_EVERY: u32 = 4096;

const WORDS: usize = 8;
const WORD_BITS: usize = u64::BITS as usize;

/// One bit for each of 512 witnesses.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Bits([u64; WORDS]);

/// A candidate in the queue, as one number so that comparing takes no branch. The greatest is looked
/// at next.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Entry(u64);

impl Entry {
    /// The candidate's bits are reversed, so that ties spread along the front.
    fn new(gain: u32, candidate: u32) -> Self {
        Self(u64::from(gain) << 32 | u64::from(!candidate.reverse_bits()))
    }

    /// No less than the candidate's gain, since gains only shrink.
    fn gain(&self) -> u32 {
        (self.0 >> 32) as u32
    }

    fn candidate(&self) -> u32 {
        !(self.0 as u32).reverse_bits()
    }
}

/// `count` of the candidates, which must be fewer than all.
///
/// A gain is worked out only when its candidate heads the queue: first roughly, from above, and
/// exactly only if it still does.
pub(crate) fn choose(
    candidates: &Keys,
    witnesses: Keys,
    count: usize,
    budget: &dyn Budget,
) -> Result<Vec<u32>> {
    let cuts = Cuts::new(candidates);
    let (levels, columns) = (cuts.levels(candidates), cuts.0.len());
    let mut left = Left::new(cuts.levels(&witnesses), witnesses, columns);
    budget.resize(2 * left.bytes() + candidates.len() * (size_of::<Entry>() + columns))?;

    let levels = |candidate: u32| &levels[candidate as usize * columns..][..columns];
    let entry = |candidate: u32| {
        if candidate.is_multiple_of(CHECK_EVERY) {
            budget.check_wanted()?;
        }
        Ok(Entry::new(left.mark_near(levels(candidate)), candidate))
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
        let near = left.mark_near(levels(candidate));
        if near < head.gain() {
            *head = Entry::new(near, candidate);
            continue;
        }
        candidates.copy_row(candidate as usize, &mut point);
        let gain = left.keep_covered(&point);
        if gain < head.gain() {
            *head = Entry::new(gain, candidate);
            continue;
        }
        PeekMut::pop(head);
        chosen.push(candidate);
        left.remove_marked(gain);
    }
    Ok(chosen)
}

/// For each column, quantiles of the candidates' keys. A key's level is the number of them below
/// it, so a candidate covers only witnesses whose levels are nowhere lower than its own.
struct Cuts(Vec<(usize, [i64; LEVELS])>);

impl Cuts {
    fn new(candidates: &Keys) -> Self {
        if candidates.len() < LEAST_INDEXED {
            return Self(Vec::new());
        }
        let sample = candidates.spread(8 * LEVELS);
        let cuts = |column| {
            let mut keys: Vec<_> = (0..sample.len()).map(|r| sample.get(r, column)).collect();
            keys.sort_unstable();
            // The last cut is below no key.
            let cut =
                |nth: usize| *(keys.get((nth + 1) * keys.len() / LEVELS)).unwrap_or(&i64::MAX);
            (column, std::array::from_fn(cut))
        };
        Self(candidates.criteria().map(cuts).collect())
    }

    /// Row after row.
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

/// The witnesses that no chosen candidate covers.
struct Left {
    keys: Keys,
    levels: Vec<u8>,
    columns: usize,
    /// For each column and level, the witnesses at that level or above.
    at_least: Vec<Bits>,
    uncovered: Vec<Bits>,
    count: u32,
    /// Those of the candidate at hand.
    marked: Vec<Bits>,
}

impl Left {
    fn new(levels: Vec<u8>, keys: Keys, columns: usize) -> Self {
        let len = keys.len().div_ceil(WORDS * WORD_BITS);
        let set = |bits: &mut [Bits], row: usize| {
            bits[row / WORD_BITS / WORDS].0[row / WORD_BITS % WORDS] |= 1 << (row % WORD_BITS);
        };
        let mut uncovered = vec![Bits([0; WORDS]); len];
        let mut at_least = vec![Bits([0; WORDS]); columns * LEVELS * len];
        for row in 0..keys.len() {
            set(&mut uncovered, row);
            for (column, &level) in levels[row * columns..][..columns].iter().enumerate() {
                set(
                    &mut at_least[(column * LEVELS + level as usize) * len..],
                    row,
                );
            }
        }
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

    /// Marks and counts those that a candidate with these levels may cover.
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

    /// Of the marked, keeps and counts those that the point covers.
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
