//! Fetches only the first entries of a remote dictionary, if the wanted pages use no others.
//!
//! Writers add a value to the dictionary when they first meet it, so an early page points only to
//! early entries. In a column of mostly distinct numbers, the dictionaries would otherwise be nearly
//! half of a sample's bytes:
//!
//! ```text
//! chunk     | dictionary of 131,072 entries | page 0 | page 1 | page 2 | ...
//! codes                                              20,000 to 39,999
//! fetched   |##########|                             |########|
//! ```
//!
//! The invariant is that the entries cover every code of the pages, which is found by decoding the
//! codes. On any doubt the functions here return `None`, and the whole dictionary is fetched.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::Result;
use datafusion::parquet::basic::{Compression, Encoding, Type};
use datafusion::parquet::column::page::{Page, PageReader};
use datafusion::parquet::file::metadata::ColumnChunkMetaData;
use datafusion::parquet::file::serialized_reader::SerializedPageReader;

use super::body::PageBody;
use super::checks::{PageChecks, is_coded};
use super::direct::{BLOCK_BYTES, Head};
use super::header;
use super::hybrid::{self, HybridDecoder};
use super::object::ObjectReader;
use super::panics::contained;

/// The least size of a dictionary that is worth fetching in part.
const LEAST_BYTES: u64 = 256 << 10;
/// The most values in a page whose codes are looked at. A larger page will use the whole dictionary.
const MOST_VALUES: usize = 1 << 18;
/// The bytes that are fetched on top, for the header and for the check of the next Snappy block.
const SPARE_BYTES: u64 = 8192;

/// Returns whether the dictionary page at `range` is large, and of a kind whose start can be read
/// by itself: values of one width, compressed with Snappy.
pub(super) fn suits(chunk: &ColumnChunkMetaData, range: &Range<u64>) -> bool {
    chunk.compression() == Compression::SNAPPY
        && !matches!(chunk.column_type(), Type::BYTE_ARRAY | Type::BOOLEAN)
        && range.end - range.start >= LEAST_BYTES
}

/// Returns a dictionary page with as many entries of the one at `range` as the stored `pages` use.
/// Returns `None` if that would save little, or cannot be done.
pub(super) async fn fetch(
    object: &ObjectReader,
    chunk: &ColumnChunkMetaData,
    range: &Range<u64>,
    pages: Vec<Bytes>,
) -> Result<Option<Page>> {
    if !suits(chunk, range) {
        return Ok(None);
    }
    let used = || {
        Ok(pages
            .iter()
            .try_fold(1, |most, page| Some(entries_used(chunk, page)?.max(most))))
    };
    let Ok(Some(entries)) = contained("a page", used) else {
        return Ok(None);
    };
    let width = PageChecks::new(chunk).least_width();
    // The dictionary is taken to have shrunk no less than its chunk, whose codes hardly shrink.
    let shrunk_to = chunk.compressed_size() as f64 / chunk.uncompressed_size().max(1) as f64;
    let unpacked = (entries * width).next_multiple_of(BLOCK_BYTES);
    let len = ((unpacked as f64 * shrunk_to) as u64).saturating_add(SPARE_BYTES);
    if len > (range.end - range.start) / 8 * 7 {
        return Ok(None);
    }
    let stored = object.fetch_one(range.start..range.start + len).await?;
    Ok(first_entries(
        &stored,
        range.end - range.start,
        entries,
        width,
    ))
}

/// Returns the first `entries` entries of a dictionary page of `len` bytes that starts with `stored`.
fn first_entries(stored: &Bytes, len: u64, entries: usize, width: usize) -> Option<Page> {
    let header = header::parse(stored).ok()??;
    let all = header.dictionary_entries?;
    // A checksum can be verified only on the whole page.
    if header.has_checksum || header.bytes != len || all * width as u64 != header.unpacked_bytes {
        return None;
    }
    let body = stored.get((len - header.stored_bytes) as usize..)?;
    let read = |range: Range<usize>| {
        Some(stored.slice_ref(body.get(range.start..range.end.min(body.len()))?))
    };
    let sizes = (header.stored_bytes as usize, header.unpacked_bytes as usize);
    let head = Head::default().extended(entries * width, sizes, read)?;
    Some(Page::DictionaryPage {
        buf: head.bytes.slice(..entries * width),
        num_values: entries as u32,
        encoding: Encoding::PLAIN,
        is_sorted: false,
    })
}

/// Returns one more than the greatest code in the `stored` data page, or 0 if it has no codes.
/// Codes that only pad the last run count too, which at worst makes the result too large.
fn entries_used(chunk: &ColumnChunkMetaData, stored: &Bytes) -> Option<usize> {
    let alone = (chunk.clone().into_builder())
        .set_dictionary_page_offset(None)
        .set_data_page_offset(0)
        .set_total_compressed_size(stored.len() as i64);
    let reader = SerializedPageReader::new(Arc::new(stored.clone()), &alone.build().ok()?, 0, None);
    let page = reader.ok()?.get_next_page().ok()??;
    let (column, levels) = (chunk.column_descr(), page.num_values() as usize);
    let body = PageBody::of(
        &page,
        column.max_rep_level() > 0,
        column.max_def_level() > 0,
    )
    .ok()??;
    let Some(&width) = body.values.first().filter(|_| is_coded(page.encoding())) else {
        return Some(0);
    };
    if levels > MOST_VALUES || width > 32 {
        return None;
    }
    let runs = body.values.slice(1..);
    let (count, rest) = hybrid::after_runs(&runs, width.into(), levels);
    if count < levels && !rest.is_empty() {
        return None;
    }
    let codes = HybridDecoder::new(runs, width.into())
        .next(count.min(levels))
        .ok()?;
    Some(codes.into_iter().max().map_or(0, |code| code as usize + 1))
}
