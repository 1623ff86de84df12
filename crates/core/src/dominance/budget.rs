//! The caller's control over a computation: its memory, its threads and its cancellation.
//!
//! This crate knows no memory pool and no runtime, so the caller supplies both as a [`Budget`].

use super::result::Result;

/// A guard for memory that stays reserved until the guard is dropped.
pub type TransientReservation = Box<dyn Send + Sync>;

/// The memory reservation of one holder, such as a skyline, together with its allowance of threads
/// and its signal of cancellation.
pub trait Budget: Send + Sync {
    /// Declares that the holder now uses `bytes` of memory in all. Fails if that exceeds the limit.
    fn resize(&self, bytes: usize) -> Result<()>;

    /// Reserves memory that will soon be given back, or returns `None` if there is none to spare.
    /// The caller goes on with its work in either case.
    fn reserve_transient(&self, _bytes: usize) -> Option<TransientReservation> {
        None
    }

    /// Returns a budget for another holder, under the same limit and with nothing reserved yet.
    fn fork(&self) -> Box<dyn Budget>;

    /// Fails once nobody waits for the answer. Long loops call this now and then, so that they can
    /// be cancelled.
    fn check_wanted(&self) -> Result<()> {
        Ok(())
    }

    /// Returns how many threads one long computation may use.
    fn threads(&self) -> usize {
        1
    }

    /// Runs `work`, which may block its thread for a long time. An implementation can first move
    /// the other tasks of an async runtime off the thread.
    fn run_long(&self, work: &mut dyn FnMut()) {
        work();
    }
}

/// A budget that allows any amount of memory, runs on one thread and is never cancelled.
pub struct Unlimited;

impl Budget for Unlimited {
    fn resize(&self, _bytes: usize) -> Result<()> {
        Ok(())
    }

    fn fork(&self) -> Box<dyn Budget> {
        Box::new(Self)
    }
}
