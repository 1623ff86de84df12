//! Up to 512 rows as bitmaps, which compare a point with all of them in one step for each column.
//!
//! A column's codes are cut into 32 levels, and each level has a bit for every row at or under it.
//! The rows that may cover a point are in the bitmap of its level in every column:
//!
//! ```text
//! rows        (1,9) (2,8) (4,5) (6,3)
//! first  ≤ 4    1     1     1     0        The point (4,6) has these two levels,
//! second ≤ 7    0     0     1     1        and only the third row is in both.
//! ```

use super::codes::Codes;
use crate::dominance::kernels::{BITS, Bits, CODE_LANES, CodeLanes, Kernel, vectorized};

pub(crate) const SLAB_ROWS: usize = BITS;
const LEVELS: usize = CODE_LANES;
/// The rows that a column's levels are chosen from.
const SAMPLE_ROWS: usize = 4 * LEVELS;

pub(crate) struct Slab {
    columns: Vec<Column>,
    /// The least code of each column.
    pub corner: Vec<i16>,
}

struct Column {
    /// The greatest code of each level.
    tops: CodeLanes,
    rows: [Bits; LEVELS],
}

impl Slab {
    pub fn new(codes: &Codes) -> Self {
        Self {
            columns: (0..codes.width()).map(|c| Column::new(codes, c)).collect(),
            corner: codes.corner(i16::min),
        }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(self.columns.as_slice())
    }

    /// In order, which is several times faster than a miss for each bitmap.
    #[inline(always)]
    pub fn prefetch(&self, kernel: impl Kernel) {
        for column in &self.columns {
            for rows in &column.rows {
                kernel.prefetch(rows);
            }
        }
    }

    /// The rows that cover the point, and a few that come close.
    #[inline(always)]
    pub fn near(&self, kernel: impl Kernel, point: &[i16]) -> Bits {
        let mut rows = Bits::ALL;
        for (column, &code) in self.columns.iter().zip(point) {
            rows = kernel.both(&rows, &column.rows[column.level(kernel, code)]);
        }
        rows
    }
}

impl Column {
    fn new(codes: &Codes, column: usize) -> Self {
        let sampled = |nth| codes.get(nth * codes.len() / SAMPLE_ROWS, column);
        let sample = sorted(&std::array::from_fn(sampled));
        let mut tops = std::array::from_fn(|level| sample[level * SAMPLE_ROWS / LEVELS + 1]);
        tops[LEVELS - 1] = i16::MAX;

        let mut this = Self {
            tops: CodeLanes(tops),
            rows: [Bits::NONE; LEVELS],
        };
        vectorized!(kernel => for block in 0..codes.blocks() {
            let (lanes, occupied) = (&codes.block(block)[column], codes.occupied(block));
            for (rows, top) in this.rows.iter_mut().zip(tops) {
                rows.0[block] = occupied & !kernel.at_least(lanes, top.saturating_add(1));
            }
        });
        this
    }

    #[inline(always)]
    fn level(&self, kernel: impl Kernel, code: i16) -> usize {
        kernel.count_below(&self.tops, code) as usize % LEVELS
    }
}

/// Counting the smaller codes of each takes no branch, and is several times faster than a sort.
fn sorted(codes: &[i16; SAMPLE_ROWS]) -> [i16; SAMPLE_ROWS] {
    let ranks = vectorized!(_ => {
        let mut ranks = [0u16; SAMPLE_ROWS];
        for &other in codes {
            for nth in 0..SAMPLE_ROWS {
                ranks[nth] += u16::from(other < codes[nth]);
            }
        }
        ranks
    });
    let mut sorted = [i16::MIN; SAMPLE_ROWS];
    for (&rank, &code) in ranks.iter().zip(codes) {
        sorted[usize::from(rank)] = code;
    }
    // Equal codes have all taken the first of their places.
    (1..SAMPLE_ROWS).for_each(|nth| sorted[nth] = sorted[nth].max(sorted[nth - 1]));
    sorted
}
