//! Finds pages in a remote column chunk that has no page index, and remembers where they lie.
//!
//! Only the headers before a page say which row it starts with, and a request for each header would
//! be far too slow. So a draw fetches the chunk from its start to just past the drawn row, in one
//! request, and steps over the headers in memory. On average that is half of the chunk:
//!
//! ```text
//! chunk        | dictionary | 0 | 1 | 2 | page 3 | page 4 | page 5 | page 6 | page 7 |
//! first draw   |#################################|###x####|#|
//! second draw                                             |########|#####x##|#|
//! third draw                            |#x######|
//! ```
//!
//! What a draw has found serves all later reads: in this query, in the session, and through
//! `disk_cache.rs` in other processes. A read of a whole chunk finds all its pages at no cost.
//!
//! The invariant is that what is remembered or guessed changes only the requests. The page of a row
//! is the one that the file's headers give it.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::parquet::basic::Encoding;
use datafusion::parquet::file::metadata::ColumnChunkMetaData;
use parking_lot::Mutex;

use super::byte_source::ByteSource;
use super::cache::MetadataCache;
use super::chunk::ChunkFetcher;
use super::disk_cache::PageCacheFolder;
use super::file::RowGroup;
use super::first_pages::FirstPages;
use super::header::{self, PageHeader, ValueEncoding};
use super::pages::{ChunkPages, damaged};
use crate::manifest::Location;
use crate::read_budget::ReadBudget;

/// The most rows of a row group that is fetched whole. Such a group has few pages, and with DuckDB's
/// defaults just one, so stepping would add requests and save little.
const MOST_WHOLE_ROWS: usize = 1 << 17;
/// The rows that a page is taken to have until one has been seen, which is what most writers aim at.
const USUAL_PAGE_ROWS: u64 = 20_000;
/// The bytes of one code into a full dictionary of the usual size.
const CODE_BYTES: f64 = 17.0 / 8.0;
/// The bytes that a request has to spare, for headers and for small errors in a guess.
const SPARE_BYTES: u64 = 4096;
/// The most bytes that one request asks for, unless a single page is larger.
const MOST_REQUEST_BYTES: u64 = 32 << 20;
/// The most chunks whose pages a query holds on to. The caches still have those that it forgets.
const MOST_CHUNKS: usize = 16_384;

/// Returns whether the pages of a leaf in `group` are worth finding by stepping, if it has no page
/// index. That depends on the file alone.
pub(super) fn suits(group: &RowGroup, leaf: usize) -> bool {
    let (object, chunk) = (&group.file.object, group.metadata().column(leaf));
    is_worth_stepping(chunk, group.rows()) && object.cannot_be_local() && object.is_cacheable()
}

/// Returns the part of [`suits`] that depends on a chunk with `rows` rows, and not on where it lies.
pub(super) fn is_worth_stepping(chunk: &ColumnChunkMetaData, rows: usize) -> bool {
    // The header of a repeated column's page need not say how many rows the page has.
    chunk.column_descr().max_rep_level() == 0 && rows > MOST_WHOLE_ROWS
}

/// Steps over page headers for all reads of one query.
pub(super) struct PageStepper {
    session: MetadataCache,
    disk: Option<Arc<PageCacheFolder>>,
    /// The chunks that the query has met, by file number, row group and leaf.
    chunks: Mutex<HashMap<(usize, usize, usize), Arc<SteppedChunk>>>,
}

struct SteppedChunk {
    found: Mutex<FirstPages>,
    /// The lock that a draw holds while it fetches, so that no two fetch the same bytes.
    turn: tokio::sync::Mutex<()>,
}

impl PageStepper {
    pub fn new(session: MetadataCache, disk: Option<Arc<PageCacheFolder>>) -> Self {
        let chunks = Mutex::default();
        Self {
            session,
            disk,
            chunks,
        }
    }

