//! Snappy pages that stay in their file until some of their bytes are wanted.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::{Result, exec_err};

use super::head::head;
use super::literals::Literals;
use crate::parquet::data::Data;

/// A page of literals, which stays in its file until some of its bytes are wanted.
pub(super) struct Unread {
    pub data: Arc<Data>,
    pub start: u64,
    pub literals: Literals,
}

/// Any other page that stays there.
pub(super) struct Compressed {
    pub data: Arc<Data>,
    pub body: Range<u64>,
    pub unpacked: usize,
}

impl Unread {
    /// At least one byte, within the page.
    pub fn read(&self, wanted: Range<usize>) -> Result<Bytes> {
        let span = self.literals.span(&wanted);
        let stored = self.data.bytes(moved(span.clone(), self.start))?;
        Ok(self.literals.unpack(wanted, stored.into(), span.start))
    }
}

impl Compressed {
    /// Its first bytes.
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

pub(super) fn moved(range: Range<usize>, by: u64) -> Range<u64> {
    by + range.start as u64..by + range.end as u64
}
