//! Object stores that need no set-up: a bucket is opened when it is first named.
//!
//! [`Stores`] is the session's registry. Each store that it opens is built in layers:
//!
//! ```text
//! LazyStore (store.rs)    opens the layer below at first use, and corrects its listings
//! object_store's client   configured by s3.rs, gcs.rs, azure.rs or web.rs
//! Connector (client.rs)   limits the requests under way, and times out silent ones
//! ```

#[cfg(feature = "catalogs")]
mod aws;
#[cfg(feature = "azure")]
mod azure;
#[cfg(feature = "_remote")]
mod client;
#[cfg(feature = "gcs")]
mod gcs;
mod keys;
#[cfg(any(feature = "s3", feature = "gcs", feature = "azure"))]
mod options;
#[cfg(feature = "s3")]
mod s3;
#[cfg(feature = "catalogs")]
pub(crate) mod scope;
mod store;
mod traffic;
#[cfg(feature = "http")]
mod web;

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::{Result, plan_err};
use datafusion::execution::object_store::ObjectStoreRegistry;
use futures::FutureExt;
use object_store::ObjectStore;
use parking_lot::Mutex;
use url::{Position, Url};

#[cfg(feature = "catalogs")]
pub(crate) use self::aws::AwsSigner;
#[cfg(feature = "catalogs")]
pub(crate) use self::client::{MAX_SILENCE, retry};
pub(crate) use self::keys::{is_directory_bucket, is_hidden, with_cache_identity};
#[cfg(any(feature = "s3", feature = "gcs", feature = "azure"))]
pub use self::options::StoreOptions;
use self::store::LazyStore;
pub use self::traffic::{Traffic, traffic};

/// The URL schemes of each kind of store. A kind is named after the Cargo feature that adds it.
const SCHEMES: [(&str, &[&str]); 4] = [
    ("s3", &["s3", "s3a", "s3n"]),
    ("gcs", &["gs", "gcs"]),
    ("azure", &["az", "azure", "abfs", "abfss"]),
    ("http", &["http", "https"]),
];

/// Returns the kind of store that `url` is in, which is also the name of the feature that opens it.
/// Returns `None` for a local or an unknown scheme.
pub(crate) fn store_kind(url: &Url) -> Option<&'static str> {
    let known = SCHEMES.iter().find(|kind| kind.1.contains(&url.scheme()));
    known.map(|kind| kind.0)
}

/// A registry of object stores that opens a bucket or a web server when it is first named.
///
/// It wraps another registry. A store that is registered there wins over one that this would open.
#[derive(Debug)]
pub struct Stores {
    registered: Arc<dyn ObjectStoreRegistry>,
    /// The stores that have been opened, by the part of their URL before the path.
    opened: Mutex<HashMap<String, LazyStore>>,
    /// Whether DataFusion's own listings of local folders leave out hidden files, as its listings
    /// of opened stores always do.
    hides_locally: bool,
    /// The registered local store, and the wrapper that hides its hidden files. The wrapper is
    /// reused because caches tell stores apart by their address in memory.
    local: Mutex<Option<[Arc<dyn ObjectStore>; 2]>>,
    /// The HTTP connector, whose limit on requests all opened stores share.
    #[cfg(feature = "_remote")]
    connector: client::Connector,
    #[cfg(any(feature = "s3", feature = "gcs", feature = "azure"))]
    options: StoreOptions,
    /// The credentials that catalogs have handed out for single tables.
    #[cfg(feature = "catalogs")]
    pub(crate) scopes: scope::Scopes,
}

impl Stores {
    /// Wraps the registry `registered`. If `hides_locally` is true, DataFusion's own listings of
    /// local folders leave out hidden files such as `_SUCCESS`.
    pub fn new(registered: Arc<dyn ObjectStoreRegistry>, hides_locally: bool) -> Arc<Self> {
        Arc::new(Self {
            registered,
            opened: Mutex::default(),
            hides_locally,
            local: Mutex::default(),
            #[cfg(feature = "_remote")]
            connector: client::Connector::default(),
            #[cfg(any(feature = "s3", feature = "gcs", feature = "azure"))]
            options: StoreOptions::default(),
            #[cfg(feature = "catalogs")]
            scopes: scope::Scopes::default(),
        })
    }

    /// Returns a registry that opens its stores with `options`. It shares the registered stores and
    /// the limit on requests with this one, but none of the opened stores.
    #[cfg(any(feature = "s3", feature = "gcs", feature = "azure"))]
    pub fn with_options(&self, options: StoreOptions) -> Arc<Self> {
        Arc::new(Self {
            registered: self.registered.clone(),
            opened: Mutex::default(),
            hides_locally: self.hides_locally,
            local: Mutex::default(),
            connector: self.connector.clone(),
            options,
            #[cfg(feature = "catalogs")]
            scopes: scope::Scopes::default(),
        })
    }

