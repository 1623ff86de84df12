//! [`Keys`], a matrix of integer keys that is laid out for the kernels.

use std::array::from_fn;
use std::cell::Cell;
use std::cmp::Ordering;
use std::ops::Range;

use crate::dominance::kernels::{LANES, Lanes, vectorized};
use crate::dominance::threads;

/// The number of key columns that hold a row's `DIFF` group, if there are groups.
///
/// The first column holds the group's number and the second its complement. One row can be at least
/// as good as another in both only if their groups are equal, so comparisons need not know of
/// groups.
pub(crate) const GROUP_COLUMNS: usize = 2;

/// The largest buffer that a thread keeps for reuse.
const MOST_SPARE_BYTES: usize = 1 << 20;

thread_local! {
    /// The buffer of this thread's last batch of keys, which the next batch can reuse without
    /// zeroing it.
    static SPARE: Cell<Vec<Lanes>> = const { Cell::new(Vec::new()) };
}

/// Rows of keys, where smaller is better, stored in tiles of 16 rows.
///
/// Within a tile the keys lie column by column, so a kernel loads one key of 16 rows at once. With
/// 20 rows of two columns, the memory holds:
///
/// ```text
/// |             tile 0              |                  tile 1                   |
/// | column 0       | column 1       | column 0            | column 1            |
/// | rows 0 to 15   | rows 0 to 15   | rows 16 to 19, pad  | rows 16 to 19, pad  |
/// ```
///
/// A kernel compares the padding too, so its result must be masked with [`Self::occupied`].
#[derive(Clone, Debug)]
pub(crate) struct Keys {
    lanes: Vec<Lanes>,
    /// The number of rows.
    len: usize,
    /// The number of columns, including the group columns.
    width: usize,
    /// Whether the first [`GROUP_COLUMNS`] columns hold a `DIFF` group.
    grouped: bool,
}

impl Keys {
    pub fn zeroed(len: usize, width: usize, grouped: bool) -> Self {
        Self {
            lanes: vec![Lanes([0; LANES]); len.div_ceil(LANES) * width],
            len,
            width,
            grouped,
        }
    }

    /// Creates a matrix whose rows hold arbitrary keys, for a caller that will overwrite them. It
    /// reuses the buffer that [`Self::recycle`] left, if that has about the right size.
    pub fn stale(len: usize, width: usize, grouped: bool) -> Self {
        let (mut lanes, count) = (SPARE.take(), len.div_ceil(LANES) * width);
        if !(count..=4 * count).contains(&lanes.capacity()) {
            SPARE.set(lanes);
            return Self::zeroed(len, width, grouped);
        }
        // Cutting off the last tile and adding it back zeroes its padding.
        lanes.truncate(count.saturating_sub(width));
        lanes.resize(count, Lanes([0; LANES]));
        Self {
            lanes,
            len,
            width,
            grouped,
        }
    }

