//! Reads the pages of a local Snappy chunk that are only [`Literals`]. Any other page, one with a
//! checksum and one that cannot be read here is left to the `parquet` crate.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::Result;
use datafusion::parquet::basic::{Compression, Encoding};
use datafusion::parquet::column::page::Page;
use datafusion::parquet::file::metadata::ColumnChunkMetaData;
use datafusion::parquet::file::page_index::offset_index::PageLocation;

use super::literals::Literals;
use crate::source::parquet::data::Data;
use crate::source::parquet::header::Header;

/// For a smaller page, looking at its header first costs more than it can save.
const LEAST_BYTES: u64 = 16_384;

pub(in crate::source::parquet) struct Verbatim {
    data: Arc<Data>,
    start: u64,
    pages: Vec<PageLocation>,
}

/// A page that stays in its file until some of its bytes are wanted.
pub(super) struct Unread {
    data: Arc<Data>,
    start: u64,
    literals: Literals,
}

impl Verbatim {
    pub fn of(
        data: &Arc<Data>,
        chunk: &ColumnChunkMetaData,
        pages: &[PageLocation],
    ) -> Option<Self> {
        let has_shrunk = chunk.compressed_size() < chunk.uncompressed_size() / 8 * 7;
        (chunk.compression() == Compression::SNAPPY && !has_shrunk).then(|| Self {
            data: data.clone(),
            start: chunk.byte_range().0,
            pages: pages.to_vec(),
        })
    }

    /// The data page that starts at this row.
    pub(super) fn page(&self, row: usize) -> Option<Page> {
        let nth = (self.pages).binary_search_by_key(&(row as i64), |page| page.first_row_index);
        let PageLocation {
            offset,
            compressed_page_size,
            ..
        } = self.pages[nth.ok()?];
        let (header, body) =
            self.header(offset as u64..offset as u64 + compressed_page_size as u64)?;
        let page = header.data.filter(|page| page.has_leading_runs)?;
        let encoding = match (page.is_plain, page.uses_dictionary) {
            (true, _) => Encoding::PLAIN,
            (_, true) => Encoding::RLE_DICTIONARY,
            _ => return None,
        };
        let stored = self.data.bytes(body).ok()?;
        let literals = Literals::find(stored.len(), |range| Some(stored.slice(range)))?;
        (literals.len as u64 == header.body.1).then(|| Page::DataPage {
            buf: literals.unpack(0..literals.len, stored.into(), 0),
            num_values: page.values as u32,
            encoding,
            def_level_encoding: Encoding::RLE,
            rep_level_encoding: Encoding::RLE,
            statistics: None,
        })
    }

    /// The dictionary, if it has entries of this width, and their number.
    pub(super) fn dictionary(&self, width: usize) -> Option<(Unread, usize)> {
        let (header, body) = self.header(self.start..self.pages.first()?.offset as u64)?;
        let entries = header
            .entries
            .filter(|&entries| entries * width as u64 == header.body.1)?;
        let read = |range: Range<usize>| self.data.bytes(moved(range, body.start)).ok();
        let unread = Unread {
            literals: Literals::find(header.body.0 as usize, read)?,
            data: self.data.clone(),
            start: body.start,
        };
        (unread.literals.len as u64 == header.body.1).then_some((unread, entries as usize))
    }

    /// With the bytes that follow it.
    fn header(&self, page: Range<u64>) -> Option<(Header, Range<u64>)> {
        let len = page
            .end
            .checked_sub(page.start)
            .filter(|&len| len >= LEAST_BYTES)?;
        let header = self.data.header(page.start).ok()?;
        let (stored, unpacked) = header.body;
        let suits = header.bytes == len && stored > unpacked && !header.has_checksum;
        suits.then(|| (header, page.end - stored..page.end))
    }
}

impl Unread {
    /// At least one byte, within the page.
    pub fn read(&self, wanted: Range<usize>) -> Result<Bytes> {
        let span = self.literals.span(&wanted);
        let stored = self.data.bytes(moved(span.clone(), self.start))?;
        Ok(self.literals.unpack(wanted, stored.into(), span.start))
    }
}

fn moved(range: Range<usize>, by: u64) -> Range<u64> {
    by + range.start as u64..by + range.end as u64
}
