//! Snappy that only wraps its input, as it does where nothing repeats, such as in measured floats.
//!
//! Such a page is a few long *literals*, each behind a tag with its length. Closing the gaps takes
//! no second buffer, and any range of the page can be read without the rest:
//!
//! ```text
//! stored     | length | tag | 65,536 bytes | tag | 65,536 bytes | tag | 28,936 bytes |
//! unpacked                  |0             |65,536              |131,072
//! ```

use std::ops::Range;

use bytes::{Buf, Bytes};

use super::hybrid::varint;

/// The longest tag, and the longest length of the whole.
const TAG_BYTES: usize = 5;
/// Shorter literals are not worth stepping over.
const LEAST_MEAN_BYTES: usize = 4096;

pub(super) struct Literals {
    /// Where each starts: unpacked, and as stored.
    starts: Vec<(usize, usize)>,
    pub len: usize,
}

impl Literals {
    /// `None` unless the `stored` bytes, of which `read` gives any, are nothing else.
    pub fn find(stored: usize, read: impl Fn(Range<usize>) -> Option<Bytes>) -> Option<Self> {
        let some = |from: usize| read(from..stored.min(from + TAG_BYTES));
        let mut head = some(0)?;
        let len = varint(&mut head)?;
        let (mut starts, mut unpacked, mut at) =
            (Vec::new(), 0, stored.min(TAG_BYTES) - head.len());
        while at < stored {
            let mut bytes = some(at)?;
            let tag = usize::from(bytes.try_get_u8().ok()?);
            if tag & 3 != 0 || starts.len() > len / LEAST_MEAN_BYTES {
                return None;
            }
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

    /// The stored bytes that hold some unpacked ones, of which there is at least one.
    pub fn span(&self, wanted: &Range<usize>) -> Range<usize> {
        self.place(wanted.start)..self.place(wanted.end - 1) + 1
    }

    /// Moves the wanted bytes to the front of the stored ones from `from` on, and drops the rest.
    pub fn unpack(&self, wanted: Range<usize>, mut stored: Vec<u8>, from: usize) -> Bytes {
        let ends = self
            .starts
            .iter()
            .skip(1)
            .map(|next| next.0)
            .chain([self.len]);
        for (&(start, _), end) in self.starts.iter().zip(ends) {
            let part = start.max(wanted.start)..end.min(wanted.end);
            if !part.is_empty() {
                let place = self.place(part.start) - from;
                stored.copy_within(place..place + part.len(), part.start - wanted.start);
            }
        }
        stored.truncate(wanted.len());
        stored.into()
    }

    fn place(&self, byte: usize) -> usize {
        let (start, place) = self.starts[self.starts.partition_point(|start| start.0 <= byte) - 1];
        place + byte - start
    }
}
