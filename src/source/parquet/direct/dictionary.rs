//! The entries that a page's codes stand for.
//!
//! Where values do not repeat, a writer's dictionary is just the chunk's first values in their
//! order. Some rows then need only their own part of it.

use std::ops::Range;

use datafusion::arrow::array::ArrayRef;
use datafusion::common::{Result, exec_err};

use super::values::Kind;
use super::verbatim::{Unread, Verbatim};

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
        let (page, width, len, spent) = match self {
            Self::InFile {
                page,
                width,
                len,
                spent,
            } => (&*page, *width, *len, spent),
            Self::Whole(entries) => return within(codes, entries.len()).map(|()| entries.clone()),
        };
        within(codes, len)?;
        let read = |part: Range<usize>| {
            kind.plain(page.read(part.start * width..part.end * width)?, part.len())
        };
        let ends = |(least, most): (u32, u32), &code: &u32| (least.min(code), most.max(code));
        let (least, most) = codes.iter().fold((u32::MAX, 0), ends);
        let part = least.min(most) as usize..most as usize + 1;
        *spent += part.len();
        if part.len() <= 2 * codes.len() + 1 && *spent <= len {
            codes.iter_mut().for_each(|code| *code -= least);
            return read(part);
        }
        let entries = read(0..len)?;
        *self = Self::Whole(entries.clone());
        Ok(entries)
    }
}

fn within(codes: &[u32], entries: usize) -> Result<()> {
    let entries = entries.min(u32::MAX as usize) as u32;
    match codes
        .iter()
        .fold(false, |any, &code| any | (code >= entries))
    {
        true => exec_err!("a page points past the end of its dictionary"),
        false => Ok(()),
    }
}
