//! What a skyline may use of the machine, as decided by whoever runs it.

use super::Result;

pub(crate) trait Budget: Send + Sync {
    /// Declares that the holder now uses `bytes` of memory in all.
    fn resize(&self, bytes: usize) -> Result<()>;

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

pub(crate) struct Unlimited;

impl Budget for Unlimited {
    fn resize(&self, _bytes: usize) -> Result<()> {
        Ok(())
    }

    fn fork(&self) -> Box<dyn Budget> {
        Box::new(Self)
    }
}
