//! Snappy dictionary pages that stay in their file until some of their bytes are wanted.
//! `snappy.rs` creates them, and `dictionary.rs` reads from them.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::{Result, exec_err};

use super::head::head;
use super::literals::LiteralMap;
use crate::parquet::byte_source::ByteSource;

/// An unread page that is only Snappy literals, so that any range of it can be read.
pub(super) struct DeferredLiterals {
    pub data: Arc<ByteSource>,
    /// The offset of the page's body in the file.
    pub start: u64,
    pub literals: LiteralMap,
}

/// An unread page that Snappy has compressed, so that it can only be read from its start.
pub(super) struct DeferredCompressed {
    pub data: Arc<ByteSource>,
    /// The range of the page's body in the file.
    pub body: Range<u64>,
    /// The size of the body when it is decompressed.
    pub unpacked: usize,
}

impl DeferredLiterals {
    /// Reads the range `wanted` of the decompressed page. It must be within the page and not empty.
    pub fn read(&self, wanted: Range<usize>) -> Result<Bytes> {
        let span = self.literals.span(&wanted);
        let stored = self.data.bytes(file_range(span.clone(), self.start))?;
        Ok(self.literals.unpack(wanted, stored.into(), span.start))
    }
}

impl DeferredCompressed {
    /// Returns the first `wanted` bytes of the decompressed page. It reads all of the stored page.
    pub fn read(&self, wanted: usize) -> Result<Bytes> {
        match head(
            self.data.bytes(self.body.clone())?.into(),
            self.unpacked,
            wanted,
        ) {
            Some(bytes) => Ok(bytes.into()),
            None => exec_err!("a page cannot be decompressed"),
        }
    }
}

/// Converts a range within a page's body to a range in the file, where the body starts at `by`.
pub(super) fn file_range(range: Range<usize>, by: u64) -> Range<u64> {
    by + range.start as u64..by + range.end as u64
}
