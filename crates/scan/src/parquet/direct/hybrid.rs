//! Parquet's encoding of small numbers: runs of one number, between groups of eight packed ones.
//!
//! The `parquet` crate keeps its own decoder private.

use std::ops::Range;

use bytes::{Buf, Bytes};
use datafusion::common::{Result, exec_err};

use skyline_core::dominance::unpack_bits;

const GROUP: usize = 8;
/// The bytes of the widest group, and those that reading its last number touches.
const WINDOW: usize = 32 + 8;

/// Decodes as far as it is asked, since a page of a few bytes may stand for millions of numbers.
pub(super) struct Numbers {
    bytes: Bytes,
    /// In bits.
    width: usize,
    /// What is left of the current run, and its number unless it is packed.
    run: (usize, Option<u32>),
    /// The rest of the last group that was unpacked.
    ahead: Vec<u32>,
}

impl Numbers {
    pub fn new(bytes: Bytes, width: usize) -> Self {
        Self {
            bytes,
            width,
            run: (0, None),
            ahead: Vec::new(),
        }
    }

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

    /// Within one run.
    fn decode(&mut self, missing: usize, to: &mut Vec<u32>) -> Option<()> {
        if self.run.0 == 0 {
            self.run = self.next_run()?;
        }
        let (left, repeated) = self.run;
        let (count, start) = (missing.min(left), to.len());
        let groups = count.div_ceil(GROUP);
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

    fn next_run(&mut self) -> Option<(usize, Option<u32>)> {
        let header = varint(&mut self.bytes)?;
        if header & 1 == 0 {
            let number = self.bytes.try_get_uint_le(self.width.div_ceil(8)).ok()?;
            return (number >> self.width == 0).then_some((header / 2, Some(number as u32)));
        }
        let count = (header / 2).saturating_mul(GROUP);
        // Some writers leave out the bytes that only pad the last group.
        Some(match (8 * self.bytes.len()).checked_div(self.width) {
            Some(stored) => (count.min(stored), None),
            None => (count, Some(0)),
        })
    }
}

/// Whether numbers of one bit start with a run of at least `count` ones.
pub(super) fn starts_with_ones(mut bytes: &[u8], count: usize) -> bool {
    let is_long_run = |header: usize| header & 1 == 0 && header / 2 >= count;
    varint(&mut bytes).is_some_and(is_long_run) && bytes.first() == Some(&1)
}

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

#[cold]
fn padded(rest: &[u8]) -> [u8; WINDOW] {
    let mut window = [0; WINDOW];
    window[..rest.len()].copy_from_slice(rest);
    window
}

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
