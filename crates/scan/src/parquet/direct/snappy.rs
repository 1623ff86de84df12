//! Chooses shortcuts through the pages of a local column chunk that is compressed with Snappy.
//!
//! | Page | Shortcut |
//! |---|---|
//! | A data page of only literals | The gaps between them are closed in place (`literals.rs`) |
//! | The same, or one left uncompressed, if it is plain and without NULLs | Only the wanted rows are read, if they are few |
//! | A dictionary of only literals | Only the entries that are used are read (`literals.rs`) |
//! | A compressed dictionary | Only the entries up to the last one used are decompressed (`head.rs`) |
//!
//! Any other page is left to `page_reader.rs`. So is a page with a checksum, which only the `parquet`
//! crate verifies, and a page that cannot be read here. That is why the functions here return
//! `None` and never an error.

use std::cell::Cell;
use std::ops::Range;
use std::sync::Arc;

use bytes::Buf;
use datafusion::arrow::array::ArrayRef;
use datafusion::parquet::basic::{Compression, Encoding};
use datafusion::parquet::column::page::Page;
use datafusion::parquet::file::metadata::ColumnChunkMetaData;
use datafusion::parquet::file::page_index::offset_index::PageLocation;

use super::deferred::{DeferredPage, file_range};
use super::dictionary::LazyDictionary;
use super::head::Head;
use super::literals::LiteralMap;
use super::values::ColumnFormat;
use crate::parquet::byte_source::ByteSource;
use crate::parquet::checks::PageChecks;
use crate::parquet::decompress::MOST_GROWTH;
use crate::parquet::dictionaries::DictionaryEntry;
use crate::parquet::header::{BodyLayout, DataPageHeader, PageHeader, ValueEncoding};
use crate::parquet::hybrid;
use crate::parquet::pages::bytes_of;

/// The least size of a page for a shortcut. For a smaller page, looking at its header first costs
/// more than it can save.
const LEAST_BYTES: u64 = 16_384;
/// The most bytes that the levels of a page without NULLs take: their length, and one run.
const MOST_LEVEL_BYTES: usize = 4 + 5 + 1;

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
    /// Whether a page of version 2 has been met. No whole page of the chunk is examined after that.
    has_version_2: Cell<bool>,
    /// The row at which the read ends. No row from this one on will be asked for.
    end: usize,
    /// What earlier reads have decompressed of the dictionary.
    cached: DictionaryEntry,
}

impl SnappyChunk {
    /// Returns the shortcuts for reading `chunk` up to row `end`, or `None` if it is not Snappy.
    pub fn of(
        data: &Arc<ByteSource>,
        chunk: &ColumnChunkMetaData,
        pages: &[PageLocation],
        end: usize,
        cached: DictionaryEntry,
    ) -> Option<Self> {
        (chunk.compression() == Compression::SNAPPY).then(|| Self {
            data: data.clone(),
            start: chunk.byte_range().0,
            pages: pages.to_vec(),
            checks: PageChecks::new(chunk),
            has_shrunk: chunk.compressed_size() < chunk.uncompressed_size() / 8 * 7,
            has_version_2: Cell::new(false),
            end,
            cached,
        })
    }

    /// Returns the header, the decompressed size and the body's range of the data page that starts
    /// at `row`, unless compression has shrunk it. A page of only literals has grown by its tags.
    fn unshrunk_page(&self, row: usize) -> Option<(DataPageHeader, usize, Range<u64>)> {
        let nth = (self.pages).binary_search_by_key(&(row as i64), |page| page.first_row_index);
        let nth = nth.ok().filter(|_| !self.has_shrunk)?;
        let (header, body) = self.header(bytes_of(&self.pages[nth]))?;
        let page = (header.data).filter(|_| header.stored_bytes >= header.unpacked_bytes)?;
        Some((page, header.unpacked_bytes as usize, body))
    }

