//! The first pages of a column chunk without a page index, as far as stepping has found them.

use std::ops::Range;

use datafusion::common::Result;
use datafusion::parquet::file::metadata::ColumnChunkMetaData;
use datafusion::parquet::file::page_index::offset_index::PageLocation;
use serde::{Deserialize, Serialize};

use super::byte_source::ByteSource;
use super::header::PageHeader;
use super::pages::{ChunkPages, PageCursor};

/// The data pages of a flat column's chunk that lie before `cursor`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct FirstPages {
    /// For each page: its offset, its size and its first row.
    pages: Vec<(i64, i32, i64)>,
    pub cursor: PageCursor,
    /// Whether any page so far has a checksum.
    has_checksums: bool,
}

impl FirstPages {
    /// Starts before the first page of a chunk with `rows` rows.
    pub fn none(chunk: &ColumnChunkMetaData, rows: usize) -> Self {
        Self {
            pages: Vec::new(),
            cursor: PageCursor::start(chunk, rows),
            has_checksums: false,
        }
    }

    /// Adds the next page, which has `header`. Fails if that shows the chunk to be damaged.
    pub fn push(&mut self, chunk: &ColumnChunkMetaData, header: PageHeader) -> Result<()> {
        self.has_checksums |= header.has_checksum;
        if let Some((page, _)) = self.cursor.step(chunk, header)? {
            let page = (page.offset, page.compressed_page_size, page.first_row_index);
            self.pages.push(page);
        }
        self.cursor.check_sum(chunk)
    }

    /// Adds all remaining pages, whose bytes must be in `data`. Returns `None` if the chunk is damaged.
    pub fn completed(mut self, chunk: &ColumnChunkMetaData, data: &ByteSource) -> Option<Self> {
        while !self.cursor.is_at_end() {
            let header = data.header(self.cursor.offset).ok()?;
            self.push(chunk, header).ok()?;
        }
        Some(self)
    }

    /// Returns whether the pages hold all rows before `end`, and may be relied on.
    ///
    /// A damaged count in one header would shift all later rows, and only the sum over the whole
    /// chunk shows that. A writer that asks for checksums gets that check.
    pub fn reach(&self, end: usize) -> bool {
        self.cursor.values >= end as u64 && (!self.has_checksums || self.cursor.is_at_end())
    }

    /// Returns the rows of the page that holds `row`, which the pages must reach.
    pub fn rows_around(&self, row: usize) -> Range<usize> {
        let next = self.pages.partition_point(|page| page.2 as usize <= row);
        let end = self.pages.get(next).map(|page| page.2 as usize);
        self.pages[next - 1].2 as usize..end.unwrap_or(self.cursor.values as usize)
    }

    /// Returns the size and the number of rows of the last page, if there is one.
    pub fn last(&self) -> Option<(u64, u64)> {
        let &(_, size, first_row) = self.pages.last()?;
        Some((size.max(0) as u64, self.cursor.values - first_row as u64))
    }

    /// Returns the pages as the layout of the whole chunk, which has `rows` rows. One more page
    /// stands for the rest of the chunk, and must not be read.
    pub fn layout(&self, chunk: &ColumnChunkMetaData, rows: usize) -> Option<ChunkPages> {
        let cursor = &self.cursor;
        let rest = (!cursor.is_at_end()).then_some((cursor.offset as i64, 1, cursor.values as i64));
        let location = |(offset, compressed_page_size, first_row_index)| PageLocation {
            offset,
            compressed_page_size,
            first_row_index,
        };
        let locations = self.pages.iter().copied().chain(rest).map(location);
        ChunkPages::new(locations.collect(), None, chunk, rows)
    }

    pub fn memory(&self) -> usize {
        size_of::<Self>() + size_of_val(self.pages.as_slice())
    }
}
