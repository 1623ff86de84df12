//! Decompresses Snappy, and can stop and resume anywhere between two elements.
//!
//! A Snappy stream is its decompressed length and then *elements*, each of which starts with a
//! *tag* byte. A *literal* is bytes to output as they are, and a *copy* repeats earlier output.
//! Integers compress to a *pair* for each value: a literal for its low bytes, and a copy for the
//! rest.
//!
//! ```text
//! stored     04 d2 96   09 08      04 7b 11   09 10
//! element    literal    copy       literal    copy
//! step       |------- 5 ------->|  |------- 5 ------->|
//! ```
//!
//! An ordinary decoder waits for each tag before it knows where the next one is, and that wait is
//! most of its time. This decoder first computes, with vector instructions, the *step* from every
//! byte of a window to the next pair, as if that byte were a tag. It then waits for one load for
//! each pair. That nearly halves the time on numbers and short strings. On long literals and copies,
//! the `snap` crate is faster.
//!
//! The decoder is in this crate because the choice of vector instructions is.

use std::mem::MaybeUninit;
use std::ops::Range;

use crate::dominance::kernels::vectorized;

/// The number of stored bytes whose steps are computed at once.
const WINDOW: usize = 1024;
/// The longest literal or copy of a pair. Each is moved as this many bytes, whatever its length.
const SHORT: usize = 16;
/// The bytes after a window that a pair which starts in it may touch.
const MARGIN: usize = 2 * SHORT;
/// The longest literal whose step is computed in advance.
const STEPPED_LITERAL: usize = 6;

/// The room for a stream's output, which is not zeroed since that would take a pass of its own.
type Output = [MaybeUninit<u8>];

/// How far [`decode`] has come.
#[derive(Clone, Copy)]
struct Progress {
    /// The number of stored bytes in the elements that were decoded.
    read: usize,
    /// The length of the valid output, all of which is initialized. Bytes after it are arbitrary.
    written: usize,
}

/// The reason why [`decode`] has stopped before the end of its input.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// The next element does not fit the output.
    FullOutput,
    /// The next element is cut short, or copies from outside the output so far.
    Damage,
}

/// Decodes `elements`, which is a stream without its length, and appends the result to `output`.
/// Returns how many bytes of `elements` were decoded.
///
/// The stream's bytes may take the range `room` of `output`, which must end within that range. What
/// `output` already holds of the range is what the elements before these have given.
#[allow(unsafe_code)]
pub fn decode(
    elements: &[u8],
    output: &mut Vec<u8>,
    room: Range<usize>,
) -> (usize, Option<Obstacle>) {
    assert!(room.start <= output.len() && output.len() <= room.end);
    output.reserve_exact(room.end - output.len());
    let mut at = Progress {
        read: 0,
        written: output.len() - room.start,
    };
    // SAFETY: the vector has the capacity for `room`. No byte before `written` is overwritten, and
    // `written` passes only bytes that came from `elements` or from before it, which are initialized.
    unsafe {
        let first = output.as_mut_ptr().add(room.start).cast();
        let stream = std::slice::from_raw_parts_mut(first, room.len());
        let obstacle = decode_all(elements, stream, &mut at).err();
        output.set_len(room.start + at.written);
        (at.read, obstacle)
    }
}

fn decode_all(elements: &[u8], output: &mut Output, at: &mut Progress) -> Result<(), Obstacle> {
    let mut steps = [0; WINDOW];
    while let Some(window) = elements[at.read..].first_chunk() {
        vectorized!(_ => find_steps(window, &mut steps));
        let start = at.read;
        while at.read < start + WINDOW {
            let read;
            (read, at.written) = decode_pairs(window, &steps, output, at.read - start, at.written);
            at.read = start + read;
            if read < WINDOW {
                *at = decode_element(elements, output, *at)?;
            }
        }
    }
    while at.read < elements.len() {
        *at = decode_element(elements, output, *at)?;
    }
    Ok(())
}

/// Finds the size of the pair that would start at each byte. A pair may lack its literal. The size
/// is arbitrary for a literal that is longer than [`STEPPED_LITERAL`].
#[inline(always)]
fn find_steps(window: &[u8; WINDOW + MARGIN], steps: &mut [u8; WINDOW]) {
    for at in 0..WINDOW {
        let tag = window[at];
        // The low two bits of a tag are zero for a literal, so they end up as those of the copy.
        let mut copy = tag;
        for len in 1..STEPPED_LITERAL + 1 {
            let has_len = u8::from(tag == (len as u8 - 1) << 2);
            copy |= has_len.wrapping_neg() & window[at + 1 + len];
        }
        let literal = if tag & 3 == 0 { (tag >> 2) + 2 } else { 0 };
        steps[at] = literal + 1 + (copy & 3);
    }
}

/// What a tag means as the start of a pair.
#[derive(Clone, Copy)]
struct PairTag {
    /// The length of the literal, or 0 if the tag is that of a copy.
    len: u8,
    /// The size of the literal with its tag.
    stored: u8,
}

