//! Reads Parquet footers, mostly in one request each.
//!
//! A footer's length is in the last 8 bytes of its file, so a reader must guess how much of the
//! file's end, its *tail*, to ask for. A guess that is too short costs a second request. The
//! footers of one table are much alike, so the guess follows the footers that were last seen. A
//! scan of a store also wants the page index, which lies just before the footer.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use datafusion::common::{Result, exec_err};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::parquet::file::FOOTER_SIZE;
use datafusion::parquet::file::metadata::{
    ColumnChunkMetaData, FooterTail, ParquetMetaData, ParquetMetaDataReader, RowGroupMetaData,
};

use super::cache::MetadataCache;
use super::object::ObjectReader;
use super::panics::contained;
use crate::manifest::Location;

/// The upper limit on the first guess. DataFusion's default of 512 KiB would fetch most of a table
/// of small files.
const MOST_FIRST_TAIL: usize = 16 << 10;
/// The longest tail that is fetched for the sake of the page index. The index of a wide table is
/// mostly of columns that the query does not read.
const MOST_INDEX_TAIL: u64 = 128 << 10;

/// Reads the footers of one table's files, through the session's metadata cache.
pub struct FooterReader {
    pub(super) runtime: Arc<RuntimeEnv>,
    pub(super) cache: MetadataCache,
    /// The first guess, below which no later guess falls.
    least_tail: u64,
    /// How many bytes of the next file's tail to ask for.
    tail: AtomicU64,
    /// Whether the tail of a remote file should reach back over its page index.
    pub(super) wants_index: bool,
}

impl FooterReader {
    /// Creates a reader of footers. `hint` is DataFusion's `metadata_size_hint`, which sets how
    /// many bytes are first asked for, up to 16 KiB.
    pub fn new(runtime: &Arc<RuntimeEnv>, hint: Option<usize>) -> Self {
        let least_tail = hint.unwrap_or(0).clamp(FOOTER_SIZE, MOST_FIRST_TAIL) as u64;
        Self {
            cache: MetadataCache(runtime.cache_manager.get_file_metadata_cache()),
            runtime: runtime.clone(),
            least_tail,
            tail: least_tail.into(),
            wants_index: false,
        }
    }

    /// Returns the footer of `file`, which must come from a fresh listing: its size, time and ETag
    /// decide whether a cached footer is still valid.
    pub async fn of(&self, file: &Location) -> Result<Arc<ParquetMetaData>> {
        let mut object = ObjectReader::new(file.clone(), &self.runtime, None, Default::default())?;
        let footer = self.read(&mut object).await;
        footer.map_err(|error| object.with_file_name(error))
    }

    /// Returns a checked footer from the embedder's reader, from the cache, or from the store.
    pub(super) async fn read(&self, object: &mut ObjectReader) -> Result<Arc<ParquetMetaData>> {
        let footer = match (object.custom_reader()?, self.cache.footer(object)) {
            (Some(mut reader), _) => reader.get_metadata(None).await?,
            (None, Some(footer)) => footer,
            (None, None) => {
                let footer = Arc::new(self.fetch(object).await?);
                self.cache.keep_footer(object, footer.clone());
                footer
            }
        };
        check(&footer, object.location.meta.size)?;
        Ok(footer)
    }

    /// Fetches and decodes a footer, and adapts the guess for the next file.
    async fn fetch(&self, object: &mut ObjectReader) -> Result<ParquetMetaData> {
        let asked = self.tail.load(Relaxed);
        let mut tail = object.fetch_tail(asked).await?;
        let Some(end) = tail.last_chunk() else {
            return exec_err!("it is too short to be Parquet");
        };
        let end = FooterTail::try_new(end)?;
        if end.is_encrypted_footer() {
            return exec_err!("it is encrypted: give its key in CREATE EXTERNAL TABLE");
        }
        let len = end.metadata_length() + FOOTER_SIZE;
        if len as u64 > object.location.meta.size {
            return exec_err!("its footer is longer than the file, which may be truncated");
        }
        // The guess rises at once to a quarter more than this file needs, but falls by only a
        // sixteenth for each file, so that one small footer does not make the next guess too short.
        let next = (len as u64 / 4 * 5).max(asked / 16 * 15);
        self.tail.store(next.max(self.least_tail), Relaxed);
        if len > tail.len() {
            tail = object.fetch_tail(len as u64).await?;
        }
        let encoded = &tail[tail.len() - len..tail.len() - FOOTER_SIZE];
        let footer = contained("its footer", || {
            Ok(ParquetMetaDataReader::decode_metadata(encoded)?)
        })?;
        if self.wants_index && object.cannot_be_local() {
            let size = object.location.meta.size;
            let len = index_start(&footer).and_then(|start| size.checked_sub(start));
            if let Some(len) = len.filter(|&len| len <= MOST_INDEX_TAIL) {
                self.tail.fetch_max(len / 4 * 5, Relaxed);
            }
        }
        Ok(footer)
    }
}

/// Returns the offset at which a file's page index starts, if it has one.
fn index_start(footer: &ParquetMetaData) -> Option<u64> {
    let chunks = footer.row_groups().iter().flat_map(|group| group.columns());
    let starts = chunks.flat_map(|c| [c.column_index_offset(), c.offset_index_offset()]);
    starts.flatten().min()?.try_into().ok()
}

/// Checks that the row counts are sound and that every column chunk lies inside the file. Later
/// code does arithmetic on these numbers without further checks.
fn check(metadata: &ParquetMetaData, file_size: u64) -> Result<()> {
    let is_inside = |chunk: &ColumnChunkMetaData| {
        let start = chunk
            .dictionary_page_offset()
            .unwrap_or(chunk.data_page_offset());
        let size = chunk.compressed_size();
        start >= 0 && size >= 0 && start as u64 + size as u64 <= file_size
    };
    let mut groups = metadata.row_groups().iter();
    if let Some(group) =
        groups.position(|group| group.num_rows() < 0 || !group.columns().iter().all(is_inside))
    {
        return exec_err!("row group {group} lies outside the file, which may be truncated");
    }
    // Some writers get the file's count wrong, or leave it 0. So a row group's count is taken for
    // damaged only if no chunk's count of values confirms it either.
    let mut counts = metadata.row_groups().iter().map(RowGroupMetaData::num_rows);
    let total = counts.try_fold(0, i64::checked_add);
    let is_confirmed = |group: &RowGroupMetaData| {
        let mut chunks = group.columns().iter();
        chunks.any(|chunk| chunk.num_values() == group.num_rows())
    };
    let stated = metadata.file_metadata().num_rows();
    let is_sound =
        |total| total == stated || stated == 0 || metadata.row_groups().iter().all(is_confirmed);
    if !total.is_some_and(is_sound) {
        return exec_err!("the row counts in its footer disagree");
    }
    Ok(())
}
