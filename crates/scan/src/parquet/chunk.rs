//! Fetches just the pages that hold some runs of rows, and a dictionary only if those pages use it.
//!
//! A writer starts a column chunk with a dictionary, and falls back to plain pages when the
//! dictionary has grown too large. So the dictionary is often several times a page's size, and most
//! pages do not need it:
//!
//! ```text
//! chunk    | dictionary, 1 MB | page 0, codes | page 1, codes | page 2, plain | page 3, plain |
//! run a                                          <--->
//! run b                                                                          <-------->
//! a gets   |##################|               |###############|
//! b gets                                                                      |###############|
//! ```
//!
//! The dictionary is fetched together with the pages if it is certain to be needed: the footer says
//! that every page has codes, or page 0 is wanted. Otherwise the pages come first and their headers
//! decide, which for run `a` costs one more round trip. Their codes may then show that the start of
//! the dictionary is enough (`dictionary_head.rs`). For run `b`, the decoder is shown a chunk that
//! starts at page 0, so that it looks for no dictionary.
//!
//! The invariant is that the decoder asks only for bytes that were fetched: the pages that overlap
//! a run, and the dictionary if the chunk's metadata still shows one. A chunk whose pages could not
//! be located is fetched whole.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::Result;
use datafusion::parquet::basic::Encoding;
use datafusion::parquet::column::page::Page;
use datafusion::parquet::file::metadata::ColumnChunkMetaData;
use datafusion::parquet::file::page_index::offset_index::PageLocation;
use futures::future::{try_join, try_join_all};
use tokio::sync::OwnedSemaphorePermit;

use super::byte_source::{ByteSource, FetchedRanges};
use super::dictionary_head;
use super::file::RowGroup;
use super::header::ValueEncoding;
use super::memo::Memo;
use super::pages::ChunkPages;
use crate::read_budget::ReadBudget;
use skyline_core::dominance::TransientReservation;

/// The size that writers aim at for a data page, and also for a dictionary.
const USUAL_PAGE_BYTES: u64 = 1 << 20;

/// A column chunk as the decoder is to see it.
pub(super) struct ColumnChunk {
    /// The index of the chunk's leaf column in the file.
    pub leaf: usize,
    /// The footer's entry for the chunk, changed to hide a dictionary that is not needed.
    pub metadata: ColumnChunkMetaData,
    /// The locations of all data pages, if known. They let the decoder skip a page unread.
    pub locations: Option<Vec<PageLocation>>,
    /// The first entries of the dictionary, if no others were fetched. `metadata` then shows none.
    pub dictionary_head: Option<Page>,
}

/// The column chunks of one read in one row group, with their bytes. Dropping it gives back its
/// share of the [`ReadBudget`].
pub(super) struct FetchedChunks {
    pub group: RowGroup,
    pub chunks: Vec<ColumnChunk>,
    pub data: Arc<ByteSource>,
    /// The permits and the memory for the downloaded bytes. A local file needs neither.
    _in_flight: Option<(Vec<OwnedSemaphorePermit>, Option<TransientReservation>)>,
    /// The memory for the pages that the decoders hold decompressed.
    _decoding: Option<TransientReservation>,
}

/// The byte ranges that the runs of one read need from one column chunk.
struct ChunkRequest<'a> {
    leaf: usize,
    metadata: &'a ColumnChunkMetaData,
    pages: Option<&'a ChunkPages>,
    /// The range of each needed page in order, or of the whole chunk if `pages` is `None`.
    ranges: Vec<Range<u64>>,
    /// The range of the dictionary page, if the chunk has one and it is not within `ranges`.
    dictionary: Option<Range<u64>>,
    /// The first entries of that page, once they have been fetched in its place.
    dictionary_head: Option<Page>,
}

impl<'a> ChunkRequest<'a> {
    fn new(
        group: &'a RowGroup,
        leaf: usize,
        pages: Option<&'a ChunkPages>,
        runs: &[Range<usize>],
    ) -> Self {
        let metadata = group.metadata().column(leaf);
        let (start, len) = metadata.byte_range();
        let mut ranges = Vec::new();
        match pages {
            None => ranges.push(start..start + len),
            Some(pages) => {
                let touched =
                    |run: &Range<usize>| pages.page_of(run.start)..=pages.page_of(run.end - 1);
                ranges.extend(runs.iter().flat_map(touched).map(|page| pages.bytes(page)));
                ranges.dedup();
            }
        }
        // Whatever lies between the chunk's start and its first data page is the dictionary.
        let dictionary = pages.map(|pages| start..pages.bytes(0).start);
        Self {
            leaf,
            metadata,
            pages,
            ranges,
            dictionary: dictionary.filter(|range| !range.is_empty()),
            dictionary_head: None,
        }
    }

