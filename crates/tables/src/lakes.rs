//! What the tables of a session share: its stores, and the manifests that it read last.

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

/// Beyond the table that was used last, which is kept whatever its size.
const MOST_BYTES: usize = 128 << 20;
const MOST_TABLES: usize = 64;

/// A table's name, what is kept of it, and about the bytes of that.
type Kept = (String, Arc<dyn Any + Send + Sync>, usize);

/// Finds the options for text files in the configuration of a session.
pub type TextOptionsOf = fn(&ConfigOptions) -> skyline_text::Options;

#[derive(Debug)]
pub(super) struct Lakes {
    pub text_options: TextOptionsOf,
    stores: Arc<Stores>,
    pub cache_dir: Option<PathBuf>,
    pub pipes: Pipes,
    /// Newest first.
    recent: Mutex<Vec<Kept>>,
}

impl Lakes {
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

    pub fn store(&self, address: &Address) -> Result<Arc<dyn ObjectStore>> {
        self.stores.unfiltered(address.store.as_ref().as_ref())
    }

    /// It is for the caller to check that this is still true of the table.
    pub fn recall<T: Any + Send + Sync>(&self, table: &str) -> Option<Arc<T>> {
        let mut recent = self.recent.lock();
        let place = recent.iter().position(|kept| kept.0 == table)?;
        recent[..=place].rotate_right(1);
        recent[0].1.clone().downcast().ok()
    }

    pub fn keep<T: Any + Send + Sync>(&self, table: String, value: Arc<T>, bytes: usize) {
        let mut recent = self.recent.lock();
        let mut total = 0;
        recent.retain(|kept| {
            total += if kept.0 == table { 0 } else { kept.2 };
            kept.0 != table && total <= MOST_BYTES
        });
        recent.insert(0, (table, value, bytes));
        recent.truncate(MOST_TABLES);
    }
}
