//! Skims flat columns: reads their plain and dictionary pages for a scan that will keep few rows.
//!
//! The `parquet` crate's Arrow reader copies every value into a zeroed buffer, widens every decimal
//! to 128 bits and repeats every string, which is most of the cost of such a scan. Here a plain
//! page becomes an array in the buffer where it lies, and a column keeps the lightest [`SkimForm`]
//! that the query allows. Only the few rows that get past the front are converted to their true
//! types:
//!
//! ```text
//! column         in the page              Arrow reader gives         skimming gives
//! Float64        8 bytes each             a copy                     the page's own buffer
//! Decimal(9, 2)  4 bytes each             16 bytes each              that buffer, as Decimal32
//! Utf8           codes 1 0 1, and the     "rome" "oslo" "rome"       codes 1 0 1, and the
//!                dictionary oslo, rome                               dictionary oslo, rome
//! ```
//!
//! The invariant is that a skimmed array, once restored to its true type, equals what the Arrow
//! reader gives for the same rows. After any error here, `decode.rs` lets the Arrow reader take
//! over, so that reader alone decides what cannot be read.
//!
//! Each page comes checked and decompressed from `page_reader.rs`, except where [`SnappyChunk`] has
//! a shortcut.
//!
//! | File | Its job |
//! |---|---|
//! | `mod.rs` | Moves from page to page of one column chunk |
//! | `page.rs` | Turns the levels and the values or codes of one data page into arrays |
//! | `nulls.rs` | Finds the NULL rows, and spreads values out between them |
//! | `values.rs` | Decides which columns can be skimmed, and turns plain values into an array |
//! | `dictionary.rs` | Reads as little of a dictionary as the codes need |
//! | `snappy.rs` | Picks a shortcut for a Snappy page: `literals.rs` or `head.rs` |
//! | `parts.rs` | Makes blocks smaller than a page, where a part of the page can be read alone |
//! | `deferred.rs` | Reads a part of a dictionary page from its file, by one of those shortcuts |

mod deferred;
mod dictionary;
mod head;
mod literals;
mod nulls;
mod page;
mod parts;
mod snappy;
#[cfg(test)]
mod tests;
mod values;

use std::ops::Range;

use datafusion::arrow::array::ArrayRef;
use datafusion::common::{Result, exec_err};
use datafusion::parquet::basic::Encoding;
use datafusion::parquet::column::page::{Page, PageReader};
use datafusion::parquet::file::metadata::ColumnChunkMetaData;
use datafusion::parquet::file::page_index::offset_index::PageLocation;

use dictionary::LazyDictionary;
pub(super) use head::{BLOCK_BYTES, Head};
use page::PageDecoder;
pub(super) use parts::block_in;
pub(super) use snappy::SnappyChunk;
pub(super) use values::ColumnFormat;

#[cfg(doc)]
use crate::columns::SkimForm;

/// The most rows that a page may have to be skimmed. All levels of a page are decoded at once, so
/// this limit bounds their memory.
const MOST_PAGE_ROWS: usize = 1 << 21;
/// The least mean length of runs that are skimmed. For shorter runs the Arrow reader is faster,
/// since it skips within a page.
const LEAST_MEAN_RUN: usize = 1024;

/// Returns whether `runs` are long enough to be worth decoding whole pages for.
pub(super) fn suits(runs: &[Range<usize>]) -> bool {
    runs.iter().map(Range::len).sum::<usize>() >= LEAST_MEAN_RUN * runs.len()
}

/// Returns whether the metadata suggests that every page of `chunk`, which has `rows` rows, can be
/// skimmed. Without `pages`, the whole chunk must be within the limit for one page.
pub(super) fn can_read(
    chunk: &ColumnChunkMetaData,
    pages: Option<&[PageLocation]>,
    rows: usize,
) -> bool {
    use Encoding::*;
    // The Java writer lists `BIT_PACKED` for levels that a column does not have.
    #[allow(deprecated)]
    let known = [PLAIN, PLAIN_DICTIONARY, RLE_DICTIONARY, RLE, BIT_PACKED];
    let starts = pages
        .into_iter()
        .flatten()
        .map(|page| page.first_row_index as usize);
    let (mut bounds, mut start) = (starts.chain([rows]), 0);
    let is_small = |end: usize| end - std::mem::replace(&mut start, end) <= MOST_PAGE_ROWS;
    chunk.encodings().all(|encoding| known.contains(&encoding)) && bounds.all(is_small)
}

