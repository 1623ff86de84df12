//! Gets the bytes of just those pages that hold some rows, and a dictionary only if they use it.

use std::io::{self, BufReader, Read};
use std::ops::Range;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use datafusion::common::{Result, exec_err};
use datafusion::parquet::basic::Encoding;
use datafusion::parquet::errors::ParquetError;
use datafusion::parquet::file::metadata::ColumnChunkMetaData;
use datafusion::parquet::file::page_index::offset_index::PageLocation;
use datafusion::parquet::file::reader::{ChunkReader, Length};
use futures::future::{try_join, try_join_all};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Group;
use super::header::{self, Header};
use super::memo::Memo;
use super::object::{Fetched, LocalFile};
use super::pages::Pages;

/// Bytes fetched from object storage and not yet decoded. One read may exceed it alone.
const MOST_BYTES_IN_FLIGHT: u64 = 128 << 20;
const MOST_DICTIONARY_BYTES: usize = 64 << 20;
/// Enough for most page headers.
const HEADER_BYTES: usize = 128;

/// Local pages are read as they are decoded, while they still fit the processor's cache.
pub(super) enum Data {
    Local(LocalFile),
    Fetched(Fetched),
}

impl Data {
    pub fn bytes(&self, range: Range<u64>) -> Result<Bytes> {
        let len = (range.end - range.start) as usize;
        match self {
            Self::Local(file) => file.read(range.start, len),
            Self::Fetched(fetched) => Ok(fetched.from(range.start, len)?.slice(..len)),
        }
    }

    pub fn header(&self, offset: u64) -> Result<Header> {
        let found = match self {
            Self::Fetched(fetched) => header::parse(&fetched.from(offset, 1)?)?,
            Self::Local(file) => {
                let rest = file.len().saturating_sub(offset) as usize;
                let mut len = HEADER_BYTES.min(rest);
                loop {
                    match header::parse(&file.read(offset, len)?)? {
                        None if len < rest => len = rest.min(16 * len),
                        found => break found,
                    }
                }
            }
        };
        found.map_or_else(
            || exec_err!("the page header at byte {offset} is cut short"),
            Ok,
        )
    }
}

/// The form in which the `parquet` crate takes [`Data`].
pub(super) struct Reader(pub Arc<Data>);

impl Length for Reader {
    fn len(&self) -> u64 {
        u64::MAX
    }
}

impl ChunkReader for Reader {
    type T = Box<dyn Read>;

    fn get_read(&self, start: u64) -> Result<Self::T, ParquetError> {
        Ok(match self.0.as_ref() {
            Data::Fetched(fetched) => Box::new(fetched.from(start, 0).map_err(external)?.reader()),
            Data::Local(_) => Box::new(BufReader::with_capacity(
                HEADER_BYTES,
                Rest(self.0.clone(), start),
            )),
        })
    }

    fn get_bytes(&self, start: u64, len: usize) -> Result<Bytes, ParquetError> {
        self.0.bytes(start..start + len as u64).map_err(external)
    }
}

fn external(error: datafusion::common::DataFusionError) -> ParquetError {
    ParquetError::External(error.into())
}

/// A local file from an offset on.
struct Rest(Arc<Data>, u64);

impl Read for Rest {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let Data::Local(file) = self.0.as_ref() else {
            return Ok(0);
        };
        let len = bytes.len().min(file.len().saturating_sub(self.1) as usize);
        bytes[..len].copy_from_slice(&file.read(self.1, len).map_err(io::Error::other)?);
        self.1 += len as u64;
        Ok(len)
    }
}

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
    _in_flight: Option<OwnedSemaphorePermit>,
}

/// What some spans need of one column chunk.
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
    fn new(
        group: &'a Group,
        leaf: usize,
        pages: Option<&'a Pages>,
        spans: &[Range<usize>],
    ) -> Self {
        let metadata = group.metadata().column(leaf);
        let (start, len) = metadata.byte_range();
        let mut ranges = Vec::new();
        match pages {
            None => ranges.push(start..start + len),
            Some(pages) => {
                let touched =
                    |span: &Range<usize>| pages.page_of(span.start)..=pages.page_of(span.end - 1);
                ranges.extend(spans.iter().flat_map(touched).map(|page| pages.bytes(page)));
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
                .is_some_and(|page| page.uses_dictionary)
            {
                return Ok(self.dictionary.clone());
            }
        }
        Ok(None)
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
    in_flight: Arc<Semaphore>,
    dictionaries: Memo<(usize, u64), Bytes>,
}

impl Fetcher {
    pub fn new() -> Self {
        Self {
            in_flight: Arc::new(Semaphore::new(MOST_BYTES_IN_FLIGHT as usize)),
            dictionaries: Memo::new(MOST_DICTIONARY_BYTES, Bytes::len),
        }
    }

    pub async fn fetch(
        &self,
        segment: usize,
        group: &Group,
        leaves: &[usize],
        layout: &[Option<Pages>],
        spans: &[Range<usize>],
    ) -> Result<Chunks> {
        let need = |(&leaf, pages)| Need::new(group, leaf, Option::as_ref(pages), spans);
        let needs: Vec<Need> = leaves.iter().zip(layout).map(need).collect();
        let (data, in_flight) = match group.file.object.open_local().await? {
            Some(file) => (Data::Local(file), None),
            None => {
                let ranges = needs.iter().flat_map(|need| &need.ranges);
                let bytes = ranges.map(|range| range.end - range.start).sum::<u64>();
                let room = bytes.min(MOST_BYTES_IN_FLIGHT) as u32;
                let in_flight = self.in_flight.clone().acquire_many_owned(room).await.ok();
                (self.download(segment, group, &needs).await?, in_flight)
            }
        };
        let used = needs
            .iter()
            .map(|need| need.used_dictionary(&data))
            .collect::<Result<Vec<_>>>()?;
        let chunks = needs
            .into_iter()
            .zip(used)
            .map(|(need, used)| need.into_chunk(used.is_some()));
        Ok(Chunks {
            group: group.clone(),
            chunks: chunks.collect::<Result<_>>()?,
            data: Arc::new(data),
            _in_flight: in_flight,
        })
    }

    async fn download(&self, segment: usize, group: &Group, needs: &[Need<'_>]) -> Result<Data> {
        let pages = group
            .file
            .object
            .fetch(needs.iter().flat_map(|need| need.ranges.clone()).collect());
        let sure = self.dictionaries(
            segment,
            group,
            needs.iter().filter_map(Need::sure_dictionary).collect(),
        );
        let (mut fetched, sure) = try_join(pages, sure).await?;
        fetched.0.extend(sure);
        let pages = Data::Fetched(fetched.clone());
        let mut rest = Vec::new();
        for need in needs.iter().filter(|need| need.sure_dictionary().is_none()) {
            rest.extend(need.used_dictionary(&pages)?);
        }
        fetched
            .0
            .extend(self.dictionaries(segment, group, rest).await?);
        Ok(Data::Fetched(fetched))
    }

    async fn dictionaries(
        &self,
        segment: usize,
        group: &Group,
        ranges: Vec<Range<u64>>,
    ) -> Result<Vec<(u64, Bytes)>> {
        let fetch = |range: Range<u64>| async move {
            let start = range.start;
            let bytes = self
                .dictionaries
                .get((segment, start), group.file.object.fetch_one(range));
            bytes.await.map(|bytes| (start, bytes))
        };
        try_join_all(ranges.into_iter().map(fetch)).await
    }
}
