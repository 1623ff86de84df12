//! Cuts the range of one key column into numbered cells, with a few vector instructions for a tile.
//!
//! A cell never falls as its key rises, and nothing else is needed for a right answer. How evenly
//! the rows spread over the cells affects speed alone.

use super::matrix::Keys;
use crate::dominance::kernels::float;
use crate::dominance::kernels::{Kernel, LANES, padded, vectorized};

/// The rows that show how a column's keys are spread.
const SAMPLE_ROWS: usize = 256;
/// One row in this many, at either end, may be an outlier.
const OUTLIERS: usize = 32;
/// Adding this to a small number leaves it, rounded, in the low bits.
const ROUNDER: f64 = (1u64 << 52) as f64;

/// Keys under `low` are in cell 0, and keys over `high` in the last one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Axis {
    low: i64,
    high: i64,
    spacing: Spacing,
    last: u32,
}

#[derive(Clone, Copy, Debug)]
enum Spacing {
    /// Even for integers, and logarithmic for floats.
    Keys { shift: u32 },
    /// Even for floats.
    Floats { start: f64, per_unit: f64 },
    /// For integers that are mostly small and sometimes huge.
    Magnitudes { shift: u32 },
}

/// What an axis needs to know of a column.
pub(crate) struct Spread {
    sorted: Vec<i64>,
    /// Without the least and the greatest key there is, which stand for unknown bounds and NULL.
    pub ends: (i64, i64),
}

impl Spread {
    pub fn of_columns(keys: &Keys) -> Vec<Self> {
        let spread = |(column, ends)| Self {
            ends,
            ..Self::of_sample(keys.len(), |row| keys.get(row, column))
        };
        keys.ends().into_iter().enumerate().map(spread).collect()
    }

    /// From some of one or more keys, which may miss the extremes.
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

    /// The cells that would tell all keys apart.
    pub fn cells_needed(&self) -> usize {
        self.ends.1.abs_diff(self.ends.0).min(1 << 30) as usize + 3
    }

    /// The axis of at most so many cells, 4 or more, that spreads the rows best.
    pub fn axis(&self, cells: usize) -> Axis {
        let whole = Axis::over_keys(self.ends, cells);
        if cells >= self.cells_needed() {
            return whole;
        }
        let outliers = self.sorted.len() / OUTLIERS;
        let inner = [outliers, self.sorted.len() - 1 - outliers];
        let [low, high] = inner.map(|rank| self.sorted[rank].clamp(self.ends.0, self.ends.1));
        let (mut best, mut most) = (whole, 0);
        // Rows in the end cells cannot be told apart, so leaving some out must gain much.
        for (ends, weight) in [(self.ends, 3), ((low, high), 2)] {
            let trials = Axis::all_over(ends, cells.min(SAMPLE_ROWS));
            for (trial, axis) in trials.zip(Axis::all_over(ends, cells)) {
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
    /// Each key from `low` to `high` has a cell of its own, if there are enough.
    pub fn over_keys((low, high): (i64, i64), cells: usize) -> Self {
        let shift = shift_to_fit(high.abs_diff(low), cells);
        Self::new(low, high, Spacing::Keys { shift })
    }

    fn all_over((low, high): (i64, i64), cells: usize) -> impl Iterator<Item = Self> {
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

    pub fn len(&self) -> usize {
        self.last as usize + 1
    }

    #[inline(always)]
    pub fn cell(&self, key: i64) -> u32 {
        self.cells(&[key])[0] as u32
    }

    /// The first cell that has no key under this one. It may lie past the last.
    pub fn first_from(&self, key: i64) -> usize {
        let below = key.checked_sub(1);
        below.map_or(0, |below| self.cell(below) as usize + 1)
    }

    /// The cell of each key, and at least one more.
    pub fn table(&self, keys: &[i64]) -> Vec<u32> {
        let (whole, last) = padded(keys);
        let mut cells = vec![[0; LANES]; whole.len() + 1];
        vectorized!(kernel => for (nth, cells) in cells.iter_mut().enumerate() {
            *cells = self.tile(kernel, whole.get(nth).unwrap_or(&last));
        });
        cells.into_flattened()
    }

    #[inline(always)]
    pub fn tile(&self, kernel: impl Kernel, keys: &[i64; LANES]) -> [u32; LANES] {
        kernel.narrow(self.cells(keys))
    }

    #[inline(always)]
    fn cells<const N: usize>(&self, keys: &[i64; N]) -> [u64; N] {
        let low = self.low;
        match self.spacing {
            Spacing::Keys { shift } => self.each(keys, |key| key.wrapping_sub(low) as u64 >> shift),
            Spacing::Floats { start, per_unit } => self.each(keys, |key| {
                let rounded = (float(key) - start) * per_unit + ROUNDER;
                rounded.to_bits().wrapping_sub(ROUNDER.to_bits())
            }),
            Spacing::Magnitudes { shift } => {
                self.each(keys, |key| magnitude(key.wrapping_sub(low) as u64) >> shift)
            }
        }
    }

    /// `inner` counts from `low`. It may give anything for a key outside the two ends.
    #[inline(always)]
    fn each<const N: usize>(&self, keys: &[i64; N], inner: impl Fn(i64) -> u64) -> [u64; N] {
        let mut cells = [0; N];
        for lane in 0..N {
            let key = keys[lane];
            let cell = inner(key).wrapping_add(1);
            let cell = if key < self.low { 0 } else { cell };
            cells[lane] = if key > self.high {
                self.last.into()
            } else {
                cell
            };
        }
        cells
    }
}

/// The least shift that brings the numbers up to `greatest` into the cells between the two ends.
fn shift_to_fit(greatest: u64, cells: usize) -> u32 {
    let fits = |&shift: &u32| greatest >> shift < cells as u64 - 2;
    (0..63).find(fits).unwrap_or(63)
}

/// Rises like the logarithm, from 0.
#[inline(always)]
fn magnitude(distance: u64) -> u64 {
    (distance as f64 + 1.0).to_bits() - 1f64.to_bits()
}
