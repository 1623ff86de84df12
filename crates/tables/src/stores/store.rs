//! A wrapper that builds its store at first use, since finding credentials may take requests, and
//! DataFusion's registry of stores cannot wait.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{StreamExt, TryFutureExt, TryStreamExt};
use object_store::path::Path;
use object_store::{
    CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use tokio::sync::OnceCell;

use super::keys::{is_hidden, with_cache_identity, with_empty_segments};

type Inner = Arc<dyn ObjectStore>;
/// A function that builds the wrapped store. If it fails, it is called again at the next use.
pub(super) type StoreOpener = Box<dyn Fn() -> BoxFuture<'static, Result<Inner>> + Send + Sync>;

/// An object store that is opened at its first use. It also corrects the keys and times of the
/// files that it reports, as the module `keys` describes. Clones share the opened store.
#[derive(Clone)]
pub(super) struct LazyStore {
    /// The store's URL, without a path.
    name: Arc<str>,
    lazy: Arc<(StoreOpener, OnceCell<Inner>)>,
    /// Whether listings leave out hidden files.
    hides: bool,
}

impl LazyStore {
    pub fn new(name: &str, opener: StoreOpener) -> Self {
        Self {
            name: name.into(),
            lazy: Arc::new((opener, OnceCell::new())),
            hides: false,
        }
    }

    /// Makes listings leave out hidden files, as other lake tools do. Such files can still be read
    /// by name.
    pub fn hiding(self) -> Self {
        let hides = true;
        Self { hides, ..self }
    }

    async fn inner(&self) -> Result<&Inner> {
        self.lazy.1.get_or_try_init(&self.lazy.0).await
    }

    /// Returns whether a listing of `prefix` includes `path`. Only the parts below `prefix` count,
    /// so a hidden folder can be listed by naming it.
    fn shows(&self, path: &Path, prefix: Option<&Path>) -> bool {
        let below = || {
            path.as_ref()
                .split('/')
                .skip(prefix.map_or(0, Path::parts_count))
        };
        !self.hides || !below().any(is_hidden)
    }

    /// Returns a listed file with its true key, and with a time that identifies its store and tag.
    fn restored(&self, meta: ObjectMeta) -> Result<ObjectMeta> {
        let location = with_empty_segments(meta.location)?;
        Ok(with_cache_identity(
            ObjectMeta { location, ..meta },
            &self.name,
        ))
    }

    /// Lists the files under `prefix`, starting after `offset` if that is given.
    fn listed(
        &self,
        prefix: Option<&Path>,
        offset: Option<Path>,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        let (store, prefix) = (self.clone(), prefix.cloned());
        let start = async move {
            let inner = store.inner().await?;
            let listed = match &offset {
                Some(offset) => inner.list_with_offset(prefix.as_ref(), offset),
                None => inner.list(prefix.as_ref()),
            };
            Ok(listed.try_filter_map(move |meta| {
                let shown = |meta: &ObjectMeta| store.shows(&meta.location, prefix.as_ref());
                std::future::ready(store.restored(meta).map(|meta| Some(meta).filter(shown)))
            }))
        };
        start.try_flatten_stream().boxed()
    }
}

impl fmt::Display for LazyStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl fmt::Debug for LazyStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

#[async_trait]
impl ObjectStore for LazyStore {
    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.listed(prefix, None)
    }

    fn list_with_offset(
        &self,
        prefix: Option<&Path>,
        offset: &Path,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        self.listed(prefix, Some(offset.clone()))
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        let mut listed = self.inner().await?.list_with_delimiter(prefix).await?;
        listed
            .objects
            .retain(|meta| self.shows(&meta.location, prefix));
        listed
            .common_prefixes
            .retain(|path| self.shows(path, prefix));
        let objects = listed.objects.into_iter().map(|meta| self.restored(meta));
        Ok(ListResult {
            objects: objects.collect::<Result<_>>()?,
            ..listed
        })
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        let result = self.inner().await?.get_opts(path, options).await?;
        let meta = with_cache_identity(result.meta, &self.name);
        Ok(GetResult { meta, ..result })
    }

    async fn get_ranges(&self, path: &Path, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        self.inner().await?.get_ranges(path, ranges).await
    }

    async fn put_opts(
        &self,
        path: &Path,
        payload: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult> {
        self.inner().await?.put_opts(path, payload, options).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.inner().await?.put_multipart_opts(path, options).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        let store = self.clone();
        let start = async move { Ok(store.inner().await?.delete_stream(paths)) };
        start.try_flatten_stream().boxed()
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.inner().await?.copy_opts(from, to, options).await
    }
}
