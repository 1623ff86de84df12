//! Cuts the range of one key column into numbered cells, with a few vector instructions for a tile.
//!
//! The ladders, the grid, the bitmaps and the sort all use cells as coarse keys that can index a
//! table. An axis of 6 cells over the keys 100 to 163 computes `((key - 100) >> 4) + 1` between its
//! two ends:
//!
//! ```text
//! keys   ..=99 | 100..=115 | 116..=131 | 132..=147 | 148..=163 | 164..
//! cell     0   |     1     |     2     |     3     |     4     |   5
//! ```
//!
//! The invariant is that the cell never falls as the key rises. So a lower cell proves a smaller
//! key, and an equal cell proves nothing. A right answer needs nothing else: how evenly the rows
//! spread over the cells affects speed alone.

use super::matrix::Keys;
use crate::dominance::kernels::float;
use crate::dominance::kernels::{Kernel, LANES, padded, vectorized};

/// The most keys that are sampled to learn how a column is distributed.
const SAMPLE_ROWS: usize = 256;
/// One sampled key in this many, at either end, may be treated as an outlier.
const OUTLIERS: usize = 32;
/// Adding 2^52 to a small float that is not negative leaves it, rounded to an integer, in the low
/// bits of the sum.
const ROUNDER: f64 = (1u64 << 52) as f64;

/// A mapping from keys to cells. Keys under `low` are in cell 0, and keys over `high` in the last
/// cell.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Axis {
    low: i64,
    high: i64,
    spacing: Spacing,
    /// The number of the last cell.
    last: u32,
}

/// How the cells between the two ends of an axis are spaced.
#[derive(Clone, Copy, Debug)]
enum Spacing {
    /// Each cell spans `1 << shift` keys, which is even for integers and logarithmic for floats.
    Keys { shift: u32 },
    /// Each cell spans an equal range of the floats that the keys stand for.
    Floats { start: f64, per_unit: f64 },
    /// Cells widen with their distance from `low`, which suits integers that are mostly small and
    /// sometimes huge.
    Magnitudes { shift: u32 },
}

/// A summary of the keys in one column, from which an [`Axis`] is chosen.
pub(crate) struct Distribution {
    /// A sorted sample of the keys.
    sorted: Vec<i64>,
    /// The least and the greatest key, apart from `i64::MIN` and `i64::MAX`, which stand for
    /// unknown bounds and NULL.
    pub ends: (i64, i64),
}

impl Distribution {
    /// Returns the distribution of each column of `keys`, with exact ends. `keys` must have a row.
    pub fn of_columns(keys: &Keys) -> Vec<Self> {
        let distribution = |(column, ends)| Self {
            ends,
            ..Self::of_sample(keys.len(), |row| keys.get(row, column))
        };
        keys.ends()
            .into_iter()
            .enumerate()
            .map(distribution)
            .collect()
    }

    /// Samples `len` keys, which `key` returns by their number. `len` must not be 0. The ends come
    /// from the sample, so they may miss the extremes.
    pub fn of_sample(len: usize, key: impl Fn(usize) -> i64) -> Self {
        let rows = (0..len).step_by(len.div_ceil(SAMPLE_ROWS));
        let mut sorted: Vec<_> = rows.map(key).collect();
        sorted.sort_unstable();
        let mut known = sorted
            .iter()
            .filter(|&&key| key != i64::MIN && key != i64::MAX);
        let low = known.next().copied().unwrap_or(0);
        let ends = (low, known.next_back().copied().unwrap_or(low));
        Self { sorted, ends }
    }

    /// Returns how many cells would give each key between the ends a cell of its own, up to about
    /// 2^30.
    pub fn cells_needed(&self) -> usize {
        self.ends.1.abs_diff(self.ends.0).min(1 << 30) as usize + 3
    }

    /// Returns the axis of at most `cells` cells that spreads the sample best. `cells` must be at
    /// least 4.
    pub fn axis(&self, cells: usize) -> Axis {
        let whole = Axis::over_keys(self.ends, cells);
        if cells >= self.cells_needed() {
            return whole;
        }
        let outliers = self.sorted.len() / OUTLIERS;
        let inner = [outliers, self.sorted.len() - 1 - outliers];
        let [low, high] = inner.map(|rank| self.sorted[rank].clamp(self.ends.0, self.ends.1));
        let (mut best, mut most) = (whole, 0);
        // Each spacing is tried with and without the outliers, and is scored by the cells that the
        // sample occupies. Rows in the two end cells cannot be told apart, so leaving the outliers
        // out must gain much.
        for (ends, weight) in [(self.ends, 3), ((low, high), 2)] {
            // A trial has no more cells than a sample has keys. With many more, even a poor spacing
            // would give each sampled key a cell of its own.
            let trials = Axis::candidates(ends, cells.min(SAMPLE_ROWS));
            for (trial, axis) in trials.zip(Axis::candidates(ends, cells)) {
                let cells = &trial.table(&self.sorted)[..self.sorted.len()];
                let score = weight * cells.chunk_by(|a, b| a == b).count();
                if score > most {
                    (best, most) = (axis, score);
                }
            }
        }
        best
    }
}

