//! The [`Kernel`] trait, the types that it works on, and its portable implementation.
//!
//! The central operation is [`Kernel::compare`], which compares a tile of 16 rows with one point.

use super::floats::float_key;

/// The number of rows in a tile.
pub(crate) const LANES: usize = 16;

/// One key from each of 16 rows. A *tile* is a slice of `Lanes`, with one for each key column.
#[derive(Clone, Copy, Debug)]
#[repr(align(64))]
pub(crate) struct Lanes(pub [i64; LANES]);

impl Lanes {
    /// Returns the 16 `keys` from `first` on.
    #[inline(always)]
    pub fn at(keys: &[i64], first: usize) -> Self {
        let mut lanes = [0; LANES];
        lanes.copy_from_slice(&keys[first..][..LANES]);
        Self(lanes)
    }
}

/// The number of rows in a strip of codes.
pub(crate) const CODE_LANES: usize = 32;

/// One 15-bit code from each of 32 rows. A *strip* is a slice of `CodeLanes`, with one for each key
/// column. `index/codes.rs` explains the codes.
#[derive(Clone, Copy, Debug)]
#[repr(align(64))]
pub(crate) struct CodeLanes(pub [i16; CODE_LANES]);

/// The number of rows in a [`Bits`].
pub(crate) const BITS: usize = 512;

/// A bitmap of 512 rows, which fills one cache line or one AVX-512 register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(align(64))]
pub(crate) struct Bits(pub [u32; BITS / CODE_LANES]);

impl Bits {
    pub const NONE: Self = Self([0; _]);
    pub const ALL: Self = Self([u32::MAX; _]);
}

/// The relation in which one row must stand to another to beat it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Relation {
    /// The row is at least as good in every column, and better in at least one.
    Dominates,
    /// The row dominates or equals the other.
    Covers,
}

/// The result of comparing a tile with a point, with one bit for each row of the tile.
///
/// ```text
/// row, against the point (4,6)   (3,5)       (4,6)    (5,7)          (2,9)
/// better                         1           0        0              1
/// worse                          0           0        1              1
/// so the row                     dominates   equals   is dominated   is incomparable
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Comparison {
    /// The rows that are better than the point in at least one column.
    pub better: u16,
    /// The rows that are worse than the point in at least one column.
    pub worse: u16,
}

impl Comparison {
    /// Adds the comparison of the same rows in further columns.
    #[inline(always)]
    pub fn add(&mut self, other: Self) {
        self.better |= other.better;
        self.worse |= other.worse;
    }

    /// Returns the rows that stand in `relation` to the point.
    #[inline(always)]
    pub fn winners(self, relation: Relation) -> u16 {
        match relation {
            Relation::Dominates => self.better & !self.worse,
            Relation::Covers => !self.worse,
        }
    }

    /// Returns the rows that the point dominates.
    #[inline(always)]
    pub fn losers(self) -> u16 {
        self.worse & !self.better
    }

    /// Returns the rows that the point does not cover.
    #[inline(always)]
    pub fn uncovered(self) -> u16 {
        self.better
    }
}

/// The vector operations of one instruction set. Get a kernel with `vectorized!`.
///
/// The default methods are portable, and every override must give the same results, which
/// `tests/kernels.rs` checks. In a returned mask, bit `i` belongs to lane `i`.
pub(crate) trait Kernel: Copy {
    /// The number of [`Bits`] that a loop can keep in registers. It must divide [`LANES`].
    const BITS_IN_REGISTERS: usize = 4;

    /// Compares each row of `tile` with `point`, which has a key for each column.
    fn compare(self, tile: &[Lanes], point: &[i64]) -> Comparison;

    /// Compares the 16 rows from `first` on with the 16 rows from `second` on, pair by pair. Each
    /// row of the second 16 takes the place of the point.
    #[inline(always)]
    fn compare_pairs(self, columns: &[Vec<i64>], first: usize, second: usize) -> Comparison {
        let (mut better, mut worse) = (0, 0);
        for keys in columns {
            let (first, second) = (Lanes::at(keys, first), Lanes::at(keys, second));
            better |= self.greater(&second, &first);
            worse |= self.greater(&first, &second);
        }
        Comparison { better, worse }
    }

    /// Compares one column of floats with `point` as their keys would compare. `point` must not be
    /// NaN.
    #[inline(always)]
    fn compare_floats(self, values: &[f64; LANES], point: f64, flip: i64) -> Comparison {
        let mut keys = [0; LANES];
        for lane in 0..LANES {
            keys[lane] = float_key(values[lane], flip);
        }
        self.compare(&[Lanes(keys)], &[float_key(point, flip)])
    }

    /// Returns the lanes whose key is greater than their limit.
    #[inline(always)]
    fn greater(self, keys: &Lanes, limits: &Lanes) -> u16 {
        let mut over = Lanes([0; LANES]);
        for lane in 0..LANES {
            over.0[lane] = i64::from(keys.0[lane] > limits.0[lane]);
        }
        self.compare(&[over], &[0]).worse
    }