    /// Gives this matrix's buffer to the next call of [`Self::stale`] on this thread.
    pub fn recycle(self) {
        if self.lanes.capacity() * size_of::<Lanes>() <= MOST_SPARE_BYTES {
            SPARE.set(self.lanes);
        }
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Returns the numbers of all rows, in increasing order.
    pub fn all_rows(&self) -> Vec<u32> {
        (0..self.len as u32).collect()
    }

    pub fn width(&self) -> usize {
        self.width
    }

    pub fn is_grouped(&self) -> bool {
        self.grouped
    }

    /// Returns the columns that hold `MIN` and `MAX` criteria, which are all but the group columns.
    pub fn criteria(&self) -> Range<usize> {
        let first = if self.grouped { GROUP_COLUMNS } else { 0 };
        first..self.width
    }

    /// Returns the number of a row's `DIFF` group, or 0 if there are no groups.
    pub fn group(&self, row: u32) -> i64 {
        match self.grouped {
            true => self.get(row as usize, 0),
            false => 0,
        }
    }

    /// Returns one more than the greatest group number, which for fitted rows is the number of
    /// their groups.
    pub fn groups(&self) -> usize {
        let greatest = (0..self.len as u32).map(|row| self.group(row)).max();
        greatest.map_or(0, |greatest| (greatest + 1) as usize)
    }

    pub fn bytes(&self) -> usize {
        size_of_val(self.lanes.as_slice())
    }

    /// Returns the number of tiles, the last of which may be partly filled.
    #[inline(always)]
    pub fn tiles(&self) -> usize {
        self.len.div_ceil(LANES)
    }

    #[inline(always)]
    pub fn tile(&self, tile: usize) -> &[Lanes] {
        &self.lanes[tile * self.width..][..self.width]
    }

    /// Returns a mask of the lanes of `tile` that hold rows. Only the last tile can have other
    /// lanes.
    #[inline(always)]
    pub fn occupied(&self, tile: usize) -> u16 {
        let rows = (self.len - tile * LANES).min(LANES);
        ((1u32 << rows) - 1) as u16
    }

    #[inline(always)]
    pub fn get(&self, row: usize, column: usize) -> i64 {
        self.lanes[row / LANES * self.width + column].0[row % LANES]
    }

    #[inline(always)]
    pub fn set(&mut self, row: usize, column: usize, key: i64) {
        self.lanes[row / LANES * self.width + column].0[row % LANES] = key;
    }

    /// Copies the keys of `row` into `point`.
    #[inline(always)]
    pub fn copy_row(&self, row: usize, point: &mut [i64]) {
        for (key, lanes) in point.iter_mut().zip(self.tile(row / LANES)) {
            *key = lanes.0[row % LANES];
        }
    }

    /// Fills `column` with the `key` of each of `values`.
    #[inline(always)]
    pub fn fill<T: Copy>(&mut self, column: usize, values: &[T], key: impl Fn(T) -> i64) {
        let (whole, rest) = values.as_chunks::<LANES>();
        for (tile, values) in whole.iter().enumerate() {
            let mut keys = [0; LANES];
            for lane in 0..LANES {
                keys[lane] = key(values[lane]);
            }
            self.lanes[tile * self.width + column] = Lanes(keys);
        }
        for (lane, &value) in rest.iter().enumerate() {
            self.set(whole.len() * LANES + lane, column, key(value));
        }
    }

    /// Returns a new matrix of the given `rows`, in that order.
    pub fn take(&self, rows: &[u32]) -> Self {
        self.take_parallel(rows, 1)
    }

    /// Works like [`Self::take`], on up to `threads` threads.
    pub fn take_parallel(&self, rows: &[u32], threads: usize) -> Self {
        const PART_TILES: usize = 1024;
        let mut taken = Self::zeroed(rows.len(), self.width, self.grouped);
        let parts = taken.lanes.chunks_mut(PART_TILES * self.width);
        let copy = |(tiles, rows): (&mut [Lanes], &[u32])| {
            for (tile, rows) in tiles.chunks_mut(self.width).zip(rows.chunks(LANES)) {
                // If the 16 rows are exactly one tile of the source, the tile is copied whole.
                let first = rows[0] as usize / LANES;
                if rows
                    .iter()
                    .map(|&row| row as usize)
                    .eq(first * LANES..(first + 1) * LANES)
                {
                    tile.copy_from_slice(self.tile(first));
                    continue;
                }
                for (column, lanes) in tile.iter_mut().enumerate() {
                    for (key, &row) in lanes.0.iter_mut().zip(rows) {
                        *key = self.get(row as usize, column);
                    }
                }
            }
        };
        threads::map(parts.zip(rows.chunks(PART_TILES * LANES)), threads, copy);
        taken
    }

    /// Returns the least and the greatest key of each column, or zeros for a column that has none.
    /// `i64::MIN` and `i64::MAX` are ignored, since they stand for unknown bounds and NULL.
    pub fn ends(&self) -> Vec<(i64, i64)> {
        // The minimum is taken of `key - 1` and the maximum of `key + 1`. The key to be ignored
        // then wraps around to the other end, and needs no branch.
        let mut lanes = vec![([i64::MAX; LANES], [i64::MIN; LANES]); self.width];
        vectorized!(_ => for tile in 0..self.tiles() {
            let rows = self.occupied(tile).count_ones() as usize;
            for ((lows, highs), keys) in lanes.iter_mut().zip(self.tile(tile)) {
                let mut keys = keys.0;
                if rows < LANES {
                    let first = keys[0];
                    keys[rows..].fill(first);
                }
                *lows = from_fn(|lane| lows[lane].min(keys[lane].wrapping_sub(1)));
                *highs = from_fn(|lane| highs[lane].max(keys[lane].wrapping_add(1)));
            }
        });
        let ends = |(lows, highs): ([i64; LANES], [i64; LANES])| {
            let low = lows.into_iter().min()?.checked_add(1)?;
            let high = highs.into_iter().max()?.checked_sub(1)?;
            (low <= high).then_some((low, high))
        };
        lanes
            .into_iter()
            .map(|lanes| ends(lanes).unwrap_or_default())
            .collect()
    }

    /// Returns at most `most` rows, evenly spaced from the last row backwards.
    pub fn sample(&self, most: usize) -> Self {
        let step = self.len.div_ceil(most).max(1);
        self.take(&(0..self.len as u32).rev().step_by(step).collect::<Vec<_>>())
    }

    /// Returns a matrix with one row for each tile: the tile's best corner, which is its least key
    /// in every column.
    pub fn corners(&self) -> Self {
        let mut corners = Self::zeroed(self.tiles(), self.width, self.grouped);
        vectorized!(_ => for tile in 0..self.tiles() {
            let rows = self.occupied(tile).count_ones() as usize;
            for (column, lanes) in self.tile(tile).iter().enumerate() {
                let best = lanes.0[..rows].iter().fold(i64::MAX, |a, &b| a.min(b));
                corners.set(tile, column, best);
            }
        });
        corners
    }

    /// Compares two rows in lexicographic order, in which a row comes after every row that
    /// dominates it.
    pub fn compare_rows(&self, a: u32, b: u32) -> Ordering {
        let keys = |row: u32| (0..self.width).map(move |column| self.get(row as usize, column));
        keys(a).cmp(keys(b))
    }
}

/// Returns the positions of the set bits of `mask`, lowest first.
#[inline(always)]
pub(crate) fn set_bits(mut mask: u16) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let bit = (mask != 0).then(|| mask.trailing_zeros() as usize);
        mask &= mask.wrapping_sub(1);
        bit
    })
}
