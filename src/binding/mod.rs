//! The functions that the Python extension in `python/` calls. They are public only so that the
//! extension can reach them, and are no part of the Rust API.
//!
//! [`Ranking`] compares rows in memory without a query plan. A [`Query`] runs SQL, by itself or in
//! a [`Session`], on tables that each have a [`Source`]. [`program`] runs the command line, and
//! [`window_functions`] and its sibling list what another DataFusion can be given.
//!
//! Every call blocks, and leaves no thread behind. A pool of idle threads would make `fork` unsafe,
//! which is how Python's `multiprocessing` starts its workers.

mod deferred;
mod files;
mod query;
mod ranking;
mod session;
mod source;

use std::ffi::OsString;
use std::sync::Arc;

use datafusion::common::DataFusionError;
use datafusion::logical_expr::{AggregateUDF, WindowUDF};
use tokio::sync::watch;

pub use self::deferred::{DeferredTable, ReadColumns};
pub use self::files::ParquetFiles;
pub use self::query::{Answer, Query};
pub use self::ranking::{KeptRows, Ranking, Rows};
pub use self::session::{Session, SessionOptions};
pub use self::source::Source;
use crate::cli::diagnosis;

/// The stack size that a thread needs in order to call [`Session::run`].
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

/// Returns the plugin's window functions.
pub fn window_functions() -> impl Iterator<Item = Arc<WindowUDF>> {
    crate::sql::window_functions()
}

/// Returns the plugin's aggregate functions.
pub fn aggregate_functions() -> impl Iterator<Item = Arc<AggregateUDF>> {
    crate::sql::aggregate_functions()
}

/// Runs the `skyline` program and returns its exit status. `words` are its command-line arguments,
/// starting with the program's name.
pub fn program(words: Vec<OsString>) -> u8 {
    crate::cli::run_with(words)
}
