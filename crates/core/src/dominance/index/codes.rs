//! Rows as 15-bit codes, which are cells of an [`Axis`]. A register holds four times as many of
//! them as of keys.
//!
//! A row that is at least as good as a point has no larger code. So a test on codes lets it
//! through, along with a few rows that only come close.

use crate::dominance::kernels::{CODE_LANES, CodeLanes, Kernel, LANES, vectorized};
use crate::dominance::keys::Keys;
use crate::dominance::keys::axis::{Axis, Spread};

/// One more than any code is still a code.
const CELLS: usize = i16::MAX as usize - 1;

/// An axis for each column.
pub(crate) fn axes(keys: &Keys) -> Vec<Axis> {
    let spreads = Spread::of_columns(keys);
    spreads.iter().map(|spread| spread.axis(CELLS)).collect()
}

/// A matrix of codes, in blocks of 32 rows.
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

    pub fn of(keys: &Keys, axes: &[Axis]) -> Self {
        Self::of_tiles(keys, 0, keys.len(), axes)
    }

    /// So many rows from a tile on.
    pub fn of_tiles(keys: &Keys, first: usize, len: usize, axes: &[Axis]) -> Self {
        const TILES: usize = CODE_LANES / LANES;
        let mut codes = Self::zeroed(len, axes.len());
        vectorized!(kernel => for tile in 0..len.div_ceil(LANES) {
            let block = &mut codes.lanes[tile / TILES * axes.len()..];
            for ((lanes, axis), keys) in block.iter_mut().zip(axes).zip(keys.tile(first + tile)) {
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

    #[inline(always)]
    pub fn blocks(&self) -> usize {
        self.len.div_ceil(CODE_LANES)
    }

    pub fn bytes(&self) -> usize {
        size_of_val(self.lanes.as_slice())
    }

    #[inline(always)]
    pub fn block(&self, block: usize) -> &[CodeLanes] {
        &self.lanes[block * self.width..][..self.width]
    }

    /// The lanes of a block that hold rows.
    #[inline(always)]
    pub fn occupied(&self, block: usize) -> u32 {
        ((1u64 << (self.len - block * CODE_LANES).min(CODE_LANES)) - 1) as u32
    }

    #[inline(always)]
    pub fn get(&self, row: usize, column: usize) -> i16 {
        self.lanes[row / CODE_LANES * self.width + column].0[row % CODE_LANES]
    }

    #[inline(always)]
    pub fn set_row(&mut self, row: usize, point: &[i16]) {
        let block = &mut self.lanes[row / CODE_LANES * self.width..];
        for (lanes, &code) in block.iter_mut().zip(point) {
            lanes.0[row % CODE_LANES] = code;
        }
    }

    /// Row after row.
    pub fn points(&self) -> Vec<i16> {
        let mut points = vec![0; self.len * self.width];
        for (row, point) in points.chunks_exact_mut(self.width).enumerate() {
            for (code, lanes) in point.iter_mut().zip(self.block(row / CODE_LANES)) {
                *code = lanes.0[row % CODE_LANES];
            }
        }
        points
    }

    /// Each column's codes, folded into one. There must be a row.
    #[inline(always)]
    pub fn corner(&self, choose: impl Fn(i16, i16) -> i16) -> Vec<i16> {
        let column = |column: usize| {
            let rows = |block| self.occupied(block).count_ones() as usize;
            let blocks = (0..self.blocks()).map(|b| &self.block(b)[column].0[..rows(b)]);
            let fold = |so_far, codes: &[i16]| codes.iter().copied().fold(so_far, &choose);
            blocks.fold(self.get(0, column), fold)
        };
        (0..self.width).map(column).collect()
    }

    /// The lanes of a block whose codes are nowhere smaller than the point's.
    #[inline(always)]
    pub fn at_least(&self, kernel: impl Kernel, block: usize, point: &[i16]) -> u32 {
        kernel.all_at_least(self.block(block), point)
    }

    /// The rows of a block whose codes are nowhere larger than the point's.
    #[inline(always)]
    pub fn at_most(&self, kernel: impl Kernel, block: usize, point: &[i16]) -> u32 {
        let mut rows = self.occupied(block);
        for (lanes, &code) in self.block(block).iter().zip(point) {
            rows &= !kernel.at_least(lanes, code + 1);
        }
        rows
    }
}
