//! Shortcuts through a local Snappy chunk: pages that are only [`Literals`], and the [`head`] of a
//! dictionary. Any other page, one with a checksum and one that cannot be read here is left to the
//! `parquet` crate.

use std::ops::Range;
use std::sync::Arc;

use datafusion::parquet::basic::{Compression, Encoding};
use datafusion::parquet::column::page::Page;
use datafusion::parquet::file::metadata::ColumnChunkMetaData;
use datafusion::parquet::file::page_index::offset_index::PageLocation;

use super::deferred::{Compressed, Unread, moved};
use super::dictionary::Dictionary;
use super::literals::Literals;
use crate::parquet::data::Data;
use crate::parquet::header::{Header, Stored};
use crate::parquet::pages::bytes_of;

/// For a smaller page, looking at its header first costs more than it can save.
const LEAST_BYTES: u64 = 16_384;

pub(in crate::parquet) struct SnappyChunk {
    data: Arc<Data>,
    start: u64,
    pages: Vec<PageLocation>,
    has_shrunk: bool,
    /// No row from this one on will be read.
    end: usize,
}

impl SnappyChunk {
    pub fn of(
        data: &Arc<Data>,
        chunk: &ColumnChunkMetaData,
        pages: &[PageLocation],
        end: usize,
    ) -> Option<Self> {
        (chunk.compression() == Compression::SNAPPY).then(|| Self {
            data: data.clone(),
            start: chunk.byte_range().0,
            pages: pages.to_vec(),
            has_shrunk: chunk.compressed_size() < chunk.uncompressed_size() / 8 * 7,
            end,
        })
    }

    /// The data page that starts at this row, if it is only literals.
    pub(super) fn page(&self, row: usize) -> Option<Page> {
        let nth = (self.pages).binary_search_by_key(&(row as i64), |page| page.first_row_index);
        let nth = nth.ok().filter(|_| !self.has_shrunk)?;
        let (header, body) = self.header(bytes_of(&self.pages[nth]))?;
        let page =
            (header.data).filter(|page| page.has_leading_runs && header.body.0 > header.body.1)?;
        let encoding = match page.stored {
            Stored::Plain => Encoding::PLAIN,
            Stored::Coded => Encoding::RLE_DICTIONARY,
            Stored::Otherwise => return None,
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

    /// The dictionary, if it has entries of this width and a part of it may do.
    pub(super) fn dictionary(&self, width: usize) -> Option<Dictionary> {
        let (header, body) = self.header(self.start..self.pages.first()?.offset as u64)?;
        let (stored, unpacked) = (header.body.0 as usize, header.body.1 as usize);
        let entries = header
            .entries
            .filter(|&entries| entries * width as u64 == header.body.1)?
            as usize;
        let data = self.data.clone();
        if stored <= unpacked {
            let page = Compressed {
                data,
                body,
                unpacked,
            };
            return Dictionary::compressed(page, width, entries, self.end);
        }
        let literals = Literals::find(stored, |range| data.bytes(moved(range, body.start)).ok());
        let page = Unread {
            literals: literals.filter(|literals| literals.len == unpacked)?,
            data,
            start: body.start,
        };
        Some(Dictionary::of_literals(page, width, entries))
    }

    /// With the bytes that follow it.
    fn header(&self, page: Range<u64>) -> Option<(Header, Range<u64>)> {
        let len = page
            .end
            .checked_sub(page.start)
            .filter(|&len| len >= LEAST_BYTES)?;
        let header = self.data.header(page.start).ok()?;
        let body = page.end.checked_sub(header.body.0)?..page.end;
        (header.bytes == len && !header.has_checksum).then_some((header, body))
    }
}
