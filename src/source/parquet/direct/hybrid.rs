//! Parquet's encoding of small numbers: runs of one number, between groups of eight packed ones.
//!
//! The `parquet` crate keeps its own decoder private.

use bytes::Buf;
use datafusion::common::{Result, exec_err};

const GROUP: usize = 8;
/// The bytes of the widest group, and those that reading its last number touches.
const WINDOW: usize = 32 + 8;

/// The first `count` numbers, of `width` bits each.
pub(super) fn decode(mut bytes: &[u8], width: usize, count: usize) -> Result<Vec<u32>> {
    let mut numbers = Vec::with_capacity(count + GROUP);
    while numbers.len() < count {
        if width > 32 || next_run(&mut bytes, width, count - numbers.len(), &mut numbers).is_none()
        {
            return exec_err!("a page ends after {} of {count} values", numbers.len());
        }
    }
    numbers.truncate(count);
    Ok(numbers)
}

/// Whether numbers of one bit start with a run of at least `count` ones.
pub(super) fn starts_with_ones(mut bytes: &[u8], count: usize) -> bool {
    let is_long_run = |header: usize| header & 1 == 0 && header / 2 >= count;
    varint(&mut bytes).is_some_and(is_long_run) && bytes.first() == Some(&1)
}

fn next_run(bytes: &mut &[u8], width: usize, missing: usize, to: &mut Vec<u32>) -> Option<()> {
    let header = varint(bytes)?;
    if header & 1 == 0 {
        let number = bytes.try_get_uint_le(width.div_ceil(8)).ok()?;
        if number >> width != 0 {
            return None;
        }
        to.resize(to.len() + missing.min(header / 2), number as u32);
        return Some(());
    }
    // Some writers leave out the bytes that only pad the last group.
    let count = missing.min((header / 2).saturating_mul(GROUP));
    if bytes.len() < (count * width).div_ceil(8) {
        return None;
    }
    let groups = count.div_ceil(GROUP);
    macro_rules! by_width {
        ($($width:literal)+) => {
            match width {
                $($width => unpack::<$width>(bytes, groups, to),)+
                _ => to.resize(to.len() + groups * GROUP, 0),
            }
        };
    }
    by_width!(1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31 32);
    bytes.advance(bytes.len().min(groups * width));
    Some(())
}

fn unpack<const WIDTH: usize>(bytes: &[u8], groups: usize, to: &mut Vec<u32>) {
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
    to.extend((0..groups).flat_map(group));
}

#[cold]
fn padded(rest: &[u8]) -> [u8; WINDOW] {
    let mut window = [0; WINDOW];
    window[..rest.len()].copy_from_slice(rest);
    window
}

fn varint(bytes: &mut &[u8]) -> Option<usize> {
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
