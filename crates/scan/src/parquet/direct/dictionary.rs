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

use bytes::Bytes;
use datafusion::arrow::array::ArrayRef;
use datafusion::common::{Result, exec_err};

use super::deferred::DeferredPage;
use super::head::Head;
use super::literals::LiteralMap;
use super::values::ColumnFormat;
use skyline_core::dominance::ends;

/// The dictionary of one column chunk.
pub(super) enum LazyDictionary {
    /// All entries are in memory.
    Whole(ArrayRef),
    /// The page is only Snappy literals, so any range of its entries can be read by itself.
    OfLiterals {
        page: DeferredPage,
        literals: LiteralMap,
        /// How many entries were read in parts. Once that exceeds their number, the whole
        /// dictionary is read and kept, so that the parts never cost more than the whole.
        entries_read: usize,
    },
    /// The page is compressed, so only its first entries can be read without the rest.
    Compressed {
        page: DeferredPage,
        head: Head,
        /// The entries of the head, once any were asked for.
        entries: Option<ArrayRef>,
        /// The row at which the read ends.
        end: usize,
    },
}

impl LazyDictionary {
    pub fn of_literals(page: DeferredPage, literals: LiteralMap) -> Self {
        Self::OfLiterals {
            page,
            literals,
            entries_read: 0,
        }
    }

    /// Returns a dictionary for reading rows before `end`, of which `head` is known already.
    pub fn compressed(page: DeferredPage, head: Head, end: usize) -> Self {
        Self::Compressed {
            page,
            head,
            entries: None,
            end,
        }
    }

    /// Returns an array that has the entries of all `codes`, which belong to rows before `next_row`.
    /// If the array does not start at the dictionary's first entry, `codes` are changed to point
    /// into the array.
    pub fn entries(
        &mut self,
        codes: &mut [u32],
        next_row: usize,
        format: &ColumnFormat,
    ) -> Result<ArrayRef> {
        let Some((least, most)) = ends(codes) else {
            return format.plain(Bytes::new(), 0);
        };
        let part = least as usize..(most as usize).saturating_add(1);
        match self {
            Self::Whole(entries)
            | Self::Compressed {
                entries: Some(entries),
                ..
            } if part.end <= entries.len() => Ok(entries.clone()),
            Self::OfLiterals {
                page,
                literals,
                entries_read,
            } if part.end <= page.entries => {
                *entries_read += part.len();
                // A part is worth reading by itself only if the codes lie close together.
                if part.len() <= 2 * codes.len() && *entries_read <= page.entries {
                    codes.iter_mut().for_each(|code| *code -= least);
                    return format.plain(page.read_part(literals, part.clone())?, part.len());
                }
                let entries = page.read_part(literals, 0..page.entries)?;
                let entries = format.plain(entries, page.entries)?;
                *self = Self::Whole(entries.clone());
                Ok(entries)
            }
            Self::Compressed {
                page,
                head,
                entries,
                end,
            } if part.end <= page.entries => {
                // Each row that is still to be read can add one entry.
                let expected = part.end.saturating_add(end.saturating_sub(next_row));
                page.extend(head, expected.min(page.entries))?;
                let all = format.plain(head.bytes.clone(), head.bytes.len() / page.width)?;
                Ok(entries.insert(all).clone())
            }
            _ => exec_err!("a page points past the end of its dictionary"),
        }
    }
}
