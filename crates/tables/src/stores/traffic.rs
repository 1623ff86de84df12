//! Counts what the process asks of remote stores, for a server's metrics.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub(super) static REQUESTS: AtomicU64 = AtomicU64::new(0);
pub(super) static BYTES: AtomicU64 = AtomicU64::new(0);

/// The totals of all remote stores that this crate has opened, since the process started.
#[derive(Clone, Copy, Debug)]
pub struct Traffic {
    /// The number of HTTP requests sent. Each retry counts.
    pub requests: u64,
    /// The number of bytes received in the bodies of responses.
    pub bytes: u64,
}

/// Returns the traffic of remote stores so far. A store that an embedder registered is not counted.
pub fn traffic() -> Traffic {
    Traffic {
        requests: REQUESTS.load(Relaxed),
        bytes: BYTES.load(Relaxed),
    }
}
