//! Reads a page that Snappy has only wrapped, as it does where nothing repeats, such as in measured
//! floats.
//!
//! A Snappy stream is its decompressed length and then *literals*, which are bytes to output as
//! they are, and *copies* of earlier output. A page without copies is a few long literals, each
//! behind a tag with its length. Closing the gaps takes no second buffer, and any range of the page
//! can be read without the rest:
//!
//! ```text
//! stored     | length | tag | 65,536 bytes | tag | 65,536 bytes | tag | 28,936 bytes |
//! unpacked                  |0                   |65,536              |131,072
//! ```
//!
//! The invariant of a [`LiteralMap`] is that its literals fill the stored page exactly, and add up
//! to the declared length. So it gives the bytes that a Snappy decoder would.

use std::ops::Range;

use bytes::{Buf, Bytes};

use crate::parquet::hybrid::varint;

/// The most bytes that a literal's tag takes, and also the most that the stream's length takes.
const TAG_BYTES: usize = 5;
/// The least mean length of a page's literals. Shorter ones are not worth stepping over.
const LEAST_MEAN_BYTES: usize = 4096;

/// Where the literals of a Snappy page without copies lie.
pub(super) struct LiteralMap {
    /// For each literal, the offset of its first byte in the unpacked page and in the stored page.
    starts: Vec<(usize, usize)>,
    /// The size of the unpacked page.
    pub len: usize,
}

impl LiteralMap {
    /// Returns the map of a page of `len` bytes that is stored as it is.
    pub fn uncompressed(len: usize) -> Self {
        Self {
            starts: vec![(0, 0)],
            len,
        }
    }

    /// Steps from tag to tag through a page of `stored` bytes, of which `read` gives any range.
    /// Returns `None` if the page has a copy, has too many literals, or is damaged.
    ///
    /// The first `plain` bytes are not compressed, as the levels of version 2 are. They count as one
    /// more literal.
    pub fn find(
        plain: usize,
        stored: usize,
        read: impl Fn(Range<usize>) -> Option<Bytes>,
    ) -> Option<Self> {
        let peek = |from: usize| read(from..stored.min(from + TAG_BYTES));
        let mut head = peek(plain.min(stored))?;
        let len = varint(&mut head)?.checked_add(plain)?;
        let mut starts = Vec::from_iter((plain > 0).then_some((0, 0)));
        let (mut unpacked, mut at) = (plain, stored.min(plain + TAG_BYTES) - head.len());
        while at < stored {
            let mut bytes = peek(at)?;
            let tag = usize::from(bytes.try_get_u8().ok()?);
            // The low two bits of a tag are zero for a literal, and anything else for a copy.
            if tag & 3 != 0 || starts.len() > len / LEAST_MEAN_BYTES {
                return None;
            }
            // The other six bits are the literal's length minus one. The values 60 to 63 mean that
            // this number follows in 1 to 4 extra bytes.
            let (extra, last) = match tag >> 2 {
                last @ ..60 => (0, last),
                code => (code - 59, bytes.try_get_uint_le(code - 59).ok()? as usize),
            };
            at += 1 + extra;
            starts.push((unpacked, at));
            at = at
                .checked_add(last)?
                .checked_add(1)
                .filter(|&end| end <= stored)?;
            unpacked += last + 1;
        }
        (unpacked == len && len > 0).then_some(Self { starts, len })
    }

    /// Returns the range of the stored page that holds the unpacked bytes `wanted`, which must not
    /// be empty.
    pub fn span(&self, wanted: &Range<usize>) -> Range<usize> {
        self.stored_offset(wanted.start)..self.stored_offset(wanted.end - 1) + 1
    }

    /// Returns the unpacked bytes `wanted`, by moving them to the front of `stored` and dropping
    /// the rest. `stored` has the page's bytes from offset `from` on, and must cover their `span`.
    pub fn unpack(&self, wanted: Range<usize>, mut stored: Vec<u8>, from: usize) -> Bytes {
        let ends = self
            .starts
            .iter()
            .skip(1)
            .map(|next| next.0)
            .chain([self.len]);
        for (&(start, _), end) in self.starts.iter().zip(ends) {
            let part = start.max(wanted.start)..end.min(wanted.end);
            // The first part is in its place if the stored bytes start with it.
            if !part.is_empty()
                && let stored_offset @ 1.. = self.stored_offset(part.start) - from
            {
                stored.copy_within(
                    stored_offset..stored_offset + part.len(),
                    part.start - wanted.start,
                );
            }
        }
        stored.truncate(wanted.len());
        stored.into()
    }

    /// Returns the offset in the stored page of the unpacked page's byte number `byte`.
    fn stored_offset(&self, byte: usize) -> usize {
        let (start, stored_offset) =
            self.starts[self.starts.partition_point(|start| start.0 <= byte) - 1];
        stored_offset + byte - start
    }
}
