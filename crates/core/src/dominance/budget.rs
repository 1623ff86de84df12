//! What a skyline may use of the machine, as decided by whoever runs it.

use crate::dominance::Result;

/// Memory that is reserved until this is dropped.
pub type TransientReservation = Box<dyn Send + Sync>;

pub trait Budget: Send + Sync {
    /// Declares that the holder now uses `bytes` of memory in all.
    fn resize(&self, bytes: usize) -> Result<()>;

    /// Reserves memory that is soon given back, if there is room to spare. Work goes on either way.
    fn reserve_transient(&self, _bytes: usize) -> Option<TransientReservation> {
        None
    }

    /// A budget on the same terms, for another holder.
    fn fork(&self) -> Box<dyn Budget>;

    /// Fails once nobody waits for the answer. Long loops ask now and then.
    fn check_wanted(&self) -> Result<()> {
        Ok(())
    }

    /// How many threads one long computation may use.
    fn threads(&self) -> usize {
        1
    }

    /// Runs a computation that may hold its thread for long.
    fn run_long(&self, work: &mut dyn FnMut()) {
        work();
    }
}

pub struct Unlimited;

impl Budget for Unlimited {
    fn resize(&self, _bytes: usize) -> Result<()> {
        Ok(())
    }

    fn fork(&self) -> Box<dyn Budget> {
        Box::new(Self)
    }
}
