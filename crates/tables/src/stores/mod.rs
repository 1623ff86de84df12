//! Object stores that need no set-up: a bucket is opened when it is first named.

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
mod store;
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

pub use self::keys::{distinguished, is_hidden};
#[cfg(any(feature = "s3", feature = "gcs", feature = "azure"))]
pub use self::options::StoreOptions;
use self::store::Store;

/// The schemes of each kind of store, by the feature that adds it.
const SCHEMES: [(&str, &[&str]); 4] = [
    ("s3", &["s3", "s3a", "s3n"]),
    ("gcs", &["gs", "gcs"]),
    ("azure", &["az", "azure", "abfs", "abfss"]),
    ("http", &["http", "https"]),
];

/// The feature that opens URLs with this scheme.
pub fn kind_of(url: &Url) -> Option<&'static str> {
    let known = SCHEMES.iter().find(|kind| kind.1.contains(&url.scheme()));
    known.map(|kind| kind.0)
}

/// A store that is registered wins over one that this would open.
#[derive(Debug)]
pub struct Stores {
    registered: Arc<dyn ObjectStoreRegistry>,
    opened: Mutex<HashMap<String, Store>>,
    /// Whether DataFusion's own listings of local folders leave out hidden files too.
    hides_locally: bool,
    /// The local store, and the one that hides for it. Caches tell stores apart by their address.
    local: Mutex<Option<[Arc<dyn ObjectStore>; 2]>>,
    #[cfg(feature = "_remote")]
    connector: client::Connector,
    #[cfg(any(feature = "s3", feature = "gcs", feature = "azure"))]
    options: StoreOptions,
}

impl Stores {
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
        })
    }

    /// The same, with no store opened yet, and these options for those that will be.
    #[cfg(any(feature = "s3", feature = "gcs", feature = "azure"))]
    pub fn with_options(&self, options: StoreOptions) -> Arc<Self> {
        Arc::new(Self {
            registered: self.registered.clone(),
            opened: Mutex::default(),
            hides_locally: self.hides_locally,
            local: Mutex::default(),
            connector: self.connector.clone(),
            options,
        })
    }

    /// The store with hidden files in its listings, since `_delta_log` is one.
    pub fn unfiltered(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        (self.registered.get_store(url)).or_else(|_| Ok(Arc::new(self.open(url)?)))
    }

    fn hiding(&self, local: Arc<dyn ObjectStore>) -> Arc<dyn ObjectStore> {
        let mut known = self.local.lock();
        known.take_if(|[inner, _]| !Arc::ptr_eq(inner, &local));
        let [_, hiding] = known.get_or_insert_with(|| {
            let inner = local.clone();
            let hiding = Store::new("file://", at_once(move || Ok(inner.clone()))).hiding();
            [local, Arc::new(hiding)]
        });
        hiding.clone()
    }

    fn open(&self, url: &Url) -> Result<Store> {
        let name = &url[..Position::BeforePath];
        let mut opened = self.opened.lock();
        if let Some(store) = opened.get(name) {
            return Ok(store.clone());
        }
        #[cfg(feature = "_remote")]
        let (place, connector) = (url.clone(), self.connector.clone());
        #[cfg(any(feature = "s3", feature = "gcs", feature = "azure"))]
        let options = self.options.clone();
        let opener: store::Opener = match kind_of(url).filter(|_| url.has_host()) {
            #[cfg(feature = "s3")]
            Some("s3") => Box::new(move || {
                s3::open(place.clone(), connector.clone(), options.clone()).boxed()
            }),
            #[cfg(feature = "gcs")]
            Some("gcs") => at_once(move || gcs::open(&place, connector.clone(), &options)),
            #[cfg(feature = "azure")]
            Some("azure") => at_once(move || azure::open(&place, connector.clone(), &options)),
            #[cfg(feature = "http")]
            Some("http") => at_once(move || web::open(&place, connector.clone())),
            kind => refuse(name, kind)?,
        };
        let store = Store::new(name, opener);
        opened.insert(name.to_owned(), store.clone());
        Ok(store)
    }
}

fn refuse(name: &str, feature: Option<&str>) -> Result<store::Opener> {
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

fn at_once(
    open: impl Fn() -> object_store::Result<Arc<dyn ObjectStore>> + Send + Sync + 'static,
) -> store::Opener {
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
        Ok(match self.registered.get_store(url) {
            Ok(local) if self.hides_locally && url.scheme() == "file" => self.hiding(local),
            Ok(store) => store,
            Err(_) => Arc::new(self.open(url)?.hiding()),
        })
    }
}
