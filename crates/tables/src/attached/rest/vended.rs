//! Reads the files of one table with the credentials that its catalog has handed out for it.
//!
//! The table's files get a store URL with a *scope* (see `stores::scope`), which leads to a
//! [`VendedStore`]. That picks the credentials for each request anew, so they can be renewed in the
//! middle of a query: before they expire, or when the store refuses them.

use std::collections::HashMap;
use std::fmt;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use bytes::Bytes;
use datafusion::common::DataFusionError;
use datafusion::execution::object_store::ObjectStoreUrl;
use futures::stream::BoxStream;
use futures::{StreamExt, TryFutureExt, TryStreamExt};
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use parking_lot::Mutex;
use url::Url;

use super::storage::{StorageConfig, StoreSettings};
use super::{RestApi, renewal_time};
use crate::attached::http::without;
use crate::stores::Stores;
use crate::stores::scope::{self, Scope};

/// The least time for which credentials are kept, whatever expiry they state. It spares a catalog
/// whose clock is behind from being asked at each read.
const LEAST_LIFE: Duration = Duration::from_secs(1);

/// One table's access to its stores.
pub(super) struct TableAccess {
    api: Arc<RestApi>,
    /// The URL from which the table is loaded, which also gives new credentials.
    table: Url,
    stores: Arc<Stores>,
    /// The name of this access among the scopes of `stores`.
    scope: String,
    current: Mutex<Arc<Grant>>,
    /// Held during a renewal, so that one request to the catalog serves all reads.
    renewing: tokio::sync::Mutex<()>,
}

/// Stores by their bucket, and by the settings that they were opened with.
type OpenedStores = HashMap<(Url, StoreSettings), Arc<dyn ObjectStore>>;

/// The credentials from one answer of the catalog, with the stores that were opened with them.
#[derive(Default)]
struct Grant {
    config: StorageConfig,
    renew_at: Mutex<Option<SystemTime>>,
    opened: Mutex<OpenedStores>,
}

impl TableAccess {
    /// Creates an access without credentials, which [`Self::update`] must give it.
    pub fn new(api: Arc<RestApi>, table: Url, stores: &Arc<Stores>) -> Arc<Self> {
        Arc::new_cyclic(|access: &Weak<Self>| Self {
            api,
            table,
            stores: stores.clone(),
            scope: stores.scopes.add(access.clone()),
            current: Mutex::default(),
            renewing: tokio::sync::Mutex::default(),
        })
    }

    /// Returns the URL under which `store` is read with this access.
    pub fn store_url(&self, store: Arc<ObjectStoreUrl>) -> Arc<ObjectStoreUrl> {
        scope::within(Some(&self.scope), store)
    }

    /// Takes what the catalog has said just now. If that is no news, the open connections are kept.
    pub fn update(&self, config: StorageConfig) {
        let soonest = SystemTime::now() + LEAST_LIFE;
        let renew_at = config.expiry().map(|at| renewal_time(at).max(soonest));
        let mut current = self.current.lock();
        if current.config != config {
            *current = Arc::new(Grant {
                config,
                ..Grant::default()
            });
        }
        *current.renew_at.lock() = renew_at;
    }

    /// Returns credentials that have time left, and asks for new ones if those were `refused`.
    async fn grant(&self, refused: Option<&Arc<Grant>>) -> Result<Arc<Grant>> {
        let usable = || {
            let grant = self.current.lock().clone();
            let is_due = grant
                .renew_at
                .lock()
                .is_some_and(|at| at <= SystemTime::now());
            let is_refused = refused.is_some_and(|refused| Arc::ptr_eq(refused, &grant));
            (!is_due && !is_refused).then_some(grant)
        };
        if let Some(grant) = usable() {
            return Ok(grant);
        }
        let _renewing = self.renewing.lock().await;
        if usable().is_none() {
            let reply = self.api.get(&self.table, true).await.map_err(store_error)?;
            let body = self.api.http.body(reply).map_err(store_error)?;
            self.update(self.api.storage(&body).await.map_err(store_error)?);
        }
        Ok(self.current.lock().clone())
    }
}

impl Drop for TableAccess {
    fn drop(&mut self) {
        self.stores.scopes.remove(&self.scope);
    }
}

impl Scope for TableAccess {
    fn store(self: Arc<Self>, url: Url) -> Arc<dyn ObjectStore> {
        Arc::new(VendedStore { access: self, url })
    }
}

