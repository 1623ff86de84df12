//! Gives the decoders a file's bytes by offset, whether the file is local or its pages were
//! downloaded.

use std::io::{self, BufReader, Read};
use std::ops::Range;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use datafusion::common::{Result, exec_err};
use datafusion::parquet::errors::ParquetError;

use super::header::{self, PageHeader};
use super::local::LocalFile;

/// The size of a first read of a page header, which is enough for most headers.
const HEADER_BYTES: usize = 128;

/// The downloaded parts of a file, each with its offset in the file, sorted by that offset.
#[derive(Clone, Default)]
pub(super) struct FetchedRanges(Vec<(u64, Bytes)>);

impl FetchedRanges {
    /// Adds `parts`, which may come in any order.
    pub fn with(mut self, parts: impl IntoIterator<Item = (u64, Bytes)>) -> Self {
        self.0.extend(parts);
        self.0.sort_by_key(|part| part.0);
        self
    }

    /// Returns the number of bytes in all parts.
    pub fn len(&self) -> usize {
        self.0.iter().map(|part| part.1.len()).sum()
    }

    /// Returns the bytes from `offset` to the end of a part that has at least `least` of them.
    /// Neighbouring parts are never joined, so it is an error if no single part has enough.
    pub fn bytes_from(&self, offset: u64, least: usize) -> Result<Bytes> {
        let rest = |(start, bytes): &(u64, Bytes)| {
            let skip = usize::try_from(offset - start).ok()?;
            (skip.checked_add(least)? <= bytes.len()).then(|| bytes.slice(skip..))
        };
        // Parts may overlap, so the last one that starts by `offset` need not be the one that fits.
        let before = &self.0[..self.0.partition_point(|part| part.0 <= offset)];
        match before.iter().rev().find_map(rest) {
            Some(bytes) => Ok(bytes),
            None => exec_err!("a page at byte {offset} lies outside its column chunk"),
        }
    }
}

/// Where one read gets the bytes of its file.
pub(super) enum ByteSource {
    /// A local file. Its pages are read just before they are decoded, so that they are still in the
    /// processor's cache.
    Local(LocalFile),
    /// The ranges that were downloaded in advance. Asking for any other range is an error.
    Fetched(FetchedRanges),
}

impl ByteSource {
    pub fn bytes(&self, range: Range<u64>) -> Result<Bytes> {
        let len = (range.end - range.start) as usize;
        match self {
            Self::Local(file) => file.read(range.start, len),
            Self::Fetched(fetched) => Ok(fetched.bytes_from(range.start, len)?.slice(..len)),
        }
    }

    /// Parses the header of the page that starts at `offset`.
    pub fn header(&self, offset: u64) -> Result<PageHeader> {
        let found = match self {
            Self::Fetched(fetched) => header::parse(&fetched.bytes_from(offset, 1)?)?,
            Self::Local(file) => {
                let rest = file.len().saturating_sub(offset) as usize;
                // A header does not state its own length, so longer reads are tried until it fits.
                let mut len = HEADER_BYTES.min(rest);
                loop {
                    match header::parse(&file.read(offset, len)?)? {
                        None if len < rest => len = rest.min(16 * len),
                        found => break found,
                    }
                }
            }
        };
        found.map_or_else(
            || exec_err!("the page header at byte {offset} is cut short"),
            Ok,
        )
    }

    /// Returns whether the byte at `offset` can be read.
    pub fn has(&self, offset: u64) -> bool {
        match self {
            Self::Local(file) => offset < file.len(),
            Self::Fetched(fetched) => fetched.bytes_from(offset, 1).is_ok(),
        }
    }

    /// Returns a reader of the bytes from `start` on, which suits a page header.
    pub fn reader_from(self: &Arc<Self>, start: u64) -> Result<Box<dyn Read>> {
        Ok(match self.as_ref() {
            Self::Fetched(fetched) => Box::new(fetched.bytes_from(start, 1)?.reader()),
            Self::Local(_) => Box::new(BufReader::with_capacity(
                HEADER_BYTES,
                LocalCursor(self.clone(), start),
            )),
        })
    }
}

pub(super) fn external(error: datafusion::common::DataFusionError) -> ParquetError {
    ParquetError::External(error.into())
}

/// Reads a local [`ByteSource`] in sequence. The second field is the offset of the next byte.
struct LocalCursor(Arc<ByteSource>, u64);

impl Read for LocalCursor {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let ByteSource::Local(file) = self.0.as_ref() else {
            return Ok(0);
        };
        let len = bytes.len().min(file.len().saturating_sub(self.1) as usize);
        bytes[..len].copy_from_slice(&file.read(self.1, len).map_err(io::Error::other)?);
        self.1 += len as u64;
        Ok(len)
    }
}
