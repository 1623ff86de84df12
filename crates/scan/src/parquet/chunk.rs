//! Gets the bytes of just those pages that hold some rows, and a dictionary only if they use it.
//!
//! A writer starts a column chunk with a dictionary, and gives it up when it has grown too large.
//! So the dictionary is often several times a page, and most pages do not need it:
//!
//! ```text
//! chunk    | dictionary, 1 MB | page 0, codes | page 1, codes | page 2, plain | page 3, plain |
//! run a                                          <--->
//! run b                                                                          <-------->
//! a gets   |##################|               |###############|
//! b gets                                                                      |###############|
//! ```
//!
//! Where the footer does not say which pages use it, their own headers do, at the price of one more
//! trip. For `b`, the decoder is shown a chunk that starts at page 0, so that it looks for none.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::Result;
use datafusion::parquet::basic::Encoding;
use datafusion::parquet::file::metadata::ColumnChunkMetaData;
use datafusion::parquet::file::page_index::offset_index::PageLocation;
use futures::future::{try_join, try_join_all};
use tokio::sync::OwnedSemaphorePermit;

use super::data::Data;
use super::file::Group;
use super::header::Stored;
use super::memo::Memo;
use super::pages::Pages;
use crate::read_budget::ReadBudget;
use skyline_core::dominance::TransientReservation;

/// What writers aim at for a page, and for a dictionary.
const USUAL_PAGE_BYTES: u64 = 1 << 20;

/// A column chunk as the decoder is to see it.
pub(super) struct Chunk {
    pub leaf: usize,
    pub metadata: ColumnChunkMetaData,
    pub locations: Option<Vec<PageLocation>>,
}

pub(super) struct Chunks {
    pub group: Group,
    pub chunks: Vec<Chunk>,
    pub data: Arc<Data>,
    _in_flight: Option<(Option<OwnedSemaphorePermit>, Option<TransientReservation>)>,
    _decoding: Option<TransientReservation>,
}

/// What some runs need of one column chunk.
struct Need<'a> {
    leaf: usize,
    metadata: &'a ColumnChunkMetaData,
    pages: Option<&'a Pages>,
    /// Each needed page, or the whole chunk where pages cannot be told apart.
    ranges: Vec<Range<u64>>,
    /// The dictionary page, if it is not within `ranges`.
    dictionary: Option<Range<u64>>,
}

impl<'a> Need<'a> {
    fn new(group: &'a Group, leaf: usize, pages: Option<&'a Pages>, runs: &[Range<usize>]) -> Self {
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
        let dictionary = pages.map(|pages| start..pages.bytes(0).start);
        Self {
            leaf,
            metadata,
            pages,
            ranges,
            dictionary: dictionary.filter(|range| !range.is_empty()),
        }
    }

    /// The dictionary, if the footer alone shows that it is needed. Writers use it from the first
    /// page on, until it outgrows its limit.
    fn sure_dictionary(&self) -> Option<Range<u64>> {
        let encodings = self.metadata.page_encoding_stats_mask();
        let is_only = |encoding| encodings.is_some_and(|mask| mask.is_only(encoding));
        let is_throughout =
            is_only(Encoding::RLE_DICTIONARY) || is_only(Encoding::PLAIN_DICTIONARY);
        self.dictionary
            .clone()
            .filter(|dictionary| is_throughout || dictionary.end == self.ranges[0].start)
    }

    fn used_dictionary(&self, data: &Data) -> Result<Option<Range<u64>>> {
        if self.dictionary.is_none() || self.sure_dictionary().is_some() {
            return Ok(self.dictionary.clone());
        }
        for page in &self.ranges {
            if data
                .header(page.start)?
                .data
                .is_some_and(|page| page.stored == Stored::Coded)
            {
                return Ok(self.dictionary.clone());
            }
        }
        Ok(None)
    }

    /// About what a decoder holds at once: the dictionary and a page, both unpacked.
    fn decoding_bytes(&self, dictionary: Option<&Range<u64>>) -> u64 {
        let len = |range: &Range<u64>| range.end - range.start;
        let stored = self.metadata.compressed_size().max(1) as f64;
        let unpacked =
            |bytes: u64| (bytes as f64 * self.metadata.uncompressed_size() as f64 / stored) as u64;
        let largest = self.ranges.iter().map(len).max().unwrap_or(0);
        match self.pages {
            Some(_) => unpacked(largest + dictionary.map_or(0, len)),
            None => unpacked(largest).min(2 * USUAL_PAGE_BYTES),
        }
    }

