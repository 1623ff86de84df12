//! Snappy dictionary pages that stay in their file until some of their entries are wanted.
//! `snappy.rs` creates them, and `dictionary.rs` reads from them.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::{Result, exec_err};

use super::head::Head;
use super::literals::LiteralMap;
use crate::parquet::byte_source::ByteSource;
use crate::parquet::dictionaries::{DictionaryEntry, UnpackedDictionary};

/// An unread dictionary page whose entries are of one size.
pub(super) struct DeferredPage {
    pub data: Arc<ByteSource>,
    /// The range of the page's body in the file.
    pub body: Range<u64>,
    /// The size of each entry in bytes.
    pub width: usize,
    pub entries: usize,
    /// The place that keeps the page, or its head, for later reads.
    pub cached: DictionaryEntry,
}

impl DeferredPage {
    /// Reads some entries of a page that is only `literals`. They must be within the page, and
    /// there must be at least one.
    pub fn read_part(&self, literals: &LiteralMap, entries: Range<usize>) -> Result<Bytes> {
        let wanted = entries.start * self.width..entries.end * self.width;
        let span = literals.span(&wanted);
        let stored = self.data.bytes(file_range(span.clone(), self.body.start))?;
        let bytes = literals.unpack(wanted, stored.into(), span.start);
        if entries.len() == self.entries {
            self.keep(&bytes, None);
        }
        Ok(bytes)
    }

    /// Extends the `head` of a compressed page until it has at least this many `entries`.
    pub fn extend(&self, head: &mut Head, entries: usize) -> Result<()> {
        let (stored, len) = (self.body.end - self.body.start, self.entries * self.width);
        let read = |range| self.data.bytes(file_range(range, self.body.start)).ok();
        match head.extended(entries * self.width, (stored as usize, len), read) {
            Some(longer) => *head = longer,
            None => return exec_err!("a page cannot be decompressed"),
        }
        self.keep(&head.bytes, (head.bytes.len() < len).then_some(head.stored));
        Ok(())
    }

    fn keep(&self, bytes: &Bytes, rest: Option<usize>) {
        self.cached.keep(&UnpackedDictionary {
            bytes: bytes.clone(),
            entries: self.entries as u32,
            rest,
        });
    }
}

/// Converts a range within a page's body to a range in the file, where the body starts at `by`.
pub(super) fn file_range(range: Range<usize>, by: u64) -> Range<u64> {
    by + range.start as u64..by + range.end as u64
}
