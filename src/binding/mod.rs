//! The functions that the Python extension in `python/` calls. They are public only so that the
//! extension can reach them, and are no part of the Rust API.
//!
//! There are three ways in. [`Ranking`] compares rows in memory without a query plan, [`Query`]
//! runs SQL, and [`program`] runs the command line.
//!
//! Every call blocks, and leaves no thread behind. A pool of idle threads would make `fork` unsafe,
//! which is how Python's `multiprocessing` starts its workers.

mod query;
mod ranking;

use std::ffi::OsString;

use datafusion::common::DataFusionError;
use tokio::sync::watch;

pub use self::query::{Answer, Query};
pub use self::ranking::{KeptRows, Ranking, Rows};
use crate::cli::diagnosis;

/// The stack size that a thread needs in order to call [`Query::run`].
pub const STACK_BYTES: usize = crate::cli::STACK_BYTES;

/// A cancellation flag, shared by its clones. It lets another thread end a call, which then fails.
#[derive(Clone, Default)]
pub struct Stop(watch::Sender<bool>);

impl Stop {
    /// Requests cancellation and returns at once. The cancelled call ends soon after.
    pub fn ask(&self) {
        self.0.send_replace(true);
    }

    fn is_asked(&self) -> bool {
        *self.0.borrow()
    }

    /// Resolves once cancellation has been requested.
    async fn asked(&self) {
        // `wait_for` fails only if every sender is gone, and `self` holds one.
        let _ = self.0.subscribe().wait_for(|asked| *asked).await;
    }
}

/// Returns the text that the `skyline` program would print for `error`, hints included.
pub fn message(error: DataFusionError) -> String {
    diagnosis::explain(&error)
}

/// Runs the `skyline` program and returns its exit status. `words` are its command-line arguments,
/// starting with the program's name.
pub fn program(words: Vec<OsString>) -> u8 {
    crate::cli::run_with(words)
}
