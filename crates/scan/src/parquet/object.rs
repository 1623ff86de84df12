//! Byte ranges of one version of one file.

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
use tokio::sync::OnceCell;

use super::data::Fetched;
use super::local::{LocalFile, changed};
use crate::manifest::{Location, e_tag};

/// Ranges this close are fetched as one. `object_store` would bridge a megabyte by itself, which
/// for a sample is most of the bytes.
const MOST_GAP: u64 = 8192;

pub(super) struct Object {
    pub location: Location,
    pub store: Arc<dyn ObjectStore>,
    readers: Option<Arc<dyn ParquetFileReaderFactory>>,
    /// The listing's, or else that of the first response.
    e_tag: OnceLock<String>,
    /// Where the file is, if the store hands out plain files.
    path: OnceCell<Option<PathBuf>>,
    /// What came with the footer. It often holds the page index.
    tail: Fetched,
    bytes_read: Count,
}

impl Object {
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
            tail: Fetched::default(),
            location,
            readers,
            bytes_read,
        })
    }

    /// A log has a local file's size, but not the time that shows whether it changes.
    pub async fn look_up(&mut self) -> Result<()> {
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

    /// Iceberg's tool for moving a table rewrites its files of positions, and not their logged sizes.
    #[cfg(feature = "deletes")]
    pub async fn real_size(&self) -> Result<u64> {
        let found = self.store.head(&self.location.meta.location).await;
        Ok(found.map_err(|error| self.blame(error.into()))?.size)
    }

    /// The embedder's reader, if the file must be read through one.
    pub fn own_reader(&self) -> Result<Option<Box<dyn AsyncFileReader + Send>>> {
        let create = |readers: &Arc<dyn ParquetFileReaderFactory>| {
            let file = PartitionedFile::new_from_meta(self.location.meta.clone());
            readers.create_reader(0, file, None, &ExecutionPlanMetricsSet::new())
        };
        self.readers.as_ref().map(create).transpose()
    }

    /// Whether its bytes are those in the store, so that other queries may share what they say.
    pub fn is_plain(&self) -> bool {
        self.readers.is_none()
    }

    /// Names this file as the cause of an error.
    pub fn blame(&self, error: DataFusionError) -> DataFusionError {
        error.context(format!("Cannot read {}", self.location.meta.location))
    }

    /// Whether it takes no request to tell that the store hands out no plain file.
    pub fn cannot_be_local(&self) -> bool {
        self.path.get() == Some(&None)
    }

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

    pub async fn open_local(&self) -> Result<Option<LocalFile>> {
        let open = |path| LocalFile::open(path, &self.location.meta, self.bytes_read.clone());
        self.local_path().await?.map(open).transpose()
    }

    /// The last bytes of the file, which do not count as read.
    pub async fn fetch_tail(&mut self, len: u64) -> Result<Bytes> {
        let start = self.location.meta.size.saturating_sub(len);
        let result = self.get(start..self.location.meta.size).await?;
        if let GetResultPayload::File(_, path) = &result.payload {
            self.set_local_path(path.clone());
            let file = LocalFile::open(path, &self.location.meta, Count::new())?;
            return file.read(start, (file.len() - start) as usize);
        }
        let bytes = whole(result.bytes().await?, start..self.location.meta.size)?;
        self.tail = Fetched::default().with([(start, bytes.clone())]);
        Ok(bytes)
    }

    /// About the bytes that this takes.
    pub fn memory(&self) -> usize {
        size_of::<Self>() + self.tail.len()
    }

    pub async fn fetch(&self, ranges: Vec<Range<u64>>) -> Result<Fetched> {
        let parts = object_store::coalesce_ranges(&ranges, |range| self.fetch_one(range), MOST_GAP);
        let starts = ranges.iter().map(|range| range.start);
        Ok(Fetched::default().with(starts.zip(parts.await?)))
    }

    pub async fn fetch_one(&self, range: Range<u64>) -> Result<Bytes> {
        let len = (range.end - range.start) as usize;
        self.bytes_read.add(len);
        if let Ok(bytes) = self.tail.from(range.start, len) {
            return Ok(bytes.slice(..len));
        }
        let bytes = match self.own_reader()? {
            Some(mut reader) => reader.get_bytes(range.clone()).await?,
            None => self.get(range.clone()).await?.bytes().await?,
        };
        whole(bytes, range)
    }

    /// Of a file whose size the log does not give.
    #[cfg(feature = "deletes")]
    pub async fn fetch_unsized(&self, range: Range<u64>) -> Result<Bytes> {
        self.bytes_read.add((range.end - range.start) as usize);
        let bytes = self
            .store
            .get_range(&self.location.meta.location, range.clone());
        whole(bytes.await?, range)
    }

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

fn whole(bytes: Bytes, range: Range<u64>) -> Result<Bytes> {
    let len = range.end - range.start;
    if bytes.len() as u64 != len {
        return exec_err!("the store sent {} bytes of {len}", bytes.len());
    }
    Ok(bytes)
}