    /// Returns the dictionary's range if it is known to be needed before any page is read. That is
    /// so if all pages have codes, or if the first page is wanted, since writers use a dictionary
    /// from the first page on until it outgrows its limit. But if the first page is the only one,
    /// its codes are worth seeing before a large dictionary is fetched.
    fn certain_dictionary(&self) -> Option<Range<u64>> {
        let encodings = self.metadata.page_encoding_stats_mask();
        let is_only = |encoding| encodings.is_some_and(|mask| mask.is_only(encoding));
        let is_throughout =
            is_only(Encoding::RLE_DICTIONARY) || is_only(Encoding::PLAIN_DICTIONARY);
        self.dictionary.clone().filter(|dictionary| {
            let may_be_cut = self.ranges.len() == 1
                && self.pages.is_some_and(|pages| pages.locations.len() > 1)
                && dictionary_head::suits(self.metadata, dictionary);
            is_throughout || dictionary.end == self.ranges[0].start && !may_be_cut
        })
    }

    /// Returns the dictionary's range if any needed page uses it. Where that is not certain from
    /// the footer, it reads the pages' headers from `data`.
    fn used_dictionary(&self, data: &ByteSource) -> Result<Option<Range<u64>>> {
        if self.dictionary.is_none() || self.certain_dictionary().is_some() {
            return Ok(self.dictionary.clone());
        }
        for page in &self.ranges {
            if data
                .header(page.start)?
                .data
                .is_some_and(|page| page.encoding == ValueEncoding::Coded)
            {
                return Ok(self.dictionary.clone());
            }
        }
        Ok(None)
    }

    /// Estimates what a decoder holds at once: the dictionary and one page, both decompressed.
    fn decoding_bytes(&self, dictionary: Option<&Range<u64>>) -> u64 {
        let len = |range: &Range<u64>| range.end - range.start;
        let stored = self.metadata.compressed_size().max(1) as f64;
        let unpacked =
            |bytes: u64| (bytes as f64 * self.metadata.uncompressed_size() as f64 / stored) as u64;
        let largest = self.ranges.iter().map(len).max().unwrap_or(0);
        match self.pages {
            Some(_) => unpacked(largest + dictionary.map_or(0, len)),
            // The only range is the whole chunk, so a usual page and dictionary are assumed.
            None => unpacked(largest).min(2 * USUAL_PAGE_BYTES),
        }
    }

    /// Describes the chunk for the decoder, with or without its dictionary.
    fn into_chunk(self, with_dictionary: bool) -> Result<ColumnChunk> {
        let mut metadata = self.metadata.clone();
        let with_dictionary = with_dictionary && self.dictionary_head.is_none();
        if let Some(dictionary) = self.dictionary.filter(|_| !with_dictionary) {
            // The decoder takes whatever lies before the first page for a dictionary, so the
            // chunk's start is moved to that page.
            let builder = metadata.into_builder().set_dictionary_page_offset(None);
            metadata = builder
                .set_data_page_offset(dictionary.end as i64)
                .build()?;
        }
        Ok(ColumnChunk {
            leaf: self.leaf,
            metadata,
            locations: self.pages.map(|pages| pages.locations.clone()),
            dictionary_head: self.dictionary_head,
        })
    }
}

/// Fetches pages for all reads of one query.
pub(super) struct ChunkFetcher {
    /// Downloaded pages by file number and offset: dictionaries, which many blocks share, and the
    /// pages that were passed to [`Self::keep`].
    kept: Memo<(usize, u64), Bytes>,
}

impl ChunkFetcher {
    /// Creates a fetcher that keeps up to `kept_bytes` of pages for later reads.
    pub fn new(kept_bytes: usize) -> Self {
        Self {
            kept: Memo::new(kept_bytes, Bytes::len),
        }
    }

    /// Keeps a copy of the page at `offset` in the file of `group`, for a read that is to follow.
    pub async fn keep(&self, group: &RowGroup, offset: u64, page: &[u8]) -> Result<()> {
        let copy = async { Ok(Bytes::copy_from_slice(page)) };
        self.kept.get((group.file.number, offset), copy).await?;
        Ok(())
    }

    /// Returns the page at `range`, if it has been kept.
    fn kept(&self, group: &RowGroup, range: &Range<u64>) -> Option<(u64, Bytes)> {
        let page = self.kept.loaded(&(group.file.number, range.start))?;
        (page.len() as u64 == range.end - range.start).then_some((range.start, page))
    }

