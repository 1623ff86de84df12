//! Rows as 15-bit *codes*, which the bitmap index uses as coarse keys. A code is the cell of a key
//! on an [`Axis`], and has nothing to do with the codes of a dictionary. A register holds four
//! times as many codes as keys.
//!
//! A row that covers a point has no larger code than the point in any column. So a test on codes
//! lets that row through, along with a few rows that only come close.

use crate::dominance::kernels::{CODE_LANES, CodeLanes, Kernel, LANES, vectorized};
use crate::dominance::keys::Keys;
use crate::dominance::keys::axis::{Axis, Distribution};

/// The most cells of an axis, chosen so that adding one to a code cannot overflow an `i16`.
const CELLS: usize = i16::MAX as usize - 1;

/// Chooses the axis that turns each column of `keys` into codes.
pub(crate) fn axes(keys: &Keys) -> Vec<Axis> {
    let distributions = Distribution::of_columns(keys);
    distributions
        .iter()
        .map(|distribution| distribution.axis(CELLS))
        .collect()
}

/// A matrix of codes. It is laid out like [`Keys`], in *strips* of 32 rows where that has tiles of
/// 16.
pub(crate) struct Codes {
    lanes: Vec<CodeLanes>,
    len: usize,
    width: usize,
}

impl Codes {
    pub fn zeroed(len: usize, width: usize) -> Self {
        let lanes = vec![CodeLanes([0; CODE_LANES]); len.div_ceil(CODE_LANES) * width];
        Self { lanes, len, width }
    }

    /// Returns the codes of all rows of `keys`.
    pub fn of(keys: &Keys, axes: &[Axis]) -> Self {
        Self::of_tiles(keys, 0, keys.len(), axes)
    }

    /// Returns the codes of `len` rows of `keys`, starting at the tile `first`.
    pub fn of_tiles(keys: &Keys, first: usize, len: usize, axes: &[Axis]) -> Self {
        const TILES: usize = CODE_LANES / LANES;
        let mut codes = Self::zeroed(len, axes.len());
        vectorized!(kernel => for tile in 0..len.div_ceil(LANES) {
            let strip = &mut codes.lanes[tile / TILES * axes.len()..];
            for ((lanes, axis), keys) in strip.iter_mut().zip(axes).zip(keys.tile(first + tile)) {
                let cells = axis.tile(kernel, &keys.0);
                lanes.0.as_chunks_mut().0[tile % TILES] = cells.map(|cell| cell as i16);
            }
        });
        codes
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub fn width(&self) -> usize {
        self.width
    }

    /// Returns the number of strips, the last of which may be partly filled.
    #[inline(always)]
    pub fn strips(&self) -> usize {
        self.len.div_ceil(CODE_LANES)
    }

    pub fn bytes(&self) -> usize {
        size_of_val(self.lanes.as_slice())
    }

    #[inline(always)]
    pub fn strip(&self, strip: usize) -> &[CodeLanes] {
        &self.lanes[strip * self.width..][..self.width]
    }

    /// Returns a mask of the lanes of `strip` that hold rows.
    #[inline(always)]
    pub fn occupied(&self, strip: usize) -> u32 {
        ((1u64 << (self.len - strip * CODE_LANES).min(CODE_LANES)) - 1) as u32
    }

    #[inline(always)]
    pub fn get(&self, row: usize, column: usize) -> i16 {
        self.lanes[row / CODE_LANES * self.width + column].0[row % CODE_LANES]
    }

    #[inline(always)]
    pub fn set_row(&mut self, row: usize, point: &[i16]) {
        let strip = &mut self.lanes[row / CODE_LANES * self.width..];
        for (lanes, &code) in strip.iter_mut().zip(point) {
            lanes.0[row % CODE_LANES] = code;
        }
    }

    /// Returns all codes, row after row.
    pub fn points(&self) -> Vec<i16> {
        let mut points = vec![0; self.len * self.width];
        for (row, point) in points.chunks_exact_mut(self.width).enumerate() {
            for (code, lanes) in point.iter_mut().zip(self.strip(row / CODE_LANES)) {
                *code = lanes.0[row % CODE_LANES];
            }
        }
        points
    }

    /// Folds the codes of each column with `choose`: `min` gives the best corner and `max` the
    /// worst. The matrix must have a row.
    #[inline(always)]
    pub fn corner(&self, choose: impl Fn(i16, i16) -> i16) -> Vec<i16> {
        let column = |column: usize| {
            let rows = |strip| self.occupied(strip).count_ones() as usize;
            let strips = (0..self.strips()).map(|b| &self.strip(b)[column].0[..rows(b)]);
            let fold = |so_far, codes: &[i16]| codes.iter().copied().fold(so_far, &choose);
            strips.fold(self.get(0, column), fold)
        };
        (0..self.width).map(column).collect()
    }

    /// Returns the lanes of `strip` whose codes are nowhere smaller than the point's. The mask may
    /// include lanes that hold no row.
    #[inline(always)]
    pub fn at_least(&self, kernel: impl Kernel, strip: usize, point: &[i16]) -> u32 {
        kernel.all_at_least(self.strip(strip), point)
    }

    /// Returns the rows of `strip` whose codes are nowhere larger than the point's.
    #[inline(always)]
    pub fn at_most(&self, kernel: impl Kernel, strip: usize, point: &[i16]) -> u32 {
        let mut rows = self.occupied(strip);
        for (lanes, &code) in self.strip(strip).iter().zip(point) {
            rows &= !kernel.at_least(lanes, code + 1);
        }
        rows
    }
}