impl Axis {
    /// Returns an evenly spaced axis of at most `cells` cells. If they are enough, each key from
    /// `low` to `high` has a cell of its own.
    pub fn over_keys((low, high): (i64, i64), cells: usize) -> Self {
        let shift = shift_to_fit(high.abs_diff(low), cells);
        Self::new(low, high, Spacing::Keys { shift })
    }

    /// Returns an axis from `low` to `high` for each spacing that can span them.
    fn candidates((low, high): (i64, i64), cells: usize) -> impl Iterator<Item = Self> {
        let (start, span) = (float(low), float(high) - float(low));
        let per_unit = (cells - 3) as f64 / span;
        let floats = (span.is_normal() && per_unit.is_normal() && span > 1e-200)
            .then_some(Spacing::Floats { start, per_unit });
        let shift = shift_to_fit(magnitude(high.abs_diff(low)), cells);
        let others = floats.into_iter().chain([Spacing::Magnitudes { shift }]);
        let others = others.map(move |spacing| Self::new(low, high, spacing));
        std::iter::once(Self::over_keys((low, high), cells)).chain(others)
    }

    fn new(low: i64, high: i64, spacing: Spacing) -> Self {
        let mut axis = Self {
            low,
            high,
            spacing,
            last: 0,
        };
        axis.last = axis.cell(high) + 1;
        axis
    }

    /// Returns the number of cells, including the two end cells.
    pub fn len(&self) -> usize {
        self.last as usize + 1
    }

    /// Returns the cell of `key`.
    #[inline(always)]
    pub fn cell(&self, key: i64) -> u32 {
        self.cells(&[key])[0] as u32
    }

    /// Returns the first cell that holds no key under `key`, which may lie past the last cell. On
    /// the axis drawn at the top of this file, that is cell 2 for the key 116, and cell 3 for 117.
    pub fn first_from(&self, key: i64) -> usize {
        let below = key.checked_sub(1);
        below.map_or(0, |below| self.cell(below) as usize + 1)
    }

    /// Returns the cell of each of `keys`, followed by padding up to the end of a tile. There is
    /// always at least one entry of padding.
    pub fn table(&self, keys: &[i64]) -> Vec<u32> {
        let (whole, last) = padded(keys);
        let mut cells = vec![[0; LANES]; whole.len() + 1];
        vectorized!(kernel => for (nth, cells) in cells.iter_mut().enumerate() {
            *cells = self.tile(kernel, whole.get(nth).unwrap_or(&last));
        });
        cells.into_flattened()
    }

    /// Returns the cells of one column of a tile.
    #[inline(always)]
    pub fn tile(&self, kernel: impl Kernel, keys: &[i64; LANES]) -> [u32; LANES] {
        kernel.narrow(self.cells(keys))
    }

    #[inline(always)]
    fn cells<const N: usize>(&self, keys: &[i64; N]) -> [u64; N] {
        let low = self.low;
        match self.spacing {
            Spacing::Keys { shift } => {
                self.cells_by(keys, |key| key.wrapping_sub(low) as u64 >> shift)
            }
            Spacing::Floats { start, per_unit } => self.cells_by(keys, |key| {
                let rounded = (float(key) - start) * per_unit + ROUNDER;
                rounded.to_bits().wrapping_sub(ROUNDER.to_bits())
            }),
            Spacing::Magnitudes { shift } => {
                self.cells_by(keys, |key| magnitude(key.wrapping_sub(low) as u64) >> shift)
            }
        }
    }

    /// Returns the cell of each key. `inner` counts the cells from 0 at `low`, and may return
    /// anything for a key outside the two ends.
    #[inline(always)]
    fn cells_by<const N: usize>(&self, keys: &[i64; N], inner: impl Fn(i64) -> u64) -> [u64; N] {
        // A field that is loaded in only one arm of an `if` keeps the loop from being vectorized.
        let (low, high, last) = (self.low, self.high, u64::from(self.last));
        let mut cells = [0; N];
        for lane in 0..N {
            let key = keys[lane];
            let cell = inner(key).wrapping_add(1);
            let cell = if key < low { 0 } else { cell };
            cells[lane] = if key > high { last } else { cell };
        }
        cells
    }
}

/// Returns the least shift that fits the numbers up to `greatest` into `cells` cells, less the two
/// end cells.
fn shift_to_fit(greatest: u64, cells: usize) -> u32 {
    let fits = |&shift: &u32| greatest >> shift < cells as u64 - 2;
    (0..63).find(fits).unwrap_or(63)
}

/// Returns a number that is 0 for a distance of 0 and rises like the logarithm, as the bits of a
/// float do.
#[inline(always)]
fn magnitude(distance: u64) -> u64 {
    (distance as f64 + 1.0).to_bits() - 1f64.to_bits()
}
