//! Lets a front end show how far a running statement has come.

use std::sync::{Arc, Weak};

use datafusion::physical_plan::metrics::Count;
use datafusion::prelude::SessionConfig;
use parking_lot::Mutex;

/// The progress of one statement, which scans and tables write and a front end reads.
///
/// A front end that shows progress puts a `Weak<Progress>` into the session's configuration, as an
/// extension. The code that does the work finds it there with [`Self::of`].
#[derive(Default)]
pub struct Progress {
    /// The row counter of each operator that reads for the statement.
    rows_read: Mutex<Vec<Count>>,
    /// The latest description of what the opening of a table is busy with.
    opening: Mutex<Option<String>>,
    /// The warnings of the tables that were read. A query without a skyline has no report to carry
    /// them.
    warnings: Mutex<Vec<String>>,
}

impl Progress {
    /// Returns the session's progress. If no front end shows one, returns a fresh value that nobody
    /// reads, so that callers need not check.
    pub fn of(config: &SessionConfig) -> Arc<Self> {
        let shown = config.get_extension::<Weak<Self>>();
        shown.and_then(|shown| shown.upgrade()).unwrap_or_default()
    }

    /// Adds an operator's row counter to those that [`Self::rows_read`] sums.
    pub fn follow(&self, rows_read: &Count) {
        self.rows_read.lock().push(rows_read.clone());
    }

    /// Sets the description of what the opening of a table is busy with.
    pub fn set_opening(&self, words: String) {
        *self.opening.lock() = Some(words);
    }

    /// Records a warning about a table, unless an equal one is already recorded.
    pub fn warn(&self, warning: &str) {
        let mut warnings = self.warnings.lock();
        if warnings.iter().all(|known| known != warning) {
            warnings.push(warning.to_owned());
        }
    }

    /// Returns the number of rows that the statement has read so far.
    pub fn rows_read(&self) -> u64 {
        self.rows_read
            .lock()
            .iter()
            .map(|count| count.value() as u64)
            .sum()
    }

    /// Returns the recorded warnings, oldest first.
    pub fn warnings(&self) -> Vec<String> {
        self.warnings.lock().clone()
    }

    /// Returns the description that was last given to [`Self::set_opening`], if any.
    pub fn opening(&self) -> Option<String> {
        self.opening.lock().clone()
    }
}
