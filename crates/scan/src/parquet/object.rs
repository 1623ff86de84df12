//! Reads byte ranges of one version of one file, from an object store or an embedder's reader.
//!
//! Offsets from a footer are valid only for the version of the file that had that footer. So each
//! response of the store is checked against the expected size and ETag, and a file that is replaced
//! during a query gives an error instead of a mix of two versions.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use datafusion::common::{DataFusionError, Result, exec_err};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::ParquetFileReaderFactory;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet};
use object_store::{GetOptions, GetResult, GetResultPayload, ObjectStore, ObjectStoreExt};
use tokio::sync::{OnceCell, Semaphore, SemaphorePermit};

use super::byte_source::FetchedRanges;
use super::local::{LocalFile, changed};
use crate::manifest::{Location, e_tag};

/// Ranges with at most this many bytes between them are fetched in one request. By default
/// `object_store` bridges a megabyte, which for a sample would be most of the bytes fetched.
const MOST_GAP: u64 = 8192;

/// Reads the bytes of one file, and counts them for the query's metrics.
pub(super) struct ObjectReader {
    pub location: Location,
    pub store: Arc<dyn ObjectStore>,
    /// The embedder's factory of file readers, which takes the store's place if it is set.
    readers: Option<Arc<dyn ParquetFileReaderFactory>>,
    /// The ETag that every response must have: the listing's, or else that of the first response.
    e_tag: OnceLock<String>,
    /// The file's path on disk, or `None` if the store does not hand out local files. The cell is
    /// empty until that is known.
    path: OnceCell<Option<PathBuf>>,
    /// The bytes that were fetched with the footer. They often hold the page index too.
    tail: FetchedRanges,
    bytes_read: Count,
    /// One permit for each request that the readers of a query may have under way, if they have a
    /// limit.
    pub requests: Option<Arc<Semaphore>>,
}

impl ObjectReader {
    pub fn new(
        location: Location,
        runtime: &RuntimeEnv,
        readers: Option<Arc<dyn ParquetFileReaderFactory>>,
        bytes_read: Count,
    ) -> Result<Self> {
        Ok(Self {
            store: runtime.object_store(location.store.as_ref())?,
            e_tag: e_tag(&location.meta).map_or_else(OnceLock::new, |tag| tag.to_owned().into()),
            path: OnceCell::new_with((location.is_remote() || readers.is_some()).then_some(None)),
            tail: FetchedRanges::default(),
            location,
            readers,
            bytes_read,
            requests: None,
        })
    }

    /// Replaces what a table's log says of a local file by what the file system says. The log has
    /// the file's size, but not the modification time that shows whether the file changes.
    pub async fn refresh_local_meta(&mut self) -> Result<()> {
        if !self.location.is_remote() {
            let (logged, found) = (&self.location.meta, &self.location.meta.location);
            let found = self.store.head(found).await?;
            if found.size != logged.size {
                let (found, logged) = (found.size, logged.size);
                return exec_err!("it has {found} bytes, where the table's log says {logged}");
            }
            self.location.meta = found;
        }
        Ok(())
    }

    /// Asks the store for the file's size. Iceberg's tool for moving a table rewrites the files of
    /// position deletes without updating their logged sizes.
    #[cfg(feature = "deletes")]
    pub async fn real_size(&self) -> Result<u64> {
        let found = self.store.head(&self.location.meta.location).await;
        Ok(found
            .map_err(|error| self.with_file_name(error.into()))?
            .size)
    }

    /// Returns the embedder's reader, if the file must be read through one.
    pub fn custom_reader(&self) -> Result<Option<Box<dyn AsyncFileReader + Send>>> {
        let create = |readers: &Arc<dyn ParquetFileReaderFactory>| {
            let file = PartitionedFile::new_from_meta(self.location.meta.clone());
            readers.create_reader(0, file, None, &ExecutionPlanMetricsSet::new())
        };
        self.readers.as_ref().map(create).transpose()
    }

    /// Returns whether other queries may share this file's metadata. They may not if an embedder's
    /// reader supplies the bytes, which can differ from those in the store.
    pub fn is_cacheable(&self) -> bool {
        self.readers.is_none()
    }

    /// Adds this file's name to `error`.
    pub fn with_file_name(&self, error: DataFusionError) -> DataFusionError {
        let file = &self.location.meta;
        let is_absent = matches!(error.find_root(), DataFusionError::ObjectStore(cause)
            if matches!(**cause, object_store::Error::NotFound { .. }));
        let mut message = format!("Cannot read {}", file.location);
        if is_absent && self.location.is_logged() {
            message += ", which the table's log names. If this is an earlier version of the table, \
                        it has expired: VACUUM removes such files";
        }
        error.context(message)
    }

