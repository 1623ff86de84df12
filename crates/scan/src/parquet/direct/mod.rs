//! Reads plain and dictionary pages of flat columns for a scan that will keep few of their rows.
//!
//! The `parquet` crate still reads, checks and decompresses each page, but for the shortcuts of
//! [`SnappyChunk`]. Its Arrow reader would then copy every value into a zeroed buffer, widen every
//! decimal to 128 bits and repeat every string, which is most of the cost of such a scan. Here a plain
//! page becomes an array where it lies, and a column keeps the lightest [`Form`] that the query allows.
//!
//! After any error here, the Arrow reader takes over. So it alone decides what cannot be read.

mod deferred;
mod dictionary;
mod head;
mod hybrid;
mod literals;
mod page;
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

use dictionary::Dictionary;
use page::Rows;
pub(super) use snappy::SnappyChunk;
pub(super) use values::Kind;

#[cfg(doc)]
use crate::columns::Form;

/// The levels of a page are decoded at once, so this bounds their memory.
const MOST_PAGE_ROWS: usize = 1 << 21;
/// For shorter runs the crate's reader is better, since it skips within a page.
const LEAST_MEAN_RUN: usize = 1024;

/// Whether these runs are worth decoding whole pages for.
pub(super) fn suits(runs: &[Range<usize>]) -> bool {
    runs.iter().map(Range::len).sum::<usize>() >= LEAST_MEAN_RUN * runs.len()
}

/// Whether the footer suggests that every page of a chunk of so many rows can be read here.
pub(super) fn can_read(
    chunk: &ColumnChunkMetaData,
    pages: Option<&[PageLocation]>,
    rows: usize,
) -> bool {
    use Encoding::*;
    // Java's writer lists it for levels that a column does not have.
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

/// One column chunk, read from its start to its end.
pub(super) struct Column {
    pages: Box<dyn PageReader>,
    snappy: Option<SnappyChunk>,
    kind: Kind,
    dictionary: Option<Dictionary>,
    /// The current page, and the rows of the chunk that it has.
    page: Option<Rows>,
    rows: Range<usize>,
}

impl Column {
    pub fn new(pages: Box<dyn PageReader>, snappy: Option<SnappyChunk>, kind: Kind) -> Self {
        Self {
            pages,
            snappy,
            kind,
            dictionary: None,
            page: None,
            rows: 0..0,
        }
    }

    /// Turns to the page that has this row, and returns how many rows that has from there on.
    pub fn seek(&mut self, row: usize) -> Result<usize> {
        while self.rows.end <= row {
            // Its buffer is free for the next one, which then finds it in the cache.
            self.page = None;
            let Some(next) = self.pages.peek_next_page()? else {
                return exec_err!("a column ends after {} rows of its group", self.rows.end);
            };
            let len = next.num_rows.or(next.num_levels).unwrap_or_default();
            self.rows = self.rows.end..self.rows.end.saturating_add(len);
            if next.is_dict {
                self.dictionary = Some(self.next_dictionary()?);
            } else if self.rows.end <= row {
                self.pages.skip_next_page()?;
            } else {
                self.page = Some(self.next_page()?);
            }
        }
        Ok(self.rows.end - row)
    }

    fn next_dictionary(&mut self) -> Result<Dictionary> {
        let snappy = self.snappy.as_ref().zip(self.kind.width());
        if let Some(dictionary) = snappy.and_then(|(snappy, width)| snappy.dictionary(width)) {
            self.pages.skip_next_page()?;
            return Ok(dictionary);
        }
        match self.pages.get_next_page()? {
            Some(Page::DictionaryPage {
                buf, num_values, ..
            }) => Ok(Dictionary::Whole(
                self.kind.plain(buf, num_values as usize)?,
            )),
            _ => exec_err!("a dictionary is not where its index or header says"),
        }
    }

    fn next_page(&mut self) -> Result<Rows> {
        let snappy = self.snappy.as_ref();
        let page = match snappy.and_then(|snappy| snappy.page(self.rows.start)) {
            Some(page) => self.pages.skip_next_page().map(|()| Some(page))?,
            None => self.pages.get_next_page()?,
        };
        let len = self.rows.len();
        match page.filter(|page| page.num_values() as usize == len && len <= MOST_PAGE_ROWS) {
            Some(page) => Rows::new(page, &self.kind),
            None => exec_err!("a page is not as its index or header says"),
        }
    }

    /// Rows of the current page that lie after those read before.
    pub fn read(&mut self, rows: Range<usize>) -> Result<ArrayRef> {
        match &mut self.page {
            Some(page) => {
                let rows = rows.start - self.rows.start..rows.end - self.rows.start;
                page.read(rows, &self.kind, self.dictionary.as_mut())
            }
            None => exec_err!("no page has row {}", rows.start),
        }
    }
}