    fn into_chunk(self, with_dictionary: bool) -> Result<Chunk> {
        let mut metadata = self.metadata.clone();
        if let Some(dictionary) = self.dictionary.filter(|_| !with_dictionary) {
            // The decoder takes whatever lies before the first page for a dictionary.
            let builder = metadata.into_builder().set_dictionary_page_offset(None);
            metadata = builder
                .set_data_page_offset(dictionary.end as i64)
                .build()?;
        }
        Ok(Chunk {
            leaf: self.leaf,
            metadata,
            locations: self.pages.map(|pages| pages.locations.clone()),
        })
    }
}

pub(super) struct Fetcher {
    dictionaries: Memo<(usize, u64), Bytes>,
}

impl Fetcher {
    /// It keeps so many bytes of fetched dictionaries for later reads.
    pub fn new(dictionary_bytes: usize) -> Self {
        Self {
            dictionaries: Memo::new(dictionary_bytes, Bytes::len),
        }
    }

    pub async fn fetch(
        &self,
        group: &Group,
        leaves: &[usize],
        layout: &[Option<Pages>],
        runs: &[Range<usize>],
        read_budget: &ReadBudget,
    ) -> Result<Chunks> {
        let need = |(&leaf, pages)| Need::new(group, leaf, Option::as_ref(pages), runs);
        let needs: Vec<Need> = leaves.iter().zip(layout).map(need).collect();
        let (data, in_flight) = match group.file.object.open_local().await? {
            Some(file) => (Data::Local(file), None),
            None => {
                let ranges = needs.iter().flat_map(|need| need.ranges.iter().cloned());
                let ranges = ranges.chain(needs.iter().filter_map(Need::sure_dictionary));
                let bytes = ranges.map(|range| range.end - range.start).sum::<u64>();
                let in_flight = (read_budget.turn(bytes).await, read_budget.hold(bytes));
                (self.download(group, &needs).await?, Some(in_flight))
            }
        };
        let used = needs
            .iter()
            .map(|need| need.used_dictionary(&data))
            .collect::<Result<Vec<_>>>()?;
        let decoding = (needs.iter().zip(&used))
            .map(|(need, used)| need.decoding_bytes(used.as_ref()))
            .fold(0, u64::saturating_add);
        let chunks = needs
            .into_iter()
            .zip(used)
            .map(|(need, used)| need.into_chunk(used.is_some()));
        Ok(Chunks {
            group: group.clone(),
            chunks: chunks.collect::<Result<_>>()?,
            data: Arc::new(data),
            _in_flight: in_flight,
            _decoding: read_budget.hold(decoding),
        })
    }

    async fn download(&self, group: &Group, needs: &[Need<'_>]) -> Result<Data> {
        let pages = group
            .file
            .object
            .fetch(needs.iter().flat_map(|need| need.ranges.clone()).collect());
        let sure = self.dictionaries(
            group,
            needs.iter().filter_map(Need::sure_dictionary).collect(),
        );
        let (fetched, sure) = try_join(pages, sure).await?;
        let fetched = fetched.with(sure);
        let pages = Data::Fetched(fetched.clone());
        let mut rest = Vec::new();
        for need in needs.iter().filter(|need| need.sure_dictionary().is_none()) {
            rest.extend(need.used_dictionary(&pages)?);
        }
        let rest = self.dictionaries(group, rest).await?;
        Ok(Data::Fetched(fetched.with(rest)))
    }

    async fn dictionaries(
        &self,
        group: &Group,
        ranges: Vec<Range<u64>>,
    ) -> Result<Vec<(u64, Bytes)>> {
        let fetch = |range: Range<u64>| async move {
            let start = range.start;
            let bytes = self.dictionaries.get(
                (group.file.number, start),
                group.file.object.fetch_one(range),
            );
            bytes.await.map(|bytes| (start, bytes))
        };
        try_join_all(ranges.into_iter().map(fetch)).await
    }
}
