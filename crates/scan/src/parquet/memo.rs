//! Remembers the results of reads, so that concurrent and later blocks share them.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use datafusion::common::Result;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

/// About what an entry takes, apart from its value.
const ENTRY_BYTES: usize = 256;

/// Forgets everything when full. Draws are random, so no smarter policy would do better.
pub(super) struct Memo<K, V> {
    most_bytes: usize,
    bytes_of: fn(&V) -> usize,
    entries: Mutex<Entries<K, V>>,
}

struct Entries<K, V> {
    cells: HashMap<K, Arc<OnceCell<V>>>,
    bytes: usize,
}

impl<K: Eq + Hash, V: Clone> Memo<K, V> {
    pub fn new(most_bytes: usize, bytes_of: fn(&V) -> usize) -> Self {
        let cells = HashMap::new();
        Self {
            most_bytes,
            bytes_of,
            entries: Mutex::new(Entries { cells, bytes: 0 }),
        }
    }

    pub async fn get(&self, key: K, load: impl Future<Output = Result<V>>) -> Result<V> {
        let cell = self.entries.lock().cells.entry(key).or_default().clone();
        let load = || async {
            self.account(ENTRY_BYTES);
            load.await
                .inspect(|value| self.account((self.bytes_of)(value)))
        };
        cell.get_or_try_init(load).await.cloned()
    }

    fn account(&self, bytes: usize) {
        let mut entries = self.entries.lock();
        entries.bytes += bytes;
        if entries.bytes > self.most_bytes {
            entries.cells.clear();
            entries.bytes = 0;
        }
    }
}
