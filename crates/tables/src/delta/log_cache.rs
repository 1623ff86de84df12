//! Saves round trips while one Delta log is read.
//!
//! The kernel opens a checkpoint four times, and each time asks for the footer's length, the footer
//! and the page index in turn. On S3, those round trips cost as much as the query's whole sample.
//! So the first of these requests fetches the file's *tail*, which then answers the others:
//!
//! ```text
//! | row groups ................. | page index | footer | last 8 bytes |
//!                        |<------- tail: one request of 256 KiB ----->|
//! ```
//!
//! The kernel also asks in turn for `_last_checkpoint`, a listing, the commits and the checkpoint.
//! If the search for the log has listed it already, the tails of all those files are fetched at
//! once, and the listing is given again.
//!
//! The invariant is that a request gets what the store would have given: the cache answers only a
//! range that lies wholly in a tail. Nothing is ever invalidated, since a cache lasts for only
//! one reading of the log.

use std::collections::HashMap;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use datafusion::parquet::file::FOOTER_SIZE;
use futures::StreamExt;
use futures::future::join_all;
use futures::stream::{self, BoxStream};
use object_store::path::Path;
use object_store::{
    CopyOptions, GetOptions, GetRange, GetResult, GetResultPayload, ListResult, MultipartUpload,
    ObjectMeta, ObjectStore, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use parking_lot::Mutex;

use super::version_of;
use skyline_scan::{REMOTE_CONCURRENCY, e_tag};

/// The size of a tail. It is enough for the whole checkpoint of a table of a few thousand files.
const TAIL_BYTES: u64 = 256 << 10;

/// An object store that answers what it can from memory, and passes all other requests on to `inner`.
#[derive(Debug)]
pub(super) struct LogCache {
    inner: Arc<dyn ObjectStore>,
    /// The log's folder with all its files in order, if they are known.
    listing: Mutex<Option<(Path, Vec<ObjectMeta>)>>,
    kept: Mutex<HashMap<Path, Tail>>,
}

/// The last bytes of one file, which begin at the offset `start`.
#[derive(Debug)]
struct Tail {
    meta: ObjectMeta,
    start: u64,
    bytes: Bytes,
}

impl LogCache {
    pub fn new(inner: Arc<dyn ObjectStore>, mut listing: Option<(Path, Vec<ObjectMeta>)>) -> Self {
        if let Some((_, files)) = &mut listing {
            files.sort_by(|a, b| a.location.cmp(&b.location));
        }
        Self {
            inner,
            listing: Mutex::new(listing),
            kept: Mutex::default(),
        }
    }

    /// Fetches the tails of the listed files from which the latest version is read. A failure is
    /// left for the kernel to meet.
    pub async fn prefetch(&self) {
        let Some((_, mut files)) = self.listing.lock().clone() else {
            return;
        };
        let is_named = |file: &ObjectMeta, end| file.location.as_ref().ends_with(end);
        let is_checkpoint = |file: &ObjectMeta| is_named(file, ".checkpoint.parquet");
        let checkpoint = files
            .iter()
            .rfind(|file| is_checkpoint(file))
            .and_then(version_of);
        let hint = files
            .iter()
            .find(|file| is_named(file, "/_last_checkpoint"))
            .cloned();
        files.retain(|file| match is_checkpoint(file) {
            true => version_of(file) == checkpoint,
            false => {
                is_named(file, ".json") && version_of(file) > checkpoint && file.size <= TAIL_BYTES
            }
        });
        let files = hint
            .iter()
            .chain(files.iter().rev().take(REMOTE_CONCURRENCY));
        let fetches: Vec<_> = files
            .map(|file| self.fetch_tail(&file.location, file.size))
            .collect();
        join_all(fetches).await;

        // A hint that was replaced after the listing may name a checkpoint that the listing lacks.
        if let Some(hint) = hint {
            let mut kept = self.kept.lock();
            let is_listed = |tail: &Tail| {
                tail.meta.size == hint.size
                    && e_tag(&hint).is_some()
                    && e_tag(&tail.meta) == e_tag(&hint)
            };
            if !kept.get(&hint.location).is_some_and(is_listed) {
                kept.remove(&hint.location);
                *self.listing.lock() = None;
            }
        }
    }

    /// Returns whether the listing shows that there is no `_last_checkpoint` at `path`.
    fn is_missing_hint(&self, path: &Path) -> bool {
        self.listing.lock().as_ref().is_some_and(|(log, files)| {
            *path == log.clone().join("_last_checkpoint")
                && files.iter().all(|file| file.location != *path)
        })
    }

    /// Answers a read from the file's tail, or returns `None` unless all of `range` is cached. No
    /// range means the whole file.
    fn read_cached(&self, path: &Path, range: Option<&Range<u64>>) -> Option<GetResult> {
        let kept = self.kept.lock();
        let tail = kept.get(path)?;
        let range = range.cloned().unwrap_or(0..tail.meta.size);
        let from = range.start.checked_sub(tail.start)? as usize;
        let to = range.end.checked_sub(tail.start)? as usize;
        let bytes = tail.bytes.slice_ref(tail.bytes.get(from..to)?);
        Some(GetResult {
            payload: GetResultPayload::Stream(stream::iter([Ok(bytes)]).boxed()),
            meta: tail.meta.clone(),
            range,
            attributes: Default::default(),
        })
    }

    /// Fetches and caches the tail of the file that ends at the offset `end`.
    async fn fetch_tail(&self, path: &Path, end: u64) -> Result<()> {
        let options = GetOptions::new().with_range(Some(end.saturating_sub(TAIL_BYTES)..end));
        let result = self.inner.get_opts(path, options).await?;
        let (meta, start) = (result.meta.clone(), result.range.start);
        let bytes = result.bytes().await?;
        let tail = Tail { meta, start, bytes };
        self.kept.lock().insert(path.clone(), tail);
        Ok(())
    }
}

impl fmt::Display for LogCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.inner, f)
    }
}

