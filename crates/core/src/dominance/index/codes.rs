//! Rows as 15-bit *codes*, which the bitmap index uses as coarse keys. A code is the cell of a key
//! on an [`Axis`], and has nothing to do with the codes of a dictionary. A register holds four
//! times as many codes as keys.
//!
//! A row that covers a point has no larger code than the point in any column. So a test on codes
//! lets that row through, along with a few rows that only come close.

use std::array::from_fn;

use crate::dominance::kernels::{CODE_LANES, CodeLanes, Kernel, LANES, vectorized};
use crate::dominance::keys::Keys;
use crate::dominance::keys::axis::{Axis, Distribution};

/// The most cells of an axis, chosen so that adding one to a code cannot overflow an `i16`.
const CELLS: usize = i16::MAX as usize - 1;
const STRIP_TILES: usize = CODE_LANES / LANES;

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
        let mut codes = Self::zeroed(len, axes.len());
        vectorized!(kernel => for tile in 0..len.div_ceil(LANES) {
            let strip = &mut codes.lanes[tile / STRIP_TILES * axes.len()..];
            for ((lanes, axis), keys) in strip.iter_mut().zip(axes).zip(keys.tile(first + tile)) {
                let cells = axis.tile(kernel, &keys.0);
                lanes.0.as_chunks_mut().0[tile % STRIP_TILES] = cells.map(|cell| cell as i16);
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
        let strip = &mut self.lanes[row / CODE_LANES * self.width..][..self.width];
        for (lanes, &code) in strip.iter_mut().zip(point) {
            lanes.0[row % CODE_LANES] = code;
        }
    }

    /// Returns all codes, row after row. Each row is filled up to whole words with `padding`.
    pub fn by_row(&self, padding: i16) -> CodeRows {
        let (row_words, padding) = (self.width.div_ceil(WORD_CODES), [padding; CODE_LANES]);
        let mut words = vec![[0; WORD_CODES]; self.len * row_words];
        for (strip, rows) in words.chunks_mut(CODE_LANES * row_words).enumerate() {
            for (word, columns) in self.strip(strip).chunks(WORD_CODES).enumerate() {
                let [a, b, c, d] = from_fn(|nth| columns.get(nth).map_or(&padding, |c| &c.0));
                for (lane, row) in (0..CODE_LANES).zip(rows.chunks_exact_mut(row_words)) {
                    row[word] = [a[lane], b[lane], c[lane], d[lane]];
                }
            }
        }
        CodeRows { words, row_words }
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

    /// Returns a matrix with one row for each tile: the tile's best corner, which is its least code
    /// in every column.
    pub fn best_corners(&self) -> Self {
        let mut corners = Self::zeroed(self.len.div_ceil(LANES), self.width);
        let mut corner = vec![0; self.width];
        vectorized!(_ => for tile in 0..corners.len {
            // No code is negative, so an unsigned minimum ignores lanes that are padded with ones.
            let rows = LANES.min(self.len - tile * LANES) as u16;
            let padding: [u16; LANES] = from_fn(|lane| u16::MAX * u16::from(lane as u16 >= rows));
            for (code, lanes) in corner.iter_mut().zip(self.strip(tile / STRIP_TILES)) {
                let codes = &lanes.0.as_chunks::<LANES>().0[tile % STRIP_TILES];
                let padded = (0..LANES).map(|lane| codes[lane] as u16 | padding[lane]);
                *code = padded.fold(u16::MAX, u16::min) as i16;
            }
            corners.set_row(tile, &corner);
        });
        corners
    }

    /// Returns a matrix with one row for each strip: the strip's worst corner, which is its greatest
    /// code in every column.
    pub fn worst_corners(&self) -> Self {
        let mut corners = Self::zeroed(self.strips(), self.width);
        let mut corner = vec![0; self.width];
        // A lane that holds no row has the code 0, or that of the key 0, and can only make a corner
        // worse.
        vectorized!(_ => for strip in 0..self.strips() {
            for (code, lanes) in corner.iter_mut().zip(self.strip(strip)) {
                *code = lanes.0.iter().fold(0i16, |most, &code| most.max(code));
            }
            corners.set_row(strip, &corner);
        });
        corners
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

/// The number of codes in a [`CodeWord`].
const WORD_CODES: usize = 4;

/// Neighbouring codes of one row, which are compared together as one 64-bit integer.
pub(crate) type CodeWord = [i16; WORD_CODES];

/// A matrix of codes that is laid out row after row.
pub(crate) struct CodeRows {
    words: Vec<CodeWord>,
    /// The number of words in a row.
    row_words: usize,
}

impl CodeRows {
    #[inline(always)]
    pub fn row(&self, row: usize) -> &[CodeWord] {
        &self.words[row * self.row_words..][..self.row_words]
    }

    pub fn bytes(&self) -> usize {
        size_of_val(self.words.as_slice())
    }
}

/// Returns whether `row` dominates `point`, if their codes can tell. They cannot if no code of the
/// row is larger, and some code is equal. The row's padding must be smaller than the point's.
#[inline(always)]
pub(crate) fn dominates(row: &[CodeWord], point: &[CodeWord]) -> Option<bool> {
    const TOP_BITS: u64 = 0x8000_8000_8000_8000;
    let integer =
        |word: &CodeWord| (word.iter().rev()).fold(0u64, |all, &c| all << 16 | c as u16 as u64);
    let (mut all_at_most, mut any_at_least) = (TOP_BITS, 0);
    for (row, point) in row.iter().map(integer).zip(point.iter().map(integer)) {
        // A code leaves its top bit free. That bit survives a subtraction unless it is borrowed.
        all_at_most &= (point | TOP_BITS) - row;
        any_at_least |= (row | TOP_BITS) - point;
    }
    match all_at_most == TOP_BITS {
        true => (any_at_least & TOP_BITS == 0).then_some(true),
        false => Some(false),
    }
}
