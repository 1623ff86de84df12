//! How far a statement has come.

use std::sync::{Arc, Weak};

use datafusion::physical_plan::metrics::Count;
use datafusion::prelude::SessionConfig;
use parking_lot::Mutex;

/// A front end that shows it puts a `Weak` of it in the session's configuration.
#[derive(Default)]
pub struct Progress {
    rows_read: Mutex<Vec<Count>>,
    /// What opening a table is busy with, in words.
    opening: Mutex<Option<String>>,
    /// Of the tables that were read. A query without a skyline has no report to carry them.
    warnings: Mutex<Vec<String>>,
}

impl Progress {
    /// The session's, or else one that nobody looks at.
    pub fn of(config: &SessionConfig) -> Arc<Self> {
        let shown = config.get_extension::<Weak<Self>>();
        shown.and_then(|shown| shown.upgrade()).unwrap_or_default()
    }

    pub fn follow(&self, rows_read: &Count) {
        self.rows_read.lock().push(rows_read.clone());
    }
    pub fn say(&self, words: String) {
        *self.opening.lock() = Some(words);
    }
    pub fn warn(&self, warning: &str) {
        let mut warnings = self.warnings.lock();
        if warnings.iter().all(|known| known != warning) {
            warnings.push(warning.to_owned());
        }
    }
}
impl Progress {
    pub fn rows_read(&self) -> u64 {
        self.rows_read
            .lock()
            .iter()
            .map(|count| count.value() as u64)
            .sum()
    }

    pub fn warnings(&self) -> Vec<String> {
        self.warnings.lock().clone()
    }

    pub fn opening(&self) -> Option<String> {
        self.opening.lock().clone()
    }
}
