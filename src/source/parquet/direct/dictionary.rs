//! The entries that a page's codes stand for.
//!
//! Where values do not repeat, a writer's dictionary is just the chunk's first values in their
//! order. Some rows then need only their own part of it.

use std::ops::Range;

use bytes::Bytes;
use datafusion::arrow::array::ArrayRef;
use datafusion::common::{Result, exec_err};

use super::values::Kind;
use super::verbatim::{Unread, Verbatim};
use crate::dominance::ends;

pub(super) enum Dictionary {
    Whole(ArrayRef),
    InFile {
        page: Unread,
        width: usize,
        len: usize,
        /// Entries read in parts. Once those are as many as all, the whole is read and kept.
        spent: usize,
    },
}

impl Dictionary {
    pub fn in_file(verbatim: &Verbatim, kind: &Kind) -> Option<Self> {
        let width = kind.width()?;
        let (page, len) = verbatim.dictionary(width)?;
        Some(Self::InFile {
            page,
            width,
            len,
            spent: 0,
        })
    }

    /// Entries among which are those of the codes, which it changes to point into them.
    pub fn entries(&mut self, codes: &mut [u32], kind: &Kind) -> Result<ArrayRef> {
        let Some((least, most)) = ends(codes) else {
            return kind.plain(Bytes::new(), 0);
        };
        let part = least as usize..(most as usize).saturating_add(1);
        match self {
            Self::Whole(entries) if part.end <= entries.len() => Ok(entries.clone()),
            Self::InFile {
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
            _ => exec_err!("a page points past the end of its dictionary"),
        }
    }
}
