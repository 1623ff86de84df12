//! The bytes of a file that a read works on.

use std::io::{self, BufReader, Read};
use std::ops::Range;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use datafusion::common::{Result, exec_err};
use datafusion::parquet::errors::ParquetError;
use datafusion::parquet::file::reader::{ChunkReader, Length};

use super::header::{self, Header};
use super::local::LocalFile;

/// Enough for most page headers.
const HEADER_BYTES: usize = 128;

/// Parts of a file, each behind its offset, in the order of those.
#[derive(Clone, Default)]
pub(super) struct Fetched(Vec<(u64, Bytes)>);

impl Fetched {
    pub fn with(mut self, parts: impl IntoIterator<Item = (u64, Bytes)>) -> Self {
        self.0.extend(parts);
        self.0.sort_by_key(|part| part.0);
        self
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|part| part.1.len()).sum()
    }

    /// At least `least` bytes from an offset on.
    pub fn from(&self, offset: u64, least: usize) -> Result<Bytes> {
        let rest = |(start, bytes): &(u64, Bytes)| {
            let skip = usize::try_from(offset - start).ok()?;
            (skip.checked_add(least)? <= bytes.len()).then(|| bytes.slice(skip..))
        };
        let before = &self.0[..self.0.partition_point(|part| part.0 <= offset)];
        match before.iter().rev().find_map(rest) {
            Some(bytes) => Ok(bytes),
            None => exec_err!("a page at byte {offset} lies outside its column chunk"),
        }
    }
}

/// Local pages are read as they are decoded, while they still fit the processor's cache.
pub(super) enum Data {
    Local(LocalFile),
    Fetched(Fetched),
}

impl Data {
    pub fn bytes(&self, range: Range<u64>) -> Result<Bytes> {
        let len = (range.end - range.start) as usize;
        match self {
            Self::Local(file) => file.read(range.start, len),
            Self::Fetched(fetched) => Ok(fetched.from(range.start, len)?.slice(..len)),
        }
    }

    pub fn header(&self, offset: u64) -> Result<Header> {
        let found = match self {
            Self::Fetched(fetched) => header::parse(&fetched.from(offset, 1)?)?,
            Self::Local(file) => {
                let rest = file.len().saturating_sub(offset) as usize;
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
}

/// The form in which the `parquet` crate takes [`Data`].
pub(super) struct Reader(pub Arc<Data>);

impl Length for Reader {
    fn len(&self) -> u64 {
        u64::MAX
    }
}

impl ChunkReader for Reader {
    type T = Box<dyn Read>;

    fn get_read(&self, start: u64) -> Result<Self::T, ParquetError> {
        Ok(match self.0.as_ref() {
            Data::Fetched(fetched) => Box::new(fetched.from(start, 1).map_err(external)?.reader()),
            Data::Local(_) => Box::new(BufReader::with_capacity(
                HEADER_BYTES,
                Rest(self.0.clone(), start),
            )),
        })
    }

    fn get_bytes(&self, start: u64, len: usize) -> Result<Bytes, ParquetError> {
        self.0.bytes(start..start + len as u64).map_err(external)
    }
}

fn external(error: datafusion::common::DataFusionError) -> ParquetError {
    ParquetError::External(error.into())
}

/// A local file from an offset on.
struct Rest(Arc<Data>, u64);

impl Read for Rest {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let Data::Local(file) = self.0.as_ref() else {
            return Ok(0);
        };
        let len = bytes.len().min(file.len().saturating_sub(self.1) as usize);
        bytes[..len].copy_from_slice(&file.read(self.1, len).map_err(io::Error::other)?);
        self.1 += len as u64;
        Ok(len)
    }
}
