//! A store in memory that counts what is asked of it, and can hold reads back.

#![cfg_attr(not(feature = "tables"), allow(dead_code))]

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use async_trait::async_trait;
use datafusion::prelude::SessionContext;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt};
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::*;
use parking_lot::Mutex;

#[derive(Debug, Default)]
pub struct Counting {
    inner: InMemory,
    bytes: AtomicU64,
    /// Reads that have started, and have neither ended nor been dropped.
    pub waiting: AtomicU64,
    pub most_waiting: AtomicU64,
    pub is_stalled: AtomicBool,
    /// The key of each read, and the folder of each listing behind `list `.
    requests: Mutex<Vec<String>>,
    /// As S3's directory buckets are.
    pub is_unordered: AtomicBool,
}

impl Counting {
    /// Makes table `t` of these files. DataFusion reads their metadata at once.
    pub async fn table(
        context: &SessionContext,
        files: impl IntoIterator<Item = Vec<u8>>,
    ) -> Arc<Self> {
        let store = Arc::new(Self::default());
        for (number, bytes) in files.into_iter().enumerate() {
            store
                .put(&format!("t/{number}.parquet").into(), bytes.into())
                .await
                .unwrap();
        }
        context.register_object_store(&"counted://lake".parse().unwrap(), store.clone());
        context
            .register_parquet("t", "counted://lake/t/", Default::default())
            .await
            .unwrap();
        store.take_bytes();
        store.most_waiting.store(0, SeqCst);
        store
    }

    pub async fn save(&self, key: &str, bytes: impl Into<PutPayload>) {
        self.put(&Path::parse(key).unwrap(), bytes.into())
            .await
            .unwrap();
    }

    pub fn take_requests(&self) -> Vec<String> {
        std::mem::take(&mut self.requests.lock())
    }

    /// The distinct Parquet files that were read since the last call.
    pub fn take_files(&self) -> BTreeSet<String> {
        let keys = self.take_requests().into_iter();
        keys.filter(|key| key.ends_with(".parquet")).collect()
    }

    pub fn take_bytes(&self) -> u64 {
        self.bytes.swap(0, SeqCst)
    }
}

struct Waiting<'a>(&'a AtomicU64);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl fmt::Display for Counting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Counting")
    }
}

#[async_trait]
impl ObjectStore for Counting {
    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        self.most_waiting
            .fetch_max(self.waiting.fetch_add(1, SeqCst) + 1, SeqCst);
        let _waiting = Waiting(&self.waiting);
        self.requests.lock().push(path.to_string());
        if self.is_stalled.load(SeqCst) {
            std::future::pending::<()>().await;
        }
        tokio::task::yield_now().await;
        let result = self.inner.get_opts(path, options).await?;
        self.bytes
            .fetch_add(result.range.end - result.range.start, SeqCst);
        Ok(result)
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

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let folder = prefix.cloned().unwrap_or_default();
        self.requests.lock().push(format!("list {folder}"));
        let listed = self.inner.list(prefix);
        if !self.is_unordered.load(SeqCst) {
            return listed;
        }
        let reversed = |all: Vec<_>| futures::stream::iter(all.into_iter().rev());
        listed.collect().map(reversed).flatten_stream().boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.inner.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.inner.copy_opts(from, to, options).await
    }
}