    /// Returns the pages of a leaf, if all that hold the rows before `end` have been found.
    pub fn known(&self, group: &RowGroup, leaf: usize, end: usize) -> Option<ChunkPages> {
        let chunk = self.chunk(group, leaf);
        let found = chunk.found.lock();
        let layout = || found.layout(group.metadata().column(leaf), group.rows());
        found.reach(end).then(layout)?
    }

    /// Finds and remembers the pages of a leaf whose whole chunk is in `data`. Damage is left for
    /// the decoder to report.
    pub fn learn(&self, group: &RowGroup, leaf: usize, data: &ByteSource) {
        let (chunk, metadata) = (self.chunk(group, leaf), group.metadata().column(leaf));
        let known = chunk.found.lock().clone();
        if let Some(all) = known.completed(metadata, data) {
            self.remember(group, leaf, &chunk, all);
        }
    }

    /// Returns the rows of the page that holds `row` in a leaf. If that page has to be fetched to be
    /// found, `fetcher` is given it to keep, with the dictionary that it uses.
    pub async fn page_at(
        &self,
        group: &RowGroup,
        leaf: usize,
        row: usize,
        fetcher: &ChunkFetcher,
        read_budget: &ReadBudget,
    ) -> Result<Range<usize>> {
        let (chunk, metadata) = (self.chunk(group, leaf), group.metadata().column(leaf));
        let _turn = chunk.turn.lock().await;
        let mut found = chunk.found.lock().clone();
        // `rest` has the bytes from the cursor on that have been fetched, which are no whole page.
        let mut rest = Bytes::new();
        let parse = |bytes: &Bytes| header::parse(bytes).map_err(|error| damaged(metadata, error));
        while !found.reach(row + 1) {
            let start = found.cursor.offset + rest.len() as u64;
            let end = request_end(group, leaf, &found, (parse(&rest)?, rest.len()), row as u64);
            if start >= end {
                let error = exec_datafusion_err!("a page lies outside its column chunk");
                return Err(damaged(metadata, error));
            }
            let _in_flight = read_budget.acquire_in_flight(end - start).await?;
            let _memory = read_budget.reserve_transient(end - start);
            let fetched = group.file.object.fetch_one(start..end).await?;
            rest = match rest.is_empty() {
                true => fetched,
                false => [rest, fetched].concat().into(),
            };
            let mut dictionary = None;
            while !found.cursor.is_at_end()
                && let Some(header) = parse(&rest)?.filter(|h| h.bytes <= rest.len() as u64)
            {
                let (before, page) = (found.cursor.clone(), rest.split_to(header.bytes as usize));
                let encoding = header.data.as_ref().map(|page| page.encoding);
                if header.dictionary_entries.is_some() {
                    dictionary = Some((before.offset, page.clone()));
                }
                found.push(metadata, header)?;
                if (before.values..found.cursor.values).contains(&(row as u64)) {
                    fetcher.keep(group, before.offset, &page).await?;
                    if let (Some(ValueEncoding::Coded), Some((at, page))) = (encoding, &dictionary)
                    {
                        fetcher.keep(group, *at, page).await?;
                    }
                }
            }
            // A slice would keep a whole response in memory while the next request waits.
            rest = Bytes::copy_from_slice(&rest);
        }
        let rows = found.rows_around(row);
        self.remember(group, leaf, &chunk, found);
        Ok(rows)
    }

    /// Returns what is known of a chunk: to this query, or else to the session or on disk.
    fn chunk(&self, group: &RowGroup, leaf: usize) -> Arc<SteppedChunk> {
        let key = (group.file.number, group.index, leaf);
        if let Some(chunk) = self.chunks.lock().get(&key) {
            return chunk.clone();
        }
        let found = (self.session.first_pages(group, leaf))
            .or_else(|| self.disk.as_ref()?.load(&key_of(group, leaf)))
            .unwrap_or_else(|| FirstPages::none(group.metadata().column(leaf), group.rows()));
        let chunk = SteppedChunk {
            found: Mutex::new(found),
            turn: Default::default(),
        };
        let mut chunks = self.chunks.lock();
        if chunks.len() >= MOST_CHUNKS {
            chunks.clear();
        }
        chunks.entry(key).or_insert(chunk.into()).clone()
    }

