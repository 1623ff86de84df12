//! Remembers the results of reads within one query, so that concurrent and later blocks share them.
//! `cache.rs` keeps results between queries.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use datafusion::common::Result;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

/// About how many bytes an entry takes, apart from its value.
const ENTRY_BYTES: usize = 256;

/// A map of bounded size whose values are loaded on first use.
///
/// A full memo forgets everything. Draws are random, so no smarter eviction would do better.
pub(super) struct Memo<K, V> {
    most_bytes: usize,
    bytes_of: fn(&V) -> usize,
    state: Mutex<MemoState<K, V>>,
}

struct MemoState<K, V> {
    /// One cell for each key. Callers that want the same key wait on its cell, not on the lock.
    cells: HashMap<K, Arc<OnceCell<V>>>,
    /// The bytes that were added since the memo was last cleared.
    bytes: usize,
}

impl<K: Eq + Hash, V: Clone> Memo<K, V> {
    /// Creates a memo that holds up to `most_bytes`, as `bytes_of` measures its values.
    pub fn new(most_bytes: usize, bytes_of: fn(&V) -> usize) -> Self {
        let cells = HashMap::new();
        Self {
            most_bytes,
            bytes_of,
            state: Mutex::new(MemoState { cells, bytes: 0 }),
        }
    }

    /// Returns the value for `key`, and awaits `load` only if no other caller has loaded the value
    /// or is loading it. A failure is not remembered, so the next caller tries again.
    pub async fn get(&self, key: K, load: impl Future<Output = Result<V>>) -> Result<V> {
        let cell = self.state.lock().cells.entry(key).or_default().clone();
        let load = || async {
            self.account(ENTRY_BYTES);
            load.await
                .inspect(|value| self.account((self.bytes_of)(value)))
        };
        cell.get_or_try_init(load).await.cloned()
    }

    /// Returns the value for `key` if it has been loaded.
    pub fn loaded(&self, key: &K) -> Option<V> {
        self.state.lock().cells.get(key)?.get().cloned()
    }

    /// Adds `bytes` to the total, and clears the memo if it is over its limit. Loads that are under
    /// way still finish, since their callers hold the cells.
    fn account(&self, bytes: usize) {
        let mut state = self.state.lock();
        state.bytes += bytes;
        if state.bytes > self.most_bytes {
            state.cells.clear();
            state.bytes = 0;
        }
    }
}
