//! The state that all tables of a session share: its stores, its settings, and a cache of the
//! manifests that it read last.

use std::any::Any;
use std::path::PathBuf;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use object_store::ObjectStore;
use parking_lot::Mutex;

use super::address::Address;
use super::pipes::Pipes;
use crate::stores::Stores;

/// The size limit of the cache. The table that was cached last is kept whatever its size, and does
/// not count towards this limit.
const MAX_BYTES: usize = 128 << 20;
/// The number of entries that the cache holds at most. An Iceberg table takes two.
const MAX_ENTRIES: usize = 128;

/// A table's key, the value that is cached for the table, and that value's rough size in bytes.
type CacheEntry = (String, Arc<dyn Any + Send + Sync>, usize);

/// A function that finds the options for text files in the configuration of a session.
pub type TextOptionsOf = fn(&ConfigOptions) -> skyline_text::TextOptions;

/// The environment in which the tables of one session are opened.
#[derive(Debug)]
pub(super) struct TableEnv {
    pub text_options: TextOptionsOf,
    stores: Arc<Stores>,
    /// The folder in which surveys are kept between processes, if there is one.
    pub cache_dir: Option<PathBuf>,
    /// The temporary copies of standard input and of named pipes.
    pub pipes: Pipes,
    /// The cached tables, the most recently used first. Each format caches a type of its own.
    recent: Mutex<Vec<CacheEntry>>,
}

impl TableEnv {
    pub fn new(
        stores: Arc<Stores>,
        cache_dir: Option<PathBuf>,
        text_options: TextOptionsOf,
    ) -> Self {
        Self {
            text_options,
            stores,
            cache_dir,
            pipes: Pipes::default(),
            recent: Mutex::default(),
        }
    }

    #[cfg(feature = "catalogs")]
    pub fn stores(&self) -> &Arc<Stores> {
        &self.stores
    }

    /// Returns the store of `address`. Its listings include hidden files, such as `_delta_log`.
    pub fn store(&self, address: &Address) -> Result<Arc<dyn ObjectStore>> {
        self.stores.unfiltered(address.store.as_ref().as_ref())
    }

    /// Returns the value that is cached under the key `table`, and marks it as recently used. The
    /// caller must check that the value still describes the table.
    pub fn cache_get<T: Any + Send + Sync>(&self, table: &str) -> Option<Arc<T>> {
        let mut recent = self.recent.lock();
        let place = recent.iter().position(|entry| entry.0 == table)?;
        recent[..=place].rotate_right(1);
        recent[0].1.clone().downcast().ok()
    }

    /// Caches `value`, which takes about `bytes`, under the key `table`. Evicts the least recently
    /// used tables that exceed the limits.
    pub fn cache_put<T: Any + Send + Sync>(&self, table: String, value: Arc<T>, bytes: usize) {
        let mut recent = self.recent.lock();
        let mut total = 0;
        recent.retain(|entry| {
            total += if entry.0 == table { 0 } else { entry.2 };
            entry.0 != table && total <= MAX_BYTES
        });
        recent.insert(0, (table, value, bytes));
        recent.truncate(MAX_ENTRIES);
    }
}