fn store_error(error: DataFusionError) -> Error {
    Error::Generic {
        store: "credentials",
        source: match error {
            DataFusionError::IoError(error) => error.into(),
            other => other.into(),
        },
    }
}

/// Returns whether a store may have failed because its credentials have ended. S3 reports an
/// expired token with the status 400.
fn is_refusal(error: &Error) -> bool {
    matches!(
        error,
        Error::PermissionDenied { .. } | Error::Unauthenticated { .. }
    ) || error.to_string().contains("400 Bad Request")
}

/// Returns `error` without `secrets`. S3 quotes a token that it refuses, and an error of Azure's
/// has the URL with its signature.
fn scrubbed(mut error: Error, secrets: &[String]) -> Error {
    if let Error::Generic { source, .. }
    | Error::NotFound { source, .. }
    | Error::Precondition { source, .. }
    | Error::NotModified { source, .. }
    | Error::AlreadyExists { source, .. }
    | Error::PermissionDenied { source, .. }
    | Error::Unauthenticated { source, .. } = &mut error
    {
        let text = source.to_string();
        let clean = without(secrets, &text);
        if clean != text {
            *source = clean.into();
        }
    }
    error
}

/// One bucket, as one table may read it.
#[derive(Clone)]
struct VendedStore {
    access: Arc<TableAccess>,
    /// The URL of the bucket, without the scope.
    url: Url,
}

impl VendedStore {
    /// Runs `read` on the store that has the credentials for `path`. If the store refuses them,
    /// `read` runs once more with new ones.
    async fn read<T, F>(&self, path: &str, read: impl Fn(Arc<dyn ObjectStore>) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let mut refused = None;
        loop {
            let grant = self.access.grant(refused.as_ref()).await?;
            let settings = grant.config.settings(&self.url, path);
            match read(self.open(&grant, &settings)?).await {
                Err(error) if refused.is_none() && is_refusal(&error) => refused = Some(grant),
                result => return result.map_err(|error| scrubbed(error, &settings.secrets())),
            }
        }
    }

    fn open(&self, grant: &Grant, settings: &StoreSettings) -> Result<Arc<dyn ObjectStore>> {
        let (mut opened, key) = (grant.opened.lock(), (self.url.clone(), settings.clone()));
        if let Some(store) = opened.get(&key) {
            return Ok(store.clone());
        }
        let stores = (self.access.stores).overridden(&settings.credentials, &settings.place);
        let store = stores.unfiltered(&self.url).map_err(store_error)?;
        opened.insert(key, store.clone());
        Ok(store)
    }
}

impl fmt::Display for VendedStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.url.as_str())
    }
}

impl fmt::Debug for VendedStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.url.as_str())
    }
}

fn read_only<T>() -> Result<T> {
    let source = "an attached catalog is read-only".into();
    Err(Error::NotSupported { source })
}

#[async_trait]
impl ObjectStore for VendedStore {
    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        let options = &options;
        let get = |store: Arc<dyn ObjectStore>| async move {
            store.get_opts(path, options.clone()).await
        };
        self.read(path.as_ref(), get).await
    }

    async fn get_ranges(&self, path: &Path, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        let get = |store: Arc<dyn ObjectStore>| async move { store.get_ranges(path, ranges).await };
        self.read(path.as_ref(), get).await
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let (this, prefix) = (self.clone(), prefix.cloned().unwrap_or_default());
        let listed = async move {
            let list =
                |store: Arc<dyn ObjectStore>| store.list(Some(&prefix)).try_collect::<Vec<_>>();
            let files = this.read(&format!("{prefix}/"), list).await?;
            Ok(futures::stream::iter(files).map(Ok))
        };
        listed.try_flatten_stream().boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        let folder = format!("{}/", prefix.cloned().unwrap_or_default());
        let list =
            |store: Arc<dyn ObjectStore>| async move { store.list_with_delimiter(prefix).await };
        self.read(&folder, list).await
    }

    async fn put_opts(&self, _: &Path, _: PutPayload, _: PutOptions) -> Result<PutResult> {
        read_only()
    }

    async fn put_multipart_opts(
        &self,
        _: &Path,
        _: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        read_only()
    }

    fn delete_stream(
        &self,
        _: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        futures::stream::iter([read_only()]).boxed()
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> Result<()> {
        read_only()
    }
}
