//! Lets two tables in one bucket be read with different credentials.
//!
//! DataFusion finds a store by its URL, which is all that a manifest or a plan knows of it. So the
//! URL of a table that has credentials of its own also names a *scope*, in the place of a password:
//!
//! ```text
//! s3://lake/             the bucket, with the session's credentials
//! s3://:table-7@lake/    the bucket, with the credentials of the scope `table-7`
//! ```
//!
//! The name of a scope is no secret, and means nothing to another process.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use datafusion::common::{Result, exec_err};
use datafusion::execution::object_store::ObjectStoreUrl;
use object_store::ObjectStore;
use parking_lot::Mutex;
use url::Url;

use super::store_kind;

/// The start of each scope's name.
const MARK: &str = "table-";

/// A set of credentials, with which it opens stores.
pub(crate) trait Scope: Send + Sync {
    /// Returns the store at `url`, which names no scope.
    fn store(self: Arc<Self>, url: Url) -> Arc<dyn ObjectStore>;
}

/// The scopes of a registry of stores. Each lasts for as long as its catalog is attached.
#[derive(Debug, Default)]
pub(crate) struct Scopes(Mutex<HashMap<String, Weak<dyn Scope>>>);

impl Scopes {
    /// Adds a scope, and returns its name. No two scopes of a process ever have one name, so what
    /// is cached under a URL is never served to another table.
    pub fn add(&self, scope: Weak<dyn Scope>) -> String {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        let name = format!("{MARK}{}", COUNT.fetch_add(1, Relaxed));
        self.0.lock().insert(name.clone(), scope);
        name
    }

    /// Forgets the scope `name`.
    pub fn remove(&self, name: &str) {
        self.0.lock().remove(name);
    }

    /// Returns the store of `url`, or `None` if the URL names no scope.
    pub(super) fn store(&self, url: &Url) -> Option<Result<Arc<dyn ObjectStore>>> {
        let name = of(url)?;
        let scope = self.0.lock().get(name).and_then(Weak::upgrade);
        let url = without(url);
        Some(match scope {
            Some(scope) => Ok(scope.store(url)),
            None => exec_err!("{url} needs the credentials of a catalog that is not attached here"),
        })
    }
}

/// Returns whether `url` is that of a bucket. A local folder or a web server takes no credentials.
fn is_bucket(url: &Url) -> bool {
    store_kind(url).is_some_and(|kind| kind != "http")
}

/// Returns the scope that `url` names, if any.
pub(crate) fn of(url: &Url) -> Option<&str> {
    url.password()
        .filter(|name| name.starts_with(MARK) && is_bucket(url))
}

/// Returns `url` without a scope, as the user knows it.
pub(crate) fn without(url: &Url) -> Url {
    let mut url = url.clone();
    if of(&url).is_some() {
        // A URL that has a password can always lose it.
        let _ = url.set_password(None);
    }
    url
}

/// Returns the URL of `store` in `scope`.
pub(crate) fn within(scope: Option<&str>, store: Arc<ObjectStoreUrl>) -> Arc<ObjectStoreUrl> {
    let scoped = |scope| {
        let mut url = Url::clone(store.as_ref().as_ref());
        (is_bucket(&url) && url.set_password(Some(scope)).is_ok()).then_some(())?;
        ObjectStoreUrl::parse(url).ok().map(Arc::new)
    };
    scope.and_then(scoped).unwrap_or(store)
}