/// What a tag means as the copy of a pair. A tag that cannot end a pair gives an offset of 0.
#[derive(Clone, Copy)]
struct CopyTag {
    len: u16,
    /// The bits of the offset that the tag itself holds.
    high_bits: u16,
    /// The bits of the offset among the two bytes after the tag.
    mask: u32,
}

static TAGS: ([PairTag; 256], [CopyTag; 256]) = {
    let mut pairs = [PairTag { len: 0, stored: 0 }; 256];
    let mut copies = [CopyTag {
        len: 1,
        high_bits: 0,
        mask: 0,
    }; 256];
    let mut tag = 0;
    while tag < 256 {
        let (pair, copy, code) = (&mut pairs[tag], &mut copies[tag], (tag >> 2) as u16);
        match tag & 3 {
            0 => (pair.len, pair.stored) = (code as u8 + 1, code as u8 + 2),
            1 => (copy.len, copy.high_bits, copy.mask) = (4 + (code & 7), code >> 3 << 8, 0xff),
            2 if code < SHORT as u16 => (copy.len, copy.mask) = (code + 1, 0xffff),
            _ => {}
        }
        tag += 1;
    }
    (pairs, copies)
};

/// Decodes pairs from the byte `read` of the window on, and returns the new values of `read` and
/// `written`. It stops at the end of the window, near the end of the output, and at anything but a
/// pair of short elements whose copy does not overlap its source.
#[inline(never)]
fn decode_pairs(
    window: &[u8; WINDOW + MARGIN],
    steps: &[u8; WINDOW],
    output: &mut Output,
    mut read: usize,
    mut written: usize,
) -> (usize, usize) {
    let Some(last) = output.len().checked_sub(2 * SHORT) else {
        return (read, written);
    };
    while read < WINDOW && written <= last {
        let literal = TAGS.0[usize::from(window[read])];
        let (stored, mut step) = (usize::from(literal.stored), usize::from(steps[read]));
        if stored > 1 + STEPPED_LITERAL {
            if stored > 1 + SHORT {
                break;
            }
            step = long_step(stored, window[read + stored]);
        }
        let copy = TAGS.1[usize::from(window[read + stored])];
        let low_bits = u16::from_le_bytes([window[read + stored + 1], window[read + stored + 2]]);
        let offset = (u32::from(low_bits) & copy.mask | u32::from(copy.high_bits)) as usize;
        output[written..][..SHORT].write_copy_of_slice(&window[read + 1..][..SHORT]);
        let (to, len) = (written + usize::from(literal.len), usize::from(copy.len));
        if offset < len || offset > to {
            break;
        }
        output.copy_within(to - offset..to - offset + SHORT, to);
        (read, written) = (read + step, to + len);
    }
    (read, written)
}

/// Returns the size of a pair whose literal takes `stored` bytes. Being cold, the function keeps
/// the compiler from making every pair wait for its copy's tag.
#[cold]
#[inline(always)]
fn long_step(stored: usize, copy: u8) -> usize {
    stored + 1 + usize::from(copy & 3)
}

/// Decodes one element of any kind.
#[inline(always)]
fn decode_element(
    elements: &[u8],
    output: &mut Output,
    at: Progress,
) -> Result<Progress, Obstacle> {
    let (tag, rest) = (usize::from(elements[at.read]), &elements[at.read + 1..]);
    let number = |bytes: usize| {
        let bytes = rest.get(..bytes).ok_or(Obstacle::Damage)?.iter();
        Ok(bytes.rfold(0, |number, &byte| number << 8 | usize::from(byte)))
    };
    // `extra` is the number of bytes after the tag that hold a length or an offset.
    let (extra, len, offset) = match (tag & 3, tag >> 2) {
        (0, code @ ..60) => (0, code + 1, None),
        (0, code) => (code - 59, number(code - 59)?.saturating_add(1), None),
        (1, code) => (1, 4 + (code & 7), Some(code >> 3 << 8 | number(1)?)),
        (2, code) => (2, code + 1, Some(number(2)?)),
        (_, code) => (4, code + 1, Some(number(4)?)),
    };
    if offset.is_some_and(|offset| offset == 0 || offset > at.written) {
        return Err(Obstacle::Damage);
    }
    if len > output.len() - at.written {
        return Err(Obstacle::FullOutput);
    }
    let (mut read, written) = (at.read + 1 + extra, at.written + len);
    if let Some(offset) = offset {
        // A copy that overlaps its source repeats a pattern, which each round doubles.
        let (from, mut to) = (at.written - offset, at.written);
        while to < written {
            let part = (to - from).min(written - to);
            output.copy_within(from..from + part, to);
            to += part;
        }
    } else {
        let literal = rest[extra..].get(..len).ok_or(Obstacle::Damage)?;
        output[at.written..written].write_copy_of_slice(literal);
        read += len;
    }
    Ok(Progress { read, written })
}
