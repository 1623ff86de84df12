//! Up to 512 rows as bitmaps, which compare a point with all of them in one step for each column.
//!
//! The codes of each column are cut at quantiles into 32 *levels*. Each level has a bitmap of the
//! rows whose code is at or under the level's top. A point takes, in each column, the first level
//! whose top is no smaller than its code. With three levels in place of 32:
//!
//! ```text
//! rows            (1,9) (2,8) (4,5) (6,3)
//! first  <= 2       1     1     0     0
//! first  <= 4       1     1     1     0     <- the level of the points (4,6) and (3,6)
//! first  any        1     1     1     1
//! second <= 3       0     0     0     1
//! second <= 7       0     0     1     1     <- the level of both points
//! second any        1     1     1     1
//! ```
//!
//! Only the row (4,5) is in both bitmaps. It does beat (4,6), but only comes close to (3,6), so the
//! caller must still compare keys.
//!
//! The invariant is that every row that covers a point is in all of the point's bitmaps. The
//! sieve's ladders round the other way: they may miss a row that dominates, and never name a row
//! that does not.

use super::codes::{CodeRows, CodeWord, Codes};
use crate::dominance::kernels::{BITS, Bits, CODE_LANES, CodeLanes, Kernel, LANES, vectorized};

pub(crate) const SLAB_ROWS: usize = BITS;
const LEVELS: usize = CODE_LANES;
/// The number of codes that the levels of a column are chosen from.
const SAMPLE_ROWS: usize = 4 * LEVELS;

/// The bitmaps of up to 512 rows. The keys of the rows are stored by the slab's owner.
pub(crate) struct Slab {
    columns: Vec<SlabColumn>,
    /// The best corner of the slab, which is the least code of each column.
    pub corner: Vec<i16>,
    /// The best corner of each of the slab's tiles, as one strip.
    tile_corners: Codes,
    /// The codes of the rows, padded with 0.
    pub rows: CodeRows,
}

/// The levels of one column of a slab.
struct SlabColumn {
    /// The greatest code of each level.
    tops: CodeLanes,
    /// For each level, the rows whose code is at most the level's top.
    rows: [Bits; LEVELS],
}

impl Slab {
    /// Builds the slab of `codes`, which must have from 1 to 512 rows.
    pub fn new(codes: &Codes) -> Self {
        let tile_corners = codes.best_corners();
        Self {
            columns: (0..codes.width())
                .map(|c| SlabColumn::new(codes, c))
                .collect(),
            corner: tile_corners.corner(i16::min),
            tile_corners,
            rows: codes.by_row(0),
        }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(self.columns.as_slice()) + self.tile_corners.bytes() + self.rows.bytes()
    }

    /// Loads all bitmaps into the cache in order, which is several times faster than a cache miss
    /// for each.
    #[inline(always)]
    pub fn prefetch(&self, kernel: impl Kernel) {
        for column in &self.columns {
            for rows in &column.rows {
                kernel.prefetch(rows);
            }
        }
    }

    /// Returns for each of `points` the rows that cover it, and a few that only come close. Taking
    /// several points at once lets their look-ups overlap.
    #[inline(always)]
    pub fn near<const N: usize>(&self, kernel: impl Kernel, points: [&[CodeWord]; N]) -> [Bits; N] {
        let (mut rows, mut codes) = ([Bits::ALL; N], [&[][..]; N]);
        for nth in 0..N {
            codes[nth] = &points[nth].as_flattened()[..self.columns.len()];
        }
        for (place, column) in self.columns.iter().enumerate() {
            for nth in 0..N {
                let level = column.level(kernel, codes[nth][place]);
                rows[nth] = kernel.both(&rows[nth], &column.rows[level]);
            }
        }
        rows
    }

    /// Returns whether a row is [near](Self::near) `point`, in a tile whose best corner covers
    /// the point.
    ///
    /// The corners matter where a slab holds several clusters. A level may then span the gap
    /// between two, so that a point in the gap seems near to rows that lie far behind it.
    #[inline(always)]
    pub fn may_cover(&self, kernel: impl Kernel, point: &[CodeWord]) -> bool {
        const { assert!(SLAB_ROWS / LANES == CODE_LANES) };
        let [near] = self.near(kernel, [point]);
        !kernel.is_empty(&near)
            && kernel.tiles(&near) & self.tile_corners.at_most(kernel, 0, point.as_flattened()) != 0
    }
}

impl SlabColumn {
    fn new(codes: &Codes, column: usize) -> Self {
        let sampled = |nth| codes.get(nth * codes.len() / SAMPLE_ROWS, column);
        let sample = sorted(&std::array::from_fn(sampled));
        let mut tops = std::array::from_fn(|level| sample[level * SAMPLE_ROWS / LEVELS + 1]);
        tops[LEVELS - 1] = i16::MAX;

        let mut this = Self {
            tops: CodeLanes(tops),
            rows: [Bits::NONE; LEVELS],
        };
        vectorized!(kernel => for strip in 0..codes.strips() {
            let (lanes, occupied) = (&codes.strip(strip)[column], codes.occupied(strip));
            for (rows, &top) in this.rows.iter_mut().zip(&tops) {
                rows.0[strip] = occupied & !kernel.at_least(lanes, top.saturating_add(1));
            }
        });
        this
    }

    /// Returns the first level whose top is no smaller than `code`.
    #[inline(always)]
    fn level(&self, kernel: impl Kernel, code: i16) -> usize {
        // The last top is below no code, so the remainder changes nothing. It only spares the
        // caller a bounds check.
        kernel.count_below(&self.tops, code) as usize % LEVELS
    }
}

/// Sorts `codes` by counting the smaller codes of each. That takes no branch, and is several times
/// faster than a comparison sort.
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
    // Equal codes were all written to the first of their places, so the gaps are filled from the
    // left.
    (1..SAMPLE_ROWS).for_each(|nth| sorted[nth] = sorted[nth].max(sorted[nth - 1]));
    sorted
}