    /// Returns a registry whose stores are at `place`, and use `credentials` if there are any. Both
    /// are lists of options, and the session's own options fill in the rest.
    #[cfg(feature = "catalogs")]
    pub(crate) fn overridden(
        &self,
        credentials: &[(&str, String)],
        place: &[(&str, String)],
    ) -> Arc<Self> {
        self.with_options(self.options.overridden(credentials, place))
    }

    /// Returns the store of `url` with hidden files in its listings, since `_delta_log` is hidden.
    pub(crate) fn unfiltered(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        #[cfg(feature = "catalogs")]
        if let Some(store) = self.scopes.store(url) {
            return store;
        }
        (self.registered.get_store(url)).or_else(|_| Ok(Arc::new(self.open(url)?)))
    }

    /// Returns the wrapper of the local store that leaves hidden files out of listings.
    fn hiding(&self, local: Arc<dyn ObjectStore>) -> Arc<dyn ObjectStore> {
        let mut known = self.local.lock();
        known.take_if(|[inner, _]| !Arc::ptr_eq(inner, &local));
        let [_, hiding] = known.get_or_insert_with(|| {
            let inner = local.clone();
            let hiding =
                LazyStore::new("file://", ready_opener(move || Ok(inner.clone()))).hiding();
            [local, Arc::new(hiding)]
        });
        hiding.clone()
    }

    /// Returns the store for the bucket or host of `url`, and creates it the first time. No request
    /// is sent until the store is used.
    fn open(&self, url: &Url) -> Result<LazyStore> {
        let name = &url[..Position::BeforePath];
        let mut opened = self.opened.lock();
        if let Some(store) = opened.get(name) {
            return Ok(store.clone());
        }
        #[cfg(feature = "_remote")]
        let (place, connector) = (url.clone(), self.connector.clone());
        #[cfg(any(feature = "s3", feature = "gcs", feature = "azure"))]
        let options = self.options.clone();
        let opener: store::StoreOpener = match store_kind(url).filter(|_| url.has_host()) {
            #[cfg(feature = "s3")]
            Some("s3") => Box::new(move || {
                s3::open(place.clone(), connector.clone(), options.clone()).boxed()
            }),
            #[cfg(feature = "gcs")]
            Some("gcs") => ready_opener(move || gcs::open(&place, connector.clone(), &options)),
            #[cfg(feature = "azure")]
            Some("azure") => ready_opener(move || azure::open(&place, connector.clone(), &options)),
            #[cfg(feature = "http")]
            Some("http") => ready_opener(move || web::open(&place, connector.clone())),
            kind => refuse(name, kind)?,
        };
        let store = LazyStore::new(name, opener);
        opened.insert(name.to_owned(), store.clone());
        Ok(store)
    }
}

/// Returns the error for a store whose `feature` is not built in, or whose scheme is unknown.
fn refuse(name: &str, feature: Option<&str>) -> Result<store::StoreOpener> {
    match feature {
        Some(feature) => plan_err!(
            "cannot open {name}: register an object store for it, or build datafusion-skyline \
             with the feature `{feature}`"
        ),
        None => plan_err!(
            "cannot open {name}: a table is a local path, or a URL that starts with s3://, gs://, \
             az://, abfss:// or https://"
        ),
    }
}

/// Makes an opener from a function that builds its store without waiting for anything.
fn ready_opener(
    open: impl Fn() -> object_store::Result<Arc<dyn ObjectStore>> + Send + Sync + 'static,
) -> store::StoreOpener {
    Box::new(move || std::future::ready(open()).boxed())
}

impl ObjectStoreRegistry for Stores {
    fn register_store(
        &self,
        url: &Url,
        store: Arc<dyn ObjectStore>,
    ) -> Option<Arc<dyn ObjectStore>> {
        self.registered.register_store(url, store)
    }

    fn deregister_store(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        self.registered.deregister_store(url)
    }

    fn get_store(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        #[cfg(feature = "catalogs")]
        if let Some(store) = self.scopes.store(url) {
            return store;
        }
        Ok(match self.registered.get_store(url) {
            Ok(local) if self.hides_locally && url.scheme() == "file" => self.hiding(local),
            Ok(store) => store,
            Err(_) => Arc::new(self.open(url)?.hiding()),
        })
    }
}
