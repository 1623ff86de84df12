//! Decodes Parquet's RLE/bit-packing hybrid, the encoding of levels and of dictionary codes. The
//! `parquet` crate keeps its own decoder private.
//!
//! The numbers come in runs, each of which starts with a varint. An even varint `2n` is followed by
//! one number that repeats `n` times. An odd varint `2n + 1` is followed by `n` groups of eight
//! numbers, packed from the low bits up. With a width of 2 bits:
//!
//! ```text
//! bytes      08 03       03 e4 e4
//! numbers    3 3 3 3     0 1 2 3 0 1 2 3
//! ```

use std::ops::Range;

use bytes::{Buf, Bytes};
use datafusion::common::{Result, exec_err};

use skyline_core::dominance::unpack_bits;

/// How many numbers a packed group has. A group therefore takes as many bytes as a number has bits.
const GROUP: usize = 8;
/// The bytes of the widest group, plus the 8 that loading its last number as a word may touch.
const WINDOW: usize = 32 + 8;
/// The most numbers with which a writer pads its last run. DuckDB fills it up to 256 numbers.
const MOST_PADDING: usize = 512;

/// Decodes numbers only as far as it is asked, since a few bytes may stand for millions of them.
pub(super) struct HybridDecoder {
    /// The bytes that have not been decoded yet.
    bytes: Bytes,
    /// The width of each number in bits.
    width: usize,
    /// How many numbers are left in the current run, and the repeated number unless it is packed.
    run: (usize, Option<u32>),
    /// The numbers of the last unpacked group that have not been returned yet.
    ahead: Vec<u32>,
}

impl HybridDecoder {
    pub fn new(bytes: Bytes, width: usize) -> Self {
        Self {
            bytes,
            width,
            run: (0, None),
            ahead: Vec::new(),
        }
    }

    /// Returns exactly the next `count` numbers, or an error if the bytes do not hold them.
    pub fn next(&mut self, count: usize) -> Result<Vec<u32>> {
        let mut numbers = Vec::with_capacity(count + GROUP);
        numbers.append(&mut self.ahead);
        while let missing @ 1.. = count.saturating_sub(numbers.len()) {
            if self.width > 32 || self.decode(missing, &mut numbers).is_none() {
                return exec_err!("a page ends {missing} values early");
            }
        }
        self.ahead.extend(numbers.drain(count..));
        Ok(numbers)
    }

    /// Appends up to `missing` numbers of one run to `to`. A packed run is decoded in whole groups,
    /// so up to seven more may be appended. Returns `None` if the bytes are damaged or used up.
    fn decode(&mut self, missing: usize, to: &mut Vec<u32>) -> Option<()> {
        if self.run.0 == 0 {
            self.run = self.next_run()?;
        }
        let (left, repeated) = self.run;
        let (count, start) = (missing.min(left), to.len());
        let groups = count.div_ceil(GROUP);
        // The vector kernel unpacks as many groups as it can. The remaining groups go to a copy of
        // `unpack` that is compiled for this width.
        macro_rules! by_width {
            ($($width:literal)+) => {
                let rest = unpack_bits(&self.bytes, self.width, groups, to)..groups;
                match self.width {
                    $($width => unpack::<$width>(&self.bytes, rest, to),)+
                    _ => return None,
                }
            };
        }
        if let Some(number) = repeated {
            to.resize(start + count, number);
        } else {
            by_width!(1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31 32);
            to.truncate(start + left);
            self.bytes
                .advance(self.bytes.len().min(groups * self.width));
        }
        self.run.0 -= to.len() - start;
        Some(())
    }

    /// Reads the start of the next run, and returns the new value of `self.run`.
    fn next_run(&mut self) -> Option<(usize, Option<u32>)> {
        let header = varint(&mut self.bytes)?;
        if header & 1 == 0 {
            let number = self.bytes.try_get_uint_le(self.width.div_ceil(8)).ok()?;
            return (number >> self.width == 0).then_some((header / 2, Some(number as u32)));
        }
        let count = (header / 2).saturating_mul(GROUP);
        // Some writers leave out the bytes that only pad the last group, so the count is limited to
        // the numbers that are stored. With a width of zero, every number is 0.
        Some(match (8 * self.bytes.len()).checked_div(self.width) {
            Some(stored) => (count.min(stored), None),
            None => (count, Some(0)),
        })
    }
}

