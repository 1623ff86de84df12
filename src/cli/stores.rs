//! Local disk and S3, with no set-up, and listed as other lake tools list them.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use datafusion::common::{Result, plan_err};
use datafusion::execution::object_store::{DefaultObjectStoreRegistry, ObjectStoreRegistry};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use object_store::aws::AmazonS3Builder;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{
    CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, RetryConfig,
};
use url::Url;

/// Opens a bucket when it is first named, with the `AWS_*` variables.
#[derive(Debug)]
pub(super) struct Stores(DefaultObjectStoreRegistry);

impl Default for Stores {
    fn default() -> Self {
        let stores = DefaultObjectStoreRegistry::new();
        let root = datafusion::execution::object_store::ObjectStoreUrl::local_filesystem();
        stores.register_store(root.as_ref(), Arc::new(DataOnly(LocalFileSystem::new())));
        Self(stores)
    }
}

impl ObjectStoreRegistry for Stores {
    fn register_store(
        &self,
        url: &Url,
        store: Arc<dyn ObjectStore>,
    ) -> Option<Arc<dyn ObjectStore>> {
        self.0.register_store(url, store)
    }

    fn get_store(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        if let Ok(store) = self.0.get_store(url) {
            return Ok(store);
        }
        let ("s3" | "s3a", Some(bucket)) = (url.scheme(), url.host_str()) else {
            return plan_err!("cannot open {url}: a table is a local path, or s3://bucket/path");
        };
        // The default goes on for three minutes, which at a prompt looks like a hang.
        let retry = RetryConfig {
            max_retries: 7,
            retry_timeout: Duration::from_secs(60),
            ..RetryConfig::default()
        };
        let bucket = AmazonS3Builder::from_env()
            .with_bucket_name(bucket)
            .with_retry(retry);
        let store = Arc::new(DataOnly(bucket.build()?));
        self.0.register_store(url, store.clone());
        Ok(store)
    }
}

/// Leaves out of listings what writers put beside their data: `_SUCCESS`, `_metadata`,
/// `_temporary/`, `.part.crc` and the like. They can still be read by name.
#[derive(Debug)]
struct DataOnly<S>(S);

fn is_data(path: &Path, depth: usize) -> bool {
    let is_hidden =
        |name: &str| name.starts_with('.') || (name.starts_with('_') && !name.contains('='));
    !path.as_ref().split('/').skip(depth).any(is_hidden)
}

impl<S: fmt::Display> fmt::Display for DataOnly<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[async_trait]
impl<S: ObjectStore> ObjectStore for DataOnly<S> {
    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, object_store::Result<ObjectMeta>> {
        let depth = prefix.map_or(0, |prefix| prefix.parts().count());
        let listed = self.0.list(prefix);
        listed
            .try_filter(move |meta| std::future::ready(is_data(&meta.location, depth)))
            .boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> object_store::Result<ListResult> {
        let depth = prefix.map_or(0, |prefix| prefix.parts().count());
        let mut listed = self.0.list_with_delimiter(prefix).await?;
        listed.objects.retain(|meta| is_data(&meta.location, depth));
        listed.common_prefixes.retain(|path| is_data(path, depth));
        Ok(listed)
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> object_store::Result<GetResult> {
        self.0.get_opts(path, options).await
    }

    async fn get_ranges(
        &self,
        path: &Path,
        ranges: &[Range<u64>],
    ) -> object_store::Result<Vec<Bytes>> {
        self.0.get_ranges(path, ranges).await
    }

    async fn put_opts(
        &self,
        path: &Path,
        payload: PutPayload,
        options: PutOptions,
    ) -> object_store::Result<PutResult> {
        self.0.put_opts(path, payload, options).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> object_store::Result<Box<dyn MultipartUpload>> {
        self.0.put_multipart_opts(path, options).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, object_store::Result<Path>>,
    ) -> BoxStream<'static, object_store::Result<Path>> {
        self.0.delete_stream(paths)
    }

    async fn copy_opts(
        &self,
        from: &Path,
        to: &Path,
        options: CopyOptions,
    ) -> object_store::Result<()> {
        self.0.copy_opts(from, to, options).await
    }
}