    /// Returns the values from the row `first` to the end of the read, if those are at most half of
    /// the page that has `rows`. That page must be plain and without NULLs, and either uncompressed
    /// or only literals.
    pub(super) fn part(
        &self,
        rows: &Range<usize>,
        first: usize,
        format: &ColumnFormat,
    ) -> Option<ArrayRef> {
        let count = self.end.min(rows.end).checked_sub(first)?;
        let width = (format.width()).filter(|_| (1..=rows.len() / 2).contains(&count))?;
        let (page, len, body) = self.unshrunk_page(rows.start)?;
        if page.encoding != ValueEncoding::Plain || page.values != rows.len() as u64 {
            return None;
        }
        // The values must fill all of the page but its levels, which vouches for the header.
        let level_bytes = len.checked_sub(rows.len().checked_mul(width)?)?;
        if level_bytes > MOST_LEVEL_BYTES || format.is_optional != (level_bytes > 0) {
            return None;
        }
        let read = |range: Range<usize>| self.data.bytes(file_range(range, body.start)).ok();
        let stored = (body.end - body.start) as usize;
        let literals = match page.layout {
            BodyLayout::V1 => LiteralMap::find(0, stored, read)?,
            BodyLayout::V2 {
                level_bytes: stated,
                is_compressed,
            } if stated == level_bytes as u64 => match is_compressed {
                true => LiteralMap::find(level_bytes, stored, read)?,
                false => LiteralMap::uncompressed(stored),
            },
            _ => return None,
        };
        if literals.len != len {
            return None;
        }
        let unpacked = |wanted: Range<usize>| {
            let span = literals.span(&wanted);
            Some(literals.unpack(wanted, read(span.clone())?.into(), span.start))
        };
        if format.is_optional {
            let mut levels = unpacked(0..level_bytes)?;
            let is_misstated = page.layout == BodyLayout::V1
                && levels.try_get_u32_le().ok()? as usize != levels.len();
            if is_misstated || !hybrid::starts_with_ones(&levels, rows.len()) {
                return None;
            }
        }
        let start = level_bytes + (first - rows.start) * width;
        let values = unpacked(start..start + count * width)?;
        format.plain(values, count).ok()
    }

    /// Returns the decompressed data page that starts at `row`, if it is of version 1 and is only
    /// literals.
    pub(super) fn page(&self, row: usize) -> Option<Page> {
        if self.has_version_2.get() {
            return None;
        }
        let (page, len, body) = self.unshrunk_page(row)?;
        if page.layout != BodyLayout::V1 {
            self.has_version_2
                .set(matches!(page.layout, BodyLayout::V2 { .. }));
            return None;
        }
        let encoding = match page.encoding {
            ValueEncoding::Plain => Encoding::PLAIN,
            ValueEncoding::Coded => Encoding::RLE_DICTIONARY,
            ValueEncoding::Other => return None,
        };
        let stored = self.data.bytes(body).ok()?;
        let literals = LiteralMap::find(0, stored.len(), |range| Some(stored.slice(range)))?;
        let page = (literals.len == len).then(|| Page::DataPage {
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
        let known = self.cached.get();
        if known.as_ref().is_some_and(|known| known.rest.is_none()) {
            return None;
        }
        let (header, body) = self.header(self.start..self.pages.first()?.offset as u64)?;
        let (stored, unpacked) = (header.stored_bytes as usize, header.unpacked_bytes as usize);
        let entries = header
            .dictionary_entries
            .filter(|&entries| entries * width as u64 == header.unpacked_bytes)?
            as usize;
        let page = DeferredPage {
            data: self.data.clone(),
            body: body.clone(),
            width,
            entries,
            cached: self.cached.clone(),
        };
        if stored <= unpacked {
            if unpacked / MOST_GROWTH > stored {
                return None;
            }
            let head = known.and_then(|known| {
                Some(Head {
                    stored: known.rest?,
                    bytes: known.bytes,
                })
            });
            return Some(LazyDictionary::compressed(
                page,
                head.unwrap_or_default(),
                self.end,
            ));
        }
        let read = |range| self.data.bytes(file_range(range, body.start)).ok();
        let literals = LiteralMap::find(0, stored, read).filter(|found| found.len == unpacked)?;
        Some(LazyDictionary::of_literals(page, literals))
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