/// Returns whether numbers of one bit start with a run of at least `count` ones. For definition
/// levels, this shows without decoding them that a page has no NULL.
pub(super) fn starts_with_ones(mut bytes: &[u8], count: usize) -> bool {
    let is_long_run = |header: usize| header & 1 == 0 && header / 2 >= count;
    varint(&mut bytes).is_some_and(is_long_run) && bytes.first() == Some(&1)
}

/// Decodes `count` numbers of one bit into a bitmap, as Arrow has for NULLs. Returns `None` if the
/// bytes do not hold them.
pub(super) fn bitmap(mut bytes: &[u8], count: usize) -> Option<Vec<u8>> {
    /// The most bits that are moved at once. They fit a word, whichever bit of a byte they start at.
    const STEP: usize = 56;
    let mut bitmap = vec![0; count / 8 + 8];
    // `partial` holds the bits of the byte that is not yet full.
    let (mut len, mut partial) = (0, 0u64);
    while len < count {
        let header = varint(&mut bytes)?;
        let is_packed = header & 1 == 1;
        let stored = bytes.split_off(
            ..if is_packed {
                bytes.len().min(header / 2)
            } else {
                1
            },
        )?;
        let (run, repeated) = match is_packed {
            true => (8 * stored.len(), 0),
            false => (header / 2, *[0, u64::MAX].get(usize::from(stored[0]))?),
        };
        let (mut rest, end) = (stored, count.min(len.saturating_add(run)));
        while len < end {
            let step = STEP.min(end - len);
            let bits = match is_packed {
                true => rest.try_get_uint_le(step.div_ceil(8)).ok()?,
                false => repeated,
            };
            partial |= (bits & ((1 << step) - 1)) << (len % 8);
            bitmap[len / 8..][..8].copy_from_slice(&partial.to_le_bytes());
            partial >>= (len % 8 + step) / 8 * 8;
            len += step;
        }
    }
    Some(bitmap)
}

/// Steps over runs of numbers of `width` bits until they have `most` numbers, or until the bytes
/// end or are no such run. Returns how many numbers those runs store, and the bytes after them.
pub(super) fn after_runs(mut bytes: &[u8], width: usize, most: usize) -> (usize, &[u8]) {
    let mut found = 0;
    while found < most {
        let (mut rest, missing) = (bytes, most - found);
        let Some(header @ 2..) = varint(&mut rest) else {
            break;
        };
        let (count, len) = match header & 1 {
            0 => (header / 2, width.div_ceil(8)),
            _ => (
                (header / 2).saturating_mul(GROUP),
                (header / 2).saturating_mul(width),
            ),
        };
        // Only a packed run may be padded, and only the padding of its last group may be missing.
        let (padding, unstored) = if header & 1 == 0 {
            (0, 0)
        } else {
            (MOST_PADDING, width.saturating_sub(1))
        };
        if count.saturating_sub(missing) > padding || len.saturating_sub(rest.len()) > unstored {
            break;
        }
        found += if len > rest.len() {
            8 * rest.len() / width
        } else {
            count
        };
        bytes = &rest[len.min(rest.len())..];
    }
    (found, bytes)
}

/// Appends the numbers of the packed groups with the indices `groups` to `to`.
fn unpack<const WIDTH: usize>(bytes: &[u8], groups: Range<usize>, to: &mut Vec<u32>) {
    let numbers = |window: &[u8; WINDOW]| -> [u32; GROUP] {
        std::array::from_fn(|nth| {
            let mut word = [0; 8];
            word.copy_from_slice(&window[nth * WIDTH / 8..][..8]);
            (u64::from_le_bytes(word) >> (nth * WIDTH % 8) & ((1 << WIDTH) - 1)) as u32
        })
    };
    let group = |group: usize| {
        let rest = &bytes[group * WIDTH..];
        rest.first_chunk()
            .map_or_else(|| numbers(&padded(rest)), numbers)
    };
    to.extend(groups.flat_map(group));
}

/// Returns the last bytes of a page, padded with zeros to a whole window.
#[cold]
fn padded(rest: &[u8]) -> [u8; WINDOW] {
    let mut window = [0; WINDOW];
    window[..rest.len()].copy_from_slice(rest);
    window
}

/// Reads an unsigned integer of up to five bytes, with seven bits in each and the low bits first.
/// Snappy writes a page's length in the same way.
pub(super) fn varint(bytes: &mut impl Buf) -> Option<usize> {
    let mut value = 0u64;
    for shift in (0..35).step_by(7) {
        let byte = bytes.try_get_u8().ok()?;
        value |= u64::from(byte & 127) << shift;
        if byte < 128 {
            return usize::try_from(value).ok();
        }
    }
    None
}
