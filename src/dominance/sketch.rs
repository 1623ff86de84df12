//! A row in one word: a code of 7 bits for each key. It rules rows out at a fraction of the cost.
//!
//! A code never falls as its key rises. So a row that is at least as good as a point has no larger
//! code, and the test here lets it through, along with a few rows that only come close.

use std::array::from_fn;
use std::ops::RangeInclusive;

use super::kernel::{Kernel, LANES, Lanes, Relation, vectorized};
use super::keys::Keys;

const CODES: usize = 128;
/// The spare bit above each code.
const GUARDS: i64 = i64::from_ne_bytes([0x80; 8]);
/// With fewer columns or rows, coding a point costs more than it saves.
const WIDTHS: RangeInclusive<usize> = 5..=8;
const LEAST_ROWS: usize = 1024;

/// The words of each level of a tree.
pub(super) struct Sketch {
    scales: Vec<Scale>,
    levels: Vec<Vec<Tile>>,
}

struct Tile {
    words: Lanes,
    /// Where two entries have one word, words are of little use.
    all_differ: bool,
}

impl Sketch {
    pub fn new(levels: &[Keys]) -> Option<Self> {
        let rows = &levels[0];
        if !WIDTHS.contains(&rows.width()) || rows.len() < LEAST_ROWS {
            return None;
        }
        let sample = rows.spread(4 * CODES);
        let mut sketch = Self {
            scales: (0..rows.width()).map(|c| Scale::new(&sample, c)).collect(),
            levels: Vec::new(),
        };
        sketch.levels = levels.iter().map(|keys| sketch.level(keys)).collect();
        Some(sketch)
    }

    fn level(&self, keys: &Keys) -> Vec<Tile> {
        let tile = |words: &[i64]| Tile {
            words: Lanes(from_fn(|lane| *words.get(lane).unwrap_or(&0))),
            all_differ: (1..words.len()).all(|lane| !words[..lane].contains(&words[lane])),
        };
        let words = self.words(keys, &keys.all_rows());
        words.chunks(LANES).map(tile).collect()
    }

    pub fn bytes(&self) -> usize {
        let tiles: usize = self.levels.iter().map(Vec::len).sum();
        size_of_val(self.scales.as_slice()) + tiles * size_of::<Tile>()
    }

    pub fn words(&self, keys: &Keys, rows: &[u32]) -> Vec<i64> {
        let mut words = vec![0; rows.len()];
        vectorized!(kernel => for (word, &row) in words.iter_mut().zip(rows) {
            let (tile, lane) = (keys.tile(row as usize / LANES), row as usize % LANES);
            let mut codes = 0;
            for (scale, keys) in self.scales.iter().zip(tile) {
                codes = codes << 8 | scale.code(kernel, keys.0[lane]);
            }
            *word = codes;
        });
        words
    }

    /// The words of the tree's own rows, which need no coding.
    pub fn own_words(&self, rows: &[u32]) -> Vec<i64> {
        let word = |&row: &u32| self.levels[0][row as usize / LANES].words.0[row as usize % LANES];
        rows.iter().map(word).collect()
    }

    /// The words of a tile, if they tell its entries apart.
    #[inline(always)]
    pub fn tile(&self, level: usize, tile: usize) -> Option<Lanes> {
        let tile = &self.levels[level][tile];
        tile.all_differ.then_some(tile.words)
    }
}

/// The entries of a tile whose codes are nowhere larger than the point's.
#[inline(always)]
pub(super) fn may_cover(kernel: impl Kernel, tile: &Lanes, point: i64) -> u16 {
    // A larger code borrows the guard above it.
    let mut borrowed = *tile;
    for word in &mut borrowed.0 {
        let guards = !(point | GUARDS).wrapping_sub(*word) & GUARDS;
        *word = (guards as u64 >> 1) as i64;
    }
    kernel.compare(&[borrowed], &[0]).winners(Relation::Covers)
}

/// Quantiles of one column. A key's code is the number of them below it.
struct Scale {
    cuts: [Lanes; CODES / LANES],
    /// The last of each tile of cuts.
    ends: Lanes,
}

impl Scale {
    fn new(sample: &Keys, column: usize) -> Self {
        let mut keys: Vec<_> = (0..sample.len())
            .map(|row| sample.get(row, column))
            .collect();
        keys.sort_unstable();
        // The last cut is below no key.
        let cut = |nth: usize| *keys.get(nth * keys.len() / CODES).unwrap_or(&i64::MAX);
        Self {
            cuts: from_fn(|tile| Lanes(from_fn(|lane| cut(tile * LANES + lane + 1)))),
            ends: Lanes(from_fn(|tile| cut((tile + 1) * LANES))),
        }
    }

    #[inline(always)]
    fn code(&self, kernel: impl Kernel, key: i64) -> i64 {
        let tile = count_below(kernel, &self.ends, key);
        (tile * LANES + count_below(kernel, &self.cuts[tile], key)) as i64
    }
}

#[inline(always)]
fn count_below(kernel: impl Kernel, sorted: &Lanes, key: i64) -> usize {
    let comparison = kernel.compare(std::slice::from_ref(sorted), &[key]);
    comparison.winners(Relation::Dominates).trailing_ones() as usize
}
