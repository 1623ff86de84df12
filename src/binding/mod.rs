//! What the Python extension in `python/` needs of the library. None of it is a Rust API.
//!
//! Every call blocks, and leaves no thread behind. A pool of idle threads would make `fork` unsafe,
//! which is how Python's `multiprocessing` starts its workers.

mod query;
mod ranking;

use std::ffi::OsString;

use datafusion::common::DataFusionError;
use tokio::sync::watch;

pub use self::query::{Answer, Query};
pub use self::ranking::{Ranking, Rows};
use crate::cli::diagnosis;

/// For the thread that makes a long call.
pub const STACK_BYTES: usize = crate::cli::STACK_BYTES;

/// Lets another thread end a call, which then fails.
#[derive(Clone, Default)]
pub struct Stop(watch::Sender<bool>);

impl Stop {
    /// Returns at once. The call ends soon after.
    pub fn ask(&self) {
        self.0.send_replace(true);
    }

    fn is_asked(&self) -> bool {
        *self.0.borrow()
    }

    async fn asked(&self) {
        // It fails only without a sender, and this is one.
        let _ = self.0.subscribe().wait_for(|asked| *asked).await;
    }
}

/// The error in the program's words.
pub fn message(error: DataFusionError) -> String {
    diagnosis::explain(&error)
}

/// Runs the program with these arguments, its name first, and returns its exit status.
pub fn program(words: Vec<OsString>) -> u8 {
    crate::cli::run_with(words)
}
