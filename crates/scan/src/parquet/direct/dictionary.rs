//! Gives the dictionary entries that a page's codes stand for, and reads as few others as it can.
//!
//! Writers add a value to the dictionary when they first meet it. So the first `n` rows of a chunk
//! use at most the first `n` entries. Where values do not repeat, the dictionary is just the
//! chunk's first values in their order, and some rows need only their own part of it:
//!
//! ```text
//! entry          0          20,000     40,000                         131,072
//! dictionary     |          |##########|                              |
//! codes of a page           20,000 ... 39,999
//! OfLiterals                |<- read ->|    the codes are renumbered as 0 ... 19,999
//! Compressed     |<------- read ------>|
//! ```
//!
//! That order is only a guess about the writer. The invariant is that the returned entries cover
//! every code, which is checked on the codes themselves. A writer that sorts its dictionary only
//! makes the whole dictionary be read.

use std::ops::Range;

use bytes::Bytes;
use datafusion::arrow::array::ArrayRef;
use datafusion::common::{Result, exec_err};

use super::deferred::{DeferredCompressed, DeferredLiterals};
use super::values::ColumnFormat;
use skyline_core::dominance::ends;

/// The dictionary of one column chunk. In the variants that are read lazily, `len` is the number of
/// entries and `width` is the size of each in bytes.
pub(super) enum LazyDictionary {
    /// All entries are in memory.
    Whole(ArrayRef),
    /// The page is only Snappy literals, so any range of its entries can be read by itself.
    OfLiterals {
        page: DeferredLiterals,
        width: usize,
        len: usize,
        /// How many entries were read in parts. Once that exceeds `len`, the whole dictionary is
        /// read and kept, so that the parts never cost more than the whole.
        entries_read: usize,
    },
    /// The page is compressed, so only its first entries can be read without the rest. If the
    /// expected entries turn out to be too few, the whole dictionary is read.
    Compressed {
        page: DeferredCompressed,
        width: usize,
        len: usize,
        /// How many entries the wanted rows are expected to use at most.
        expected: usize,
        /// The first entries, once they have been decompressed.
        head: Option<ArrayRef>,
    },
}

impl LazyDictionary {
    pub fn of_literals(page: DeferredLiterals, width: usize, len: usize) -> Self {
        Self::OfLiterals {
            page,
            width,
            len,
            entries_read: 0,
        }
    }

    /// Returns a dictionary for reading the rows before `end`, which cannot have added more than
    /// `end` entries. Returns `None` if that may be all entries, so that nothing would be saved.
    pub fn compressed(
        page: DeferredCompressed,
        width: usize,
        len: usize,
        end: usize,
    ) -> Option<Self> {
        (end < len).then_some(Self::Compressed {
            page,
            width,
            len,
            expected: end,
            head: None,
        })
    }

    /// Returns an array that has the entries of all `codes`. If the array does not start at the
    /// dictionary's first entry, `codes` are changed to point into the array.
    pub fn entries(&mut self, codes: &mut [u32], format: &ColumnFormat) -> Result<ArrayRef> {
        let Some((least, most)) = ends(codes) else {
            return format.plain(Bytes::new(), 0);
        };
        let part = least as usize..(most as usize).saturating_add(1);
        match self {
            Self::Whole(entries)
            | Self::Compressed {
                head: Some(entries),
                ..
            } if part.end <= entries.len() => Ok(entries.clone()),
            Self::OfLiterals {
                page,
                width,
                len,
                entries_read,
            } if part.end <= *len => {
                let read = |part: Range<usize>| {
                    format.plain(
                        page.read(part.start * *width..part.end * *width)?,
                        part.len(),
                    )
                };
                *entries_read += part.len();
                // A part is worth reading by itself only if the codes lie close together.
                if part.len() <= 2 * codes.len() && entries_read <= len {
                    codes.iter_mut().for_each(|code| *code -= least);
                    return read(part);
                }
                let entries = read(0..*len)?;
                *self = Self::Whole(entries.clone());
                Ok(entries)
            }
            Self::Compressed {
                page,
                width,
                len,
                expected,
                head,
            } if part.end <= *len => {
                let count = if part.end <= *expected {
                    *expected
                } else {
                    *len
                };
                let entries = format.plain(page.read(count * *width)?, count)?;
                Ok(head.insert(entries).clone())
            }
            _ => exec_err!("a page points past the end of its dictionary"),
        }
    }
}