    /// Returns the low 32 bits of each number.
    #[inline(always)]
    fn narrow(self, numbers: [u64; LANES]) -> [u32; LANES] {
        let mut low = [0; LANES];
        for lane in 0..LANES {
            low[lane] = numbers[lane] as u32;
        }
        low
    }

    /// Counts the lanes whose code is smaller than `code`.
    #[inline(always)]
    fn count_below(self, lanes: &CodeLanes, code: i16) -> u32 {
        self.at_least(lanes, code).count_zeros()
    }

    /// Returns the rows of `strip` whose codes are nowhere smaller than the codes of `point`.
    #[inline(always)]
    fn all_at_least(self, strip: &[CodeLanes], point: &[i16]) -> u32 {
        let mut rows = u32::MAX;
        for (lanes, &code) in strip.iter().zip(point) {
            rows &= self.at_least(lanes, code);
        }
        rows
    }

    /// Returns whether no bit of `rows` is set.
    #[inline(always)]
    fn is_empty(self, rows: &Bits) -> bool {
        self.tiles(rows) == 0
    }

    /// Returns the lanes whose code is no smaller than `code`.
    #[inline(always)]
    fn at_least(self, lanes: &CodeLanes, code: i16) -> u32 {
        (0..CODE_LANES).fold(0, |mask, lane| {
            mask | u32::from(lanes.0[lane] >= code) << lane
        })
    }

    /// Returns the intersection of two bitmaps.
    #[inline(always)]
    fn both(self, a: &Bits, b: &Bits) -> Bits {
        Bits(std::array::from_fn(|word| a.0[word] & b.0[word]))
    }

    /// Returns a bit for each of the 32 tiles of a bitmap, which is set if the tile has one of
    /// `rows`.
    #[inline(always)]
    fn tiles(self, rows: &Bits) -> u32 {
        let pair = |word: u32| u32::from(word as u16 != 0) | u32::from(word >> 16 != 0) << 1;
        (rows.0.iter().rev()).fold(0, |tiles, &word| tiles << 2 | pair(word))
    }

    /// Returns the entry of `table` for each code. Every code must lie within the table.
    #[inline(always)]
    fn look_up(self, table: &[u32], codes: &[u32; LANES]) -> [u32; LANES] {
        look_up(table, codes)
    }

    /// Appends up to `groups` groups of 8 numbers that are packed in `width` bits each, low bits
    /// first. Returns the number of groups that it decoded, and leaves the rest to the caller.
    #[inline(always)]
    fn unpack(self, _bytes: &[u8], _width: usize, _groups: usize, _to: &mut Vec<u32>) -> usize {
        0
    }

    /// Asks the processor to load a bitmap that will soon be read.
    #[inline(always)]
    fn prefetch(self, _bits: &Bits) {}

    /// Writes `first` plus the position of each set bit of `mask` to the start of `to`. `to` must
    /// have room for 32 numbers, and the places after the written numbers may be overwritten.
    #[inline(always)]
    fn list(self, mut mask: u32, first: u32, to: &mut [u32]) {
        // The loop writes four numbers at a time, since a branch for each would be mispredicted.
        for some in to[..CODE_LANES].as_chunks_mut::<4>().0 {
            for place in some {
                *place = first + mask.trailing_zeros();
                mask &= mask.wrapping_sub(1);
            }
            if mask == 0 {
                break;
            }
        }
    }
}

/// Implements [`Kernel::look_up`] portably. It is a free function so that an override can fall back
/// on it.
#[inline(always)]
pub(crate) fn look_up(table: &[u32], codes: &[u32; LANES]) -> [u32; LANES] {
    let mut found = [0; LANES];
    for lane in 0..LANES {
        found[lane] = table[codes[lane] as usize];
    }
    found
}

/// Splits `values` into whole tiles and one more tile, which holds the remaining values and then
/// zeros.
#[inline(always)]
pub(crate) fn padded<T: Copy + Default>(values: &[T]) -> (&[[T; LANES]], [T; LANES]) {
    let (whole, rest) = values.as_chunks();
    let mut last = [T::default(); LANES];
    last[..rest.len()].copy_from_slice(rest);
    (whole, last)
}

/// The kernel in plain Rust, which tests compare the other kernels with. It is also what runs on
/// ARM, where NEON needs no detection and the compiler is free to use it.
#[derive(Clone, Copy)]
pub(crate) struct Portable;

impl Kernel for Portable {
    #[inline(always)]
    fn compare(self, tile: &[Lanes], point: &[i64]) -> Comparison {
        let (mut better, mut worse) = ([0i64; LANES], [0i64; LANES]);
        for (keys, &key) in tile.iter().zip(point) {
            for lane in 0..LANES {
                better[lane] |= -i64::from(keys.0[lane] < key);
                worse[lane] |= -i64::from(keys.0[lane] > key);
            }
        }
        let bits = |all: [i64; LANES]| (0..LANES).fold(0, |m, i| m | (all[i] & (1 << i))) as u16;
        Comparison {
            better: bits(better),
            worse: bits(worse),
        }
    }
}