/// Skims one column chunk, forwards only. Callers alternate between `seek` and `read`.
pub(super) struct DirectColumn {
    /// The `parquet` crate's page reader. A page that a shortcut reads is skipped in it.
    pages: Box<dyn PageReader>,
    /// The shortcuts, if the chunk is local, compressed with Snappy, and its pages are located.
    snappy: Option<SnappyChunk>,
    format: ColumnFormat,
    dictionary: Option<LazyDictionary>,
    /// The current data page.
    page: Option<PageDecoder>,
    /// The rows of the chunk that the current page holds.
    rows: Range<usize>,
}

impl DirectColumn {
    pub fn new(
        pages: Box<dyn PageReader>,
        snappy: Option<SnappyChunk>,
        format: ColumnFormat,
    ) -> Self {
        Self {
            pages,
            snappy,
            format,
            dictionary: None,
            page: None,
            rows: 0..0,
        }
    }

    /// Moves on to the page that holds `row`, and returns how many rows that page has from `row`
    /// on. Data pages on the way are skipped without being decompressed.
    pub fn seek(&mut self, row: usize) -> Result<usize> {
        while self.rows.end <= row {
            // Dropping the old page first lets the next one reuse its buffer, which is still in the
            // processor's cache.
            self.page = None;
            let Some(next) = self.pages.peek_next_page()? else {
                return exec_err!("a column ends after {} rows of its group", self.rows.end);
            };
            // A flat column has one level for each row. A dictionary page has neither count.
            let len = next.num_rows.or(next.num_levels).unwrap_or_default();
            self.rows = self.rows.end..self.rows.end.saturating_add(len);
            if next.is_dict {
                self.dictionary = Some(self.next_dictionary()?);
            } else if self.rows.end <= row {
                self.pages.skip_next_page()?;
            } else {
                self.page = Some(self.next_page(row)?);
            }
        }
        Ok(self.rows.end - row)
    }

    /// Consumes the dictionary page. A Snappy shortcut leaves its entries in the file for now.
    fn next_dictionary(&mut self) -> Result<LazyDictionary> {
        let snappy = self.snappy.as_ref().zip(self.format.width());
        if let Some(dictionary) = snappy.and_then(|(snappy, width)| snappy.dictionary(width)) {
            self.pages.skip_next_page()?;
            return Ok(dictionary);
        }
        match self.pages.get_next_page()? {
            Some(Page::DictionaryPage {
                buf, num_values, ..
            }) => Ok(LazyDictionary::Whole(
                self.format.plain(buf, num_values as usize)?,
            )),
            _ => exec_err!("a dictionary is not where its index or header says"),
        }
    }

    /// Consumes the data page that holds `self.rows`, by a Snappy shortcut if there is one. No row
    /// before `row` will be read.
    fn next_page(&mut self, row: usize) -> Result<PageDecoder> {
        let snappy = self.snappy.as_ref();
        if let Some(part) = snappy.and_then(|snappy| snappy.part(&self.rows, row, &self.format)) {
            self.pages.skip_next_page()?;
            return Ok(PageDecoder::of_part(part, row - self.rows.start));
        }
        let page = match snappy.and_then(|snappy| snappy.page(self.rows.start)) {
            Some(page) => self.pages.skip_next_page().map(|()| Some(page))?,
            None => self.pages.get_next_page()?,
        };
        let len = self.rows.len();
        match page.filter(|page| page.num_values() as usize == len && len <= MOST_PAGE_ROWS) {
            Some(page) => PageDecoder::new(page, &self.format),
            None => exec_err!("a page is not as its index or header says"),
        }
    }

    /// Returns the values of `rows`, which count from the chunk's first row. They must lie in the
    /// current page, after all rows that were read before.
    pub fn read(&mut self, rows: Range<usize>) -> Result<ArrayRef> {
        match &mut self.page {
            Some(page) => {
                let rows = rows.start - self.rows.start..rows.end - self.rows.start;
                page.read(
                    rows,
                    self.rows.start,
                    &self.format,
                    self.dictionary.as_mut(),
                )
            }
            None => exec_err!("no page has row {}", rows.start),
        }
    }
}
