//! What the Python extension in `python/` needs of the library. None of it is a Rust API.
//!
//! Every call blocks, and leaves no thread behind. A pool of idle threads would make `fork` unsafe,
//! which is how Python's `multiprocessing` starts its workers.

mod program;
mod query;
mod ranking;

use datafusion::common::DataFusionError;
use tokio::sync::watch;

pub use self::program::program;
pub use self::query::{Answer, Query};
pub use self::ranking::{Ranking, Rows};
use super::diagnosis;
use super::script::Script;

/// For the thread that makes a long call.
pub const STACK_BYTES: usize = super::STACK_BYTES;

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
    let located = diagnosis::locate(error, &Script::new("", None), None);
    located.message().into_owned()
}