    /// Gets what it takes to decode `runs` of the columns `leaves`, whose pages `layout` lists in
    /// the same order. A local file is only opened. A download first waits until `read_budget`
    /// allows that many more bytes in flight.
    pub async fn fetch(
        &self,
        group: &RowGroup,
        leaves: &[usize],
        layout: &[Option<ChunkPages>],
        runs: &[Range<usize>],
        read_budget: &ReadBudget,
    ) -> Result<FetchedChunks> {
        let request = |(&leaf, pages)| ChunkRequest::new(group, leaf, Option::as_ref(pages), runs);
        let mut requests: Vec<ChunkRequest> = leaves.iter().zip(layout).map(request).collect();
        let (data, in_flight) = match group.file.object.open_local().await? {
            Some(file) => (ByteSource::Local(file), None),
            None => {
                let ranges = requests
                    .iter()
                    .flat_map(|request| request.ranges.iter().cloned());
                let ranges =
                    ranges.chain(requests.iter().filter_map(ChunkRequest::certain_dictionary));
                let bytes = ranges.map(|range| range.end - range.start).sum::<u64>();
                let permit = read_budget.acquire_in_flight(bytes).await?;
                let reservation = read_budget.reserve_transient(bytes);
                let fetched = self.download(group, &mut requests).await?;
                let heads = requests.iter().flat_map(|request| &request.dictionary_head);
                let held = fetched.len() + heads.map(|head| head.buffer().len()).sum::<usize>();
                let more = read_budget.acquire_dictionaries((held as u64).saturating_sub(bytes))?;
                let permits = more.into_iter().chain([permit]).collect();
                (ByteSource::Fetched(fetched), Some((permits, reservation)))
            }
        };
        let used = requests
            .iter()
            .map(|request| request.used_dictionary(&data))
            .collect::<Result<Vec<_>>>()?;
        let decoding = (requests.iter().zip(&used))
            .map(|(request, used)| request.decoding_bytes(used.as_ref()))
            .fold(0, u64::saturating_add);
        let chunks = requests
            .into_iter()
            .zip(used)
            .map(|(request, used)| request.into_chunk(used.is_some()));
        Ok(FetchedChunks {
            group: group.clone(),
            chunks: chunks.collect::<Result<_>>()?,
            data: Arc::new(data),
            _in_flight: in_flight,
            _decoding: read_budget.reserve_transient(decoding),
        })
    }

    /// Downloads in up to two rounds: first the pages and the dictionaries that are certain to be
    /// needed, and then the dictionaries that the pages' headers turn out to call for.
    async fn download(
        &self,
        group: &RowGroup,
        requests: &mut [ChunkRequest<'_>],
    ) -> Result<FetchedRanges> {
        let (mut kept, mut missing) = (Vec::new(), Vec::new());
        for range in requests.iter().flat_map(|request| &request.ranges) {
            match self.kept(group, range) {
                Some(page) => kept.push(page),
                None => missing.push(range.clone()),
            }
        }
        let certain = requests.iter().filter_map(ChunkRequest::certain_dictionary);
        let certain: Vec<_> = certain.map(|range| self.dictionary(group, range)).collect();
        let (fetched, certain) =
            try_join(group.file.object.fetch(missing), try_join_all(certain)).await?;
        let fetched = fetched.with(kept).with(certain);

        let mut discovered = Vec::new();
        for request in requests {
            if request.certain_dictionary().is_none() {
                discovered.push(self.discovered_dictionary(group, request, fetched.clone()));
            }
        }
        let discovered = try_join_all(discovered).await?.into_iter().flatten();
        Ok(fetched.with(discovered))
    }

    /// Returns the dictionary with its offset, if the fetched `pages` of `request` use it. If its
    /// first entries are enough, it puts those into `request` instead.
    async fn discovered_dictionary(
        &self,
        group: &RowGroup,
        request: &mut ChunkRequest<'_>,
        pages: FetchedRanges,
    ) -> Result<Option<(u64, Bytes)>> {
        let pages = ByteSource::Fetched(pages);
        let Some(range) = request.used_dictionary(&pages)? else {
            return Ok(None);
        };
        if self.kept(group, &range).is_none() {
            let pages = request.ranges.iter().map(|page| pages.bytes(page.clone()));
            let pages = pages.collect::<Result<Vec<_>>>()?;
            let head = dictionary_head::fetch(&group.file.object, request.metadata, &range, pages);
            request.dictionary_head = head.await?;
            if request.dictionary_head.is_some() {
                return Ok(None);
            }
        }
        self.dictionary(group, range).await.map(Some)
    }

    /// Returns the dictionary page at `range` with its offset, from the memo or the store.
    async fn dictionary(&self, group: &RowGroup, range: Range<u64>) -> Result<(u64, Bytes)> {
        let (start, fetch) = (range.start, group.file.object.fetch_one(range));
        let page = self.kept.get((group.file.number, start), fetch).await?;
        Ok((start, page))
    }
}
