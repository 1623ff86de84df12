//! The entries that a page's codes stand for.
//!
//! Where values do not repeat, a writer's dictionary is just the chunk's first values in their
//! order. Some rows then need only their own part of it.

use std::ops::Range;

use bytes::Bytes;
use datafusion::arrow::array::ArrayRef;
use datafusion::common::{Result, exec_err};

use super::deferred::{Compressed, Unread};
use super::values::Kind;
use skyline_core::dominance::ends;

pub(super) enum Dictionary {
    Whole(ArrayRef),
    /// Any part can be read by itself.
    OfLiterals {
        page: Unread,
        width: usize,
        len: usize,
        /// Entries read in parts. Once those are as many as all, the whole is read and kept.
        spent: usize,
    },
    /// Only its first entries can. If those turn out too few, the whole is read.
    Compressed {
        page: Compressed,
        width: usize,
        len: usize,
        expected: usize,
        head: Option<ArrayRef>,
    },
}

impl Dictionary {
    pub fn of_literals(page: Unread, width: usize, len: usize) -> Self {
        Self::OfLiterals {
            page,
            width,
            len,
            spent: 0,
        }
    }

    /// For the rows before `end`, which cannot have brought in more entries than that.
    pub fn compressed(page: Compressed, width: usize, len: usize, end: usize) -> Option<Self> {
        (end < len).then_some(Self::Compressed {
            page,
            width,
            len,
            expected: end,
            head: None,
        })
    }

    /// Entries among which are those of the codes, which it changes to point into them.
    pub fn entries(&mut self, codes: &mut [u32], kind: &Kind) -> Result<ArrayRef> {
        let Some((least, most)) = ends(codes) else {
            return kind.plain(Bytes::new(), 0);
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
                spent,
            } if part.end <= *len => {
                let read = |part: Range<usize>| {
                    kind.plain(
                        page.read(part.start * *width..part.end * *width)?,
                        part.len(),
                    )
                };
                *spent += part.len();
                if part.len() <= 2 * codes.len() && spent <= len {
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
                let entries = kind.plain(page.read(count * *width)?, count)?;
                Ok(head.insert(entries).clone())
            }
            _ => exec_err!("a page points past the end of its dictionary"),
        }
    }
}