    /// Keeps `found` in all three places, if it is more than was known.
    fn remember(&self, group: &RowGroup, leaf: usize, chunk: &SteppedChunk, found: FirstPages) {
        let mut known = chunk.found.lock();
        if found.cursor.offset > known.cursor.offset {
            if let Some(disk) = &self.disk {
                disk.save(&key_of(group, leaf), &found);
            }
            self.session.keep_first_pages(group, leaf, found.clone());
            *known = found;
        }
    }
}

fn key_of(group: &RowGroup, leaf: usize) -> String {
    disk_key(
        &group.file.object.location,
        group.metadata().column(leaf),
        group.rows(),
    )
}

/// Returns a text that names one column chunk, which has `rows` rows, in one version of a file.
pub(super) fn disk_key(location: &Location, chunk: &ColumnChunkMetaData, rows: usize) -> String {
    let (store, file) = (location.store.as_str(), &location.meta);
    let version = (
        file.size,
        file.last_modified,
        crate::e_tag(file),
        &file.version,
    );
    let place = (chunk.byte_range(), rows);
    format!("{:?}", (store, file.location.as_ref(), version, place))
}

/// Returns the offset up to which the next request should fetch, to get the page that holds `row`.
/// `fetched` bytes after the cursor have arrived, with the header of the `next` page if they hold it.
fn request_end(
    group: &RowGroup,
    leaf: usize,
    found: &FirstPages,
    (next, fetched): (Option<PageHeader>, usize),
    row: u64,
) -> u64 {
    let (chunk, cursor) = (group.metadata().column(leaf), &found.cursor);
    let least = (next.as_ref()).map_or(2 * fetched as u64 + SPARE_BYTES, |next| next.bytes);
    let next = next.and_then(|next| Some((next.bytes, next.data?.values)));
    let wanted = match (row.checked_sub(cursor.values), next.or(found.last())) {
        // The row's page has been passed, and only the sum of the counts is missing.
        (None, _) => u64::MAX,
        (Some(ahead), _) if next.is_some_and(|(_, rows)| ahead < rows) => least,
        (Some(ahead), last) => {
            let (bytes, rows) = last.unwrap_or((0, USUAL_PAGE_ROWS));
            let like_last = (ahead / rows.max(1) + 1).saturating_mul(bytes);
            let by_footer = guessed_offset(chunk, group.rows(), row + rows);
            like_last
                .max(by_footer.saturating_sub(cursor.offset))
                .saturating_add(SPARE_BYTES)
        }
    };
    (cursor.offset + wanted.min(MOST_REQUEST_BYTES).max(least)).min(cursor.end)
}

/// Guesses from the footer at which offset in the file `row` lies, in a chunk of `rows` rows.
///
/// The rows share the bytes after the dictionary evenly, unless the dictionary has overflowed. Its
/// entries then stand for the first rows, which take only a code each on top.
fn guessed_offset(chunk: &ColumnChunkMetaData, rows: usize, row: u64) -> u64 {
    let (start, len) = chunk.byte_range();
    let dictionary = (chunk.data_page_offset().max(0) as u64)
        .saturating_sub(start)
        .min(len);
    let (dictionary, len, rows, row) = (dictionary as f64, len as f64, rows as f64, row as f64);
    let even = dictionary + (len - dictionary) * row / rows;
    let encodings = chunk.page_encoding_stats_mask();
    if !encodings.is_some_and(|mask| mask.is_set(Encoding::PLAIN)) {
        return start + even as u64;
    }
    let coded_rows = rows * dictionary / len;
    let value_bytes = (len - CODE_BYTES * coded_rows) / rows;
    let overflowed = dictionary.max(value_bytes * row) + CODE_BYTES * row.min(coded_rows);
    start + even.min(overflowed) as u64
}