#[async_trait]
impl ObjectStore for LogCache {
    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        if let Some(GetRange::Bounded(range)) = &options.range {
            // A Parquet reader starts with the last 8 bytes, which hold the footer's length. So the
            // first read of that size is taken to show where the file ends.
            let opens_file = range.end.checked_sub(range.start) == Some(FOOTER_SIZE as u64)
                && !self.kept.lock().contains_key(path);
            if opens_file {
                self.fetch_tail(path, range.end).await?;
            }
            if let Some(result) = self.read_cached(path, Some(range)) {
                return Ok(result);
            }
        } else if options.range.is_none() && !options.head {
            if let Some(result) = self.read_cached(path, None) {
                return Ok(result);
            }
            if self.is_missing_hint(path) {
                let (path, source) = (path.to_string(), "it is not listed".into());
                return Err(object_store::Error::NotFound { path, source });
            }
        }
        self.inner.get_opts(path, options).await
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.inner.list(prefix)
    }

    fn list_with_offset(
        &self,
        prefix: Option<&Path>,
        offset: &Path,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        match &*self.listing.lock() {
            Some((log, files)) if prefix == Some(log) => {
                let later =
                    files[files.partition_point(|file| file.location <= *offset)..].to_vec();
                stream::iter(later).map(Ok).boxed()
            }
            _ => self.inner.list_with_offset(prefix, offset),
        }
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.inner.list_with_delimiter(prefix).await
    }

    async fn put_opts(
        &self,
        path: &Path,
        payload: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult> {
        self.inner.put_opts(path, payload, options).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.inner.put_multipart_opts(path, options).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        self.inner.delete_stream(paths)
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.inner.copy_opts(from, to, options).await
    }
}

#[cfg(test)]
mod tests {
    use object_store::ObjectStoreExt;
    use object_store::memory::InMemory;

    use super::*;

    #[tokio::test]
    async fn the_end_of_a_file_is_read_once_and_the_rest_from_the_store() {
        let (inner, path) = (Arc::new(InMemory::new()), Path::from("checkpoint"));
        let len = 2 * TAIL_BYTES;
        let file: Bytes = (0..len).map(|at| (at % 251) as u8).collect();
        inner.put(&path, file.clone().into()).await.unwrap();
        let store = LogCache::new(inner.clone(), None);
        let is_right = async |range: Range<u64>| {
            let expected = &file[range.start as usize..range.end as usize];
            let read = store.get_range(&path, range).await;
            read.is_ok_and(|bytes| bytes == expected)
        };

        assert!(is_right(len - 8..len).await);
        assert!(is_right(TAIL_BYTES - 1..TAIL_BYTES + 1).await);
        inner.delete(&path).await.unwrap();
        assert!(is_right(TAIL_BYTES..len - 3).await);
        assert!(!is_right(TAIL_BYTES - 1..len).await);
    }
}
