//! Chooses shortcuts through the pages of a local column chunk that is compressed with Snappy.
//!
//! | Page | Shortcut |
//! |---|---|
//! | A data page of only literals | The gaps between them are closed in place (`literals.rs`) |
//! | A dictionary of only literals | Only the entries that are used are read (`literals.rs`) |
//! | A compressed dictionary | Only the first entries are decompressed (`head.rs`) |
//!
//! Any other page is left to the `parquet` crate. So is a page with a checksum, which only that
//! crate verifies, and a page that cannot be read here. That is why the functions here return
//! `None` and never an error.

use std::ops::Range;
use std::sync::Arc;

use datafusion::parquet::basic::{Compression, Encoding};
use datafusion::parquet::column::page::Page;
use datafusion::parquet::file::metadata::ColumnChunkMetaData;
use datafusion::parquet::file::page_index::offset_index::PageLocation;

use super::deferred::{DeferredCompressed, DeferredLiterals, file_range};
use super::dictionary::LazyDictionary;
use super::literals::LiteralMap;
use crate::parquet::byte_source::ByteSource;
use crate::parquet::checks::PageChecks;
use crate::parquet::header::{PageHeader, ValueEncoding};
use crate::parquet::pages::bytes_of;

/// The least size of a page for a shortcut. For a smaller page, looking at its header first costs
/// more than it can save.
const LEAST_BYTES: u64 = 16_384;

/// What it takes to read the pages of a Snappy column chunk without the `parquet` crate.
pub(in crate::parquet) struct SnappyChunk {
    data: Arc<ByteSource>,
    /// The offset of the chunk in the file, which is where its dictionary page is if it has one.
    start: u64,
    pages: Vec<PageLocation>,
    checks: PageChecks,
    /// Whether Snappy saved more than an eighth of the chunk. Its data pages are then unlikely to
    /// be only literals, and are not examined.
    has_shrunk: bool,
    /// The row at which the read ends. No row from this one on will be asked for.
    end: usize,
}

impl SnappyChunk {
    /// Returns the shortcuts for reading `chunk` up to row `end`, or `None` if it is not Snappy.
    pub fn of(
        data: &Arc<ByteSource>,
        chunk: &ColumnChunkMetaData,
        pages: &[PageLocation],
        end: usize,
    ) -> Option<Self> {
        (chunk.compression() == Compression::SNAPPY).then(|| Self {
            data: data.clone(),
            start: chunk.byte_range().0,
            pages: pages.to_vec(),
            checks: PageChecks::new(chunk),
            has_shrunk: chunk.compressed_size() < chunk.uncompressed_size() / 8 * 7,
            end,
        })
    }

    /// Returns the decompressed data page that starts at `row`, if it is of version 1 and is only
    /// literals.
    pub(super) fn page(&self, row: usize) -> Option<Page> {
        let nth = (self.pages).binary_search_by_key(&(row as i64), |page| page.first_row_index);
        let nth = nth.ok().filter(|_| !self.has_shrunk)?;
        let (header, body) = self.header(bytes_of(&self.pages[nth]))?;
        // A page of only literals is larger than its contents, by its tags.
        let page = (header.data)
            .filter(|page| page.has_v1_rle_levels && header.stored_bytes > header.unpacked_bytes)?;
        let encoding = match page.encoding {
            ValueEncoding::Plain => Encoding::PLAIN,
            ValueEncoding::Coded => Encoding::RLE_DICTIONARY,
            ValueEncoding::Other => return None,
        };
        let stored = self.data.bytes(body).ok()?;
        let literals = LiteralMap::find(stored.len(), |range| Some(stored.slice(range)))?;
        let page = (literals.len as u64 == header.unpacked_bytes).then(|| Page::DataPage {
            buf: literals.unpack(0..literals.len, stored.into(), 0),
            num_values: page.values as u32,
            encoding,
            def_level_encoding: Encoding::RLE,
            rep_level_encoding: Encoding::RLE,
            statistics: None,
        });
        page.filter(|page| self.checks.check(page, None).is_ok())
    }

    /// Returns the chunk's dictionary with its entries unread, if they are plain values of `width`
    /// bytes and reading a part of them may be enough.
    pub(super) fn dictionary(&self, width: usize) -> Option<LazyDictionary> {
        let (header, body) = self.header(self.start..self.pages.first()?.offset as u64)?;
        let (stored, unpacked) = (header.stored_bytes as usize, header.unpacked_bytes as usize);
        let entries = header
            .dictionary_entries
            .filter(|&entries| entries * width as u64 == header.unpacked_bytes)?
            as usize;
        let data = self.data.clone();
        if stored <= unpacked {
            let page = DeferredCompressed {
                data,
                body,
                unpacked,
            };
            return LazyDictionary::compressed(page, width, entries, self.end);
        }
        let literals = LiteralMap::find(stored, |range| {
            data.bytes(file_range(range, body.start)).ok()
        });
        let page = DeferredLiterals {
            literals: literals.filter(|literals| literals.len == unpacked)?,
            data,
            start: body.start,
        };
        Some(LazyDictionary::of_literals(page, width, entries))
    }

    /// Returns the header of the page at the range `page` of the file, and the range of its body.
    /// Returns `None` if the page is small, has a checksum, or is not of the size that `page` says.
    fn header(&self, page: Range<u64>) -> Option<(PageHeader, Range<u64>)> {
        let len = page
            .end
            .checked_sub(page.start)
            .filter(|&len| len >= LEAST_BYTES)?;
        let header = self.data.header(page.start).ok()?;
        let body = page.end.checked_sub(header.stored_bytes)?..page.end;
        (header.bytes == len && !header.has_checksum).then_some((header, body))
    }
}
