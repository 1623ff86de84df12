//! The vector operations, of which the first compares 16 rows with a point, and their portable twins.

use super::floats::float_key;

pub(crate) const LANES: usize = 16;

/// One key of each of 16 rows. A *tile* is a slice of these, one for each key column.
#[derive(Clone, Copy, Debug)]
#[repr(align(64))]
pub(crate) struct Lanes(pub [i64; LANES]);

pub(crate) const CODE_LANES: usize = 32;

/// One code of each of 32 rows.
#[derive(Clone, Copy, Debug)]
#[repr(align(64))]
pub(crate) struct CodeLanes(pub [i16; CODE_LANES]);

pub(crate) const BITS: usize = 512;

/// One bit for each of 512 rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(align(64))]
pub(crate) struct Bits(pub [u32; BITS / CODE_LANES]);

impl Bits {
    pub const NONE: Self = Self([0; _]);
    pub const ALL: Self = Self([u32::MAX; _]);
}

/// How one row must stand to another to eliminate it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relation {
    /// At least as good everywhere, and better somewhere.
    Dominates,
    /// Dominates or equals.
    Covers,
}

/// One bit for each row of a tile.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Comparison {
    /// The row is better than the point in some column.
    pub better: u16,
    /// The row is worse than the point in some column.
    pub worse: u16,
}

impl Comparison {
    /// Takes in how the same rows compare in more columns.
    #[inline(always)]
    pub fn add(&mut self, other: Self) {
        self.better |= other.better;
        self.worse |= other.worse;
    }

    /// The rows that eliminate the point.
    #[inline(always)]
    pub fn winners(self, relation: Relation) -> u16 {
        match relation {
            Relation::Dominates => self.better & !self.worse,
            Relation::Covers => !self.worse,
        }
    }

    /// The rows that the point dominates.
    #[inline(always)]
    pub fn losers(self) -> u16 {
        self.worse & !self.better
    }

    /// The rows that the point does not cover.
    #[inline(always)]
    pub fn uncovered(self) -> u16 {
        self.better
    }
}

pub(crate) trait Kernel: Copy {
    /// How many [`Bits`] a loop can keep in registers. It divides [`LANES`].
    const BITS_IN_REGISTERS: usize = 4;

    fn compare(self, tile: &[Lanes], point: &[i64]) -> Comparison;

    /// The same for the keys of one column of floats, and of a point that is not NaN.
    #[inline(always)]
    fn compare_floats(self, values: &[f64; LANES], point: f64, flip: i64) -> Comparison {
        let mut keys = [0; LANES];
        for lane in 0..LANES {
            keys[lane] = float_key(values[lane], flip);
        }
        self.compare(&[Lanes(keys)], &[float_key(point, flip)])
    }

    /// The lanes whose key is greater than their limit.
    #[inline(always)]
    fn greater(self, keys: &Lanes, limits: &Lanes) -> u16 {
        let mut over = Lanes([0; LANES]);
        for lane in 0..LANES {
            over.0[lane] = i64::from(keys.0[lane] > limits.0[lane]);
        }
        self.compare(&[over], &[0]).worse
    }

    /// The low half of each number.
    #[inline(always)]
    fn narrow(self, numbers: [u64; LANES]) -> [u32; LANES] {
        let mut low = [0; LANES];
        for lane in 0..LANES {
            low[lane] = numbers[lane] as u32;
        }
        low
    }

    /// How many of the codes are smaller than this one.
    #[inline(always)]
    fn count_below(self, lanes: &CodeLanes, code: i16) -> u32 {
        self.at_least(lanes, code).count_zeros()
    }

    /// The lanes whose codes are nowhere smaller than the point's.
    #[inline(always)]
    fn all_at_least(self, block: &[CodeLanes], point: &[i16]) -> u32 {
        let mut rows = u32::MAX;
        for (lanes, &code) in block.iter().zip(point) {
            rows &= self.at_least(lanes, code);
        }
        rows
    }

    #[inline(always)]
    fn is_empty(self, rows: &Bits) -> bool {
        self.tiles(rows) == 0
    }

    /// The lanes whose code is no smaller than this one.
    #[inline(always)]
    fn at_least(self, lanes: &CodeLanes, code: i16) -> u32 {
        (0..CODE_LANES).fold(0, |mask, lane| {
            mask | u32::from(lanes.0[lane] >= code) << lane
        })
    }

    #[inline(always)]
    fn both(self, a: &Bits, b: &Bits) -> Bits {
        Bits(std::array::from_fn(|word| a.0[word] & b.0[word]))
    }

    /// A bit for each tile that has one of these rows.
    #[inline(always)]
    fn tiles(self, rows: &Bits) -> u32 {
        let pair = |word: u32| u32::from(word as u16 != 0) | u32::from(word >> 16 != 0) << 1;
        (rows.0.iter().rev()).fold(0, |tiles, &word| tiles << 2 | pair(word))
    }

    /// The table's entry for each code, of which none lies past its end.
    #[inline(always)]
    fn look_up(self, table: &[u32], codes: &[u32; LANES]) -> [u32; LANES] {
        look_up(table, codes)
    }

    /// Appends up to so many groups of 8 numbers that are packed in `width` bits each, low bits first.
    /// Returns how many it did, and leaves the rest to the caller.
    #[inline(always)]
    fn unpack(self, _bytes: &[u8], _width: usize, _groups: usize, _to: &mut Vec<u32>) -> usize {
        0
    }

    /// Asks for memory that will soon be read.
    #[inline(always)]
    fn prefetch(self, _bits: &Bits) {}

    /// Writes `first` plus the position of each set bit. `to` has room for 32, and what lies after
    /// those written may change.
    #[inline(always)]
    fn list(self, mut mask: u32, first: u32, to: &mut [u32]) {
        // Several at a time, since a branch for each would be mispredicted.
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

#[inline(always)]
pub(crate) fn look_up(table: &[u32], codes: &[u32; LANES]) -> [u32; LANES] {
    let mut found = [0; LANES];
    for lane in 0..LANES {
        found[lane] = table[codes[lane] as usize];
    }
    found
}

/// The values in whole tiles, and those left over as one more, with zeros after them.
#[inline(always)]
pub(crate) fn padded<T: Copy + Default>(values: &[T]) -> (&[[T; LANES]], [T; LANES]) {
    let (whole, rest) = values.as_chunks();
    let mut last = [T::default(); LANES];
    last[..rest.len()].copy_from_slice(rest);
    (whole, last)
}

/// The scalar twin. It is also what runs on ARM, where NEON needs no detection and the compiler
/// is free to use it.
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
