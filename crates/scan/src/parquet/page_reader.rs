//! Hands the pages of one column chunk to the decoders, once each has passed its checks.
//!
//! The `parquet` crate reads a page and verifies its checksum, and it or `decompress.rs` decompresses
//! the page. [`CheckedPages`] wraps that reader, so that neither the Arrow reader nor `direct/` gets a
//! page whose header is at odds with the rest of the file. `checks.rs` lists what is compared.

use std::io::Read;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::{DataFusionError, Result, exec_err};
use datafusion::parquet::basic::Encoding;
use datafusion::parquet::column::page::{Page, PageMetadata, PageReader};
use datafusion::parquet::errors::{self, ParquetError};
use datafusion::parquet::file::reader::{ChunkReader, Length};
use datafusion::parquet::file::serialized_reader::SerializedPageReader;

use super::byte_source::{ByteSource, external};
use super::checks::{PageChecks, is_coded};
use super::chunk::ColumnChunk;
use super::file::RowGroup;
use super::{decompress, deltas, header, pages};

/// The reader of one chunk's pages. Its errors name the column.
pub(super) struct CheckedPages {
    pages: SerializedPageReader<PageBytes>,
    checks: PageChecks,
    /// Whether the pages are located, so that their rows are known apart from their headers.
    is_located: bool,
    /// Whether the dictionary page has been read or skipped.
    has_dictionary: bool,
    /// The dictionary page to return first, if it takes the place of the stored one.
    dictionary_head: Option<Page>,
    /// Whether pages of deltas must be decoded by `deltas.rs`.
    has_wide_deltas: bool,
    /// Whether `pages` gives them as they are stored, for `decompress.rs`.
    is_stored: bool,
}

impl CheckedPages {
    pub fn new(group: &RowGroup, chunk: &ColumnChunk, data: &Arc<ByteSource>) -> Result<Self> {
        let (metadata, rows) = (group.metadata().column(chunk.leaf), group.rows());
        // The page index counts rows, which for a repeated column does not settle how many values a
        // page has. Only the sum over all headers does, if they are at hand.
        let needs_sum = chunk.locations.as_ref().is_none_or(|pages| {
            metadata.column_descr().max_rep_level() > 0
                && pages.iter().all(|page| data.has(page.offset as u64))
        });
        if needs_sum {
            pages::step_over(&chunk.metadata, rows, data, |_, _| {})?;
        }
        let is_located = chunk.locations.is_some();
        let bytes = Arc::new(PageBytes {
            data: data.clone(),
            is_located,
        });
        let stored = decompress::as_stored(&chunk.metadata)?;
        Ok(Self {
            pages: SerializedPageReader::new(
                bytes,
                stored.as_ref().unwrap_or(&chunk.metadata),
                rows,
                chunk.locations.clone(),
            )?,
            checks: PageChecks::new(metadata),
            has_dictionary: chunk.dictionary_head.is_some(),
            dictionary_head: chunk.dictionary_head.clone(),
            is_stored: stored.is_some(),
            has_wide_deltas: deltas::may_be_wide(&group.file.metadata, metadata),
            is_located,
        })
    }

    fn next_checked(&mut self) -> Result<Option<Page>> {
        if let Some(dictionary) = self.dictionary_head.take() {
            return Ok(Some(dictionary));
        }
        let listed = match self.is_located {
            true => self.pages.peek_next_page()?,
            false => None,
        };
        let page = match self.pages.get_next_page()? {
            Some(page) if self.is_stored => decompress::page(page)?,
            Some(page) => page,
            None => return Ok(None),
        };
        if listed
            .as_ref()
            .is_some_and(|listed| listed.is_dict != page.is_dictionary_page())
        {
            return exec_err!("a page is not of the kind that the page index says");
        }
        if page.is_dictionary_page() {
            self.has_dictionary = true;
            return Ok(Some(page));
        }
        let rows = listed.and_then(|listed| listed.num_rows);
        let Some(body) = self.checks.check(&page, rows)? else {
            let is_flat = self.checks.column.max_rep_level() == 0;
            if is_flat && rows.is_some_and(|rows| rows != page.num_values() as usize) {
                return exec_err!("a page does not have the rows that the page index says");
            }
            return Ok(Some(page));
        };
        // A page of only NULLs has at most the byte that gives the width of its codes.
        if is_coded(page.encoding()) && !self.has_dictionary && body.values.len() > 1 {
            return exec_err!("a page has codes, and no dictionary");
        }
        if self.has_wide_deltas && page.encoding() == Encoding::DELTA_BINARY_PACKED {
            return deltas::to_plain(page, body.values).map(Some);
        }
        Ok(Some(page))
    }
}

impl PageReader for CheckedPages {
    fn get_next_page(&mut self) -> errors::Result<Option<Page>> {
        self.next_checked().map_err(|error| {
            let cause = match error {
                DataFusionError::ParquetError(error) => match *error {
                    ParquetError::General(text) => text,
                    other => other.to_string(),
                },
                other => other.message().into_owned(),
            };
            ParquetError::General(format!("in column {}: {cause}", self.checks.column.path()))
        })
    }

    fn peek_next_page(&mut self) -> errors::Result<Option<PageMetadata>> {
        if self.dictionary_head.is_some() {
            return Ok(Some(PageMetadata {
                num_rows: None,
                num_levels: None,
                is_dict: true,
            }));
        }
        let mut next = self.pages.peek_next_page()?;
        // Nothing vouches for the rows that the header of a repeated column's page states. Without
        // that number, the decoder does not skip the page but counts its rows.
        if let Some(next) = &mut next
            && !self.is_located
            && self.checks.column.max_rep_level() > 0
        {
            next.num_rows = None;
        }
        Ok(next)
    }

    fn skip_next_page(&mut self) -> errors::Result<()> {
        if self.dictionary_head.take().is_some() {
            return Ok(());
        }
        self.has_dictionary |= self
            .pages
            .peek_next_page()?
            .is_some_and(|next| next.is_dict);
        self.pages.skip_next_page()
    }

    fn at_record_boundary(&mut self) -> errors::Result<bool> {
        self.pages.at_record_boundary()
    }
}

impl Iterator for CheckedPages {
    type Item = errors::Result<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        self.get_next_page().transpose()
    }
}

/// Presents a [`ByteSource`] as the [`ChunkReader`] that the `parquet` crate reads pages from.
struct PageBytes {
    data: Arc<ByteSource>,
    /// Whether the pages are located. The crate then asks for each page whole, with its header,
    /// which is checked on its way. Otherwise [`pages::step_over`] has checked all headers.
    is_located: bool,
}

impl Length for PageBytes {
    fn len(&self) -> u64 {
        u64::MAX
    }
}

impl ChunkReader for PageBytes {
    type T = Box<dyn Read>;

    fn get_read(&self, start: u64) -> errors::Result<Self::T> {
        self.data.reader_from(start).map_err(external)
    }

    fn get_bytes(&self, start: u64, len: usize) -> errors::Result<Bytes> {
        let bytes = self
            .data
            .bytes(start..start + len as u64)
            .map_err(external)?;
        let fills_them =
            |header: Option<header::PageHeader>| header.is_some_and(|h| h.bytes == len as u64);
        if self.is_located && !header::parse(&bytes).is_ok_and(fills_them) {
            return Err(ParquetError::General(format!(
                "the page header at byte {start} is corrupt, or at odds with the page index"
            )));
        }
        Ok(bytes)
    }
}
