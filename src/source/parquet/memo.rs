//! Remembers the results of reads for one query, so that concurrent blocks share them.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use datafusion::common::Result;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

/// Forgets everything when full. Draws are random, so no smarter policy would do better.
pub(super) struct Memo<K, V> {
    capacity: usize,
    entries: Mutex<Entries<K, V>>,
}

struct Entries<K, V> {
    cells: HashMap<K, Arc<OnceCell<V>>>,
    weight: usize,
}

impl<K: Eq + Hash, V: Clone> Memo<K, V> {
    pub fn new(capacity: usize) -> Self {
        let cells = HashMap::new();
        Self {
            capacity,
            entries: Mutex::new(Entries { cells, weight: 0 }),
        }
    }

    pub async fn get(
        &self,
        key: K,
        weight: usize,
        load: impl Future<Output = Result<V>>,
    ) -> Result<V> {
        let cell = {
            let mut entries = self.entries.lock();
            if !entries.cells.contains_key(&key) {
                entries.weight += weight;
                if entries.weight > self.capacity {
                    entries.cells.clear();
                    entries.weight = weight;
                }
            }
            entries.cells.entry(key).or_default().clone()
        };
        cell.get_or_try_init(|| load).await.cloned()
    }
}