    /// Returns whether it is known, without a request, that the file has no local path.
    pub fn cannot_be_local(&self) -> bool {
        self.path.get() == Some(&None)
    }

    /// Returns the file's path on disk, if it has one. `object_store` reveals a path only in the
    /// response to a read, so the first call may ask for one byte.
    pub async fn local_path(&self) -> Result<Option<&Path>> {
        let locate = || async {
            Ok::<_, DataFusionError>(match self.get(0..1).await?.payload {
                GetResultPayload::File(_, path) => Some(path),
                GetResultPayload::Stream(_) => None,
            })
        };
        Ok(self.path.get_or_try_init(locate).await?.as_deref())
    }

    pub fn set_local_path(&mut self, path: PathBuf) {
        self.path = OnceCell::new_with(Some(Some(path)));
    }

    /// Opens the file on disk, or returns `None` if it has no local path.
    pub async fn open_local(&self) -> Result<Option<LocalFile>> {
        let open = |path| LocalFile::open(path, &self.location.meta, self.bytes_read.clone());
        self.local_path().await?.map(open).transpose()
    }

    /// Returns the last `len` bytes of the file, or all of a shorter file. They do not count as
    /// read. The tail of a remote file is kept, to serve later ranges that lie inside it.
    pub async fn fetch_tail(&mut self, len: u64) -> Result<Bytes> {
        let start = self.location.meta.size.saturating_sub(len);
        let requests = self.requests.clone();
        let _turn = turn(&requests).await;
        let result = self.get(start..self.location.meta.size).await?;
        if let GetResultPayload::File(_, path) = &result.payload {
            self.set_local_path(path.clone());
            let file = LocalFile::open(path, &self.location.meta, Count::new())?;
            return file.read(start, (file.len() - start) as usize);
        }
        let bytes = check_len(result.bytes().await?, start..self.location.meta.size)?;
        self.tail = FetchedRanges::default().with([(start, bytes.clone())]);
        Ok(bytes)
    }

    /// Returns about how many bytes this reader takes.
    pub fn memory(&self) -> usize {
        size_of::<Self>() + self.tail.len()
    }

    /// Fetches `ranges`, with one request for ranges that lie close together.
    pub async fn fetch(&self, ranges: Vec<Range<u64>>) -> Result<FetchedRanges> {
        let parts = object_store::coalesce_ranges(&ranges, |range| self.fetch_one(range), MOST_GAP);
        let starts = ranges.iter().map(|range| range.start);
        Ok(FetchedRanges::default().with(starts.zip(parts.await?)))
    }

    /// Fetches one range, with no request if it lies in the tail that came with the footer.
    pub async fn fetch_one(&self, range: Range<u64>) -> Result<Bytes> {
        let len = (range.end - range.start) as usize;
        self.bytes_read.add(len);
        if let Ok(bytes) = self.tail.bytes_from(range.start, len) {
            return Ok(bytes.slice(..len));
        }
        let _turn = turn(&self.requests).await;
        let bytes = match self.custom_reader()? {
            Some(mut reader) => reader.get_bytes(range.clone()).await?,
            None => self.get(range.clone()).await?.bytes().await?,
        };
        check_len(bytes, range)
    }

    /// Fetches a range of a file whose size the log does not give, such as a file of deletion
    /// vectors. The file's version is therefore not checked.
    #[cfg(feature = "deletes")]
    pub async fn fetch_unsized(&self, range: Range<u64>) -> Result<Bytes> {
        self.bytes_read.add((range.end - range.start) as usize);
        let bytes = self
            .store
            .get_range(&self.location.meta.location, range.clone());
        check_len(bytes.await?, range)
    }

    /// Requests a range from the store, and fails if the file's size or ETag has changed.
    async fn get(&self, range: Range<u64>) -> Result<GetResult> {
        let (meta, options) = (
            &self.location.meta,
            GetOptions::new().with_range(Some(range)),
        );
        let result = self.store.get_opts(&meta.location, options).await?;
        let is_other = |tag: &str| self.e_tag.get_or_init(|| tag.to_owned()) != tag;
        if result.meta.size != meta.size || e_tag(&result.meta).is_some_and(is_other) {
            return changed();
        }
        Ok(result)
    }
}

/// Waits until another request may be made. The request counts until the result is dropped.
async fn turn(requests: &Option<Arc<Semaphore>>) -> Option<SemaphorePermit<'_>> {
    requests.as_ref()?.acquire().await.ok()
}

/// Returns `bytes` if the store sent exactly as many as `range` asked for.
fn check_len(bytes: Bytes, range: Range<u64>) -> Result<Bytes> {
    let len = range.end - range.start;
    if bytes.len() as u64 != len {
        return exec_err!("the store sent {} bytes of {len}", bytes.len());
    }
    Ok(bytes)
}
